"""Each row's score for every term that could be added.

Given the class, a term's score is the product of its sides' residuals, or of one's residual and a
covariate. A row's is the average over its classes and completions, given its responses.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import log_softmax

from pymc_moe.experts.base import Experts
from pymc_moe.experts.dependence.covariates import covariate_sides
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import DIRECT, PAIR
from pymc_moe.experts.protocols import added_terms, plain_parts
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.factors import Factor, covariance, residuals

# Candidates come in batches of about so many numbers.
_BATCH = 4_000_000
# The scores' variance may fall short of the model's by this factor, as noise.
_SLACK = 1.1


class Term(NamedTuple):
    """A pair of items, or a response and a covariate's term."""

    kind: str
    first: str
    second: str


class Batch(NamedTuple):
    """n terms of q columns each.

    Attributes
    ----------
    terms
    scores : (G, n, q)
    units : (n,), a coefficient of one in the user's units; NaN for several columns
    unseen : (n, q, q), the variance that the model expects of their totals beyond what they show.
        Without it, two rare answers that never meet would seem to avoid each other for certain
    """

    terms: list[Term]
    scores: Floats
    units: Floats
    unseen: Floats


class _Group(NamedTuple):
    """A response, and partners of one width."""

    kind: str
    by_record: bool
    first: Factor
    others: list[Factor]


def term_places(arrays: Mixture) -> dict[Term, Ints]:
    """Return where each added term's coefficients lie: (q,), or by class (K, q)."""
    found: dict[Term, Ints] = {}
    for family, at, _ in arrays.families():
        for own, places in added_terms(family):
            each = np.split(at.start + places, own.sizes.cumsum()[:-1], axis=-1)
            names = (Term(own.kind, first.name, second.name) for first, second in own.terms)
            found |= dict(zip(names, each, strict=True))
    return found


def own_terms(experts: Sequence[Experts]) -> list[Term]:
    """Return the terms that a model has, those of its regressions too."""
    found = []
    for family in experts:
        for own, _ in added_terms(family):
            kind = PAIR if own.kind == PAIR else DIRECT
            found += [Term(kind, first.name, second.name) for first, second in own.terms]
        if isinstance(host := plain_parts(family)[0][0], RegressionExperts):
            found += [Term(DIRECT, host.likelihood.response, n) for n in host.matrix.slopes_by_term]
    return found


def _groups(
    arrays: Mixture, responses: list[Factor], recorded: list[Factor], gate: list[Factor]
) -> Iterator[_Group]:
    taken = set(own_terms(arrays.experts))
    taken |= {Term(PAIR, b, a) for kind, a, b in taken if kind == PAIR}
    for place, first in enumerate(responses):
        items = [own for own in responses[place + 1 :] if own.item and first.item]
        for kind, given in (PAIR, items), (DIRECT, recorded), (DIRECT, gate):
            others = [o for o in given if Term(kind, first.side.name, o.side.name) not in taken]
            others.sort(key=lambda own: len(own.side.places))
            for width, alike in groupby(others, lambda own: len(own.side.places)):
                same, step = list(alike), max(1, _BATCH // (first.values.size * width**2))
                for start in range(0, len(same), step):
                    yield _Group(kind, given is not gate, first, same[start : start + step])


class Candidates:
    """The terms that a model lacks, at ``x``, for the rows of ``arrays``: some or all of its own.

    The covariates are the gate's, and any others that act on some response already.
    """

    def __init__(self, bound: BoundModel, arrays: Mixture, x: Floats) -> None:
        seen, (matrix, pattern, row, chance) = arrays.observations, arrays.rows.unfolded()
        arrays.classify(x, pointwise=(each := np.empty(len(arrays.rows.weight))))
        joint = log_softmax(arrays.gate.beta(x) @ matrix, axis=0) - each[row]
        joint = chance * np.exp(joint + arrays.log_density(x)[:, pattern])
        members = (
            sparse.eye_array(len(seen.label), format="csr")
            if seen.members is None
            else seen.members
        )
        # The averages that lead from classes and records to completions, and from those to rows.
        self._to_completions = sparse.hstack(
            [members[pattern] * own[:, None] for own in joint]
        ).tocsr()
        self._to_rows = sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))))
        self._squares = np.bincount(arrays.rows.of_individual, arrays.design.squared_weight)[row]
        gate = {s.name: Factor.of(s, matrix.T[:, s.places]) for s in covariate_sides(bound.matrix)}
        recorded: dict[str, Factor] = {}
        for family, encoded in zip(arrays.experts, seen.encoded, strict=True):
            if isinstance(family, Extended):
                values = np.tile(family.split(encoded)[1].T, (arrays.n_classes, 1))
                sides = (side for own in family.columns.sides().values() for side in own)
                recorded |= {
                    s.name: Factor.of(s, values[:, s.places]) for s in sides if s.name not in gate
                }
        factors = list(residuals(arrays, x)), list(recorded.values()), list(gate.values())
        self._groups = list(_groups(arrays, *factors))

    def __len__(self) -> int:
        return sum(len(group.others) for group in self._groups)

    @property
    def n_columns(self) -> int:
        """How many coefficients the candidates have in all."""
        each = ((own.first, other) for own in self._groups for other in own.others)
        return sum(len(a.side.places) * len(b.side.places) for a, b in each)

    def _unseen(self, group: _Group) -> Floats:
        (_, by_record, first, others), average, moments = group, self._to_completions, []
        a, b = len(first.side.places), len(others[0].side.places)
        weight = self._squares @ average if by_record else self._squares
        for name in ("expected", "shown"):
            ours = getattr(first, name) if by_record else average @ getattr(first, name)
            ours = ours.T * weight
            found = np.array([ours @ getattr(own, name) for own in others]).reshape(-1, a, a, b, b)
            moments.append(found.swapaxes(2, 3).reshape(-1, a * b, a * b))
        values, vectors = np.linalg.eigh(moments[0] - _SLACK * moments[1])
        return vectors * values.clip(0)[:, None] @ vectors.mT

    def __iter__(self) -> Iterator[Batch]:
        for group in self._groups:
            kind, by_record, first, others = group
            ours = first.values if by_record else self._to_completions @ first.values
            products = ours[:, None, :, None] * np.stack([o.values for o in others], 1)[:, :, None]
            products = products.reshape(len(ours), len(others), -1)
            for n, second in enumerate(others):
                if (
                    first.item
                    and second.item
                    and np.ndim(own := covariance(first.item, second.item))
                ):
                    products[:, n] -= own
            scores = products.reshape(len(ours), -1)
            scores = self._to_rows @ (self._to_completions @ scores if by_record else scores)
            units = [np.kron(first.side.shown, own.side.shown) for own in others]
            yield Batch(
                [Term(kind, first.side.name, own.side.name) for own in others],
                scores.reshape(len(scores), len(others), -1),
                np.array([own.item() if own.size == 1 else np.nan for own in units]),
                self._unseen(group),
            )
