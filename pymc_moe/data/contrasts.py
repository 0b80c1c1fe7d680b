"""Recode each term of a model matrix so that one prior variance can serve all of its columns."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints


class TermParts(NamedTuple):
    """A formula's term, split into the parts that have levels and the parts that are numeric.

    Attributes
    ----------
    name : as in the formula
    places : the indices of its model columns
    factors : by the name of each part with levels, the level's number in every row, (N,)
    amounts : by the name of each numeric part, its number of columns
    """

    name: str
    places: list[int]
    factors: dict[str, Ints]
    amounts: dict[str, int]

    def contains(self, other: "TermParts") -> bool:
        """Return whether ``other`` is a lower-order term of this one, as the intercept is."""
        return {*other.factors, *other.amounts} < {*self.factors, *self.amounts}


def _check_complete(term: TermParts, lower: Sequence[TermParts]) -> None:
    """Raise if the term leaves out a level that no lower-order term makes up for."""
    n_cells = math.prod(int(codes.max()) + 1 for codes in term.factors.values())
    n_columns = sum(len(other.places) for other in (term, *lower) if other.amounts == term.amounts)
    if n_columns < n_cells * math.prod(term.amounts.values()):
        raise ValueError(
            f"Under GroupNormalGamma the term {term.name!r} would depend on its reference level. "
            "Keep the intercept in the formula, and the main effects of every interaction."
        )


def _whiten(x: Floats, term: TermParts, lower: list[int]) -> Floats:
    """Return the mixing matrix's rows, (m, P), for one term of the model matrix ``x``, (P, N).

    ``lower`` has the model columns of its lower-order terms.
    """
    # A cell is one combination of the levels of the term's factors.
    cell = np.zeros(x.shape[1], dtype=np.int64)
    variance = 1.0
    for codes in term.factors.values():
        n_levels = int(codes.max()) + 1
        _, cell = np.unique(cell * n_levels + codes, return_inverse=True)
        # The mean square of L effects of variance ½, once their mean is taken off.
        variance *= max(n_levels - 1, 1) / (2 * n_levels)
    weight = 1.0 / np.bincount(cell)[cell]
    root_weight = np.sqrt(weight / weight.sum())
    columns = x[term.places] * root_weight
    lower_columns = x[lower] * root_weight

    # Regress the lower-order terms out.
    mixing_rows = np.eye(len(x))[term.places]
    mixing_rows[:, lower] = -np.linalg.lstsq(lower_columns.T, columns.T, rcond=1e-10)[0].T
    residuals = columns + mixing_rows[:, lower] @ lower_columns

    # Make what is left orthonormal.
    values, vectors = np.linalg.eigh(residuals @ residuals.T)
    kept = values > 1e-10 * (columns**2).sum()
    inverse_root = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T
    return math.sqrt(variance / len(mixing_rows)) * inverse_root @ mixing_rows


def mixing_matrix(x: Floats, terms: Sequence[TermParts], standardize: bool) -> Floats:
    """Return M, (P, P), such that a prior N(0, v) on each term of M ``x`` treats all levels alike.

    A term loses what its lower-order terms explain, and is then made orthonormal, with every cell
    of its factors counting equally. For one factor that gives independent effects of the levels,
    less their mean, with variance v for the gap between any two. A numeric term's columns have a
    total variance of 1, as one standardised column has. Neither depends on how ``x`` coded them.
    """
    mixing = np.eye(len(x))
    for term in terms:
        if not term.places:
            continue
        lower = [other for other in terms if term.contains(other)]
        _check_complete(term, lower)
        is_plain = len(term.amounts) <= 1 and len(term.places) == 1
        if term.factors or (standardize and not is_plain):
            lower_places = [place for other in lower for place in other.places]
            mixing[term.places] = _whiten(x, term, lower_places)
    has_intercept = not (terms[0].factors or terms[0].amounts)
    if standardize and has_intercept:
        # The columns stay centred on the sample's mean.
        mixing[1:, 0] = 0.0
    return mixing
