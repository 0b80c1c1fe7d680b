"""Counts that are zero for certain with probability π ~ Beta(1, 1), and otherwise as usual."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from scipy.special import expit, log_expit

from pymc_moe.experts.observed import OwnLogDensity, PymcDistribution
from pymc_moe.experts.regression.likelihood import Extra, Options, RowDistribution, Tensors
from pymc_moe.experts.regression.negative_binomial import NegativeBinomial
from pymc_moe.experts.regression.poisson import CountRows, Poisson
from pymc_moe.kernels.arrays import Floats


@dataclass(frozen=True)
class _Inflated(OwnLogDensity):
    """PyMC's zero-``inflated`` form of a ``usual`` distribution.

    Its first parameter is the chance of a usual count, 1 − π. The usual parameters follow.
    """

    usual: PymcDistribution
    inflated: PymcDistribution

    def __call__(
        self, name: str, /, *parameters: TensorVariable, **options: object
    ) -> TensorVariable:
        return self.inflated(name, *parameters, **options)

    def dist(self, *parameters: TensorVariable, **options: object) -> TensorVariable:
        return self.inflated.dist(*parameters, **options)

    def log_density(self, value: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        """Write out the mixture, as PyMC 5's logp leaves a random variable in the graph."""
        chance, *of_usual = parameters
        log_usual = pt.log(chance) + pm.logp(self.usual.dist(*of_usual), value)
        return pt.switch(pt.eq(value, 0), pt.logaddexp(log_usual, pt.log1p(-chance)), log_usual)


class ZeroInflated(Poisson):
    """A mixin, to precede the usual counts' likelihood in the bases. The last extra is logit π."""

    is_poisson = False
    # PyMC's zero-inflated distribution.
    inflated: ClassVar[PymcDistribution]

    @classmethod
    def details(cls, options: Options) -> str:
        of_zeros = "a uniform prior on the probability of a structural zero"
        return ", ".join(filter(None, [super().details(options), of_zeros]))

    @property
    def extras(self) -> tuple[Extra, ...]:
        return *super().extras, Extra("zero_probability", "logit", 1.0, 1.0)

    def log_density(self, eta: Floats, extras: Floats, data: CountRows) -> Floats:
        """Return log[(1 − π) f(y)], with π added inside for a zero."""
        log_odds = extras[:, -1:]
        density = super().log_density(eta, extras, data)
        density[:, data.zeros] = np.logaddexp(density[:, data.zeros], log_odds)
        return density + log_expit(-log_odds)

    def gradient(
        self, eta: Floats, extras: Floats, data: CountRows, weight: Floats
    ) -> Sequence[Floats]:
        log_odds = extras[:, -1:]
        # In the usual distribution's gradient, a zero is weighted by its chance of being usual.
        log_usual_zero = super().log_density(eta[:, data.zeros], extras, data.at_zeros)
        usual_weight = weight.copy()
        usual_weight[:, data.zeros] *= expit(log_usual_zero - log_odds)
        by_log_odds = weight.sum(axis=1) * expit(-log_odds[:, 0]) - usual_weight.sum(axis=1)
        return *super().gradient(eta, extras, data, usual_weight), by_log_odds

    def mean(self, eta: Floats, extras: Floats, size: Floats) -> Floats:
        return expit(-extras[..., -1]) * super().mean(eta, extras, size)

    def simulate(
        self, eta: Floats, extras: Floats, size: Floats, rng: np.random.Generator
    ) -> np.ndarray:
        is_usual = rng.random(len(eta)) > expit(extras[:, -1])
        # The usual draw calls this class's mean, which must not count the zeros a second time.
        without_zeros = extras.copy()
        without_zeros[:, -1] = -np.inf
        return np.where(is_usual, super().simulate(eta, without_zeros, size, rng), 0)

    def distribution(
        self, predictor: TensorVariable, shown: Tensors, size: TensorVariable
    ) -> RowDistribution:
        usual = super().distribution(predictor, shown, size)
        parameters = [1 - shown["zero_probability"], *usual.parameters]
        return RowDistribution(_Inflated(usual.kind, self.inflated), parameters)


class ZeroInflatedPoisson(ZeroInflated, Poisson):
    """Poisson counts, with further zeros."""

    title = "zero-inflated Poisson"
    stem = "zero_inflated_poisson_"
    inflated = pm.ZeroInflatedPoisson


class ZeroInflatedNegativeBinomial(ZeroInflated, NegativeBinomial):
    """Negative binomial counts, with further zeros."""

    title = "zero-inflated negative binomial"
    stem = "zero_inflated_negativebinomial_"
    inflated = pm.ZeroInflatedNegativeBinomial
