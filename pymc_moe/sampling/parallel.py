"""Run the heavy parts of a fit on workers, if the calling thread has been given any.

Code that fits a model passes its heavy tasks to :func:`parallel_map` or :func:`offload`. By default
they run in place. A comparison of models calls :func:`run_with_dispatcher`, which sends them to its
executor instead, so the code in between needs no argument for that.
"""

from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pymc_moe.kernels.threads import one_blas_thread

Result = TypeVar("Result")
# Runs a list of tasks on workers, and returns their results in the same order.
Dispatcher = Callable[[list[Callable[[], Any]]], list[Any]]

# Each thread sees its own value.
_dispatcher: ContextVar[Dispatcher | None] = ContextVar("dispatcher", default=None)


def run_with_dispatcher(dispatcher: Dispatcher | None, job: Callable[[], Result]) -> Result:
    """Run a job in this thread, and send the tasks that it offloads to ``dispatcher``."""
    token = _dispatcher.set(dispatcher)
    try:
        return job()
    finally:
        _dispatcher.reset(token)


def has_dispatcher() -> bool:
    """Return whether this thread's tasks go to workers, rather than run in place."""
    return _dispatcher.get() is not None


def _run_serially(task: Callable[[], Result]) -> Result:
    """Run a task with one BLAS thread. Whatever it offloads in turn runs in place."""
    with one_blas_thread():
        return run_with_dispatcher(None, task)


def parallel_map(tasks: Iterable[Callable[[], Result]]) -> list[Result]:
    """Call each task, on workers if there are any, and return the results in order.

    A task may run on a copy of what it holds, so it must return all that it changes.
    """
    dispatcher = _dispatcher.get()
    if dispatcher is None:
        return [_run_serially(task) for task in tasks]
    return dispatcher([partial(_run_serially, task) for task in tasks])


def offload(task: Callable[[], Result]) -> Result:
    """Call one task, on a worker if there is any, and return its result."""
    return parallel_map([task])[0]


def _result_and_rng_state(
    task: Callable[[np.random.Generator], Result], rng: np.random.Generator
) -> tuple[Result, Mapping[str, Any]]:
    """Return a task's result, and the state in which it leaves the generator."""
    result = task(rng)
    return result, rng.bit_generator.state


def offload_with_rng(
    task: Callable[[np.random.Generator], Result], rng: np.random.Generator
) -> Result:
    """Return ``task(rng)``, from a worker if there is any, and advance ``rng`` as if it ran here.

    The task must not spawn generators, since the state that comes back does not count them.
    """
    result, state = offload(partial(_result_and_rng_state, task, rng))
    rng.bit_generator.state = state
    return result
