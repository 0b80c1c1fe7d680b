"""NUTS for the user's own variables, beside the package's steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods

from pymc_moe.model.mixture import Mixture
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.pymc_points import Point

# Its target changes with the classes, so a step that suits the average one is often too long.
_ACCEPTANCE = 0.9
_TUNING_RATE, _RATE, _DEPTH = 0.25, 0.1, 4


class OccasionalNUTS(pm.NUTS):
    """Short paths now and then: beside the joint move, NUTS is a costly safeguard."""

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self.rng.random() < (_TUNING_RATE if self.tune else _RATE):
            return super().step(point)
        idle = {
            name: np.nan if np.dtype(kind).kind == "f" else None if name == "warning" else kind(0)
            for name, (kind, _) in self.stats_dtypes_shapes.items()
        }
        lasting = {"tune": self.tune, "step_size": self.step_size, "divergences": self.divergences}
        return point, [{name: lasting.get(name, blank) for name, blank in idle.items()}]


def nuts_beside(
    model: pm.Model, steps: Sequence[Any], gates: Sequence[Mixture], schedule: Schedule
) -> list[Any]:
    """Return the step, if any, for the variables that PyMC would give to NUTS after ``steps``."""
    if not (values := assign_step_methods(model, list(steps))[1].get(pm.NUTS)):
        return []
    joint = (arrays for arrays in gates if schedule.fast and JointMove.applies(arrays))
    moved = {p.name for arrays in joint for family in arrays.experts for p in family.declare()}
    is_covered = all(model.values_to_rvs[value].name in moved for value in values)
    options = {"model": model, "target_accept": schedule.target_accept or _ACCEPTANCE}
    if not is_covered:
        return [pm.NUTS(values, **options)]
    return [OccasionalNUTS(values, max_treedepth=_DEPTH, early_max_treedepth=_DEPTH, **options)]


def as_one_step(stats: xr.Dataset, steps: Sequence[Any]) -> xr.Dataset:
    """Put "nuts_" before the statistics that ArviZ would take for those of the whole sampler.

    The energy leaves out the classes, and an occasional path is meant to stop short.
    """
    is_short = any(isinstance(step, OccasionalNUTS) for step in steps)
    names = ("energy", *("reached_max_treedepth", "tree_depth", "acceptance_rate", "lp") * is_short)
    return stats.rename({name: f"nuts_{name}" for name in names if name in stats})
