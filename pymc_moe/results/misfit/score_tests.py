"""Score tests of every term that a model lacks, with its own parameters projected out.

A *score* is the gradient of a log likelihood. A *row* stands for all individuals with the same
covariates and responses. The *active* parameters are all but those of the gate's baseline class.

Shapes: G rows, K classes, A active parameters of the model, and n terms of q columns each.
"""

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
from pymc_moe.model.climbing import Peak, climb
from pymc_moe.model.design_variance import mild_precision, row_scores
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.candidates import Batch, Candidates
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.results.misfit.terms import Term, term_places

# The chance that a sound model seems to need some term is at most about this.
_FALSE_ALARMS = 0.02
# A near miss is a term that passes a lower bar than that of being needed. On average a sound model
# has at most about this many.
_NEAR_ALARMS = 0.5
# The scores are kept for so many columns of the strongest terms.
_MOST_KEPT = 400
# Past these sizes a random sample of the individuals is tested: numbers held, and products formed.
_MOST_HELD = 5e7
_MOST_WORK = 2e11
# A sample of fewer individuals is not worth testing.
_FEWEST = 1000
# No climb starts with a standardised coefficient of the gate beyond this.
_STEEPEST = 20.0


class Test(NamedTuple):
    """One term's test.

    Attributes
    ----------
    term
    width, df : its number of columns, and how many of them the data can tell apart
    plain : its χ² if the individuals were independent and the model's parameters known
    inflation : the factor by which that is too large
    estimate : one Newton step from zero, in the user's units
    """

    term: Term
    width: int
    df: int
    plain: float
    inflation: float
    estimate: float = np.nan

    @property
    def chi_square(self) -> float:
        """The χ² with its inflation taken out."""
        return self.plain / self.inflation


class JointTests(NamedTuple):
    """Several terms, with c columns in all.

    Attributes
    ----------
    tests : of each term, given those before it
    estimate, cov : their coefficients, (c,), and the covariance of those, (c, c)
    slopes : (A, c), how the model's own estimates move with those coefficients
    """

    tests: list[Test]
    estimate: Floats
    cov: Floats
    slopes: Floats

    @property
    def step(self) -> Floats:
        """How far adding the terms would move the model's own estimates, (A,)."""
        return self.slopes @ self.estimate


class OwnScores(NamedTuple):
    """Gradients in the model's own parameters.

    Attributes
    ----------
    by_row : (A, G), of each row's log likelihood
    share_slopes : (A, K), of each class's share
    """

    by_row: Floats
    share_slopes: Floats


class _Projected(NamedTuple):
    """A term's scores, once the model's own have been regressed out of them.

    Attributes
    ----------
    test
    total : (q,), their weighted sum
    by_row : (G, q)
    slopes : (A, q), the coefficients of that regression
    unseen : (q, q), the variance that the model expects of the total beyond what the rows show
    """

    test: Test
    total: Floats
    by_row: Floats
    slopes: Floats
    unseen: Floats


class _Scan(NamedTuple):
    """The ``tests`` of all candidates, and the scores of the ``strongest``."""

    tests: list[Test]
    strongest: list[_Projected]


class _ChiSquare(NamedTuple):
    """The ``value`` t'C⁺t of totals t with covariance C, its ``rank``, and its pseudo-inverse."""

    value: Floats
    rank: Ints
    inverse: Floats

    @classmethod
    def of(cls, total: Floats, cov: Floats) -> "_ChiSquare":
        """Take ``total``, (..., q), and ``cov``, (..., q, q), which may be singular."""
        values, vectors = np.linalg.eigh(cov)
        is_real = values > 1e-9 * values.max(axis=-1, keepdims=True) + 1e-12
        reciprocals = np.divide(1.0, values, out=np.zeros_like(values), where=is_real)
        inverse = vectors * reciprocals[..., None, :] @ vectors.mT
        value = np.einsum("...a,...ab,...b->...", total, inverse, total)
        return cls(value, is_real.sum(axis=-1), inverse)


def is_testable(arrays: Mixture) -> bool:
    """Return whether a model's responses are of a kind that can have terms."""
    return arrays.is_differentiable and not arrays.needs_pymc


def check_testable(bound: BoundModel) -> None:
    """Raise if a model's responses are of a kind that can have no terms."""
    if not is_testable(bound.arrays):
        raise NotImplementedError("Misfit is measured only for the built-in families.")


def _affordable(bound: BoundModel, x: Floats) -> ScoredModel:
    """Return the model, on a random sample of its individuals if it is too large to test whole."""
    whole = ScoredModel.of(bound)
    arrays = whole.arrays
    # The candidates are the same for any individuals, so one is enough to count them.
    candidates = Candidates(ScoredModel.of(bound, np.arange(1)), x[: arrays.size])
    most_scores = min(_MOST_HELD, _MOST_WORK / (candidates.n_columns + arrays.size))
    most_rows = int(most_scores / arrays.size)
    most_records = int(_MOST_HELD / max(candidates.n_residuals, 1))
    if len(arrays.rows.weight) <= most_rows and arrays.observations.n_records <= most_records:
        return whole

    n = arrays.design.n
    n_chosen = min(n, most_rows)
    if arrays.observations.n_records > most_records:
        n_chosen = min(n_chosen, most_records * n // bound.n_records)
    if n_chosen < max(_FEWEST, 4 * arrays.size):
        raise NotImplementedError(
            f"Misfit cannot be measured for {len(candidates):,} terms beside "
            f"{arrays.size:,} parameters. Use fewer responses or covariates."
        )
    chosen = np.random.default_rng(0).choice(n, n_chosen, replace=False)
    return ScoredModel.of(bound, np.sort(chosen))


def unshrunk_mode(arrays: Mixture, start: Floats, free: Ints | None = None) -> Peak:
    """Climb from ``start``, (D,), under a prior that shrinks nothing.

    Only the ``free`` parameters move, by default all that the gate's baseline leaves.
    """
    free = arrays.active if free is None else free
    x = arrays.gate.rebase(start.copy())
    # Where a covariate separates the classes, draws lie too far out for a climb to come back.
    gate = arrays.gate.index
    steepest = np.abs(x[gate] / arrays.units[gate]).max(initial=0.0)
    x[gate] /= max(1.0, steepest / _STEEPEST)
    precision = mild_precision(arrays)
    x, value = climb(arrays, x, precision, prior_weight=1.0, n_iterations=300, free=free)
    return Peak(value, arrays.gate.rebase(x))


@dataclass(frozen=True, eq=False)
class ScoreTests:
    """The tests at a mode, under a prior that shrinks nothing.

    The information is the scores' weighted cross-product. A design's variance enters as the mean
    design effect of a term's columns, which is never taken to be below one.

    Attributes
    ----------
    bound : the model
    arrays : those of its ``ScoredModel``
    x : the mode
    candidates : the terms that the model lacks
    individuals : those who are tested; None for all
    """

    bound: BoundModel
    arrays: Mixture
    x: Floats
    candidates: Candidates
    individuals: Ints | None

    @classmethod
    def near(cls, bound: BoundModel, start: Floats) -> "ScoreTests":
        """Test at the mode that lies uphill of ``start``. Raise if the model cannot be tested."""
        check_testable(bound)
        scored = _affordable(bound, start)
        arrays = scored.arrays
        x = unshrunk_mode(arrays, start[: arrays.size]).x
        return cls(bound, arrays, x, Candidates(scored, x), scored.individuals)

    # The model's own parameters

    @cached_property
    def own_scores(self) -> OwnScores:
        """The gradients in the model's own parameters."""
        by_row, _, share_slopes = row_scores(self.arrays, self.x)
        return OwnScores(by_row, share_slopes)

    @cached_property
    def _ridge(self) -> Floats:
        """The prior's information, (A,).

        It has a floor, because the scores give no information on a parameter that is at a bound.
        """
        return np.maximum(mild_precision(self.arrays), 0.1)[self.arrays.active]

    @cached_property
    def cov(self) -> Floats:
        """The inverse of the information about the model's own parameters, (A, A)."""
        scores = self.own_scores.by_row
        return np.linalg.inv((scores * self.arrays.rows.weight) @ scores.T + np.diag(self._ridge))

    @cached_property
    def _squared_weights(self) -> Floats:
        """The sum of the squared weights of each row's individuals, (G,)."""
        squares = np.bincount(self.arrays.rows.of_individual, self.arrays.design.squared_weight)
        return np.asarray(squares, float)

    @cached_property
    def _remaining_gradient(self) -> Floats:
        """The gradient at ``x``, (A,), which is not quite zero where the climb stopped short."""
        _, gradient = self.arrays.log_target(self.x)
        return (gradient - mild_precision(self.arrays) * self.x)[self.arrays.active]

    # What a χ² means

    @cached_property
    def n_candidates(self) -> int:
        """How many terms the model lacks."""
        return len(self.candidates)

    def statistic(self, test: Test) -> float:
        """Return a test's statistic on the scale of a χ².

        Under a survey design the test is an F test, and this is the χ² with about its p-value.
        """
        design = self.arrays.design
        if not design.is_survey:
            return test.chi_square
        denominator_df = design.df * max(test.df, 1)
        return (denominator_df + test.df / 2 - 1) * math.log1p(test.chi_square / denominator_df)

    def penalty(self, df: int) -> float:
        """Return what BIC charges for a term with so many degrees of freedom."""
        return max(df, 1) * math.log(self.arrays.design.n)

    def _bonferroni(self, df: int, n_alarms: float) -> float:
        """Return the χ² that a sound model's candidates pass ``n_alarms`` times on average."""
        return float(chdtri(max(df, 1), n_alarms / max(self.n_candidates, 1)))

    def bar(self, df: int) -> float:
        """Return the χ² past which a term is needed, allowing for the number of candidates."""
        charge = self.penalty(df) + math.log(max(self.n_candidates, 1))
        return max(charge, self._bonferroni(df, _FALSE_ALARMS))

    def near_bar(self, df: int) -> float:
        """Return the χ² past which a term is a near miss."""
        return max(self.penalty(df), self._bonferroni(df, _NEAR_ALARMS))

    # Each term alone

    def _tests(
        self, terms: list[Term], total: Floats, by_row: Floats, further_cov: Floats
    ) -> list[Test]:
        """Test whether each term's ``total``, (n, q), is zero.

        Its covariance is that of the sum of ``by_row``, (G, n, q), plus ``further_cov``, (n, q, q).
        """
        design = self.arrays.design
        by_term = by_row.transpose(1, 2, 0)
        plain = _ChiSquare.of(total, (by_term * self._squared_weights) @ by_term.mT + further_cov)
        # Regressing out the A parameters' scores also takes out some of the noise, as in any
        # regression. Among N individuals, the χ² is then too large by N / (N − A).
        inflation = np.full(len(terms), design.n / max(design.n - len(self.cov), 1))
        if design.is_survey:
            columns = by_row.reshape(len(by_row), -1)
            deviations = design.deviations(columns, self.arrays.rows.of_individual)
            deviations = deviations.reshape(-1, *total.shape).swapaxes(0, 1)
            design_cov = deviations.mT @ deviations + further_cov
            effect = np.einsum("nab,nab->n", plain.inverse, design_cov) / plain.rank.clip(1)
            inflation *= effect.clip(1.0)
        width = total.shape[1]
        return [
            Test(term, width, int(plain.rank[t]), float(plain.value[t]), float(inflation[t]))
            for t, term in enumerate(terms)
        ]

    def _prior_cov(self, slopes: Floats) -> Floats:
        """Return the prior's part, (n, q, q), in the covariance of projected totals.

        ``slopes``, (A, n, q), is the projection.
        """
        return (slopes.transpose(1, 2, 0) * self._ridge) @ slopes.swapaxes(0, 1)

    def _project(self, batch: Batch) -> Iterator[_Projected]:
        """Regress the model's own scores out of a batch's, and test what is left of each term."""
        own_scores = self.own_scores.by_row
        weight = self.arrays.rows.weight
        n_rows, n_terms, width = batch.scores.shape
        columns = batch.scores.reshape(n_rows, -1)
        slopes = self.cov @ (own_scores @ (columns * weight[:, None]))
        total = (weight @ columns - self._remaining_gradient @ slopes).reshape(n_terms, width)
        by_row = (columns - own_scores.T @ slopes).reshape(batch.scores.shape)
        slopes = slopes.reshape(-1, n_terms, width)

        further_cov = self._prior_cov(slopes) + batch.unseen
        information = weight @ by_row[..., 0] ** 2 + further_cov[:, 0, 0]
        estimate = batch.units * total[:, 0] / (information + 1e-12)
        for t, test in enumerate(self._tests(batch.terms, total, by_row, further_cov)):
            test = test._replace(estimate=estimate[t])
            yield _Projected(test, total[t], by_row[:, t], slopes[:, t], batch.unseen[t])

    @cached_property
    def _scan(self) -> _Scan:
        """The result of one pass over the candidates."""
        tests = []
        strongest = []

        def shortfall(projected: _Projected) -> float:
            return self.penalty(projected.test.df) - self.statistic(projected.test)

        for batch in self.candidates:
            for projected in self._project(batch):
                test = projected.test
                tests.append(test)
                if self.statistic(test) > 0.5 * self.penalty(test.df):
                    # A view would keep the whole batch's scores in memory.
                    strongest.append(projected._replace(by_row=projected.by_row.copy()))
            strongest.sort(key=shortfall)
            n_columns = np.cumsum([projected.test.width for projected in strongest])
            strongest = strongest[: max(1, int(np.searchsorted(n_columns, _MOST_KEPT)))]
        return _Scan(tests, strongest)

    @property
    def tests(self) -> list[Test]:
        """Each candidate's test."""
        return self._scan.tests

    def margin(self, test: Test) -> float:
        """Return how far a test is above the bar, which is negative if its term is not needed."""
        return self.statistic(test) - self.bar(test.df)

    def table(self, retest: Test | None = None) -> pd.DataFrame:
        """Return the result of ``misfit``. A ``retest`` takes the place of its term's test."""
        tests = {test.term: test for test in self.tests}
        if retest is not None:
            tests[retest.term] = retest
        rows = []
        for test in tests.values():
            kind, first, second = test.term
            rows.append([first, second, kind, self.statistic(test), test.df, test.estimate])
        columns = ["first", "second", "kind", "statistic", "df", "estimate"]
        table = pd.DataFrame(rows, columns=columns)
        table = table.astype({"statistic": float, "df": int, "estimate": float})
        table["p_value"] = chdtrc(table["df"].clip(lower=1), table["statistic"])
        bars = {df: self.bar(df) for df in set(table["df"])}
        margin = table["statistic"] - table["df"].map(bars)
        table["needed"] = margin > 0
        return table.iloc[np.argsort(-margin, kind="stable")].set_index(["first", "second"])

    def present(self) -> Iterator[Test]:
        """Yield a Wald test of each pair and common direct effect that the model has."""
        for term, places in term_places(self.arrays).items():
            is_by_class = places.ndim > 1
            if is_by_class:
                continue
            slopes = self.cov[:, np.searchsorted(self.arrays.active, places)]
            influence = self.own_scores.by_row.T @ slopes
            prior_cov = self._prior_cov(slopes[:, None])
            yield from self._tests([term], self.x[places][None], influence[:, None], prior_cov)

    # Several terms together

    def stepwise(
        self, bar: Callable[[int], float], allows: Callable[[list[Term]], bool]
    ) -> JointTests:
        """Choose terms by forward selection, until none is left whose χ² exceeds the ``bar``.

        Each step takes the term that exceeds it most, given those already taken. The log likelihood
        counts as quadratic, so nothing is fitted. ``bar`` maps degrees of freedom to a χ², and
        ``allows`` says whether the last of a list of terms may join the others.
        """
        strongest = self._scan.strongest
        if not strongest:
            return JointTests([], np.empty(0), np.empty((0, 0)), np.empty((len(self.cov), 0)))
        total = np.concatenate([projected.total for projected in strongest])
        by_row = np.hstack([projected.by_row for projected in strongest])
        slopes = np.hstack([projected.slopes for projected in strongest])
        unseen = block_diag(*(projected.unseen for projected in strongest))
        further_cov = self._prior_cov(slopes[:, None])[0] + unseen
        cov = (by_row.T * self._squared_weights) @ by_row + further_cov

        tests = [projected.test for projected in strongest]
        chosen, columns = self._forward(tests, total, cov, bar, allows)
        information = (by_row[:, columns].T * self.arrays.rows.weight) @ by_row[:, columns]
        information += further_cov[np.ix_(columns, columns)]
        inverse = np.linalg.inv(information + 0.1 * np.eye(len(columns)))
        return JointTests(chosen, inverse @ total[columns], inverse, -slopes[:, columns])

    def _forward(
        self,
        tests: list[Test],
        total: Floats,
        cov: Floats,
        bar: Callable[[int], float],
        allows: Callable[[list[Term]], bool],
    ) -> tuple[list[Test], Ints]:
        """Choose for :meth:`stepwise` among ``tests``, whose totals lie end to end in ``total``.

        Return each chosen term's test given the earlier ones, and all their places in ``total``.
        """
        ends = np.cumsum([test.width for test in tests])
        waiting = dict(zip(tests, np.split(np.arange(len(total)), ends[:-1]), strict=True))
        # A term that the chosen ones explain wholly would otherwise have a χ² of 0 / 0.
        floor = np.diag(1e-4 * cov.diagonal())
        chosen: list[Test] = []
        columns: list[int] = []
        while waiting:
            floored = cov + floor
            chi_squares = {}
            retests = {}
            for test, places in waiting.items():
                chi_squares[test] = _ChiSquare.of(total[places], floored[np.ix_(places, places)])
                retests[test] = test._replace(plain=float(chi_squares[test].value))
            margins = {test: self.statistic(retests[test]) - bar(test.df) for test in waiting}
            best = max(margins, key=margins.__getitem__)
            if margins[best] <= 0:
                break
            places = waiting.pop(best)
            if allows([*(test.term for test in chosen), best.term]):
                chosen.append(retests[best])
                columns.extend(places)
                # Condition the other totals on this one, as for any normal vector.
                regression = cov[:, places] @ chi_squares[best].inverse
                total = total - regression @ total[places]
                cov = cov - regression @ cov[places]
        return chosen, np.array(columns, dtype=np.int64)
