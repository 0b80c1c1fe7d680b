"""What holds for every family."""

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import approx_fprime

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import FAMILIES, fit, survey, tiny
from tests.geweke import prior_draws


def arrays_and_point(family):
    arrays = bound_model_of(moe.build_model(tiny(), family, "x", 3)).arrays
    return arrays, 0.5 * np.random.default_rng(0).standard_normal(arrays.size)


@pytest.mark.parametrize("family", FAMILIES)
def test_gradient_matches_differences(family):
    arrays, x = arrays_and_point(FAMILIES[family])
    numeric = approx_fprime(x, lambda x: arrays.log_target(x)[0], 1e-7)
    np.testing.assert_allclose(arrays.log_target(x)[1], numeric, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_restore_undoes_report(family):
    arrays, x = arrays_and_point(FAMILIES[family])
    for experts, at, _ in arrays.families():
        theta = np.stack([x[at], -x[at]])
        reported = {name: variable.values for name, variable in experts.report(theta).items()}
        np.testing.assert_allclose(experts.restore(reported), theta, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough(every=3)
def test_log_prior_is_the_normalised_density_of_the_models_prior(family):
    """Under the prior p, a narrow normal density q has E[q / p] = 1."""
    model = moe.build_model(tiny(), FAMILIES[family], "1", 2)
    arrays = bound_model_of(model).arrays
    x = np.array([state.x for state, *_ in prior_draws(model, 4000, 1)])
    own = np.flatnonzero(np.isinf(arrays.variance(arrays.start().scales)))
    low, centre, high = np.quantile(x[:, own], [0.16, 0.5, 0.84], axis=0)
    log_q = stats.norm.logpdf(x[:, own], centre, 0.36 * (high - low)).sum(axis=1)
    ratio = np.exp(log_q - [arrays.log_expert_prior(draw) for draw in x])
    assert ratio.std() / np.sqrt(len(x)) < 0.06
    assert abs(ratio.mean() - 1) < 4 * ratio.std() / np.sqrt(len(x))


@pytest.mark.parametrize("family", FAMILIES)
def test_simulations_average_to_the_expectation(family):
    arrays, x = arrays_and_point(FAMILIES[family])
    for (experts, at, _), rows in zip(arrays.families(), arrays.observations.encoded, strict=True):
        rows, n = rows[[0] * 20_000], 20_000
        values = experts.outcome_values(
            experts.simulate(x[at], rows, np.full(n, 2), np.arange(n), np.random.default_rng(0))
        )
        error = values.mean(axis=0) - experts.expected(x[at], rows)[2, 0]
        assert (np.abs(error) < 4 * values.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "logistic"])
@pytest.mark.thorough
def test_classes_are_recovered_despite_gaps(family):
    data = survey(300, gaps=0.1)
    model = moe.build_model(data, FAMILIES[family], "x + w", 2)
    idata = fit(model)
    assert (moe.membership(model, idata).idxmax(axis=1) == data["z"]).mean() > 0.85
    assert (1, "x") in moe.summary(model, idata).selected.index


def test_logistic_experts_recover_opposite_slopes():
    data = survey(800)
    data["y"] = np.random.default_rng(1).logistic(size=800) < np.where(data["z"], 2, -1) * data["w"]
    model = moe.build_model(
        data, [moe.Gaussian(["u", "v"]), moe.LogisticRegression("y ~ w")], "x", 2
    )
    slope = fit(model).posterior["logit_coef"].sel(logit_term="w")
    assert (
        np.abs(slope.mean(("chain", "draw")) - [-1, 2]) < 3.5 * slope.std(("chain", "draw"))
    ).all()


def test_regression_experts_shrink_irrelevant_slopes():
    data = survey(200).join(moe.datasets.simulate_logit(200, 1))
    formula, sizes = "u ~ w + " + " + ".join(f"x{p}" for p in range(1, 21)), []
    for prior in (moe.Ridge(), moe.NormalGamma()):
        model = moe.build_model(data, moe.LinearRegression(formula, prior), "x", labels="z")
        sizes.append(
            float(np.abs(fit(model).posterior["coef"].mean(("chain", "draw"))[:, 2:]).mean())
        )
    assert sizes[1] < 0.5 * sizes[0]


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        (moe.Poisson(["n"]), {"n": -9}, r"'n' has -9 in 1 row.*missing="),
        (moe.Poisson(["n"]), {"n": 1.5}, "'n' should hold counts"),
        (moe.Poisson(["n"], exposure="time"), {"time": 0}, "exposure 'time' must be positive"),
        (moe.Categorical(["u"]), {}, "'u' has 40 levels"),
        (moe.LogisticRegression("n ~ x"), {}, "'n' should hold two answers"),
    ],
)
def test_bad_responses_are_named(family, change, message):
    data = survey(40).astype({"n": float})
    data.loc[0, list(change)] = list(change.values())
    with pytest.raises(ValueError, match=message):
        moe.build_model(data, family, "1", 2)
