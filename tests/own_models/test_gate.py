"""The gate in models that the user writes."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from scipy.special import log_softmax, logsumexp, softmax

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import ITEMS, fit, mean, survey

DATA = survey(120).assign(school=lambda d: d.index % 4)
COORDS = {"component": range(2), "school": range(4), "item": ITEMS}
RUN = {"chains": 1, "progressbar": False, "compute_convergence_checks": False, "random_seed": 1}
pytestmark = pytest.mark.usefixtures("short_search")


def multilevel(data=DATA, n_classes=2, **options):
    with pm.Model(coords=COORDS | {"component": range(n_classes)}) as model:
        spread, u = pm.HalfNormal("spread", 1), pm.Normal("u", dims=("component", "school"))
        offset = (spread * u).T[pm.Data("in_school", data["school"])]
        z = moe.Gate("z", data, "x + w", offset=offset, **options)
        mu = pm.Normal("mu", 0, 5, dims="component")
        pm.StudentT("y", 5, mu=mu[z], observed=pm.Data("seen", data["u"]), dims="obs")
    return model


def simple(add, **options):
    """A model with a gate and a mean for each class, to which ``add(z, mu)`` adds."""
    with pm.Model(coords=COORDS) as model:
        add(moe.Gate("z", DATA, "x", **options), pm.Normal("mu", 0, 5, dims="component"))
    return model


def normal(z, mu):
    return pm.Normal("y", mu[z], observed=DATA["u"])


def plain(model, draws=60, tune=60, **options):
    return pm.sample(draws, tune=tune, model=model, **RUN | options)


@cache
def fitted():
    model = multilevel()
    return model, fit(model, 100, chains=1, log_likelihood=True)


def by_hand(idata, data=DATA):
    """Return each draw's log gate probabilities and log densities, (S, K, N)."""
    beta, u, spread, mu = (idata.posterior[n].to_numpy()[0] for n in ("beta", "u", "spread", "mu"))
    eta = beta @ np.vstack([np.ones(len(data)), data.x, data.w])
    eta += spread[:, None, None] * u[:, :, data.school]
    return log_softmax(eta, axis=1), stats.t.logpdf(data.u.to_numpy(), 5, mu[..., None])


def test_plain_pymc_gives_the_gate_to_our_steps_and_the_rest_to_nuts():
    built = moe.build_model(DATA, moe.Bernoulli(ITEMS), "x", 2, prior=moe.SSVS())
    for model, theirs in ((multilevel(), {"spread_log__", "u", "mu"}), (built, set())):
        for step, values in assign_step_methods(model)[1].items():
            ours = {value.name for value in model.value_vars} - theirs
            assert {value.name for value in values} == (theirs if step is pm.NUTS else ours)
            assert step is pm.NUTS or step.__module__.startswith("pymc_moe")
    found = mean(moe.relabel(plain(built)), "p")
    np.testing.assert_allclose(found.mean(axis=1), [0.9, 0.1], atol=0.08)


@pytest.mark.thorough
def test_results_count_the_offset():
    model, idata = fitted()
    log_gate, log_f = by_hand(idata)
    np.testing.assert_allclose(mean(idata, "mu"), [0, 4], atol=0.5)
    np.testing.assert_allclose(idata.posterior["share"][0], np.exp(log_gate).mean(axis=2))
    np.testing.assert_allclose(idata.log_likelihood["responses"][0], logsumexp(log_gate + log_f, 1))
    np.testing.assert_allclose(moe.membership(model, idata).T, softmax(log_gate + log_f, 1).mean(0))
    found = moe.class_probabilities(model, idata)["mean"]
    np.testing.assert_allclose(found.T, np.exp(log_gate).mean(axis=0))
    moved = [np.exp(by_hand(idata, DATA.assign(x=DATA.x + h))[0]).mean((0, 2)) for h in (0, 1e-5)]
    effects = moe.marginal_effects(model, idata)["mean"].xs("x", level=1)
    np.testing.assert_allclose(effects, (moved[1] - moved[0]) / 1e-5, atol=1e-4)
    summary = moe.summary(model, idata)
    assert list(summary.selected.index) == [(1, "x")]
    assert list(summary.profiles.index) == [(0, "mu"), (1, "mu")]
    assert "z" not in idata.posterior


def test_the_plots_and_pymcs_tools_work():
    model, idata = fitted()
    for plot in (moe.plot_profiles, moe.plot_gate, moe.plot_certainty, moe.plot_point_process):
        assert plot(model, idata).has_data()
    assert moe.plot_class_probability(model, idata, "x").has_data()
    assert "beta" in pm.model_to_graphviz(model).source
    assert pm.sample_prior_predictive(5, model=model, random_seed=1).prior["z"].shape == (1, 5, 120)
    replicates = moe.posterior_predictive(model, idata, random_seed=1).posterior_predictive["y"]
    assert len(model.observed_RVs) == 1
    expected = (np.exp(by_hand(idata)[0]) * idata.posterior["mu"].to_numpy()[0, :, :, None]).sum(1)
    assert np.abs(stats.ttest_1samp(replicates[0] - expected, 0).statistic).max() < 4.5
    found = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False)
    np.testing.assert_allclose(found["y"][0], logsumexp(sum(by_hand(idata)), axis=1))


def test_pymcs_log_likelihood_sums_the_classes_out_even_if_they_were_kept():
    model = moe.build_model(DATA, moe.Bernoulli(ITEMS), "x", 2)
    raw = plain(model, 10, 10)
    expected = moe.compute_log_likelihood(model, raw).log_likelihood["responses"]
    pm.compute_log_likelihood(raw, model=model)
    np.testing.assert_allclose(raw.log_likelihood["responses"], expected)


def test_new_rows_come_in_through_set_data_or_as_data():
    (model, idata), new = fitted(), survey(7, seed=3).assign(school=[0, 1, 2, 3, 0, 1, 2])
    log_gate, log_f = by_hand(idata, new)
    expected = softmax(log_gate + log_f, axis=1).mean(axis=0).T
    np.testing.assert_allclose(moe.membership(model, idata, new), expected)
    with pytest.raises(ValueError, match="offset is known only for the model's own rows"):
        moe.class_probabilities(model, idata, new)
    with model.copy() as other:
        pm.set_data(moe.gate_data(new))
        with pytest.raises(ValueError, match="'seen' now has 120 rows"):
            moe.sample(other)
        pm.set_data({"in_school": new["school"], "seen": new["u"]})
        drawn = pm.sample_posterior_predictive(
            idata, var_names=["z"], random_seed=1, progressbar=False
        )
    np.testing.assert_allclose(moe.membership(other, idata), expected)
    chance = moe.class_probabilities(other, idata)["mean"][1]
    np.testing.assert_allclose(chance, np.exp(log_gate[:, 1]).mean(axis=0))
    np.testing.assert_allclose(
        drawn.posterior_predictive["z"].mean(("chain", "draw")), chance, atol=0.2
    )


def test_a_built_model_predicts_through_set_data():
    experts = [moe.LinearRegression("u ~ w"), moe.Poisson(["n"], exposure="time")]
    model, new = moe.build_model(DATA, experts, "x + region", 2), survey(9, seed=2)
    idata = fit(model, 400, chains=1)
    before = str(moe.summary(model, idata))
    pm.set_data(moe.gate_data(new[["x", "region", "w", "time"]], model), model)
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    expected = moe.expected_responses(model, idata, new)["mean"]
    for name, column in (("outcome", "u"), ("counts", "n")):
        values = drawn.posterior_predictive[name].to_numpy().reshape(400, 9)
        assert (
            np.abs(stats.ttest_1samp(values, expected[column].to_numpy()[None]).statistic).max() < 4
        )
    assert str(moe.summary(model, idata)) == before
    with pytest.raises(ValueError, match="serves only to predict"):
        moe.sample(model)


PERSON = np.random.default_rng(0).integers(120, size=200)
GAPS = DATA["u"].mask(DATA.index % 9 == 0)
TERMS = {
    "two responses": lambda z, mu: (
        normal(z, mu),
        pm.Poisson("n", pt.exp(mu[z] / 4), observed=DATA.n),
    ),
    "items by rows": lambda z, mu: pm.Bernoulli(
        "y", pm.Beta("p", 2, 2, dims=("item", "component"))[:, z], observed=DATA[ITEMS].T.to_numpy()
    ),
    "repeated rows": lambda z, mu: pm.Normal("y", mu[z[PERSON]], observed=np.linspace(-1, 5, 200)),
    "some rows": lambda z, mu: pm.Normal("y", mu[z][::3], observed=DATA.u[::3]),
    "a summed potential": lambda z, mu: pm.Potential(
        "y", -((mu[z] - DATA.u.to_numpy()) ** 2).sum()
    ),
    "a switch": lambda z, mu: pm.Normal("y", pt.switch(pt.eq(z, 0), 0, mu.sum()), observed=DATA.u),
    "a latent trait": lambda z, mu: pm.Normal("y", pm.Normal("trait", mu[z]), observed=DATA.u),
    "another use": lambda z, mu: (
        normal(z, mu),
        pm.Normal("v", mu.sum(), pm.HalfNormal("s"), observed=1),
    ),
}


@pytest.mark.parametrize("terms", TERMS)
def test_the_moves_see_the_models_own_logp(terms):
    model, rng = simple(TERMS[terms], prior=moe.Ridge()), np.random.default_rng(0)
    points, logp, gaps = PointMap(gate_of(model)), model.compile_logp(), []
    arrays, point = points.arrays, model.initial_point()
    for _ in range(3):
        state = points.read(point)
        state.x[arrays.active] = 0.5 * rng.standard_normal(len(arrays.active))
        point = points.write(state, point, ["gate", "experts"], rng) | {
            "z": rng.integers(2, size=120)
        }
        x, rows = state.x, arrays.rows
        joint = np.log(arrays.chance(x)) + arrays.log_density(x)[:, rows.pattern]
        ours = joint[point["z"], rows.of_individual].sum() + arrays.log_expert_prior(x)
        gaps.append(logp(point) - ours + (point["beta_raw"] ** 2).sum() / 20)
    assert np.ptp(gaps) < 1e-7
    step = 1e-6 * rng.standard_normal(len(x))
    change = arrays.log_target(x + step)[0] - arrays.log_target(x - step)[0]
    assert 2 * arrays.log_target(x)[1] @ step == pytest.approx(change, rel=1e-4)


def test_the_gradient_goes_through_the_offset():
    arrays, rng = bound_model_of(multilevel(n_classes=3)).arrays, np.random.default_rng(0)
    x, steps = 0.5 * rng.standard_normal(arrays.size), 1e-6 * np.eye(arrays.size)
    slopes = [(arrays.log_target(x + h)[0] - arrays.log_target(x - h)[0]) / 2e-6 for h in steps]
    np.testing.assert_allclose(arrays.log_target(x)[1], slopes, atol=1e-5)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (
            lambda z, mu: pm.Potential("chain", pt.eq(z[1:], z[:-1]) * 1.0),
            "'chain' depends on the classes of several",
        ),
        (
            lambda z, mu: pm.Potential("pair", pt.eq(z[3], z[77]) * 1.0),
            "'pair' depends on the classes of several",
        ),
        (
            lambda z, mu: pm.Normal("m", mu[z].mean(), observed=1),
            "'m' depends on the classes of several",
        ),
        (
            lambda z, mu: pm.Potential("p", pm.modelcontext(None)["beta"].sum()),
            "'p' depends on the gate's",
        ),
        (
            lambda z, mu: pm.Normal("s", pm.modelcontext(None)["share"][0], observed=1),
            "'s' depends on the gate's",
        ),
    ],
)
def test_what_would_break_a_conditional_is_refused_by_name(add, message):
    model = simple(add)
    for run in (plain, moe.sample):
        with pytest.raises(ValueError, match=message):
            run(model)


def test_with_a_step_of_the_users_for_the_coefficients_the_classes_are_still_exact():
    with simple(lambda z, mu: pm.Normal("y", 3.0 * z, observed=DATA.u), prior=moe.Ridge()) as model:
        pm.Potential("tight", -1e6 * (model["beta_raw"] ** 2).sum())
        raw = plain(model, 300, 0, step=pm.Metropolis([model["beta_raw"], model["mu"]]))
    expected = softmax(stats.norm.logpdf(DATA.u, [[0], [3]]), axis=0)[1]
    assert (np.abs(mean(raw, "z") - expected) < 4.5 * np.sqrt(0.25 / 300)).all()


@pytest.mark.parametrize(
    ("make", "n_pinned"),
    [
        (lambda: pm.Normal("mu", dims="component"), 0),
        (lambda: pm.Normal("mu", pm.Normal("centre"), dims="component"), 0),
        (lambda: pm.Normal("mu", [0, 0, 1], dims="component"), 3),
        (lambda: pm.Normal("mu", shape=3), 3),
        (lambda: pm.ZeroSumNormal("mu", dims="component"), 3),
        (lambda: pm.Normal("mu", dims="component") * [1, 1, 2], 3),
        (
            lambda: pm.Normal(
                "mu",
                dims="component",
                transform=pm.distributions.transforms.ordered,
                initval=[-1, 0, 1],
            ),
            3,
        ),
    ],
)
def test_labels_are_exchangeable_only_where_the_model_is_symmetric(make, n_pinned):
    with pm.Model(coords={"component": range(3)}) as model:
        normal(moe.Gate("z", DATA, "x"), make())
    assert bound_model_of(model).arrays.gate.n_pinned == n_pinned


@pytest.mark.thorough
def test_classes_with_their_own_priors_keep_their_labels():
    with pm.Model(coords={"component": ["high", "low"]}) as model:
        normal(moe.Gate("z", DATA, "x"), pm.Normal("mu", [4, 0], 0.5, dims="component"))
    idata = moe.relabel(plain(model))
    np.testing.assert_allclose(mean(idata, "mu"), [4, 0], atol=0.5)
    assert (mean(idata, "z").round() == 1 - DATA.z).mean() > 0.9
    assert moe.summary(model, idata).reference == "high"


@pytest.mark.thorough
def test_observed_classes_give_the_built_in_regression():
    data = DATA.assign(kind=np.array(["no", "yes"])[DATA.z])
    built = moe.build_model(data, None, "x + w", labels="kind")
    with pm.Model() as own:
        moe.Gate("z", data, "x + w", observed="kind")
    latent = pm.observe(simple(lambda z, mu: None), {"z": DATA.z.to_numpy()})
    ours, theirs = (moe.summary(m, fit(m, 500, chains=1)).gate for m in (own, built))
    assert list(ours.index) == list(theirs.index)
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.3 * theirs["sd"]).all()
    slope = mean(moe.relabel(plain(latent)), "beta")[1, 1]
    assert slope == pytest.approx(theirs["mean"]["yes", "x"], abs=0.2)


@pytest.mark.thorough
def test_some_classes_may_be_known():
    model = simple(normal, observed=(1 - DATA.z).where(DATA.index < 30))
    idata = fit(model, 60, chains=1)
    np.testing.assert_allclose(mean(idata, "mu"), [4, 0], atol=0.5)
    assert (moe.membership(model, idata)[1][:30] == 1 - DATA.z[:30]).all()


@pytest.mark.parametrize("mp_ctx", ["fork", "spawn"])
@pytest.mark.thorough
def test_the_draws_are_the_same_in_any_process(mp_ctx):
    model = simple(normal)
    one, other = (plain(model, 5, 5, chains=2, cores=n, mp_ctx=mp_ctx) for n in (1, 2))
    np.testing.assert_allclose(one.posterior["beta"], other.posterior["beta"])


def test_a_saved_fit_serves_the_model_built_again(tmp_path):
    model, idata = fitted()
    with pytest.warns(moe.FitWarning, match="not the model"):
        moe.save(tmp_path / "fit.nc", model, idata)
    with pytest.warns(moe.FitWarning, match="no model"):
        again = moe.load(tmp_path / "fit.nc")[1]
    pd.testing.assert_frame_equal(moe.membership(multilevel(), again), moe.membership(model, idata))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": np.zeros(120)}, r"shape \(rows, classes\) = \(120, 2\), not \(120,\)"),
        ({"data": DATA.assign(x=GAPS)}, "'x' is missing in 14 rows"),
        ({"classes": "kind"}, "needs a coordinate"),
        ({"dims": "school"}, "'school' has length 4"),
        ({"observed": DATA.z + 1}, "has 2 in"),
        ({"observed": [0, 1]}, "must have shape"),
        ({"name": "mu"}, "needs the names 'mu'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_are_named(options, message):
    with pm.Model(coords=COORDS) as model:
        pm.Normal("mu")
        with pytest.raises(ValueError, match=message):
            moe.Gate(**{"name": "z", "data": DATA, "gate": "x"} | options)
    assert list(model.named_vars) == ["mu"]


def test_new_rows_get_new_classes_though_the_posterior_holds_the_old():
    with pm.Model(coords=COORDS) as model:
        z, mu = moe.Gate("z", DATA, "x"), pm.Normal("mu", 0, 5, dims="component")
        pm.Normal("y", mu[z], observed=DATA["u"])
    idata, new = fit(model, 30, tune=20, chains=1, keep_allocations=True), DATA[::-1]
    with model.copy():
        pm.set_data(moe.gate_data(new))
        drawn = pm.sample_posterior_predictive(idata, progressbar=False, random_seed=1)
    assert np.corrcoef(drawn.posterior_predictive["y"][0].mean("draw"), new["x"])[0, 1] > 0.8


@pytest.mark.thorough
def test_random_effects_in_the_experts():
    rng, site = np.random.default_rng(0), np.arange(120) % 10
    y = 3 * DATA["z"] + 0.4 * rng.normal(size=(2, 10))[DATA["z"], site] + rng.normal(0, 0.5, 120)
    with pm.Model(coords=COORDS | {"site": range(10)}) as model:
        z, mu = moe.Gate("z", DATA, "x"), pm.Normal("mu", 0, 3, dims="component")
        u = pm.Normal("u", dims=("component", "site"))
        pm.Normal("y", mu[z] + pm.HalfNormal("spread") * u[z, site], 0.5, observed=y)
    idata = fit(model, 20, tune=20, chains=1, target_accept=0.95)
    found = moe.summary(model, idata)
    np.testing.assert_allclose(found.profiles["mean"], [0, 3], atol=0.6)
    assert found.other_variables.loc["spread", "mean"] == pytest.approx(0.4, abs=0.3)
    assert not {"energy", "reached_max_treedepth"} & set(idata.sample_stats)
    with pytest.raises(ValueError, match="'score' is a copy of 'y', one of the responses"):
        moe.distal_outcome(model, idata, DATA.assign(score=2 * y + 1), "score")
