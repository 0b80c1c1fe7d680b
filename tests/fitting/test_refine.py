"""Refining, and models with terms among the other features."""

import html
import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pymc as pm
import pytest

import pymc_moe as moe
from benchmarks.problems import DIRECT_EFFECTS, dependent_sample
from pymc_moe.compat import from_groups, groups_of
from pymc_moe.data.formula import StoredFormula
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.display import ratio_with_interval
from tests.examples import DESIGN, ITEMS, fit, fitted, panel, sampled, survey, with_terms
from tests.results.test_misfit import EIGHT, with_direct_effects

QUICK = {"tune": 80, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}


def refine(model, idata, **options):
    return moe.refine(model, idata, 200, compute_convergence_checks=False, **QUICK | options)


@cache
def refined():
    model, idata = with_direct_effects()
    return refine(model, moe.name_classes(model, idata, ["No", "Yes", "<Mixed>"]), quiet=True)


def test_a_null_covariate_leaves_the_gate_for_its_direct_effects():
    found = moe.summary(*refined())
    assert set(found.direct[found.direct["selected"]].index) == set(DIRECT_EFFECTS)
    effects = found.direct.loc[DIRECT_EFFECTS]
    assert (np.abs(effects["mean"] - 1) < 3.5 * effects["sd"]).all()
    assert set(found.selected.index.unique("covariate")) == {"urban"}
    assert found.diagnostics.warnings == ()
    text = " ".join(str(found).split())
    assert "sex no longer predicts the class; it acts on y1 and y3 directly." in text.replace(
        "y3 and y1", "y1 and y3"
    )
    assert "urban still predicts the class; it acts on y4 directly." in text
    assert "cannot tell" not in text
    gate, before = found.refinement.gate, moe.summary(*with_direct_effects()).gate
    assert list(gate.index.unique("component")) == ["Yes", "<Mixed>"]
    np.testing.assert_allclose(gate["before", "mean"], before["mean"])
    np.testing.assert_allclose(gate["after", "mean"], found.gate["mean"])
    for when, table in (("before", before), ("after", found.gate)):
        np.testing.assert_allclose(gate[when, "odds_ratio"], table["odds_ratio"])
        for row in table[table["selected"]].itertuples():
            shown = ratio_with_interval(row.odds_ratio, row.odds_lower, row.odds_upper)
            assert f"{shown} *" in list(found.refinement.sections()[0].table[when])


def test_the_refined_fit_is_an_ordinary_one(tmp_path):
    model, idata = refined()
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.load(tmp_path / "fit.nc")
    assert str(moe.summary(*loaded)) == str(moe.summary(model, idata))
    new = dependent_sample("direct", 2000, 1)
    scores = [
        moe.log_predictive_density(*own, new, max_draws=20)
        for own in (loaded, with_direct_effects())
    ]
    assert (gain := scores[0] - scores[1]).mean() > 3 * gain.sem()
    expected = moe.expected_responses(*loaded, new, max_draws=20)["mean", "P(y1 = 1)"]
    assert ((new["y1"] - expected).groupby(new["sex"]).mean().abs() < 0.045).all()
    with pytest.raises(ValueError, match="not from this model"):
        moe.summary(with_direct_effects()[0], idata)
    moe.report(*loaded, tmp_path / "report.html")
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    for words in ("What refining changed", "What the model lacks", "We searched 44", "urban on y4"):
        assert words in page
    assert str(moe.summary(*refine(*loaded, quiet=True))) == str(moe.summary(*loaded))


def test_a_sound_model_comes_back_as_it_was(capsys):
    _, model, idata = fitted()
    again = refine(model, idata)
    assert again.model is model
    assert again.idata.posterior["p"].equals(idata.posterior["p"])
    assert "found none that the model needs" in " ".join(capsys.readouterr().out.split())
    assert moe.summary(model, idata).refinement is None
    with pytest.raises(TypeError, match="chians"):
        moe.refine(model, idata, chians=2)


@pytest.mark.thorough
def test_a_search_that_is_cut_short_says_so():
    with pytest.warns(moe.FitWarning, match="stopped at its limit of terms, 1,"):
        found = moe.summary(*refine(*with_direct_effects(), max_terms=1, quiet=True))
    assert len(found.direct) == 1


def test_a_search_with_no_room_says_so(monkeypatch):
    given = with_direct_effects()
    monkeypatch.setattr("pymc_moe.limits.MOST_DENSE_PARAMETERS", 30)
    with pytest.warns(moe.FitWarning, match="limit of 30 parameters, and more terms are needed"):
        assert refine(*given, quiet=True).model is given[0]


@pytest.mark.thorough
def test_terms_of_a_stored_formula_stay_stored(tmp_path):
    data = dependent_sample("direct", 3000, 0).rename(columns={"sex": "is male"})
    model = moe.build_model(data, EIGHT, "urban + C(`is male`)", 3)
    moe.save(tmp_path / "fit.nc", model, fit(model, 50))
    model, idata = refine(*moe.load(tmp_path / "fit.nc"), quiet=True)
    assert type(bound_model_of(model).specification.direct["y1"]) is StoredFormula
    assert moe.summary(model, idata).direct.loc["y1"].iloc[0]["selected"]


def test_a_covariate_that_moves_most_items_is_undecided():
    data, rng = survey(1500), np.random.default_rng(0)
    eta = (2.0 - 4.0 * data["z"] + 1.5 * (data["w"] > 0)).to_numpy()[:, None]
    data = data.assign(
        w=data["w"] > 0, **dict(zip(ITEMS, (rng.logistic(eta, size=(1500, 6)) > 0).T, strict=True))
    )
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "w", 2, direct="w")
    assert "Most responses have direct effects of w" in " ".join(
        moe.summary(model, fit(model)).diagnostics.warnings
    )


def test_effects_by_class_test_invariance():
    data, rng = survey(1500), np.random.default_rng(0)
    data["group"] = np.where(np.arange(1500) % 2, "old", "young")
    data["a"] = rng.logistic(1.5 * (data["group"] == "young") * data["z"] - 0.5) > 0
    model = moe.build_model(
        data, moe.Bernoulli(ITEMS), "group", 2, direct_by_class={"a": "group", "b": "group"}
    )
    table = moe.summary(model, fit(model)).direct_by_class
    assert list(table.index[table["selected"]]) == [(1, "a", "group[T.young]")]
    assert list(table["differs"]) == [True, True, False, False]
    assert table["mean"].max() == pytest.approx(1.5, abs=0.5)


def test_an_unordered_item_has_one_row_for_its_clearest_contrast():
    data = survey(800)
    data["colour"] = data["colour"].mask((data["w"] > 0) & (data["colour"] == "blue"), "green")
    experts = [moe.Bernoulli(ITEMS), moe.Categorical(["colour"])]
    model = moe.build_model(
        data, experts, "x", 2, direct={"colour": "w"}, pairs=[("colour", "a")], prior=moe.SSVS()
    )
    found = moe.summary(model, idata := fit(model))
    assert list(found.pairs["selected"].items()) == [(("colour", "a"), False)]
    assert found.direct.loc[("colour", "w"), ["selected", "contrast"]].tolist() == [
        True,
        "green vs blue",
    ]
    drawn = moe.posterior_predictive(model, idata.sel(draw=slice(9))).posterior_predictive
    assert drawn["joint_answers"].shape == (2, 10, 800, 7)


@pytest.mark.thorough
def test_a_design_imputation_and_an_outcome_together():
    data, rng = sampled(1500), np.random.default_rng(0)
    data["a"] = rng.logistic(1 - 2 * data["z"] + 1.5 * data["w"]) > 0
    data["score"] = rng.normal(data["z"] + data["w"])
    data["w"] = data["w"].mask(rng.random(1500) < 0.1 + 0.3 * data["a"])
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "x + w", 2, survey=DESIGN, impute=True)
    model, idata = refine(model, fit(model), quiet=True)
    found = moe.summary(model, idata)
    (row,) = found.direct[found.direct["selected"]].itertuples()
    assert row.Index == ("a", "w")
    assert abs(row.mean - 1.5) < 3 * row.sd
    (gap,) = moe.distal_outcome(model, idata, data, "score").differences.itertuples()
    assert abs(abs(gap.mean) - 1) < 3 * gap.sd
    assert moe.marginal_effects(model, idata).notna().all(axis=None)
    assert moe.expected_responses(model, idata, data[:50], max_draws=20).notna().all(axis=None)


def test_units_and_a_covariate_outside_the_gate():
    data = panel(120)
    data["y"] += data["w"]
    model = moe.build_model(data, moe.Regression("y ~ wave"), "x", 2, unit="id", direct="w")
    found = moe.summary(model, idata := fit(model))
    assert found.direct["mean"].item() == pytest.approx(1.0, abs=0.2)
    assert list(found.misfit.table.index) == [("y", "x")]
    assert len(moe.plot_trajectories(model, idata).lines) == 2


@pytest.mark.thorough(every=3)
@pytest.mark.parametrize("name", ["items", "mixed"])
def test_pymcs_own_sampler_and_predictions_take_terms(name):
    data = survey(200, gaps=0.05)
    model = with_terms(name, data, 2)
    ours = moe.summary(model, fit(model, 400)).direct
    raw = pm.sample(
        400,
        tune=100,
        chains=1,
        model=model,
        step=moe.gibbs_steps(model),
        random_seed=1,
        progressbar=False,
        compute_convergence_checks=False,
    )
    theirs = moe.summary(model, raw).direct
    assert (np.abs(ours["mean"] - theirs["mean"]) < 0.5 * ours["sd"])[
        ours["contrast"] == theirs["contrast"]
    ].all()
    idata = moe.relabel(raw)
    drawn = pm.sample_posterior_predictive(
        idata, model, random_seed=1, progressbar=False
    ).posterior_predictive
    own = moe.posterior_predictive(model, idata, random_seed=1).posterior_predictive
    for variable in own.data_vars:
        assert float(drawn[variable].mean()) == pytest.approx(
            float(own[variable].mean()), rel=0.1, abs=0.1
        )


def test_own_experts_are_refused():
    with pm.Model(coords={"component": range(2)}):
        mean = pm.Normal("mean", dims="component")
        with pytest.raises(ValueError, match="built-in families"):
            moe.attach_gate(
                data := survey(30), -((data[["u"]].to_numpy() - mean) ** 2), "x", direct="w"
            )
    with moe.build_model(fitted()[0], moe.Bernoulli(ITEMS), "x + w + region", 3) as model:
        pm.Deterministic("mine", model["p"].sum())
    with pytest.raises(ValueError, match="as build_model returned it"):
        moe.refine(model, fitted()[2])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:K = 4:pymc_moe.FitWarning")
def test_pairs_no_longer_pass_for_a_class():
    options = {"draws": 300, "tune": 150, "chains": 2, "target_mcse": 1.0, "max_steps": 12}
    options |= {"random_seed": 1, "executor": ThreadPoolExecutor(1), "progressbar": False}
    given = dependent_sample("pairs", 2000, 0), EIGHT, "urban", [3, 4]
    plain = moe.select_classes(*given, **options)
    assert plain.best == 4
    assert "refine=True" in str(plain)
    found = moe.select_classes(*given, refine=True, **options)
    assert found.best == 3
    assert set(moe.summary(*found.fits[3]).pairs.index) == {("y0", "y1"), ("y2", "y3")}
    uncharged = moe.bridge_sampling(*found.fits[3], random_seed=1).log_evidence
    assert found.table["log_evidence"][3] == pytest.approx(uncharged - np.log(36 * 35 / 2), abs=0.5)


def test_a_near_miss_is_not_selected_and_a_damaged_record_is_refused():
    model, idata = refined()
    record, groups = json.loads(idata.posterior.attrs["refinement"]), groups_of(idata)

    def summary():
        posterior = groups["posterior"].assign_attrs(refinement=json.dumps(record))
        return moe.summary(model, from_groups(groups | {"posterior": posterior}))

    record["added"][0][5] = True
    assert not summary().direct.loc[tuple(record["added"][0][1:3]), "selected"]
    record["before"]["gate"] = [1, 2, 3]
    with pytest.raises(ValueError, match="record of refine in these draws is damaged"):
        summary()
