"""Rating scales."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import expit, log_expit

from pymc_moe.data.columns import Levels
from pymc_moe.data.order import checked_order, ordered_levels
from pymc_moe.data.wording import joined, listed
from pymc_moe.experts.base import ColumnFamily, Experts, Family, Observed
from pymc_moe.experts.items import ItemExperts
from pymc_moe.experts.parameters import Parameter, Variable
from pymc_moe.experts.updates import SELDOM, OwnUpdate
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.updates.gig import draw_log_gamma
from pymc_moe.kernels.updates.laplace import laplace_step
from pymc_moe.priors.base import log_normal

_LOCATION_VARIANCE = 9.0
# Here a gap is the distance between neighbouring thresholds. Its prior is Gamma(this shape, 1).
_GAP_SHAPE = 2.0


class _Prior(NamedTuple):
    """The log priors of locations and of log gaps, entry by entry, and their derivatives."""

    of_location: Floats
    of_log_gap: Floats
    by_location: Floats
    by_log_gap: Floats

    @classmethod
    def at(cls, location: Floats, log_gap: Floats) -> "_Prior":
        gap = np.exp(log_gap)
        return cls(
            of_location=log_normal(location, _LOCATION_VARIANCE),
            of_log_gap=_GAP_SHAPE * log_gap - gap - math.lgamma(_GAP_SHAPE),
            by_location=-location / _LOCATION_VARIANCE,
            by_log_gap=_GAP_SHAPE - gap,
        )


class _Slopes(NamedTuple):
    """The derivatives of a log likelihood.

    Attributes
    ----------
    by_location, by_log_gap : (K, J) and (J, L − 2), the gradient
    bend : (K, J, L − 1), minus the second derivative in each z = threshold − location
    """

    by_location: Floats
    by_log_gap: Floats
    bend: Floats


@dataclass(frozen=True)
class Ordinal(ColumnFamily):
    """Items with ordered answers: P(y_j ≤ l | class k) = logistic(threshold_jl − location_kj).

    The classes share an item's thresholds, whose median is zero and whose gaps have Gamma(2, 1)
    priors. Locations have N(0, 9). The posterior gains ``location`` (component, rated),
    ``threshold`` (cut) and ``rating_probability`` (component, rating).

    Parameters
    ----------
    columns : list of str
    levels : list or dict, optional
        The answers from lowest to highest: one list for all items, or one for each named item.
        Numbers, ordered categoricals and the codes of SPSS and Stata files need none.
    """

    levels: Sequence[Hashable] | Mapping[str, Sequence[Hashable]] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.levels, Mapping):
            by_item = {str(name): checked_order(order) for name, order in self.levels.items()}
            if unknown := [name for name in by_item if name not in self.columns]:
                raise ValueError(f"levels names {listed(unknown)}, which is not among the columns.")
            object.__setattr__(self, "levels", by_item)
        elif self.levels is not None:
            object.__setattr__(self, "levels", checked_order(self.levels))

    def _order_of(self, item: str) -> Sequence[Hashable] | None:
        """Return the order that the user gave to an item's answers, if any."""
        return self.levels.get(item) if isinstance(self.levels, Mapping) else self.levels

    def scales(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if self._order_of(name) is None)

    def in_words(self) -> str:
        return (
            f"locations for the ordered answers to {joined(self.responses())}, in cumulative logit "
            f"models with common thresholds. Locations had N(0, {_LOCATION_VARIANCE:g}) priors, "
            f"and the gaps between thresholds Gamma({_GAP_SHAPE:g}, 1)"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        items = tuple(ordered_levels(frame[name], self._order_of(name)) for name in self.columns)
        return OrdinalExperts(n_classes, suffix, items)


@dataclass(frozen=True, eq=False)
class OrdinalExperts(ItemExperts, OwnUpdate[Floats]):
    """``theta`` holds each class's J locations, then the logarithms of the gaps between thresholds.

    With z = threshold − location at the thresholds on either side of an answer, its probability is

        logistic(z_upper) − logistic(z_lower) = logistic(z_upper) logistic(−z_lower) (1 − e^−gap).

    An answer at an end of the scale has only one of those factors; the others are *inner* answers.
    Tables here are padded to the longest scale's L levels.
    """

    draw_rate = SELDOM

    def declare(self) -> list[Parameter]:
        parameters = [Parameter("location", {"rated": [item.column for item in self.items]})]
        if inner := self.answer_names(slice(1, -1)):
            parameters.append(
                Parameter("threshold_gap", {"inner_rating": inner}, "log", shared=True)
            )
        return parameters

    @cached_property
    def _has_level(self) -> Flags:
        """Which levels each item has, (J, L)."""
        return self.answers >= 0

    @cached_property
    def _has_cut(self) -> Flags:
        """Which thresholds each item has, (J, L − 1)."""
        return self._has_level[:, 1:]

    @cached_property
    def _has_gap(self) -> Flags:
        """Which gaps between thresholds each item has, (J, L − 2)."""
        return self._has_level[:, 2:]

    @cached_property
    def _gaps_to_thresholds(self) -> Floats:
        """The linear map from each item's gaps to its thresholds, (J, L − 2, L − 1)."""
        most = self.answers.shape[1]
        maps = np.zeros((len(self.items), most - 2, most - 1))
        for j, n_levels in enumerate(self.answers_per_item):
            # A threshold is the sum of the gaps below it, less the median of those sums.
            sums = np.tri(n_levels - 1, n_levels - 2, -1).T
            median = sums[:, [(n_levels - 2) // 2, (n_levels - 1) // 2]].mean(axis=1)
            maps[j, : n_levels - 2, : n_levels - 1] = sums - median[:, None]
        return maps

    @staticmethod
    def _padded(values: Floats, has_entry: Flags) -> Floats:
        """Return a table with ``values``, (..., entries), where ``has_entry`` is true, else 0."""
        table = np.zeros((*values.shape[:-1], *has_entry.shape))
        table[..., has_entry] = values
        return table

    def _split(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the locations, (..., K, J), and the log gaps, (..., J, L − 2)."""
        log_gaps = theta[..., self.size - self.n_shared :]
        return self.by_class(theta), self._padded(log_gaps, self._has_gap)

    def _thresholds(self, gap: Floats | TensorVariable) -> Floats | TensorVariable:
        """Return the thresholds, (..., J, L − 1), from the gaps, (..., J, L − 2)."""
        return (gap[..., None] * self._gaps_to_thresholds).sum(axis=-2)

    def _log_table(self, location: Floats, log_gap: Floats) -> Floats:
        """Return each level's log probability, (..., K, J, L)."""
        gap = np.exp(log_gap)
        z = self._thresholds(gap)[..., None, :, :] - location[..., None]
        log_below = log_expit(z)
        table = np.zeros((*z.shape[:-1], z.shape[-1] + 1))
        # The three factors in turn: above the lower threshold, below the upper, and their gap's.
        table[..., 1:] = log_below - z
        table[..., :-1] += np.where(self._has_cut, log_below, 0.0)
        table[..., 1:-1] += np.where(self._has_gap, np.log(-np.expm1(-gap)), 0.0)[..., None, :, :]
        return table

    def _inner_counts(self, n: Floats) -> Floats:
        """Add up the inner answers' counts ``n``, (K, J, L), over the classes, to (J, L − 2)."""
        return np.where(self._has_gap, n[..., 1:-1].sum(axis=0), 0.0)

    def _slopes(self, location: Floats, log_gap: Floats, n: Floats) -> _Slopes:
        """Return the derivatives of Σ n · log probability, for the answers' counts, (K, J, L)."""
        gap = np.exp(log_gap)
        chance_below = expit(self._thresholds(gap) - location[..., None])
        # Only the two answers beside a threshold depend on it.
        n_below = np.where(self._has_cut, n[..., :-1], 0.0)
        n_beside = n_below + n[..., 1:]
        by_z = n_below - n_beside * chance_below
        by_gap = (self._gaps_to_thresholds * by_z.sum(axis=0)[:, None]).sum(axis=2)
        by_gap += self._inner_counts(n) / np.expm1(gap)
        bend = n_beside * chance_below * (1.0 - chance_below)
        return _Slopes(-by_z.sum(axis=2), gap * by_gap, bend)

    def _information(self, gap: Floats, bend: Floats, n_inner: Floats) -> Floats:
        """Return about minus the Hessian of each item's log posterior, (J, K + L − 2, K + L − 2).

        The terms that could make it indefinite are left out.
        """
        k = self.n_classes
        bend = bend.swapaxes(0, 1)
        # How each threshold moves with each log gap, (J, L − 2, L − 1).
        jacobian = gap[..., None] * self._gaps_to_thresholds
        size = k + gap.shape[1]
        information = np.zeros((len(gap), size, size))
        information[:, k:, k:] = (jacobian * bend.sum(axis=1)[:, None]) @ jacobian.mT
        information[:, :k, k:] = -bend @ jacobian.mT
        information[:, k:, :k] = information[:, :k, k:].mT
        of_locations = bend.sum(axis=2) + 1 / _LOCATION_VARIANCE
        of_gaps = n_inner * (0.5 * gap / np.sinh(0.5 * gap)) ** 2 + _GAP_SHAPE
        diagonal = np.einsum("jii->ji", information)
        diagonal += np.hstack([of_locations, of_gaps])
        return information

    def probability(self, theta: Floats) -> Floats:
        return np.exp(self._log_table(*self._split(theta))[..., self._has_level])

    def prepare(self, encoded: Floats) -> Floats:
        return np.asfortranarray(np.nan_to_num(self.outcome_values(encoded)))

    def log_density(self, theta: Floats, data: Floats) -> Floats:
        return self._log_table(*self._split(theta))[:, self._has_level] @ data.T

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        n_locations = self.size - self.n_shared
        prior = _Prior.at(theta[:n_locations], theta[n_locations:])
        value = float(prior.of_location.sum() + prior.of_log_gap.sum())
        return value, np.concatenate([prior.by_location, prior.by_log_gap])

    def gradient(self, theta: Floats, data: Floats, weight: Floats) -> Floats:
        slopes = self._slopes(*self._split(theta), self._padded(weight @ data, self._has_level))
        return np.concatenate([slopes.by_location.ravel(), slopes.by_log_gap[self._has_gap]])

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Give each item's locations and gaps a Laplace step together."""
        k = self.n_classes
        n = self._padded(counts @ data, self._has_level)
        n_inner = self._inner_counts(n)

        # A row of ``points`` is one item's K locations, and then its log gaps.
        def objective(points: Floats) -> tuple[Floats, Floats, Floats]:
            location = points[:, :k].T
            log_gap = points[:, k:]
            prior = _Prior.at(location, log_gap)
            slopes = self._slopes(location, log_gap, n)
            value = (n * self._log_table(location, log_gap)).sum(axis=(0, 2))
            value = value + prior.of_location.sum(axis=0) + prior.of_log_gap.sum(axis=1)
            gradient = np.hstack(
                [(slopes.by_location + prior.by_location).T, slopes.by_log_gap + prior.by_log_gap]
            )
            return value, gradient, self._information(np.exp(log_gap), slopes.bend, n_inner)

        location, log_gap = self._split(theta)
        # A shorter scale's padding is drawn from the prior, so that one step serves all items.
        padding = draw_log_gamma(np.full(self._has_gap.shape, _GAP_SHAPE), rng)
        current = np.hstack([location.T, np.where(self._has_gap, log_gap, padding)])
        new = laplace_step(objective, np.zeros(current.shape), current, rng)
        return np.concatenate([new[:, :k].T.ravel(), new[:, k:][self._has_gap]])

    def coords(self) -> dict[str, list[str]]:
        cuts = [f"{item.column} <= {value}" for item in self.items for value in item.values[:-1]]
        return super().coords() | {
            self.named("rating"): self.answer_names(),
            self.named("cut"): cuts,
        }

    def add_probability(self) -> TensorVariable:
        has_cut = self._has_cut
        has_gap = self._has_gap
        location = self.add_parameter(
            "location", pm.Normal, 0.0, np.float64(_LOCATION_VARIANCE**0.5)
        )
        threshold = pt.zeros(has_cut.shape)
        if self.n_shared:
            gap = self.add_parameter("threshold_gap", pm.Gamma, np.float64(_GAP_SHAPE), 1.0)
            threshold = self._thresholds(pt.zeros(has_gap.shape)[np.nonzero(has_gap)].set(gap))
        item_of_cut, cut = np.nonzero(has_cut)
        threshold = pm.Deterministic(
            self.named("threshold"), threshold[item_of_cut, cut], dims=self.named("cut")
        )
        z = threshold - location[:, item_of_cut]
        # Each threshold gives a factor to the answer just below it, and one to that just above.
        below = self.answers[:, :-1][has_cut]
        above = self.answers[:, 1:][has_cut]
        ones = pt.ones((self.n_classes, int(self._has_level.sum())))
        probability = ones[:, below].set(pt.sigmoid(z)) * ones[:, above].set(pt.sigmoid(-z))
        if self.n_shared:
            probability *= ones[:, self.answers[:, 1:-1][has_gap]].set(-pt.expm1(-gap))
        dims = ("component", self.named("rating"))
        return pm.Deterministic(self.named("rating_probability"), probability, dims=dims)

    def report(self, theta: Floats) -> dict[str, Variable]:
        _, log_gap = self._split(theta)
        threshold = self._thresholds(np.exp(log_gap))[..., self._has_cut]
        dims = ("component", self.named("rating"))
        return super().report(theta) | {
            self.named("threshold"): Variable((self.named("cut"),), threshold),
            self.named("rating_probability"): Variable(dims, self.probability(theta)),
        }

    @property
    def observed(self) -> Observed:
        return Observed(self.named("ratings"), ("obs", self.named("rated")))


def rated_responses(families: Iterable[Family]) -> set[str]:
    """Return the responses that are ratings, among those of a user's families."""
    ordinal = [family for family in families if isinstance(family, Ordinal)]
    return {name for family in ordinal for name in family.columns}


def rating_scales(family: Experts) -> tuple[Levels, ...]:
    """Return each item's ordered answers, if a plain family's items are ratings; else nothing."""
    return family.items if isinstance(family, OrdinalExperts) else ()
