"""Worker processes that end with the job, however it ends.

On Linux they are forked, which saves the imports. Elsewhere loky starts them afresh. It sends a
notebook's classes by value, and never runs the user's script again, which so needs no main guard.
"""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from multiprocessing.connection import Connection
from typing import Any

import cloudpickle

Prepare = Callable[[], object]
Start = Callable[[Prepare], None]

# Windows cannot wait for more processes at once.
_MOST_ON_WINDOWS = 61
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
    return min(cores, _MOST_ON_WINDOWS) if sys.platform == "win32" else cores


def process_context(mp_ctx: Any) -> Any:
    """Return a multiprocessing context. On Linux the default forks."""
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


def _start(lifeline: Connection, prepare: Prepare) -> None:
    # Ctrl-C reaches the whole process group; only the parent should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, args=(lifeline,), daemon=True).start()
    prepare()


@contextmanager
def _forked_pool(
    size: int, start: Start, prepare: Prepare, parents_end: Connection
) -> Iterator[Executor]:
    def start_fork() -> None:
        # A fork inherits the parent's end of the lifeline, and would keep it open.
        parents_end.close()
        start(prepare)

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
def _fresh_pool(size: int, start: Start, prepare: Prepare) -> Iterator[Executor]:
    import loky

    def start_fresh(pickled: bytes, start: Start) -> None:
        start(pickle.loads(pickled))

    class Pool(loky.ProcessPoolExecutor):
        def submit(self, *call: Any, **options: Any) -> Any:
            future = super().submit(*call, **options)
            # Killing its workers, loky would trip over a cancelled task and print a traceback.
            future.cancel = lambda: False
            return future

    # This process waits until a new worker has read what it is sent. With the bulk first, as bytes,
    # that is before any import, so the workers start together, and one that dies hangs nothing.
    arguments = (cloudpickle.dumps(prepare), start)
    pool = Pool(size, initializer=start_fresh, initargs=arguments, env=_LOKY_ENVIRONMENT)
    try:
        yield pool
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()


@contextmanager
def worker_pool(cores: int, mp_ctx: Any, prepare: Prepare = lambda: None) -> Iterator[Executor]:
    """Yield a pool of at most one worker for each available core. Each first calls ``prepare``.

    They leave at once after an exception here, or if this process is killed.
    """
    size = min(cores, available_cores())
    lifeline, parents_end = multiprocessing.Pipe(duplex=False)
    start = partial(_start, lifeline)
    if process_context(mp_ctx).get_start_method() == "fork":
        running = _forked_pool(size, start, prepare, parents_end)
    else:
        running = _fresh_pool(size, start, prepare)
    with lifeline, parents_end, running as pool:
        yield pool
