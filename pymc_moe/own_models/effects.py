"""Find the random effects among the user's own variables, by how the rows respond to them."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints

# From ``theta`` to the rows' log densities and any offsets, each (K, rows).
RowFunction = Callable[[Floats], Sequence[Floats]]
# The fewest effects for each spread that are worth a move of their own.
_FEWEST_EFFECTS = 4


@dataclass(frozen=True, eq=False)
class ScaledEffects:
    """Non-centred effects u with their spread σ, of which the rows may read only the product σu.

    Attributes
    ----------
    log_spread : the place of log σ in ``theta``
    effects : the places of u
    rows : the function from ``theta`` to the rows' log densities and any offsets
    """

    log_spread: int
    effects: Ints
    rows: RowFunction

    def rescaled(self, theta: Floats, shift: float) -> Floats:
        """Return a copy of ``theta`` with log σ raised by ``shift``, and the same product σu."""
        moved = theta.copy()
        moved[self.log_spread] += shift
        moved[self.effects] *= math.exp(-shift)
        return moved

    def keeps_rows(self, theta: Floats, moved: Floats) -> bool:
        """Return whether every row has the same density and offset at the two points."""
        # The second call may write over the results of the first, so those are copied.
        before = np.array(self.rows(theta))
        return np.allclose(before, self.rows(moved), rtol=1e-11, atol=1e-11)


def _pairings(spreads: Ints, effects: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield the place of each spread with those of effects that it could multiply, by the shapes.

    A lone spread could multiply them all. Otherwise each could take one slice along an axis.
    """
    if spreads.size == 1:
        yield spreads.item(), effects.ravel()
    for axis, length in enumerate(effects.shape):
        if length == spreads.size:
            for spread, part in zip(spreads.flat, np.moveaxis(effects, axis, 0), strict=True):
                yield int(spread), part.ravel()


def find_scaled_effects(
    rows: RowFunction, theta: Floats, positive: Sequence[Ints], unbounded: Sequence[Ints]
) -> list[ScaledEffects]:
    """Return the spreads and effects of which, at ``theta``, the rows read only the product.

    ``positive`` has the places of each variable that is sampled as its log, and ``unbounded`` those
    of each that has no transform.
    """
    confirmed = []
    for spreads, effects in product(positive, unbounded):
        if effects.size < _FEWEST_EFFECTS * spreads.size:
            continue
        for spread, part in _pairings(spreads, effects):
            candidate = ScaledEffects(spread, part, rows)
            if candidate.keeps_rows(theta, candidate.rescaled(theta, 0.3)):
                confirmed.append(candidate)
    return confirmed


def group_axes(rows: RowFunction, theta: Floats, places: Ints) -> tuple[int, ...]:
    """Return the axes of the variable at ``places`` that go by groups of rows.

    Along such an axis no row reads two entries, so the even and the odd ones move different rows.
    """
    before = np.vstack(rows(theta))

    def rows_reading(entries: Ints) -> Flags:
        moved = theta.copy()
        moved[entries] += 0.1
        return (np.vstack(rows(moved)) != before).any(axis=0)

    axes = []
    for axis in range(places.ndim):
        along = np.moveaxis(places, axis, 0)
        reads_even = rows_reading(along[::2])
        reads_odd = rows_reading(along[1::2])
        if reads_even.any() and reads_odd.any() and not (reads_even & reads_odd).any():
            axes.append(axis)
    return tuple(axes)
