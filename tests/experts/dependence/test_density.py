"""Pairs and direct effects against enumeration, PyMC's logp, and their own forward draws."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import approx_fprime
from scipy.special import logsumexp, softmax

import pymc_moe as moe
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.prediction.responses import replicates
from pymc_moe.sampling.pymc_points import PointMap
from tests.examples import (
    FAMILIES,
    ITEMS,
    TERMS,
    build_quietly,
    fit,
    panel,
    survey,
    tiny,
    tiny_with_gaps,
    with_terms,
)


def at_random(model, seed=0):
    arrays = bound_model_of(model).arrays
    x = arrays.gate.rebase(0.7 * np.random.default_rng(seed).standard_normal(arrays.size))
    values = {}
    for family, at, _ in arrays.families():
        labels = family.coords() | {"component": range(arrays.n_classes)}
        for name, (dims, own) in family.report(x[at]).items():
            index = [list(labels[dim]) for dim in dims]
            values[name] = pd.DataFrame(own, *index) if own.ndim == 2 else own
            values[name] = pd.Series(own, index[0]) if own.ndim == 1 else values[name]
    return arrays, x, values


def enumerated(data, values):
    """Every cell of the model "items", and its probability by class and row, from the posterior."""
    items = "a", "b", "d", "colour", "rating", "c"
    levels = {name: sorted(data[name].dropna().unique()) for name in items}
    cells = pd.DataFrame(list(product(*levels.values())), columns=list(levels))
    log = np.zeros((3, len(data), len(cells)))
    for name in ("a", "b", "d"):
        log += stats.bernoulli.logpmf(cells[name], values["p"][[name]])[:, None]
    for name, table in (
        ("colour", "probability"),
        ("rating", "rating_probability"),
        ("c", "rating_probability"),
    ):
        names = [f"{name} = {v if name == 'colour' else int(v)}" for v in cells[name]]
        log += np.log(values[table][names].to_numpy())[:, None]

    def score(name):
        """Steps and levels are centred on the sample."""
        if name == "colour":
            return pd.get_dummies(cells[name]) - data[name].value_counts(normalize=True)
        steps = {value: step for step, value in enumerate(levels[name])}
        return cells[name].map(steps).to_numpy() - data[name].map(steps).mean()

    def by_colour(table, form):
        return sum(
            table[form.format(f"colour = {v}")] * own for v, own in score("colour").items()
        ).to_numpy()

    def centred(column):
        return (column - column.mean()).to_numpy()[:, None]

    pair, direct = values["pair"], values["direct"]
    log += score("a") * (by_colour(pair, "a, {}") + pair["rating, a"] * score("rating"))
    log += centred(data["x"]) * by_colour(direct, "{} ~ x")
    log += sum(centred(data[name]) * direct[f"b ~ {name}"] for name in "xw") * score("b")
    for level in ("south", "west"):
        log += (
            centred(data["region"] == level)
            * direct[f"rating ~ region[T.{level}]"]
            * score("rating")
        )
    return cells, softmax(log, axis=2)


def test_the_density_the_expectations_and_the_profile_match_enumeration():
    data = survey(40, 3, gaps=0.2)
    arrays, x, values = at_random(with_terms("items", data))
    cells, chance = enumerated(data, values)
    given = data[cells.columns].to_numpy()[:, None]
    possible = ((given == cells.to_numpy()) | pd.isna(given)).all(axis=2)
    found = arrays.log_density(x)[:, arrays.observations.pattern]
    np.testing.assert_allclose(found, np.log((chance * possible).sum(axis=2)), atol=1e-7)

    ((family, at, _),) = arrays.families()
    answers = [own.name[2:-1].split(" = ") for own in family.outcomes]
    marginal = chance @ np.transpose([cells[n].astype(str).isin([v, f"{v}.0"]) for n, v in answers])
    np.testing.assert_allclose(
        family.expected(x[at], arrays.observations.records[0]), marginal, atol=1e-7
    )
    arrays.classify(x, member := np.empty((3, len(arrays.rows.weight))))
    member = member[:, arrays.rows.of_individual, None]
    expected = (member * marginal).sum(axis=1) / member.sum(axis=1)
    np.testing.assert_allclose(arrays.profile(x[None]).values[0], expected, atol=1e-7)


def test_shifts_are_in_the_users_units():
    data = survey(600).assign(x=lambda d: 30 * d["x"] + 100)
    experts = [moe.Gaussian(["u"]), moe.Poisson(["n"], exposure="time")]
    arrays, x, values = at_random(moe.build_model(data, experts, "x", 2, direct="x"))
    away, sd = data["x"] - data["x"].mean(), np.sqrt(values["cov"][:, 0])
    mean = values["mu"].to_numpy() + values["direct"]["u ~ x"] * away.to_numpy()
    rate = values["rate"].to_numpy() * np.exp(values["direct_2"]["n ~ x"] * away.to_numpy())
    expected = stats.norm.logpdf(data["u"], mean, sd)
    expected += stats.poisson.logpmf(data["n"], rate * data["time"].to_numpy())
    np.testing.assert_allclose(arrays.log_density(x), expected, rtol=1e-9)
    arrays.classify(x, member := np.empty((2, 600)))
    means = [np.average(own, axis=1, weights=member) for own in (mean, rate)]
    np.testing.assert_allclose(arrays.profile(x[None]).values[0, :, [0, 2]], means, rtol=2e-3)


def with_units():
    data = panel(12)
    data.loc[data["id"].isin(["person 1", "person 4"]), "x"] = np.nan
    experts, terms = [moe.Bernoulli(["a"]), moe.Gaussian(["y"])], {"a": "x + wave", "y": "x"}
    return build_quietly(data, experts, "x", 3, direct=terms, unit="id", impute=True)


MODELS = {name: lambda name=name: with_terms(name) for name in TERMS}
MODELS["complete"] = lambda: with_terms("gaussian", survey(20))
MODELS["imputed"] = lambda: with_terms("mixed", tiny_with_gaps(), gate="x", impute=True)
MODELS["regressions"] = lambda: build_quietly(
    tiny_with_gaps().fillna({"n": 0}),
    [FAMILIES["zero_inflated_poisson"], FAMILIES["censored"]],
    "x",
    3,
    direct="x",
    impute=True,
)
MODELS["imputed_in_groups"] = lambda: with_terms(
    "mixed",
    tiny_with_gaps().assign(school=lambda rows: rows.index % 3),
    gate="x + (1 | school)",
    impute=True,
)
MODELS["units"] = with_units


@pytest.mark.parametrize("name", MODELS)
def test_gradient_matches_differences(name):
    arrays, x, _ = at_random(MODELS[name]())
    numeric = approx_fprime(x, lambda x: arrays.log_target(x)[0], 1e-7)
    np.testing.assert_allclose(arrays.log_target(x)[1], numeric, atol=2e-4, rtol=1e-4)


@pytest.mark.thorough
@pytest.mark.parametrize("name", MODELS)
def test_the_models_logp_has_the_samplers_likelihood(name):
    arrays, x, _ = at_random(model := MODELS[name]())
    points, state, rng = PointMap(gate_of(model)), arrays.start(), np.random.default_rng(0)
    state.x, z = x, rng.integers(3, size=len(arrays.rows.of_individual))
    state.counts = arrays.rows.count(z, 3)
    point = points.write(state, model.initial_point(), list(points.names), rng) | {"allocation": z}
    np.testing.assert_allclose(points.read(point).x, x, atol=1e-9)
    total = arrays.classify(x, member := np.empty(state.counts.shape))[0]
    total += np.log(member[z, arrays.rows.of_individual]).sum()
    logp = model.compile_logp([model["allocation"], *model.observed_RVs, *model.potentials])
    assert logp(point) == pytest.approx(total, rel=1e-8)


def test_an_imputed_covariate_acts_in_each_of_its_completions():
    bound = bound_model_of(model := MODELS["imputed"]())
    (arrays, x, _), data = at_random(model), tiny_with_gaps()
    assert isinstance(arrays.rows, TiedRows)
    frame, row, chance = bound.imputer.complete(data)
    whole = data.iloc[row].reset_index(drop=True).assign(**frame)
    each = CodedRows.read(bound, whole).arrays
    each.classify(x, pointwise=(values := np.empty(len(each.rows.weight))))
    values = values[each.rows.of_individual]
    expected = sum(logsumexp(values[row == i], b=chance[row == i]) for i in range(len(data)))
    assert arrays.classify(x)[0] == pytest.approx(expected, rel=1e-10)
    assert arrays.subset(slice(None)).classify(x)[0] == pytest.approx(expected, rel=1e-10)

    # The first response is a count.
    n, family, at = 1500, arrays.experts[0], arrays.slices[0]
    drawn = np.array(
        [own[0][:, 0] for own in replicates(arrays, [x] * n, np.random.default_rng(0))]
    )
    means = family.expected(x[at], each.observations.records[0])[..., 0]
    means = np.bincount(
        row, chance * (each.chance(x)[:, each.rows.of_individual] * means).sum(axis=0)
    )
    assert (np.abs(drawn.mean(axis=0) - means) < 4 * drawn.std(axis=0) / n**0.5).all()


@pytest.mark.parametrize("name", TERMS)
def test_simulations_average_to_the_expectation(name):
    arrays, x, _ = at_random(with_terms(name))
    for (experts, at, _), rows in zip(arrays.families(), arrays.observations.encoded, strict=True):
        rows, n = rows[[0] * 20_000], 20_000
        drawn = experts.simulate(x[at], rows, np.full(n, 2), np.arange(n), np.random.default_rng(0))
        values = experts.outcome_values(drawn)
        error = values.mean(axis=0) - experts.expected(x[at], rows[:1])[2, 0]
        assert (np.abs(error) < 4 * values.std(axis=0) / np.sqrt(n)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pairs": ("a", "b")}, r"a list of pairs, such as \[\('a', 'b'\)\]"),
        ({"pairs": [("a", "a")]}, "two different items"),
        ({"pairs": [("a", "x")]}, "pairs names 'x', which is none of the responses"),
        ({"pairs": [("a", "u")]}, "pairs names 'u', but pairs are for the items"),
        ({"direct": {"q": "x"}}, "direct names 'q', which is none"),
        ({"direct": {"a": "b"}}, "'b' cannot be a covariate in direct.*belong in pairs"),
        ({"direct": {"a": "0 + x"}}, "cannot drop the intercept"),
        ({"direct": {"a": "a ~ x"}}, "direct='a ~ x' must be a right-hand side"),
        ({"direct_by_class": {"a": 3}}, "direct_by_class must be a formula"),
        ({"direct": {"a": "salary"}}, "'salary'"),
        ({"direct": "w"}, "'w' is in the regression of 'u' already"),
    ],
)
def test_bad_terms_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        moe.build_model(tiny(), [moe.Bernoulli(ITEMS), moe.Regression("u ~ w")], "x", 2, **options)


def test_a_block_too_large_to_sum_is_named():
    data = pd.DataFrame(np.random.default_rng(0).integers(2, size=(50, 40))).add_prefix("q")
    pairs = [(f"q{j}", f"q{j + 1}") for j in range(3, 38)]
    with pytest.raises(ValueError, match=r"join 'q3', 'q4'.*68,719,476,736 cells"):
        moe.build_model(data, moe.Bernoulli(data.columns), "1", 2, pairs=pairs)


def test_the_plain_sweep_refuses_terms():
    with pytest.raises(ValueError, match=r"fast=False.*pairs"):
        moe.sample(with_terms("pairs"), fast=False)


def test_a_direct_covariate_is_imputed_without_a_gate():
    model = build_quietly(
        tiny_with_gaps(), moe.Bernoulli(ITEMS), "1", 1, direct={"a": "x"}, impute=True
    )
    found = moe.summary(model, fit(model, 20, tune=20))
    assert (found.n_individuals, found.imputed.to_dict()) == (9, {"x": 2})


def test_a_term_that_varies_within_a_unit_cannot_be_completed():
    data = panel(12).assign(x=lambda d: d["x"].mask(d["id"] == "person 1"))
    with pytest.raises(ValueError, match=r"cannot complete 'x' .* with 'wave'"):
        build_quietly(data, moe.Bernoulli(["a"]), "x", 2, direct="x:wave", unit="id", impute=True)
