"""What users get from a panel's fit, with the other features."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, softmax

import pymc_moe as moe
from pymc_moe.compat import groups_of
from tests.cli.test_app import run
from tests.degrees.test_fits import covers, default_fit
from tests.examples import DESIGN, ITEMS, at_maximum, build_quietly, fit, reference
from tests.transitions.panels import TRUE_LEAVING, panel

PANEL = {"experts": moe.Bernoulli(ITEMS), "gate": "x", "unit": "id", "time": "wave"}
EFFORT = {"draws": 300, "tune": 100, "chains": 2, "target_mcse": 1.0, "max_steps": 12}


@cache
def fitted():
    data = panel(400).sample(frac=0.9, random_state=0)
    model = moe.build_model(data, n_classes=2, transitions="w + x", **PANEL)
    return data, model, fit(model, 300, keep_allocations=True)


def test_the_summary_has_the_moves_and_what_predicts_them():
    found = moe.summary(*fitted()[1:])
    assert found.transitions.index.names == ["origin", "destination", "covariate"]
    assert found.transitions.index[found.transitions["selected"]].tolist() == [(0, 1, "w")]
    assert covers(found.transitions, [-1.5, 1.2, 0, -1, 0, 0])
    shares = panel(400).groupby("wave")["z"].mean()
    assert covers(found.wave_shares.xs(1, level="component"), shares)
    assert found.wave_shares.loc[2001, "mean"].tolist() == pytest.approx(
        found.shares["mean"], abs=0.003
    )
    assert "Covariates that predict moves" in str(found)
    assert found.diagnostics.warnings == ()


def test_matrices_overall_by_wave_and_at_chosen_covariates():
    own = fitted()[1:]
    at = moe.transition_probabilities(*own, at={"w": 0, "x": 0})
    assert covers(at.loc[[(0, 1), (1, 0)]], TRUE_LEAVING)
    logits = (
        own[1]
        .posterior["transition"]
        .sel(origin=0, destination=1, transition_covariate="Intercept")
    )
    assert at.loc[(0, 1), "mean"] == pytest.approx(float(expit(logits).mean()))
    z = panel(400).pivot(index="id", columns="wave", values="z").to_numpy()
    overall, waves = (moe.transition_probabilities(*own, by_wave=by) for by in (False, True))
    assert covers(overall.loc[[(0, 1)]], z[:, 1:][z[:, :-1] == 0].mean())
    assert waves.index.unique("wave").tolist() == [2003, 2005, 2007]
    np.testing.assert_allclose(waves["mean"].unstack().sum(axis=1), 1)
    with pytest.raises(ValueError, match=r"at names 'wave'.*by_wave"):
        moe.transition_probabilities(*own, at={"wave": 2003})


def test_each_units_classes_path_and_forecast():
    data, *own = fitted()
    paths, truth = moe.class_paths(*own, max_draws=100), panel(400).set_index(["id", "wave"])["z"]
    seen = pd.MultiIndex.from_frame(data[["id", "wave"]])
    assert len(paths) == 1600
    assert (paths["path"] == truth.reindex(paths.index))[seen].mean() > 0.95
    np.testing.assert_allclose(moe.membership(*own, max_draws=100), paths.loc[seen, [0, 1]])
    drawn = own[1].posterior["allocation_3"].mean(("chain", "draw"))
    assert np.abs(drawn - paths.xs(2005, level="wave")[1].to_numpy()).max() < 0.15
    new = pd.DataFrame({"id": "new", "wave": [2007], "x": 0.0, "w": 1.0} | dict.fromkeys(ITEMS, 0))
    found = moe.class_paths(*own, new, forecast=True).loc["new"]
    leaving = moe.transition_probabilities(*own, at={"w": 1, "x": 0}).loc[(0, 1), "mean"]
    assert found.loc["next", 1] == pytest.approx(leaving, abs=0.005)
    assert np.isfinite(moe.log_predictive_density(*own, new, max_draws=10)["new"])
    with pytest.raises(ValueError, match="none of the fitted waves"):
        moe.class_paths(*own, new.assign(wave=2009))


def test_it_is_saved_simulated_and_reported(tmp_path):
    data, model, idata = fitted()
    idata = moe.name_classes(model, idata, ["Well", "Unwell"])
    moe.save(tmp_path / "fit.nc", model, idata)
    loaded = moe.load(tmp_path / "fit.nc")
    assert str(moe.summary(*loaded)) == str(moe.summary(model, idata))
    few = moe.posterior_predictive(model, idata.isel(draw=slice(15)), random_seed=1)
    totals = groups_of(few)["posterior_predictive"]["items"].sum("item").to_numpy().reshape(30, -1)
    spread = pd.DataFrame(totals.T).groupby(data["id"].to_numpy()).var().mean()
    assert (
        abs(data[ITEMS].sum(axis=1).groupby(data["id"]).var().mean() - spread.mean())
        < 4 * spread.std()
    )
    assert moe.local_independence(*loaded, random_seed=1, n_replicates=50)["p_value"].median() > 0.1
    for name in ("report.xlsx", "report.html"):
        moe.report(*loaded, tmp_path / name)
    page = (tmp_path / name).read_text("utf-8")
    for words in (
        "Moves are predicted by w",
        "the flows between classes",
        "latent transition model",
    ):
        assert words in page
    heights = [bar.get_height() for bar in moe.plot_flows(*loaded).containers[1]]
    np.testing.assert_allclose(heights, moe.summary(*loaded).wave_shares["mean"][1::2], atol=0.008)


def test_the_gates_own_tools_are_of_the_first_wave():
    data, *own = fitted()
    slopes = [
        moe.marginal_effects(*own, given, max_draws=20)["mean"] for given in (None, data[::-1])
    ]
    np.testing.assert_allclose(*slopes)
    assert moe.classification_table(*own)["n"].sum() == 400


@pytest.mark.parametrize(
    "call",
    [
        lambda data, *own: moe.distal_outcome(*own, data, "u"),
        lambda data, *own: moe.describe_classes(*own),
        lambda data, *own: moe.plot_trajectories(*own),
        lambda data, *own: moe.bridge_sampling(*own, method="conditionals"),
        lambda data, model, _: fit(model, fast=False),
    ],
)
def test_other_features_are_refused_by_name(call):
    with pytest.raises((ValueError, NotImplementedError), match="time"):
        call(*fitted())


def test_a_units_curve_is_that_of_its_class_at_each_wave():
    data = panel(60)
    experts = [PANEL["experts"], moe.LinearRegression("u ~ 1")]
    model = moe.build_model(data, n_classes=2, **PANEL | {"experts": experts})
    idata = fit(model, 200, chains=1)
    means = moe.summary(model, idata).profiles["mean"].unstack().filter(like="Intercept")
    expected = moe.membership(model, idata).to_numpy() @ means.to_numpy()
    np.testing.assert_allclose(moe.individual_curves(model, idata)["mean"], expected, atol=0.25)


def test_expected_responses_follow_the_chain_from_the_covariates_alone():
    data, model, idata = fitted()
    one_draw = idata.sel(chain=[0], draw=[5])
    posterior = groups_of(one_draw)["posterior"].squeeze()
    rows = panel(400).query("id == 7")
    chance = softmax(posterior["beta"].to_numpy() @ [1, rows["x"].iloc[0]])
    chances = [chance]
    for w, x in rows[["w", "x"]].to_numpy()[1:]:
        chances.append(chances[-1] @ softmax(posterior["transition"].to_numpy() @ [1, w, x], 1))
    expected = np.array(chances) @ posterior["p"].to_numpy()
    new = moe.expected_responses(model, one_draw, rows.drop(columns=ITEMS)[::-1])
    np.testing.assert_allclose(new["mean"].loc[rows.index], expected)
    pd.testing.assert_frame_equal(
        moe.expected_responses(model, idata, max_draws=5),
        moe.expected_responses(model, idata, data, max_draws=5),
    )


@pytest.mark.thorough
def test_pymcs_own_loop_gives_the_same_fit_whatever_the_labels():
    _, model, idata = fitted()
    model = moe.build_model(fitted()[0], n_classes=2, transitions="w + x", baseline=None, **PANEL)
    options = {"chains": 1, "progressbar": False, "compute_convergence_checks": False}
    raw = pm.sample(
        200, tune=60, step=moe.gibbs_steps(model), model=model, random_seed=1, **options
    )
    found = moe.relabel(raw)
    assert len(np.unique(found.sample_stats["permutation"][..., 0])) == 2
    ours, theirs = moe.summary(*fitted()[1:]).transitions, moe.summary(model, found).transitions
    assert ((ours["mean"] - theirs["mean"]).abs() < 0.7 * ours["sd"]).all()
    for name in ("allocation_4", "transition"):
        gap = found.posterior[name].mean(("chain", "draw")) - idata.posterior[name].mean(
            ("chain", "draw")
        )
        assert float(abs(gap).mean()) < 0.03


@pytest.mark.thorough
@pytest.mark.parametrize(
    "options", [{"survey": DESIGN}, {"weights": "weight"}, {"prior": moe.GroupNormalGamma()}]
)
def test_with_gaps_and_a_design(options):
    data = fitted()[0].assign(x=lambda own: own["x"].mask(own["id"] % 9 == 0))
    data["w"] = data["w"].mask(data["id"] % 50 == 1)
    model = build_quietly(
        data, n_classes=2, transitions="w + x + kind", impute=True, **PANEL | options
    )
    found = moe.summary(model, idata := fit(model, 200))
    assert found.n_imputed > 45
    assert found.transitions.loc[(0, 1, "w"), "selected"]
    assert abs(found.transitions.loc[(0, 1, "w"), "mean"] - 1.2) < 0.4
    assert len(moe.class_paths(model, idata, max_draws=5)) == 1600
    moe.posterior_predictive(model, idata.isel(draw=slice(2)))


@pytest.mark.slow
@pytest.mark.parametrize("truth", ["plain", "drift", "trait"])
def test_each_reviewers_question_is_one_comparison(truth):
    data, items = panel(400, 3, trait=1.5 * (truth == "trait")), PANEL["experts"]
    if truth == "drift":
        data["a"] = data["a"].mask((data["wave"] == 2005) & (data["id"] % 2 == 0), 1.0)
    kinds = {"plain": {}, "drift": {"direct": "C(wave)"}, "trait": {"trait": True}}
    given = {name: {"experts": items, "transitions": "w"} | own for name, own in kinds.items()}
    with warnings.catch_warnings(action="ignore", category=moe.FitWarning):
        found = moe.select_classes(
            data,
            n_classes=[2],
            executor=ThreadPoolExecutor(1),
            random_seed=1,
            progressbar=False,
            **PANEL | {"experts": given} | EFFORT,
        )
    assert found.best == (truth, 2)
    direct = moe.summary(*found.fits["drift", 2]).direct
    assert direct.index[direct["selected"]].unique(0).tolist() == ["a"] * (truth == "drift")


@pytest.mark.thorough
def test_the_command_on_a_wide_file(tmp_path):
    wide = panel(150, 3).pivot(index=["id", "x"], columns="wave", values=[*ITEMS, "w"])
    wide.set_axis([f"{n}_{t}" for n, t in wide], axis=1).to_csv(path := tmp_path / "wide.csv")
    layout = ["--wide", "{name}_{wave}"]
    model = ["--items", ",".join(ITEMS), "--unit", "id", "--time", "wave", "--transitions", "w,x"]
    effort = ["--draws", "100", "--tune", "50", "--chains", "2", "--no-evidence", "--blrt"]
    assert "Moves between classes" in run(
        "fit", str(path), "-k", "1-2", "-o", str(tmp_path), *layout, *model, *effort
    )
    fitted_rows = pd.read_csv(tmp_path / "memberships.csv")
    assert fitted_rows["wave"][:4].tolist() == [2001, 2003, 2005, 2001]
    run("predict", str(tmp_path / "fit.nc"), str(path), "-o", str(tmp_path / "new.csv"), *layout)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "new.csv"), fitted_rows)


def highest(model):
    found = at_maximum(model)
    return found["log_likelihood"], found["n_parameters"]


# Mplus's first shares, chance of math_useful, and two matrices.
LSAY = [0.300, 0.116, 0.254, 0.330], [0.945, 0.121, 0.505, 0.844], [0.892, 0.032, 0.461, 0.115]
LSAY_MOVES = [
    [[519, 101, 200, 180], [129, 496, 210, 165], [259, 226, 373, 141], [239, 215, 157, 389]],
    [[643, 115, 166, 76], [70, 577, 197, 157], [204, 216, 490, 90], [208, 178, 79, 535]],
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_lsay_as_mplus_fits_it(seed):
    data = pd.read_csv(reference("data/lsay_waves.csv.gz"))
    given = data, moe.Bernoulli(data.columns[4:]), "1", 4
    model = moe.build_model(*given, unit="id", time="grade", transitions="C(grade)")
    p = (idata := default_fit(model, seed)).posterior["p"].mean(("chain", "draw"))
    ours = p.sel(item=["math_useful", "sci_useful"]).to_numpy()
    order = np.abs(np.transpose(LSAY[1:])[:, None] - ours).sum(axis=2).argmin(axis=1)
    shares = idata.posterior["share"].mean(("chain", "draw"))[order]
    np.testing.assert_allclose(shares, LSAY[0], atol=0.03)
    moves = moe.transition_probabilities(model, idata, by_wave=True)["mean"].to_numpy()
    np.testing.assert_allclose(
        moves.reshape(2, 4, 4)[:, order][..., order], np.divide(LSAY_MOVES, 1e3), atol=0.03
    )
    assert highest(model) == pytest.approx((-36040.640, 67), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_psid_as_lmest_fits_it(seed):
    data = pd.read_csv(reference("data/psid.csv.gz"))
    given = data, moe.Bernoulli(data.columns[2:4]), (covariates := list(data.columns[4:])), 2
    with warnings.catch_warnings(action="ignore", category=moe.DataWarning):
        model = moe.build_model(
            *given, unit="id", time="time", transitions=covariates, prior=moe.Ridge()
        )
    found = moe.summary(model, default_fit(model, seed))
    ours = found.transitions["mean"].unstack()[["X4Education", "X9Income"]]
    errors = np.array([[0.042, 0.0028], [0.041, 0.0033]])
    assert (np.abs(ours.to_numpy() - [[-0.006, 0.0088], [0.166, -0.0113]]) < errors / 2).all()
    np.testing.assert_allclose(found.profiles["mean"], [0.052, 0.965, 0.101, 0.093], atol=0.005)
    assert found.shares["mean"][0] == pytest.approx(0.660, abs=0.01)
    assert highest(model) == pytest.approx((-6782.133, 34), abs=0.05)


@pytest.mark.slow
def test_rare_moves_in_self_rated_health_have_finite_intervals():
    """Age or education can explain one rare move, and the default draws seldom pass between."""
    data, terms = (
        pd.read_csv(reference("data/self_rated_health.csv.gz")),
        "C(gender) + C(race) + education + age",
    )
    model = moe.build_model(
        data, moe.Categorical(["srhs"]), terms, 3, unit="id", time="t", transitions=terms
    )
    options = {"until_converged": True, "max_seconds": 7200, "progressbar": False}
    found = moe.summary(model, moe.sample(model, random_seed=1, **options))
    assert found.diagnostics.rhat <= 1.01
    assert found.diagnostics.ess >= 400
    assert found.transition_matrix["mean"].min() < 0.005
    assert found.transitions[["lower", "upper"]].abs().max(axis=None) < 25
