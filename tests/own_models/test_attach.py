import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_moe as moe
from pymc_moe.kernels.posterior.convergence import effective_size
from tests.examples import ITEMS, fit, mean, survey

pytestmark = pytest.mark.usefixtures("short_search")


def bernoulli_model(data, container=True, **options):
    with pm.Model(coords={"component": range(2), "item": ITEMS}):
        y = pm.Data("y", data[ITEMS].to_numpy()) if container else data[ITEMS].to_numpy()
        p = pm.Beta("p", 1, 1, dims=("component", "item"))
        return moe.attach_gate(
            data, pm.logp(pm.Bernoulli.dist(p), y[:, None]).sum(axis=-1), "x + w", **options
        )


@pytest.mark.slow
def test_a_custom_bernoulli_has_the_built_in_posterior():
    data = survey(120)
    custom, built_in = (
        bernoulli_model(data),
        moe.build_model(data, moe.Bernoulli(ITEMS), "x + w", 2),
    )
    fits = fit(custom, 400, tune=150), fit(built_in, 2000)
    for name in ("p", "beta_raw", "share"):
        draws = [
            idata.posterior[name].to_numpy().reshape(2, idata.posterior.sizes["draw"], -1)
            for idata in fits
        ]
        for values in (draws, [np.abs(d - draws[1].mean(axis=(0, 1))) for d in draws]):
            error = np.sqrt(
                sum(v.var(axis=(0, 1)) / effective_size(v, ranked=False) for v in values)
            )
            assert (
                np.abs(values[0].mean(axis=(0, 1)) - values[1].mean(axis=(0, 1))) < 4 * error
            ).all()
    new = survey(7, seed=9)
    np.testing.assert_allclose(
        moe.membership(custom, fits[0], new), moe.membership(built_in, fits[1], new), atol=0.02
    )
    assert "p[5]" in str(moe.summary(custom, fits[0]))
    assert moe.class_probabilities(custom, fits[0], new[["x", "w"]])["mean"].shape == (7, 2)
    for unavailable in (
        moe.bridge_sampling,
        moe.posterior_predictive,
        moe.expected_responses,
        moe.local_independence,
    ):
        with pytest.raises(NotImplementedError, match="attach_gate"):
            unavailable(custom, fits[0])


@pytest.mark.thorough
def test_student_t_experts_with_a_shared_variable_and_a_row_left_out():
    data = survey(150).set_axis(np.arange(150)[::-1])
    data.loc[3, "x"] = np.nan
    with pm.Model(coords={"component": ["big", "small"]}):
        nu, mu = pm.Gamma("nu", 4, 0.5), pm.Normal("mu", 0, 5, dims="component")
        law = pm.StudentT.dist(nu, mu=mu, sigma=pm.HalfNormal("sigma", 2, dims="component"))
        with pytest.warns(moe.DataWarning, match="1 of 150"):
            model = moe.attach_gate(data, pm.logp(law, data[["u"]].to_numpy()), "x")
    idata = fit(model, 40, tune=60, chains=1, log_likelihood=True, initvals={"mu": [0, 4]})
    np.testing.assert_allclose(mean(idata, "mu"), [0, 4], atol=0.5)
    found = moe.membership(model, idata).dropna()
    assert (
        found.idxmax(axis=1) == pd.Series(["big", "small"])[data["z"].drop(3)].to_numpy()
    ).mean() > 0.9
    with pytest.raises(ValueError, match="only be evaluated on the training rows"):
        moe.membership(model, idata, data)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda u: pm.logp(pm.Normal.dist(pm.Normal("mu", dims="component")), u).T,
            "must have shape",
        ),
        (
            lambda u: pm.logp(pm.Normal.dist(pm.Normal("mu", shape=2)), u),
            "No variable has the dimension",
        ),
        (
            lambda u: pm.logp(pm.Normal.dist(pm.Normal("beta", dims="component")), u),
            "needs the names 'beta'",
        ),
        (
            lambda u: pm.logp(pm.Normal.dist(pm.Poisson("mu", 1, dims="component")), u),
            "must be continuous",
        ),
        (
            lambda u: pm.logp(pm.Normal.dist(pm.Normal("mu", dims="component")), u * np.nan),
            "not finite",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    data = survey(20)
    with pm.Model(coords={"component": range(2)}), pytest.raises(ValueError, match=message):
        moe.attach_gate(data, make(data[["u"]].to_numpy()), "x")


def test_minus_one_in_the_users_own_observations_is_no_gap():
    with bernoulli_model(survey(20)) as model:
        pm.DiscreteUniform("change", -2, 2, observed=[-1, 0, 2])
    idata = fit(model, 2, tune=2, chains=1)
    assert idata.observed_data["change"].to_numpy().tolist() == [-1, 0, 2]
