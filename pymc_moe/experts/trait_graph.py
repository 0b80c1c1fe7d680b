"""PyMC's view of items that load on a trait: their forward draw, and their log probability.

There are N rows, J items of at most L levels, and Q nodes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.experts.dependence.cells import CellDistribution
from pymc_moe.experts.observed import GAP
from pymc_moe.kernels.arrays import Floats, Ints


def level_table(
    probability: pt.TensorVariable, answers_per_item: Sequence[int]
) -> pt.TensorVariable:
    """Lay out all answers' probabilities, (K, A), by item and level, (K, J, L), padded with 0."""
    sizes = np.array(answers_per_item)[:, None]
    level = np.arange(sizes.max())
    first = sizes.cumsum(axis=0) - sizes
    # The remainder keeps the padding's index within the item. The product then makes it zero.
    return probability[:, first + level % sizes] * (level < sizes)


def _shifted(
    table: pt.TensorVariable, shift: pt.TensorVariable, n_levels: int
) -> pt.TensorVariable:
    """Return the levels' probabilities, (..., L), once every cumulative logit has moved by shift.

    With o = exp(shift), F = P(at most l) and G = P(at least l), level l's probability p becomes

        p / [(F + (G − p) o) (G + (F − p) / o)].

    That is the difference of two logistic functions, in a form in which nothing cancels.
    """
    ones = np.ones((n_levels, n_levels))
    at_most = table @ np.triu(ones)
    at_least = table @ np.tril(ones)
    odds = pt.exp(shift)[..., None]
    return (
        table
        / (at_most + (at_least - table) * odds)
        / (at_least + (at_most - table) / odds + 1e-300)
    )


@dataclass(frozen=True, eq=False)
class AnswersGivenTrait:
    """The distribution of all rows' answers, (N, J), with each unit's trait integrated out.

    Its inputs are ``table``, (N, J, L), each row's probabilities where the trait is zero; and
    ``loading``, (J,). With ``cells`` there is a third, ``tilt``, (N, C): what the pairs and direct
    effects add to the log weight of each *cell*, which is a combination of dependent answers.

    Attributes
    ----------
    nodes, log_weights : (Q,), the grid
    owner : (N,), each row's unit
    answers_per_item
    cells : None if the items are independent given the class and the trait
    """

    nodes: Floats
    log_weights: Floats
    owner: Ints
    answers_per_item: Sequence[int]
    cells: CellDistribution | None

    @property
    def signature(self) -> str:
        """The shapes of the inputs and of the answers, for ``pm.CustomDist``."""
        return "(n,j,l),(j)->(n,j)" if self.cells is None else "(n,j,l),(j),(n,c)->(n,j)"

    @property
    def _has_repeats(self) -> bool:
        return bool(self.owner.max() + 1 < len(self.owner))

    def _by_answer(self, table: pt.TensorVariable) -> pt.TensorVariable:
        """Undo :func:`level_table`, from (..., J, L) to (..., A)."""
        sizes = np.array(self.answers_per_item)[:, None]
        item, level = np.nonzero(np.arange(sizes.max()) < sizes)
        return table[..., item, level]

    def dist(
        self, table: pt.TensorVariable, loading: pt.TensorVariable, *rest: pt.TensorVariable
    ) -> pt.TensorVariable:
        """Draw a trait for each unit, and the answers. ``rest`` is any tilt, then PyMC's size."""
        # There is a draw for each row. With fewer units than rows, only the first ones are used.
        trait = pm.Normal.dist(shape=(table.shape[0], 1))
        if self._has_repeats:
            trait = trait[self.owner]
        chance = _shifted(table, trait * loading, max(self.answers_per_item))
        if self.cells is None:
            return pm.Categorical.dist(chance)
        tilt, size = rest
        return self.cells.dist(self.cells.log_weights(self._by_answer(chance)) + tilt, size)

    def logp_by_unit(
        self,
        value: pt.TensorVariable,
        table: pt.TensorVariable,
        loading: pt.TensorVariable,
        tilt: pt.TensorVariable | None = None,
    ) -> pt.TensorVariable:
        """Return log Σ_q w_q Π_rows p(answers | u_q) for each unit. Gaps are summed out."""
        shift = loading[:, None] * self.nodes
        chance = _shifted(table[..., None, :], shift, max(self.answers_per_item))  # (N, J, Q, L)
        if self.cells is None:
            row = pt.arange(value.shape[0])[:, None]
            item = np.arange(len(self.answers_per_item))
            by_item = pt.log(chance[row, item, :, pt.maximum(value, 0)])
            by_row = pt.switch(pt.eq(value, GAP)[..., None], 0.0, by_item).sum(axis=1)
        else:
            assert tilt is not None
            independent = self.cells.log_weights(self._by_answer(chance.swapaxes(1, 2)))
            by_row = self.cells.logp(value[:, None], independent + tilt[:, None])

        by_unit = by_row
        if self._has_repeats:
            by_unit = pt.zeros((self.owner.max() + 1, len(self.nodes)))[self.owner].inc(by_row)
        return pt.logsumexp(by_unit + self.log_weights, axis=1)

    def logp(self, value: pt.TensorVariable, *inputs: pt.TensorVariable) -> pt.TensorVariable:
        """Return the log probability of all answers, as one number."""
        return self.logp_by_unit(value, *inputs).sum()
