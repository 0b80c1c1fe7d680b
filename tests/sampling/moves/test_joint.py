"""The Metropolis test, which tuned steps pass too often for a Geweke test to check it."""

import numpy as np

import pymc_moe as moe
from pymc_moe.kernels import hamiltonian
from pymc_moe.model.discovery import bound_model_of
from pymc_moe.sampling.moves.joint import JointMove
from tests.examples import ITEMS, survey


def test_long_steps_keep_a_normal_distribution():
    rng, precision = np.random.default_rng(0), np.ones(1)
    mass, x = hamiltonian.factor_mass(np.full((1, 1), 3.0), precision), rng.normal(0, 0.5, 4000)
    for i, start in enumerate(x):
        end, acceptance = hamiltonian.trajectory(
            lambda x: (-1.5 * x @ x, -3.0 * x), np.array([start]), precision, mass, 1.7, 1, rng
        )
        x[i] = end[0] if rng.random() < acceptance else start
    assert abs(np.mean((x / 0.5) ** 2) - 1) < 4 * np.sqrt(2 / len(x))


def test_the_move_accepts_as_often_as_it_should():
    model = moe.build_model(survey(200), moe.Bernoulli(ITEMS), "x", 2)
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(0)
    move, state, moved, chance = JointMove(arrays), arrays.start(), [], []
    arrays.experts[0].by_class(state.x[arrays.slices[0]])[:] = [[2.0], [-2.0]]
    for turn in range(1100):
        before = state.x
        chance.append(move(state, rng, turn < 100)[0])
        moved.append(state.x is not before)
    chance = np.array(chance[100:])
    assert abs(sum(moved[100:]) - chance.sum()) < 4 * np.sqrt(chance @ (1 - chance))
