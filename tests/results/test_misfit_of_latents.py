"""Misfit where more than the class is latent: later classes, a trait, random effects."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, log_softmax, logsumexp, softmax

import pymc_moe as moe
from pymc_moe.experts.protocols import added_terms
from pymc_moe.fitting.term_search import search_from
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.misfit import score_tests
from pymc_moe.results.misfit.candidates import Candidates
from pymc_moe.results.misfit.extension import carried, with_added
from pymc_moe.results.misfit.score_tests import ScoreTests
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.results.misfit.terms import Term, term_places
from pymc_moe.sampling.search import find_modes
from tests.examples import ITEMS, build_quietly, fit

CELLS = np.array(list(product([0, 1], repeat=len(ITEMS))))
LOGITS = np.array([[1.5, 1.0, -1.5, -1.0, 1.5, -1.5], [-1.0, -1.5, 1.0, 1.5, -1.5, 1.5]])
NODES = np.linspace(-7, 7, 141)
NODE_WEIGHTS = stats.norm.pdf(NODES)
WAVES = {"unit": "id", "time": "wave"}
GROWTH = moe.LinearRegression("y ~ wave + (1 + wave | id)")
COUNTS = moe.PoissonRegression("n ~ wave + (1 | id)")
# By model: the arguments of simulated, and of build_model.
KINDS = {
    "transitions": ({"moving": 0.2}, {"experts": moe.Bernoulli(ITEMS), **WAVES}),
    "trait": ({"n_waves": 1, "loading": 1.0}, {"experts": moe.Bernoulli(ITEMS), "trait": True}),
    "both": (
        {"moving": 0.2, "loading": 1.0},
        {"experts": moe.Bernoulli(ITEMS), "trait": True, **WAVES},
    ),
    "growth": ({"n_waves": 4}, {"experts": [moe.Bernoulli(ITEMS), GROWTH], "unit": "id"}),
    "counts": ({}, {"experts": [moe.Bernoulli(ITEMS), COUNTS], "unit": "id"}),
}


def simulated(n, seed, n_waves=3, moving=0.0, loading=0.0, pair=0.0, direct=0.0, drift=0.0):
    """Two classes, which x predicts. Some answers and waves are missing.

    ``pair`` joins a and b, w acts on c, y and n by ``direct``, and d gains ``drift`` after the
    first wave. If anyone is ``moving``, w changes from wave to wave.
    """
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(rng.standard_normal((n, 5)), columns=["x", "w", "u", "level", "slope"])
    people = people.assign(id=np.arange(n), school=np.arange(n) % 30, weight=rng.uniform(1, 2, n))
    z = rng.logistic(people["x"] + rng.normal(0, 0.5, 30)[people["school"]]) > 0
    waves = []
    for wave in range(n_waves):
        rows = people.assign(wave=wave)
        if moving:
            rows["w"] = (people["w"] + rng.standard_normal(n)) / 2**0.5
        logits = LOGITS[z.astype(int)] + loading * rows[["u"]].to_numpy()
        logits[:, 2] += direct * rows["w"]
        logits[:, 3] += drift * (wave > 0)
        cells = logits @ CELLS.T + pair * (CELLS[:, 0] - 0.5) * (CELLS[:, 1] - 0.5)
        answers = CELLS[(cells + rng.gumbel(size=cells.shape)).argmax(axis=1)]
        rows[ITEMS] = np.where(rng.random(answers.shape) < 0.05, np.nan, answers)
        level = z + 0.7 * rows["level"] + 0.5 * direct * rows["w"]
        rows["y"] = rng.normal(level + (z + 0.4 * rows["slope"]) * wave, 0.6)
        rows["n"] = rng.poisson(np.exp(level))
        rows[["y", "n"]] = rows[["y", "n"]].mask(rng.random((n, 2)) < 0.05)
        waves.append(rows[(rng.random(n) > 0.1) | (wave == 0)])
        z = z ^ (rng.random(n) < moving)
    return pd.concat(waves).sort_values(["id", "wave"]).reset_index(drop=True)


def problem(kind, n, seed=0, **planted):
    """Return simulated data, and the arguments of the model that has no planted term."""
    truth, arguments = KINDS[kind]
    return simulated(n, seed, **truth, **planted), {"gate": "x + w", "n_classes": 2, **arguments}


def scores_at_random(bound):
    """Return a random point, and by term each individual's scores there, and their unit."""
    scored = ScoredModel.of(bound)
    arrays = scored.arrays
    x = arrays.gate.rebase(0.5 * np.random.default_rng(0).standard_normal(arrays.size))
    scores = {}
    units = {}
    for batch in Candidates(scored, x):
        for place, term in enumerate(batch.terms):
            scores[term] = batch.scores[arrays.rows.of_individual, place]
            units[term] = batch.units[place]
    return x, scores, units


def slope(function):
    return (function(1e-5) - function(-1e-5)) / 2e-5


def assert_same_beyond(ours, theirs, others):
    """Two columns differ only by a sum of the ``others``, which a test projects out."""
    others = np.column_stack(others)
    gap = ours - theirs
    left = gap - others @ np.linalg.lstsq(others, gap)[0]
    assert np.abs(left).max() < 2e-4 * theirs.std()


# The scores, against densities that are written out here


def gate_of(bound, x, data):
    """Return each individual's log chance of each first class, (N, K)."""
    columns = bound.matrix.of(data.groupby("id").head(1))
    return log_softmax(bound.arrays.gate.beta(x) @ columns, axis=0).T


def by_enumeration(data, log_gate, moves, logits, loadings, pair=0.0, direct=0.0, drift=0.0):
    """Return each individual's log likelihood, summed over paths, the trait and missing answers."""
    each = logits[:, None] + NODES[:, None] * loadings  # (K, Q, J)
    shift = direct * data["w"].to_numpy()[:, None] * CELLS[:, 2]
    shift += drift * (data["wave"].to_numpy() == 1)[:, None] * CELLS[:, 3]
    cells = (each @ CELLS.T)[:, :, None] + shift + pair * CELLS[:, 0] * CELLS[:, 1]
    answers = data[ITEMS].to_numpy()[:, None]
    agrees = ((answers == CELLS) | np.isnan(answers)).all(axis=2)
    density = np.ones((2, len(NODES), len(log_gate), 2))
    density[:, :, data["id"], data["wave"]] = (softmax(cells, axis=3) * agrees).sum(axis=3)
    total = 0.0
    for first, second in product(range(2), repeat=2):
        given_path = NODE_WEIGHTS @ (density[first, ..., 0] * density[second, ..., 1])
        total += np.exp(log_gate[:, first]) * moves[first, second] * given_path
    return np.log(total)


@pytest.mark.parametrize("kind", ["transitions", "trait", "both"])
def test_the_scores_of_items_are_the_slopes_of_an_enumerated_likelihood(kind):
    data, arguments = problem(kind, 60)
    data = data[data["wave"] < 2]
    # Individuals who differ only after the first wave must not share a score.
    data = data.assign(x=data["x"] > 0, w=data["w"].where(data["wave"] > 0, np.sign(data["w"])))
    data.loc[data["id"] < 12, ITEMS] = 1.0
    nodes = {} if kind == "transitions" else {"nodes": 61}
    bound = bound_model_of(build_quietly(data, **arguments, **nodes))
    arrays = bound.arrays
    x, scores, units = scores_at_random(bound)

    logits = x[arrays.slices[0]][:12].reshape(2, 6)
    loadings = x[arrays.mirrored] if nodes else np.zeros(6)
    moves = np.eye(2)
    if kind != "trait":
        leaving = expit(arrays.latent.coefficients(x)[:, 0])
        moves = np.array([[1 - leaving[0], leaving[0]], [leaving[1], 1 - leaving[1]]])
    likelihood = partial(by_enumeration, data, gate_of(bound, x, data), moves, loadings=loadings)
    steps = np.eye(12).reshape(12, 2, 6)
    own = [slope(lambda h, step=step: likelihood(logits + h * step)) for step in steps]

    terms = {"pair": Term("pair", "a", "b"), "direct": Term("direct", "c", "w")}
    if kind != "trait":
        terms["drift"] = Term("direct", "d", "C(wave)")
    for name, term in terms.items():
        theirs = slope(lambda h, name=name: likelihood(logits, **{name: h}))
        assert_same_beyond(scores[term][:, 0] / units[term], theirs, own)


def given_effects(kind, rows, values, k, shift):
    """Return the log density of one unit's regression in class k, with its effects summed out."""
    response, stem = ("y", "") if kind == "growth" else ("n", "poisson_")
    rows = rows.assign(shift=shift).dropna(subset=response)
    if rows.empty:
        return 0.0
    z = np.column_stack([np.ones(len(rows)), rows["wave"]])
    mean = z @ values[f"{stem}coef"][k] + rows["shift"].to_numpy()
    sd = values[f"{stem}effect_sd"][k]
    if kind == "counts":
        each = stats.poisson.logpmf(rows["n"], np.exp(mean + sd * NODES[:, None]))
        return logsumexp(each.sum(axis=1), b=NODE_WEIGHTS)
    (correlation,) = values["effect_correlation"][k]
    effects = np.outer(sd, sd) * [[1, correlation], [correlation, 1]]
    cov = z @ effects @ z.T + values["sigma"][k] ** 2 * np.eye(len(rows))
    return stats.multivariate_normal.logpdf(rows["y"], mean, cov)


@pytest.mark.parametrize("kind", ["growth", "counts"])
def test_the_scores_beside_random_effects_are_the_slopes_of_an_integrated_likelihood(kind):
    data, arguments = problem(kind, 25)
    data["n"] = data["n"].clip(upper=4)
    # An effect that the model has makes its covariate, which varies within a unit, a candidate.
    data["v"] = np.random.default_rng(1).standard_normal(len(data))
    data["v"] -= data["v"].mean()
    nodes = {"nodes": 61} if kind == "counts" else {}
    bound = bound_model_of(build_quietly(data, **arguments, direct={"f": "v"}, **nodes))
    arrays = bound.arrays
    x, scores, units = scores_at_random(bound)
    values = {}
    for family, places, _ in arrays.families():
        values |= {name: variable.values for name, variable in family.report(x[places]).items()}
    log_gate = gate_of(bound, x, data)
    answers = data[ITEMS].to_numpy()[:, None]
    agrees = ((answers == CELLS) | np.isnan(answers)).all(axis=2)

    def likelihood(logits=0.0, pair=0.0, covariate="w", direct=0.0):
        cells = (np.log(values["p"] / (1 - values["p"])) + logits) @ CELLS.T
        cells = cells[:, None] + values["direct"] * np.outer(data["v"], CELLS[:, 5])
        chance = softmax(cells + pair * CELLS[:, 0] * CELLS[:, 1], axis=2)
        joint = log_gate.copy()
        np.add.at(joint, data["id"], np.log((chance * agrees).sum(axis=2)).T)
        shift = direct * (data[covariate] - centres[covariate])
        for (i, rows), k in product(data.groupby("id"), range(2)):
            joint[i, k] += given_effects(kind, rows, values, k, shift)
        return logsumexp(joint, axis=1)

    centres = {"w": data.groupby("id")["w"].first().mean(), "v": 0.0}
    for covariate in centres:
        term = Term("direct", "y" if kind == "growth" else "n", covariate)
        theirs = slope(lambda h, name=covariate: likelihood(covariate=name, direct=h))
        np.testing.assert_allclose(scores[term][:, 0] / units[term], theirs, atol=1e-3)
    steps = np.eye(12).reshape(12, 2, 6)[[0, 1, 6, 7]]
    own = [slope(lambda h, step=step: likelihood(logits=h * step)) for step in steps]
    term = Term("pair", "a", "b")
    theirs = slope(lambda h: likelihood(pair=h))
    assert_same_beyond(scores[term][:, 0] / units[term], theirs, own)


# With other features, against the model that has the term


def with_features(data, arguments, features):
    """Return the data and the arguments of a model with a design, groups or gaps in x."""
    if "design" in features:
        arguments = arguments | {"survey": moe.Survey("weight", clusters="school")}
    if "groups" in features:
        arguments = arguments | {"gate": "x + w + (1 | school)"}
    if "gaps" in features:
        data = data.assign(x=data["x"].mask(data["id"] % 7 == 0))
        arguments = arguments | {"impute": True}
    return data, arguments


def log_likelihoods(arrays, x):
    by_row = np.empty(len(arrays.rows.weight))
    arrays.classify(x, pointwise=by_row)
    return by_row[arrays.rows.of_individual]


@pytest.mark.thorough
@pytest.mark.parametrize("features", [("gaps", "design"), ("gaps", "groups")])
@pytest.mark.parametrize("kind", KINDS)
def test_each_score_is_that_of_the_term_that_refine_would_add(kind, features):
    data, arguments = with_features(*problem(kind, 90), features)
    nodes = {} if kind in ("transitions", "growth") else {"nodes": 21}
    bound = bound_model_of(build_quietly(data, **arguments, **nodes, pairs=[("a", "f")]))
    x, scores, units = scores_at_random(bound)
    # With waves, a covariate that must be imputed can have no direct effect.
    assert (Term("direct", "c", "x") in scores) == ("time" not in arguments)
    arrays = ScoredModel.of(bound).arrays
    own = [
        slope(lambda h, step=step: log_likelihoods(arrays, x + h * step))
        for step in np.eye(arrays.size)[arrays.layout.n_leading :]
    ]
    terms = [term for term in scores if term.first in ("c", "y", "n") and term.second in "dxw"]
    assert len(terms) >= 2
    for term in terms:
        wider = ScoredModel.of(with_added(bound, [term])).arrays
        step = np.zeros(wider.size)
        step[term_places(wider)[term]] = 1.0
        start = carried(x, arrays, wider)
        theirs = slope(lambda h, w=wider, a=start, b=step: log_likelihoods(w, a + h * b))
        # The term's covariate is standardised anew, on the records.
        assert_same_beyond(scores[term][:, 0] / units[term], theirs / unit_of(wider, term), own)


def unit_of(arrays, term):
    """Return a coefficient of one in the user's units, for a term that the model has."""
    for family in arrays.experts:
        for effects, _ in added_terms(family):
            for first, second in effects.terms:
                if (effects.kind, first.name, second.name) == term:
                    return (first.shown * second.shown).item()
    raise LookupError(term)


# Planted terms, and none


def mode_of(data, arguments):
    bound = bound_model_of(build_quietly(data, **arguments))
    return bound, find_modes(bound.arrays, 0, np.random.default_rng(0))[0]


PLANTED = {Term("pair", "a", "b"): 1.5, Term("direct", "c", "w"): 0.8}
ALSO_PLANTED = {
    "transitions": {Term("direct", "d", "C(wave)"): 1.0},
    "trait": {},
    "both": {Term("direct", "d", "C(wave)"): 1.0},
    "growth": {Term("direct", "y", "w"): 0.4},
    "counts": {Term("direct", "n", "w"): 0.4},
}


def planted_problem(kind):
    n = 2000 if kind == "trait" else 600
    return problem(kind, n, pair=1.5, direct=0.8, drift=1.0 if "moving" in KINDS[kind][0] else 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_refine_finds_and_recovers_planted_terms(kind, tmp_path):
    data, arguments = planted_problem(kind)
    planted = PLANTED | ALSO_PLANTED[kind]
    model = build_quietly(data, **arguments)
    idata = fit(model, 40, chains=1)
    table = moe.summary(model, idata).misfit.table
    assert all(table.loc[term[1:], "needed"] for term in planted)

    options = {"tune": 100, "chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
    refined = moe.refine(model, idata, 200, quiet=True, compute_convergence_checks=False, **options)
    summary = moe.summary(*refined)
    added = summary.refinement.added
    assert set(added.index[~added["near_miss"]]) == {term[1:] for term in planted}
    assert not summary.misfit.table["needed"].any()
    for term, value in planted.items():
        if term.kind == "pair":
            rows = summary.pairs.loc[[term[1:]]]
        else:
            rows = summary.direct.loc[[term.first]].query("term == @term.second")
        assert rows["selected"].all()
        assert (np.abs(rows["mean"] - value) < 3.5 * rows["sd"]).all()

    moe.save(tmp_path / "fit.nc", *refined)
    moe.report(*moe.load(tmp_path / "fit.nc"), tmp_path / "report.html")
    assert "What refining changed" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.thorough(every=3)
@pytest.mark.parametrize("features", [("gaps", "design"), ("groups",)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_search_from_a_mode_finds_planted_terms_among_other_features(kind, features):
    bound, mode = mode_of(*with_features(*planted_problem(kind), features))
    search = search_from(bound, mode, 30, np.random.default_rng(0))
    needed = {added.term for added in search.added if not added.near_miss}
    assert needed == {*PLANTED, *ALSO_PLANTED[kind]}


@pytest.mark.thorough
@pytest.mark.parametrize("kind", KINDS)
def test_sound_data_need_nothing_and_their_statistics_are_chi_squares(kind):
    tables = [ScoreTests.near(*mode_of(*problem(kind, 500, seed))).table() for seed in range(4)]
    table = pd.concat(tables)
    assert not table["needed"].any()
    # The tests are correlated, so this allows for twice the variance of independent ones.
    df = table["df"].sum()
    assert abs(table["statistic"].sum() - df) < 3 * (4 * df) ** 0.5


def test_a_sample_of_a_panel_keeps_each_records_covariates(monkeypatch):
    bound, mode = mode_of(*problem("transitions", 600, direct=1.0))
    monkeypatch.setattr(score_tests, "_MOST_HELD", 36 * 300)
    monkeypatch.setattr(score_tests, "_FEWEST", 100)
    tests = ScoreTests.near(bound, mode)
    assert tests.arrays.design.n < 600
    assert tests.table().query("needed").index.tolist() == [("c", "w")]


def test_a_formula_that_fails_at_the_first_wave_gives_no_candidates():
    data, arguments = problem("transitions", 60)
    data["gap"] = data["wave"] * (1 + data["id"] % 3)
    data = data[data.groupby("id")["wave"].transform("size") == 3]
    bound = bound_model_of(build_quietly(data, **arguments, transitions="log(gap)"))
    assert [side.name for side in bound.changing_covariates.sides] == ["x", "w", "C(wave)"]
