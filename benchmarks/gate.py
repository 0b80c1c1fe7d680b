"""``Gate`` in users' models against NUTS: one core, warm-up included, compilation apart."""

import time
from typing import Any

import pymc as pm

import pymc_moe as moe
from benchmarks import DRAWS, TUNE
from benchmarks.own_models import MODELS, STARTS, reported
from pymc_moe.kernels.convergence import effective_size

_RUN = {"tune": TUNE, "chains": 2, "cores": 1, "progressbar": False}


def _result(idata: Any, seconds: float) -> dict[str, Any]:
    ess = float(effective_size(reported(idata)).min())
    divergences = int(idata.sample_stats["diverging"].sum())
    return {"seconds": seconds, "ess": ess, "rate": ess / seconds, "divergences": divergences}


def ours(problem: str, seed: int) -> dict[str, Any]:
    """All of ``sample`` with warm caches: the search, PyMC's own setup, relabelling and checks."""
    model = MODELS[problem](False, moe.NormalGamma())
    moe.sample(model, 8, **_RUN | {"tune": 8})
    began = time.process_time()
    idata = moe.sample(model, DRAWS, random_seed=seed, **_RUN)
    return _result(idata, time.process_time() - began)


def nutpie(problem: str, seed: int) -> dict[str, Any]:
    import nutpie

    model, start = MODELS[problem](True, moe.NormalGamma()), STARTS[problem]
    compiled = nutpie.compile_pymc_model(model, initial_points=start)
    began = time.process_time()
    idata = nutpie.sample(
        compiled, draws=DRAWS, tune=TUNE, chains=2, cores=1, seed=seed, progress_bar=False
    )
    return _result(idata, time.process_time() - began)


def pymc(problem: str, seed: int) -> dict[str, Any]:
    times = []
    idata = pm.sample(
        DRAWS,
        model=MODELS[problem](True, moe.NormalGamma()),
        initvals=STARTS[problem],
        init="adapt_diag",
        nuts_sampler="pymc",
        random_seed=seed,
        callback=lambda trace, draw: times.append(time.process_time()),
        compute_convergence_checks=False,
        **_RUN,
    )
    return _result(idata, times[-1] - times[0])
