"""The second step of ``two_step``: from a fit with no gate to one of the whole model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_moe.fitting.own_loop import Start, run_directly
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.model.mixture import State
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.cut import CutSweep


def _as_states(bound: BoundModel, first: BoundModel, draws: Draws) -> list[list[State]]:
    """Return each chain's experts in states of the whole model, with its baseline in place."""
    arrays, theirs, order = bound.arrays, first.arrays, np.arange(bound.arrays.n_classes)
    if bound.baseline_rank is not None:
        # Relabelled classes come by falling share.
        order = np.append(bound.baseline_rank, np.delete(order, bound.baseline_rank))
    x, start = draws.x[:, theirs.places(order)], arrays.start()
    n = arrays.layout.expert_scales.start
    before = theirs.layout.expert_scales.start
    states = []
    for s, own in enumerate(x):
        states.append(state := start.copy())
        state.x[arrays.layout.experts] = own[theirs.layout.experts]
        parts = zip(theirs.shrinkages, draws.state(s).scales, strict=True)
        for place, (part, scales) in enumerate(list(parts)[before:], n):
            state.scales[place] = part.reordered(scales, order)
    n_draws = draws.groups["posterior"].sizes["draw"]
    return [states[s : s + n_draws] for s in range(0, len(states), n_draws)]


def second_step(
    model: pm.Model,
    first: BoundModel,
    draws: Draws,
    schedule: Schedule,
    cores: int,
    rng: np.random.Generator,
    context: Any = None,
    show: bool = False,
) -> dict[str, xr.Dataset]:
    """Give each of the ``first`` model's draws a gate."""
    bound, about = bound_model_of(model), draws.groups["posterior"].attrs
    given = _as_states(bound, first, draws)

    def start() -> Start:
        sweep = CutSweep(bound.arrays, given, schedule, rng)
        return Start(sweep, sweep.chains(rng), sweep.design)

    schedule, running = replace(schedule, draws=len(given[0])), (cores, rng, context, show, start)
    groups = run_directly(model, None, schedule, [{}] * len(given), *running)
    groups["posterior"].attrs = about | groups["posterior"].attrs
    groups["posterior"].attrs[TWO_STEP] = first.arrays.design.n
    return groups
