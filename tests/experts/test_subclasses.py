"""Families of one's own: one that spells out every conversion, and one that declares them."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe.experts.base import Experts, Family, Observed, Outcome, Parameter, Profile, Variable
from tests.examples import fit, survey
from tests.results.test_relabelling import raw_draws


class Declared(Experts):
    """u ~ N(mean_k, 1), with mean_k ~ N(0, 25)."""

    observed, outcomes = Observed("seen", ("obs",)), (Outcome("u", "u"),)

    def declare(self):
        return [Parameter("mean")]

    def encode(self, frame):
        return frame[["u"]].to_numpy()

    def log_density(self, theta, data):
        return -0.5 * ((data.T - theta[:, None]) ** 2 + np.log(2 * np.pi))

    def log_prior(self, theta):
        return -0.5 * (theta**2 / 25 + np.log(50 * np.pi)).sum(), -theta / 25

    def draw(self, theta, data, counts, variance, rng):
        precision = counts.sum(axis=1) + 1 / 25
        return rng.normal(counts @ data[:, 0] / precision, precision**-0.5)

    def add_variables(self, encoded, allocation):
        mean = pm.Normal("mean", 0, 5, dims="component")
        pm.Normal("seen", mean[allocation], observed=encoded[:, 0], dims="obs")

    def expected(self, theta, encoded):
        return theta[:, None, None]

    def simulate(self, theta, encoded, allocation, rng):
        return rng.normal(theta[allocation])[:, None]


class SpeltOut(Declared):
    declare, width = Experts.declare, property(lambda self: 1)

    def coords(self):
        return {}

    def to_values(self, theta):
        return {"mean": theta}

    def from_values(self, values):
        return values["mean"]

    def report(self, theta):
        return {"mean": Variable(("component",), theta)}

    def restore(self, posterior):
        return posterior["mean"]

    def profile(self, theta):
        return Profile(["mean"], theta[..., None])


@dataclass(frozen=True)
class Own(Family):
    experts: type

    def responses(self):
        return ("u",)

    def bind(self, frame, n_classes, suffix):
        return self.experts(n_classes, suffix)


@pytest.mark.parametrize("run", [fit, raw_draws])
def test_both_give_the_same_fit(run):
    models = [moe.build_model(survey(150), Own(kind), "x", 2) for kind in (Declared, SpeltOut)]
    one, other = (moe.summary(model, run(model, 100)) for model in models)
    assert str(one) == str(other)
    np.testing.assert_allclose(one.profiles["mean"], [0, 4], atol=0.4)
