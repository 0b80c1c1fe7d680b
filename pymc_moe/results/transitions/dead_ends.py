"""Classes of a panel after which no one is seen, so that only the prior says where they lead.

Such a class, as of those who have died, is a *dead end*.

Shapes: K classes, T waves, and G distinct rows: sets of individuals with the same data.
"""

from collections.abc import Iterator

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.draws import Draws
from pymc_moe.results.row_membership import answered_waves
from pymc_moe.results.transitions.flows import occupancy, posterior_flows

# Memberships are averaged over this many draws.
_DRAWS = 20
# A class with fewer answers is nearly empty, which is another fault.
_MANY_ANSWERS = 10
# Through misclassification, even a dead end seems to have some answers that are followed by later
# ones. Up to this fraction of its answers may be.
_STRAY_PART = 0.05
# A class with a smaller share at a wave cannot move the later shares much.
_SMALL_SHARE = 0.02


def dead_ends(bound: BoundModel, draws: Draws) -> Flags:
    """Return for each class whether hardly anyone who answers in it ever answers again, (K,)."""
    arrays = bound.arrays
    is_seen = answered_waves(bound)
    # Whether the row answers at some later wave, (T, G).
    is_followed = is_seen.cumsum(axis=0) < is_seen.sum(axis=0)
    # Each class's expected answers, (K, T, G).
    membership = occupancy(posterior_flows(arrays, draws.thinned(_DRAWS)))
    answers = membership * is_seen * arrays.rows.weight
    n_followed = (answers * is_followed).sum(axis=(1, 2))
    n_before_the_end = answers[:, :-1].sum(axis=(1, 2))
    enough = np.clip(_STRAY_PART * n_before_the_end, 2, _MANY_ANSWERS)
    return np.asarray((n_followed < enough) & (answers.sum(axis=(1, 2)) >= _MANY_ANSWERS))


def n_known_waves(flows: Floats, is_dead_end: Flags) -> int:
    """Return how many of the first waves have shares that owe nothing to moves out of a dead end.

    ``flows``, (K, K, T − 1), are the shares of all who make each move.
    """
    has_left = flows[is_dead_end].sum(axis=(0, 1)) > _SMALL_SHARE
    # The appended True stands for the last wave, in case no one leaves.
    return 1 + int(np.append(has_left, True).argmax())


def dead_end_warnings(bound: BoundModel, draws: Draws) -> Iterator[str]:
    """Yield a warning if hardly anyone is seen again after some class."""
    classes = [draws.classes[k] for k in np.flatnonzero(dead_ends(bound, draws))]
    if classes:
        yield (
            f"Hardly anyone is seen after class {listed(classes)}, so only the prior says where "
            "it leads. The summary has no moves out of it, nor the shares that depend on them, "
            "and its members' later paths mean nothing. If it lasts, as death does, use "
            "carry_forward with absorbing=."
        )
