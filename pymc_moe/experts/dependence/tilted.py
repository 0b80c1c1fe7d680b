"""Items that depend on each other, or on covariates, within a class:

p(y | k, x) ∝ Π_j f_kj(y_j) · exp(Σ_j s(y_j) x'γ_j + Σ_(j,l) δ_jl s(y_j) s(y_l)).

The f_kj are the hosts' own probabilities, and the s an item's scores. The normalising sum falls
into one for each block of items that pairs tie together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import permutations
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag
from scipy.sparse import csr_array, eye_array
from scipy.special import logsumexp, softmax

from pymc_moe.experts.dependence.blocks import Block
from pymc_moe.experts.dependence.cells import CellDistribution
from pymc_moe.experts.dependence.covariates import coarsened
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.residuals import (
    OwnResiduals,
    Records,
    Residual,
    item_residuals,
    outer,
    scores_of_items,
)
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.experts.dependence.tilted_rows import SummedRows, Tables, TiltedRows
from pymc_moe.experts.joined_items import JoinedItems
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Flags, Floats, Ints

# A profile is computed in parts of about so many numbers.
_CHUNK = 2_000_000


class _Cells(NamedTuple):
    """The C cells of some blocks.

    Attributes
    ----------
    answers : (C, A), which answers make up each
    products : (C, T), the product of scores that each coefficient of the pairs multiplies
    block : (C,), each one's block
    """

    answers: Floats
    products: Floats
    block: Ints


def _pick(chance: Floats, rng: np.random.Generator) -> Ints:
    """Draw one column for each row of ``chance``, (N, any)."""
    return (rng.random((len(chance), 1)) > chance.cumsum(axis=1)[:, :-1]).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Tilted(Extended[TiltedRows], JoinedItems[TiltedRows], OwnResiduals):
    """All families of items that have terms. Their J items have A answers.

    A *cell* of a block is one combination of its items' answers. The *tilted* items, which
    covariates act on, have C′ combinations, and the block's other items have C″.

    Attributes
    ----------
    scores : (A, R), each answer's value of each of the R scores; zero in those of other items
    blocks : the blocks of the items that have terms
    singles : each of the other items, as a block of its own
    """

    scores: Floats
    blocks: tuple[Block, ...]
    singles: tuple[Block, ...]

    # Answers and cells

    @cached_property
    def _first_answer(self) -> Ints:
        """Where each item's answers begin, (J,)."""
        return np.cumsum([0, *self.answers_per_item[:-1]])

    @cached_property
    def _each_answer(self) -> Floats:
        """An encoded row for each answer, (A, J), in which the other items are gaps."""
        # block_diag fills with zeros, so the levels count from one until those have become NaN.
        levels_from_one = block_diag(*(np.arange(1, n + 1)[:, None] for n in self.answers_per_item))
        return np.where(levels_from_one > 0, levels_from_one - 1.0, np.nan)

    @cached_property
    def _answer_rows(self) -> list[Any]:
        """:attr:`_each_answer` as each host's data, whose densities are the answers' chances."""
        return [host.prepare(columns) for host, columns in self.by_host(self._each_answer)]

    def _indicators(self, levels: Floats, items: Ints | slice = slice(None)) -> Floats:
        """Return which answers, (N, A), were given by rows with these ``levels`` of ``items``."""
        indicators = np.zeros((len(levels), len(self.scores)))
        row, column = np.nonzero(~np.isnan(levels))
        answer = self._first_answer[items][column] + levels[row, column].astype(int)
        indicators[row, answer] = 1.0
        return indicators

    @cached_property
    def _pair_places(self) -> Ints:
        """The places of the pairs' coefficients in ``theta``, (T,)."""
        for effects, places in self.added_terms:
            if effects.kind == PAIR:
                return places
        return np.empty(0, dtype=np.int64)

    def _cells_of(self, blocks: tuple[Block, ...]) -> _Cells:
        answers = np.vstack(
            [self._indicators(block.levels.astype(float), block.items) for block in blocks]
        )
        products = np.empty((len(answers), 0))
        for effects in self.effects:
            if effects.kind == PAIR:
                first, second = effects.cells
                products = (answers @ self.scores[:, first]) * (answers @ self.scores[:, second])
        sizes = [block.size for block in blocks]
        return _Cells(answers, products, np.repeat(range(len(blocks)), sizes))

    @cached_property
    def _cells(self) -> _Cells:
        """The cells of the blocks that have terms."""
        return self._cells_of(self.blocks)

    @cached_property
    def _is_free(self) -> Flags:
        """Whether each answer is to an item with no terms, (A,)."""
        return np.asarray(~self._cells.answers.any(axis=0))

    @cached_property
    def _relative_scores(self) -> Floats:
        """The scores less those of each item's first answer, (A, R). They give the same tilt."""
        return self.scores - self.scores[self._first_answer.repeat(self.answers_per_item)]

    # Data

    def prepare(self, encoded: Floats) -> TiltedRows:
        levels, x = self.split(encoded)
        return TiltedRows(self.blocks, self._first_answer, levels, self._indicators(levels), x)

    def prepare_sums(self, encoded: Floats, members: csr_array) -> TiltedRows | SummedRows:
        rows = self.prepare(encoded)
        n_rows = len(encoded)
        if members.shape == (n_rows, n_rows) and (members != eye_array(n_rows)).nnz == 0:
            # Each unit is one record, so there is nothing to add up.
            return rows
        # Each row has a normaliser of its own, so the densities are added, and not the answers.
        return SummedRows(rows, members)

    def host_data(self, data: TiltedRows) -> list[Any]:
        return self._answer_rows

    def host_counts(self, data: TiltedRows, counts: Floats) -> Floats:
        return data.totals(counts)

    @cached_property
    def touched(self) -> Flags:
        # A parameter bears on the blocks' answers if their gradient in it is not zero, at a point
        # and with weights that are random so that nothing cancels.
        rng = np.random.default_rng(0)
        weight = rng.random((self.n_classes, len(self.scores))) * ~self._is_free
        is_touched = np.ones(self.size, dtype=bool)
        for (host, places), rows in zip(self.parts, self._answer_rows, strict=True):
            is_touched[places] = host.gradient(rng.random(host.size), rows, weight) != 0
        return is_touched

    # The density

    def _tables(self, theta: Floats) -> Tables:
        """Return the parameters as the rows need them."""
        log_chance: Any = 0
        for (host, places), rows in zip(self.parts, self._answer_rows, strict=True):
            log_chance = log_chance + host.log_density(theta[places], rows)
        cells = self._cells
        return Tables(
            answers=log_chance * self._is_free,
            cells=log_chance @ cells.answers.T + cells.products @ theta[self._pair_places],
            slopes=self._relative_scores @ self.slopes(theta),
        )

    def log_density(self, theta: Floats, data: TiltedRows | SummedRows) -> Floats:
        log_f, sums = data.evaluate(self._tables(theta))
        # The gradient is usually wanted next, at the same point, and needs the same sums.
        data.latest = (theta.tobytes(), sums)
        return log_f

    def gradient(self, theta: Floats, data: TiltedRows | SummedRows, weight: Floats) -> Floats:
        key, sums = data.latest
        if sums is None or key != theta.tobytes():
            _, sums = data.evaluate(self._tables(theta))
            data.latest = (theta.tobytes(), sums)
        by_table = data.gradient(sums, weight)

        gradient = np.empty(self.size)
        by_log_chance = by_table.cells @ self._cells.answers + by_table.answers * self._is_free
        for (host, places), rows in zip(self.parts, self._answer_rows, strict=True):
            gradient[places] = host.gradient(theta[places], rows, by_log_chance)
        gradient[self._pair_places] = by_table.cells.sum(axis=0) @ self._cells.products
        self.pull_back_slopes(self._relative_scores.T @ by_table.slopes, gradient)
        return gradient

    # Prediction

    def _probability(self, theta: Floats) -> Floats:
        """Return the answers' probabilities if there were no terms, (..., K, A)."""
        parts = [host.probability(theta[..., places]) for host, places in self.parts]
        return np.concatenate(parts, axis=-1)

    def _log_weights(self, theta: Floats, b: int) -> tuple[Floats, Floats]:
        """Return block b's log weights at x = 0, (..., K, C′, C″), and answers, (C′, C″, A)."""
        n_tilted = self.blocks[b].n_tilted
        in_block = self._cells.block == b
        answers = self._cells.answers[in_block]
        log_weight = np.log(self._probability(theta) + 1e-300) @ answers.T
        of_pairs = theta[..., self._pair_places] @ self._cells.products[in_block].T
        log_weight += of_pairs[..., None, :]
        return (
            log_weight.reshape(*log_weight.shape[:-1], n_tilted, -1),
            answers.reshape(n_tilted, -1, len(self.scores)),
        )

    def chances(self, theta: Floats, b: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return block b's distribution at covariates ``x``, (..., Q, N), in two factors.

        Returns
        -------
        tilted : (..., K, C′, N), the chances of the tilted items' cells
        rest : (..., K, C′, C″), the chances of the other items' cells, given each of those
        answers : (C′, C″, A), which answers make up each cell
        """
        log_weight, answers = self._log_weights(theta, b)
        # The other items have no slopes, so it does not matter which of their cells is taken.
        tilt = answers[:, 0] @ self.scores @ self.slopes(theta) @ x
        tilted = softmax(logsumexp(log_weight, axis=-1, keepdims=True) + tilt, axis=-2)
        return tilted, softmax(log_weight, axis=-1), answers

    def _outcomes_of(self, probability: Floats) -> Floats:
        """Return the expected outcomes, (..., F), given the answers' probabilities, (..., A)."""
        return probability @ np.nan_to_num(self.outcome_values(self._each_answer))

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        _, x = self.split(encoded if self.n_direct else encoded[:1])
        of_free = self._outcomes_of(self._probability(theta) * self._is_free)
        expected = np.repeat(of_free[:, None], x.shape[1], axis=1)
        for b in range(len(self.blocks)):
            tilted, rest, answers = self.chances(theta, b, x)
            given_tilted = self._outcomes_of(np.einsum("kcd,cda->kca", rest, answers))
            in_block = given_tilted.any(axis=(0, 1))
            expected[..., in_block] = tilted.mT @ given_tilted[..., in_block]
        return expected

    def _typical_covariates(
        self, b: int, slopes: Floats, x: Floats, counts: Floats
    ) -> tuple[Floats, Floats]:
        """Return n points, (K, Q, n), that stand for ``x`` in block b, and their shares, (K, n).

        The rows are grouped by the effects that ``slopes``, (R, Q), have on the block's items.
        """
        columns = self.blocks[b].columns
        has_answer = self._cells.answers[self._cells.block == b].any(axis=0)
        has_score = self.scores[has_answer].any(axis=0)
        effects = slopes[has_score & slopes.any(axis=1)] @ x
        means, share = coarsened(x[columns], counts, effects if len(effects) else x)
        points = np.zeros((self.n_classes, len(x), share.shape[1]))
        points[:, columns] = means
        return points, share

    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        draws = theta.reshape(-1, self.size)
        _, x = self.split(encoded)
        mean_slopes = self.slopes(draws.mean(axis=0)).mean(axis=0)
        probability = self._probability(draws) * self._is_free
        for b, block in enumerate(self.blocks):
            points, share = self._typical_covariates(b, mean_slopes, x, counts)
            numbers_per_draw = self.n_classes * (block.size + block.n_tilted * share.shape[1])
            n_parts = 1 + len(draws) * numbers_per_draw // _CHUNK
            for some in np.array_split(np.arange(len(draws)), min(n_parts, len(draws))):
                tilted, rest, answers = self.chances(draws[some], b, points)
                # The tilted cells' chances, averaged over the points, (S, K, C′, 1).
                mean_tilted = tilted @ share[..., None]
                by_cell = (mean_tilted * rest).reshape(len(some), self.n_classes, -1)
                probability[some] += by_cell @ answers.reshape(block.size, -1)
        values = self._outcomes_of(probability).reshape(*theta.shape[:-1], self.n_classes, -1)
        return Profile([outcome.name for outcome in self.outcomes], values)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        # The hosts draw every item, and those in blocks are then drawn again.
        levels = super().simulate(theta, encoded, allocation, owner, rng)
        _, x = self.split(encoded)
        shift = self.row_shifts(theta, x, allocation)
        for b, block in enumerate(self.blocks):
            log_weight, answers = self._log_weights(theta, b)
            tilt = shift @ (answers[:, 0] @ self.scores).T
            tilted = _pick(softmax(logsumexp(log_weight, axis=-1)[allocation] + tilt, axis=1), rng)
            rest = _pick(softmax(log_weight, axis=-1)[allocation, tilted], rng)
            levels[:, block.items] = block.levels[tilted * log_weight.shape[2] + rest]
        return levels

    # The PyMC model, in which every item is in a block

    @cached_property
    def _all_cells(self) -> _Cells:
        return self._cells_of(self.blocks + self.singles)

    @cached_property
    def cell_distribution(self) -> CellDistribution:
        """The distribution of the answers, given the log weights of all cells."""
        return CellDistribution(self.blocks + self.singles, self._all_cells.answers)

    def add_tilt(self, encoded: Floats, allocation: pt.TensorVariable) -> pt.TensorVariable:
        """Add the terms to the current model. Return their part of the log weights, (1 or N, C)."""
        pairs, shift = self.add_terms(encoded, allocation)
        answers, products, _ = self._all_cells
        tilt = pt.zeros((1, len(answers)))
        if pairs is not None:
            tilt += products @ pairs
        if shift is not None:
            tilt += shift @ (answers @ self.scores).T
        return tilt

    def add_variables(self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints) -> None:
        cells = self.cell_distribution
        independent = cells.log_weights(self.add_probability())
        variable = pm.CustomDist(
            self.observed.name,
            independent[allocation] + self.add_tilt(encoded, allocation),
            dist=cells.dist,
            logp=cells.logp,
            signature="(c)->(j)",
            observed=self.coded_answers(encoded),
            dtype="int64",
            dims=self.observed.dims,
        )
        variable.tag.has_coded_gaps = True

    # Further terms

    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        scores = [by_level for _, by_level in scores_of_items(self, records).values()]
        # By item, the others of its block.
        covariances: dict[str, dict[str, Callable[[], Floats]]] = {}
        for b, block in enumerate(self.blocks):
            for first, second in permutations(block.items, 2):
                covariance = partial(self._covariance, theta, records, scores, b, first, second)
                covariances.setdefault(self.items[first], {})[self.items[second]] = covariance
        return [
            replace(residual, covariances=covariances.get(residual.side.name, {}))
            for residual in item_residuals(self, theta, records)
        ]

    def _covariance(
        self, theta: Floats, records: Records, scores: list[Floats], b: int, first: int, second: int
    ) -> Floats:
        """Return the covariance of the ``scores`` of two of block b's items, (K, V, any).

        It is zero in a record that lacks either answer.
        """
        block = self.blocks[b]
        answers, x = self.split(records.encoded)
        tilted, rest, _ = self.chances(theta, b, x)

        def mean(by_cell: Floats) -> Floats:
            """Return the expectation, (K, V, any), of values for each cell, (cells, any)."""
            return tilted.mT @ np.einsum("kcd,cdf->kcf", rest, by_cell.reshape(*rest.shape[1:], -1))

        levels = dict(zip(block.items, block.levels.T, strict=True))
        of_first = scores[first][levels[first]]
        of_second = scores[second][levels[second]]
        covariance = mean(outer(of_first, of_second)) - outer(mean(of_first), mean(of_second))
        has_gap = np.isnan(answers[:, [first, second]]).any(axis=1, keepdims=True)
        return np.where(has_gap, 0.0, covariance)
