"""Keep BLAS to one thread, and lend spare cores to the loops over rows."""

import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import NamedTuple, TypeVar

import scipy.linalg  # noqa: F401 (loads SciPy's own copy of BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")


class _RowThreads(NamedTuple):
    """A pool of spare threads, and the number of threads with the calling one included."""

    pool: ThreadPoolExecutor
    n_threads: int


_row_threads: ContextVar[_RowThreads | None] = ContextVar("row_threads", default=None)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """A context that keeps BLAS to one thread, and that several threads may be in at once.

    BLAS has one setting for the process, so the first to enter sets it and the last restores it.
    """

    def __init__(self) -> None:
        self._users = 0
        self._limit = ExitStack()
        self.renew_lock()

    def renew_lock(self) -> None:
        """Make a new lock: a forked process may have copied the old one while it was held."""
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limit.enter_context(_controller().limit(limits=1))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limit.close()


_SERIAL = _SerialBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SERIAL.renew_lock)


def one_blas_thread() -> AbstractContextManager[None]:
    """Return a context in which BLAS is serial.

    Its threads would compete with the other chains, and their number would change the rounding,
    and so the draws.
    """
    return _SERIAL


@contextmanager
def row_threads(n: int) -> Iterator[None]:
    """Let :func:`shared_out` use ``n`` threads, this one included."""
    with ThreadPoolExecutor(max(n - 1, 1)) as pool:
        token = _row_threads.set(_RowThreads(pool, n))
        try:
            yield
        finally:
            _row_threads.reset(token)


def shared_out(work: Callable[[Part], Result], parts: Sequence[Part]) -> list[Result]:
    """Return ``[work(part) for part in parts]``, using the threads of :func:`row_threads`.

    The caller chooses the parts, so no result depends on the number of threads.
    """
    threads = _row_threads.get()
    if threads is None:
        return [work(part) for part in parts]
    n_here = math.ceil(len(parts) / threads.n_threads)
    futures = [threads.pool.submit(work, part) for part in parts[n_here:]]
    results = [work(part) for part in parts[:n_here]]
    return results + [future.result() for future in futures]
