"""Geweke's test of each move, and the evidence against an exact value."""

import numpy as np
import pytest

from pymc_moe.kernels.membership import markov
from pymc_moe.sampling.moves import conditional
from pymc_moe.sampling.moves.jump import JumpMove
from pymc_moe.sampling.moves.sweep import Sweep
from tests.evidence.test_estimate import assert_agrees, by_prior_sampling, estimate
from tests.examples import PRIORS
from tests.geweke import LIMIT, worst_z
from tests.sampling.moves.test_geweke import frozen, joint_alone
from tests.transitions.panels import KINDS, ragged, small

pytestmark = pytest.mark.thorough


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.thorough(every=3)
def test_whole_sweep(kind):
    model = small(kind)
    assert worst_z(model, frozen(model, lambda own: Sweep(own).moves), n=300, rounds=2) < LIMIT


def experts_alone(arrays):
    return [conditional.ExpertMove(arrays)]


def test_the_experts_given_a_drawn_path(monkeypatch):
    model = small("plain", ragged(12))
    assert worst_z(model, experts_alone, n=500, rounds=1, repeats=2) < LIMIT
    right = markov.draw_later

    def upside_down(paths, *others):
        right(paths, *others)
        paths[1:] = 2 - paths[1:]

    monkeypatch.setattr(markov, "draw_later", upside_down)
    assert worst_z(model, experts_alone, n=500, rounds=1, repeats=2) > LIMIT


def test_the_moves_slopes_jump():
    model = small("plain", ragged(12))
    assert (
        worst_z(model, frozen(model, lambda own: [JumpMove(own)]), n=400, rounds=1, repeats=3)
        < LIMIT
    )


def test_a_wrong_matrix_is_caught(monkeypatch):
    model, right = small("plain", ragged(12), n_classes=2), markov.chances
    monkeypatch.setattr(markov, "chances", lambda logits: right(logits + 4.0))
    assert worst_z(model, frozen(model, joint_alone), n=300, rounds=1, repeats=3) > LIMIT


def test_a_permutation_that_forgets_the_moves_is_caught(monkeypatch):
    def shuffle(arrays):
        return [conditional.PermutationMove(arrays)]

    model = small("plain", ragged(12), baseline=None)
    assert worst_z(model, shuffle, n=400, rounds=1) < LIMIT
    monkeypatch.setattr(markov, "move_order", lambda order: np.arange(6))
    assert worst_z(model, shuffle, n=400, rounds=1) > LIMIT


@pytest.mark.parametrize(("n_classes", "prior"), [(2, "normal_gamma"), (3, "ridge")])
@pytest.mark.thorough(every=3)
def test_the_evidence_is_the_mean_likelihood_under_the_prior(n_classes, prior):
    model = small("plain", n_classes=n_classes, prior=PRIORS[prior])
    assert_agrees(estimate(model), *by_prior_sampling(model))
