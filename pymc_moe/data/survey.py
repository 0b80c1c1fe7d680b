"""A survey's design: weights, strata, clusters, and the subpopulation of interest."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from numbers import Integral

import numpy as np
import pandas as pd

from pymc_moe.data.columns import numbers
from pymc_moe.data.replicates import check_options, read_replicates, replicate_names
from pymc_moe.data.subset import UNKNOWN, Condition, parse_subset
from pymc_moe.data.weights import checked_weights
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.designs.base import Design
from pymc_moe.designs.clusters import Clusters
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.validation import doubt

_FEWEST_DF = 12


def _fractions(column: pd.Series, stratum: Ints, cluster: Ints) -> Floats:
    """Return the sampling fraction in each cluster's stratum, (C,), from a column of ``fpc``.

    ``stratum``, (C,), has each cluster's stratum, and ``cluster``, (N,), each row's cluster.
    """
    by_stratum = pd.Series(numbers(column)).groupby(stratum[cluster])
    low = by_stratum.min().to_numpy()
    high = by_stratum.max().to_numpy()
    n_sampled = np.bincount(stratum)
    holds_fractions = np.nanmax(high, initial=0) <= 1
    fraction = low if holds_fractions else n_sampled / np.where(low > 0, low, np.nan)
    is_valid = (low == high) & (fraction >= 0) & (fraction <= 1)
    if not is_valid.all():
        bad = np.flatnonzero(~is_valid)[0]
        raise ValueError(
            f"fpc={column.name!r} must have one value in each stratum: its number of clusters in "
            f"the population, or the fraction sampled. One with {n_sampled[bad]:,} sampled "
            f"clusters has {listed(dict.fromkeys([low[bad], high[bad]]))}."
        )
    if fraction.min() == 1:
        raise ValueError(f"By fpc={column.name!r} everyone was sampled, so there is no variance.")
    return fraction[stratum]


def _grouping_codes(column: pd.Series, what: str, used: Flags) -> Ints:
    """Number each row's stratum or cluster, −1 where missing. Raise if a ``used`` row has none."""
    codes = pd.factorize(column)[0]
    if n_missing := int((codes[used] < 0).sum()):
        raise ValueError(
            f"The {what} in column {column.name!r} are missing in {rows_text(n_missing)}."
        )
    return codes


@dataclass(frozen=True)
class Survey:
    """How the rows were sampled. Estimates and intervals are then for the population.

    Parameters
    ----------
    weights : str, optional
        The column of sampling weights, on any scale.
    strata : str, optional
    clusters : str, optional
        The column of primary sampling units, whose names may restart in each stratum. By default
        each row is its own.
    subset : str, optional
        The subpopulation to fit: a column of True/False, 1/0 or yes/no, or a condition as in R
        or Stata, such as ``"age >= 18 & sex == 'female'"``. Pass the whole sample and use this:
        dropping rows gives wrong intervals.
    fpc : str, optional
        For a finite population correction, a column with each stratum's number of clusters in the
        population, or with the fraction of them that was sampled.
    replicates : list of str, optional
        Columns of replicate weights, in place of strata and clusters; or as ``"REPWT1-REPWT80"``.
    method : {"brr", "fay", "jk1", "jk2", "jkn", "sdr", "bootstrap", "other"}
        How they were made, by the survey's documentation. The jackknife is unstratified ("jk1"),
        paired ("jk2") or stratified ("jkn"); "jackknife" serves where the weights admit only one.
        "sdr" is successive differences, as in the American Community Survey. Weights that
        contradict the method are refused, but "other" takes ``scale`` on trust.
    fay : float
        Fay's coefficient, such as 0.5.
    multipliers : bool, optional
        Whether they multiply ``weights``, or are whole weights. By default their values tell.
    scale : float or list of float, optional
        The factor before each replicate's squared deviation, if it is not the method's usual one.
        For "jkn" it is (n − 1) / n, where the replicate's stratum has n clusters.
    """

    weights: str | None = None
    strata: str | None = None
    clusters: str | None = None
    subset: str | None = None
    _: KW_ONLY
    fpc: str | None = None
    replicates: Iterable[str] | None = None
    method: str | None = None
    fay: float | None = None
    multipliers: bool | None = None
    scale: float | Iterable[float] | None = None

    def __post_init__(self) -> None:
        for name in ("weights", "strata", "clusters", "subset", "fpc"):
            value = getattr(self, name)
            if not isinstance(value, str | Integral | None):
                raise TypeError(f"{name} must be the name of a column, not {type(value).__name__}.")
            object.__setattr__(self, name, None if value is None else str(value))
        if self.replicates is not None:
            object.__setattr__(self, "replicates", replicate_names(self.replicates))
        if isinstance(self.scale, Iterable) and not isinstance(self.scale, str):
            object.__setattr__(self, "scale", tuple(self.scale))
        check_options(self)
        if self.subset is not None:
            # A subset that cannot be read is refused at once.
            parse_subset(self.subset)

    @property
    def condition(self) -> Condition | None:
        """The ``subset``, parsed."""
        return None if self.subset is None else parse_subset(self.subset)

    @property
    def groupings(self) -> list[str]:
        """The columns of strata and clusters."""
        return [name for name in (self.strata, self.clusters) if name is not None]

    @property
    def sampling_columns(self) -> list[str]:
        """The columns that say how the rows were sampled."""
        named = self.weights, *self.groupings, self.fpc, *(self.replicates or ())
        return [name for name in named if name is not None]

    @property
    def columns(self) -> list[str]:
        """The columns that the design reads."""
        if self.condition is None:
            return self.sampling_columns
        return [*self.sampling_columns, *self.condition.columns.values()]

    def in_subset(self, frame: pd.DataFrame, quiet: bool = False) -> Flags:
        """Return which rows are known to lie in the subset."""
        if self.condition is None:
            return np.ones(len(frame), dtype=bool)
        truth = self.condition.truth(frame)
        inside = truth == 1
        if not inside.any():
            raise ValueError(f"No row is in subset={self.subset!r}.")
        if quiet:
            return inside
        if n_unknown := int((truth == UNKNOWN).sum()):
            doubt(
                f"subset={self.subset!r} is missing in {rows_text(n_unknown)}, which count as "
                "outside it."
            )
        return inside

    def row_weights(self, frame: pd.DataFrame, quiet: bool = False) -> Floats:
        """Return every row's weight, which is zero outside the subset."""
        inside = self.in_subset(frame, quiet)
        weight = inside.astype(float)
        if self.weights is not None:
            weight[inside] = checked_weights(frame[self.weights][inside])
        return weight

    def sampled(self, frame: pd.DataFrame, weight: Floats) -> Design:
        """Return the design of the rows with a positive ``weight``.

        The other rows' clusters stay in the design, as a subpopulation's variance needs them.
        """
        used = weight > 0
        relative = weight[used] / weight.max()
        # Rounded, so that weights on any scale give the very same draws.
        relative = np.maximum(relative / relative.mean(), 1e-30).astype(np.float32).astype(float)
        design: Design
        if self.replicates:
            design = read_replicates(frame, self, used, relative)
        else:
            design = self._clusters(frame, used, relative)
        self._check_df(design)
        self._warn_of_dominant_weights(design.weight)
        return design

    def _clusters(self, frame: pd.DataFrame, used: Flags, relative: Floats) -> Clusters:
        """Return the design of the ``used`` rows, whose weights are ``relative`` to their mean."""
        n_rows = len(frame)
        # By default there is one stratum, and each row is a cluster.
        stratum_codes: Ints = np.zeros(n_rows, dtype=np.int64)
        cluster_codes: Ints = np.arange(n_rows)
        if self.strata is not None:
            stratum_codes = _grouping_codes(frame[self.strata], "strata", used)
        if self.clusters is not None:
            cluster_codes = _grouping_codes(frame[self.clusters], "clusters", used)
        has_both = (stratum_codes >= 0) & (cluster_codes >= 0)
        # Clusters' names may restart in each stratum, so a cluster is a pair of codes.
        pair_of_row = stratum_codes * n_rows + cluster_codes
        pairs, cluster = np.unique(pair_of_row[has_both], return_inverse=True)
        _, stratum = np.unique(pairs // n_rows, return_inverse=True)
        fraction = None
        if self.fpc is not None:
            fraction = _fractions(frame[self.fpc][has_both], stratum, cluster)
        return Clusters(relative, cluster[used[has_both]], stratum, fraction)

    def _check_df(self, design: Design) -> None:
        """Raise if the design has no degrees of freedom, and warn if it has few."""
        if self.replicates:
            size = f"The replicates have rank {design.df + 1}"
            needed = "they must differ"
        else:
            size = f"The design has {design.n_clusters:,} clusters in {design.n_strata:,} strata"
            needed = "some stratum must have two clusters"
        if design.df < 1:
            raise ValueError(
                f"{size}, so no variance can be estimated. Check {listed(self.columns)}: {needed}."
            )
        if design.df < _FEWEST_DF:
            doubt(
                f"{size}, so only {design.df} degrees of freedom. Intervals are widened for that, "
                "but rest on very rough variances. Treat them, and the selection, as a guide."
            )

    def _warn_of_dominant_weights(self, weight: Floats) -> None:
        """Warn if a few of these weights, whose mean is 1, carry much of the total."""
        n = len(weight)
        # Kish's effective sample size.
        n_effective = n / np.mean(weight**2)
        if n_effective < n / 5 or weight.max() > max(0.05 * n, 10.0):
            n_top = max(1, n // 100)
            top_share = np.sort(weight)[-n_top:].sum() / n
            doubt(
                f"A few weights in {self.weights!r} dominate: {top_share:.0%} of the total is in "
                f"{rows_text(n_top)}, and all {n:,} are worth about {n_effective:,.0f}. Estimates "
                "hang on those rows, and intervals may be too narrow. Check those weights, or trim "
                "them."
            )
