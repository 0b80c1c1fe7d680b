"""Run a built model's chains without PyMC, and gather their draws."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from multiprocessing.context import BaseContext
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.initial_point import make_initial_point_fn

from pymc_moe.compat import from_groups
from pymc_moe.data.wording import listed
from pymc_moe.experts.observed import observed_data
from pymc_moe.experts.parameters import Variable
from pymc_moe.fitting.progress import progress_bar
from pymc_moe.fitting.stopping import Stopping
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.design_variance import DesignVariance
from pymc_moe.model.graph import constant_data
from pymc_moe.model.mixture import Allocation
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.results.diagnostics import NOT_CONVERGED
from pymc_moe.results.draws import DESIGN_MARK, Draws, dataset, posterior_of
from pymc_moe.results.relabelling import relabel_groups
from pymc_moe.sampling.chains import (
    Chain,
    Draw,
    Iteration,
    Schedule,
    run_chains,
    stack,
    stack_scales,
)
from pymc_moe.sampling.parallel import offload_with_rng
from pymc_moe.sampling.pymc_points import PointMap
from pymc_moe.sampling.search import find_modes
from pymc_moe.sampling.start import StartMove, disperse, measure_design

# One chain's starting values, by the name of the variable.
InitialValues = Mapping[str, Any]


@dataclass(frozen=True)
class Execution:
    """Where the chains run, and whether their progress is shown. None of it changes the draws.

    Attributes
    ----------
    processes : how many chains run at once
    context : how worker processes are started; by default as suits the platform
    progressbar : whether to show one
    """

    processes: int = 1
    context: BaseContext | None = None
    progressbar: bool = False


@dataclass(frozen=True)
class Start:
    """Chains that are ready to run.

    Attributes
    ----------
    sweep : does one iteration of a chain
    chains : each at its starting state; running them updates this list
    design : under a survey design, the variances that follow from it
    """

    sweep: Iteration
    chains: list[Chain]
    design: DesignVariance | None = None


def run_directly(
    model: pm.Model,
    schedule: Schedule,
    initial_values: Sequence[InitialValues],
    rng: np.random.Generator,
    execution: Execution,
    stopping: Stopping | None = None,
) -> dict[str, xr.Dataset]:
    """Run the moves directly, which spares PyTensor's compilation and a pipe for every draw.

    ``initial_values`` has an entry for each chain. If all are empty, a search finds the start.
    Return the groups of inference data, relabelled.
    """
    n_chains = len(initial_values)
    if any(initial_values):
        find_start = partial(_start_at_values, model, schedule, initial_values, rng)
    else:
        find_start = partial(_start_near_modes, model, schedule, n_chains, rng)
    description = f"Sampling {n_chains} chains"
    return run_from(find_start, model, schedule, n_chains, rng, execution, description, stopping)


def run_from(
    find_start: Callable[[], Start],
    model: pm.Model,
    schedule: Schedule,
    n_chains: int,
    rng: np.random.Generator,
    execution: Execution,
    description: str,
    stopping: Stopping | None = None,
) -> dict[str, xr.Dataset]:
    """Start the chains and run them to the end of the schedule, or for as long as a rule asks.

    ``find_start`` is called once the progress bar, headed ``description``, is showing. Ctrl-C ends
    the run with the draws that there are. Return the groups of inference data, relabelled.
    """
    bound = bound_model_of(model)
    kept: list[list[Draw]] = [[] for _ in range(n_chains)]
    start: Start | None = None
    iterations_done = 0
    try:
        while True:
            iterations = schedule.tune + schedule.draws
            bar = progress_bar(description, n_chains * iterations, execution.progressbar)
            with bar as progress, one_blas_thread():
                if start is None:
                    start = find_start()
                began = time.perf_counter()
                run_chains(
                    start.sweep,
                    start.chains,
                    schedule,
                    kept,
                    execution.processes,
                    execution.context,
                    progress,
                )
            seconds_per_draw = (time.perf_counter() - began) / (iterations - iterations_done)
            iterations_done = iterations

            groups = _relabelled_groups(model, start, kept, rng)
            if stopping is None:
                return groups
            draws = Draws.read(bound, from_groups(groups))
            decision = stopping.decide(bound, draws, seconds_per_draw)
            if decision.draws is None:
                if decision.message:
                    groups["posterior"].attrs[NOT_CONVERGED] = decision.message
                return groups
            schedule = replace(schedule, draws=decision.draws)
            description = decision.message
    except KeyboardInterrupt:
        if start is None or not any(kept):
            raise
    # Only an interrupted run gets here.
    groups = _relabelled_groups(model, start, kept, rng)
    groups["posterior"].attrs["interrupted"] = 1
    return groups


def _start_near_modes(
    model: pm.Model, schedule: Schedule, n_chains: int, rng: np.random.Generator
) -> Start:
    """Start the chains around each of the best modes in turn. Search for any not yet known."""
    bound = bound_model_of(model)
    arrays = bound.arrays
    sweep = schedule.sweep(arrays)
    modes = list(bound.starts)
    if not modes:
        modes = offload_with_rng(partial(find_modes, arrays, bound.baseline_rank), rng)
    design = None
    if arrays.design.is_survey:
        design = offload_with_rng(partial(measure_design, arrays, modes[0]), rng)

    chains = []
    for mode, chain_rng in zip(cycle(modes), rng.spawn(n_chains)):
        if design:
            state = replace(arrays.start(), x=design.start(mode, chain_rng))
        else:
            state = disperse(arrays, mode, chain_rng)
        chains.append(Chain(state, chain_rng))
    if design:
        sweep = schedule.sweep(replace(arrays, adjustment=(design.x, design.adjustment)))
    return Start(sweep, chains, design)


def _start_at_values(
    model: pm.Model,
    schedule: Schedule,
    initial_values: Sequence[InitialValues],
    rng: np.random.Generator,
) -> Start:
    """Start from the user's values, as the PyMC steps would."""
    points = PointMap(gate_of(model))
    search = StartMove(points.arrays, points.bound.baseline_rank, rng)
    chains = []
    for values, chain_rng in zip(initial_values, rng.spawn(len(initial_values)), strict=True):
        point = make_initial_point_fn(model=model, overrides=dict(values))(0)
        invalid = [name for name, value in point.items() if not np.isfinite(value).all()]
        if invalid:
            raise ValueError(
                f"initvals puts {listed(invalid)} outside the values that it can take."
            )
        chain = Chain(points.read(point), chain_rng)
        if StartMove.applies(points.arrays):
            # The move acts only while it has no tuning, so each chain must clear that.
            search.tuning = None
            search(chain.state, chain_rng, tune=True)
        chains.append(chain)
    return Start(schedule.sweep(bound_model_of(model).arrays), chains)


def _relabelled_groups(
    model: pm.Model, start: Start, kept: list[list[Draw]], rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Return the groups of inference data for the draws that each chain has kept so far."""
    groups = _groups_of_draws(model, _equally_long(kept), start.sweep.stats)
    if start.design:
        share = groups["posterior"]["share"]
        share.values = start.design.vary_shares(share.to_numpy(), rng)
    if bound_model_of(model).specification.survey:
        groups["posterior"].attrs[DESIGN_MARK] = 1
    return relabel_groups(groups, model)


def _equally_long(kept: list[list[Draw]]) -> list[list[Draw]]:
    """Cut the chains to the one length that keeps the most draws, and drop any that are shorter.

    Chains differ in length only after an interruption.
    """
    lengths = sorted(map(len, kept), reverse=True)
    # Keeping the n longest chains keeps n times the length of the shortest of them.
    totals = [n_chains * length for n_chains, length in enumerate(lengths, start=1)]
    best_length = lengths[totals.index(max(totals))]
    return [chain[:best_length] for chain in kept if len(chain) >= best_length]


def _groups_of_draws(
    model: pm.Model, kept: list[list[Draw]], stat_names: Sequence[str]
) -> dict[str, xr.Dataset]:
    """Return the groups of inference data for equally long chains, before relabelling."""
    bound = bound_model_of(model)
    x = stack(kept, lambda draw: draw.state.x)
    share = stack(kept, lambda draw: draw.state.share)
    posterior = posterior_of(bound, x, stack_scales(kept), share)
    if kept[0][0].allocation is not None:
        posterior = posterior.assign(_allocations(model, kept))
    stats = stack(kept, lambda draw: draw.stats)
    stats_by_name = {name: Variable((), stats[..., i]) for i, name in enumerate(stat_names)}
    return {
        "posterior": posterior,
        "sample_stats": dataset(stats_by_name, {}),
        "observed_data": observed_data(model),
        "constant_data": constant_data(bound),
    }


def _allocations(model: pm.Model, kept: list[list[Draw]]) -> xr.Dataset:
    """Return the drawn classes of the individuals whose class is not known.

    Each variable has the shape (chain, draw, individual).
    """
    arrays = bound_model_of(model).arrays
    observations = arrays.observations
    allocations = list(arrays.later_allocations)
    if "allocation" in model.named_vars:
        unknown = np.flatnonzero(observations.label[observations.pattern] == UNKNOWN)
        allocations.insert(0, Allocation("allocation", 0, unknown))
    paths = stack(kept, lambda draw: draw.allocation)  # (chain, draw, wave, individual)
    variables = {}
    coords = {}
    for name, wave, individuals in allocations:
        (dim,) = model.named_vars_to_dims[name]
        variables[name] = Variable((dim,), paths[:, :, wave][..., individuals])
        coords[dim] = individuals
    return dataset(variables, coords) if variables else xr.Dataset()
