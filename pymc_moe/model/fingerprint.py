"""Numbers by which draws and results tell the model that they are from.

They depend on the cells' values alone: not on their types, the rows' order, or the machine.
"""

import zlib
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import plain
from pymc_moe.experts import updates
from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import added_terms
from pymc_moe.kernels.arrays import Flags
from pymc_moe.model.specification import Specification
from pymc_moe.priors.base import Prior

Fingerprint = tuple[int, ...]
# Its name in the model.
FINGERPRINT = "model_fingerprint"
# What each number stands for. Each of the first three takes in those before it.
PARTS = "responses", "covariates", "choice of rows, weights or design", "priors or settings"


def _checksum(value: Any) -> float:
    return float(zlib.crc32(str(value).encode(errors="replace")))


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    codes, values = pd.factorize(column.astype(np.int64) if column.dtype.kind == "M" else column)
    known = (_checksum(own) if isinstance(own, str) else own for own in map(plain, values))
    return np.array([*known, np.nan], dtype=float)[codes]


def _stirred(state: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Mix a column into each row's 64 bits, with the constants of SplitMix64."""
    state = state + (np.where(np.isnan(cells), np.inf, cells) + 0.0).view(np.uint64)
    state += np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return state ^ (state >> np.uint64(31))


def _settings(part: Any) -> list[Any]:
    """Return the numbers in a family or prior that are not its defaults, which may grow."""
    found: list[Any] = [type(part).__name__] if isinstance(part, Prior) else []
    for name, value in sorted(getattr(part, "__dict__", {}).items()):
        if isinstance(value, Prior):
            found.append(_settings(value))
        elif isinstance(value, Real) and value != getattr(type(part), name, None):
            found += [] if name.startswith("_") else [name, float(value)]
    return found


def fingerprint(
    frame: pd.DataFrame, is_used: Flags, spec: Specification, experts: Sequence[Experts]
) -> Fingerprint:
    """Return a number below 2³¹ for each of ``PARTS``."""
    survey, state, found = spec.survey, np.zeros(len(frame), np.uint64), []

    # A row that counts twice is two rows.
    count = np.ones(len(frame)) if spec.weights is None else _cells(frame[spec.weights])
    count = np.nan_to_num(count).clip(0, 1e12).astype(np.uint64)

    def take_in(names: Iterable[str | None], *more: np.ndarray) -> None:
        nonlocal state
        for cells in (*(_cells(frame[name]) for name in sorted(filter(None, names))), *more):
            state = _stirred(state, cells)
        found.append(int((state * count).sum() >> np.uint64(33)))

    take_in([*spec.responses, spec.labels])
    take_in({*spec.covariates, spec.time})
    design = survey.sampling_columns if survey else []
    take_in([*design, spec.unit, *spec.groups], is_used * 1.0)
    outcomes = [own.name for f in experts if not f.sampled_by_pymc for own in f.outcomes]
    settings = [_settings(part) for part in (spec.prior, *spec.experts)]
    settings += [[*_settings(survey), survey.method]] if survey and survey.method else []
    if survey and isinstance(survey.scale, tuple):
        settings.append(list(map(float, survey.scale)))
    for family in experts:
        names_of_terms: list[tuple[str, list[str]]] = []
        for effects, _ in added_terms(family):
            names_of_terms += effects.coords().items()
        settings.append(names_of_terms)
    settings += [[p.name for p in f.declare() if p.shared] for f in experts if updates.climbs(f)]
    settings += [list(terms.key) for terms in spec.latent_formulas.values()]
    options = bool(spec.standardize), spec.baseline is None
    return (*found, int(_checksum([outcomes, *filter(None, settings), options])) >> 1)


def difference(ours: Sequence[int], theirs: Sequence[int]) -> str:
    """Return the first part in which two models differ, if they do."""
    return next((part for part, a, b in zip(PARTS, ours, theirs, strict=False) if a != b), "")
