"""Items that depend on each other, or on covariates, within a class:

p(y | k, x) ∝ Π_j f_kj(y_j) · exp(Σ_j s(y_j) x'γ_j + Σ_(j,l) δ_jl s(y_j) s(y_l)).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from pymc_moe.experts.composite import JoinedItems
from pymc_moe.experts.dependence.blocks import Block, CellDistribution
from pymc_moe.experts.dependence.covariates import coarsened
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.experts.dependence.tilted_rows import Tables, TiltedRows
from pymc_moe.experts.observed import GAP
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Tilted(Extended, JoinedItems):
    """All families of items that have terms. Their J items have A answers.

    Attributes
    ----------
    scores : (A, R)
    blocks, singles : the items with terms, and each of the others as a block of its own
    """

    scores: Floats
    blocks: tuple[Block, ...]
    singles: tuple[Block, ...]

    @cached_property
    def _each_answer(self) -> Floats:
        """A row for each answer, (A, J), in which the other items are gaps."""
        own = (np.arange(1, n + 1)[:, None] for n in self.answers_per_item)
        return np.where((table := block_diag(*own)) > 0, table - 1.0, np.nan)

    @cached_property
    def _tables(self) -> list[Any]:
        """Those rows as the hosts' data, so that their log densities are their tables."""
        return [host.prepare(own) for host, own in self.by_host(self._each_answer)]

    def _indicators(self, answers: Floats, items: Any = slice(None)) -> Floats:
        """Return whether each answer is among ``answers``, (N, items), as (N, A)."""
        out = np.zeros((len(answers), len(self.scores)))
        row, column = np.nonzero(~np.isnan(answers))
        out[row, self._firsts[items][column] + answers[row, column].astype(int)] = 1.0
        return out

    def _features(self, blocks: tuple[Block, ...]) -> tuple[Floats, Floats]:
        """Return the cells' answers, (C, A), and their products for each pair, (C, T)."""
        answers = np.vstack([self._indicators(own.levels * 1.0, own.items) for own in blocks])
        cells = (own.cells for own in self.effects if own.kind == PAIR)
        first, second = next(cells, np.empty((2, 0), dtype=int))
        return answers, (answers @ self.scores[:, first]) * (answers @ self.scores[:, second])

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Ints]:
        """The blocks' features, and each cell's block."""
        owner = np.repeat(range(len(self.blocks)), [block.size for block in self.blocks])
        return *self._features(self.blocks), owner

    @cached_property
    def _is_free(self) -> Flags:
        """Whether each answer is to an item outside the blocks."""
        return np.asarray(~self._cells[0].any(axis=0))

    @cached_property
    def _firsts(self) -> Ints:
        return np.cumsum([0, *self.answers_per_item[:-1]])

    @cached_property
    def _steps(self) -> Floats:
        """The scores less those of each item's first answer, which changes no direct effect."""
        return self.scores - self.scores[self._firsts.repeat(self.answers_per_item)]

    @cached_property
    def _pairs(self) -> Ints:
        return next((at for own, at in self.terms if own.kind == PAIR), np.empty(0, dtype=int))

    # Data

    def prepare(self, encoded: Floats) -> TiltedRows:
        answers, x = self.split(encoded)
        return TiltedRows(self.blocks, self._firsts, answers, self._indicators(answers), x)

    def plain(self, data: TiltedRows, counts: Floats) -> list[tuple[Any, Floats]]:
        totals = data.totals(counts)
        return [(own, totals) for own in self._tables]

    @cached_property
    def touched(self) -> Flags:
        found, rng = np.ones(self.size, dtype=bool), np.random.default_rng(0)
        weight = rng.random((self.n_classes, len(self.scores))) * ~self._is_free
        for (host, at), table in zip(self.plain_parts, self._tables, strict=True):
            found[at] = host.gradient(rng.random(host.size), table, weight) != 0
        return found

    # The density

    def log_density(self, theta: Floats, data: TiltedRows) -> Floats:
        (answers, products, _), own = self._cells, zip(self.plain_parts, self._tables, strict=True)
        table: Any = sum(host.log_density(theta[at], rows) for (host, at), rows in own)
        cells = table @ answers.T + products @ theta[self._pairs]
        found, kept = data.evaluate(
            Tables(table * self._is_free, cells, self._steps @ self.slopes(theta))
        )
        data.latest = theta.tobytes(), kept
        return found

    def gradient(self, theta: Floats, data: TiltedRows, weight: Floats) -> Floats:
        while (latest := data.latest) is None or latest[0] != theta.tobytes():
            self.log_density(theta, data)
        (answers, products, _), by = self._cells, data.gradient(latest[1], weight)
        by_table, gradient = by.cells @ answers + by.answers * self._is_free, np.empty(self.size)
        for (host, at), rows in zip(self.plain_parts, self._tables, strict=True):
            gradient[at] = host.gradient(theta[at], rows, by_table)
        gradient[self._pairs] = by.cells.sum(axis=0) @ products
        self.from_slopes(self._steps.T @ by.slopes, gradient)
        return gradient

    # Prediction

    def _probability(self, theta: Floats) -> Floats:
        return np.concatenate(
            [host.probability(theta[..., at]) for host, at in self.plain_parts], axis=-1
        )

    def chances(self, theta: Floats, b: int, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Return a block's distribution at covariates ``x``, (..., Q, N), in two steps.

        These are the chances of its tilted cells, (..., K, C′, N); of the other items' cells given
        each of those, (..., K, C′, C″); and the cells' answers, (C′, C″, A).
        """
        block, (answers, products, owner) = self.blocks[b], self._cells
        answers, products = answers[owner == b], products[owner == b]
        logit = np.log(self._probability(theta) + 1e-300) @ answers.T
        logit += (theta[..., self._pairs] @ products.T)[..., None, :]
        logit = logit.reshape(*logit.shape[:-1], block.n_tilted, -1)
        answers = answers.reshape(block.n_tilted, -1, len(self.scores))
        tilt = answers[:, 0] @ self.scores @ self.slopes(theta) @ x
        return softmax(logsumexp(logit, -1, keepdims=True) + tilt, -2), softmax(logit, -1), answers

    def _outcomes_of(self, probability: Floats) -> Floats:
        return probability @ np.nan_to_num(self.outcome_values(self._each_answer))

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        x = self.split(encoded if self.n_direct else encoded[:1])[1]
        free = self._outcomes_of(self._probability(theta) * self._is_free)
        found = np.repeat(free[:, None], x.shape[1], axis=1)
        for b in range(len(self.blocks)):
            tilted, rest, answers = self.chances(theta, b, x)
            own = self._outcomes_of(np.einsum("kcd,cda->kca", rest, answers))
            found[..., own.any(axis=(0, 1))] = tilted.mT @ own[..., own.any(axis=(0, 1))]
        return found

    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        draws, x = theta.reshape(-1, self.size), self.split(encoded)[1]
        found = self._probability(draws) * self._is_free
        effects = self.slopes(draws.mean(axis=0)).mean(axis=0)
        for b, block in enumerate(self.blocks):
            own = self.scores[self._cells[0][self._cells[2] == b].any(axis=0)].any(axis=0)
            along = effects[own & effects.any(axis=1)] @ x
            some, share = coarsened(x[block.columns], counts, along if len(along) else x)
            points = np.zeros((self.n_classes, len(x), share.shape[1]))
            points[:, block.columns] = some
            size = self.n_classes * (block.size + block.n_tilted * share.shape[1])
            for at in np.array_split(np.arange(len(draws)), 1 + len(draws) * size // 2_000_000):
                tilted, rest, answers = self.chances(draws[at], b, points)
                cells = (tilted @ share[..., None] * rest).reshape(len(at), self.n_classes, -1)
                found[at] += cells @ answers.reshape(block.size, -1)
        values = self._outcomes_of(found).reshape(*theta.shape[:-1], self.n_classes, -1)
        return Profile([outcome.name for outcome in self.outcomes], values)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        def pick(chance: Floats) -> Ints:
            return (rng.random((len(chance), 1)) > chance.cumsum(axis=1)[:, :-1]).sum(axis=1)

        own = zip(self.plain_parts, self.by_host(encoded), strict=True)
        out = np.hstack(
            [f.simulate(theta[at], rows, allocation, owner, rng) for (f, at), (_, rows) in own]
        )
        for b, block in enumerate(self.blocks):
            tilted, rest, _ = self.chances(theta, b, self.split(encoded)[1])
            first = pick(tilted[allocation, :, np.arange(len(out))])
            out[:, block.items] = block.levels[
                first * rest.shape[2] + pick(rest[allocation, first])
            ]
        return out

    # The PyMC model

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:
        chance = pt.concatenate([host.add_probability() for host in self.hosts], axis=1)
        (pairs, shift), blocks = self.add_terms(encoded, allocation), self.blocks + self.singles
        answers, products = self._features(blocks)
        logit = pt.log(chance + 1e-300) @ answers.T + (0.0 if pairs is None else products @ pairs)
        logit = logit[allocation] + (0.0 if shift is None else shift @ (answers @ self.scores).T)
        given, own = np.nan_to_num(self.split(encoded)[0], nan=GAP), CellDistribution(blocks)
        options = {"signature": "(c)->(j)", "observed": given.astype(np.int64), "dtype": "int64"}
        name, dims = self.observed
        found = pm.CustomDist(name, logit, dist=own.dist, logp=own.logp, dims=dims, **options)
        found.tag.has_coded_gaps = True
