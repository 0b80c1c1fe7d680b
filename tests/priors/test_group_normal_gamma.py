import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_moe as moe
from pymc_moe.evidence import region_evidence
from pymc_moe.kernels.posterior.sequential_variances import choose_variances
from pymc_moe.kernels.updates.shared_variance import choose_shared
from pymc_moe.own_models.discovery import bound_model_of
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import DESIGN, ITEMS, PRIORS, build_quietly, fit, sampled, survey, tiny
from tests.model.test_graph import random_point
from tests.output.saved.test_netcdf import assert_round_trip

GROUP, EXPERTS = moe.GroupNormalGamma(), moe.Bernoulli(ITEMS)


def with_factors(n=500):
    """The class predicts "real", and has nothing to do with "null" or "sex"."""
    data, rng = sampled(n), np.random.default_rng(3)
    return data.assign(
        real=np.array(list("pqrstu"))[(rng.integers(4, size=n) + 2 * data["z"])],
        null=rng.choice(list("abcdefgh"), n, p=np.arange(1, 9) / 36),
        sex=rng.choice(["f", "m"], n),
    )


def prior_covariance(data, gate, **options):
    """For each term, the covariance between rows' log odds where its variance is 1."""
    bound = bound_model_of(build_quietly(data, EXPERTS, gate, 2, prior=GROUP, **options))
    x = bound.matrix.of(data)
    return [x[places].T @ x[places] for places in bound.matrix.term_places]


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize(
    "gate",
    ["null + x", "null * sex", "real * x", "null:sex", "0 + null", "sex * bs(x, df=4)", "null:w"],
)
def test_the_prior_does_not_depend_on_the_reference_level(gate, standardize):
    data = with_factors(120)
    other = data.copy()
    for name in ("real", "null", "sex"):
        other[name] = pd.Categorical(data[name], np.roll(np.unique(data[name]), 1))
    found = (prior_covariance(own, gate, standardize=standardize) for own in (data, other))
    for one, another in zip(*found, strict=True):
        np.testing.assert_allclose(one, another, atol=1e-8)


def test_any_two_levels_differ_by_the_terms_variance_however_rare():
    data = with_factors(200)
    cov, differ = prior_covariance(data, "null")[1], data["null"].to_numpy()
    gap = cov.diagonal() + cov.diagonal()[:, None] - 2 * cov
    np.testing.assert_allclose(gap, differ != differ[:, None], atol=1e-10)


def test_single_columns_have_the_normal_gamma_prior():
    data = with_factors(80)
    models = [
        moe.build_model(data, EXPERTS, "x + sex", 2, prior=p) for p in (GROUP, moe.NormalGamma())
    ]
    point = random_point(models[0])[1]
    assert models[0].compile_logp()(point) == pytest.approx(models[1].compile_logp()(point))


def test_logp_by_hand_in_the_users_coding():
    data = tiny()
    model = moe.build_model(data, EXPERTS, "region + x", 2, prior=PRIORS["group"])
    point = random_point(model)[1]
    (beta,) = model.compile_fn(
        model.replace_rvs_by_values([model["beta"]]),
        inputs=model.value_vars,
        on_unused_input="ignore",
    )(point)
    design = np.column_stack(
        [np.ones(9), data["region"] == "south", data["region"] == "west", data["x"]]
    )
    logit, v = design @ beta[1], np.exp(point["variance_log__"][0])
    classes = stats.bernoulli.logpmf(point["allocation"], 1 / (1 + np.exp(-logit))).sum()
    assert model.compile_logp([model["allocation"]])(point) == pytest.approx(classes)
    prior = stats.norm.logpdf(point["beta_raw"][0], 0, np.sqrt([10, v[0], v[0], v[1]])).sum()
    assert model.compile_logp([model["beta_raw"]])(point) == pytest.approx(prior)


def test_a_coding_that_needs_its_reference_is_refused():
    with pytest.raises(ValueError, match="'sex' would depend on its reference level"):
        moe.build_model(with_factors(80), EXPERTS, "0 + null + sex", 2, prior=GROUP)


def test_choosing_a_shared_variance_gives_the_gaussian_integral():
    rng = np.random.default_rng(0)
    root, linear = rng.standard_normal((4, 9)), rng.standard_normal(4)
    reference, wanted = np.array([0.5, 2.0, 1.0, 3.0]), np.array([0.1, 0.1, 0.1, 4.0])

    def posterior(variance):
        cov = np.linalg.inv(root @ root.T + np.diag(1 / variance))
        return cov, 0.5 * (linear @ cov @ linear + np.linalg.slogdet(cov / variance)[1])

    cov, before = posterior(reference)
    mean = cov @ linear
    first = choose_shared(mean, cov, np.arange(3), reference, wanted[:1], 0.0)[0]
    second = choose_variances(mean[3:], cov[3:, 3:], reference[3:], wanted[3:, None], np.zeros(1))
    assert first + second[0] == pytest.approx(posterior(wanted)[1] - before)


@pytest.mark.slow
@pytest.mark.parametrize("n_steps", [0, 6])
def test_the_evidence_agrees_with_prior_sampling(n_steps, monkeypatch):
    monkeypatch.setattr(
        region_evidence, "_EFFORTS", [region_evidence.Effort(400, 200, n_steps, 64)] * 2
    )
    experts = moe.Bernoulli(["a", "b"])
    model = build_quietly(tiny(), experts, "region + x", 2, prior=moe.GroupNormalGamma(0.3, 4, 20))
    assert_agrees(estimate(model, 500), *by_prior_sampling(model, 15_000))
    with pytest.raises(ValueError, match="GroupNormalGamma"):
        estimate(model, 60, method="conditionals")


@pytest.mark.parametrize(
    "options",
    [
        {"prior": GROUP},
        {"prior": moe.Ridge()},
        {"prior": moe.SSVS()},
        {"prior": GROUP, "survey": DESIGN, "impute": True},
    ],
)
def test_terms_are_selected_whole(options):
    data = with_factors()
    if "impute" in options:
        data.loc[::25, ["null", "x"]] = np.nan
    model = build_quietly(data, EXPERTS, "null + x + real + sex", 2, **options)
    found = moe.summary(model, fit(model, 200))
    terms = found.terms.loc[1]
    assert terms["selected"].to_dict() == {"null": False, "x": True, "real": True, "sex": False}
    assert terms["columns"].tolist() == [7, 1, 5, 1]
    slope = abs(found.gate.loc[(1, "x"), "mean"])
    assert terms.loc["x", "mean"] == pytest.approx(slope * data["x"].std(), rel=0.1)
    assert "Whole terms" in str(found)
    if options["prior"] is GROUP:
        assert len(found.selected) == 6


def test_the_posterior_is_the_same_under_another_reference():
    data, gaps = with_factors(300), []
    for order in ("abcdefgh", "hgfedcba"):
        own = data.assign(null=pd.Categorical(data["null"], list(order)))
        model = moe.build_model(own, EXPERTS, "null + x", 2, prior=moe.GroupNormalGamma(2, 5, 5))
        beta = fit(model, 400).posterior["beta"].sel(component=1)
        gaps.append(beta.sel(covariate="null[T.b]") - beta.sel(covariate="null[T.g]"))
    assert abs(gaps[0].mean() - gaps[1].mean()) < 4 * gaps[0].std() * np.sqrt(2 / 300)
    assert float(gaps[0].std() / gaps[1].std()) == pytest.approx(1, abs=0.2)


def test_a_saved_fit_with_an_empty_cell_and_a_regression(tmp_path):
    data = with_factors(150).query("~(real == 'p' and sex == 'f')")
    experts = [EXPERTS, moe.LinearRegression("u ~ region + w", GROUP)]
    model = build_quietly(data, experts, "real * sex", 2, prior=GROUP)
    assert model.coords["shrunk_covariate"] == ("real", "sex", "real:sex")
    assert_round_trip(tmp_path / "fit.nc", model, data)


@pytest.mark.thorough
def test_in_a_users_model_and_by_pymcs_steps():
    data = with_factors(300)
    with pm.Model(coords={"component": range(2)}) as own:
        z = moe.Gate("z", data, "real + null", prior=GROUP)
        pm.Normal("y", pm.Normal("mu", 0, 5, dims="component")[z], 1.2, observed=data["u"])
    built = moe.build_model(data, EXPERTS, "real + null", 2, prior=GROUP)
    options = {"tune": 100, "chains": 1, "random_seed": 1, "progressbar": False}
    for model, steps in ((own, None), (built, moe.gibbs_steps(built))):
        idata = pm.sample(200, step=steps, model=model, compute_convergence_checks=False, **options)
        assert moe.summary(model, idata).terms["selected"].tolist() == [True, False]


def test_a_gate_with_no_terms_or_no_classes_has_an_empty_table():
    for gate, k in (("1", 2), ("region", 1)):
        model = moe.build_model(survey(60), EXPERTS, gate, k, prior=GROUP)
        assert moe.summary(model, fit(model, 20, tune=5)).terms.empty
