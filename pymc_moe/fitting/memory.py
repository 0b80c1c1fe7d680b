"""Check before sampling that the draws and the working arrays will fit in memory."""

from collections.abc import Sequence

from pymc_moe import limits
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.grids import grid_floats
from pymc_moe.model.mixture import Mixture


def check_memory(
    candidates: Sequence[BoundModel],
    n_draws: int,
    processes: int,
    allocations: bool = False,
    log_likelihood: bool = False,
) -> None:
    """Raise unless the memory holds all these fits' draws, and each process's working arrays.

    ``n_draws`` counts one model's draws over all its chains. ``allocations`` and ``log_likelihood``
    say whether each draw also keeps every individual's class, and their log likelihood.
    """
    floats_per_draw = 0.0
    for bound in candidates:
        floats_per_draw += 12 * bound.arrays.size
        if allocations:
            floats_per_draw += len(bound.records) / 2
        if log_likelihood:
            floats_per_draw += bound.arrays.design.n
    floats_per_process = max(_working_floats(bound.arrays) for bound in candidates)

    what = f"{n_draws:,} draws"
    advice = "Keep fewer draws"
    if processes > 1:
        what += f" in {processes} processes"
        advice += ", or use fewer cores"
    if allocations or log_likelihood:
        advice += ", or turn off keep_allocations and log_likelihood"
    n_floats = float(n_draws) * floats_per_draw + processes * floats_per_process
    limits.check_memory(n_floats, what, advice + ".")


def _working_floats(arrays: Mixture) -> float:
    """Return about how many floats one process needs in order to run a chain of this model."""
    rows = arrays.rows
    model_matrix = len(rows.x) * len(rows.weight)
    scratch = (6 * arrays.n_classes + 16) * len(rows.weight)
    allocation = 3 * len(rows.of_individual)
    completions = rows.completions.x.size if rows.completions else 0
    joint_move = 8 * arrays.sampler_plan.n_dense**2
    return model_matrix + scratch + allocation + completions + joint_move + grid_floats(arrays)
