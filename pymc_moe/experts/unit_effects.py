"""Experts in which each individual has normal effects of their own, which are integrated out."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.special import log_softmax

from pymc_moe.experts.base import Experts
from pymc_moe.experts.protocols import Described, IndividualEffects, Quadrature, WholeUnits
from pymc_moe.experts.updates import SELDOM, OwnUpdate, ascend, draw_small_class
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.responses.quadrature import integrate
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# The numbers of nodes on offer, and the error in the log likelihood at which a grid will do.
_GRIDS = (21, 31, 41, 61, 81, 121, 161, 241, 321)
_TOLERANCE = 0.05
# The steps of L-BFGS toward the mode at which a grid is tried.
_N_STEPS = 40


@dataclass(eq=False)
class Prepared:
    """A family's ``data``, and what its latest density left for the gradient at the same point.

    ``latest`` holds the experts, the bytes of their ``theta``, and those results. Experts on
    different grids may share the data.
    """

    data: Any
    latest: tuple[Experts | None, bytes, Any] = (None, b"", None)


@dataclass(frozen=True, eq=False)
class UnitEffects(Experts, OwnUpdate, WholeUnits[Prepared], IndividualEffects[Prepared]):
    """The U rows of the density are whole units, each with q effects that are integrated out."""

    draw_rate = SELDOM
    climbs = True
    # The effects add to the variance within a class.
    is_poisson = False

    @abstractmethod
    def evaluate(self, theta: Floats, data: Any) -> tuple[Floats, Any]:
        """Return the log density, (K, U), and the intermediate results that the gradient needs."""

    def log_density(self, theta: Floats, data: Prepared) -> Floats:
        log_f, results = self.evaluate(theta, data.data)
        data.latest = (self, theta.tobytes(), results)
        return log_f

    def kept(self, theta: Floats, data: Prepared) -> Any:
        """Return the intermediate results of the density at ``theta``. Do not change them."""
        experts, key, results = data.latest
        if experts is not self or key != theta.tobytes():
            _, results = self.evaluate(theta, data.data)
        return results

    def draw(
        self, theta: Floats, data: Any, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        return draw_small_class(self, theta, data, counts, variance, rng)


@dataclass(frozen=True, eq=False)
class OnGrid(UnitEffects, Quadrature[Prepared], Described):
    """One effect, a multiple of a standard normal, by the trapezoid rule on Q = ``n_nodes`` nodes.

    That makes a mixture of K × Q classes, whose nodes do not depend on the parameters. Where a
    loading is large, this rule's error falls faster than that of Gauss-Hermite quadrature.
    """

    n_nodes: int = field(default=_GRIDS[0], kw_only=True)

    @cached_property
    def nodes(self) -> Floats:
        """The standard normal's values, (Q,). 21 of them reach ±4.5, and a finer grid is wider."""
        half_width = 4.5 * ((self.n_nodes - 1) / 20) ** 0.25
        return half_width * np.linspace(-1.0, 1.0, self.n_nodes)

    @cached_property
    def log_weights(self) -> Floats:
        """The nodes' log probabilities, (Q,)."""
        return log_softmax(-0.5 * self.nodes**2)

    def with_nodes(self, n_nodes: int) -> Self:
        return replace(self, n_nodes=n_nodes)

    def with_classes(self, n_classes: int) -> Self:
        """Return the same experts for another number of classes."""
        return replace(self, n_classes=n_classes)

    @cached_property
    def doubled(self) -> Self:
        """The same experts on twice as many intervals."""
        return self.with_nodes(2 * self.n_nodes - 1)

    @property
    @abstractmethod
    def effect_in_words(self) -> str:
        """What a report calls the effect, after "The"."""

    def sentences(self) -> list[str]:
        return [
            f"The {self.effect_in_words} was integrated out by the trapezoid rule on "
            f"{self.n_nodes} points."
        ]

    # The density

    @abstractmethod
    def at_nodes(self, theta: Floats, data: Any) -> Floats:
        """Return the log density at each class and node, (K × Q, U)."""

    def evaluate(self, theta: Floats, data: Any) -> tuple[Floats, Floats]:
        by_node = self.at_nodes(theta, data).reshape(self.n_classes, self.n_nodes, -1)
        # This also turns the nodes' log densities into their chances, in place.
        log_f = integrate(by_node, self.log_weights)
        return log_f, by_node

    def node_chances(self, theta: Floats, data: Prepared) -> Floats:
        """Return each node's probability given a unit's class and responses, (K, Q, U)."""
        return self.kept(theta, data)

    def node_weights(self, theta: Floats, data: Prepared, weight: Floats) -> Floats:
        """Share ``weight``, (K, U), among the nodes by their chances, (K × Q, U)."""
        return (self.kept(theta, data) * weight[:, None]).reshape(-1, weight.shape[1])

    def effects_given(
        self, theta: Floats, data: Prepared, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        # A grid that serves an integral is still coarse for one individual's interval.
        return self.doubled.effects_at(self.doubled.node_chances(theta, data), rng)

    def effects_at(self, chance: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        nodes = self.nodes
        n_classes, _, n_units = chance.shape
        # A node is drawn by counting the cumulative chances that lie below a uniform draw.
        is_below = chance.cumsum(axis=1)[:, :-1] < rng.random((n_classes, 1, n_units))
        # Each node stands for the interval around it.
        jitter = (nodes[1] - nodes[0]) * rng.uniform(-0.5, 0.5, (n_classes, n_units))
        drawn = nodes[is_below.sum(axis=1)] + jitter
        return (nodes @ chance)[..., None], drawn[..., None]

    # The choice of the grid

    def grid_error(self, theta: Floats, data: Prepared, counts: Floats) -> float:
        finer, _ = self.doubled.evaluate(theta, data.data)
        coarser, _ = self.evaluate(theta, data.data)
        change = finer - coarser
        # Rows' errors may cancel in the total, so their root sum of squares counts as well.
        return float(abs(np.vdot(counts, change)) + np.vdot(counts, change**2) ** 0.5)

    def with_enough_nodes(self, data: Prepared, sizes: Floats) -> Self:
        """Climb toward one class's mode on finer and finer grids, until the error is small."""
        one_class = self.with_classes(1)
        counts = sizes[None]
        theta = one_class.start()
        variance = np.full(one_class.size, INTERCEPT_VARIANCE)
        for n_nodes in _GRIDS:
            trial = one_class.with_nodes(n_nodes)
            theta = ascend(trial, theta, data, counts, variance, _N_STEPS)
            if trial.grid_error(theta, data, counts) < _TOLERANCE:
                break
        return self.with_nodes(n_nodes)
