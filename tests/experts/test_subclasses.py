"""Users' subclasses of ``priors.base``, and of ``experts.base``, which is internal."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe.experts.base import Experts
from pymc_moe.priors.base import Prior, Scales
from tests.examples import fit, survey


@dataclass(frozen=True)
class Student(Prior):
    """v ~ InverseGamma(2, 1)."""

    local_names = ("v",)

    def add_variables(self, prefix, dims):
        return pm.InverseGamma(prefix + "v", 2.0, 1.0, dims=dims)

    def start(self):
        return [1.0], []

    def variance_of(self, local):
        return local[..., 0]

    def draw_local(self, hyper, n, rng):
        return 1 / rng.gamma(2.0, size=(len(hyper), n, 1))

    def update(self, beta, scales, rng):
        return Scales(
            ((1 + beta**2 / 2) / rng.gamma(2.5, size=beta.shape))[..., None], scales.hyper
        )


def test_a_prior_serves_the_gate_and_a_regression():
    experts = moe.LinearRegression("u ~ w", Student())
    model = moe.build_model(survey(400), experts, "x + w", 2, prior=Student())
    found = moe.summary(model, idata := fit(model))
    assert {"v", "coef_prior_v"} < set(idata.posterior)
    assert list(found.selected.index.unique("covariate")) == ["x"]
    np.testing.assert_allclose(found.profiles["mean"].xs("u ~ w", level=1), 0.5, atol=0.2)


def test_a_subclass_of_the_internal_experts_is_told_what_to_write():
    with pytest.raises(TypeError, match=r"Mine derives from Experts.*CustomFamily"):

        class Mine(Experts):
            pass

    with pytest.raises(ImportError, match=r"Parameter was for subclasses.*CustomFamily"):
        from pymc_moe.experts.base import Parameter  # noqa: F401


@pytest.mark.thorough
def test_importing_the_package_changes_nothing_in_pymc():
    code = """
import sys, pymc
def functions():
    own = [(n, m) for n, m in list(sys.modules.items()) if n.split(".")[0] == "pymc"]
    return {(n, k): v for n, m in own for k, v in vars(m).items() if callable(v)}
before = functions()
import pymc_moe
pymc_moe.build_model
after = functions()
assert all(after[key] is value for key, value in before.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
