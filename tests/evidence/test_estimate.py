import itertools
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter
from scipy.special import betaln, log_softmax, logsumexp, multigammaln

import pymc_moe as moe
from pymc_moe.compat import from_groups, groups_of
from pymc_moe.evidence import exploration, patches, region_evidence
from pymc_moe.evidence.path import Path
from pymc_moe.kernels.posterior.arrangements import Cells
from pymc_moe.kernels.posterior.bridge import bridge, log_permanent
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from tests.examples import (
    FAMILIES,
    ITEMS,
    PRIORS,
    build_quietly,
    fit,
    fitted,
    reference_case,
    survey,
    tiny,
)
from tests.geweke import prior_draws
from tests.results.test_relabelling import raw_draws


def estimate(model, draws=1000, **options):
    return moe.bridge_sampling(model, fit(model, draws), random_seed=1, **options)


def assert_agrees(evidence, expected, error=0.0):
    assert evidence.reliable
    assert abs(evidence.log_evidence - expected) < 4 * math.hypot(evidence.mcse, error) + 1e-6


def by_prior_sampling(model, n=5000):
    """Average the likelihood over PyMC's own draws from the prior."""
    arrays = bound_model_of(model).arrays
    values = np.array([arrays.classify(state.x)[0] for state, *_ in prior_draws(model, n, 2)])
    weights = np.exp(values - values.max())
    error = weights.std() / weights.mean() / math.sqrt(n)
    assert error < 0.1
    return values.max() + math.log(weights.mean()), error


def log_normal_wishart(y, mean, weight, scale, dof):
    """The textbook marginal likelihood of a normal sample."""
    n, d = y.shape
    if n == 0:
        return 0.0
    centred, gap = y - y.mean(axis=0), y.mean(axis=0) - mean
    after = scale + centred.T @ centred + weight * n / (weight + n) * np.outer(gap, gap)
    return (
        d / 2 * (math.log(weight / (weight + n)) - n * math.log(math.pi))
        + multigammaln((dof + n) / 2, d)
        - multigammaln(dof / 2, d)
        + (dof * np.linalg.slogdet(scale)[1] - (dof + n) * np.linalg.slogdet(after)[1]) / 2
    )


def normal_gamma_logits(x, n, prior, rng):
    """Draws of the log odds of two classes, (n, rows), with no intercept."""
    lam = rng.gamma(prior.c0, 1 / prior.c1, (n, 1))
    return (
        rng.normal(0, np.sqrt(rng.gamma(prior.theta, 2 / (prior.theta * lam), (n, x.shape[1]))))
        @ x.T
    )


@pytest.mark.parametrize("method", ["tempered", "conditionals"])
def test_one_class_has_the_closed_form(method):
    data, normal = survey(60), FAMILIES["gaussian"]
    ones = data[ITEMS].sum()
    expected = (betaln(2 + ones, 3 + 60 - ones) - betaln(2, 3)).sum()
    expected += log_normal_wishart(
        data[["u", "v"]].to_numpy(), normal.mean, 0.5, np.array(normal.scale), 5
    )
    evidence = estimate(
        moe.build_model(data, [moe.Bernoulli(ITEMS, 2, 3), normal], "x", 1), method=method
    )
    assert_agrees(evidence, expected)
    assert evidence.mcse < 0.03


@pytest.mark.parametrize("method", ["tempered", "conditionals"])
@pytest.mark.slow
def test_gaussian_mixture_by_enumerating_every_allocation(method):
    data, normal, prior = survey(8), FAMILIES["gaussian"], PRIORS["normal_gamma"]
    y, z = data[["u", "v"]].to_numpy(), np.array(list(itertools.product([0, 1], repeat=8)))
    odds = normal_gamma_logits(
        data[["x", "w"]].to_numpy(), 100_000, prior, np.random.default_rng(0)
    )
    log_gate = logsumexp(
        odds @ z.T - np.logaddexp(0, odds).sum(axis=1, keepdims=True), axis=0
    ) - math.log(len(odds))
    settings = normal.mean, 0.5, np.array(normal.scale), 5
    log_experts = [sum(log_normal_wishart(y[own == k], *settings) for k in (0, 1)) for own in z]
    model = moe.build_model(data, normal, "0 + x + w", 2, prior=prior, standardize=False)
    evidence = estimate(model, 5000, method=method, target_mcse=0.03, max_steps=12)
    assert_agrees(evidence, logsumexp(log_gate + log_experts), 0.01)
    assert evidence.log_evidence == pytest.approx(logsumexp(log_gate + log_experts), abs=0.1)


@pytest.mark.thorough
def test_every_baseline_of_separated_classes_is_summed():
    rng = np.random.default_rng(3)
    z, x = np.arange(24) % 3, rng.standard_normal(24)
    x += np.array([1.0, 0.0, -0.3])[z]
    y = rng.random((24, 60)) < np.where(np.arange(60) % 3 == z[:, None], 0.9, 0.1)
    log_experts = sum(betaln(1 + y[z == k].sum(0), 9 - y[z == k].sum(0)).sum() for k in range(3))
    slopes = np.hstack([np.zeros((200_000, 1)), rng.normal(0, 0.7, (200_000, 2))])
    parts = []
    for baseline in range(3):
        log_gate = log_softmax(np.roll(slopes, baseline, axis=1)[..., None] * x, axis=1)[
            :, z, np.arange(24)
        ]
        parts.append(
            math.log(2) + log_experts + logsumexp(log_gate.sum(axis=1)) - math.log(len(slopes))
        )
    model = moe.build_model(
        pd.DataFrame(y).assign(x=x),
        moe.Bernoulli(range(60)),
        "0 + x",
        3,
        prior=moe.Ridge(0.49),
        standardize=False,
    )
    idata = fit(model, 500)
    evidence = moe.bridge_sampling(model, idata, random_seed=1, method="conditionals")
    assert len(np.unique(idata.sample_stats["baseline_class"])) == 1
    assert_agrees(evidence, logsumexp(parts), 0.01)
    components = moe.membership(model, idata)[:3].idxmax(axis=1)
    np.testing.assert_allclose(
        evidence.baseline_probability[components], np.exp(parts - logsumexp(parts)), atol=0.05
    )


@pytest.mark.parametrize(
    ("family", "prior"),
    [(f, "normal_gamma") for f in FAMILIES] + [("bernoulli", p) for p in PRIORS][1:],
)
@pytest.mark.slow
def test_each_family_and_prior_against_prior_sampling(family, prior):
    # Responses far out in the prior's tails would make prior sampling too noisy an oracle.
    data = tiny().iloc[[1, 2, 4]].eval("u = u / 4").eval("v = v / 4")
    data = data.eval("hits = hits // 4").eval("tries = tries // 3")
    model = build_quietly(data, FAMILIES[family], "x + w", 2, prior=PRIORS[prior])
    assert_agrees(estimate(model, 500), *by_prior_sampling(model))


@pytest.mark.parametrize("method", ["tempered", "conditionals"])
@pytest.mark.parametrize(
    "options",
    [{"baseline": None}, {"labels": "known"}, {"labels": "z", "experts": None, "n_classes": None}],
    ids=str,
)
@pytest.mark.thorough
def test_other_forms_of_baseline(options, method):
    data = tiny().assign(known=["seen"] + [None] * 8)
    settings = {
        "experts": moe.Bernoulli(["a"]),
        "n_classes": 3,
        "gate": "x",
        "prior": moe.SSVS(0.1, 1.0),
    }
    model = moe.build_model(data, **settings | options)
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(0)
    x = rng.logistic(size=(20_000, arrays.size))
    variance = np.stack(
        [
            np.full((20_000, arrays.n_classes), 10.0),
            rng.choice([0.1, 1.0], (20_000, arrays.n_classes)),
        ],
        2,
    )
    arrays.gate.beta(x)[:] = (
        rng.normal(0, np.sqrt(variance))
        * (np.arange(arrays.n_classes) != arrays.gate.baseline)[:, None]
    )
    weights = np.exp([arrays.classify(draw)[0] for draw in x])
    evidence = estimate(model, 600, method=method)
    assert_agrees(
        evidence, math.log(weights.mean()), weights.std() / weights.mean() / math.sqrt(len(x))
    )
    assert len(evidence.baseline_probability) == (0 if "baseline" in options else 1)


@pytest.mark.slow
def test_the_tempered_path_is_exact_from_a_poor_surrogate(monkeypatch):
    """A surrogate that is far too narrow and off centre leaves all the work to the path."""
    model = moe.build_model(
        tiny(),
        moe.Bernoulli(["a", "b"]),
        "region + x",
        2,
        prior=moe.NormalGamma(0.3, 3, 6),
        baseline=None,
    )
    make = patches.Path.__init__

    def spoil(path, arrays, contains, states, n_curvatures):
        moved = [replace(state, x=state.x + 0.4) for state in states[::20]]
        make(path, arrays, contains, moved, n_curvatures)

    monkeypatch.setattr(patches.Path, "__init__", spoil)
    monkeypatch.setattr(
        region_evidence, "_EFFORTS", (region_evidence.Effort(2000, 700, 6, 32),) * 2
    )
    assert_agrees(estimate(model), *by_prior_sampling(model, 10_000))


@pytest.mark.parametrize(
    ("name", "place"),
    [
        *(("overlapping", place) for place in range(6)),
        *(pytest.param("separated", place, marks=pytest.mark.slow) for place in (0, 1)),
    ],
)
@pytest.mark.thorough
def test_stored_oracles(name, place):
    model, case = reference_case(name, place)
    idata = fit(model, 1500)
    evidence = moe.bridge_sampling(model, idata, random_seed=1, target_mcse=0.05)
    assert evidence.reliable
    assert evidence.log_evidence == pytest.approx(case["log_evidence"], abs=0.1)
    if "baseline_probability" in case:
        sizes = moe.membership(model, idata).sum().round()
        expected = dict(zip(case["class_sizes"], case["baseline_probability"], strict=True))
        np.testing.assert_allclose(evidence.baseline_probability, sizes.map(expected), atol=0.05)


def test_plain_pymc_draws_give_the_same_evidence():
    _, model, idata = fitted(2, "x")
    one, other = (
        moe.bridge_sampling(model, draws, random_seed=1) for draws in (idata, raw_draws(model, 300))
    )
    assert_agrees(one, other.log_evidence, other.mcse)
    assert abs(one.importance_sampling - one.reciprocal) < 1


def test_the_flag_goes_false_on_a_hopeless_problem():
    """The paper's density, under the normal-gamma prior with 20 covariates."""
    data = moe.datasets.simulate_logit(100, 1)
    model = moe.build_model(data, None, data.attrs["gate"], labels="label")
    with pytest.warns(moe.FitWarning, match="do not overlap"):
        assert not estimate(model, 500, method="conditionals").reliable


@pytest.mark.thorough
def test_the_default_method_is_flagged_too_when_it_cannot_bridge():
    data = moe.datasets.simulate_mixture("high_sparsity", 40, 1)
    model = build_quietly(data, None, data.attrs["gate"], labels="label")
    with pytest.warns(moe.FitWarning, match="not reliable"):
        assert estimate(model, 300, max_steps=0).reason


def test_a_hopeless_path_stops_at_its_pilot_and_a_useful_one_does_not(monkeypatch):
    runs, run = [], patches.Patches.estimate

    def count(path, n_runs, *rest):
        runs.append(n_runs)
        return run(path, n_runs, *rest)

    monkeypatch.setattr(patches.Patches, "estimate", count)
    monkeypatch.setattr(region_evidence, "_EFFORTS", (region_evidence.Effort(200, 100, 2, 32),))
    data = moe.datasets.simulate_mixture("high_sparsity", 100, 1)
    hard = build_quietly(data, None, data.attrs["gate"], labels="label", prior=moe.Ridge(10.0))
    with pytest.warns(moe.FitWarning, match="do not overlap"):
        estimate(hard, 300)
    assert runs == [12]
    easy = moe.build_model(data, None, "x1", labels="label", prior=moe.Ridge(1.0))
    assert estimate(easy, 300).reliable
    assert runs == [12, 12, 100]


def test_chains_that_disagree_make_it_unreliable():
    _, model, idata = fitted(2, "x")
    groups = groups_of(idata)
    posterior = groups["posterior"].copy(deep=True)
    posterior["p"][0] *= 0.95
    with pytest.warns(moe.FitWarning, match="chains disagree"):
        moe.bridge_sampling(
            model, from_groups(groups | {"posterior": posterior}), max_steps=0, random_seed=1
        )


def test_the_papers_density_is_refused_without_closed_forms():
    model = moe.build_model(survey(40), moe.Bernoulli(ITEMS), "x", 2, prior=moe.Horseshoe())
    with pytest.raises(ValueError, match="Horseshoe lacks"):
        estimate(model, 5, method="conditionals")


def test_bridge_error_is_calibrated_under_autocorrelation():
    """The density is narrow, so that most of the error comes from the chain."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(200):
        chain = lfilter([math.sqrt(1 - 0.9**2)], [1, -0.9], rng.standard_normal(2100))[100:]
        weights = [
            3.0 + stats.norm.logpdf(x) - stats.norm.logpdf(x, 1.0, 0.2)
            for x in (rng.normal(1.0, 0.2, 2000), chain)
        ]
        found = bridge(*weights)
        scores.append((found.value - 3.0) / found.error)
    assert abs(np.mean(scores)) < 4 / math.sqrt(200)
    assert abs(np.std(scores) - 1) < 4 / math.sqrt(400)


def test_permanent_is_the_sum_over_permutations():
    matrix = 30 * np.random.default_rng(0).standard_normal((5, 5))
    expected = logsumexp(
        [matrix[range(5), order].sum() for order in itertools.permutations(range(5))]
    )
    assert log_permanent(matrix) == pytest.approx(expected)


@pytest.mark.slow
def test_eight_classes_are_practical():
    rng, z = np.random.default_rng(0), np.arange(400) % 8
    data = pd.DataFrame({"y": rng.normal(30.0 * z), "x": rng.standard_normal(400)})
    model = moe.build_model(
        data, moe.Gaussian(["y"], scale=1.0, mean_weight=1e-4), "x", 8, prior=moe.Ridge(1.0)
    )
    idata = fit(model, 500)
    one, other = (
        moe.bridge_sampling(model, idata, method=m, random_seed=1)
        for m in ("tempered", "conditionals")
    )
    assert_agrees(one, other.log_evidence, other.mcse)


@pytest.mark.parametrize("module", [exploration, patches])
@pytest.mark.slow
def test_many_cells_lose_and_double_nothing(module, monkeypatch):
    model = moe.build_model(tiny(), moe.Bernoulli(["a", "b"]), "x", 3, prior=PRIORS["lasso"])
    monkeypatch.setattr(module, "_LEAST_GAIN", 0.0)
    idata, expected = fit(model, 1000), by_prior_sampling(model, 10_000)
    evidence = moe.bridge_sampling(model, idata, random_seed=1)
    assert_agrees(evidence, *expected)
    assert list(evidence.baseline_probability.index) == [0, 1, 2]
    # Cells that overlap.
    monkeypatch.setattr(Cells, "holds", lambda *arguments: True)
    with pytest.raises(AssertionError):
        assert_agrees(moe.bridge_sampling(model, idata, random_seed=1), *expected)


@pytest.mark.thorough
def test_surplus_classes_by_enumerating_every_allocation():
    """Two tight groups in four classes, which can be empty or share either group."""
    rng, n = np.random.default_rng(0), 9
    y, x = rng.normal(np.arange(n) % 2 * 8.0, 0.3)[:, None], rng.standard_normal(n)
    z = np.array(list(itertools.product(range(4), repeat=n)))
    is_in = np.arange(2**n)[:, None] >> np.arange(n) & 1 == 1
    each = np.array([log_normal_wishart(y[own], 4.0, 0.005, 0.3 * np.eye(1), 5) for own in is_in])
    log_experts = sum(each[(z == k) @ 2 ** np.arange(n)] for k in range(4))
    likely = log_experts > log_experts.max() - 20
    beta = rng.normal(0, np.sqrt([10.0, 1.0]), (20_000, 4, 2)) * [[0], [1], [1], [1]]
    log_gate = log_softmax(beta @ np.array([np.ones(n), x]), axis=1).reshape(len(beta), -1)
    cell = (z[likely, None] == np.arange(4)[:, None]).reshape(likely.sum(), -1)
    draws = [
        logsumexp(own @ cell.T + log_experts[likely], axis=1) for own in np.split(log_gate, 40)
    ]
    weights = np.exp(np.concatenate(draws))
    normal = moe.Gaussian(["y"], mean=4.0, mean_weight=0.005, scale=0.3, dof=5)
    data = pd.DataFrame({"y": y[:, 0], "x": x})
    model = build_quietly(data, normal, "x", 4, prior=moe.Ridge(1.0), standardize=False)
    error = weights.std() / weights.mean() / math.sqrt(len(weights))
    assert_agrees(estimate(model), math.log(weights.mean()), error)


def test_cells_part_arrangements_whatever_the_labels():
    rng = np.random.default_rng(0)
    draws = 0.1 * rng.standard_normal((400, 3, 2)) + np.array([0.0, 3.0, 6.0])[:, None]
    assert len(Cells.of(draws, 1, 5, 60, 2.0).pivots) == 1
    draws[250:, 2] -= 6.0
    draws[::2] = draws[::2, [0, 2, 1]]
    cells = Cells.of(draws, 1, 5, 60, 2.0)
    cell = cells.locate(draws)
    assert len({*zip(cell, np.arange(400) < 250, strict=True)}) == len(cells.pivots) == 2
    points = rng.normal(2.0, 3.0, (200, 3, 2))
    held = [[cells.holds(place, point) for place in (0, 1)] for point in points]
    np.testing.assert_array_equal(held, cells.locate(points)[:, None] == [0, 1])


def test_without_overlap_the_estimate_errs_low_and_the_ceiling_high():
    rng = np.random.default_rng(0)
    narrow, wide = stats.norm(2, 0.01), stats.norm(0, 1)
    samples = narrow.rvs(100, rng), wide.rvs(100, rng)
    found = bridge(
        *(wide.logpdf(x) - narrow.logpdf(x) for x in (samples[0], samples[1].clip(max=1.9)))
    )
    assert found.overlap < 1
    assert found.value < 0 < found.ceiling
    missed = bridge(np.full(100, -np.inf), np.full(100, 30.0))
    assert missed.value < 0 < missed.ceiling


@pytest.mark.parametrize(("drawn", "gap"), [(1e71, 0.0), (0.0, 1e71), (-1e71, 1e71)])
def test_rounding_error_is_never_taken_for_evidence(drawn, gap, monkeypatch):
    """An empty class's coefficient far out in the prior's tail can give such log weights."""
    _, model, idata = fitted(2, "x")
    bound = bound_model_of(model)
    states = list(map(Draws.read(bound, idata).state, range(60)))
    path = Path(bound.arrays, lambda x: True, states, 2)
    monkeypatch.setattr(path._surrogate, "draw", lambda *_: (states[0], drawn))
    monkeypatch.setattr(path, "_gap", lambda x: gap)
    assert path.forward(0, 8, np.random.default_rng(0)) == -np.inf
