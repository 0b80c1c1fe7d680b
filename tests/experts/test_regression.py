"""The likelihoods of ``Regression``, against SciPy's densities and plain optimisation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import expit

import pymc_moe as moe
from pymc_moe.model.short_runs import approach_experts
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import DESIGN, FAMILIES, ITEMS, REGRESSIONS, fit, reference, sampled, survey


def negative_binomial(y, eta, own):
    alpha = np.exp(-own[0])
    return stats.nbinom.logpmf(y, alpha, alpha / (alpha + np.exp(eta)))


def inflated(usual):
    return lambda y, eta, own: np.log(
        expit(own[-1]) * (y == 0) + expit(-own[-1]) * np.exp(usual(y, eta, own))
    )


def censored(y, eta, own):
    law = stats.norm(eta, np.exp(own[0]))
    return np.where(y == 0, law.logcdf(0), law.logpdf(y))


# Each likelihood's log density, its further parameters' start, and its options.
DENSITIES = {
    "gaussian": (lambda y, eta, own: stats.norm.logpdf(y, eta, np.exp(own[0])), [0], {}),
    "censored": (censored, [0], {"family": "gaussian", "censored": (0, None)}),
    "t": (lambda y, eta, own: stats.t.logpdf(y, np.exp(own[1]), eta, np.exp(own[0])), [0, 2], {}),
    "bernoulli": (lambda y, eta, own: stats.bernoulli.logpmf(y, expit(eta)), [], {}),
    "binomial": (lambda y, eta, own: stats.binom.logpmf(y, 8, expit(eta)), [], {"trials": 8}),
    "poisson": (poisson := lambda y, eta, own: stats.poisson.logpmf(y, np.exp(eta)), [], {}),
    "negativebinomial": (negative_binomial, [-1], {}),
    "zero_inflated_poisson": (inflated(poisson), [-1], {}),
    "zero_inflated_negativebinomial": (inflated(negative_binomial), [-1, -1], {}),
}


def assert_near_maximum(data, formula, family):
    density, start, options = DENSITIES[family]
    experts = moe.Regression(formula, prior=moe.Ridge(100.0), **{"family": family} | options)
    model = moe.build_model(data, experts, "1", 1)
    bound = bound_model_of(model)
    (own,), y = bound.arrays.experts, data[experts.responses()[0]].to_numpy(float)
    x, n = own.matrix.of(data).T, len(own.matrix.names)
    with np.errstate(all="ignore"):
        best = minimize(lambda p: -density(y, x @ p[:n], p[n:]).sum(), [0] * n + start).x
    further = [
        expit(v) if e.transform == "logit" else np.exp(v)
        for e, v in zip(own.likelihood.extras, best[n:], strict=True)
    ]
    expected = np.append(own.matrix.scaling.to_user(best[:n]), further)
    found = moe.summary(model, fit(model, 1000, tune=100)).profiles
    gaps = (found["mean"] - expected).abs() / found["sd"]
    # A posterior mean cannot be near a maximum at the edge of its range, but the interval can.
    at_edge = np.append(np.zeros(n, bool), np.less(further, 0.01))
    assert gaps[~at_edge].max() < 0.25
    assert (found["lower"] < expected + 0.25 * found["sd"])[at_edge].all()


@pytest.mark.slow
@pytest.mark.parametrize("family", DENSITIES)
def test_one_class_matches_maximum_likelihood(family):
    rng = np.random.default_rng(0)
    eta = 0.8 + 0.5 * (x := rng.normal(size=3000))
    spread = rng.gamma(2, 0.5, 3000) if "negative" in family else 1
    y = {
        "gaussian": rng.normal(eta),
        "censored": rng.normal(eta).clip(0),
        "t": eta + rng.standard_t(3, 3000),
        "bernoulli": rng.binomial(1, expit(eta)),
        "binomial": rng.binomial(8, expit(eta)),
    }.get(family, rng.poisson(spread * np.exp(eta)) * (rng.random(3000) > 0.3 * ("zero" in family)))
    assert_near_maximum(pd.DataFrame({"x": x, "y": y}), "y ~ x", family)


@pytest.mark.thorough(every=3)
@pytest.mark.parametrize(
    "family", [name for name in DENSITIES if "poisson" in name or "negative" in name]
)
@pytest.mark.parametrize(
    ("file", "formula"),
    [
        ("biochemists", "art ~ fem + mar + kid5 + phd + ment"),
        ("dmft", "End ~ Begin + Gender + Ethnic + Treatment"),
    ],
)
def test_real_counts_match_maximum_likelihood(file, formula, family):
    assert_near_maximum(moe.read_data(reference(f"data/{file}.csv")), formula, family)


@pytest.mark.parametrize("family", REGRESSIONS)
@pytest.mark.thorough
def test_each_works_with_designs_gaps_units_prediction_and_the_report(family, tmp_path):
    data = sampled(300).assign(id=lambda d: d.index)
    data = pd.concat([data, data.assign(w=data["w"] + 0.1)], ignore_index=True)
    response = FAMILIES[family].responses()[0]
    data.loc[::7, response], data.loc[data["id"] % 9 == 0, "x"] = np.nan, np.nan
    experts = [moe.Bernoulli(ITEMS), FAMILIES[family]]
    model = moe.build_model(data, experts, "x", 2, survey=DESIGN, impute=True, unit="id")
    idata = fit(model, 30, tune=30, chains=1)
    agreement = (moe.membership(model, idata, data).idxmax(axis=1) == data["z"]).mean()
    assert max(agreement, 1 - agreement) > 0.95
    expected = moe.expected_responses(model, idata, data)["mean"][response]
    found, seen = (
        np.average(own[data[response].notna()], weights=data["weight"][data[response].notna()])
        for own in (expected, data[response])
    )
    assert found == pytest.approx(seen, rel=0.15)
    assert moe.plot_trajectories(model, idata, "w").has_data()
    moe.report(model, idata, tmp_path / "methods.md", table="methods")
    assert f"{FAMILIES[family].likelihood.title} regression" in (tmp_path / "methods.md").read_text(
        "utf-8"
    )


@pytest.mark.parametrize("family", REGRESSIONS)
def test_the_search_does_not_fly_off_with_classes_of_a_few_people(family):
    """Their log posterior can be nearly flat, and a normal draw there can make exp overflow."""
    arrays = bound_model_of(moe.build_model(survey(40), FAMILIES[family], "1", 10)).arrays
    rng, state, size = np.random.default_rng(0), arrays.start(), arrays.observations.sizes
    for _ in range(300):
        counts = rng.multinomial(size, [0.73] + [0.03] * 9).T.astype(float, order="C")
        approach_experts(arrays, state, counts, rng)
        assert np.abs(state.x).max() < 40
        assert not np.isnan(arrays.log_density(state.x)).any()


def test_the_released_classes_are_other_names_for_it():
    pairs = [
        (moe.LinearRegression("u ~ w"), moe.Regression("u ~ w")),
        (moe.LogisticRegression("a ~ w"), moe.Regression("a ~ w", "bernoulli")),
        (moe.PoissonRegression("n ~ w"), moe.Regression("n ~ w", "poisson")),
    ]
    models = [moe.build_model(survey(80), list(own), "x", 2) for own in zip(*pairs, strict=True)]
    assert fit(models[0], 5, tune=5).posterior.equals(fit(models[1], 5, tune=5).posterior)


def test_several_responses_each_get_a_regression(tmp_path):
    data = survey(80).rename(columns={"v": "net ~ pay"})
    experts = [
        moe.Regression("u + `net ~ pay` ~ w", sd={"u": 1.0}),
        moe.LinearRegression("time ~ 1"),
    ]
    model = moe.build_model(data, experts, "x", 2)
    moe.save(tmp_path / "fit.nc", model, idata := fit(model, 5, tune=5))
    assert {"coef", "coef_2", "coef_3"} < set(idata.posterior)
    assert "net ~ pay ~ w" in moe.summary(*moe.load(tmp_path / "fit.nc")).profiles.index.unique(1)


@pytest.mark.parametrize("prior", [moe.NormalGamma(), moe.SSVS(), moe.GroupNormalGamma()])
@pytest.mark.thorough
def test_slopes_are_selected_as_the_gates_are(prior):
    data = survey(500)
    data["y"] = np.random.default_rng(0).negative_binomial(
        3, 3 / (3 + np.exp(1 + 0.7 * data["w"] * data["z"]))
    )
    experts = moe.Regression("y ~ w + time + region", "negativebinomial", prior=prior)
    model = moe.build_model(data, experts, labels="z")
    found = moe.summary(model, idata := fit(model))
    assert found.profiles.query("selected").index.tolist() == [(1, "log y ~ w")]
    assert idata.sample_stats["jump_acceptance"].mean() > 0.3


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("u ~ w", {"family": "gamma"}, "family must be one of"),
        ("u ~ w", {"exposure": "time"}, "family='gaussian' takes no exposure"),
        ("u ~ w", {"family": "t", "censored": (0, 1)}, "takes no censored"),
        ("u ~ w", {"censored": (3, 1)}, "censored must be"),
        ("u ~ w", {"censored": (np.nan, None)}, "censored must be"),
        (
            "capped ~ w",
            {"censored": (None, 3.5)},
            r"No value of 'capped' is at the ceiling of 3\.5",
        ),
        ("n ~ w", {"family": "binomial"}, "give trials="),
        ("n ~ w", {"family": "binomial", "trials": 3}, "'n' has more successes than trials.* of 3"),
        ("n ~ w", {"family": "binomial", "trials": "time"}, "'time' should hold counts"),
        ("u ~ w", {"family": "zero_inflated_poisson"}, "'u' should hold counts, but has -"),
        ("region ~ w", {"family": "t"}, "'region' should hold numbers"),
        ("u + np.log(v) ~ w", {}, "must be one column"),
    ],
)
def test_what_a_likelihood_cannot_have_is_named(formula, options, message):
    with pytest.raises(ValueError, match=message):
        moe.build_model(survey(60), moe.Regression(formula, **options), "1", 2)
