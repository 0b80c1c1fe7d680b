"""The grids on which individuals' effects are integrated out: their error, and their cost."""

from dataclasses import replace

import numpy as np

from pymc_moe import limits
from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import effects_of, quadrature_of
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.climbing import climb
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.pilot import pilot_model
from pymc_moe.model.starts import random_starts

# The change in the log likelihood at which a pilot fit's grid will do.
_TOLERANCE = 0.1
# The pilot fit takes the best of so many starts, and climbs for so many iterations on each grid.
_N_STARTS = 3
_CLIMB = 40
# About how many tables over the nodes are held at once. One on a grid twice as fine, by which the
# error is checked, counts twice.
_COPIES = 8.0


def _most_nodes(arrays: Mixture) -> int:
    """Return how many nodes the model's finest grid has, or 0 if it has none."""
    grids = filter(None, map(quadrature_of, arrays.experts))
    return max((grid.n_nodes for grid in grids), default=0)


def _effects_on_grids(arrays: Mixture) -> list[str]:
    """Return the names of the effects that are integrated on grids."""
    names = []
    for family in arrays.experts:
        effects = effects_of(family)
        if effects and quadrature_of(family):
            names += effects.effect_names
    return names


def grid_floats(arrays: Mixture) -> float:
    """Return about how many numbers one process holds for the grids, and for doubled ones."""
    observations = arrays.observations
    n_rows = observations.n_records + observations.n_waves * len(observations.label)
    total = 0.0
    for family, _, data in arrays.families():
        if grid := quadrature_of(family):
            per_node = n_rows + family.width + grid.floats_per_node(data)
            total += _COPIES * arrays.n_classes * grid.n_nodes * per_node
    return total


def check_grids(arrays: Mixture) -> None:
    """Raise if the grids are past a limit."""
    if n_nodes := _most_nodes(arrays):
        advice = "Give a smaller nodes=, or leave it out."
        limits.check_count(n_nodes, limits.MOST_NODES, "nodes in its grid", advice)
        advice = "Use fewer classes or rows, or a smaller nodes=."
        limits.check_memory(grid_floats(arrays), f"A grid of {n_nodes:,} nodes", advice)


def _on_grids_of(arrays: Mixture, n_nodes: int) -> Mixture:
    """Return the model with so many nodes in every grid."""
    experts = []
    for family in arrays.experts:
        grid = quadrature_of(family)
        experts.append(grid.with_nodes(n_nodes) if grid else family)
    return replace(arrays, experts=tuple(experts))


def _log_likelihoods(arrays: Mixture, x: Floats) -> Floats:
    """Return the log likelihood of each distinct row at ``x``."""
    values = np.empty(len(arrays.rows.weight))
    arrays.classify(x, pointwise=values)
    return values


def enough_nodes(arrays: Mixture) -> int | None:
    """Return how many nodes a pilot fit of the classes needs, or None if the model has enough.

    A family chooses its grid for one class, but each of several may be much sharper. Raise if the
    grid that is needed is past a limit.
    """
    n_nodes = _most_nodes(arrays)
    if not n_nodes:
        return None
    pilot = pilot_model(arrays)
    # A pilot may have only some of the individuals, so their errors are scaled up to everyone's.
    weight = pilot.rows.weight * arrays.design.n / pilot.design.n
    precision = 1.0 / pilot.variance(pilot.start().scales)
    starts = random_starts(pilot, _N_STARTS if pilot.n_classes > 1 else 1, np.random.default_rng(0))
    x = max(starts, key=lambda start: pilot.classify(start)[0])
    needed = None
    while True:
        x = climb(pilot, x, precision, 1.0, _CLIMB)[0]
        finer = _on_grids_of(pilot, 2 * n_nodes - 1)
        change = _log_likelihoods(finer, x) - _log_likelihoods(pilot, x)
        # Rows' errors may cancel in the total, so their root sum of squares counts as well.
        error = abs(weight @ change) + (weight @ change**2) ** 0.5
        if error <= _TOLERANCE or np.isnan(error):
            return needed
        # About half as many again. An odd number stays odd, so that zero stays a node.
        n_nodes += 2 * (n_nodes // 4)
        needed = n_nodes
        if n_nodes > limits.MOST_NODES:
            raise ValueError(
                f"No grid of up to {limits.MOST_NODES:,} nodes can integrate out "
                f"{listed(_effects_on_grids(arrays))}, as each individual's responses fix it "
                "almost exactly. Model large counts by their logarithms, as Gaussian, or accept a "
                "rough grid with nodes=."
            )
        check_grids(_on_grids_of(arrays, n_nodes))
        pilot = _on_grids_of(pilot, n_nodes)
