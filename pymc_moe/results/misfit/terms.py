"""A term's name, and the terms that a model has."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.terms import DIRECT, PAIR
from pymc_moe.experts.protocols import added_terms, curve_of
from pymc_moe.kernels.arrays import Ints
from pymc_moe.model.mixture import Mixture


class Term(NamedTuple):
    """A pair of items, or a response and a covariate's term."""

    kind: str
    first: str
    second: str


def term_places(arrays: Mixture) -> dict[Term, Ints]:
    """Return where each added term's q coefficients lie in the vector of parameters.

    A term's places are (q,), or (K, q) if each of the K classes has its own.
    """
    places_by_term = {}
    for family, family_slice, _ in arrays.families():
        for effects, places in added_terms(family):
            parts = np.split(family_slice.start + places, effects.sizes.cumsum()[:-1], axis=-1)
            for (first, second), part in zip(effects.terms, parts, strict=True):
                places_by_term[Term(effects.kind, first.name, second.name)] = part
    return places_by_term


def own_terms(experts: Sequence[Experts]) -> list[Term]:
    """Return a model's terms. Effects by class and a regression's slopes count as direct ones."""
    terms = []
    for family in experts:
        for effects, _ in added_terms(family):
            kind = PAIR if effects.kind == PAIR else DIRECT
            terms += [Term(kind, first.name, second.name) for first, second in effects.terms]
        if curve := curve_of(family):
            terms += [Term(DIRECT, curve.response, name) for name in curve.matrix.slopes_by_term]
    return terms
