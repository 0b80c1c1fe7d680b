"""Effects of a covariate that the gate's offset reads too."""

import numpy as np
import pymc as pm
import pytest
from scipy.special import softmax

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.prediction.population import Population
from tests.examples import fit
from tests.own_models.test_gate import DATA, normal

ROWS = DATA.assign(urban=DATA["school"] % 2)
X, URBAN = ROWS["x"].to_numpy(), ROWS["urban"].to_numpy()


def with_offset(column):
    with pm.Model(coords={"component": range(2)}) as model:
        offset = column()[:, None] * pm.Normal("u", dims="component")
        z = moe.Gate("z", ROWS, "x + urban", offset=offset)
        normal(z, pm.Normal("mu", 0, 5, dims="component"))
    return model


def average(model, name, value):
    """Return the mean probabilities where u is (0, 1) and all else is zero."""
    bound = bound_model_of(model)
    x = np.zeros(bound.arrays.size)
    (experts,) = bound.arrays.experts
    x[bound.arrays.slices[0]] = experts.from_values({"u": [0, 1], "mu": [0, 0]})
    return Population.of(bound, None).averages(x[None], {name: [value]})[name][0].by_draw[0]


def test_the_offset_follows_numbers_and_levels():
    model = with_offset(lambda: pm.Data("age", X) ** 2 - pm.math.constant(2 * URBAN - 1))
    for name, value, offset in (("x", 2.0, 5 - 2 * URBAN), ("urban", 0, X**2 + 1)):
        expected = softmax([0 * offset, offset], axis=0).mean(axis=1)
        np.testing.assert_allclose(average(model, name, value), expected)


@pytest.mark.thorough
def test_a_function_of_the_covariate_that_was_computed_outside_is_refused():
    with pytest.raises(ValueError, match=r"reads 'square'.*pm\.Data\('x'"):
        average(with_offset(lambda: pm.Data("square", X**2)), "x", 1.0)


@pytest.mark.thorough
@pytest.mark.usefixtures("short_search")
def test_marginal_effects_and_the_plot_follow_it():
    model = with_offset(lambda: pm.Data("age", X) ** 2)
    idata = fit(model, 20, tune=20, chains=1)
    beta, u = (idata.posterior[name].to_numpy()[0] for name in ("beta", "u"))

    def shares(x):
        logits = beta @ np.array([1 + 0 * x, x, URBAN]) + u[..., None] * x**2
        return softmax(logits, axis=1).mean(axis=2)

    effects = moe.marginal_effects(model, idata)["mean"].xs("x", level=1)
    np.testing.assert_allclose(effects, (shares(X + 1e-6) - shares(X)).mean(0) / 1e-6, atol=1e-4)
    at, drawn = moe.plot_class_probability(model, idata, "x").lines[0].get_data()
    assert drawn[0] == pytest.approx(np.median(shares(at[0] + 0 * X)[:, 0]))
