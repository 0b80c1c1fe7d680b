"""Direct effects on a mean, a log rate or a regression's linear predictor."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy.special import logsumexp

from pymc_moe.experts.base import Data, Observed
from pymc_moe.experts.dependence.covariates import coarsened
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.experts.dependence.residuals import OwnResiduals, Records, Residual, shift_residuals
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import Continuous, Counts, is_poisson, outcome_variances
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class WithShifts(Extended[Data], Continuous, Counts, OwnResiduals):
    """One :class:`Shiftable` host, to each of whose J responses the covariates add x'γ_j."""

    @cached_property
    def host(self) -> Any:
        """The family without its direct effects."""
        return self.hosts[0]

    @cached_property
    def _host_places(self) -> Ints:
        _, places = self.parts[0]
        return places

    def host_theta(self, theta: Floats) -> Floats:
        """Return a copy of the host's parameters, (..., any)."""
        return theta[..., self._host_places]

    # Data

    def clusterable(self, encoded: Floats) -> Floats:
        of_host, _ = self.split(encoded)
        return self.host.clusterable(of_host)

    def host_counts(self, data: Data, counts: Floats) -> Floats:
        return counts

    # The PyMC model

    def add_variables(self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints) -> None:
        _, shift = self.add_terms(encoded, allocation)
        of_host, _ = self.split(encoded)
        self.host.add_variables(of_host, allocation, owner, shift)

    @property
    def observed(self) -> Observed:
        return self.host.observed

    # Prediction

    @property
    def is_poisson(self) -> bool:
        return is_poisson(self.host)

    def outcome_variances(self, theta: Floats) -> Floats | None:
        return outcome_variances(self.host, self.host_theta(theta))

    def profile_among(self, theta: Floats, encoded: Floats, counts: Floats) -> Profile:
        """Return the host's profile, with each class's average shift added to its locations."""
        shifted = self.host_theta(theta)
        _, x = self.split(encoded)
        slopes = self.slopes(theta)
        for j, places in enumerate(self.host.locations.T):
            effect = slopes[..., j, None, :]  # (..., 1 or K, 1, Q)
            mean_effect = effect.reshape(-1, len(x)).mean(axis=0)
            # Averaging over a few typical rows saves a pass over all rows for each draw.
            points, share = coarsened(x, counts, mean_effect[None] @ x)
            shift = (effect @ points)[..., 0, :]  # (..., K, n)
            if self.is_poisson:
                # The average is of the rates, and not of their logarithms.
                shifted[..., places] += logsumexp(shift, axis=-1, b=share)
            else:
                shifted[..., places] += np.vecdot(shift, share)
        return self.host.profile(shifted)

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        of_host, x = self.split(encoded)
        return self.host.expected(self.host_theta(theta), of_host, (self.slopes(theta) @ x).mT)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        of_host, x = self.split(encoded)
        shift = self.row_shifts(theta, x, allocation)
        return self.host.simulate(self.host_theta(theta), of_host, allocation, owner, rng, shift)


class ShiftedRows(NamedTuple):
    """The host's data of U rows, and their covariates ``x``, (Q, U)."""

    of_host: Any
    x: Floats


@dataclass(frozen=True, eq=False)
class Shifted(WithShifts[ShiftedRows]):
    """Direct effects on a host whose records are independent given the class."""

    def prepare(self, encoded: Floats) -> ShiftedRows:
        of_host, x = self.split(encoded)
        return ShiftedRows(self.host.prepare(of_host), x)

    def host_data(self, data: ShiftedRows) -> list[Any]:
        return [data.of_host]

    # The density

    def log_density(self, theta: Floats, data: ShiftedRows) -> Floats:
        shift = self.slopes(theta) @ data.x
        return self.host.shifted_density(self.host_theta(theta), data.of_host, shift)

    def shifted_gradient(
        self, theta: Floats, data: ShiftedRows, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Return the gradients in the host's parameters, and in the shifts, (K, J, U)."""
        shift = self.slopes(theta) @ data.x
        return self.host.shifted_gradient(self.host_theta(theta), data.of_host, shift, weight)

    def gradient(self, theta: Floats, data: ShiftedRows, weight: Floats) -> Floats:
        gradient = np.empty(self.size)
        gradient[self._host_places], by_shift = self.shifted_gradient(theta, data, weight)
        self.pull_back_slopes(by_shift @ data.x.T, gradient)
        return gradient

    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        weight = np.ones((self.n_classes, len(records.encoded)))
        _, slopes = self.shifted_gradient(theta, records.data, weight)
        return shift_residuals(self.host, slopes)
