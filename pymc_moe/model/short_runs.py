"""Short chains without the gate, from which the searches for modes are made.

They work on the U distinct *patterns* of responses, and on how many individuals with each pattern
are in each of the K classes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from pymc_moe.experts.updates import approach
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.model.observations import UNKNOWN

# Two runs' classes are the same if people's chances of them have this correlation.
_SAME_CLASS = 0.97


def draw_counts(size: Ints, chance: Floats, rng: np.random.Generator) -> Floats:
    """Share each pattern's individuals, (U,), among the classes by ``chance``, (K, U)."""
    by_pattern = rng.multinomial(size, (chance / chance.sum(axis=0)).T)
    return np.ascontiguousarray(by_pattern.T, dtype=float)


def approach_experts(
    arrays: Mixture, state: State, counts: Floats, rng: np.random.Generator
) -> None:
    """Draw the experts given ``counts``, (K, U), or climb a bit where no draw moves them all."""
    variance = arrays.variance(state.scales)
    for family, places, data, family_counts in arrays.counted(counts, state.x, rng):
        theta = state.x[places]
        state.x[places] = approach(family, theta, data, family_counts, variance[places], rng)


def has_own_labels(arrays: Mixture) -> bool:
    """Return whether swapping classes would change a user's own model, if only in its prior."""
    return arrays.needs_pymc and arrays.gate.n_pinned == arrays.n_classes


@dataclass(eq=False)
class Run:
    """A short chain on the mixture with constant class weights, on response patterns alone.

    Attributes
    ----------
    state : of which only the experts' parameters move
    counts : (K, U), each pattern's individuals by class
    scores : the log density after each iteration of the last round
    """

    state: State
    counts: Floats
    scores: list[float] = field(default_factory=list)
    # The patterns' last chances of each class, (K, U), scaled so that products are correlations.
    _chances: Floats = field(init=False)

    @property
    def score(self) -> float:
        """The mean log density over the later half of the last round."""
        return float(np.mean(self.scores[len(self.scores) // 2 :]))

    def point(self, arrays: Mixture) -> Floats:
        """Return its experts, under a gate that gives each class its share."""
        x = self.state.x.copy()
        size = self.counts.sum(axis=1) + 1.0
        if arrays.gate.has_intercept:
            arrays.gate.beta(x)[:, 0] = np.log(size / size.mean())
        return x

    def advance(self, arrays: Mixture, size: Ints, n: int, rng: np.random.Generator) -> None:
        """Run a round of n iterations. ``size``, (U,), is each pattern's number of individuals."""
        self.scores = []
        for _ in range(n):
            approach_experts(arrays, self.state, self.counts, rng)
            log_f = arrays.log_density(self.state.x)
            class_weights = rng.dirichlet(self.counts.sum(axis=1) + 4.0)
            log_joint = log_f + np.log(class_weights)[:, None]
            top = log_joint.max(axis=0)
            joint = np.exp(log_joint - top)
            total = joint.sum(axis=0)
            self.scores.append(float(size @ (top + np.log(total))))
            if has_own_labels(arrays):
                self.scores[-1] += arrays.log_expert_prior(self.state.x)
            self.counts = draw_counts(size, joint, rng)
        membership = joint / total
        share = membership @ size / size.sum()
        centred = (membership - share[:, None]) * np.sqrt(size)
        self._chances = centred / (np.linalg.norm(centred, axis=1, keepdims=True) + 1e-100)

    def is_like(self, other: "Run") -> bool:
        """Return whether both have come to the same classes, under whatever labels."""
        is_same = self._chances @ other._chances.T > _SAME_CLASS
        return bool(is_same.any(axis=0).all() and is_same.any(axis=1).all())


def features_of(arrays: Mixture) -> Floats:
    """Return the response patterns, standardised, with gaps at the mean."""
    encoded = zip(arrays.experts, arrays.observations.encoded, strict=True)
    values = np.hstack([family.clusterable(rows) for family, rows in encoded])
    values = np.ma.masked_invalid(arrays.observations.pattern_means(values))
    return np.ma.filled((values - values.mean(axis=0)) / values.std(axis=0), 0.0)


def _partition(arrays: Mixture, features: Floats, size: Ints, rng: np.random.Generator) -> Floats:
    """Return counts, (K, U), that put each pattern with the nearest of K well-spread seeds."""
    label = arrays.observations.label
    n_classes = arrays.n_classes
    distance = np.empty((n_classes, len(size)))
    for k in range(n_classes):
        is_member = (arrays.observations.known == k).any(axis=0)
        if is_member.any():
            seed = features[is_member].mean(axis=0)
        else:
            # As in k-means++, a pattern far from the earlier seeds is likelier to be the next.
            remoteness = distance[:k].min(axis=0) + 1e-9 if k > 0 else 1.0
            chance = size * remoteness
            seed = features[rng.choice(len(size), p=chance / chance.sum())]
        distance[k] = ((features - seed) ** 2).sum(axis=1)
    nearest = np.where(label == UNKNOWN, distance.argmin(axis=0), label)
    return np.where(nearest == np.arange(n_classes)[:, None], size, 0.0)


def seeded_runs(arrays: Mixture, n_runs: int, rng: np.random.Generator) -> Iterator[Run]:
    """Yield runs that have yet to advance, each from a random partition of the patterns."""
    size = arrays.observations.sizes
    features = features_of(arrays)
    for number in range(n_runs):
        view = features
        if number % 3 == 2:
            # A random projection finds classes that no ball encloses, such as crossing lines.
            view = features @ rng.standard_normal((features.shape[1], 2))
        yield Run(arrays.start(), _partition(arrays, view, size, rng))
