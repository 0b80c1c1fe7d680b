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
    """Return the sampling fraction of each cluster's stratum, given each row's ``cluster``."""
    by_stratum, n = pd.Series(numbers(column)).groupby(stratum[cluster]), np.bincount(stratum)
    low, high = by_stratum.min().to_numpy(), by_stratum.max().to_numpy()
    fraction = low if np.nanmax(high, initial=0) <= 1 else n / np.where(low > 0, low, np.nan)
    if len(bad := np.flatnonzero(~((low == high) & (fraction >= 0) & (fraction <= 1)))):
        raise ValueError(
            f"fpc={column.name!r} must have one value in each stratum: its number of clusters in "
            f"the population, or the fraction sampled. One with {n[bad[0]]:,} sampled clusters "
            f"has {listed(dict.fromkeys([low[bad[0]], high[bad[0]]]))}."
        )
    if fraction.min() == 1:
        raise ValueError(f"By fpc={column.name!r} everyone was sampled, so there is no variance.")
    return fraction[stratum]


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
            if not isinstance(value := getattr(self, name), str | Integral | None):
                raise TypeError(f"{name} must be the name of a column, not {type(value).__name__}.")
            object.__setattr__(self, name, None if value is None else str(value))
        if self.replicates is not None:
            object.__setattr__(self, "replicates", replicate_names(self.replicates))
        if isinstance(self.scale, Iterable) and not isinstance(self.scale, str):
            object.__setattr__(self, "scale", tuple(self.scale))
        check_options(self)
        _ = self.condition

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
        return self.sampling_columns + list(
            self.condition.columns.values() if self.condition else ()
        )

    def in_subset(self, frame: pd.DataFrame, quiet: bool = False) -> Flags:
        """Return which rows are known to lie in the subset."""
        if self.condition is None:
            return np.ones(len(frame), dtype=bool)
        inside = (truth := self.condition.truth(frame)) == 1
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
        """Return the design of the rows with a ``weight``. The others' clusters stay in it."""
        # Rounded, so that weights on any scale give the very same draws.
        relative = weight[used := weight > 0] / weight.max()
        relative = np.maximum(relative / relative.mean(), 1e-30).astype(np.float32).astype(float)
        if self.replicates:
            return self._checked(read_replicates(frame, self, used, relative))
        return self._checked(self._clusters(frame, used, relative))

    def _clusters(self, frame: pd.DataFrame, used: Flags, relative: Floats) -> Clusters:
        placed = np.ones(len(frame), dtype=bool)
        codes = [np.zeros(len(frame), dtype=np.int64), np.arange(len(frame))]
        for level, name in enumerate((self.strata, self.clusters)):
            if name is not None:
                codes[level] = pd.factorize(frame[name])[0]
                if n_missing := int((codes[level][used] < 0).sum()):
                    raise ValueError(
                        f"The {('strata', 'clusters')[level]} in column {name!r} are missing in "
                        f"{rows_text(n_missing)}."
                    )
                placed &= codes[level] >= 0
        pairs, cluster = np.unique((codes[0] * len(frame) + codes[1])[placed], return_inverse=True)
        stratum = np.unique(pairs // len(frame), return_inverse=True)[1]
        fraction = None
        if self.fpc is not None:
            fraction = _fractions(frame[self.fpc][placed], stratum, cluster)
        return Clusters(relative, cluster[used[placed]], stratum, fraction)

    def _checked(self, found: Design) -> Design:
        size = "The design has {:,} clusters in {:,} strata".format(*found.counts)
        needed = "some stratum must have two clusters"
        if self.replicates:
            size, needed = f"The replicates have rank {found.df + 1}", "they must differ"
        if found.df < 1:
            raise ValueError(
                f"{size}, so no variance can be estimated. Check {listed(self.columns)}: {needed}."
            )
        if found.df < _FEWEST_DF:
            doubt(
                f"{size}, so only {found.df} degrees of freedom. Intervals are widened for that, "
                "but rest on very rough variances. Treat them, and the selection, as a guide."
            )
        weight, effective = np.sort(found.weight), len(found.weight) / np.mean(found.weight**2)
        if effective < len(weight) / 5 or weight[-1] > max(0.05 * len(weight), 10.0):
            n = max(1, len(weight) // 100)
            top = weight[-n:].sum() / len(weight)
            doubt(
                f"A few weights in {self.weights!r} dominate: {top:.0%} "
                f"of the total is in {rows_text(n)}, and all {len(weight):,} are worth about "
                f"{effective:,.0f}. Estimates hang on those rows, and intervals may be too narrow. "
                "Check those weights, or trim them."
            )
        return found
