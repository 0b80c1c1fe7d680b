"""How the members of each class spread in a continuous response, against what a fit says.

A *pile* is a value that many individuals share. Shapes: K classes, V distinct records (rows of
responses), U distinct patterns (an individual's records), and S draws of D parameters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_moe.data.piles import Scale
from pymc_moe.experts.protocols import outcome_variances, squared_scales
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.model.mixture import Mixture

# Fewer individuals than this on one value may be chance. A class needs twice as many members for
# its variance to be judged.
_FEWEST = 5.0
# A class with this part of its members on one value rests on it.
_NEARLY_ALL = 0.9


@dataclass(frozen=True, eq=False)
class Measure:
    """One continuous response, over the V distinct records that have it.

    Attributes
    ----------
    name : the response's
    values : (V,)
    counts : (K, V), the expected individuals of each class
    fitted, residual : (K,), each class's variance in the fit, and that of its members' residuals
    """

    name: str
    values: Floats
    counts: Floats
    fitted: Floats
    residual: Floats

    @property
    def is_shared(self) -> bool:
        """Whether several classes have one variance."""
        return len(self.fitted) > 1 and bool(np.ptp(self.fitted) == 0)

    @cached_property
    def scale(self) -> Scale | None:
        """The steps on which the values pile up, if they do."""
        return Scale.of(self.values, self.counts.sum(axis=0).round(6))

    @cached_property
    def largest_piles(self) -> tuple[Floats, Floats]:
        """Each class's commonest value, and how many of its members have it, both (K,)."""
        distinct, kind = np.unique(self.values, return_inverse=True)
        piles = np.array([np.bincount(kind, counts) for counts in self.counts])
        return distinct[piles.argmax(axis=1)], piles.max(axis=1)

    @property
    def is_collapsed(self) -> Flags:
        """Whether each class rests on one value, (K,).

        Nearly all of its members have that value; or most do, and only the prior keeps it wider.
        """
        _, pile = self.largest_piles
        size = self.counts.sum(axis=1)
        is_propped = (
            (pile >= 0.5 * size) & (self.fitted > 2.0 * self.residual) & (not self.is_shared)
        )
        return (pile >= _FEWEST) & ((pile >= _NEARLY_ALL * size) | is_propped)

    @property
    def inflation(self) -> Floats:
        """Each class's fitted variance over its members', (K,); 1 where they cannot show it."""
        ratio = self.fitted / np.maximum(self.residual, 1e-300)
        is_shown = self.counts.sum(axis=1) >= 2 * _FEWEST
        if self.scale:
            # The prior may add up to ``most_added_squares`` on purpose, to keep classes off piles.
            added = self.counts.sum(axis=1) * (self.fitted - self.residual)
            is_shown &= (added > self.scale.most_added_squares) | (ratio < 1.0)
        return np.where(is_shown, ratio, 1.0)


def measures(arrays: Mixture, x: Floats, counts: Floats, with_t: bool = False) -> Iterator[Measure]:
    """Yield each continuous response, given draws, (S, D), and patterns' ``counts``, (K, U).

    A variance that is not a normal's is NaN. ``with_t`` puts a t regression's σ² in its place.
    """
    families = zip(arrays.experts, arrays.slices, arrays.observations.encoded, strict=True)
    for family, places, encoded in families:
        thetas = x[:, places]
        variances = squared_scales(family, thetas) if with_t else outcome_variances(family, thetas)
        if variances is None:
            continue
        record_counts = arrays.record_counts(x[-1], counts)
        values = family.outcome_values(encoded)
        # Each class's sum of squared residuals in each response, (K, F), as the draws' median.
        by_draw = []
        for theta in thetas:
            residuals = np.nan_to_num(values - family.expected(theta, encoded))
            by_draw.append(np.einsum("kv,kvf->kf", record_counts, residuals**2))
        squares = np.median(by_draw, axis=0)
        for j, outcome in enumerate(family.outcomes):
            is_answered = ~np.isnan(values[:, j])
            answering = record_counts[:, is_answered]
            fitted = np.median(variances[..., j], axis=0)
            residual = squares[:, j] / np.maximum(answering.sum(axis=1), 1e-300)
            if np.ptp(fitted) == 0:
                # A variance that the classes share is set against their pooled residuals.
                residual[:] = squares[:, j].sum() / answering.sum()
            yield Measure(outcome.name, values[is_answered, j], answering, fitted, residual)


def expected_counts(arrays: Mixture, x: Floats) -> Floats:
    """Return how many individuals of each pattern are in each class, (K, U), at one point."""
    member = np.empty((arrays.n_classes, len(arrays.rows.weight)))
    arrays.classify(x, member)
    return arrays.rows.by_pattern(member * arrays.rows.weight)
