"""Columns of replicate weights: which they are, and how they are stored."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.replicate_scales import METHODS, replicate_scales
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.designs.replicates import Replicates
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.validation import check_choice, check_positive, check_probability

if TYPE_CHECKING:
    from pymc_moe.data.survey import Survey

_MOST_REPLICATES = 5000


def _range(text: str) -> list[str]:
    """Return the names in a range such as "w1-w80", or none if the text is no range."""
    match = re.fullmatch(r"(.*?)(\d+)\s*-\s*\1(\d+)", text)
    if match is None:
        return []
    stem, first, last = match.groups()
    # A zero that does not pad the two ends to one width belongs to the stem, as in "C01-C080".
    while len(last) > len(first) > 1 and first[0] == last[0] == "0":
        stem += "0"
        first = first[1:]
        last = last[1:]
    counters = range(int(first), int(last) + 1)[: _MOST_REPLICATES + 1]
    return [f"{stem}{counter:0{len(first)}}" for counter in counters]


def replicate_names(replicates: str | Iterable[str]) -> tuple[str, ...]:
    """Return the columns, of which a text may give a range.

    >>> replicate_names("w08-w11")
    ('w08', 'w09', 'w10', 'w11')
    >>> replicate_names("C01-C080")[-1]
    'C080'
    """
    if not isinstance(replicates, Iterable):
        raise TypeError(f"replicates must be a list of columns, not {type(replicates).__name__}.")
    names = [replicates] if isinstance(replicates, str) else list(map(str, replicates))
    if len(names) == 1:
        names = _range(names[0]) or names
    if not 2 <= len(set(names)) == len(names) <= _MOST_REPLICATES:
        raise ValueError(
            f"replicates must be from 2 to {_MOST_REPLICATES:,} different columns, or a range such "
            f"as 'REPWT1-REPWT80'; not {listed(names) or 'none'}."
        )
    return tuple(names)


def _check_scale(survey: "Survey") -> None:
    if survey.scale is None:
        if survey.method == "other":
            raise ValueError("method='other' needs the factor in its variance: give scale=.")
        return
    if not isinstance(survey.scale, tuple):
        check_positive(scale=survey.scale)
        return
    n_replicates = len(tuple(survey.replicates or ()))
    if len(survey.scale) != n_replicates:
        raise ValueError(
            f"scale= must be one number, or one for each of the {n_replicates:,} replicates; not "
            f"{len(survey.scale):,}."
        )
    for scale in survey.scale:
        check_positive(scale=scale)


def check_options(survey: "Survey") -> None:
    """Raise unless a ``Survey``'s options for replicates agree with each other."""
    if survey.replicates is None:
        for name in ("method", "fay", "multipliers", "scale"):
            if getattr(survey, name) is not None:
                raise ValueError(f"{name}= belongs to replicates=.")
        return
    check_choice(tuple(METHODS), method=survey.method)
    check_choice((None, True, False), multipliers=survey.multipliers)
    _check_scale(survey)
    if survey.method == "fay":
        if survey.fay is None:
            raise ValueError("Fay's method needs its coefficient, often 0.5 or 0.3: give fay=.")
        check_probability(fay=survey.fay)
    elif survey.fay is not None:
        raise ValueError("fay= belongs to method='fay'.")
    if survey.groupings or survey.fpc:
        raise ValueError("Replicate weights stand in for strata, clusters and fpc. Give one kind.")


def _are_multipliers(table: Floats, weight: Floats, survey: "Survey") -> bool:
    """Return whether replicates, (N, R), multiply the ``weight``, or are whole weights.

    Over a row's replicates, whole weights average to its weight, and multipliers to one. Raise if
    neither is so, or if both are and it matters.
    """
    mean = table.mean(axis=1)
    error_as_whole = np.median(np.abs(mean / weight - 1))
    error_as_multipliers = np.median(np.abs(mean - 1))
    least_error = min(error_as_whole, error_as_multipliers)
    tolerance = 0.15
    if survey.method == "bootstrap":
        # Only the bootstrap's replicates are not balanced.
        tolerance += 1 / table.shape[1] ** 0.5

    are_multipliers = survey.multipliers
    if are_multipliers is None:
        is_unweighted = np.allclose(weight, 1.0, atol=1e-3)
        if is_unweighted or max(error_as_whole, error_as_multipliers) > 2 * least_error + 1e-3:
            are_multipliers = bool(error_as_multipliers < error_as_whole)

    error = error_as_multipliers if are_multipliers else error_as_whole
    if are_multipliers is None or error > tolerance:
        advice = "Give the weight that they were made from, on its own scale."
        if are_multipliers is None and least_error <= tolerance:
            advice = "Say which with multipliers=True or False."
        raise ValueError(
            "The replicates are not clearly whole weights, nor multipliers of "
            f"{survey.weights or 'a weight'!r}: a typical row's average {np.median(mean):.4g}, and "
            f"its weight is {np.median(weight):.4g}. {advice}"
        )
    return bool(are_multipliers)


class Factors(NamedTuple):
    """Each replicate's weights over the full sample's, in the rows that have them all.

    Attributes
    ----------
    known : (N,), flags the table's rows with a positive weight and no gap in the replicates
    values : (known rows, R)
    weight : (known rows,), the full sample's
    stored : in words, how the file holds them
    """

    known: Flags
    values: Floats
    weight: Floats
    stored: str


def read_factors(frame: pd.DataFrame, survey: "Survey", used: Flags) -> Factors:
    """Read the replicates of all rows with a weight. Raise if a ``used`` row has a gap."""
    names = tuple(survey.replicates or ())
    weight = np.ones(len(frame)) if survey.weights is None else numbers(frame[survey.weights])
    table = np.column_stack([numbers(frame[name]) for name in names])
    gaps = np.isnan(table[used]).sum(axis=0)
    if gaps.any():
        raise ValueError(
            f"The replicate weights in column {names[gaps.argmax()]!r} are missing in "
            f"{rows_text(int(gaps.max()))}."
        )
    known = (weight > 0) & ~np.isnan(table).any(axis=1)
    if _are_multipliers(table[known], weight[known], survey):
        return Factors(known, table[known], weight[known], "multipliers of the weight")
    return Factors(known, table[known] / weight[known, None], weight[known], "whole weights")


def _low(factors: Floats, survey: "Survey") -> float:
    """Return the design's low factor: that of a row which a replicate drops or weights down."""
    if survey.method in ("jk2", "other"):
        return float(np.quantile(factors.min(axis=1), 0.1))
    if survey.method == "sdr":
        return 1 - 0.5**0.5
    return survey.fay or 0.0


def read_replicates(
    frame: pd.DataFrame, survey: "Survey", used: Flags, relative: Floats
) -> Replicates:
    """Return the design of the ``used`` rows, given their weights ``relative`` to their mean.

    The method is checked against all rows that have a weight, and not only the used ones.
    """
    factors = read_factors(frame, survey, used)
    return Replicates(
        weight=relative,
        factors=factors.values[used[factors.known]],
        scales=replicate_scales(factors.values, factors.weight, survey),
        low=_low(factors.values, survey),
        method=METHODS[str(survey.method)],
        stored=factors.stored,
    )
