"""Random effects, a trait and groups, against densities that are written out another way."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import expit, logsumexp, softmax

import pymc_moe as moe
from pymc_moe.data.bars import split_bars
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import DEGREES, build_quietly, cohort, visits, with_degrees


def somewhere(model, seed=0):
    """Return the arrays, a vector, its reported variables, and each unit's log density by class."""
    arrays = bound_model_of(model).arrays
    x = np.zeros(arrays.size)
    x[arrays.active] = np.random.default_rng(seed).normal(0, 0.6, len(arrays.active))
    shown = {n: v.values for f, at, _ in arrays.families() for n, v in f.report(x[at]).items()}
    return arrays, x, shown, arrays.log_density(x)[:, arrays.observations.pattern]


def units(response):
    return [own.dropna(subset=response) for _, own in visits().groupby("id")]


def covariance(shown, k):
    sd = shown["effect_sd"][k]
    lower = np.zeros((len(sd), len(sd)))
    lower[np.tril_indices(len(sd), -1)] = shown["effect_correlation"][k]
    return (np.eye(len(sd)) + lower + lower.T) * np.outer(sd, sd)


@pytest.mark.parametrize(
    ("name", "fixed", "random"),
    [("growth", ["w", "time", "x"], ["w"]), ("own_growth", ["w"], ["w", "time"])],
)
def test_a_units_responses_are_one_multivariate_normal(name, fixed, random):
    model = with_degrees(name)
    arrays, x, shown, found = somewhere(model)
    family, at, data = arrays.families()[0]
    draws = [family.effects_given(x[at], data, np.random.default_rng(s)) for s in range(1500)]
    means, draws = family.shown_effects(np.array(draws)).swapaxes(0, 1)
    for i, own in enumerate(units("u")):
        design, z = (np.column_stack([np.ones(len(own)), own[c]]) for c in (fixed, random))
        for k, beta in enumerate(shown["coef"]):
            d, residual = covariance(shown, k), own["u"].to_numpy() - design @ beta
            v = z @ d @ z.T + shown["sigma"][k] ** 2 * np.eye(len(own))
            expected = stats.multivariate_normal.logpdf(residual, cov=v) if len(own) else 0.0
            assert found[k, i] == pytest.approx(expected, abs=1e-8)
            gain, place = d @ z.T @ np.linalg.inv(v), arrays.observations.pattern[i]
            np.testing.assert_allclose(means[0, k, place], gain @ residual, atol=1e-8)
            sd = np.sqrt((d - gain @ z @ d).diagonal())
            np.testing.assert_allclose(draws[:, k, place].std(axis=0), sd, rtol=4.5 / 3000**0.5)


def test_the_shared_parts_are_the_same_in_every_class():
    shown = somewhere(with_degrees("growth"))[2]
    assert (np.ptp(shown["coef"], axis=0) > 0).tolist() == [True, True, False, True]
    assert np.ptp(shown["sigma"]) == np.ptp(shown["effect_sd"], axis=0).max() == 0


def over_a_normal(density):
    return np.log(integrate.quad(lambda u: density(u) * stats.norm.pdf(u), -9, 9, epsabs=0)[0])


def _zero_inflated(own, eta, shown):
    mean, alpha = own["time"].to_numpy() * np.exp(eta), 1 / shown["dispersion"]
    usual, zero = (
        stats.nbinom.pmf(own["n"], alpha, alpha / (alpha + mean)),
        shown["zero_probability"],
    )
    return zero * (own["n"].to_numpy() == 0) + (1 - zero) * usual


def _censored(own, eta, shown):
    y, normal = own["capped"].to_numpy(), (eta, shown["sigma"])
    ends = stats.norm.cdf(y, *normal), stats.norm.sf(y, *normal)
    return np.select([y == -1, y == 4], ends, stats.norm.pdf(y, *normal))


@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("logistic", lambda own, eta, shown: stats.bernoulli.pmf(own["a"], expit(eta))),
        ("counts", _zero_inflated),
        ("censored", _censored),
    ],
)
def test_a_random_intercept_is_integrated_out(name, density):
    arrays, _, shown, found = somewhere(with_degrees(name, 2))
    likelihood = arrays.experts[0].likelihood
    last = {n.removeprefix(likelihood.stem): values[-1] for n, values in shown.items()}
    for i, own in enumerate(units(likelihood.response)[:4]):
        eta, (sd,) = last["coef"][0] + last["coef"][1] * own["w"].to_numpy(), last["effect_sd"]
        expected = over_a_normal(lambda u: density(own, eta + sd * u, last).prod())  # noqa: B023
        assert found[-1, i] == pytest.approx(expected, abs=1e-5)


def test_a_trait_moves_every_cumulative_logit():
    experts = [moe.Bernoulli(["a", "b"]), moe.Ordinal(["rating"])]
    _, _, shown, found = somewhere(with_degrees("trait", 2, experts=experts))
    cuts, levels = (
        np.r_[-np.inf, shown["threshold"], np.inf],
        np.unique(visits()["rating"].dropna()),
    )

    def chance(own, u):
        yes = expit(stats.logistic.ppf(shown["p"][1]) + shown["loading"][:2] * u)
        rating = np.diff(expit(cuts - shown["location"][1] - shown["loading"][2] * u))
        items = np.nanprod(np.abs(1 - own[["a", "b"]].to_numpy() - yes))
        return items * rating[np.searchsorted(levels, own["rating"].dropna())].prod()

    for i, own in enumerate(units([])[:4]):
        assert found[1, i] == pytest.approx(over_a_normal(lambda u: chance(own, u)), abs=1e-6)  # noqa: B023


def test_a_groups_intercepts_add_to_its_logits():
    model = with_degrees("groups", standardize=False)
    arrays, x, _, log_f = somewhere(model)
    people = visits().groupby("id").first()
    eta = arrays.gate.beta(x) @ people.assign(one=1)[["one", "x", "public"]].to_numpy().T
    eta += x[-9:].reshape(3, 3)[:, people["school"].map("pqr".index)]
    expected = logsumexp(log_f, axis=0, b=softmax(eta, axis=0)).sum()
    assert arrays.classify(x)[0] == pytest.approx(expected)


def with_gaps(**options):
    data = visits()
    data.loc[data["id"].isin([1, 4]), "x"] = np.nan
    return with_degrees("groups", data=data, impute=True, **options)


def tied():
    data = visits().assign(x=lambda own: own["x"].mask(own["id"] == 1))
    return with_degrees("groups", data=data, impute=True, unit=None, direct={"a": "x"})


MODELS = {name: lambda name=name: with_degrees(name) for name in DEGREES}
MODELS |= {"imputed": with_gaps, "tied": tied}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_is_that_of_the_density(name):
    arrays, x, *_ = somewhere(MODELS[name]())
    steps = 1e-6 * np.eye(len(x))
    slopes = [arrays.log_target(x + h)[0] - arrays.log_target(x - h)[0] for h in steps]
    np.testing.assert_allclose(arrays.log_target(x)[1], np.array(slopes) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("name", [*DEGREES, "imputed"])
def test_the_samplers_density_and_prior_are_the_models(name):
    model, rng = MODELS[name](), np.random.default_rng(0)
    arrays, points = bound_model_of(model).arrays, PointMap(gate_of(model))
    Sweep(arrays)(state := arrays.start(), rng)
    state.x = somewhere(model)[1]
    point = points.write(state, model.initial_point(), list(points.names), rng)
    np.testing.assert_allclose(points.read(point).x, state.x)
    z, seen, variance = point["allocation"], arrays.observations, arrays.variance(state.scales)
    normal = arrays.active[np.isfinite(variance[arrays.active])]
    expected = (
        arrays.log_density(state.x)[z, seen.pattern].sum()
        + np.log(arrays.chance(state.x))[z, seen.rows.of_individual].sum()
        + arrays.log_expert_prior(state.x)
        + stats.norm.logpdf(state.x[normal], 0, variance[normal] ** 0.5).sum()
    )
    others = [rv for rv in model.basic_RVs if rv.name not in points.names["scales"]]
    assert model.compile_logp(others)(point) == pytest.approx(expected, rel=1e-7)


def test_the_correlations_prior_is_lkj():
    """Under LKJ(η) each correlation of q effects is Beta(η − 1 + q/2) on (−1, 1)."""
    model = with_degrees(
        "own_growth",
        40,
        cohort(60).assign(u=lambda d: d["y"], time=lambda d: d["t"], w=lambda d: d["t"] ** 2),
    )
    own = bound_model_of(model).arrays.experts[0].covariance
    chance = pm.draw(model["effect_partial_raw"], 100, random_seed=1).reshape(-1, 3)
    factor = own.factor_of(np.ones(3), chance, np)
    for correlation in (factor @ factor.mT)[:, *own.pairs].T:
        assert stats.kstest(correlation, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.002


def test_large_loadings_get_a_finer_grid_and_a_coarse_one_is_reported():
    rng, nodes = np.random.default_rng(0), []
    for loading in (1.0, 5.0):
        data = pd.DataFrame(
            rng.logistic(loading * rng.normal(size=(500, 1)) + np.arange(-4, 4)) > 0
        )
        given = data, moe.Bernoulli(data.columns), "1", 1
        nodes.append(bound_model_of(moe.build_model(*given, trait=True)).arrays.experts[0].n_nodes)
    assert nodes[0] == 21 < nodes[1]
    options = {"tune": 50, "chains": 1, "random_seed": 1, "progressbar": False}
    with pytest.warns(moe.FitWarning) as caught:
        moe.sample(moe.build_model(*given, trait=True, nodes=7), 50, **options)
    assert any(
        "too coarse for 'trait'" in str(w.message) and "nodes=13" in str(w.message) for w in caught
    )


@given(
    st.lists(st.sampled_from(["a", "I(a | b)", "`c | (d`", "C(e, levels=['|)'])"])),
    st.integers(0, 4),
)
def test_a_bar_is_found_wherever_it_stands(terms, place):
    rest, bars = split_bars("y ~ " + " + ".join([*terms[:place], "(1 + t | id)", *terms[place:]]))
    assert bars == [("1 + t", "id")]
    expected = ["1"] * (not terms[:place]) + terms
    assert [own.strip() for own in rest[3:].split(" + ")] == expected


def growth(formula="y ~ t + (1 + t | id)", data=None, family=None, **options):
    experts = moe.Regression(formula, **family or {})
    data = cohort(40) if data is None else data
    return build_quietly(data, experts, n_classes=2, **{"unit": "id"} | options)


def items(gate="1", data=None, experts=None, **options):
    data = cohort(40).groupby("id", as_index=False).first() if data is None else data
    return build_quietly(data, experts or moe.Bernoulli([*"abc"]), gate, 2, **options)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: growth(unit=None), r"\(1 \+ t \| id\) needs unit='id'"),
        (lambda: growth("y ~ t + (1 | school)"), "needs unit='school', not 'id'.*in the gate"),
        (lambda: growth("y ~ t + (1 + w | id)"), "slope of 'w', but that varies within no 'id'"),
        (lambda: growth(data=cohort(40).groupby("id").head(2)), "cannot identify.*at most 2"),
        (lambda: growth(data=cohort(40).groupby("id").head(1)), "no 'id' has two responses"),
        (lambda: growth("y ~ (t + I(2 * t) | id)"), "constant or a sum"),
        (lambda: growth("y ~ t + (1 + t || id)"), "only one term"),
        (lambda: growth("y ~ t + (1 | id) + (0 + t | id)"), "only one term"),
        (lambda: growth("y ~ t + (1 | school/id)"), "cannot be nested"),
        (lambda: growth("y ~ t | id"), "stray"),
        (lambda: growth("y ~ t + ( | id)"), "terms before"),
        (lambda: growth("n ~ (t | id)", family={"family": "poisson"}), "random intercept only"),
        (lambda: growth(family={"common": "w"}), "common names 'w'.*slopes: 't'"),
        (lambda: growth(family={"common": "1"}), "common names no term"),
        (lambda: growth("y ~ t", family={"equal_covariance": False}), "needs random effects"),
        (lambda: growth("n ~ t", family={"family": "poisson", "equal_sigma": True}), "takes no"),
        (
            lambda: growth(
                "y ~ t * region", family={"common": "t", "prior": moe.GroupNormalGamma()}
            ),
            "must also name the interactions",
        ),
        (lambda: growth(trait=True), "trait=True needs"),
        (lambda: items(experts=moe.Bernoulli([*"ab"]), trait=True), "at least three items"),
        (lambda: items(trait="yes"), "trait must be"),
        (lambda: items(trait=True, nodes=2), "nodes"),
        (lambda: items(direct="x + (1 | school)"), "can have no random effects"),
        (lambda: items("(x | school)"), "intercepts only"),
        (lambda: items("(1 | id)"), "every 'id' has one individual"),
        (lambda: items("(1 | psu)"), r"has 2. Write C\(psu\)"),
        (lambda: items("(1 | school)", survey=moe.Survey("weight")), "cannot be used with survey"),
        (lambda: growth(gate="(1 | id)"), "must name groups of individuals"),
        (lambda: growth(gate="(1 | n)"), "'n' must be the same in all rows of a unit"),
        (lambda: moe.sample(growth(), fast=False), "fast=False"),
        (lambda: moe.sample(items("(1 | school)"), fast=False), "fast=False"),
        (lambda: moe.gate_data(cohort(40), items("(1 | school)")), "groups"),
    ],
)
def test_what_cannot_work_is_refused_by_name(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_users_own_gate_is_told_to_use_an_offset():
    with pm.Model(coords={"component": range(2)}), pytest.raises(ValueError, match="offset="):
        moe.Gate("z", cohort(40), "x + (1 | school)")
