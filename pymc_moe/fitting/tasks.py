"""Run independent tasks on the user's executor, or on local processes."""

import copy
import threading
from collections.abc import Callable, Generator, Hashable, Iterator, Mapping
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    as_completed,
)
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from pymc_moe.sampling.parallel import run_with_dispatcher
from pymc_moe.sampling.workers import available_cores, can_start_workers, worker_pool
from pymc_moe.validation import check_whole

Name = TypeVar("Name", bound=Hashable)
# Yields each task's name with its result, or with the exception that it raised, as the task ends.
Finished = Generator[tuple[Name, Any], None, None]


def _run_on(executor: Executor, tasks: Mapping[Name, Callable[[], Any]]) -> Finished[Name]:
    """Run the tasks on an executor. Closing the generator cancels those that have not begun."""
    futures = {executor.submit(task): name for name, task in tasks.items()}
    try:
        for future in as_completed(futures):
            try:
                result = future.result()
            except Exception as error:
                result = error
            yield futures[future], result
    finally:
        for future in futures:
            future.cancel()


def _run_here(tasks: Mapping[Name, Callable[[], Any]]) -> Finished[Name]:
    """Run the tasks one after another in this thread."""
    for name, task in tasks.items():
        try:
            result = task()
        except Exception as error:
            result = error
        yield name, result


def _on_a_copy(task: Callable[[], Any]) -> Any:
    """Run a task on its own copy of everything that it holds."""
    return copy.deepcopy(task)()


class _Leaders:
    """Jobs that each have a thread of this process, and hand their heavy parts to an executor.

    Only one job, or the code that reads their results, runs at a time. A job gives up its turn only
    while it waits for the executor. That is because the libraries that the jobs call import lazily
    and swap the warning filters, which is not safe in threads that overlap.
    """

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._pending: set[Future[Any]] = set()
        # Held by whichever job, or the reader of the results, is running.
        self._turn = threading.Lock()
        self._is_over = False

    def _run_parts(self, tasks: list[Callable[[], Any]]) -> list[Any]:
        """Run a job's heavy parts on the executor, and give up the turn until they are done."""
        if self._is_over:
            raise CancelledError
        # A model has scratch space, which threads must not share.
        if isinstance(self._executor, ThreadPoolExecutor):
            tasks = [partial(_on_a_copy, task) for task in tasks]
        futures = [self._executor.submit(task) for task in tasks]
        self._pending.update(futures)
        self._turn.release()
        try:
            results = [future.result() for future in futures]
        finally:
            for future in futures:
                future.cancel()
            self._turn.acquire()
            self._pending.difference_update(futures)
        if self._is_over:
            raise CancelledError
        return results

    def _run_job(self, job: Callable[[], Any]) -> Any:
        """Wait for the turn, and then run a job in this thread."""
        with self._turn:
            return run_with_dispatcher(self._run_parts, job)

    def run(self, jobs: Mapping[Name, Callable[[], Any]], at_once: int) -> Finished[Name]:
        """Run the jobs, ``at_once`` at a time. Closing the generator cancels what is left."""
        threads = ThreadPoolExecutor(max(at_once, 1))
        ended = _run_on(threads, {name: partial(self._run_job, job) for name, job in jobs.items()})
        try:
            for result in ended:
                with self._turn:
                    yield result
            threads.shutdown()
        finally:
            self._is_over = True
            threads.shutdown(wait=False, cancel_futures=True)
            for future in self._pending.copy():
                future.cancel()


@dataclass(frozen=True)
class Workers:
    """Where tasks run: on the user's ``executor``, or else on so many ``cores`` of this machine.

    Local processes start afresh for each :meth:`run`, unless their ``pool`` is being kept open.
    """

    executor: Executor | None
    cores: int
    pool: Executor | None = None

    @classmethod
    def of(cls, executor: Any = None, cores: int | None = None) -> "Workers":
        """Return the workers that the user's arguments ask for, or raise if those are invalid."""
        check_whole(1, cores=1 if cores is None else cores)
        # A Dask client. Unless told otherwise, it takes tasks that look alike for the same one.
        if hasattr(executor, "get_executor"):
            executor = executor.get_executor(pure=False)
        if not isinstance(executor, Executor | None):
            raise TypeError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}."
            )
        return cls(executor, cores or available_cores())

    @contextmanager
    def _local_pool(self, n_processes: int) -> Iterator[Executor]:
        """Yield the pool that is kept open, or else a new one."""
        if self.pool is not None:
            yield self.pool
            return
        with worker_pool(max(n_processes, 1), None) as pool:
            # The workers fork now, before there are threads whose locks they could inherit.
            pool.submit(int).result()
            yield pool

    @contextmanager
    def kept_open(self) -> Iterator["Workers"]:
        """Yield workers whose processes serve several runs, and so load the kernels only once."""
        if self.executor is not None or not can_start_workers():
            yield self
            return
        with self._local_pool(self.cores) as pool:
            yield replace(self, pool=pool)

    def run(self, tasks: Mapping[Name, Callable[[], Any]], leads: bool = False) -> Finished[Name]:
        """Start the tasks in order. Yield each name with its result or exception, as it ends.

        With ``leads`` a task stays in this process, and the workers get the parts it offloads.
        """

        def run_with(executor: Executor, at_once: int) -> Finished[Name]:
            return _Leaders(executor).run(tasks, at_once) if leads else _run_on(executor, tasks)

        if self.executor is not None:
            yield from run_with(self.executor, len(tasks))
            return
        if not can_start_workers():
            yield from _run_here(tasks)
            return
        broken = []
        n_processes = self.cores if leads else min(len(tasks), self.cores)
        can_retry = len(tasks) > 1 or self.pool is not None
        with self._local_pool(n_processes) as pool, closing(run_with(pool, self.cores)) as ended:
            for name, result in ended:
                if isinstance(result, BrokenExecutor) and can_retry:
                    broken.append(name)
                else:
                    yield name, result
        # One worker's death, say for want of memory, takes the whole pool with it. So each task
        # that was lost is tried again, alone in a new pool.
        for name in broken:
            yield from Workers(None, cores=1).run({name: tasks[name]}, leads)
