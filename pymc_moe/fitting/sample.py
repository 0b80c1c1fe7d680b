"""Fit a model from start to finish."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from multiprocessing.context import BaseContext
from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_moe.compat import InferenceData, from_groups, groups_of
from pymc_moe.data.wording import listed
from pymc_moe.experts.observed import observed_data
from pymc_moe.fitting.memory import check_memory
from pymc_moe.fitting.own_loop import Execution, InitialValues, run_directly
from pymc_moe.fitting.stopping import FIRST_DRAWS, MOST_DRAWS, Stopping
from pymc_moe.fitting.two_steps import second_step
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import first_step
from pymc_moe.model.graph import express
from pymc_moe.own_models.deterministics import class_deterministics
from pymc_moe.own_models.discovery import current_bound_model, gates_of
from pymc_moe.own_models.found_gate import FoundGate
from pymc_moe.own_models.labelling import refusal_of_search
from pymc_moe.results.diagnostics import NOT_CONVERGED, diagnose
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
    RandomSeed,
    check_choice,
    check_positive,
    check_probability,
    check_whole,
    random_generator,
    warn,
)


def sample(
    model: pm.Model,
    draws: int | None = None,
    *,
    tune: int = 500,
    chains: int = 4,
    cores: int | None = None,
    random_seed: RandomSeed = None,
    until_converged: bool | None = None,
    max_seconds: float = 600.0,
    fast: bool = True,
    keep_allocations: bool = False,
    log_likelihood: bool = False,
    progressbar: bool = True,
    compute_convergence_checks: bool = True,
    mp_ctx: str | BaseContext | None = None,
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
    draws : int, optional
        Iterations that each chain keeps. By default 1,000, and then as many more as the chains
        need to converge, up to 16,000 in all or ``max_seconds``.
    tune : int
        Iterations of warm-up before them.
    chains : int
    cores : int, optional
        By default all of the machine's. Each chain takes one, and on large data shares the rest.
        No more workers start than the machine has cores.
    random_seed : int or numpy.random.Generator, optional
        The same seed gives the same draws on one installation, whatever ``cores`` and ``mp_ctx``.
    until_converged : bool, optional
        Whether the chains go on until R-hat is at most 1.01 and the effective sample size at least
        400. By default they do unless ``draws`` is given. True lets them go on after ``draws``, and
        past 16,000. They give up with a warning where they settle in different modes, or at the
        limit of time or memory. With variables of your own, each longer run starts afresh.
    max_seconds : float
        About how long that may take in all. The first ``draws`` are always finished. Where this
        limit ends a run, a faster machine gets further with the same seed.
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
    gates = gates_of(gates_of(model)[0].model)
    model = gates[0].model
    began = time.perf_counter()
    is_built_in = gates[0].is_as_built and not gates[0].additions
    if (
        keep_allocations
        and is_built_in
        and current_bound_model(gates[0]).arrays.design.count is not None
    ):
        # A row that stands for several individuals has no one class, so each gets their own row.
        model = express(current_bound_model(gates[0]).one_by_one())
        gates = gates_of(model)

    most_draws = None
    if until_converged is None:
        until_converged = draws is None
        most_draws = MOST_DRAWS
    if draws is None:
        draws = FIRST_DRAWS
    check_whole(1, draws=draws, chains=chains, cores=1 if cores is None else cores)
    check_whole(0, tune=tune)
    check_choice((False, True), until_converged=until_converged, two_step=two_step)
    check_positive(max_seconds=max_seconds)
    if target_accept is not None:
        check_probability(target_accept=target_accept)
    initial_values = _checked_initial_values(gates[0], initvals, chains)
    rng = random_generator(random_seed)
    usable_cores = cores or available_cores()
    execution = Execution(
        processes=min(chains, usable_cores),
        context=process_context(mp_ctx),
        progressbar=progressbar,
    )
    if two_step and (any(initial_values) or not is_built_in or not fast):
        raise ValueError(
            "two_step needs a model as build_model returned it, and neither initvals nor "
            "fast=False."
        )
    if not is_built_in:
        for gate in gates:
            check_conditionals(gate)
    bounds = [current_bound_model(gate) for gate in gates]
    if not all(initial_values):
        for bound in bounds:
            if refusal := refusal_of_search(bound):
                raise ValueError(refusal)
    if pruned := {bound.names("share") for bound in bounds} - set(model.named_vars):
        raise ValueError(f"The results need {pruned.pop()!r}: use pm.do without prune_vars.")
    if log_likelihood:
        for bound in bounds:
            check_pointwise(bound)

    # Allocations are large, so unless the user asks for them they are stored only for two reasons:
    # one gate's results may need another's classes, and a deterministic that reads them is computed
    # again after relabelling.
    allocations = {bound.names.allocation for bound in bounds}
    read_by_experts = _expert_parameter_names(bounds)
    read_by_deterministics = {variable.name for variable in ancestors(class_deterministics(model))}
    if keep_allocations:
        stored_allocations = allocations
    else:
        stored_allocations = allocations & (read_by_experts | read_by_deterministics)
    schedule = Schedule(
        tune=tune,
        draws=draws,
        fast=fast,
        keep_allocation=bool(stored_allocations),
        threads=usable_cores // execution.processes,
        target_accept=target_accept,
    )

    def check_room(draws_per_chain: int) -> None:
        check_memory(
            bounds,
            n_draws=chains * draws_per_chain,
            processes=execution.processes,
            allocations=bool(stored_allocations),
            log_likelihood=log_likelihood,
        )

    check_room(draws)
    stopping = Stopping(draws, most_draws, max_seconds, check_room) if until_converged else None

    if not is_built_in:
        left_out = allocations - stored_allocations
        run = partial(_sample_with_pymc, gates, left_out, initial_values, rng, execution)
        groups = _ever_longer(run, gates, schedule, chains, stopping) if stopping else run(schedule)
    elif two_step and bounds[0].arrays.experts:
        groups = _sample_in_two_steps(model, bounds[0], schedule, chains, rng, execution, stopping)
    else:
        groups = run_directly(model, schedule, initial_values, rng, execution, stopping)

    groups = relabel_groups(groups, model)
    if not keep_allocations:
        unwanted = allocations - read_by_experts
        groups["posterior"] = groups["posterior"].drop_vars(unwanted, errors="ignore")
    posterior = groups["posterior"]
    posterior.attrs.update(
        inference_library="pymc_moe",
        inference_library_version=version("pymc-moe"),
        pymc_version=pm.__version__,
        sampling_time=time.perf_counter() - began,
        tuning_steps=tune,
    )
    if isinstance(random_seed, Integral):
        posterior.attrs["random_seed"] = str(random_seed)
    _note_interruption(posterior, draws, chains, until_converged)

    # In two steps, the rule for stopping has seen only the first.
    ended_early = NOT_CONVERGED in posterior.attrs or "interrupted" in posterior.attrs
    has_converged = until_converged and not ended_early and not two_step
    if log_likelihood or compute_convergence_checks:
        for gate, bound in zip(gates, bounds, strict=True):
            result = Draws.read(bound, from_groups(groups))
            if log_likelihood:
                groups["log_likelihood"] = log_likelihood_group(bound, result)
            if compute_convergence_checks:
                _warn_of_diagnostics(gate, bound, result, has_converged)
    return from_groups(groups)


def _checked_initial_values(gate: FoundGate, initvals: Any, n_chains: int) -> list[InitialValues]:
    """Return each chain's ``initvals`` by variable name; a chain with none gets an empty dict."""
    by_chain = initvals if isinstance(initvals, list | tuple) else [initvals] * n_chains
    are_dicts = all(isinstance(values, Mapping | None) for values in by_chain)
    if len(by_chain) != n_chains or not are_dicts:
        raise ValueError(f"initvals must be a dict, or a list of {n_chains}: one for each chain.")

    initial_values: list[InitialValues] = []
    for values in by_chain:
        # As in pm.sample, a key is a variable or its name.
        by_name = {getattr(key, "name", key): value for key, value in (values or {}).items()}
        initial_values.append(by_name)

    free_names = [variable.name for variable in gate.model.free_RVs]
    transformed_names = [variable.name for variable in gate.model.value_vars]
    if unknown := set().union(*initial_values) - {*free_names, *transformed_names}:
        raise ValueError(
            f"initvals names {listed(sorted(unknown))}, but the free variables are "
            f"{listed(free_names, 20)}."
        )
    if any(initial_values):
        gate.declared.bound.refuse_survey(
            "initvals", "Its adjustment belongs to the search's mode."
        )
    return initial_values


def _expert_parameter_names(bounds: Sequence[BoundModel]) -> set[str]:
    """Return the names of the variables that any gate's experts take as parameters."""
    names: set[str] = set()
    for bound in bounds:
        for experts in bound.arrays.experts:
            names.update(parameter.name for parameter in experts.declare())
    return names


def _sample_in_two_steps(
    model: pm.Model,
    bound: BoundModel,
    schedule: Schedule,
    n_chains: int,
    rng: np.random.Generator,
    execution: Execution,
    stopping: Stopping | None,
) -> dict[str, xr.Dataset]:
    """Sample the model without its gate's covariates, and then the gate given each draw."""
    no_initial_values: list[InitialValues] = [{}] * n_chains
    first = first_step(bound)
    if first is bound:
        # The gate has no term to hold back, so one step is the whole fit.
        return run_directly(model, schedule, no_initial_values, rng, execution, stopping)
    groups = run_directly(express(first), schedule, no_initial_values, rng, execution, stopping)
    if groups["posterior"].attrs.get("interrupted"):
        # No draw has a gate yet, so there is nothing to return.
        raise KeyboardInterrupt
    first_draws = Draws.read(first, from_groups(groups))
    return second_step(model, first, first_draws, schedule, rng, execution)


def _sample_with_pymc(
    gates: Sequence[FoundGate],
    left_out: set[str],
    initial_values: Sequence[InitialValues],
    rng: np.random.Generator,
    execution: Execution,
    schedule: Schedule,
) -> dict[str, xr.Dataset]:
    """Let PyMC run the steps, when the model has variables of the user's own.

    The variables named in ``left_out`` are sampled but not stored.
    """
    model = gates[0].model
    names = [variable.name for variable in model.free_RVs + model.deterministics]
    steps = []
    for gate in gates:
        steps += whole_steps(gate, schedule.fast, rng, None, schedule.target_accept)
    steps += nuts_beside(
        model, steps, [current_bound_model(gate).arrays for gate in gates], schedule
    )
    idata = pm.sample(
        schedule.draws,
        tune=schedule.tune,
        chains=len(initial_values),
        initvals=list(initial_values) if any(initial_values) else None,
        cores=execution.processes,
        step=steps,
        random_seed=rng,
        var_names=[name for name in names if name not in left_out],
        progressbar=execution.progressbar,
        compute_convergence_checks=False,
        mp_ctx=execution.context,
        model=model,
    )
    groups = groups_of(idata)
    stats = as_one_step(groups["sample_stats"], steps)
    return groups | {"sample_stats": stats, "observed_data": observed_data(model)}


def _ever_longer(
    run: Callable[[Schedule], dict[str, xr.Dataset]],
    gates: Sequence[FoundGate],
    schedule: Schedule,
    n_chains: int,
    stopping: Stopping,
) -> dict[str, xr.Dataset]:
    """Repeat a run of PyMC's with more draws until it converges, and return the last, relabelled.

    PyMC tunes its steps afresh in each run, so a chain cannot go on from where it ended.
    """
    began = time.perf_counter()
    groups = relabel_groups(run(schedule), gates[0].model)
    if _is_cut_short(groups["posterior"], schedule.draws, n_chains):
        return groups
    while True:
        run_seconds = time.perf_counter() - began
        seconds_per_draw = run_seconds / (schedule.tune + schedule.draws)
        for gate in gates:
            draws = Draws.read(current_bound_model(gate), from_groups(groups))
            decision = stopping.decide(
                current_bound_model(gate), draws, seconds_per_draw, run_seconds
            )
            if decision.message:
                break
        if decision.draws is None:
            if decision.message:
                groups["posterior"].attrs[NOT_CONVERGED] = decision.message
            return groups

        schedule = replace(schedule, draws=decision.draws)
        began = time.perf_counter()
        longer = _unless_interrupted(run, schedule)
        if longer is None or _is_cut_short(longer["posterior"], schedule.draws, n_chains):
            groups["posterior"].attrs["interrupted"] = 1
            return groups
        groups = relabel_groups(longer, gates[0].model)


def _unless_interrupted(
    run: Callable[[Schedule], dict[str, xr.Dataset]], schedule: Schedule
) -> dict[str, xr.Dataset] | None:
    """Return the groups of a run of PyMC's, or None if Ctrl-C came before its first draw."""
    try:
        return run(schedule)
    except KeyboardInterrupt:
        return None
    except ValueError as error:
        # This is how pm.sample reports an interruption in warm-up.
        if "Not enough samples" in str(error):
            return None
        raise


def _is_cut_short(posterior: xr.Dataset, draws: int, chains: int) -> bool:
    """Return whether a posterior has fewer draws or chains than were asked for."""
    return posterior.sizes["draw"] < draws or posterior.sizes["chain"] < chains


def _note_interruption(
    posterior: xr.Dataset, draws: int, chains: int, until_converged: bool
) -> None:
    """Mark the posterior and warn, if sampling ended before it had the draws that were asked."""
    n_chains = posterior.sizes["chain"]
    n_draws = posterior.sizes["draw"]
    if _is_cut_short(posterior, draws, chains) or posterior.attrs.get("interrupted"):
        posterior.attrs["interrupted"] = 1
        reached = f"{n_draws:,}" if until_converged else f"{n_draws:,} of {draws:,}"
        warn(f"Sampling was interrupted: {n_chains} chains have {reached} draws.", FitWarning)


def _warn_of_diagnostics(
    gate: FoundGate, bound: BoundModel, draws: Draws, has_converged: bool
) -> None:
    """Warn of each reason not to trust the fit, except those given when the model was built."""
    for text in diagnose(bound, draws, check_mixing=not has_converged).warnings:
        if text not in gate.declared.bound.doubts:
            warn(text, FitWarning)
