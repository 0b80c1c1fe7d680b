"""Rating scales."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit, log_expit

from pymc_moe.data.order import checked_order, ordered_levels
from pymc_moe.data.wording import joined, listed
from pymc_moe.experts.base import ColumnFamily, Experts, Observed
from pymc_moe.experts.items import ItemExperts
from pymc_moe.experts.parameters import Parameter, Variable
from pymc_moe.experts.updates import SELDOM, OwnUpdate
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.updates.gig import draw_log_gamma
from pymc_moe.kernels.updates.laplace import laplace_step
from pymc_moe.priors.base import log_normal

# The prior variance of a location, and the shape of a gap's gamma prior, whose rate is 1.
_VARIANCE, _SHAPE = 9.0, 2.0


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

    levels: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(levels := self.levels, Mapping):
            levels = {str(name): checked_order(own) for name, own in levels.items()}
            if unknown := [name for name in levels if name not in self.columns]:
                raise ValueError(f"levels names {listed(unknown)}, which is not among the columns.")
        elif levels is not None:
            levels = checked_order(levels)
        object.__setattr__(self, "levels", levels)

    def scales(self) -> tuple[str, ...]:
        given = self.columns if isinstance(self.levels, tuple) else self.levels or ()
        return tuple(name for name in self.columns if name not in given)

    def in_words(self) -> str:
        return (
            f"locations for the ordered answers to {joined(self.responses())}, in cumulative logit "
            f"models with common thresholds. Locations had N(0, {_VARIANCE:g}) priors, and the "
            f"gaps between thresholds Gamma({_SHAPE:g}, 1)"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        given = self.levels
        given = given if isinstance(given, dict) else dict.fromkeys(self.columns, given)
        items = tuple(ordered_levels(frame[name], given.get(name)) for name in self.columns)
        return OrdinalExperts(n_classes, suffix, items)


@dataclass(frozen=True, eq=False)
class OrdinalExperts(ItemExperts, OwnUpdate[Floats]):
    """``theta`` holds each class's J locations, then the logarithms of the gaps between thresholds.

    With z = threshold − location, an answer's probability is logistic(z above it) · logistic(−z
    below it) · (1 − e^−gap). Tables here are padded to the longest scale's L levels.
    """

    draw_rate = SELDOM

    def declare(self) -> list[Parameter]:
        inner = self.answer_names(slice(1, -1))
        gaps = [Parameter("threshold_gap", {"inner_rating": inner}, "log", shared=True)]
        rated = [item.column for item in self.items]
        return [Parameter("location", {"rated": rated}), *gaps * bool(inner)]

    @cached_property
    def _has_level(self) -> Flags:
        return self.answers >= 0

    @cached_property
    def _sums(self) -> Floats:
        """The map from each item's gaps to its thresholds, (J, L − 2, L − 1)."""
        most = self.answers.shape[1]
        sums = np.zeros((len(self.items), most - 2, most - 1))
        for own, n in zip(sums, self.answers_per_item, strict=True):
            total = np.tri(n - 1, n - 2, -1).T
            own[: n - 2, : n - 1] = total - total[:, [(n - 2) // 2, (n - 1) // 2]].mean(1)[:, None]
        return sums

    def _padded(self, values: Floats, first: int) -> Floats:
        """Spread one value for each level from ``first`` on over a table, (..., J, L − first)."""
        out = np.zeros((*values.shape[:-1], *self._has_level[:, first:].shape))
        out[..., self._has_level[:, first:]] = values
        return out

    def _split(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the locations, (..., K, J), and the log gaps, (..., J, L − 2)."""
        return self.by_class(theta), self._padded(theta[..., self.size - self.n_shared :], 2)

    def _thresholds(self, gap: Any) -> Any:
        return (gap[..., None] * self._sums).sum(axis=-2)

    def _log_table(self, location: Floats, log_gap: Floats) -> Floats:
        """Return each level's log probability, (..., K, J, L)."""
        gap = np.exp(log_gap)
        z = self._thresholds(gap)[..., None, :, :] - location[..., None]
        below, table = log_expit(z), np.zeros((*z.shape[:-1], z.shape[-1] + 1))
        table[..., 1:] = below - z
        table[..., :-1] += below * self._has_level[:, 1:]
        table[..., 1:-1] += (np.log(-np.expm1(-gap)) * self._has_level[:, 2:])[..., None, :, :]
        return table

    def _slopes(self, location: Floats, log_gap: Floats, n: Floats) -> tuple[Floats, ...]:
        """Return the gradients of Σ n · log probability in both, and minus its curvature in z."""
        gap, under = np.exp(log_gap), n[..., :-1] * self._has_level[:, 1:]
        chance, beside = expit(self._thresholds(gap) - location[..., None]), under + n[..., 1:]
        pull = under - beside * chance
        by_gap = (self._sums * pull.sum(axis=0)[:, None]).sum(axis=2)
        by_gap += n[..., 1:-1].sum(axis=0) * self._has_level[:, 2:] / np.expm1(gap)
        return -pull.sum(axis=2), gap * by_gap, beside * chance * (1.0 - chance)

    @staticmethod
    def _prior(location: Floats, log_gap: Floats) -> tuple[Floats, ...]:
        """Return the log priors of both, then their gradients."""
        gap = np.exp(log_gap)
        of_gap = _SHAPE * log_gap - gap - math.lgamma(_SHAPE)
        return log_normal(location, _VARIANCE), of_gap, -location / _VARIANCE, _SHAPE - gap

    def probability(self, theta: Floats) -> Floats:
        return np.exp(self._log_table(*self._split(theta))[..., self._has_level])

    def prepare(self, encoded: Floats) -> Floats:
        return np.asfortranarray(np.nan_to_num(self.outcome_values(encoded)))

    def log_density(self, theta: Floats, data: Floats) -> Floats:
        return self._log_table(*self._split(theta))[:, self._has_level] @ data.T

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        n = self.size - self.n_shared
        of_location, of_gap, *slopes = self._prior(theta[:n], theta[n:])
        return float(of_location.sum() + of_gap.sum()), np.concatenate(slopes)

    def gradient(self, theta: Floats, data: Floats, weight: Floats) -> Floats:
        by_location, by_gap, _ = self._slopes(*self._split(theta), self._padded(weight @ data, 0))
        return np.concatenate([by_location.ravel(), by_gap[self._has_level[:, 2:]]])

    def draw(
        self,
        theta: Floats,
        data: Floats,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Update each item's locations and gaps together. The padding's gaps have their prior."""
        n, k, has_gap = self._padded(counts @ data, 0), self.n_classes, self._has_level[:, 2:]
        inner = n[..., 1:-1].sum(axis=0) * has_gap

        def objective(x: Floats) -> tuple[Floats, Floats, Floats]:
            point, gap = (x[:, :k].T, x[:, k:]), np.exp(x[:, k:])
            prior, slopes = self._prior(*point), self._slopes(*point, n)
            value = (n * self._log_table(*point)).sum(axis=(0, 2)) + prior[0].sum(axis=0)
            gradient = np.hstack([(slopes[0] + prior[2]).T, slopes[1] + prior[3]])
            bend, along = slopes[2].swapaxes(0, 1), gap[..., None] * self._sums
            information = np.zeros((*x.shape, x.shape[1]))
            information[:, k:, k:] = (along * bend.sum(axis=1)[:, None]) @ along.swapaxes(1, 2)
            information[:, :k, k:] = -bend @ along.swapaxes(1, 2)
            information[:, k:, :k] = information[:, :k, k:].swapaxes(1, 2)
            own = inner * (0.5 * gap / np.sinh(0.5 * gap)) ** 2 + _SHAPE
            np.einsum("jii->ji", information)[:] += np.hstack([bend.sum(2) + 1 / _VARIANCE, own])
            return value + prior[1].sum(axis=1), gradient, information

        location, log_gap = self._split(theta)
        log_gap = np.where(has_gap, log_gap, draw_log_gamma(np.full(has_gap.shape, _SHAPE), rng))
        current = np.hstack([location.T, log_gap])
        new = laplace_step(objective, np.zeros(current.shape), current, rng)
        return np.concatenate([new[:, :k].T.ravel(), new[:, k:][has_gap]])

    def coords(self) -> dict[str, list[str]]:
        cuts = [f"{item.column} <= {value}" for item in self.items for value in item.values[:-1]]
        own = {"rating": self.answer_names(), "cut": cuts}
        return super().coords() | {self.named(dim): names for dim, names in own.items()}

    def add_probability(self) -> Any:
        location = self.add_parameter("location", pm.Normal, 0.0, np.float64(_VARIANCE**0.5))
        has_cut, has_gap = self._has_level[:, 1:], self._has_level[:, 2:]
        threshold = pt.zeros(has_cut.shape)
        if self.n_shared:
            gap = self.add_parameter("threshold_gap", pm.Gamma, np.float64(_SHAPE), 1.0)
            threshold = self._thresholds(pt.zeros(has_gap.shape)[np.nonzero(has_gap)].set(gap))
        threshold = threshold[np.nonzero(has_cut)]
        threshold = pm.Deterministic(self.named("threshold"), threshold, dims=self.named("cut"))
        z = threshold - location[:, np.nonzero(has_cut)[0]]
        under, over = self.answers[:, :-1][has_cut], self.answers[:, 1:][has_cut]
        ones = pt.ones((self.n_classes, int(self._has_level.sum())))
        probability = ones[:, under].set(pt.sigmoid(z)) * ones[:, over].set(pt.sigmoid(-z))
        if self.n_shared:
            probability *= ones[:, self.answers[:, 1:-1][has_gap]].set(-pt.expm1(-gap))
        name, dims = self.named("rating_probability"), ("component", self.named("rating"))
        return pm.Deterministic(name, probability, dims=dims)

    def report(self, theta: Floats) -> dict[str, Variable]:
        threshold = self._thresholds(np.exp(self._split(theta)[1]))[..., self._has_level[:, 1:]]
        dims = ("component", self.named("rating"))
        return super().report(theta) | {
            self.named("threshold"): Variable((self.named("cut"),), threshold),
            self.named("rating_probability"): Variable(dims, self.probability(theta)),
        }

    @property
    def observed(self) -> Observed:
        return Observed(self.named("ratings"), ("obs", self.named("rated")))
