"""A trait with pairs and direct effects on its own items, against enumeration and quadrature."""

from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy.special import expit, logit, logsumexp, softmax

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.prediction.responses import replicates
from pymc_moe.sampling.pymc_points import PointMap
from tests.cli.test_app import run
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import build_quietly, fit
from tests.experts.dependence.test_density import at_random

LEVELS = {"a": [0, 1], "b": [0, 1], "c": [0, 1], "rating": [1, 2, 3], "colour": [*"bgr"]}
CELLS = pd.DataFrame(list(product(*LEVELS.values())), columns=list(LEVELS))
EXPERTS = [moe.Bernoulli([*"abc"]), moe.Categorical(["colour"]), moe.Ordinal(["rating"])]
TERMS = {
    "pairs": {"pairs": [("a", "b"), ("rating", "b"), ("c", "colour")]},
    "direct": {"direct": {"a": "x", "rating": "w", "colour": "x"}, "direct_by_class": {"c": "w"}},
}
TERMS["both"] = TERMS["pairs"] | TERMS["direct"]
# Gauss and Hermite's rule, where the package uses the trapezoid.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def answers(n_units=8):
    """Random answers with gaps, at three waves. Only w changes within a unit."""
    rng = np.random.default_rng(0)
    unit = np.arange(n_units).repeat(3)
    items = pd.DataFrame({name: rng.choice(levels, len(unit)) for name, levels in LEVELS.items()})
    return items.mask(rng.random(items.shape) < 0.15).assign(
        id=unit,
        wave=np.arange(len(unit)) % 3,
        x=rng.standard_normal(n_units)[unit],
        w=rng.standard_normal(len(unit)),
    )


def build(terms, data=None, trait=True, **options):
    data = answers() if data is None else data
    if trait:
        options |= {"trait": True, "nodes": 61}
    return build_quietly(data, EXPERTS, "x", 2, **TERMS.get(terms, {}), **options)


def enumerated(data, values):
    """Return the probability of every cell by class, row and node, from the reported variables."""
    u = NODES[:, None]
    loading = values["loading"]
    log = np.zeros((2, len(data), len(NODES), len(CELLS)))
    for k in range(2):
        for name in "abc":
            yes = expit(logit(values["p"][name][k]) + loading[name] * u)
            log[k] += np.log(np.where(CELLS[name] == 1, yes, 1 - yes))
        cuts = np.r_[-np.inf, values["threshold"], np.inf]
        rating = np.diff(expit(cuts - values["location"]["rating"][k] - loading["rating"] * u))
        log[k] += np.log(rating[:, CELLS["rating"] - 1])
        log[k] += np.log(values["probability"].loc[k, "colour = " + CELLS["colour"]].to_numpy())

    def score(name):
        """Return each cell's score: an item, or a colour's dummy, less its mean in the sample."""
        item, _, level = name.partition(" = ")
        if level:
            return (CELLS[item] == level).to_numpy() - (data[item].dropna() == level).mean()
        return CELLS[item].to_numpy() - data[item].mean()

    def product_of(term):
        """Return an item's score times a centred covariate, (rows, 1, cells)."""
        item, covariate = term.split(" ~ ")
        return (data[covariate] - data[covariate].mean()).to_numpy()[:, None, None] * score(item)

    for term, value in values.get("pair", {}).items():
        first, second = term.split(", ")
        log += value * score(first) * score(second)
    for term, value in values.get("direct", {}).items():
        log += value * product_of(term)
    for term, by_class in values.get("class_direct", {}).items():
        log += by_class.to_numpy()[:, None, None, None] * product_of(term)
    return softmax(log, axis=-1)


def row_chances(data, values):
    """Return the probability of each row's answers by class, row and node."""
    observed = data[CELLS.columns].to_numpy()[:, None]
    is_possible = ((observed == CELLS.to_numpy()) | pd.isna(observed)).all(axis=2)
    return (enumerated(data, values) * is_possible[:, None]).sum(axis=-1)


@pytest.mark.parametrize("unit", [None, "id"])
@pytest.mark.parametrize("terms", TERMS)
def test_the_density_and_the_scores_match_enumeration(terms, unit):
    data = answers()
    arrays, x, values = at_random(build(terms, unit=unit))
    by_node = row_chances(data, values)
    if unit:
        by_node = by_node.reshape(2, -1, 3, len(NODES)).prod(axis=2)
    pattern = arrays.observations.pattern
    np.testing.assert_allclose(
        arrays.log_density(x)[:, pattern], np.log(by_node @ WEIGHTS), atol=1e-6
    )
    ((family, places, prepared),) = arrays.families()
    scores, _ = family.effects_given(x[places], prepared, np.random.default_rng(0))
    expected = by_node @ (WEIGHTS * NODES) / (by_node @ WEIGHTS)
    np.testing.assert_allclose(scores[:, pattern, 0], expected, atol=1e-6)


@pytest.mark.parametrize("terms", ["pairs", "direct"])
def test_a_panel_sums_over_every_path_at_each_value_of_the_trait(terms):
    data = answers()
    arrays, x, values = at_random(build(terms, unit="id", time="wave"))
    by_wave = row_chances(data, values).reshape(2, -1, 3, len(NODES))
    move = arrays.latent.matrices(x, np.ones((1, 1)))[..., 0]
    expected = np.zeros((2, by_wave.shape[1]))
    for i, j, k in product(range(2), repeat=3):
        by_node = by_wave[i, :, 0] * by_wave[j, :, 1] * by_wave[k, :, 2]
        expected[i] += move[i, j] * move[j, k] * by_node @ WEIGHTS
    pattern = arrays.observations.pattern
    np.testing.assert_allclose(arrays.log_density(x)[:, pattern], np.log(expected), atol=1e-6)


@pytest.mark.parametrize("terms", TERMS)
def test_expectations_profiles_and_simulations_match_enumeration(terms):
    data = answers()
    arrays, x, values = at_random(build(terms))
    ((family, places, _),) = arrays.families()
    records = arrays.observations.records[0]
    chance = np.einsum("knqc,q->knc", enumerated(data, values), WEIGHTS)
    outcomes = [outcome.name[2:-1].removesuffix(".0").split(" = ") for outcome in family.outcomes]
    marginal = chance @ np.transpose([CELLS[item].astype(str) == level for item, level in outcomes])
    expected = np.broadcast_to(family.expected(x[places], records), marginal.shape)
    np.testing.assert_allclose(expected, marginal, atol=1e-6)

    membership = np.empty((2, len(arrays.rows.weight)))
    arrays.classify(x, membership)
    membership = membership[:, arrays.rows.of_individual, None]
    profile = (membership * marginal).sum(axis=1) / membership.sum(axis=1)
    np.testing.assert_allclose(arrays.profile(x[None]).values[0], profile, atol=1e-6)

    n = 30_000
    rng = np.random.default_rng(0)
    drawn = family.simulate(x[places], records[[5] * n], np.ones(n, int), np.arange(n), rng)
    by_item = dict(zip(family.coords()[family.observed.dims[1]], drawn.T.astype(int), strict=True))
    cell = np.ravel_multi_index([by_item[name] for name in LEVELS], [*map(len, LEVELS.values())])
    share = np.bincount(cell, minlength=len(CELLS)) / n
    assert (np.abs(share - chance[1, 5]) < 4.5 * np.sqrt(chance[1, 5] / n)).all()


@pytest.mark.parametrize("dropped", ["trait", "terms"])
def test_either_part_at_zero_leaves_the_model_of_the_other(dropped):
    whole, x, _ = at_random(build("both", unit="id"))
    x[whole.mirrored if dropped == "trait" else whole.added] = 0.0
    shown = whole.experts[0].to_values(x[whole.slices[0]])
    model = build("both", trait=False, unit="id") if dropped == "trait" else build(None, unit="id")
    part = bound_model_of(model).arrays
    smaller = np.zeros(part.size)
    for family, places, _ in part.families():
        smaller[places] = family.from_values(shown)
    np.testing.assert_allclose(
        whole.log_density(x)[:, whole.observations.pattern],
        part.log_density(smaller)[:, part.observations.pattern],
        atol=1e-10,
    )


def lacking_x():
    return answers().assign(x=lambda rows: rows["x"].mask(rows["id"].isin([1, 4])))


MODELS = {
    "pairs": lambda: build("pairs"),
    "direct": lambda: build("direct"),
    "units": lambda: build("both", unit="id"),
    "imputed": lambda: build("both", lacking_x(), impute=True),
    "imputed_units": lambda: build("both", lacking_x(), impute=True, unit="id"),
    "panel": lambda: build("both", unit="id", time="wave"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_matches_differences(name):
    arrays, x, _ = at_random(MODELS[name]())
    steps = 1e-6 * np.eye(len(x))
    changes = [arrays.log_target(x + h)[0] - arrays.log_target(x - h)[0] for h in steps]
    np.testing.assert_allclose(arrays.log_target(x)[1], np.array(changes) / 2e-6, atol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize("name", [name for name in MODELS if name != "panel"])
def test_the_models_logp_has_the_samplers_likelihood(name):
    model = MODELS[name]()
    arrays, x, _ = at_random(model)
    rng = np.random.default_rng(0)
    z = rng.integers(2, size=len(arrays.rows.of_individual))
    state = arrays.start()
    state.x = x
    state.counts = arrays.rows.count(z, 2)
    points = PointMap(gate_of(model))
    point = points.write(state, model.initial_point(), list(points.names), rng) | {"allocation": z}
    np.testing.assert_allclose(points.read(point).x, x, atol=1e-9)
    membership = np.empty(state.counts.shape)
    total = arrays.classify(x, membership)[0]
    total += np.log(membership[z, arrays.rows.of_individual]).sum()
    logp = model.compile_logp([model["allocation"], *model.observed_RVs, *model.potentials])
    assert logp(point) == pytest.approx(total, rel=1e-8)


def test_an_imputed_covariate_acts_in_each_of_its_completions():
    model = MODELS["imputed"]()
    bound = bound_model_of(model)
    arrays, x, _ = at_random(model)
    data = lacking_x()
    covariates, row, chance = bound.imputer.complete(data)
    each = CodedRows.read(bound, data.iloc[row].reset_index(drop=True).assign(**covariates)).arrays
    values = np.empty(len(each.rows.weight))
    each.classify(x, pointwise=values)
    values = values[each.rows.of_individual]
    expected = sum(logsumexp(values[row == i], b=chance[row == i]) for i in range(len(data)))
    assert arrays.classify(x)[0] == pytest.approx(expected, rel=1e-10)
    (replicate,) = next(replicates(arrays, x[None], np.random.default_rng(0)))
    assert replicate.shape == (len(data), len(LEVELS))
    assert np.isfinite(replicate).all()


def test_terms_on_unordered_items_alone_stay_outside_the_trait():
    arrays = bound_model_of(build(None, direct={"colour": "x"})).arrays
    trait, colour = arrays.experts
    assert (trait.n_direct, colour.n_direct) == (0, 1)


def test_the_papers_bridge_names_the_items_that_have_no_closed_form():
    model = build_quietly(answers(), moe.Bernoulli([*"abc"]), "1", 1, trait=True, nodes=21)
    with pytest.raises(ValueError, match=r"closed form that the model of 'a', 'b'.*'c' lacks"):
        moe.bridge_sampling(model, fit(model, 20, tune=10, chains=1), method="conditionals")


@pytest.mark.slow
def test_the_evidence_against_prior_sampling():
    options = {"pairs": [("a", "b")], "direct": {"c": "x"}, "prior": moe.Ridge(2.0), "nodes": 41}
    model = build_quietly(answers()[:5], moe.Bernoulli([*"abc"]), "1", 2, trait=True, **options)
    assert_agrees(estimate(model, max_steps=12), *by_prior_sampling(model))


ITEMS = [*"abcdefg"]
LOADINGS = np.array([1.0, 1.0, 1.3, 0.8, 1.2, 1.0, 0.7])


def simulated(pair=0.0, slope=0.0, n=3000, n_waves=1):
    """Two classes, a trait, a pair of a and b, and an effect of x on c. Only v moves the class."""
    rng = np.random.default_rng(1)
    v, u = rng.standard_normal((2, n))
    u = u[::n_waves].repeat(n_waves)
    x = rng.integers(2, size=n)
    z = rng.random(n) < expit(1.5 * v - 0.4)
    log_odds = np.where(z[:, None], 1.5, -1.5) * [1, 1, -1, 1, -1, 1, -1] + LOADINGS * u[:, None]
    log_odds[:, 2] += slope * (x - 0.5)
    cells = np.array(list(product([0, 1], repeat=len(ITEMS))))
    log_weight = log_odds @ cells.T + pair * (cells[:, 0] - 0.5) * (cells[:, 1] - 0.5)
    chosen = (log_weight + rng.gumbel(size=log_weight.shape)).argmax(axis=1)
    return pd.DataFrame(cells[chosen], columns=ITEMS).assign(v=v.round(1), x=x, u=u)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("truth", "options", "table"),
    [
        ({"pair": 1.5}, {"pairs": [("a", "b")]}, "pairs"),
        ({"slope": 1.0}, {"direct": {"c": "x"}}, "direct"),
    ],
)
def test_simulated_terms_and_loadings_are_recovered(truth, options, table, tmp_path):
    data = simulated(**truth)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "v", 2, trait=True, **options)
    idata = fit(model, 300, tune=200)
    summary = moe.summary(model, idata)
    (term,) = getattr(summary, table).itertuples()
    (value,) = truth.values()
    assert term.selected
    assert abs(term.mean - value) < 3 * term.sd < value / 2
    assert (np.abs(summary.loadings["mean"] - LOADINGS) < 3.5 * summary.loadings["sd"]).all()
    assert (summary.loadings["sd"] < 0.2).all()

    scores = moe.individual_effects(model, idata, max_draws=100).xs("trait", axis=1, level=1)
    assert 0.92 < data["u"].between(scores["lower"], scores["upper"]).mean() < 0.97

    moe.save(tmp_path / "fit.nc", model, idata)
    again = moe.summary(*moe.load(tmp_path / "fit.nc"))
    pd.testing.assert_frame_equal(getattr(again, table), getattr(summary, table))
    pd.testing.assert_frame_equal(again.profiles, summary.profiles)


BOTH = {"trait": True, "pairs": [("a", "b")], "direct": {"c": "x"}}


def assert_recovered(summary):
    """Check a fit of ``simulated(pair=1.5, slope=1.0)``."""
    for table, truth in (summary.pairs, 1.5), (summary.direct, 1.0), (summary.loadings, LOADINGS):
        assert (np.abs(table["mean"] - truth) < 3.5 * table["sd"]).all()
        assert (table["sd"] < 0.35).all()


@pytest.mark.thorough
def test_under_a_design_with_an_imputed_covariate_and_an_outcome():
    data = simulated(1.5, 1.0, 2000)
    data = data.assign(x=data["x"].mask(data.index % 9 == 0), weight=1 + data.index % 3)
    survey = moe.Survey("weight", clusters="psu")
    data["psu"] = data.index % 50
    experts = moe.Bernoulli(ITEMS)
    model = build_quietly(data, experts, "v", 2, impute=True, survey=survey, **BOTH)
    idata = fit(model, 300, tune=200)
    assert_recovered(moe.summary(model, idata))
    outcome = moe.distal_outcome(model, idata, data.assign(noise=data.index % 7), "noise")
    assert (outcome.differences["mean"].abs() < 3.5 * outcome.differences["sd"]).all()


@pytest.mark.thorough
def test_a_panel_whose_waves_share_the_trait():
    data = simulated(1.5, 1.0, 2100, n_waves=3)
    data = data.assign(id=data.index // 3, wave=data.index % 3)
    model = build_quietly(data, moe.Bernoulli(ITEMS), "1", 2, unit="id", time="wave", **BOTH)
    assert_recovered(moe.summary(model, fit(model, 200, tune=150)))


@pytest.mark.thorough
def test_pymc_predicts_new_rows_as_the_package_does():
    data = simulated(1.5, 1.0, 300)
    model = moe.build_model(data, moe.Bernoulli(ITEMS), "v", 2, **BOTH)
    idata = fit(model, 100, chains=1)
    new = pd.DataFrame({"v": 0.0, "x": [0, 1] * 100})
    expected = moe.expected_responses(model, idata, new[:2])["mean"].to_numpy()
    assert expected[1, 2] - expected[0, 2] > 0.05
    with model:
        pm.set_data(moe.gate_data(new, model))
        drawn = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    means = drawn["posterior_predictive"]["items"].to_numpy().reshape(-1, 2, len(ITEMS)).mean(0)
    np.testing.assert_allclose(means, expected, atol=4 * 0.5 / 100)


@pytest.mark.thorough
def test_the_command_reports_the_trait_and_the_terms(tmp_path):
    path = tmp_path / "answers.csv"
    simulated(1.5, 1.0, 400).to_csv(path, index=False)
    model = ["--items", ",".join(ITEMS), "--gate", "v", "--trait", "--pair", "a,b"]
    model += ["--direct", "c ~ x"]
    effort = ["--draws", "100", "--tune", "50", "--chains", "2", "--cores", "1"]
    run("fit", str(path), "-k", "2", "-o", str(tmp_path / "out"), *model, *effort)
    page = (tmp_path / "out" / "report.html").read_text()
    for words in "The trait", "Items that depend on", "Direct effects", "each value of the trait":
        assert words in page
    run("predict", str(tmp_path / "out" / "fit.nc"), str(path), "-o", str(tmp_path / "new.csv"))
    assert len(pd.read_csv(tmp_path / "new.csv")) == 400
