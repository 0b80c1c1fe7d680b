"""Worker processes that end with the job, however it ends.

On Linux they are forked, which saves the imports. Elsewhere the package loky starts them afresh.
Unlike multiprocessing, it can send classes that a notebook defines, and it never runs the user's
script again, so a script needs no ``if __name__ == "__main__"``.

Each worker watches a pipe from its parent, the *lifeline*, and ends when that is written or closed.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from multiprocessing.context import BaseContext
from typing import Any

import cloudpickle

# What the caller wants each worker to do before its first task.
Initializer = Callable[[], object]
# Ties a new worker's life to its parent's, and then calls the initializer.
StartWorker = Callable[[Initializer], None]

# Windows cannot wait for more processes at once.
_MAX_WORKERS_ON_WINDOWS = 61
# loky would take a worker that grows by 300 MB for one that leaks, and restart it with a warning.
_LOKY_ENVIRONMENT = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}


def can_start_workers() -> bool:
    """Return whether this process may have children. A daemon, such as a pool's worker, may not."""
    return not multiprocessing.current_process().daemon


def available_cores() -> int:
    """Return how many cores this process may use."""
    if not can_start_workers():
        return 1
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    cores = os.cpu_count() or 1
    return min(cores, _MAX_WORKERS_ON_WINDOWS) if sys.platform == "win32" else cores


def process_context(mp_ctx: str | BaseContext | None) -> BaseContext:
    """Return the context that ``mp_ctx`` is or names. The default forks on Linux, else spawns."""
    if mp_ctx is None:
        mp_ctx = "fork" if sys.platform == "linux" else "spawn"
    if not isinstance(mp_ctx, str):
        return mp_ctx
    if mp_ctx not in multiprocessing.get_all_start_methods():
        raise ValueError(
            f"mp_ctx must be one of {multiprocessing.get_all_start_methods()}, not {mp_ctx!r}."
        )
    return multiprocessing.get_context(mp_ctx)


def _leave_with_parent(lifeline: Connection) -> None:
    """End this process once the parent writes to the pipe, or dies and so closes it."""
    with suppress(OSError):
        lifeline.poll(None)
    os._exit(1)


def _start_worker(lifeline: Connection, initializer: Initializer) -> None:
    """Make this worker end with its parent, and then call the initializer."""
    # Ctrl-C reaches the whole process group; only the parent should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, args=(lifeline,), daemon=True).start()
    initializer()


@contextmanager
def _forked_pool(
    size: int, start_worker: StartWorker, initializer: Initializer, parents_end: Connection
) -> Iterator[Executor]:
    """Yield a pool of forked workers. After an exception they are told to leave at once."""

    def start_fork() -> None:
        # A fork inherits the parent's end of the lifeline, and would keep it open.
        parents_end.close()
        start_worker(initializer)

    pool = ProcessPoolExecutor(size, multiprocessing.get_context("fork"), start_fork)
    try:
        yield pool
    except BaseException:
        # A worker cut off while it sends a result would leave the pool waiting for the rest.
        pool.shutdown(wait=False, cancel_futures=True)
        parents_end.send_bytes(b"")
        raise
    pool.shutdown()


@contextmanager
def _spawned_pool(
    size: int, start_worker: StartWorker, initializer: Initializer
) -> Iterator[Executor]:
    """Yield a pool of new interpreters. After an exception they are killed."""
    import loky

    def start_spawned(pickled_initializer: bytes, start_worker: StartWorker) -> None:
        start_worker(pickle.loads(pickled_initializer))

    class Pool(loky.ProcessPoolExecutor):
        def submit(self, *args: Any, **kwargs: Any) -> Future[Any]:
            future = super().submit(*args, **kwargs)
            # Killing its workers, loky would trip over a cancelled task and print a traceback.
            future.cancel = lambda: False
            return future

    # This process blocks until a new worker has read its arguments. The large one goes first, and
    # as bytes, so that the worker reads it before it imports anything. The workers then do their
    # slow imports at the same time, and one that dies in them does not leave this process waiting.
    arguments = (cloudpickle.dumps(initializer), start_worker)
    pool = Pool(size, initializer=start_spawned, initargs=arguments, env=_LOKY_ENVIRONMENT)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def worker_pool(
    cores: int, mp_ctx: str | BaseContext | None, initializer: Initializer = lambda: None
) -> Iterator[Executor]:
    """Yield a pool of ``cores`` workers, or of as many as there are available cores.

    Each first calls ``initializer``. They leave at once after an exception in the block, or if this
    process is killed.
    """
    size = min(cores, available_cores())
    lifeline, parents_end = multiprocessing.Pipe(duplex=False)
    start_worker = partial(_start_worker, lifeline)
    if process_context(mp_ctx).get_start_method() == "fork":
        pool_context = _forked_pool(size, start_worker, initializer, parents_end)
    else:
        pool_context = _spawned_pool(size, start_worker, initializer)
    with lifeline, parents_end, pool_context as pool:
        yield pool
