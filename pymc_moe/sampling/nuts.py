"""NUTS for the user's own variables, beside the package's steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.sampling.mcmc import assign_step_methods
from pymc.step_methods.compound import BlockedStep

from pymc_moe.model.mixture import Mixture
from pymc_moe.sampling.chains import Schedule
from pymc_moe.sampling.moves.joint import JointMove
from pymc_moe.sampling.pymc_points import Point

# NUTS's target acceptance rate. It is high because the density changes with each draw of the
# classes, so that a step which suits the average draw is often too long.
_ACCEPTANCE = 0.9
# The share of iterations in which the occasional NUTS runs, in warm-up and after it.
_RATE_IN_WARM_UP = 0.25
_RATE = 0.1
# The occasional NUTS's greatest tree depth.
_MOST_DEPTH = 4


class OccasionalNUTS(pm.NUTS):
    """NUTS that skips most iterations. Beside the joint move it is only a costly safeguard."""

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        if self.rng.random() < (_RATE_IN_WARM_UP if self.tune else _RATE):
            return super().step(point)
        return point, [self._idle_stats()]

    def _idle_stats(self) -> dict[str, Any]:
        """Return the statistics of an iteration that is skipped. PyMC wants them all the same."""
        lasting = {"tune": self.tune, "step_size": self.step_size, "divergences": self.divergences}
        stats = {}
        for name, (dtype, _) in self.stats_dtypes_shapes.items():
            if name in lasting:
                stats[name] = lasting[name]
            elif name == "warning":
                stats[name] = None
            elif np.dtype(dtype).kind == "f":
                stats[name] = np.nan
            else:
                stats[name] = dtype(0)
        return stats


def nuts_beside(
    model: pm.Model, steps: Sequence[BlockedStep], mixtures: Sequence[Mixture], schedule: Schedule
) -> list[BlockedStep]:
    """Return the step, if any, for the variables that PyMC would give to NUTS after ``steps``.

    ``mixtures`` has one for each gate. If their joint moves cover all those variables, NUTS runs
    only now and then.
    """
    _, left_to_pymc = assign_step_methods(model, list(steps))
    values = left_to_pymc.get(pm.NUTS)
    if not values:
        return []
    moved_jointly = set()
    for mixture in mixtures:
        if schedule.fast and JointMove.applies(mixture):
            for family in mixture.experts:
                moved_jointly |= {parameter.name for parameter in family.declare()}
    options = {"model": model, "target_accept": schedule.target_accept or _ACCEPTANCE}
    if any(model.values_to_rvs[value].name not in moved_jointly for value in values):
        return [pm.NUTS(values, **options)]
    options |= {"max_treedepth": _MOST_DEPTH, "early_max_treedepth": _MOST_DEPTH}
    return [OccasionalNUTS(values, **options)]


def as_one_step(stats: xr.Dataset, steps: Sequence[BlockedStep]) -> xr.Dataset:
    """Put "nuts_" before the statistics that ArviZ would take for those of the whole sampler."""
    # NUTS's energy is given the classes, so ArviZ's energy diagnostics do not apply to the chain.
    names = ["energy"]
    if any(isinstance(step, OccasionalNUTS) for step in steps):
        # An occasional path is meant to stop short, and most iterations have none.
        names += ["reached_max_treedepth", "tree_depth", "acceptance_rate", "lp"]
    return stats.rename({name: f"nuts_{name}" for name in names if name in stats})
