import numpy as np
import pytest

import pymc_moe as moe
from pymc_moe.compat import from_groups, groups_of
from tests.examples import ITEMS, fit, fitted, mean, survey


def test_tables_hold_the_posterior():
    _, model, idata = fitted()
    found = moe.summary(model, idata, level=0.9)
    assert list(found.selected.index) == [(1, "x"), (2, "x")]
    draws = idata.posterior["beta"].sel(component=1, covariate="x").to_numpy()
    row = found.gate.loc[(1, "x")]
    np.testing.assert_allclose(
        row[["odds_lower", "odds_ratio", "odds_upper"]].astype(float),
        np.exp(np.quantile(draws, [0.05, 0.5, 0.95])),
    )
    np.testing.assert_allclose(found.shares["mean"], mean(idata, "share"))
    np.testing.assert_allclose(found.profiles["mean"], mean(idata, "p").ravel())
    assert found.diagnostics.warnings == ()
    assert "90% interval" in str(found)
    assert max(map(len, str(found).splitlines())) <= 88


@pytest.mark.parametrize("baseline", ["largest", None])
def test_ssvs_selects_by_inclusion_probability(baseline):
    model = moe.build_model(
        survey(400), moe.Bernoulli(ITEMS), "x + w", 2, prior=moe.SSVS(), baseline=baseline
    )
    idata = fit(model, 300)
    found = moe.summary(model, idata)
    expected = idata.posterior["included"].max("free_component").mean(("chain", "draw"))
    np.testing.assert_allclose(found.gate["inclusion"].iloc[1:], expected)
    assert list(found.selected.index) == [
        (1, name) for name in expected["shrunk_covariate"][expected > 0.5].values
    ]
    assert expected[0] > 0.99
    assert "inclusion" in str(found)


def test_the_users_text_stays_text_in_html():
    data = survey(200).rename(columns={"a": "<script>a", "x": "<b>x"})
    model = moe.build_model(data, moe.Bernoulli(["<script>a", *ITEMS[1:]]), ["<b>x"], 2)
    page = moe.summary(model, fit(model))._repr_html_()
    assert "&lt;script&gt;a" in page
    assert "&lt;b&gt;x" in page
    assert "<script>" not in page


def test_chains_that_disagree_are_reported():
    _, model, idata = fitted()
    groups = groups_of(idata)
    posterior = groups["posterior"].copy(deep=True)
    posterior["p"][0, :, 1, 2] *= 0.3
    (warning,) = moe.summary(
        model, from_groups(groups | {"posterior": posterior})
    ).diagnostics.warnings
    assert "chains disagree" in warning
    assert "P(c = 1) in class 1" in warning


def test_overlapping_classes_are_reported():
    model = moe.build_model(survey(200, n_classes=1), moe.Bernoulli(ITEMS), "1", 3)
    with pytest.warns(moe.FitWarning) as caught:
        fit(model, 300, compute_convergence_checks=True)
    assert any("too many classes" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(("n_classes", "gate"), [(1, "x"), (1, "1"), (2, "1")])
def test_one_class_and_no_covariates(n_classes, gate):
    data, model, idata = fitted(n_classes, gate)
    found = moe.summary(model, idata)
    assert found.selected.empty
    assert f"{n_classes} class" in str(found)
    assert "<table" in found._repr_html_()
    np.testing.assert_allclose(moe.membership(model, idata, data[:5]).sum(axis=1), 1)
