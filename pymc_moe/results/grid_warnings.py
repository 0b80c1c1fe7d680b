"""Whether the grids of a fit's quadratures were fine enough.

A trait or a random effect is integrated out by quadrature, as a weighted sum over a grid of nodes.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import effects_of, quadrature_of
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws

# The change in the log likelihood at which a grid is too coarse.
_COARSE = 0.5
_N_DRAWS = 5


def grid_warnings(bound: BoundModel, draws: Draws, probability: Floats) -> Iterator[str]:
    """Yield a warning for each quadrature whose doubled grid gives another likelihood.

    ``probability``, (K, G), has the probabilities of the K classes in the model's G distinct rows.
    """
    arrays = bound.arrays
    counts = arrays.rows.by_pattern(probability * arrays.rows.weight)
    for family, places, data in arrays.families():
        grid = quadrature_of(family)
        effects = effects_of(family)
        if grid is None or effects is None:
            continue
        n_doubled = 2 * grid.n_nodes - 1
        some_draws = draws.thinned(_N_DRAWS)
        if not bound.arrays.latent.keeps_class:
            # In a panel the nodes are summed out after the paths of classes, and not by the family.
            # So only the whole model's likelihood shows the error.
            doubled = grid.with_nodes(n_doubled)
            experts = tuple(doubled if other is family else other for other in arrays.experts)
            finer = replace(arrays, experts=experts)
            errors = [abs(arrays.classify(x)[0] - finer.classify(x)[0]) for x in some_draws]
        else:
            errors = [grid.grid_error(x[places], data, counts) for x in some_draws]
        error = float(np.median(errors))
        if error > _COARSE:
            yield (
                f"The grid of {grid.n_nodes} points is too coarse for "
                f"{listed(effects.effect_names)}: twice as many change the log likelihood by "
                f"{error:,.1f}. The estimates and the evidence are off accordingly. Fit again with "
                f"nodes={n_doubled}."
            )
