"""The grids that integrate out a trait or a random intercept: their error, and their cost."""

from dataclasses import replace

import numpy as np

from pymc_moe import limits
from pymc_moe.experts.unit_effects import OnGrid, Prepared
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.pilot import pilot_model
from pymc_moe.model.short_runs import fresh_starts

# The change in the log likelihood at which a pilot fit's grid will do.
_TOLERANCE = 0.1
_N_STARTS = 3
_CLIMB = 40


def _grids(arrays: Mixture) -> list[OnGrid]:
    return [family for family in arrays.experts if isinstance(family, OnGrid)]


def grid_floats(arrays: Mixture) -> float:
    """Return about how many numbers one process holds for the grids, and for doubled ones."""
    seen = arrays.observations
    n_waves = len(seen.histories.step) + 1 if seen.histories else 1
    rows = seen.n_records + n_waves * len(seen.label)
    return sum(
        8.0 * arrays.n_classes * grid.n_nodes * (rows + grid.width) for grid in _grids(arrays)
    )


def check_grids(arrays: Mixture) -> None:
    """Raise if the grids are past a limit."""
    if grids := _grids(arrays):
        most = max(grid.n_nodes for grid in grids)
        advice = "Give a smaller nodes=, or leave it out."
        limits.check_count(most, limits.MOST_NODES, "nodes in its grid", advice)
        advice = "Use fewer classes or rows, or a smaller nodes=."
        limits.check_memory(grid_floats(arrays), f"A grid of {most:,} nodes", advice)


def _on_grids_of(arrays: Mixture, n_nodes: int) -> Mixture:
    """Return the model with so many nodes in every grid."""
    experts = tuple(
        replace(family, n_nodes=n_nodes) if isinstance(family, OnGrid) else family
        for family in arrays.experts
    )
    # What a family keeps from its last density belongs to its own grid.
    seen = arrays.observations
    data = tuple(Prepared(part.data) if isinstance(part, Prepared) else part for part in seen.data)
    return replace(arrays, experts=experts, observations=replace(seen, data=data))


def _log_likelihoods(arrays: Mixture, x: Floats) -> Floats:
    values = np.empty(len(arrays.rows.weight))
    arrays.classify(x, pointwise=values)
    return values


def enough_nodes(arrays: Mixture) -> int | None:
    """Return how many nodes a pilot fit of the classes needs, or None if the model has enough.

    A family chooses its grid for one class, but each of several may be much sharper. Raise if the
    grid that is needed is past a limit.
    """
    if not (grids := _grids(arrays)):
        return None
    n_nodes = max(grid.n_nodes for grid in grids)
    pilot = pilot_model(arrays)
    weight = pilot.rows.weight * arrays.design.n / pilot.design.n
    precision = 1.0 / pilot.variance(pilot.start().scales)
    starts = fresh_starts(pilot, _N_STARTS if pilot.n_classes > 1 else 1, np.random.default_rng(0))
    x = max(starts, key=lambda start: pilot.classify(start)[0])
    needed = None
    while True:
        x = climb(pilot, x, precision, 1.0, _CLIMB)[0]
        finer = _on_grids_of(pilot, 2 * n_nodes - 1)
        change = _log_likelihoods(finer, x) - _log_likelihoods(pilot, x)
        if not abs(weight @ change) + (weight @ change**2) ** 0.5 > _TOLERANCE:
            return needed
        n_nodes += 2 * (n_nodes // 4)
        needed = n_nodes
        if n_nodes > limits.MOST_NODES:
            raise ValueError(
                f"No grid of up to {limits.MOST_NODES:,} nodes can integrate out the random "
                "intercept or trait, as each individual's responses fix it almost exactly. Model "
                "large counts by their logarithms, as Gaussian, or accept a rough grid with nodes=."
            )
        check_grids(_on_grids_of(arrays, n_nodes))
        pilot = _on_grids_of(pilot, n_nodes)
