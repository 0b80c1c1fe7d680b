"""Updates of a family's parameters given the classes: its own, or else from its gradient alone.

Throughout, ``counts`` is how many individuals of each row are in each class, (K, U), and
``variance`` each parameter's present prior variance under the family's shrinkages, or infinity.

The *joint move* is the sampler's Hamiltonian move of many parameters at once. A *Laplace step* is a
Metropolis step whose proposal is centred on the conditional mode.
"""

import math
from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
from scipy.optimize import minimize

from pymc_moe.experts.base import Data, Experts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates.hamiltonian import Target, curvature
from pymc_moe.kernels.updates.laplace import definite, laplace_step

# The share of sweeps that include a dear update, one that needs gradients or Newton steps.
SELDOM = 0.1
# A class is small below this many individuals, or below this share of them.
_FEW = 30.0
_SMALL_SHARE = 0.02
# The steps of L-BFGS in one iteration of the search for modes.
_STEPS_OF_SEARCH = 3


class OwnUpdate(ABC, Generic[Data]):
    """The experts can update their parameters given the classes, as by a conjugate draw."""

    @abstractmethod
    def draw(
        self, theta: Floats, data: Data, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return a new ``theta``, by a move that keeps its distribution given the classes.

        The move must be reversible, as an exact draw is, because it also serves as a proposal that
        may be rejected, such as when the evidence is estimated.
        """

    def approach(
        self, theta: Floats, data: Data, counts: Floats, variance: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return a new ``theta`` for the search for modes, which need not be an exact draw."""
        return self.draw(theta, data, counts, variance, rng)

    @property
    def draw_rate(self) -> float:
        """In what share of the sweeps :meth:`draw` is worth its cost beside the joint move."""
        return 1.0

    @property
    def climbs(self) -> bool:
        """Whether :meth:`draw` leaves some parameters to the joint move.

        The search for modes must then climb along the gradient, as draws would not get there.
        """
        return False

    def draws_each_individual(self, data: Data) -> bool:
        """Return whether :meth:`draw` takes time for each individual, not only for each row."""
        return False


def draw_rate(family: Experts) -> float:
    """Return in what share of the sweeps :func:`draw` is worth its cost beside the joint move."""
    return family.draw_rate if isinstance(family, OwnUpdate) else SELDOM


def climbs(family: Experts) -> bool:
    """Return whether a family needs the joint move, because :func:`draw` cannot move it all."""
    return family.climbs if isinstance(family, OwnUpdate) else True


def draws_each_individual(family: Experts[Data], data: Data) -> bool:
    """Return whether :func:`draw` takes time for each individual, not only for each row."""
    return isinstance(family, OwnUpdate) and family.draws_each_individual(data)


def draw(
    family: Experts[Data],
    theta: Floats,
    data: Data,
    counts: Floats,
    variance: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return a new ``theta``, by a move that leaves its distribution given the classes as it is."""
    if isinstance(family, OwnUpdate):
        return family.draw(theta, data, counts, variance, rng)
    return draw_small_class(family, theta, data, counts, variance, rng)


def approach(
    family: Experts[Data],
    theta: Floats,
    data: Data,
    counts: Floats,
    variance: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Return a ``theta`` that suits the classes better, for the search for modes."""
    if isinstance(family, OwnUpdate) and not family.climbs:
        return family.approach(theta, data, counts, variance, rng)
    return ascend(family, theta, data, counts, variance, _STEPS_OF_SEARCH)


def given_classes(family: Experts[Data], data: Data, counts: Floats, variance: Floats) -> Target:
    """Return the log posterior of ``theta`` given the classes, with its gradient."""

    def target(theta: Floats) -> tuple[float, Floats]:
        value, gradient = family.log_prior(theta)
        value += np.vdot(counts, family.log_density(theta, data)) - 0.5 * theta @ (theta / variance)
        return value, gradient + family.gradient(theta, data, counts) - theta / variance

    return target


def ascend(
    family: Experts[Data], theta: Floats, data: Data, counts: Floats, variance: Floats, n_steps: int
) -> Floats:
    """Return where ``n_steps`` of L-BFGS lead, from ``theta`` toward the mode given the classes."""
    target = given_classes(family, data, counts, variance)
    # How many individuals inform each parameter: all of them, or one class's.
    n_informing = np.full(len(theta), counts.sum())
    family.by_class(n_informing)[:] = counts.sum(axis=1, keepdims=True)
    # The first step of L-BFGS has a length of one. In these units that is a few standard errors.
    unit = 3.0 / np.sqrt(n_informing + 10.0)

    def loss(step: Floats) -> tuple[float, Floats]:
        value, gradient = target(theta + unit * step)
        if not math.isfinite(value):
            return 1e100, np.zeros(len(step))
        return -value, -unit * gradient

    options = {"maxiter": n_steps, "gtol": 1e-2}
    with np.errstate(all="ignore"):
        result = minimize(loss, np.zeros(len(theta)), method="L-BFGS-B", jac=True, options=options)
        return theta + unit * result.x


def small_classes(counts: Floats) -> Ints:
    """Return the classes whose curvature changes with every member, given ``counts``, (K, any)."""
    sizes = counts.sum(axis=1)
    return np.flatnonzero(sizes < max(_FEW, _SMALL_SHARE * float(sizes.sum())))


def draw_small_class(
    family: Experts[Data],
    theta: Floats,
    data: Data,
    counts: Floats,
    variance: Floats,
    rng: np.random.Generator,
) -> Floats:
    """Give one small class's own parameters a Laplace step, if there is such a class.

    The joint move serves the others. It has learnt one curvature, and a small class's changes with
    every member.
    """
    small = small_classes(counts)
    if len(small) == 0:
        return theta
    places = family.by_class(np.arange(len(theta)))[rng.choice(small)]
    whole_target = given_classes(family, data, counts, variance)

    def with_class_at(point: Floats) -> Floats:
        moved = theta.copy()
        moved[places] = point
        return moved

    def target(point: Floats) -> tuple[float, Floats]:
        value, gradient = whole_target(with_class_at(point))
        return value, gradient[places]

    # The Laplace step works on a batch of points, which here has one.
    def objective(points: Floats) -> tuple[Floats, Floats, Floats]:
        value, gradient = target(points[0])
        information = curvature(target, points[0], np.full(len(places), 1e-5))
        return np.array([value]), gradient[None], definite(information[None])

    (point,) = laplace_step(objective, family.start()[None, places], theta[None, places], rng)
    return with_class_at(point)
