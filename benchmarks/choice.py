"""The default choice among two to six classes, against StepMix with 20 starts for each."""

import resource
import time
from typing import Any

import pymc_moe as moe
from benchmarks.surveys import nhanes_problem
from pymc_moe.own_models.discovery import bound_model_of

_COUNTS = range(2, 7)


def _problem(name: str) -> tuple[Any, ...]:
    if name == "nhanes":
        return nhanes_problem()
    data, items = moe.datasets.load_gss().query("year >= 2010"), moe.datasets.GSS_ITEMS
    return data, moe.Bernoulli(items), [own for own in data if own not in items]


def _clock() -> dict[str, float]:
    """Return the time, and the processor time of this process and its ended workers."""
    used = (resource.getrusage(own) for own in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    processor = sum(own.ru_utime + own.ru_stime for own in used)
    return {"seconds": time.perf_counter(), "processor_seconds": processor}


def _since(began: dict[str, float]) -> dict[str, Any]:
    return {name: now - began[name] for name, now in _clock().items()}


def ours(problem: str, refine: bool) -> dict[str, Any]:
    """All of ``select_classes``, on all cores, once the kernels are compiled."""
    given = _problem(problem)
    options: dict[str, Any] = {"refine": refine, "random_seed": 1, "progressbar": False}
    moe.select_classes(*given, [2], draws=50, tune=20, chains=1, max_steps=0, **options)
    began = _clock()
    best = moe.select_classes(*given, _COUNTS, **options).best
    return _since(began) | {"best": best}


def stepmix(problem: str) -> dict[str, Any]:
    """The same rows, items and model columns, with its other settings at their defaults."""
    from stepmix.stepmix import StepMix

    arrays = bound_model_of(moe.build_model(*_problem(problem), 2)).arrays
    y, x = arrays.observations.records[0], arrays.rows.x[1:, arrays.rows.of_individual].T
    model = {"measurement": "binary_nan", "structural": "covariate", "n_init": 20}
    began = _clock()
    fits = {k: StepMix(k, random_state=1, progress_bar=0, **model).fit(y, x) for k in _COUNTS}
    return _since(began) | {"best": min(fits, key=lambda k: fits[k].bic(y, x))}
