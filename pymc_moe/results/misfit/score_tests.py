"""Score tests of every term that a model lacks, with its own parameters projected out."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc, chdtri

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import climb
from pymc_moe.model.design_variance import mild_precision, row_scores
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.candidates import Batch, Candidates, Term, term_places

# The chance that a sound model seems to need some term is at most about the first, and it
# has at most about the second number of near misses.
_FALSE_ALARMS, _NEAR_ALARMS = 0.02, 0.5
# The scores are kept for so many columns of the strongest terms.
_MOST_KEPT = 400
# Past these sizes a random sample of the individuals is tested: numbers held, and products formed.
_MOST_HELD, _MOST_WORK, _FEWEST = 5e7, 2e11, 1000


class Test(NamedTuple):
    """One term's test.

    Attributes
    ----------
    term
    width, df : its number of columns, and how many of them the data can tell apart
    plain : its χ² if the individuals were independent
    factor : by which that is too large, for clustering or for rare answers
    estimate : one Newton step from zero, in the user's units
    """

    term: Term
    width: int
    df: int
    plain: float
    factor: float
    estimate: float = np.nan


class Joint(NamedTuple):
    """Terms, each tested given those before it; their estimates, with their covariance; and the
    slopes of the model's own estimates in them, (active, columns)."""

    tests: list[Test]
    estimate: Floats
    cov: Floats
    slopes: Floats


class _Projected(NamedTuple):
    """A test; its total, (q,); the rows' efficient scores; their slopes on the model's own; and
    ``Batch.unseen``."""

    test: Test
    total: Floats
    left: Floats
    slopes: Floats
    unseen: Floats


def _chi_square(total: Floats, cov: Floats) -> tuple[Floats, Ints, Floats]:
    """Return total' cov⁺ total, the rank and cov⁺, for any leading axes."""
    values, vectors = np.linalg.eigh(cov)
    is_real = values > 1e-9 * values.max(axis=-1, keepdims=True) + 1e-12
    inverse = vectors * (is_real / np.where(is_real, values, 1.0))[..., None, :] @ vectors.mT
    return np.einsum("...a,...ab,...b->...", total, inverse, total), is_real.sum(axis=-1), inverse


def check_testable(bound: BoundModel) -> None:
    """Raise if a model's responses are of a kind that can have no terms."""
    if bound.arrays.needs_pymc or not bound.arrays.is_differentiable:
        raise NotImplementedError("Misfit is measured only for the built-in families.")
    # That check compares pairs of responses.
    has_pairs = len(bound.specification.responses) > 1
    check = " Check it with local_independence." if has_pairs else ""
    if bound.specification.time is not None:
        raise NotImplementedError(
            "Misfit is not measured where classes change over time, so such a model cannot be "
            f"refined.{check}"
        )
    if any(family.by_unit for family in bound.arrays.experts):
        raise NotImplementedError(
            "Misfit is not measured beside a trait or a regression's random effects, so such a "
            f"model cannot be refined: its responses are not independent within a class.{check}"
        )


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The tests at ``x``: the mode nearest to a fit, under a prior that shrinks nothing.

    The information is the scores' weighted cross-product. A design's variance enters as the mean
    design effect of a term's columns, which is never taken to be below one. The gate's random
    intercepts are left out: they say who is in a class, and nothing of the responses within it.
    """

    bound: BoundModel
    arrays: Mixture
    x: Floats
    candidates: Candidates

    @classmethod
    def near(cls, bound: BoundModel, start: Floats) -> "ScoreTests":
        """Climb from ``start``. Raise if the model cannot be tested."""
        check_testable(bound)
        arrays = bound.arrays.without_groups().with_gate(baseline=bound.arrays.gate.baseline or 0)
        x = arrays.gate.rebase(start[: arrays.size].copy())
        candidates, n_rows = Candidates(bound, arrays, x), len(arrays.rows.weight)
        most = int(min(_MOST_HELD, _MOST_WORK / (candidates.n_columns + arrays.size)) / arrays.size)
        if n_rows > most:
            if most < max(_FEWEST, 4 * arrays.size):
                raise NotImplementedError(
                    f"Misfit cannot be measured for {len(candidates):,} terms beside "
                    f"{arrays.size:,} parameters. Use fewer responses or covariates."
                )
            chosen = np.random.default_rng(0).choice(arrays.design.n, most, False)
            arrays = arrays.one_by_one(np.sort(chosen))
        precision = mild_precision(arrays)
        x = arrays.gate.rebase(climb(arrays, x, precision, 1.0, 300, arrays.active)[0])
        return cls(bound, arrays, x, Candidates(bound, arrays, x))

    @cached_property
    def fitted(self) -> tuple[Floats, Floats, Floats]:
        """The rows' scores for the model's own parameters, the shares, and their slopes."""
        return row_scores(self.arrays, self.x)

    @cached_property
    def _ridge(self) -> Floats:
        return np.maximum(mild_precision(self.arrays), 0.1)[self.arrays.active]

    @cached_property
    def cov(self) -> Floats:
        """The inverse of the information."""
        scores = self.fitted[0]
        return np.linalg.inv((scores * self.arrays.rows.weight) @ scores.T + np.diag(self._ridge))

    @cached_property
    def _squares(self) -> Floats:
        squares = np.bincount(self.arrays.rows.of_individual, self.arrays.design.squared_weight)
        return np.asarray(squares, float)

    @cached_property
    def _short(self) -> Floats:
        """The gradient that the climb left."""
        arrays = self.arrays
        return (arrays.log_target(self.x)[1] - mild_precision(arrays) * self.x)[arrays.active]

    @cached_property
    def n_candidates(self) -> int:
        """How many terms the model lacks."""
        return len(self.candidates)

    def statistic(self, test: Test) -> float:
        """Return the χ² that has a test's p-value. Under a design that is from an F."""
        value, design = test.plain / test.factor, self.arrays.design
        if not design.is_survey:
            return value
        below = design.df * max(test.df, 1)
        return (below + test.df / 2 - 1) * math.log1p(value / below)

    def penalty(self, df: int) -> float:
        """Return what BIC charges for a term."""
        return max(df, 1) * math.log(self.arrays.design.n)

    def bar(self, df: int) -> float:
        """Return the χ² past which a term is needed, allowing for the number of candidates."""
        n = max(self.n_candidates, 1)
        return max(self.penalty(df) + math.log(n), float(chdtri(max(df, 1), _FALSE_ALARMS / n)))

    def near_bar(self, df: int) -> float:
        """Return the χ² past which a term is a near miss."""
        return max(
            self.penalty(df), float(chdtri(max(df, 1), _NEAR_ALARMS / max(self.n_candidates, 1)))
        )

    def _tests(
        self, terms: list[Term], total: Floats, values: Floats, further: Floats
    ) -> Iterator[Test]:
        """Test totals, (n, q), with the covariance of the rows' ``values``, (G, n, q), and more."""
        own, design = values.transpose(1, 2, 0), self.arrays.design
        statistic, df, inverse = _chi_square(total, (own * self._squares) @ own.mT + further)
        # The projection fits some of the noise.
        factor = np.full(len(terms), design.n / max(design.n - len(self.cov), 1))
        if design.is_survey:
            found = design.deviations(
                values.reshape(len(values), -1), self.arrays.rows.of_individual
            )
            found = found.reshape(-1, *values.shape[1:]).swapaxes(0, 1)
            effect = np.einsum("nab,nab->n", inverse, found.mT @ found + further) / df.clip(1)
            factor *= effect.clip(1.0)
        for term, *figures in zip(
            terms, df.tolist(), statistic.tolist(), factor.tolist(), strict=True
        ):
            yield Test(term, total.shape[1], *figures)

    def _prior(self, slopes: Floats) -> Floats:
        """Return the prior's part in the covariance of totals with these slopes, (active, n, q)."""
        return (slopes.transpose(1, 2, 0) * self._ridge) @ slopes.swapaxes(0, 1)

    def _project(self, batch: Batch) -> Iterator[_Projected]:
        scores, weight, shape = self.fitted[0], self.arrays.rows.weight, batch.scores.shape
        given = batch.scores.reshape(len(weight), -1)
        slopes = self.cov @ (scores @ (given * weight[:, None]))
        total = (weight @ given - self._short @ slopes).reshape(shape[1:])
        left, slopes = (given - scores.T @ slopes).reshape(shape), slopes.reshape(-1, *shape[1:])
        further = self._prior(slopes) + batch.unseen
        estimate = (
            batch.units * total[:, 0] / (weight @ left[..., 0] ** 2 + further[:, 0, 0] + 1e-12)
        )
        for n, test in enumerate(self._tests(batch.terms, total, left, further)):
            parts = total[n], left[:, n], slopes[:, n], batch.unseen[n]
            yield _Projected(test._replace(estimate=estimate[n]), *parts)

    @cached_property
    def _pass(self) -> tuple[list[Test], list[_Projected]]:
        """Every test, and all that is known of the strongest."""
        tests, kept = [], list[_Projected]()
        for batch in self.candidates:
            for test, *parts in self._project(batch):
                tests.append(test)
                if self.statistic(test) > 0.5 * self.penalty(test.df):
                    kept.append(_Projected(test, *map(np.copy, parts)))
            kept.sort(key=lambda own: self.penalty(own.test.df) - self.statistic(own.test))
            widths = np.cumsum([own.test.width for own in kept])
            kept = kept[: max(1, int(np.searchsorted(widths, _MOST_KEPT)))]
        return tests, kept

    def table(self) -> pd.DataFrame:
        """Return the result of ``misfit``."""
        columns = ["first", "second", "kind", "statistic", "df", "estimate"]
        rows = [
            (*t.term[1:], t.term.kind, self.statistic(t), t.df, t.estimate) for t in self._pass[0]
        ]
        table = pd.DataFrame(rows, columns=columns).astype(
            {"statistic": float, "df": int, "estimate": float}
        )
        table["p_value"] = chdtrc(table["df"].clip(lower=1), table["statistic"])
        margin = table["statistic"] - table["df"].map({df: self.bar(df) for df in set(table["df"])})
        table["needed"] = margin > 0
        return table.iloc[np.argsort(-margin, kind="stable")].set_index(columns[:2])

    def stepwise(self, bar: Callable[[int], float], allows: Callable[[list[Term]], bool]) -> Joint:
        """Take the term that most exceeds ``bar``, given those taken, for as long as one does.

        The likelihood counts as quadratic, so nothing is fitted. ``allows`` judges a list of terms.
        """
        if not (kept := self._pass[1]):
            return Joint([], np.empty(0), np.empty((0, 0)), np.empty((len(self.cov), 0)))
        tests, *parts, unseen = zip(*kept, strict=True)
        total, left, slopes = (np.concatenate(own, axis=-1) for own in parts)
        further = self._prior(slopes[:, None])[0] + block_diag(*unseen)
        rest, cov = total, (left.T * self._squares) @ left + further
        places = np.split(np.arange(len(total)), np.cumsum([own.width for own in tests])[:-1])
        waiting, floor = dict(zip(tests, places, strict=True)), np.diag(1e-4 * cov.diagonal())
        chosen, taken = list[Test](), np.empty(0, int)
        while waiting:
            wider = cov + floor
            found = {t: _chi_square(rest[at], wider[np.ix_(at, at)]) for t, at in waiting.items()}
            now = {t: t._replace(plain=float(own[0])) for t, own in found.items()}
            best = max(now, key=lambda t: self.statistic(now[t]) - bar(t.df))
            if self.statistic(now[best]) <= bar(best.df):
                break
            at = waiting.pop(best)
            if allows([*(own.term for own in chosen), best.term]):
                chosen.append(now[best])
                taken, gain = np.append(taken, at), cov[:, at] @ found[best][2]
                rest, cov = rest - gain @ rest[at], cov - gain @ cov[at]
        information = (left[:, taken].T * self.arrays.rows.weight) @ left[:, taken]
        inverse = np.linalg.inv(
            information + further[np.ix_(taken, taken)] + 0.1 * np.eye(len(taken))
        )
        return Joint(chosen, inverse @ total[taken], inverse, -slopes[:, taken])

    def present(self) -> Iterator[Test]:
        """Yield a Wald test of each pair and common direct effect that the model has."""
        for key, places in term_places(self.arrays).items():
            if places.ndim == 1:
                slopes = self.cov[:, np.searchsorted(self.arrays.active, places)]
                values, prior = self.fitted[0].T @ slopes, self._prior(slopes[:, None])
                yield from self._tests([key], self.x[places][None], values[:, None], prior)
