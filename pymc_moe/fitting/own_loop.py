"""Run a built model's chains without PyMC, and gather their draws."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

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
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.own_models.discovery import bound_model_of, gate_of
from pymc_moe.results.diagnostics import NOT_CONVERGED
from pymc_moe.results.draws import DESIGN_MARK, Draws, dataset, posterior_of
from pymc_moe.results.relabelling import relabel_groups
from pymc_moe.sampling.chains import Chain, Draw, Schedule, run_chains, stack, stack_scales
from pymc_moe.sampling.lending import delegate
from pymc_moe.sampling.pymc_points import PointMap
from pymc_moe.sampling.search import find_modes
from pymc_moe.sampling.start import StartMove, disperse, measure_design


class Start(NamedTuple):
    """One iteration, the chains before their first, and under a design its variances."""

    sweep: Any
    chains: list[Chain]
    design: DesignVariance | None = None


def run_directly(
    model: pm.Model,
    stopping: Stopping | None,
    schedule: Schedule,
    starts: Sequence[Mapping[str, Any]],
    cores: int,
    rng: np.random.Generator,
    context: Any,
    show: bool,
    start: Callable[[], Start] | None = None,
) -> dict[str, xr.Dataset]:
    """Run the moves directly, which spares PyTensor's compilation and a pipe for every draw."""
    bound, n_chains = bound_model_of(model), len(starts)
    kept, (sweep, chains, design) = [list[Draw]() for _ in starts], Start(None, [])
    words = "Sampling the gate" if start else f"Sampling {n_chains} chains"
    start = start or partial(_given if any(starts) else _searched, model, schedule, starts, rng)

    def collect() -> dict[str, xr.Dataset]:
        # Cut to the rectangle that holds the most draws.
        lengths = sorted(map(len, kept), reverse=True)
        length = max(enumerate(lengths, 1), key=lambda pair: pair[0] * pair[1])[1]
        groups = _groups_of_draws(
            model, [c[:length] for c in kept if len(c) >= length], sweep.stats
        )
        if design:
            share = groups["posterior"]["share"]
            share.values = design.vary_shares(share.to_numpy(), rng)
        groups["posterior"].attrs.update({DESIGN_MARK: 1} if bound.specification.survey else {})
        return relabel_groups(groups, model)

    try:
        while True:
            total, done = schedule.tune + schedule.draws, chains[0].iteration if chains else 0
            with progress_bar(words, n_chains * total, show) as progress, one_blas_thread():
                if not chains:
                    sweep, chains, design = start()
                began = time.perf_counter()
                run_chains(sweep, chains, schedule, kept, cores, context, progress)
            pace, groups = (time.perf_counter() - began) / (total - done), collect()
            if stopping is None:
                return groups
            n_draws, words = stopping.decide(bound, Draws.read(bound, from_groups(groups)), pace)
            if n_draws is None:
                groups["posterior"].attrs.update({NOT_CONVERGED: words} if words else {})
                return groups
            schedule = replace(schedule, draws=n_draws)
    except KeyboardInterrupt:
        if not any(kept):
            raise
    groups = collect()
    groups["posterior"].attrs["interrupted"] = 1
    return groups


def _searched(
    model: pm.Model, schedule: Schedule, starts: Sequence[Any], rng: np.random.Generator
) -> Start:
    arrays, chains = (bound := bound_model_of(model)).arrays, []
    sweep = schedule.sweep(arrays)
    modes = delegate(partial(find_modes, arrays, bound.baseline_rank), rng)
    is_survey = arrays.design.is_survey
    design = delegate(partial(measure_design, arrays, modes[0]), rng) if is_survey else None
    for mode, own in zip(cycle(modes), rng.spawn(len(starts))):
        if design:
            chains.append(Chain(replace(arrays.start(), x=design.start(mode, own)), own))
        else:
            chains.append(Chain(disperse(arrays, mode, own), own))
    if design:
        sweep = schedule.sweep(replace(arrays, adjustment=(design.x, design.adjustment)))
    return Start(sweep, chains, design)


def _given(
    model: pm.Model, schedule: Schedule, starts: Sequence[Any], rng: np.random.Generator
) -> Start:
    """Start from the user's values, as the steps would."""
    points, chains = PointMap(gate_of(model)), []
    search = StartMove(points.arrays, points.bound.baseline_rank, rng)
    for values, own in zip(starts, rng.spawn(len(starts)), strict=True):
        point = make_initial_point_fn(model=model, overrides=dict(values))(0)
        if bad := [name for name, value in point.items() if not np.isfinite(value).all()]:
            raise ValueError(f"initvals puts {listed(bad)} outside the values that it can take.")
        chains.append(Chain(points.read(point), own))
        if StartMove.applies(points.arrays):
            search.tuning = None
            search(chains[-1].state, own, True)
    return Start(schedule.sweep(bound_model_of(model).arrays), chains)


def _groups_of_draws(
    model: pm.Model, kept: list[list[Draw]], names: tuple[str, ...]
) -> dict[str, xr.Dataset]:
    bound = bound_model_of(model)
    x, share = stack(kept, lambda draw: draw.state.x), stack(kept, lambda draw: draw.state.share)
    posterior = posterior_of(bound, x, stack_scales(kept), share)
    if kept[0][0].allocation is not None and "allocation" in model.named_vars:
        seen, (dim,) = bound.arrays.observations, model.named_vars_to_dims["allocation"]
        unknown = np.flatnonzero(seen.label[seen.pattern] == UNKNOWN)
        paths = np.moveaxis(stack(kept, lambda draw: draw.allocation)[..., unknown], 2, 0)
        classes = zip(["allocation", *bound.arrays.latent.allocation_names], paths, strict=True)
        variables = {name: Variable((dim,), own) for name, own in classes}
        posterior = posterior.assign(dataset(variables, {dim: unknown}))
    stats = stack(kept, lambda draw: draw.stats)
    return {
        "posterior": posterior,
        "sample_stats": dataset(
            {name: Variable((), stats[..., s]) for s, name in enumerate(names)}, {}
        ),
        "observed_data": observed_data(model),
        "constant_data": constant_data(bound),
    }
