"""Run chains, here or in worker processes."""

import time
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass
from functools import partial
from multiprocessing.context import BaseContext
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
    tuning : what warm-up has learnt, such as step sizes. One object runs all the chains in turn,
        so each chain's own is put here before its turn, and taken back after it
    """

    arrays: Mixture
    stats: tuple[str, ...]
    tuning: Any

    def __call__(self, state: State, rng: np.random.Generator, tune: bool) -> list[float]:
        """Advance ``state``, and return the values of ``stats``."""


class Draw(NamedTuple):
    """What is kept of one iteration.

    Attributes
    ----------
    state : a copy of the chain's state, without the counts of individuals by class
    stats : the values of ``Iteration.stats``
    allocation : (T, N), the classes of N individuals at T waves, if the schedule keeps those
    """

    state: State
    stats: list[float]
    allocation: Ints | None


@dataclass(eq=False)
class Chain:
    """All that a chain needs to go on, small enough to send between processes.

    Attributes
    ----------
    state, rng
    tuning : what the moves have learnt of this chain; None before its first iteration
    iteration : how many it has done, warm-up included
    """

    state: State
    rng: np.random.Generator
    tuning: list[Any] | None = None
    iteration: int = 0


@dataclass(frozen=True)
class Schedule:
    """How long each chain runs, and how.

    Attributes
    ----------
    tune, draws, fast, target_accept : as in ``sample``
    keep_allocation : whether a draw holds each individual's class
    threads : how many a chain may use for its loops over rows
    """

    tune: int
    draws: int
    fast: bool = True
    keep_allocation: bool = False
    threads: int = 1
    target_accept: float | None = None

    @property
    def iterations(self) -> int:
        """How many each chain does, warm-up included."""
        return self.tune + self.draws

    def sweep(self, arrays: Mixture) -> Sweep:
        """Return the moves of one iteration."""
        return Sweep(arrays, self.fast, target_accept=self.target_accept)


class _Turn(NamedTuple):
    """A chain after some iterations, and the draws that it kept of them."""

    chain: Chain
    draws: list[Draw]


def _kept_draw(arrays: Mixture, schedule: Schedule, chain: Chain, stats: list[float]) -> Draw:
    """Return what is kept of the chain's latest iteration."""
    state = chain.state
    allocation = None
    if schedule.keep_allocation and state.counts is not None:
        # A stream of its own, so that keeping the allocation changes no draw.
        (rng,) = chain.rng.spawn(1)
        first_classes = arrays.rows.allocate(state.counts, rng)
        allocation = arrays.paths(state.x, first_classes, rng).astype(np.int8)
    copy = State(state.x.copy(), list(state.scales), None, state.share, state.log_likelihood)
    return Draw(copy, stats, allocation)


def _take_turn(sweep: Iteration, schedule: Schedule, chain: Chain, until: int) -> _Turn:
    """Run a chain for one turn, which ends at iteration ``until`` at the latest."""
    deadline = time.perf_counter() + _TURN
    draws = []
    sweep.tuning = chain.tuning
    with one_blas_thread(), row_threads(schedule.threads):
        while chain.iteration < until:
            is_warm_up = chain.iteration < schedule.tune
            stats = sweep(chain.state, chain.rng, is_warm_up)
            if not is_warm_up:
                draws.append(_kept_draw(sweep.arrays, schedule, chain, stats))
            chain.iteration += 1
            if time.perf_counter() > deadline:
                break
    chain.tuning = sweep.tuning
    return _Turn(chain, draws)


# A worker gets the sweep, which holds the data, once. After that only chains go to and fro.
_worker_sweep: Iteration


def _start_worker(sweep: Iteration) -> None:
    global _worker_sweep
    _worker_sweep = sweep


def _take_turn_in_worker(schedule: Schedule, chain: Chain) -> _Turn:
    return _take_turn(_worker_sweep, schedule, chain, schedule.iterations)


def _run_to_the_end(arrays: Mixture, schedule: Schedule, chain: Chain) -> _Turn:
    """Run the rest of a chain's schedule, with a sweep of its own."""
    sweep = schedule.sweep(arrays)
    draws = []
    while chain.iteration < schedule.iterations:
        draws += _take_turn(sweep, schedule, chain, schedule.iterations).draws
    return _Turn(chain, draws)


def run_chains(
    sweep: Iteration,
    chains: list[Chain],
    schedule: Schedule,
    kept: Sequence[list[Draw]],
    cores: int = 1,
    mp_ctx: BaseContext | None = None,
    progress: Callable[[int], None] = lambda done: None,
) -> None:
    """Run the chains, adding each one's draws to its list in ``kept`` as they come.

    ``progress`` is called with the number of iterations done in all. ``chains`` is kept up to date,
    so that a longer schedule can go on from there.
    """
    end = schedule.iterations

    def record(place: int, turn: _Turn) -> None:
        chains[place] = turn.chain
        kept[place].extend(turn.draws)
        progress(sum(chain.iteration for chain in chains))

    def waiting(busy: Collection[int] = ()) -> list[int]:
        """Return the places of the unfinished chains that are idle, the furthest behind first."""
        idle = [place for place in range(len(chains)) if place not in busy]
        unfinished = [place for place in idle if chains[place].iteration < end]
        return sorted(unfinished, key=lambda place: chains[place].iteration)

    # Each task builds a plain sweep of its own, so any other kind of iteration must run here.
    if has_dispatcher() and isinstance(sweep, Sweep):
        tasks = (partial(_run_to_the_end, sweep.arrays, schedule, chain) for chain in chains)
        for place, turn in enumerate(parallel_map(tasks)):
            record(place, turn)
        return

    # One iteration here compiles or loads every kernel once, for forked workers to inherit.
    record(0, _take_turn(sweep, schedule, chains[0], until=1))
    if cores == 1 or not can_start_workers():
        with deferred_interrupt() as interrupted:
            while waiting() and not interrupted():
                place = waiting()[0]
                record(place, _take_turn(sweep, schedule, chains[place], end))
        return

    with worker_pool(cores, mp_ctx, partial(_start_worker, sweep)) as pool:
        running: dict[Future[_Turn], int] = {}
        while running or waiting():
            # Submit one turn more than there are workers, so that none waits for this process.
            n_free = cores + 1 - len(running)
            for place in waiting(running.values())[:n_free]:
                running[pool.submit(_take_turn_in_worker, schedule, chains[place])] = place
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                record(running.pop(future), future.result())


def stack(kept: Sequence[Sequence[Draw]], part: Callable[[Draw], Any]) -> Floats:
    """Return one part of every draw, with leading axes (chain, draw)."""
    return np.array([[part(draw) for draw in chain] for chain in kept])


def stack_scales(kept: Sequence[Sequence[Draw]]) -> list[Scales]:
    """Return the scales of each of ``Mixture.shrinkages``, with leading axes (chain, draw)."""

    def stacked(shrinkage: int) -> Scales:
        return Scales(
            stack(kept, lambda draw: draw.state.scales[shrinkage].local),
            stack(kept, lambda draw: draw.state.scales[shrinkage].hyper),
        )

    n_shrinkages = len(kept[0][0].state.scales)
    return [stacked(shrinkage) for shrinkage in range(n_shrinkages)]
