"""The rows for which a user wants results: the training data, or new data coded in the same way."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.array_model import UNKNOWN, ArrayModel, Observations
from pymc_moe.model.bound_model import BoundModel

Needs = Literal["gate", "covariates", "responses"]


def usable_rows(bound: BoundModel, data: Any, needs: Needs) -> tuple[pd.DataFrame, Ints]:
    """Return the needed columns, and the positions of the rows that have every covariate."""
    if data is None:
        return bound.frame, bound.individuals
    spec, whole = bound.specification, frames.as_frame(data)
    covariates = list(bound.design.terms.columns) if needs == "gate" else spec.covariates
    names = covariates
    if needs == "responses":
        for family in bound.arrays.experts:
            family.check_new_data()
        names = [*covariates, *spec.responses, *([spec.labels] if spec.labels in whole else [])]  # type: ignore[list-item]
    frame = frames.select(whole, list(dict.fromkeys(names)), spec.missing)
    return frame, np.flatnonzero(frames.complete_rows(frame, covariates, refuse_none=False))


@dataclass(frozen=True, eq=False)
class CodedRows:
    """Rows of a user's table, as arrays.

    Attributes
    ----------
    arrays
    index : of the user's table
    positions : (N,), each individual's row in that table
    """

    arrays: ArrayModel
    index: pd.Index
    positions: Ints

    @classmethod
    def read(cls, bound: BoundModel, data: Any, needs: Needs = "responses") -> "CodedRows":
        """Code ``data``, or with None the training rows.

        Unless ``needs`` is "responses", responses and labels count as unknown. With "gate" the
        model has no experts either, and takes the gate's part of a parameter vector.
        """
        frame, positions = usable_rows(bound, data, needs)
        if len(positions) == 0 or (data is None and needs == "responses"):
            return cls(bound.arrays, frame.index, positions)
        used, label = frame.iloc[positions], np.full(len(positions), UNKNOWN)
        experts = () if needs == "gate" else bound.arrays.experts
        if needs == "covariates":
            unknown = [
                name
                for name in bound.specification.responses
                if name not in bound.specification.covariates
            ]
            used = used.assign(**dict.fromkeys(unknown, np.nan))
        elif needs == "responses" and bound.labels and bound.labels.column in used:
            label = bound.labels.codes(used[bound.labels.column])
        encoded = [family.encode(used) for family in experts]
        observations = Observations.collapse(bound.design.matrix(used), experts, encoded, label)
        return cls(
            replace(bound.arrays, observations=observations, experts=experts),
            frame.index,
            positions,
        )

    def by_row(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """Spread the distinct rows' values, (G, columns), over the user's; NaN if unusable."""
        out = np.full((len(self.index), len(columns)), np.nan)
        if len(self.positions):
            out[self.positions] = values[self.arrays.rows.of_individual]
        return pd.DataFrame(out, self.index, columns)
