"""No fit depends on a covariate's origin or unit. All data are simulated."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.data.formula import Version2Formula, parse_gate
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, PRIORS, fit, mean

FORMULAS = [
    "t + I(t**2)",
    "t + I(t*t) + I(t**3)",
    "center(t) + np.square(t) + u",
    "t * arm",
    "t * u",
    "t + u + I(t * u / 100)",
    "t * u * arm",
    "(t + I(t**2)) * region",
    "poly(t, 3, raw=True) * arm",
    "region + region:t + I(t**2)",
    "arm * sex",
    "t + region + I(t * (region == 'south'))",
    "t + region + ifelse(region == 'south', t, 0)",
    "t + arm + t_squared + t_by_arm",
]
SHIFTS = st.sampled_from([0.0, 1.0, -40.0, 2015.0])
UNITS = st.sampled_from([1.0, 12.0, 0.5, 1000.0])
CODINGS = st.fixed_dictionaries(
    {name: st.tuples(SHIFTS, UNITS) for name in ("t", "u", "arm", "sex")}
)


def people(n=400, seed=0):
    """The class follows a curve in t, and t's slope differs between the arms."""
    rng = np.random.default_rng(seed)
    t = rng.integers(0, 7, n)
    arm = rng.integers(0, 2, n)
    z = rng.logistic(size=n) < -2.0 + 0.35 * (t - 3) ** 2 + 0.8 * arm * (t - 3)
    items = {name: 1 * (rng.random(n) < np.where(z, 0.9, 0.1)) for name in ITEMS}
    data = pd.DataFrame({"t": t, "arm": arm, "z": 1 * z, **items})
    data["u"] = rng.normal(size=n).round(2)
    data["sex"] = rng.integers(0, 2, n)
    data["region"] = rng.choice(["north", "south", "west"], n)
    data["y"] = 6 * z + 0.5 * (t - 3) ** 2 + 0.3 * arm * t + rng.normal(0, 0.5, n)
    return recoded(data, {})


def recoded(data, codings):
    data = data.assign(**{n: (data[n] + shift) * unit for n, (shift, unit) in codings.items()})
    return data.assign(t_squared=data["t"] ** 2 / 100, t_by_arm=data["t"] * data["arm"])


def columns_of(formula, data, by_term=False):
    return ModelMatrix.learn(parse_gate(formula), data, True, by_term)


def prior_covariance(matrix, x):
    """That of the rows' predictors under each variance: all that a prior sees of a design."""
    ends = np.cumsum([int(matrix.has_intercept), *matrix.shrunk.values()])
    return np.array([part.T @ part for part in np.split(x[:, :25], ends[:-1])])


@given(st.sampled_from(FORMULAS), CODINGS, st.booleans())
def test_the_prior_sees_the_same_columns(formula, codings, by_term):
    data = people(120)
    if "3" in formula or "u * arm" in formula:
        # Two calendar years at once would leave too few digits for a test this exact.
        codings = codings | {"u": (1.0, 12.0), "arm": (1.0, 1.0)}
    plain = prior_covariance(*columns_of(formula, data, by_term))
    moved = prior_covariance(*columns_of(formula, recoded(data, codings), by_term))
    np.testing.assert_allclose(moved, plain, atol=1e-4)


@pytest.mark.parametrize("formula", ["0 + region + t", "0 + region + region:t"])
def test_a_factor_can_stand_in_for_the_intercept(formula):
    data = people(120)
    moved = columns_of(formula, recoded(data, {"t": (2015, 12)}))[1]
    np.testing.assert_allclose(moved, columns_of(formula, data)[1], atol=1e-8)


def test_a_unit_is_an_origin_under_a_logarithm():
    data = pd.DataFrame({"pay": np.random.default_rng(0).lognormal(0, 0.3, 50)})
    formula = "log(pay) + I(log(pay)**2)"
    np.testing.assert_allclose(
        columns_of(formula, 30_000 * data)[1], columns_of(formula, data)[1], atol=1e-8
    )


@pytest.mark.parametrize("by_term", [False, True])
@pytest.mark.parametrize("formula", FORMULAS)
def test_coefficients_are_in_the_users_coding(formula, by_term):
    data = recoded(people(120), {"t": (3, 2), "arm": (1, 1)})
    matrix, x = columns_of(formula, data, by_term)
    raw = ModelMatrix.learn(parse_gate(formula), data, standardize=False)[1]
    scaled = np.random.default_rng(0).normal(size=len(x))
    shown = matrix.scaling.to_user(scaled)
    np.testing.assert_allclose(shown @ raw, scaled @ x, atol=1e-8)
    np.testing.assert_allclose(matrix.scaling.from_user(shown), scaled, atol=1e-7)
    np.testing.assert_array_equal(matrix.of(data.iloc[:3]), x[:, :3])


def test_an_interaction_of_dummies_keeps_the_scale_of_a_log_odds_ratio():
    matrix = columns_of("arm * sex", people(120))[0]
    assert matrix.scaling.to_user(np.array([0.0, 0.0, 0.0, 1.0]))[-1] == pytest.approx(1.0)


def test_only_true_products_are_found():
    data = recoded(people(), {"t": (2015, 1)})
    data = data.assign(
        t_squared=data["t_squared"].round(4),
        exact_square=(data["u"] - 3) ** 2,
        t_in_south=data["t"] * (data["region"] == "south"),
        both=data["arm"] * data["sex"],
        almost=data["t_by_arm"] + data["y"],
    )
    names = "t + arm + sex + region + t_squared + t_by_arm + exact_square + u + t_in_south + both"
    found = columns_of(f"{names} + almost", data)[0].derived
    assert {column.name: column.parents for column in found} == {
        "t_squared": {"t"},
        "t_by_arm": {"t", "arm"},
        "exact_square": {"u"},
        "t_in_south": {"t", "region"},
    }


def test_a_stored_square_moves_with_its_covariate():
    data = recoded(people(), {"t": (2015, 1)})
    effects = []
    curves = []
    for terms in ("t + arm + I(t**2) + t:arm", "t + arm + t_squared + t_by_arm"):
        model = moe.build_model(data, moe.Regression(f"y ~ {terms}"), terms, labels="z")
        idata = fit(model, 40, tune=20, chains=1)
        effects.append(moe.marginal_effects(model, idata))
        curves.append(moe.plot_trajectories(model, idata, "t").lines[0].get_ydata())
    plt.close("all")
    pd.testing.assert_frame_equal(*effects, atol=0.01)
    np.testing.assert_allclose(*curves, atol=0.1)


def test_a_power_that_rounding_destroys_is_refused():
    data = recoded(people(120), {"t": (2015, 1)})
    formula = " + ".join(f"I(t**{power})" for power in range(1, 7))
    with pytest.raises(ValueError, match=r"lost to rounding.*center\(t\)"):
        columns_of(formula, data)
    assert len(columns_of(formula.replace("t", "center(t)"), data)[1]) == 7


def test_the_square_of_a_dummy_is_named_as_redundant():
    with pytest.warns(moe.DataWarning, match="duplicates or sums"):
        columns_of("arm + I(arm**2)", people(120))


def test_a_common_slope_stays_common_beside_its_interaction():
    experts = moe.Regression("y ~ t * arm", common="arm")
    coef = mean(fit(moe.build_model(people(120), experts, "1", 2), 20, tune=20, chains=1), "coef")
    assert coef[0, 2] == pytest.approx(coef[1, 2])
    assert coef[0, 3] != pytest.approx(coef[1, 3])


def fitted_gate(data, prior):
    model = moe.build_model(data, None, "t * arm + I(t**2) + t:u + u", labels="z", prior=prior)
    idata = fit(model, 600, chains=1)
    terms = moe.summary(model, idata).terms["selected"].droplevel(0)
    return moe.class_probabilities(model, idata)["mean"], terms


@pytest.mark.thorough
@pytest.mark.parametrize("prior", [moe.NormalGamma(), *PRIORS.values()], ids=["default", *PRIORS])
def test_probabilities_and_selection_do_not_depend_on_the_coding(prior):
    data = people(800)
    probabilities, selected = fitted_gate(data, prior)
    assert selected[["I(t ** 2)", "t:arm"]].all()
    assert not selected["t:u"]

    @settings(max_examples=4)
    @given(CODINGS)
    def check(codings):
        other, other_selected = fitted_gate(recoded(data, codings), prior)
        assert np.abs(other - probabilities).to_numpy().max() < 0.03
        highest = ["I(t ** 2)", "t:arm", "t:u"]
        assert other_selected[highest].equals(selected[highest])

    check()


def test_a_regression_in_calendar_years():
    data = recoded(people(), {"t": (2015, 1)})
    model = moe.build_model(data, moe.Regression("y ~ t * arm + I(t**2)"), labels="z")
    coef = fit(model, 60, chains=1).posterior["coef"].mean(("chain", "draw"))
    np.testing.assert_allclose(coef.sel(term="I(t ** 2)"), 0.5, atol=0.04)
    np.testing.assert_allclose(coef.sel(term="t:arm"), 0.3, atol=0.12)


def test_a_main_effect_is_selected_beside_a_null_interaction_in_calendar_years():
    data = recoded(people(800), {"t": (2015, 1)})
    rng = np.random.default_rng(1)
    data["z"] = 1 * (rng.logistic(size=len(data)) < 1.5 * data["arm"] - 1.0)
    model = moe.build_model(data, None, "t * arm", labels="z", prior=moe.Ridge())
    summary = moe.summary(model, fit(model, 300, chains=1))
    terms = summary.terms.droplevel(0)
    assert terms["selected"].to_dict() == {"t": False, "arm": True, "t:arm": False}
    assert abs(np.log(terms.loc["arm", "odds_ratio"])) == pytest.approx(1.5, abs=0.3)
    assert "arm: on average" in str(summary)
    assert not any("separate" in warning for warning in summary.diagnostics.warnings)


def test_moves_do_not_depend_on_the_coding():
    data = people(120).assign(id=np.arange(120) // 3, wave=np.arange(120) % 3)
    options = {"unit": "id", "time": "wave", "transitions": "t * arm + I(t**2)"}
    found = []
    for rows in (data, recoded(data, {"t": (2015, 1)})):
        bound = bound_model_of(moe.build_model(rows, moe.Bernoulli(ITEMS), "1", 2, **options))
        found.append(bound.panel.of(bound.frame))
    np.testing.assert_allclose(*found, atol=1e-7)


def test_direct_effects_are_in_the_users_coding():
    data = recoded(people(), {"t": (10, 1)})
    model = moe.build_model(
        data, moe.Gaussian(["y"]), labels="z", direct="t * arm + I(t**2)", prior=moe.Ridge()
    )
    idata = fit(model, 200, chains=1)
    t, arm = data["t"], data["arm"]
    design = np.column_stack([t, arm, t**2, t * arm, data["z"], 1 - data["z"]])
    expected = np.linalg.lstsq(design, data["y"])[0][:4]
    np.testing.assert_allclose(mean(idata, "direct"), expected, rtol=0.05)
    np.testing.assert_allclose(moe.summary(model, idata).direct["mean"], expected, rtol=0.05)


def test_draws_of_an_earlier_format_keep_their_meaning_in_a_model_built_again():
    data = recoded(people(120), {"t": (3, 1)})
    old, new = (
        moe.build_model(data, moe.Regression(kind("y ~ t + I(t**2)")), kind("t * arm"), 2)
        for kind in (Version2Formula, str)
    )
    idata = fit(old, 20, tune=20, chains=1)
    pd.testing.assert_frame_equal(moe.membership(new, idata), moe.membership(old, idata))
    pd.testing.assert_frame_equal(
        moe.summary(new, idata).profiles, moe.summary(old, idata).profiles
    )
