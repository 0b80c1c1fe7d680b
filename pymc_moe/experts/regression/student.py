"""y = μ + σ t_ν, with ν ~ Gamma(2, 0.1)."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import betaln, digamma

from pymc_moe.experts.observed import ByName
from pymc_moe.experts.regression.gaussian import LocationScale
from pymc_moe.experts.regression.likelihood import (
    Extra,
    Options,
    RowDistribution,
    Tensors,
)
from pymc_moe.kernels.arrays import Floats


class Student(LocationScale[Floats]):
    """Outliers stay in their class. Its "mean" is μ, which is the median too."""

    title = "Student-t"
    stem = "t_"

    @classmethod
    def details(cls, options: Options) -> str:
        return "a Gamma(2, 0.1) prior on the degrees of freedom"

    @property
    def extras(self) -> tuple[Extra, ...]:
        return *super().extras, Extra("nu", "log", 2.0, 0.1, identifies=False)

    def variance(self, shown: Mapping[str, Floats]) -> Floats | None:
        return np.full(shown["sigma"].shape, np.nan)

    def squared_scale(self, shown: Mapping[str, Floats]) -> Floats:
        return shown["sigma"] ** 2

    def prepare(self, y: Floats, size: Floats) -> Floats:
        return self.linked(y, size)

    def log_density(self, eta: Floats, extras: Floats, data: Floats) -> Floats:
        precision, nu = np.exp(extras.T[..., None])
        constant = 0.5 * np.log(precision / nu) - betaln(0.5 * nu, 0.5) - math.log(self.unit)
        return constant - 0.5 * (nu + 1) * np.log1p((data - eta) ** 2 * (precision / nu))

    def gradient(
        self, eta: Floats, extras: Floats, data: Floats, weight: Floats
    ) -> Sequence[Floats]:
        precision, nu = np.exp(extras.T)
        residual = data - eta
        n = weight.sum(axis=1)
        ratio = residual**2 * (precision / nu)[:, None]
        by_eta = weight * residual * (precision * (nu + 1) / nu)[:, None] / (1 + ratio)
        by_log_precision = 0.5 * (n - np.vecdot(by_eta, residual))
        # ν acts through the constant and the exponent, and through precision / ν.
        by_half_nu = n * (digamma(0.5 * nu + 0.5) - digamma(0.5 * nu))
        by_half_nu -= np.vecdot(weight, np.log1p(ratio))
        return by_eta, by_log_precision, 0.5 * nu * by_half_nu - by_log_precision

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        precision, nu = np.exp(extras.T)
        return self.centre + self.unit * (eta + rng.standard_t(nu) / np.sqrt(precision))

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        kind = ByName(pm.StudentT, ("nu", "mu", "sigma"))
        return RowDistribution(kind, [shown["nu"], predictor, shown["sigma"]])
