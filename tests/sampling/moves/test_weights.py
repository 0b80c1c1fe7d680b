"""The moves that sum the classes out, on rows with real weights, against quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import log_expit, softmax

import pymc_moe as moe
from pymc_moe.kernels.convergence import effective_size
from pymc_moe.model.bound_model import bound_model_of
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.moves.spike import SpikeMove
from tests.examples import survey


@pytest.mark.parametrize("kind", [SpikeMove, JointMove])
@pytest.mark.parametrize("gate", ["x", "rare"])
def test_the_weighted_posterior_of_a_logit(kind, gate):
    data, rng = survey(25).assign(rare=lambda d: d.index % 4 == 0), np.random.default_rng(0)
    model = moe.build_model(data, None, gate, labels="z", baseline=0, prior=moe.Ridge(4.0))
    arrays = bound_model_of(model).arrays
    seen, weight = arrays.observations, rng.gamma(2.0, 0.7, len(arrays.rows.weight))
    arrays = replace(arrays, observations=replace(seen, rows=replace(seen.rows, weight=weight)))
    grid = np.reshape(np.meshgrid(*[np.linspace(-12, 12, 300)] * 2), (2, -1)).T
    sign = 2 * seen.label[seen.rows.pattern] - 1
    chance = softmax(log_expit(sign * (grid @ seen.rows.x)) @ weight - grid**2 @ [1 / 20, 1 / 8])
    move, state, draws = kind(arrays), arrays.start(), []
    for turn in range(4100):
        move(state, rng, turn < 100)
        draws.append(state.x[2:].copy())
    for power in (1, 2):
        values = np.array(draws[100:]) ** power
        error = values.std(axis=0) / np.sqrt(effective_size(values[None], ranked=False))
        assert (np.abs(values.mean(axis=0) - chance @ grid**power) < 4 * error).all()
