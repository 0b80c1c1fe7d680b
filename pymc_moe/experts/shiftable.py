"""Experts on whose responses covariates can act directly, by shifting them."""

from abc import ABC, abstractmethod
from typing import Generic

from pymc_moe.experts.base import Data
from pymc_moe.kernels.arrays import Floats, Ints


class Shiftable(ABC, Generic[Data]):
    """A shift is added to each of J responses' standardised mean, log rate or linear predictor.

    For K classes and U rows it is (1 or K, J, U). For N encoded rows, ``add_variables`` and
    ``simulate`` take one as (N, J), and ``expected`` as (1 or K, N, J).
    """

    @property
    @abstractmethod
    def shift_units(self) -> Floats:
        """What a shift of one is in each response's own units, (J,)."""

    @property
    @abstractmethod
    def locations(self) -> Ints:
        """The places in ``theta``, (K, J), to which a profile adds the class's average shift."""

    @abstractmethod
    def shifted_density(self, theta: Floats, data: Data, shift: Floats) -> Floats:
        """Return each class's log density of each row, (K, U), once it is shifted."""

    @abstractmethod
    def shifted_gradient(
        self, theta: Floats, data: Data, shift: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        """Return the gradient of Σ weight · log density in ``theta``, and in shifts, (K, J, U)."""
