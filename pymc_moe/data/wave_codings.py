"""Refuse items whose codes mean one thing at one wave, and another at the next."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import decoded
from pymc_moe.data.values import loose_key
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Ints

# A response with more values is an amount, whose range may well move.
_MOST_ANSWERS = 24
# An answer is surely gone from a wave if its rate at the next would have given so many rows.
_EXPECTED_ROWS = 10
# Two items surely go together if they correlate so much, and by so many standard errors.
_CLEAR_CORRELATION = 0.25
_STANDARD_ERRORS = 4.0
_ADVICE = "Give the waves one coding. If the answers truly changed so, give accept='codings'."


def _check_answers(column: pd.Series, wave: Ints, wave_names: Sequence[Any]) -> None:
    """Raise if each of two neighbouring waves has a common answer that the other lacks."""
    codes, values = pd.factorize(column)
    if len(values) > _MOST_ANSWERS:
        return
    keys = pd.Series([loose_key(value) for value in values], dtype=object)
    answer_of_value = pd.factorize(keys)[0]
    answers = np.asarray(values, dtype=object)[~keys.duplicated().to_numpy()]
    counts = np.zeros((len(wave_names), len(answers)))
    np.add.at(counts, (wave[codes >= 0], answer_of_value[codes[codes >= 0]]), 1)
    totals = counts.sum(axis=1)

    def only_at(here: int, there: int) -> list[Any]:
        """Return the answers that one wave has, and the other lacks by more than chance."""
        expected = counts[here] * min(1.0, totals[there] / totals[here])
        return list(answers[(counts[there] == 0) & (expected >= _EXPECTED_ROWS)])

    for earlier, later in pairwise(np.flatnonzero(totals).tolist()):
        gone = only_at(earlier, later)
        new = only_at(later, earlier)
        if gone and new:
            raise ValueError(
                f"Column {column.name!r} seems to be coded anew at wave {wave_names[later]!r}: it "
                f"no longer has {listed(gone)}, and has {listed(new)}, which wave "
                f"{wave_names[earlier]!r} lacks. {_ADVICE}"
            )


def _check_directions(responses: pd.DataFrame, wave: Ints, wave_names: Sequence[Any]) -> None:
    """Raise if two items clearly go together at one wave, and clearly apart at another."""
    numbers = pd.DataFrame({name: decoded(responses[name]).array for name in responses})
    numbers = numbers.select_dtypes(["number", "bool"]).astype(float)
    # For each pair of items, a wave at which they go together, and one at which they go apart.
    together = np.full((numbers.shape[1], numbers.shape[1]), -1)
    apart = together.copy()
    for place, rows in numbers.groupby(wave):
        is_known = rows.notna().to_numpy(float)
        chance = _STANDARD_ERRORS / np.sqrt(np.maximum(is_known.T @ is_known, 1))
        threshold = np.maximum(_CLEAR_CORRELATION, chance)
        correlation = rows.corr().to_numpy()
        together[correlation > threshold] = place
        apart[correlation < -threshold] = place
    changes_sign = (together >= 0) & (apart >= 0)
    if changes_sign.any():
        item = int(changes_sign.sum(axis=1).argmax())
        other = int(changes_sign[item].argmax())
        raise ValueError(
            f"Column {numbers.columns[item]!r} seems to be coded the other way round at some "
            f"wave: it rises with {numbers.columns[other]!r} at wave "
            f"{wave_names[together[item, other]]!r}, and falls with it at wave "
            f"{wave_names[apart[item, other]]!r}. {_ADVICE}"
        )


def check_codings(responses: pd.DataFrame, wave: Ints, wave_names: Sequence[Any]) -> None:
    """Raise if a response's codes shift or turn round, given each row's ``wave``."""
    for name in responses:
        _check_answers(responses[name], wave, wave_names)
    _check_directions(responses, wave, wave_names)


def check_yes_no_codings(covariates: pd.DataFrame, wave: Ints, wave_names: Sequence[Any]) -> None:
    """Raise if a covariate is coded 0 and 1 at one wave, and 1 and 2 at the next.

    Other covariates, such as age, may well shift between waves.
    """
    for name in covariates:
        if set(decoded(covariates[name]).dropna().unique()) == {0, 1, 2}:
            _check_answers(covariates[name], wave, wave_names)
