"""The offset that a user's own graph adds to the gate."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.membership.rows import Rows
from pymc_moe.model.gate.logit import Logit
from pymc_moe.model.gate.term import Term
from pymc_moe.model.observations import Observations
from pymc_moe.own_models.experts import CustomExperts


@dataclass(frozen=True, eq=False)
class UserOffset(Term):
    """An offset that is a function of the parameters of a model's only family.

    Attributes
    ----------
    family : the user's graph
    places : where the family's parameters lie in ``x``, the vector of all the model's parameters
    """

    reads_experts = True

    family: CustomExperts
    places: slice

    @property
    def text(self) -> str:
        return "your offset"

    def offset(self, x: Floats, beta: Floats, observations: Observations, rows: slice) -> Floats:
        (data,) = observations.data
        by_pattern = self.family.offset(x[self.places], data)
        return np.ascontiguousarray(by_pattern.take(observations.rows.pattern[rows], axis=1))

    def pull_back(
        self, rows: Rows, offset_gradient: Floats, counts: Floats, gradient: Floats
    ) -> Floats:
        # The family differentiates its density and its offset in one call, with 2K rows of weights.
        return np.vstack([counts, rows.by_pattern(offset_gradient)])


def with_user_offset(gate: Logit, family: CustomExperts) -> Logit:
    """Return the gate with the offset that a model's only ``family`` adds to it, if any."""
    if not family.has_offset:
        return gate
    # The family's parameters come straight after the gate's.
    places = slice(gate.index.size, gate.index.size + family.size)
    return replace(gate, terms=(*gate.terms, UserOffset(family, places)))
