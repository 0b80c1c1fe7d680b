"""The results of the usual mixture, in which an individual keeps one class."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moe.experts.protocols import is_by_unit
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.draws import Draws
from pymc_moe.results.parts.base import LatentResults, Wording
from pymc_moe.results.prediction.intervals import row_intervals
from pymc_moe.results.row_membership import mean_membership


class SingleClassResults(LatentResults):
    """The results of a model in which all of an individual's records are in one class."""

    def methods(self, wording: Wording) -> Iterator[str]:
        bound = self.bound
        unit = bound.specification.unit
        if unit is None:
            return
        condition = "that class"
        if any(is_by_unit(family) for family in bound.arrays.experts):
            condition += " and their own effects"
        yield (
            f"Their {bound.n_records:,} rows shared a class within each "
            f"{wording.captions.variable(unit)}, and were independent given {condition}."
        )

    def membership_by_wave(self, mixture: Mixture, x: Floats) -> Floats:
        return mean_membership(mixture, x)[:, None]

    def membership(self, coded: CodedRows, x: Floats, columns: pd.Index) -> pd.DataFrame:
        return coded.by_row(mean_membership(coded.arrays, x).T, columns)

    def class_sizes(self, draws: Draws, probability: Floats) -> Floats:
        return probability @ self.bound.arrays.rows.weight

    def expected_responses(
        self, data: Any, x: Floats, names: list[str], level: float
    ) -> pd.DataFrame:
        coded = CodedRows.read(self.bound, data, "covariates")
        arrays = coded.arrays
        # A row with gaps in its covariates has an entry for each way of filling them in, a
        # completion. Any other row has one entry.
        matrix, pattern, row, completion_chance = arrays.rows.unfolded()

        def evaluate(draw: Floats, rows: slice) -> Floats:
            """Return these rows' expectations, (rows, outcomes), averaged over any completions."""
            start, stop = np.searchsorted(row, [rows.start, rows.stop])
            entries = slice(start, stop)
            logits = arrays.logits(draw, matrix[:, entries], row[entries])
            chance = softmax(logits, axis=0) * completion_chance[entries]
            by_family = []
            families = zip(arrays.families(), arrays.observations.encoded, strict=True)
            for (family, places, _), encoded in families:
                class_means = family.expected(draw[places], encoded[pattern[entries]])
                by_family.append((chance[..., None] * class_means).sum(axis=0))
            row_starts = np.flatnonzero(np.diff(row[entries], prepend=-1))
            return np.add.reduceat(np.hstack(by_family), row_starts)

        return row_intervals(coded, x, evaluate, names, "response", level)
