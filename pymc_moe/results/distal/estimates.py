"""Estimates with a covariance: their intervals, tests and differences between classes."""

from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc, stdtr, stdtrit

from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.results.tables import crossed


class Test(NamedTuple):
    """An F test. Under a survey design its degrees of freedom can be fractions."""

    statistic: float
    df: float
    error_df: float
    p_value: float


# What stands for a test where only one of several classes is known.
NO_TEST = Test(np.nan, 0, np.nan, np.nan)


class Estimates(NamedTuple):
    """D estimates: their ``values``, (D,), ``covariance``, (D, D), and its degrees of freedom."""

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
        """Return ``mean``, ``sd``, Student's interval, and the ``p_value`` of a test against 0."""
        mean = self.values
        sd = self.errors
        half_width = sd * stdtrit(self.df, 0.5 + level / 2)
        columns = {
            "mean": mean,
            "sd": sd,
            "lower": mean - half_width,
            "upper": mean + half_width,
            "p_value": 2 * stdtr(self.df, -np.abs(mean) / (sd + 1e-150)),
        }
        return pd.DataFrame(columns, index)

    def _test_without_variance(self) -> Test:
        """Return the test of values that have no error: p is 1 if all are zero, and else 0."""
        return Test(0.0, 0, self.df, float(np.allclose(self.values, 0.0)))

    def test(self) -> Test:
        """Test that all are zero, by Wald's statistic W in the q directions that have a variance.

        As for Hotelling's T², W (df − q + 1) / (q · df) is taken to be F(q, df − q + 1).
        """
        variances, axes = np.linalg.eigh(self.covariance)
        varies = variances > 1e-10 * variances.max(initial=0.0)
        q = int(varies.sum())
        if q == 0:
            return self._test_without_variance()
        error_df = self.df - q + 1
        if error_df < 1:
            return Test(np.nan, q, 0, np.nan)
        wald = ((self.values @ axes)[varies] ** 2 / variances[varies]).sum()
        statistic = float(wald * error_df / (q * self.df))
        return Test(statistic, q, error_df, float(fdtrc(q, error_df, statistic)))

    def rao_scott(self, simple: Floats) -> Test:
        """Test that all are zero, as Rao and Scott (1984) do, however few the clusters.

        The statistic is built on ``simple``, (D, D), the values' covariance in a simple random
        sample. The design's covariance serves only to find the statistic's distribution. Noise
        makes the design effects look uneven, which with few clusters would make the test far too
        cautious; Huynh and Feldt's (1976) formula undoes that.
        """
        variances, axes = np.linalg.eigh(simple)
        varies = variances > 1e-10 * variances.max(initial=0.0)
        whiten = axes[:, varies] / np.sqrt(variances[varies])
        design_effects = whiten.T @ self.covariance @ whiten
        total = np.trace(design_effects)
        if not total > 0:
            return self._test_without_variance()
        df = 1.0
        if self.df > 1:
            satterthwaite = total**2 / (design_effects**2).sum()
            huynh_feldt = ((self.df + 1) * satterthwaite - 2) / max(self.df - satterthwaite, 1e-9)
            most = max(len(design_effects), satterthwaite)
            df = float(np.clip(huynh_feldt, satterthwaite, most))
        statistic = float(((self.values @ whiten) ** 2).sum() / total)
        return Test(statistic, df, df * self.df, float(fdtrc(df, df * self.df, statistic)))


class Tables(NamedTuple):
    """An outcome's results, as ``DistalOutcome`` has them.

    ``is_known``, (K,), flags the classes of which anything is known.
    """

    means: pd.DataFrame
    differences: pd.DataFrame
    coefficients: pd.DataFrame
    test: Test
    is_known: Flags
    warnings: tuple[str, ...] = ()


def differences(
    means: Estimates,
    logs: Estimates | None,
    classes: Sequence[Hashable],
    levels: Mapping[str, Sequence[Hashable]],
    level: float,
) -> pd.DataFrame:
    """Compare each of K classes with each earlier one, in the C columns of an outcome.

    Parameters
    ----------
    means : (K × C,), whose differences are the table's estimates
    logs : (K × C,), log odds or log rates, whose differences add columns of ratios
    classes
    levels : the labels of the C columns, as in ``{"level": ["a", "b"]}``; empty if C is 1
    level : the probability inside each interval
    """
    is_pair = np.tri(len(classes), k=-1, dtype=bool)
    later, earlier = np.nonzero(is_pair)
    size = len(means.values)
    selectors = np.eye(size).reshape(len(classes), -1, size)
    contrasts = selectors[later] - selectors[earlier]
    every_pair = crossed(component=classes, against=classes, **levels)
    index = every_pair[is_pair.repeat(selectors.shape[1])]
    table = means.mapped(contrasts).table(index, level)
    if logs is not None:
        log_ratios = logs.mapped(contrasts).table(index, level)
        table["ratio"] = np.exp(log_ratios["mean"].clip(upper=700.0))
        # A wider interval comes of a rate at zero, where the normal approximation says nothing.
        is_bounded = log_ratios["sd"] < 4.0
        table["ratio_lower"] = np.exp(log_ratios["lower"].where(is_bounded, -np.inf))
        table["ratio_upper"] = np.exp(log_ratios["upper"].where(is_bounded, np.inf))
        table["ratio_p_value"] = log_ratios["p_value"].where(is_bounded)
    return table


def class_contrasts(is_known: Flags) -> Floats:
    """Return the contrasts, (any, K), between each known class and the next."""
    return np.diff(np.eye(len(is_known))[is_known], axis=0)
