"""The second step of ``two_step``: from a fit with no covariates to one of the whole model."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_moe.fitting.own_loop import Execution, Start, run_from
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.model.mixture import State
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.cut import CutSweep


def second_step(
    model: pm.Model,
    first: BoundModel,
    first_draws: Draws,
    schedule: Schedule,
    rng: np.random.Generator,
    execution: Execution,
) -> dict[str, xr.Dataset]:
    """Draw the rest of ``model`` given each draw of the experts of ``first``, its first step.

    The result has as many chains and draws as ``first_draws``, whatever ``schedule.draws`` is.
    """
    bound = bound_model_of(model)
    states = _as_states(bound, first, first_draws)
    schedule = replace(schedule, draws=len(states[0]))

    def find_start() -> Start:
        sweep = CutSweep(bound.arrays, states, schedule, rng)
        return Start(sweep, sweep.chains(rng), sweep.design)

    groups = run_from(find_start, model, schedule, len(states), rng, execution, "Sampling the gate")
    posterior = groups["posterior"]
    posterior.attrs = first_draws.groups["posterior"].attrs | posterior.attrs
    posterior.attrs[TWO_STEP] = first.arrays.design.n
    return groups


def _as_states(whole: BoundModel, first: BoundModel, first_draws: Draws) -> list[list[State]]:
    """Return the first step's draws as states of the whole model, by chain and then by draw.

    The experts and their shrinkage scales are copied, with the whole model's baseline class put
    first. All other parameters keep their starting values.
    """
    order = np.arange(whole.arrays.n_classes)
    if whole.baseline_rank is not None:
        # Relabelled classes come by falling share.
        order = np.append(whole.baseline_rank, np.delete(order, whole.baseline_rank))
    first_layout = first.arrays.layout
    whole_layout = whole.arrays.layout
    # Both models have the experts' priors, but not the same number of others before those.
    same_priors = list(zip(first_layout.expert_scales, whole_layout.expert_scales, strict=True))
    template = whole.arrays.start()

    states = []
    for draw, x in enumerate(first_draws.x[:, first.arrays.places(order)]):
        state = template.copy()
        state.x[whole_layout.experts] = x[first_layout.experts]
        scales = first_draws.state(draw).scales
        for in_first, in_whole in same_priors:
            shrinkage = first_layout.shrinkages[in_first]
            state.scales[in_whole] = shrinkage.reordered(scales[in_first], order)
        states.append(state)
    n_draws = first_draws.groups["posterior"].sizes["draw"]
    return [states[begin : begin + n_draws] for begin in range(0, len(states), n_draws)]
