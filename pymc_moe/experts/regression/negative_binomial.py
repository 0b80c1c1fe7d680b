"""Counts with variance μ + φμ², where √φ ~ HalfNormal(1), so that φ can be all but zero."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import betaln, digamma, gammaln

from pymc_moe.experts.regression.likelihood import Extra, Options, RowDistribution, Tensors
from pymc_moe.experts.regression.poisson import CountRows, Poisson
from pymc_moe.kernels.arrays import Floats


def _shape(extras: Floats) -> Floats:
    """Return α = 1/φ. It is capped at e³⁵, where the counts are Poisson to every digit."""
    return np.exp(-np.maximum(extras[..., :1], -35.0))


class NegativeBinomial(Poisson):
    """The first extra is log φ. Functions of y and α are computed once for each distinct count."""

    title = "negative binomial"
    stem = "negativebinomial_"
    is_poisson = False

    @classmethod
    def details(cls, options: Options) -> str:
        return "a half-normal prior on the root of the dispersion"

    @property
    def extras(self) -> tuple[Extra, ...]:
        # The square of a standard half-normal is Gamma(½, ½).
        return (Extra("dispersion", "log", 0.5, 0.5, identifies=False),)

    def log_density(self, eta: Floats, extras: Floats, data: CountRows) -> Floats:
        """Return log[Γ(α + y) / (Γ(α) α^y)] + log(μ^y / y!) − (α + y) log(1 + μ/α)."""
        values, which = data.distinct
        alpha = _shape(extras)
        # The first term, through the beta function, which stays accurate for a large α.
        rising = gammaln(values + 1) - betaln(alpha, values + 1) - np.log(alpha + values)
        rising -= values * np.log(alpha)
        tail = (alpha + data.y) * np.log1p(data.mean(eta) / alpha)
        return rising[:, which] + data.y * eta + data.constant - tail

    def gradient(
        self, eta: Floats, extras: Floats, data: CountRows, weight: Floats
    ) -> Sequence[Floats]:
        values, which = data.distinct
        alpha = _shape(extras)
        ratio = data.mean(eta) / alpha
        by_eta = (data.y - alpha * ratio) / (1 + ratio)
        # For a large α the two digammas differ only in digits that floats lack.
        series = values * (1 - 0.5 * (values - 1) / alpha)
        exact = alpha * (digamma(values + alpha) - digamma(alpha))
        rising = np.where(alpha > 1e6 * (1 + values), series, exact)
        by_log_dispersion = alpha * np.log1p(ratio) + by_eta - rising[:, which]
        return weight * by_eta, np.vecdot(weight, by_log_dispersion)

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        alpha = _shape(extras)[:, 0]
        # It is a Poisson whose mean has a gamma factor.
        return super().simulate(eta, extras, size * rng.gamma(alpha, 1 / alpha), rng)

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        return RowDistribution(
            pm.NegativeBinomial, [size * pm.math.exp(predictor), 1 / shown["dispersion"]]
        )
