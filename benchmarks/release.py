"""Time what users wait for, here and in an earlier commit. Only public names are used."""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np

import pymc_moe as moe
from benchmarks import DRAWS, TUNE
from benchmarks.memory import short_chain
from benchmarks.problems import build, reference

_ROOT = Path(__file__).parents[1]


def compilation(seed: int) -> dict[str, float]:
    """The processor time of a tiny first fit; :func:`compare` empties numba's cache for it."""
    model, began = build("separated"), time.process_time()
    moe.sample(model, 20, tune=20, chains=1, random_seed=seed, progressbar=False)
    return {"seconds": time.process_time() - began}


def memory(seed: int) -> dict[str, float]:
    """The peak memory of a process that runs a short chain on a million rows."""
    return short_chain(1_000_000, seed)


def _fit(model: Any, names: list[str], seed: int, **options: Any) -> dict[str, float]:
    """Time a default fit, and find the worst R-hat and ESS of what varies in ``names``."""
    moe.sample(model, 8, tune=8, chains=1, progressbar=False)
    began = time.perf_counter()
    idata = moe.sample(model, random_seed=seed, progressbar=False, **options)
    seconds = time.perf_counter() - began
    ess, rhat = (
        np.concatenate([measure(idata, var_names=[n])[n].to_numpy().ravel() for n in names])
        for measure in (az.ess, az.rhat)
    )
    least = float(ess[np.isfinite(rhat)].min())
    return {"seconds": seconds, "ess": least, "rate": least / seconds, "rhat": np.nanmax(rhat)}


def survey(seed: int) -> dict[str, float]:
    """The survey's default fit, on all cores."""
    return _fit(build("survey"), ["beta", "p", "share"], seed)


def weak_classes(seed: int) -> dict[str, float]:
    """Four classes for five yes/no items, which barely identify them, on one core."""
    data = reference("lsay.csv")
    model = moe.build_model(data, moe.Bernoulli(data.columns[:5]), "1", 4)
    return _fit(model, ["beta", "p", "share"], seed, cores=1)


def selection(seed: int) -> dict[str, float]:
    """Choosing among two to six classes on the high-sparsity problem, on one core."""
    data = moe.datasets.simulate_mixture("high_sparsity", random_seed=1)
    given, quiet = (data, moe.Gaussian(["y1", "y2"])), {"progressbar": False, "cores": 1}
    moe.select_classes(
        *given, "x1", [2], draws=50, tune=20, max_steps=12, target_mcse=0.01, **quiet
    )
    began = time.perf_counter()
    moe.select_classes(*given, data.attrs["gate"], range(2, 7), random_seed=seed, **quiet)
    return {"seconds": time.perf_counter() - began}


def chain(problem: str, seed: int) -> dict[str, float]:
    """The processor time of building one of the samplers' problems, and of one chain of it."""
    moe.sample(build(problem), 8, tune=8, chains=1, progressbar=False)
    began = time.process_time()
    model = build(problem)
    idata = moe.sample(model, DRAWS, tune=TUNE, chains=1, random_seed=seed, progressbar=False)
    seconds = time.process_time() - began
    beta = idata.posterior["beta"].drop_isel(component=idata.posterior.attrs["reference_class"])
    bulk = az.ess(beta.to_dataset())["beta"].min()
    tail = az.ess(beta.to_dataset(), method="tail", prob=(0.05, 0.95))["beta"].min()
    return {"seconds": seconds, "ess": float(min(bulk, tail))}


TASKS = {task.__name__: task for task in (compilation, memory, survey, weak_classes, selection)}


def run(task: str, seed: int) -> dict[str, float]:
    """Run one of the ``TASKS``, or given "chain:PROBLEM", one :func:`chain`."""
    if task.startswith("chain:"):
        return chain(task.removeprefix("chain:"), seed)
    return TASKS[task](seed)


def compare(task: str, commit: str, seed: int) -> dict[str, Any]:
    """Run a task with the package as it is, and then as it was at ``commit``."""
    earlier, result = _ROOT / "build" / commit, {}
    if not earlier.exists():
        archive = subprocess.check_output(["git", "archive", commit, "pymc_moe"], cwd=_ROOT)
        earlier.mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
    for prefix, folders in (("", [_ROOT]), ("earlier_", [earlier, _ROOT])):
        with tempfile.TemporaryDirectory() as empty:
            env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
            env |= {"NUMBA_CACHE_DIR": empty} if task == "compilation" else {}
            command = [sys.executable, "-P", "-m", "benchmarks.release", task, str(seed)]
            found = json.loads(subprocess.check_output(command, env=env).splitlines()[-1])
        result |= {prefix + name: value for name, value in found.items()}
    measure = {"weak_classes": "rate", "memory": "peak_gb"}.get(task, "seconds")
    return result | {"ratio": result[measure] / result["earlier_" + measure]}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(run(sys.argv[1], int(sys.argv[2]))))
