"""What a sweep, a large data set and a new process cost."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from polyagamma import random_polyagamma
from scipy.linalg import blas

from benchmarks.problems import survey_data, survey_model
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.search import find_modes
from pymc_moe.sampling.start import disperse

_IMPORT = """
import sys, time; began = time.perf_counter()
import pymc; imported = time.perf_counter()
"""
# PyMC imports these when it first samples, if it has not already.
_SMALL_FIT = """
import numba, scipy.linalg, scipy.optimize, scipy.sparse, scipy.special
shared = time.perf_counter()
import pymc_moe as moe; ours = time.perf_counter()
data = moe.datasets.simulate_survey(300, 1)
model = moe.build_model(data, moe.Bernoulli(["radio", "tv", "press", "school"]), "age + rural", 2)
moe.sample(model, 250, tune=100, chains=2, random_seed=1, progressbar=False)
print(imported - began, shared - imported, ours - shared, time.perf_counter() - ours)
"""
_SMALLEST_PYMC_FIT = """
with pymc.Model():
    pymc.Normal("y", pymc.Normal("mu"), observed=1.0)
    pymc.sample(250, tune=100, chains=2, nuts_sampler="pymc", random_seed=1, progressbar=False)
assert {"numba", "scipy.linalg", "scipy.optimize", "scipy.sparse"} <= set(sys.modules)
print(time.perf_counter() - began)
"""


def timed(*calls: Callable[[], Any], repeats: int) -> list[float]:
    """Return each call's median seconds. They take turns, so that drift hits all alike."""
    times = np.empty((repeats, len(calls)))
    for repeat, place in np.ndindex(times.shape):
        began = time.perf_counter()
        calls[place]()
        times[repeat, place] = time.perf_counter() - began
    return np.median(times, axis=0).tolist()


def warm(model: Any, fast: bool) -> tuple[Mixture, State, Callable[[], Any]]:
    arrays, rng = bound_model_of(model).arrays, np.random.default_rng(1)
    sweep, state = Sweep(arrays, fast), disperse(arrays, find_modes(arrays, 0, rng)[0], rng)
    for _ in range(60):
        sweep(state, rng, tune=True)
    return arrays, state, lambda: sweep(state, rng)


def floor() -> dict[str, Any]:
    """A plain sweep against its Pólya-Gamma draws and one ``dsyrk`` for each class."""
    arrays, state, sweep = warm(survey_model(survey_data()), fast=False)
    x, rng = arrays.rows.x, np.random.default_rng(1)
    eta, out = arrays.gate.beta(state.x) @ x, np.empty(x.shape[1])
    tilts = [
        eta[k] - np.logaddexp.reduce(np.delete(eta, k, axis=0)) for k in arrays.gate.free_classes
    ]

    def draws() -> None:
        for tilt in tilts:
            random_polyagamma(1, tilt, out=out, disable_checks=True, random_state=rng)

    def products(matrix: np.ndarray, transposed: int) -> Callable[[], Any]:
        return lambda: [blas.dsyrk(1.0, matrix, trans=transposed, lower=1) for _ in tilts]

    whole, drawing, *layouts = timed(
        sweep, draws, products(x.T, 1), products(np.asfortranarray(x), 0), repeats=200
    )
    return {
        "sweep_ms": 1e3 * whole,
        "polyagamma_ms": 1e3 * drawing,
        "dsyrk_ms": 1e3 * min(layouts),
        "ratio": whole / (drawing + min(layouts)),
    }


def scaling(fast: bool) -> dict[str, Any]:
    """The time of a sweep on ten times the rows."""
    small, large = (warm(survey_model(survey_data(n)), fast)[2] for n in (12_000, 120_000))
    # Ten small sweeps in a row, so that they find their data in cache, as in a real chain.
    few, many = timed(lambda: [small() for _ in range(10)], large, repeats=30)
    return {"small_ms": 100 * few, "large_ms": 1e3 * many, "ratio": 10 * many / few}


def counts() -> dict[str, Any]:
    """A sweep on 1,000 rows whose counts sum to a million, against one on the rows alone."""
    data = survey_data(1000).assign(n=np.random.default_rng(1).multinomial(10**6, [1e-3] * 1000))
    sweeps = [warm(survey_model(data, weights=name), True)[2] for name in (None, "n")]
    # Means over many sweeps, as a costly move may be a rare one.
    plain, weighted = timed(*(lambda s=s: [s() for _ in range(10_000)] for s in sweeps), repeats=1)
    return {"plain_ms": plain / 10, "weighted_ms": weighted / 10, "ratio": weighted / plain}


def _in_new_processes(code: str) -> list[float]:
    """Return the medians of what ``code`` prints, after one run that fills the caches."""
    command = [sys.executable, "-c", _IMPORT + code]
    # Without cached bytecode, imports would take several times as long as they do for users.
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    runs = [subprocess.run(command, env=env, capture_output=True, check=True) for _ in range(4)]
    return np.median([list(map(float, run.stdout.split())) for run in runs[1:]], axis=0).tolist()


def startup() -> dict[str, Any]:
    """A small fit in a new process, against ``import pymc`` and PyMC's fit of one normal mean."""
    parts = _in_new_processes(_SMALL_FIT)
    names = ("import_pymc_s", "import_numba_scipy_s", "import_ours_s", "fit_s")
    return dict(zip(names, parts, strict=True)) | {
        "ratio": sum(parts) / parts[0],
        "smallest_pymc_fit_s": _in_new_processes(_SMALLEST_PYMC_FIT)[0],
    }
