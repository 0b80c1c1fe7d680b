"""Fit a model from start to finish."""

import time
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_moe import limits
from pymc_moe.compat import InferenceData, from_groups, groups_of
from pymc_moe.data.wording import listed
from pymc_moe.experts.observed import observed_data
from pymc_moe.fitting.own_loop import run_directly
from pymc_moe.fitting.stopping import Stopping
from pymc_moe.fitting.two_steps import second_step
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import first_step
from pymc_moe.model.graph import express
from pymc_moe.model.grids import grid_floats
from pymc_moe.own_models.deterministics import class_deterministics
from pymc_moe.own_models.discovery import FoundGate, gates_of
from pymc_moe.own_models.labelling import refusal_of_search
from pymc_moe.results.diagnostics import diagnose
from pymc_moe.results.draws import Draws
from pymc_moe.results.likelihood import check_pointwise, log_likelihood_group
from pymc_moe.results.relabelling import relabel_groups
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.nuts import as_one_step, nuts_beside
from pymc_moe.sampling.pymc_points import check_conditionals
from pymc_moe.sampling.steps import whole_steps
from pymc_moe.sampling.workers import available_cores, process_context
from pymc_moe.validation import (
    FitWarning,
    check_choice,
    check_positive,
    check_probability,
    check_whole,
    random_generator,
    warn,
)


def sample(
    model: pm.Model,
    draws: int = 1000,
    *,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: Any = None,
    until_converged: bool = False,
    max_seconds: float = 600.0,
    fast: bool = True,
    keep_allocations: bool = False,
    log_likelihood: bool = False,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    mp_ctx: Any = None,
    initvals: Mapping[Any, Any] | Sequence[Mapping[Any, Any] | None] | None = None,
    target_accept: float | None = None,
    two_step: bool = False,
) -> InferenceData:
    """Search for starting values, run the chains, relabel the classes and check the result.

    Ctrl-C stops the chains and returns what they have drawn since warm-up.

    Parameters
    ----------
    model : pymc.Model
        From :func:`build_model`, or your own with a :func:`Gate` or from :func:`attach_gate`.
    draws, tune : int
        Iterations that each chain keeps, and those of warm-up before them.
    chains : int
    cores : int, optional
        By default all of the machine's. Each chain takes one, and on large data shares the rest.
        No more workers start than the machine has cores.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on one installation, whatever ``cores`` and ``mp_ctx``.
    until_converged : bool
        After ``draws``, let the chains go on until R-hat is at most 1.01 and the effective sample
        size at least 400. All draws are kept. It gives up with a warning where chains settle in
        different modes, or at the limit of time or memory. Only for models of :func:`build_model`.
    max_seconds : float
        About how long that may take in all. The first ``draws`` are always finished.
    fast : bool
        False gives the paper's plain sweep, which on large data needs far more draws.
    keep_allocations : bool
        Keep every individual's class in every draw: ``allocation``, or a gate's own name.
    log_likelihood : bool
        Add the pointwise log likelihood, for ``az.loo``; see :func:`compute_log_likelihood`.
    progressbar : bool
    compute_convergence_checks : bool
        Give a :class:`FitWarning` for each reason not to trust the fit.
    mp_ctx : str or multiprocessing context, optional
        How to start processes. "fork", the default on Linux, copies this one. Any other starts them
        afresh with loky, and needs no main guard.
    initvals : dict, or list of one for each chain, optional
        Starting values of free variables, as in ``pm.sample``. If they set the classes apart, they
        replace the search. Not under a survey design.
    target_accept : float, optional
        The acceptance rate for which the joint move and NUTS tune their steps; by default near 0.9.
    two_step : bool
        Settle the classes first, as the model with no gate does, and then draw the gate given each
        draw of them. Covariates then cannot change what the classes are. Such draws have no
        evidence. Only for models of :func:`build_model`.

    Returns
    -------
    inference data
        ``arviz.InferenceData`` on PyMC 5 and ``xarray.DataTree`` on PyMC 6, relabelled.
    """
    gates, began = gates_of(gates_of(model)[0].model), time.perf_counter()
    model = gates[0].model
    is_built_in = gates[0].is_as_built and not gates[0].additions
    if keep_allocations and is_built_in and gates[0].bound().arrays.design.count is not None:
        model = express(gates[0].bound().one_by_one())
        gates = gates_of(model)
    check_whole(1, draws=draws, chains=chains, cores=1 if cores is None else cores)
    check_whole(0, tune=tune)
    check_choice((False, True), until_converged=until_converged, two_step=two_step)
    check_positive(max_seconds=max_seconds)
    if target_accept is not None:
        check_probability(target_accept=target_accept)
    starts = _checked_starts(gates[0], initvals, chains)
    rng, context = random_generator(random_seed), process_context(mp_ctx)
    allowed = cores or available_cores()
    cores = min(chains, allowed)
    if two_step and (any(starts) or not (is_built_in and fast)):
        raise ValueError(
            "two_step needs a model as build_model returned it, and neither initvals nor "
            "fast=False."
        )
    if not is_built_in:
        if until_converged:
            raise ValueError(
                "until_converged cannot go on with variables of your own, whose steps PyMC tunes "
                "afresh in each run. Give more draws."
            )
        for gate in gates:
            check_conditionals(gate)
    bounds = [gate.bound() for gate in gates]
    for bound in bounds:
        if not all(starts) and (refusal := refusal_of_search(bound)):
            raise ValueError(refusal)
    if lost := {bound.names("share") for bound in bounds} - set(model.named_vars):
        raise ValueError(f"The results need {lost.pop()!r}: use pm.do without prune_vars.")
    classes = {bound.names.allocation for bound in bounds}
    # One gate's results may need another's classes. And a deterministic that reads them is computed
    # again after relabelling.
    needed = {p.name for bound in bounds for f in bound.arrays.experts for p in f.declare()}
    read = {variable.name for variable in ancestors(class_deterministics(model))}
    stored = classes if keep_allocations else classes & (needed | read)
    schedule = Schedule(tune, draws, fast, bool(stored), allowed // cores, target_accept)
    for bound in bounds if log_likelihood else ():
        check_pointwise(bound)

    def check_room(n_draws: int) -> None:
        check_memory(bounds, chains * n_draws, cores, bool(stored), log_likelihood)

    check_room(draws)
    stopping = Stopping(draws, max_seconds, check_room) if until_converged else None

    running = schedule, starts, cores, rng, context, progressbar
    if not is_built_in:
        groups = _sample_with_pymc(gates, classes - stored, *running)
    elif (
        two_step and bounds[0].arrays.experts and (first := first_step(bounds[0])) is not bounds[0]
    ):
        groups = run_directly(express(first), stopping, *running)
        if groups["posterior"].attrs.get("interrupted"):
            raise KeyboardInterrupt
        settled = Draws.read(first, from_groups(groups))
        groups = second_step(model, first, settled, schedule, *running[2:])
    else:
        groups = run_directly(model, stopping, *running)
    groups = relabel_groups(groups, model)
    if not keep_allocations:
        groups["posterior"] = groups["posterior"].drop_vars(classes - needed, errors="ignore")
    groups["posterior"].attrs.update(
        inference_library="pymc_moe",
        inference_library_version=version("pymc-moe"),
        pymc_version=pm.__version__,
        sampling_time=time.perf_counter() - began,
        tuning_steps=tune,
    )
    if isinstance(random_seed, Integral):
        groups["posterior"].attrs["random_seed"] = str(random_seed)
    sizes, about = groups["posterior"].sizes, groups["posterior"].attrs
    if sizes["draw"] < draws or sizes["chain"] < chains or about.get("interrupted"):
        about["interrupted"], wanted = 1, f" of {draws:,}" * (not until_converged)
        warn(
            f"Sampling was interrupted: {sizes['chain']} chains have {sizes['draw']:,}{wanted} "
            "draws.",
            FitWarning,
        )
    for bound in bounds if log_likelihood or compute_convergence_checks else ():
        result = Draws.read(bound, from_groups(groups))
        if log_likelihood:
            groups["log_likelihood"] = log_likelihood_group(bound, result)
        for note in diagnose(bound, result).warnings if compute_convergence_checks else ():
            if note not in gates[bounds.index(bound)].declared.bound.doubts:
                warn(note, FitWarning)
    return from_groups(groups)


def _checked_starts(gate: FoundGate, initvals: Any, n_chains: int) -> list[dict[str, Any]]:
    """Return each chain's ``initvals``, by name."""
    each = initvals if isinstance(initvals, list | tuple) else [initvals] * n_chains
    if len(each) != n_chains or not all(isinstance(own, Mapping | None) for own in each):
        raise ValueError(f"initvals must be a dict, or a list of {n_chains}: one for each chain.")
    starts = [{getattr(key, "name", key): v for key, v in (own or {}).items()} for own in each]
    free = [rv.name for rv in gate.model.free_RVs]
    known = {*free, *(value.name for value in gate.model.value_vars)}
    if unknown := {name for own in starts for name in own} - known:
        raise ValueError(
            f"initvals names {listed(sorted(unknown))}, but the free variables are "
            f"{listed(free, 20)}."
        )
    if any(starts):
        gate.declared.bound.refuse_survey(
            "initvals", "Its adjustment belongs to the search's mode."
        )
    return starts


def check_memory(
    candidates: Sequence[BoundModel],
    n_draws: int,
    processes: int,
    allocations: bool = False,
    log_likelihood: bool = False,
) -> None:
    """Raise unless the memory holds all these fits' draws, and each process's working arrays."""
    per_draw = sum(
        12 * bound.arrays.size
        + len(bound.records) * allocations / 2
        + bound.arrays.design.n * log_likelihood
        for bound in candidates
    )
    # The design, the moves' scratch rows, the allocation, and the joint move's matrices.
    working = max(
        (len(p.rows.x) + 6 * p.n_classes + 16) * len(p.rows.weight)
        + 3 * len(p.rows.of_individual)
        + (p.rows.completions.x.size if p.rows.completions else 0)
        + 8 * p.sampler_plan.n_dense**2
        + grid_floats(p)
        for p in (bound.arrays for bound in candidates)
    )
    advice = "Keep fewer draws" + ", or use fewer cores" * (processes > 1)
    advice += ", or turn off keep_allocations and log_likelihood" * (allocations or log_likelihood)
    what = f"{n_draws:,} draws" + f" in {processes} processes" * (processes > 1)
    limits.check_memory(float(n_draws) * per_draw + processes * working, what, advice + ".")


def _sample_with_pymc(
    gates: Sequence[FoundGate],
    left_out: set[str],
    schedule: Schedule,
    starts: Sequence[Mapping[str, Any]],
    cores: int,
    rng: np.random.Generator,
    context: Any,
    show: bool,
) -> dict[str, xr.Dataset]:
    """Let PyMC run the steps, when the model has variables of the user's own."""
    model = gates[0].model
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    steps = [
        step
        for gate in gates
        for step in whole_steps(gate, schedule.fast, rng, None, schedule.target_accept)
    ]
    steps += nuts_beside(model, steps, [gate.bound().arrays for gate in gates], schedule)
    raw = pm.sample(
        schedule.draws,
        tune=schedule.tune,
        chains=len(starts),
        initvals=list(starts) if any(starts) else None,
        cores=cores,
        step=steps,
        random_seed=rng,
        var_names=[name for name in names if name not in left_out],
        progressbar=show,
        compute_convergence_checks=False,
        mp_ctx=context,
        model=model,
    )
    stats = as_one_step((groups := groups_of(raw))["sample_stats"], steps)
    return groups | {"sample_stats": stats, "observed_data": observed_data(model)}
