"""A fit says so when the data cannot support it, and otherwise stays quiet."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from tests.examples import ITEMS, build_quietly, fit, mean, reference, survey


def warnings_of(*arguments, draws=300, **options):
    model = build_quietly(*arguments, **options)
    found = moe.summary(model, fit(model, draws)).diagnostics.warnings
    return [text for text in found if not text.startswith("The chains")]


@pytest.mark.parametrize("level", ["a, the reference", "z, the last"])
@pytest.mark.parametrize(("n_classes", "place"), [(2, "in class 0"), (3, "outside class 1")])
def test_a_level_that_a_class_never_has(level, n_classes, place):
    data = survey(600, n_classes)
    data["site"] = data["region"].mask((data["z"] != 1) & (data.index % 3 == 0), level)
    (found,) = warnings_of(data, moe.Bernoulli(ITEMS), "site", n_classes)
    assert found.startswith(f"In 'site', the level {level!r}")
    assert f"lies wholly {place}" in found


@pytest.mark.parametrize(("gate", "name"), [("flag", "'flag', the level 1"), ("I(t > 0)", "true")])
def test_a_dummy_that_is_set_in_one_class_only(gate, name):
    data = survey(400).assign(flag=lambda d: d["z"] * (d.index % 2))
    (found,) = warnings_of(
        data.assign(t=data["flag"] - data["time"] / 9), moe.Bernoulli(ITEMS), gate, 2
    )
    assert name in found
    assert "wholly in class 1" in found


@pytest.mark.parametrize("copies", [["twin"], ["twin", "triplet"]])
def test_collinear_covariates_that_hide_one_another(copies):
    data = survey(300)
    noise = np.random.default_rng(1).normal(0, 0.01, (2, 300))
    data = data.assign(twin=-12 * (data["x"] + noise[0]), triplet=data["x"] + noise[1])
    (found,) = warnings_of(data, moe.Bernoulli(ITEMS), ["x", "w", *copies], 2)
    assert f"covariates {str(['x', *copies])[1:-1]} are nearly collinear" in found


def test_collinear_covariates_that_do_not_matter_are_no_trouble():
    data = survey(300).assign(twin=lambda d: d["w"] + 0.01 * d["time"])
    assert warnings_of(data, moe.Bernoulli(ITEMS), "x + w + twin", 2) == []


@pytest.mark.parametrize(
    ("experts", "gate", "n_classes", "message"),
    [
        (moe.Bernoulli(ITEMS[:2]), "1", 2, "only 3 of the 5 parameters"),
        (moe.Bernoulli(ITEMS[:4]), "1", 3, "only 13 of the 14 parameters"),
        (moe.Categorical(["colour"]), "x", 2, "only 2 of the 5 parameters"),
        ([moe.Bernoulli(["a"]), moe.Categorical(["colour"])], "1", 2, "only 5 of the 7"),
        (moe.Bernoulli(ITEMS[:3]), "1", 2, None),
        (moe.Bernoulli(ITEMS[:2]), "x", 2, None),
        ([moe.Bernoulli(["a"]), moe.Gaussian(["u"])], "1", 2, None),
    ],
)
def test_more_classes_than_the_items_identify(experts, gate, n_classes, message):
    found = warnings_of(survey(200), experts, gate, n_classes, draws=10)
    found = [text for text in found if "cannot identify" in text]
    assert [message in text for text in found] == [True] * bool(message)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "family",
    [
        lambda **sd: moe.Gaussian(["y", "v"], **sd),
        lambda **sd: moe.Gaussian(["y"], "shared", **sd),
        lambda **sd: moe.LinearRegression("y ~ w", **sd),
    ],
)
def test_a_variance_that_the_prior_sets_comes_with_the_argument_that_frees_it(family):
    data = survey(200).assign(
        y=lambda d: 40 * d["z"] + np.random.default_rng(1).normal(0, 0.2, 200)
    )
    (found,) = warnings_of(data, family(sd={"y": 6.0}), "x", 2)
    assert "prior sets the variance of 'y'" in found
    guess = float(found.rpartition("sd={'y': ")[2].rstrip("}."))
    model = moe.build_model(data, family(sd={"y": guess}), "x", 2)
    again = moe.summary(model, fit(model, 800))
    assert again.diagnostics.warnings == ()
    spread = again.profiles["mean"].filter(regex=r"(sd|sigma)\(y\)")
    np.testing.assert_allclose(spread, data.groupby("z")["y"].std(), rtol=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sd": 0}, "sd must be"),
        ({"sd": {"U": 1}}, "sd names 'U'"),
        ({"sd": 1, "scale": 1}, "both"),
    ],
)
def test_a_bad_guess_of_the_spread_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        moe.Gaussian(["u"], **options)


def test_a_rating_scale_is_not_continuous_and_its_evidence_not_reliable():
    data = survey(100).assign(rating=lambda d: d["u"].round().clip(0, 4))
    with pytest.warns(moe.DataWarning, match="'rating' has only 5 different.*use Ordinal"):
        model = moe.build_model(data, moe.Gaussian(["rating"]), "1", 1)
    with pytest.warns(moe.FitWarning, match="single values of 'rating'"):
        assert not moe.bridge_sampling(model, fit(model), random_seed=1).reliable


def test_a_class_on_one_value_is_named_and_its_evidence_not_reliable():
    data = survey(150).assign(spent=lambda d: (d["v"] + 9) * d["z"])
    model = moe.build_model(data, moe.Gaussian(["spent"]), "1", 2)
    idata = fit(model)
    assert mean(idata, "mu")[0, 0] == pytest.approx(0, abs=0.05)
    (found,) = moe.summary(model, idata).diagnostics.warnings
    assert found.startswith("Class 0 has collapsed onto the value 0 of 'spent'")
    with pytest.warns(moe.FitWarning, match="single values of 'spent'"):
        assert not moe.bridge_sampling(model, idata, target_mcse=1, random_seed=1).reliable


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separated", "overlapping", "high_sparsity"])
def test_sound_fits_stay_quiet(name):
    data = moe.datasets.simulate_mixture(name, random_seed=1)
    assert warnings_of(data, moe.Gaussian(["y1", "y2"]), data.attrs["gate"], 4) == []


@pytest.mark.slow
def test_a_health_survey_warns_only_of_direct_effects_and_the_classes_that_they_move():
    data = pd.read_csv(reference("data/nhanes.csv.gz"))
    lacks, moved = warnings_of(data, moe.Bernoulli(data.columns[3:11]), data.columns[11:24], 3)
    assert "age acts on diabetes directly" in lacks
    assert moved.startswith("The covariates have moved the classes")


@pytest.mark.slow
def test_a_scale_of_attitudes_warns_only_of_its_dependent_items():
    data, gate = moe.datasets.load_gss().query("year >= 2010"), "age + educ + pid + sex + race"
    (lacks,) = warnings_of(data, moe.Bernoulli(moe.datasets.GSS_ITEMS), gate, 3)
    assert "abnomore and abpoor go together within a class" in lacks


def test_chains_that_disagree_do_not_blame_a_variance_on_the_prior(monkeypatch):
    data = survey(200)
    data["y"] = 40 * data["z"] + np.random.default_rng(1).normal(0, 0.2, 200)
    model = build_quietly(data, moe.Gaussian(["y"], sd={"y": 6.0}), "x", 2)
    idata = fit(model, 300)
    assert "prior sets the variance" in " ".join(moe.summary(model, idata).diagnostics.warnings)

    monkeypatch.setattr("pymc_moe.results.diagnostics.rhat", lambda x: np.full(x.shape[2], 1.5))
    idata.posterior.attrs["not_converged"] = "More draws would not join them."
    warnings = " ".join(moe.summary(model, idata).diagnostics.warnings)
    assert "prior sets the variance" not in warnings
    assert "Try more tuning, or fewer classes." in warnings
