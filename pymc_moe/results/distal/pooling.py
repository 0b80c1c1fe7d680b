"""Estimate in each posterior draw, and pool the errors within and between the draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, softmax, stdtr, stdtrit

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.distal.correction import Correction, choose_features
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.distal.people import People
from pymc_moe.results.distal.variable import Coded
from pymc_moe.results.draws import Draws
from pymc_moe.results.tables import crossed

# From a draw's correction to estimates, (D,), and each person's influence on them, (N, D).
Estimator = Callable[[Correction], tuple[Floats, Floats]]
_LEAST_SEPARATION = 0.35
_FEWEST = 20
# A class whose corrected mean is noisier than that of so many known members is not resolved.
_FEWEST_EFFECTIVE = 2.5
# With so many in every class, the variance within a draw hardly changes, so it can be reused.
_STEADY_SIZE = 500
_DRAWS_PER_VARIANCE = 10


class Test(NamedTuple):
    """An F test. Under a survey design its degrees of freedom can be fractions."""

    statistic: float
    df: float
    error_df: float
    p_value: float


class Estimates(NamedTuple):
    """Values, (D,), their covariance, and its degrees of freedom."""

    values: Floats
    covariance: Floats
    df: int

    @property
    def errors(self) -> Floats:
        """The standard errors, (D,)."""
        return np.sqrt(np.maximum(self.covariance.diagonal(), 0.0))

    def mapped(self, matrix: Floats, shift: Floats | float = 0.0) -> "Estimates":
        """Return the estimates of ``matrix @ values + shift``; the matrix's last axis is D."""
        matrix = matrix.reshape(-1, len(self.values))
        return Estimates(matrix @ self.values + shift, matrix @ self.covariance @ matrix.T, self.df)

    def table(self, index: pd.Index, level: float) -> pd.DataFrame:
        """Return ``mean``, ``sd``, Student's interval, and the ``p_value`` of zero."""
        mean = self.values
        sd = self.errors
        half = sd * stdtrit(self.df, 0.5 + level / 2)
        p_value = 2 * stdtr(self.df, -np.abs(mean) / (sd + 1e-150))
        columns = {"mean": mean, "sd": sd, "lower": mean - half, "upper": mean + half}
        return pd.DataFrame(columns | {"p_value": p_value}, index)

    def test(self) -> Test:
        """Test that all are zero. The error's degrees of freedom are Hotelling's."""
        size, axes = np.linalg.eigh(self.covariance)
        varies = size > 1e-10 * size.max(initial=0.0)
        if (q := int(varies.sum())) == 0:
            return Test(0.0, 0, self.df, float(np.allclose(self.values, 0.0)))
        wald, error_df = ((self.values @ axes)[varies] ** 2 / size[varies]).sum(), self.df - q + 1
        if error_df < 1:
            return Test(np.nan, q, 0, np.nan)
        statistic = float(wald * error_df / (q * self.df))
        return Test(statistic, q, error_df, float(fdtrc(q, error_df, statistic)))

    def rao_scott(self, simple: Floats) -> Test:
        """Test that all are zero, as Rao and Scott (1984) do, however few the clusters.

        The statistic uses ``simple``, their covariance in a simple random sample, and the design's
        only to find its distribution. Noise makes the design effects look uneven, which with few
        clusters would make the test far too cautious; Huynh and Feldt's (1976) formula undoes that.
        """
        size, axes = np.linalg.eigh(simple)
        varies = size > 1e-10 * size.max(initial=0.0)
        whiten = axes[:, varies] / np.sqrt(size[varies])
        effects = whiten.T @ self.covariance @ whiten
        if not (total := np.trace(effects)) > 0:
            return Test(0.0, 0, self.df, float(np.allclose(self.values, 0.0)))
        plain = total**2 / (effects**2).sum()
        df = ((self.df + 1) * plain - 2) / max(self.df - plain, 1e-9)
        df = float(np.clip(df, plain, max(len(effects), plain))) if self.df > 1 else 1.0
        statistic = float(((self.values @ whiten) ** 2).sum() / total)
        return Test(statistic, df, df * self.df, float(fdtrc(df, df * self.df, statistic)))


class Tables(NamedTuple):
    """An outcome's results, the classes of which anything is known, (K,), and reasons for doubt."""

    means: pd.DataFrame
    differences: pd.DataFrame
    coefficients: pd.DataFrame
    test: Test
    is_known: Flags
    warnings: tuple[str, ...] = ()


def differences(
    means: Estimates, logs: Estimates | None, classes: list[Any], levels: Any, level: float
) -> pd.DataFrame:
    """Compare each class with each earlier one, in its means and in any log odds or log rates."""
    first, second = np.nonzero(is_pair := np.tri(len(classes), k=-1, dtype=bool))
    own = np.eye(len(means.values)).reshape(len(classes), -1, len(means.values))
    index = crossed(component=classes, against=classes, **levels)[is_pair.repeat(own.shape[1])]
    table = means.mapped(own[first] - own[second]).table(index, level)
    if logs:
        found = logs.mapped(own[first] - own[second]).table(index, level)
        table["ratio"] = np.exp(found["mean"].clip(upper=700.0))
        # A wider interval comes of a rate at zero, where the normal approximation says nothing.
        is_bounded = found["sd"] < 4.0
        table["ratio_lower"] = np.exp(found["lower"].where(is_bounded, -np.inf))
        table["ratio_upper"] = np.exp(found["upper"].where(is_bounded, np.inf))
        table["ratio_p_value"] = found["p_value"].where(is_bounded)
    return table


def gaps_between(is_known: Flags) -> Floats:
    """Return the contrasts, (any, K), between each known class and the next."""
    return np.diff(np.eye(len(is_known))[is_known], axis=0)


# What stands for a test where only one of several classes is known.
NO_TEST = Test(np.nan, 0, np.nan, np.nan)


@dataclass(eq=False)
class _Totals:
    """Sums over some draws: of the estimates' covariance, and of that of a class's mean, (K, K).

    ``latest`` is the last covariance that was computed.
    """

    n_draws: int = 0
    latest: Floats | float = 0.0
    within: Floats | float = 0.0
    noise: Floats | float = 0.0


@dataclass(eq=False)
class Pool:
    """One analysis of some people, and what the draws have given so far.

    In a draw where a class is empty, or has the responses of another, its estimates are ratios of
    zeros, and one such draw would swamp all the others. So each draw records which classes it
    resolves, and the totals are kept apart by that.

    ``values_alone`` is a quicker way to the ``estimator``'s estimates, if there is one.
    """

    people: People
    estimator: Estimator
    values_alone: Callable[[Correction], Floats] | None = None
    values: list[Floats] = field(default_factory=list)
    resolves: list[Flags] = field(default_factory=list)
    totals: dict[bytes, _Totals] = field(default_factory=dict)
    separation: list[float] = field(default_factory=list)
    sizes: Floats | float = 0.0

    def add(self, correction: Correction) -> None:
        """Take in one draw."""
        design = self.people.design
        self.separation.append(correction.separation)
        self.sizes = self.sizes + correction.sizes / design.weight.sum() * design.n
        means = correction.weights / (correction.sizes + 1e-300)
        noise = (means.T * design.weight) @ means
        # The variance of a class's mean over that of its members: 1 / n, if n are known.
        variance = design.weight**2 @ means**2 if design.is_survey else noise.diagonal()
        resolves = (variance * _FEWEST_EFFECTIVE < 1.0) & (correction.sizes > 0)
        self.resolves.append(resolves)
        totals = self.totals.setdefault(resolves.tobytes(), _Totals())
        correction = correction.setting_aside(~resolves)
        is_steady = (variance[resolves] * _STEADY_SIZE < 1.0).all()
        if self.values_alone and is_steady and totals.n_draws % _DRAWS_PER_VARIANCE:
            values = self.values_alone(correction)
        else:
            values, influence = self.estimator(correction)
            deviations = design.deviations(influence)
            totals.latest = deviations.T @ deviations
        self.values.append(values)
        totals.n_draws += 1
        totals.within = totals.within + totals.latest
        totals.noise = totals.noise + noise * np.outer(resolves, resolves)

    @cached_property
    def is_resolved(self) -> Flags:
        """The classes, (K,), that most of the draws resolve together."""
        resolves = np.array(self.resolves)
        is_resolved = np.ones(resolves.shape[1], dtype=bool)
        for worst in np.argsort(resolves.sum(axis=0), kind="stable"):
            if resolves[:, is_resolved].all(axis=1).mean() > 0.5:
                break
            is_resolved[worst] = False
        return is_resolved

    @cached_property
    def is_kept(self) -> Flags:
        """The draws that resolve all of those classes. Only they are pooled."""
        return np.array(self.resolves)[:, self.is_resolved].all(axis=1)

    @property
    def _kept_totals(self) -> list[_Totals]:
        return [
            totals
            for resolves, totals in self.totals.items()
            if np.frombuffer(resolves, dtype=bool)[self.is_resolved].all()
        ]

    def test(self, means: Estimates, outcome: Coded, is_known: Flags) -> Test:
        """Test that the known classes have the same ``means``, (K × C), of the last C columns."""
        if is_known.sum() < min(2, len(is_known)):
            return NO_TEST
        width = len(means.values) // len(is_known)
        gaps = gaps_between(is_known)
        found = means.mapped(np.kron(gaps, np.eye(width)))
        if not self.people.design.is_survey or not (outcome.levels or len(gaps) > found.df):
            return found.test()
        noise = sum(totals.noise for totals in self._kept_totals)
        spread = np.cov(outcome.values[:, -width:].T, aweights=self.people.design.weight, ddof=0)
        return found.rao_scott(np.kron(gaps @ noise @ gaps.T, spread))

    @property
    def estimates(self) -> Estimates:
        """The mean over the kept draws, with the variance within them plus that between them."""
        values = np.array(self.values)[self.is_kept]
        gap = values - values.mean(axis=0)
        within = sum(totals.within for totals in self._kept_totals)
        covariance = (within + gap.T @ gap) / len(values)
        return Estimates(values.mean(axis=0), covariance, self.people.design.df)

    def warnings(self, classes: Sequence[str], what: str) -> Iterator[str]:
        """Yield each reason to doubt the correction."""
        if (separation := float(np.median(self.separation))) < _LEAST_SEPARATION:
            yield (
                "The classes are poorly separated: the responses keep only "
                f"{separation:.0%} of the least clear contrast between them. The correction for "
                f"that is large and unstable, so the estimates of {what} by class can be far off. "
                "Use fewer classes, or more responses."
            )
        if self.is_kept.mean() < 0.9:
            yield (
                f"In {1 - self.is_kept.mean():.0%} of the draws a class is nearly empty, or cannot "
                f"be told from another. The estimates of {what} are from the other draws."
            )
        sizes = np.divide(self.sizes, len(self.values))
        for name, size, is_resolved in zip(classes, sizes, self.is_resolved, strict=True):
            if is_resolved and size < _FEWEST:
                yield (
                    f"Only about {size:.0f} individuals in {name} have {what}. Its intervals rest "
                    "on a large sample, and may be too narrow."
                )


def run(bound: BoundModel, draws: Draws, pools: Sequence[Pool], max_draws: int | None) -> None:
    """Give every pool the correction of each of at most so many draws."""
    arrays, x = bound.arrays, draws.thinned(max_draws)
    member = np.empty((arrays.n_classes, len(arrays.rows.weight)))

    def classify(draw: Floats) -> Floats:
        """Fill the memberships, and return those from the responses alone, (G, K)."""
        log_share = np.log(arrays.classify(draw, member)[1] + 1e-300)
        return softmax(arrays.log_density(draw).T + log_share, axis=1)[arrays.rows.pattern]

    with one_blas_thread():
        assigned, features = classify(x.mean(axis=0)), {}
        for people in dict.fromkeys(pool.people for pool in pools):
            given = member.T[people.row], assigned[people.row], people.design.weight
            features[people] = choose_features(people.circumstances(bound), *given)
        for draw in x:
            assigned = classify(draw)
            for people, own in features.items():
                correction = Correction(
                    member.T[people.row], assigned[people.row], own, people.design.weight
                )
                for pool in pools:
                    if pool.people is people:
                        pool.add(correction)
