"""Points from which to climb: from random partitions, and from a neighbouring model's classes.

Counts are of individuals, by class and distinct pattern of responses, (K, U). A *neighbour* is a
model of the same data with as many classes, one more or one fewer.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.protocols import log_marginal
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.short_runs import Run, approach_experts, draw_counts, features_of, seeded_runs
from pymc_moe.model.within_spread import expected_counts

# A conjugate family's draw given so many times the expected counts lies next to their maximum, so
# it serves as the M-step of EM.
_COPIES = 1000.0
_EM_STEPS = 15
# Other families approach their maximum in so many steps of a short run.
_RUN_STEPS = 3
_MOST_SPLITS = 10


def is_conjugate(arrays: Mixture) -> bool:
    """Return whether every family's posterior given an individual's class has a closed form."""
    if arrays.latent.size:
        return False
    no_counts = np.zeros((arrays.n_classes, len(arrays.observations.label)))
    return all(
        log_marginal(family, data, counts) is not None
        for family, _, data, counts in arrays.emissions.with_counts(no_counts)
    )


def _em(arrays: Mixture, counts: Floats, n_steps: int, rng: np.random.Generator) -> Floats:
    """Return the point that EM reaches from ``counts``, with the same shares for everybody."""
    sizes = counts.sum(axis=0)
    state = arrays.start()
    for _ in range(n_steps):
        approach_experts(arrays, state, _COPIES * counts, rng)
        log_joint = arrays.log_density(state.x) + np.log(counts.sum(axis=1) + 0.1)[:, None]
        counts = np.exp(log_joint - log_joint.max(axis=0))
        counts *= sizes / counts.sum(axis=0)
    return Run(state, counts).point(arrays)


def random_starts(arrays: Mixture, n_starts: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield points some iterations on from random partitions."""
    if n_starts == 0:
        return
    has_em = is_conjugate(arrays)
    for run in seeded_runs(arrays, n_starts, rng):
        if has_em:
            yield _em(arrays, run.counts, _EM_STEPS, rng)
        else:
            run.advance(arrays, arrays.observations.sizes, _RUN_STEPS, rng)
            yield run.point(arrays)


def principal_side(features: Floats, weight: Floats, rng: np.random.Generator) -> Flags:
    """Return each pattern's side of the mean, along a class's first principal component.

    ``features``, (U, F), places the patterns, and ``weight``, (U,), holds the class's counts.
    """
    centred = features - np.average(features, axis=0, weights=weight)
    # The floor keeps a response that is constant in this class from being blown up.
    centred /= np.sqrt(np.average(centred**2, axis=0, weights=weight) + 0.05)
    # Power iteration finds the component.
    direction = rng.standard_normal(features.shape[1:])
    for _ in range(15):
        direction = (weight * (centred @ direction)) @ centred
        direction /= np.linalg.norm(direction) + 1e-300
    return centred @ direction > 0


class Classes(NamedTuple):
    """A solution in a form that another model of the same data can take up.

    Attributes
    ----------
    counts : (K, U), the expected individuals
    beta : (K, P), the gate's coefficients
    """

    counts: Floats
    beta: Floats

    @classmethod
    def at(cls, arrays: Mixture, x: Floats) -> "Classes":
        """Return the classes at one point."""
        return cls(expected_counts(arrays, x), arrays.gate.beta(x))

    def take(self, classes: Ints) -> "Classes":
        """Return copies of some of the classes, in this order."""
        return Classes(self.counts[classes], self.beta[classes])


def have_same_patterns(one: Mixture, other: Mixture) -> bool:
    """Return whether counts by class and response pattern mean the same in both models."""
    if len(one.observations.label) != len(other.observations.label):
        return False
    return np.array_equal(one.observations.pattern, other.observations.pattern)


def _splits(arrays: Mixture, fewer: Classes, rng: np.random.Generator) -> Iterator[Classes]:
    """Yield solutions with one class more: in each, one of the largest classes is split in two."""
    features = features_of(arrays)
    classes = np.arange(len(fewer.counts))
    for k in np.argsort(-fewer.counts.sum(axis=1))[:_MOST_SPLITS]:
        split = fewer.take(np.append(classes, k))
        split.counts[-1] *= principal_side(features, split.counts[k] + 1e-12, rng)
        split.counts[k] -= split.counts[-1]
        if arrays.gate.has_intercept:
            split.beta[[k, -1], 0] -= np.log(2.0)
        yield split


def _merges(arrays: Mixture, more: Classes) -> Iterator[Classes]:
    """Yield solutions with one class fewer: in each, one class's members join the others."""
    classes = np.arange(len(more.counts))
    for k in classes[arrays.gate.n_pinned :]:
        merged = more.take(np.delete(classes, k))
        # Those whom no other class would have are shared out evenly.
        counts = merged.counts + 1e-300
        yield merged._replace(counts=counts / counts.sum(axis=0) * more.counts.sum(axis=0))


def _point_of(arrays: Mixture, classes: Classes, rng: np.random.Generator) -> Floats:
    """Return parameters that suit these classes."""
    has_covariates = len(arrays.rows.x) > 1
    if is_conjugate(arrays):
        # EM leaves out the gate, so it would lose classes that the covariates hold together.
        x = _em(arrays, classes.counts, 1 if has_covariates else _EM_STEPS, rng)
    else:
        sizes = arrays.observations.sizes
        run = Run(arrays.start(), draw_counts(sizes, classes.counts + 1e-300, rng))
        for _ in range(_RUN_STEPS):
            approach_experts(arrays, run.state, run.counts, rng)
        x = run.point(arrays)
    if has_covariates and classes.beta.shape == arrays.gate.index.shape:
        arrays.gate.beta(x)[:] = classes.beta
    return x


def neighbour_starts(arrays: Mixture, neighbour: Classes, rng: np.random.Generator) -> list[Floats]:
    """Return points made of another model's classes: as many as here, one fewer or one more."""
    n_classes = len(neighbour.counts)
    if n_classes < arrays.n_classes:
        solutions = list(_splits(arrays, neighbour, rng))
    elif n_classes > arrays.n_classes:
        solutions = list(_merges(arrays, neighbour))
    else:
        solutions = [neighbour]
    return [_point_of(arrays, classes, rng) for classes in solutions]
