"""Direct effects on a mean, a log rate or a regression's linear predictor."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp

from pymc_moe.experts.base import Observed
from pymc_moe.experts.dependence.covariates import coarsened
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import Continuous, Counts, is_poisson, outcome_variances
from pymc_moe.kernels.arrays import Floats, Ints


class _Data(NamedTuple):
    own: Any
    x: Floats


@dataclass(frozen=True, eq=False)
class Shifted(Extended, Continuous, Counts):
    """One :class:`Shiftable` host."""

    host = property(lambda self: self.hosts[0])
    is_poisson = property(lambda self: is_poisson(self.host))  # type: ignore[assignment]

    def _own(self, theta: Floats) -> Floats:
        return theta[..., self.plain_parts[0][1]]

    def clusterable(self, encoded: Floats) -> Floats:
        return self.host.clusterable(self.split(encoded)[0])

    def prepare(self, encoded: Floats) -> _Data:
        own, x = self.split(encoded)
        return _Data(self.host.prepare(own), x)

    def plain(self, data: _Data, counts: Floats) -> list[tuple[Any, Floats]]:
        return [(data.own, counts)]

    def log_density(self, theta: Floats, data: _Data) -> Floats:
        return self.host.shifted_density(self._own(theta), data.own, self.slopes(theta) @ data.x)

    def shifted_gradient(self, theta: Floats, data: _Data, weight: Floats) -> tuple[Floats, Floats]:
        """Return the host's, at the terms' shifts."""
        shift = self.slopes(theta) @ data.x
        return self.host.shifted_gradient(self._own(theta), data.own, shift, weight)

    def gradient(self, theta: Floats, data: _Data, weight: Floats) -> Floats:
        gradient = np.empty(self.size)
        gradient[self.plain_parts[0][1]], by_shift = self.shifted_gradient(theta, data, weight)
        self.from_slopes(by_shift @ data.x.T, gradient)
        return gradient

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:
        shift = self.add_terms(encoded, allocation)[1]
        self.host.add_variables(self.split(encoded)[0], allocation, owner, shift)

    @property
    def observed(self) -> Observed:
        return self.host.observed

    def outcome_variances(self, theta: Floats) -> Floats | None:
        return outcome_variances(self.host, self._own(theta))

    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        own, x, slopes = self._own(theta), self.split(encoded)[1], self.slopes(theta)
        for j, places in enumerate(self.host.locations.T):
            effect = slopes[..., j, None, :]
            points, share = coarsened(x, counts, effect.reshape(-1, len(x)).mean(axis=0)[None] @ x)
            shift = (effect @ points)[..., 0, :]
            own[..., places] += (
                logsumexp(shift, axis=-1, b=share) if self.is_poisson else np.vecdot(shift, share)
            )
        return self.host.profile(own)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        own, x = self.split(encoded)
        return self.host.expected(self._own(theta), own, (self.slopes(theta) @ x).mT)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        own, x = self.split(encoded)
        shift = (self.slopes(theta) @ x)[allocation % self._n_slopes, :, np.arange(len(own))]
        return self.host.simulate(self._own(theta), own, allocation, owner, rng, shift)
