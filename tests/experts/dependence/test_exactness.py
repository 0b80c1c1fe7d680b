"""Geweke tests of the moves on added terms, the evidence, and log-linear fits of real data."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit, logsumexp

import pymc_moe as moe
from pymc_moe.experts.dependence.tilted import Tilted
from pymc_moe.results.draws import read_fit
from pymc_moe.sampling.moves.conditional import ExpertMove, ScaleMove
from pymc_moe.sampling.moves.jump import JumpMove
from pymc_moe.sampling.moves.term import TermMove
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import build_quietly, fit, reference, survey, tiny, with_terms
from tests.geweke import LIMIT, worst_z
from tests.sampling.moves.test_geweke import frozen, joint_alone

pytestmark = pytest.mark.thorough
STRONG = moe.NormalGamma(0.5, 8.0, 8.0)


def given_the_classes(arrays):
    return [ExpertMove(arrays), ScaleMove(arrays)]


@pytest.mark.parametrize("name", ["items", "by_class", "shared", "mixed"])
def test_the_hosts_draws_corrected_for_the_terms(name):
    assert worst_z(with_terms(name, prior=STRONG), given_the_classes, n=300, rounds=2) < LIMIT


def test_the_hosts_draws_alone_are_caught(monkeypatch):
    model = with_terms("pairs", survey(60), prior=moe.Ridge(16.0))
    assert worst_z(model, given_the_classes, n=200) < LIMIT
    monkeypatch.setattr(Tilted, "touched", property(lambda own: np.zeros(own.size, bool)))
    assert worst_z(model, given_the_classes, n=200) > LIMIT


@pytest.mark.parametrize("name", ["items", "by_class", "gaussian"])
@pytest.mark.thorough(every=3)
def test_the_moves_with_the_classes_summed_out(name):
    model = with_terms(name, prior=STRONG)

    def moves(arrays):
        return [own(arrays) for own in (JumpMove, TermMove) if own.applies(arrays)] + joint_alone(
            arrays
        )

    assert worst_z(model, frozen(model, moves), n=300, rounds=1, repeats=2) < LIMIT


def test_a_pair_of_the_wrong_sign_is_caught(monkeypatch):
    model = with_terms("pairs", prior=moe.Ridge(9.0))
    right = Tilted._cells.func

    def wrong(family):
        cells = right(family)
        return cells._replace(products=-cells.products)

    monkeypatch.setattr(Tilted, "_cells", property(wrong))
    assert worst_z(model, frozen(model, joint_alone), n=300, rounds=1, repeats=3) > LIMIT


def test_the_evidence_of_one_class_against_quadrature():
    """Two items, their pair and a direct effect: four dimensions on a grid."""
    rng = np.random.default_rng(0)
    x = np.arange(30) % 2
    a = rng.random(30) < 0.3 + 0.4 * x
    data = pd.DataFrame({"x": x, "a": a, "b": rng.random(30) < 0.2 + 0.6 * a}).astype(int)
    terms = {"pairs": [("a", "b")], "direct": {"a": "x"}, "prior": moe.Ridge(2.0)}
    model = moe.build_model(data, moe.Bernoulli(["a", "b"]), "1", 1, **terms)
    u, v, pair, slope = np.meshgrid(*[np.linspace(-6, 6, 41)] * 4, sparse=True)
    total = (
        np.log(expit(u) * expit(-u) * expit(v) * expit(-v) / (4 * np.pi)) - (pair**2 + slope**2) / 4
    )
    for (x, *cell), n in data.value_counts().items():
        logit = {
            (a, b): a * u
            + b * v
            + (a - data["a"].mean()) * ((b - data["b"].mean()) * pair + (x - 0.5) * slope)
            for a in (0, 1)
            for b in (0, 1)
        }
        total = total + n * (logit[tuple(cell)] - logsumexp(list(logit.values()), axis=0))
    assert_agrees(estimate(model, 500), logsumexp(total) + 4 * np.log(0.3), 0.001)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["items", "by_class"])
def test_the_evidence_of_two_classes_against_prior_sampling(name):
    model = with_terms(name, tiny().iloc[[1, 2, 4]], 2, gate="x", prior=STRONG)
    assert_agrees(estimate(model, 500), *by_prior_sampling(model, 12_000))


LOG_LINEAR = {
    "lsay": ({"pairs": [("nervousm", "scaredm")]}, -7104.929, 2.066, 0.104),
    "dentistry": ({"pairs": [("V1", "V3")], "weights": "freq"}, -7447.177, 1.064, 0.172),
    "nyts": ({"direct": {"ESLT": "SEX"}, "gate": "SEX", "n_classes": 3}, -2070.513, -1.661, 0.323),
}


@pytest.mark.parametrize("name", LOG_LINEAR)
@pytest.mark.thorough(every=3)
def test_log_linear_fits_by_maximum_likelihood_are_matched(name):
    data, (options, highest, value, error) = (
        pd.read_csv(reference(f"data/{name}.csv")),
        LOG_LINEAR[name],
    )
    # Its rare items lie near zero, from where a uniform prior draws the effect in to -1.48.
    a = 0.5 if name == "nyts" else 1.0
    options = {"n_classes": 2, "prior": moe.Ridge()} | options
    model = build_quietly(data, moe.Bernoulli(data.columns[:5], a, a), **options)
    found = moe.summary(model, idata := fit(model, 1000, tune=300))
    (row,) = pd.concat([found.pairs, found.direct]).itertuples()
    assert abs(row.mean - value) < 0.5 * error
    assert row.sd == pytest.approx(error, rel=0.25)
    bound, draws = read_fit(model, idata)
    best = minimize(
        lambda x: [-own for own in bound.arrays.log_likelihood(x)], draws.x.mean(axis=0), jac=True
    )
    assert (-best.fun, best.x[-1]) == pytest.approx((highest, value), abs=0.005)
