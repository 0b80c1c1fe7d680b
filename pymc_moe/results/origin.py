"""Which fit a result is from, and which classes of two fits are the same ones."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.fingerprint import Fingerprint, difference
from pymc_moe.results.draws import Draws


class Origin(NamedTuple):
    """A model's fingerprint, and the mean and sd of its profiles, by class and quantity."""

    fingerprint: Fingerprint
    mean: pd.DataFrame
    sd: pd.DataFrame

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws) -> "Origin":
        """Return a fit's fingerprint, with its profiles' mean and sd over some of the draws."""
        names, values = bound.arrays.profile(draws.thinned(200))
        mean = pd.DataFrame(values.mean(axis=0), columns=names)
        sd = pd.DataFrame(values.std(axis=0), columns=names)
        return cls(bound.fingerprint, mean, sd)

    def _distances(self, other: "Origin") -> Floats:
        """Return the distance, (K, K'), from each class of this fit to each of the other.

        It is Euclidean, over the quantities that both fits have. Each is scaled by its variance
        between the classes plus its posterior variance.
        """
        shared = self.mean.columns.intersection(other.mean.columns)
        means = self.mean[shared].to_numpy()
        other_means = other.mean[shared].to_numpy()
        sds = np.vstack([self.sd[shared].to_numpy(), other.sd[shared].to_numpy()])
        variance = np.vstack([means, other_means]).var(axis=0) + (sds**2).mean(axis=0) + 1e-300
        return np.sqrt(((means[:, None] - other_means) ** 2 / variance).sum(axis=2))

    def counterparts(self, other: "Origin") -> Ints | None:
        """Return each class's place in the other fit, or None if they do not clearly correspond.

        They correspond if the nearest classes match one to one, and each class is more than twice
        as far from every other class of that fit as from its nearest.
        """
        distance = self._distances(other)
        nearest = distance.argmin(axis=1)
        if sorted(nearest) != list(range(len(other.mean))):
            return None
        ranked = np.sort(distance, axis=1)
        return nearest if (2 * ranked[:, :1] < ranked[:, 1:]).all() else None

    def mismatch(self, other: "Origin") -> str:
        """Return a phrase that says how the other fit differs, to be quoted in an error.

        It is empty if that fit has the same model, and no sign of another order of classes.
        """
        if part := difference(self.fingerprint, other.fingerprint):
            return f"a model with other {part}"
        places = self.counterparts(other)
        if places is not None and (places != np.arange(len(places))).any():
            return "other draws, in which the classes have another order"
        return ""
