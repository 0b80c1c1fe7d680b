"""Experts in which each individual has normal effects of their own, which are integrated out."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import WholeUnits
from pymc_moe.experts.updates import SELDOM, OwnUpdate, ascend, draw_small_class
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.quadrature import integrate
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# The grids on offer, and the error in the log likelihood at which one will do.
_GRIDS, _TOLERANCE = (21, 31, 41, 61, 81, 121, 161, 241, 321), 0.05


@dataclass(eq=False)
class Prepared:
    """A family's ``data``, and what its latest density left for the gradient at the same point."""

    data: Any
    latest: tuple[bytes, Any] = (b"", None)


@dataclass(frozen=True, eq=False)
class UnitEffects(Experts, OwnUpdate, WholeUnits[Prepared]):
    """Its U rows are whole units, and ``data`` is :class:`Prepared`. Each has q effects."""

    draw_rate = SELDOM
    climbs = True
    # The effects add to the variance within a class.
    is_poisson = False

    @property
    @abstractmethod
    def effect_names(self) -> list[str]:
        """What a reader calls the effects."""

    @abstractmethod
    def evaluate(self, theta: Floats, data: Any) -> tuple[Floats, Any]:
        """Return :meth:`log_density`, and what :meth:`kept` gives."""

    def log_density(self, theta: Floats, data: Prepared) -> Floats:
        found, kept = self.evaluate(theta, data.data)
        data.latest = theta.tobytes(), kept
        return found

    def kept(self, theta: Floats, data: Prepared) -> Any:
        """Return the intermediate results of the density at ``theta``. Do not change them."""
        key, kept = data.latest
        return kept if key == theta.tobytes() else self.evaluate(theta, data.data)[1]

    def draw(
        self, theta: Floats, data: Any, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_small_class(self, theta, data, counts, variance, rng)

    @abstractmethod
    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return the effects' mean and a draw, (K, U, q), given each class and the responses."""

    def shown_effects(self, effects: Floats) -> Floats:
        """Return effects, (..., q), in the user's units."""
        return effects


@dataclass(frozen=True, eq=False)
class OnGrid(UnitEffects):
    """One effect, a multiple of a standard normal, by the trapezoid rule on Q = ``n_nodes`` nodes.

    That makes a mixture of K × Q classes. Its error falls faster with the step than Gauss and
    Hermite's does where a loading is large, and no node depends on the parameters.
    """

    n_nodes: int = field(default=_GRIDS[0], kw_only=True)

    @cached_property
    def nodes(self) -> Floats:
        """The standard normal's values, (Q,). A finer grid is wider too."""
        return 4.5 * ((self.n_nodes - 1) / 20) ** 0.25 * np.linspace(-1.0, 1.0, self.n_nodes)

    @cached_property
    def log_weights(self) -> Floats:
        """Their log probabilities, (Q,)."""
        return log_softmax(-0.5 * self.nodes**2)

    @cached_property
    def doubled(self) -> Self:
        """The same experts on twice as many nodes."""
        return replace(self, n_nodes=2 * self.n_nodes - 1)

    @abstractmethod
    def at_nodes(self, theta: Floats, data: Any) -> Floats:
        """Return the log density at each class and node, (K × Q, U)."""

    def evaluate(self, theta: Floats, data: Any) -> tuple[Floats, Floats]:
        chance = self.at_nodes(theta, data).reshape(self.n_classes, self.n_nodes, -1)
        return integrate(chance, self.log_weights), chance

    def node_weights(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        """Share ``weight``, (K, U), among the nodes by their chances, (K × Q, U)."""
        return (self.kept(theta, data) * weight[:, None]).reshape(-1, weight.shape[1])

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        chance, nodes = self.doubled.evaluate(theta, data.data)[1], self.doubled.nodes
        below = chance.cumsum(axis=1)[:, :-1] < rng.random(chance[:, :1].shape)
        drawn = nodes[below.sum(axis=1)] + (nodes[1] - nodes[0]) * rng.uniform(
            -0.5, 0.5, chance[:, 0].shape
        )
        return (nodes @ chance)[..., None], drawn[..., None]

    def grid_error(self, theta: Floats, data: Prepared, counts: Floats) -> float:
        """Return how much the doubled grid changes the log likelihood: in all, and row by row."""
        change = self.doubled.evaluate(theta, data.data)[0] - self.evaluate(theta, data.data)[0]
        return float(abs(np.vdot(counts, change)) + np.vdot(counts, change**2) ** 0.5)

    def with_classes(self, n_classes: int) -> Self:
        """Return the same experts for another number of classes."""
        return replace(self, n_classes=n_classes)

    def with_enough_nodes(self, data: Prepared, sizes: Floats) -> Self:
        """Return the experts on the first grid that serves one class, whose effects are largest."""
        one = self.with_classes(1)
        theta, variance = one.start(), np.full(one.size, INTERCEPT_VARIANCE)
        for n_nodes in _GRIDS:
            one = replace(one, n_nodes=n_nodes)
            theta = ascend(one, theta, Prepared(data.data), sizes[None], variance, 40)
            if one.grid_error(theta, data, sizes[None]) < _TOLERANCE:
                break
        return replace(self, n_nodes=n_nodes)
