"""The results of an offset that a user's own graph adds to the gate."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.own_models.moved_offset import MovedOffset
from pymc_moe.own_models.offset_term import UserOffset
from pymc_moe.results.parts.base import OffsetAt, TermResults


class OffsetResults(TermResults):
    """The results of a user's offset.

    It is known only for the fitted data, so a person's code is the place of their distinct row.
    """

    def codes(self, frame: pd.DataFrame, positions: Ints) -> Ints:
        return self.bound.arrays.rows.of_individual[positions]

    def held_offset(self, x: Floats, codes: Ints) -> Floats:
        gate = self.bound.arrays.gate
        term = gate.term_of(UserOffset)
        observations = self.bound.arrays.observations
        offsets = [term.offset(draw, gate.beta(draw), observations, slice(None)) for draw in x]
        return np.array(offsets)[..., codes]

    def moved_offset(self, covariate: pd.Series, has_levels: bool) -> OffsetAt | None:
        term = self.bound.arrays.gate.term_of(UserOffset)
        moved = MovedOffset.of(term.family, covariate, has_levels)
        if moved is None:
            return None

        def offset_at(x: Floats, value: Any) -> Floats:
            return moved.at(x[:, term.places], value)

        return offset_at
