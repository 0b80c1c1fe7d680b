"""The search for starting values."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.short_runs import Run
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling import search
from tests.examples import build_quietly


@pytest.fixture(scope="module")
def corners():
    """Four tight groups at a square's corners, which two classes can halve in two ways."""
    rng = np.random.default_rng(0)
    side = rng.integers(2, size=(400, 2))
    data = pd.DataFrame(rng.normal(10.0 * side), columns=["a", "b"])
    return side, bound_model_of(build_quietly(data, moe.Gaussian(["a", "b"]), "1", 2)).arrays


def test_runs_are_alike_if_only_their_labels_differ(corners):
    (side, arrays), rng = corners, np.random.default_rng(1)
    runs = []
    for z in side[:, 0], side[:, 1], 1 - side[:, 0], side[:, 1]:
        runs.append(Run(arrays.start(), arrays.rows.by_pattern(arrays.rows.count(z, 2))))
        runs[-1].advance(arrays, arrays.observations.sizes, 3, rng)
    assert search._distinct(runs) == runs[:2]


def test_the_finalists_are_different_solutions(corners):
    side, arrays = corners
    found = []
    for run in search._search_without_gate(arrays, np.random.default_rng(2))[0]:
        z = run.counts.argmax(axis=0)[arrays.observations.pattern]
        found.append(tuple(np.abs(np.corrcoef(z, side.T)[0, 1:]) > 0.95))
    assert found.count((True, False)) == found.count((False, True)) == 1
