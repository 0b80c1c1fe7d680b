"""Run chains, here or in worker processes."""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.threads import one_blas_thread, row_threads
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.sampling.interrupts import deferred_interrupt
from pymc_moe.sampling.moves.sweep import Sweep
from pymc_moe.sampling.parallel import has_dispatcher, parallel_map
from pymc_moe.sampling.workers import can_start_workers, worker_pool

# Chains take turns of about this many seconds, so that they stay level, and an interruption or the
# progress bar never waits long. A turn's length has no effect on the draws.
_TURN = 0.3


class Iteration(Protocol):
    """What a chain repeats: a ``Sweep``, or in the second of two steps a ``CutSweep``.

    Attributes
    ----------
    arrays : the model whose states it moves
    stats : the names of the numbers that a call returns
    tuning : all that it has learnt of the chain that it is serving
    """

    arrays: Mixture
    stats: tuple[str, ...]
    tuning: Any

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> list[float]:
        """Advance ``state``, and return the values of ``stats``."""


class Draw(NamedTuple):
    """What is kept of one iteration."""

    state: State
    stats: list[float]
    allocation: Ints | None


@dataclass(eq=False)
class Chain:
    """All that a chain needs to go on, small enough to send between processes."""

    state: State
    rng: np.random.Generator
    tuning: list[Any] | None = None
    iteration: int = 0


@dataclass(frozen=True)
class Schedule:
    """How long each chain runs, and how."""

    tune: int
    draws: int
    fast: bool = True
    keep_allocation: bool = False
    threads: int = 1
    target_accept: float | None = None

    def sweep(self, arrays: Mixture) -> Sweep:
        """Return one iteration."""
        return Sweep(arrays, self.fast, target_accept=self.target_accept)


def _advance(
    sweep: Iteration, schedule: Schedule, chain: Chain, until: int
) -> tuple[Chain, list[Draw]]:
    """Run one turn, ending at iteration ``until`` at the latest."""
    deadline, kept = time.perf_counter() + _TURN, []
    sweep.tuning, state = chain.tuning, chain.state
    with one_blas_thread(), row_threads(schedule.threads):
        while chain.iteration < until:
            stats = sweep(state, chain.rng, chain.iteration < schedule.tune)
            if chain.iteration >= schedule.tune:
                allocation = None
                if schedule.keep_allocation and state.counts is not None:
                    # A stream of its own, so that keeping them changes no draw.
                    dealt = sweep.arrays.rows.allocate(state.counts, own := chain.rng.spawn(1)[0])
                    allocation = sweep.arrays.paths(state.x, dealt, own).astype(np.int8)
                kept.append(Draw(replace(state.copy(), counts=None), stats, allocation))
            chain.iteration += 1
            if time.perf_counter() > deadline:
                break
    chain.tuning = sweep.tuning
    return chain, kept


_worker_sweep: Iteration


def _start_worker(sweep: Iteration) -> None:
    global _worker_sweep
    _worker_sweep = sweep


def _advance_in_worker(schedule: Schedule, chain: Chain, until: int) -> tuple[Chain, list[Draw]]:
    return _advance(_worker_sweep, schedule, chain, until)


def _to_the_end(arrays: Mixture, schedule: Schedule, chain: Chain) -> tuple[Chain, list[Draw]]:
    sweep, kept = schedule.sweep(arrays), []
    while chain.iteration < (end := schedule.tune + schedule.draws):
        kept += _advance(sweep, schedule, chain, end)[1]
    return chain, kept


def run_chains(
    sweep: Iteration,
    chains: list[Chain],
    schedule: Schedule,
    kept: Sequence[list[Draw]],
    cores: int = 1,
    mp_ctx: Any = None,
    progress: Callable[[int], None] = lambda done: None,
) -> None:
    """Run the chains, adding each one's draws to its list in ``kept`` as they come.

    ``progress`` is called with the number of iterations done in all. ``chains`` is kept up to date,
    so that a longer schedule can go on from there.
    """
    end = schedule.tune + schedule.draws

    def record(place: int, result: tuple[Chain, list[Draw]]) -> None:
        chains[place] = result[0]
        kept[place].extend(result[1])
        progress(sum(chain.iteration for chain in chains))

    def next_chain(busy: Sequence[int] = ()) -> int | None:
        waiting = [c for c, chain in enumerate(chains) if chain.iteration < end and c not in busy]
        return min(waiting, key=lambda c: chains[c].iteration, default=None)

    if has_dispatcher():
        tasks = (partial(_to_the_end, sweep.arrays, schedule, chain) for chain in chains)
        for c, result in enumerate(parallel_map(tasks)):
            record(c, result)
        return
    # One iteration here compiles or loads every kernel once, for forked workers to inherit.
    record(0, _advance(sweep, schedule, chains[0], 1))
    if cores == 1 or not can_start_workers():
        with deferred_interrupt() as interrupted:
            while not interrupted() and (place := next_chain()) is not None:
                record(place, _advance(sweep, schedule, chains[place], end))
        return
    with worker_pool(cores, mp_ctx, partial(_start_worker, sweep)) as pool:
        running: dict[Future[Any], int] = {}
        while True:
            # One turn more than there are workers, so that none waits for this process.
            while (
                len(running) <= cores and (place := next_chain(list(running.values()))) is not None
            ):
                running[pool.submit(_advance_in_worker, schedule, chains[place], end)] = place
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                record(running.pop(future), future.result())


def stack(kept: Sequence[Sequence[Draw]], part: Callable[[Draw], Any]) -> Floats:
    """Return one part of every draw, with leading axes (chain, draw)."""
    return np.array([[part(draw) for draw in chain] for chain in kept])


def stack_scales(kept: Sequence[Sequence[Draw]]) -> list[Scales]:
    """Return each shrinkage's scales in every draw, with leading axes (chain, draw)."""

    def of(s: int) -> Scales:
        return Scales(
            stack(kept, lambda d: d.state.scales[s].local),
            stack(kept, lambda d: d.state.scales[s].hyper),
        )

    return [of(s) for s in range(len(kept[0][0].state.scales))]
