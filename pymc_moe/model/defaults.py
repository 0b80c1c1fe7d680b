"""Set the ``sd`` and ``nodes`` that a user left out, wherever the usual ones would mislead.

What is set goes into the specification, as if the user had given it. So a saved fit keeps it, and
opening one never comes here.

``sd`` is the prior's guess at a response's spread within a class. A *pile* is a value that many
individuals share, as after rounding; a class *rests* on one if it has little else. A *pilot* is a
quick, rough fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_moe.data.piles import Scale
from pymc_moe.experts.spread import WITHIN, open_to_guesses, with_guesses
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.grids import check_grids, enough_nodes
from pymc_moe.model.pilot import pilot_draws, pilot_model
from pymc_moe.model.within_spread import Measure, expected_counts, measures
from pymc_moe.validation import treating_warnings

_N_RUNS = 9
_MOST_ROUNDS = 8
# The prior may make a class's variance this many times that of its members.
_MOST_INFLATION = 1.5


def _rebuilt(bound: BoundModel, **changes: Any) -> BoundModel:
    """Return the model with other options, without warning of its data a second time."""
    with treating_warnings("ignore"):
        rebuilt = BoundModel.of_frame(bound.frame, replace(bound.specification, **changes))
    return replace(rebuilt, doubts=bound.doubts)


def _open_responses(bound: BoundModel) -> list[str]:
    """Return the model's responses whose prior spread the user left to the package."""
    return [name for family in bound.specification.experts for name in open_to_guesses(family)]


def _with_spreads(bound: BoundModel, spreads: Mapping[str, float]) -> BoundModel:
    """Return the model with these as the ``sd`` of the responses that had none."""
    if spreads.keys().isdisjoint(_open_responses(bound)):
        return bound
    experts = []
    for family in bound.specification.experts:
        if added := {name: spreads[name] for name in open_to_guesses(family) if name in spreads}:
            family = with_guesses(family, added)
        experts.append(family)
    return _rebuilt(bound, experts=experts)


@dataclass(eq=False)
class _Guess:
    """The search for one response's prior variance within a class.

    Attributes
    ----------
    usual : the variance of a family that is given no ``sd``
    scale : the steps on which the response piles up, if a class could rest on one
    variance : the present guess
    is_final : whether the search has been given up
    """

    usual: float
    scale: Scale | None
    variance: float
    is_final: bool = False

    @classmethod
    def first(cls, usual: float, scale: Scale | None) -> "_Guess":
        """Begin with the usual variance, or with more if a class could gain by rounding alone."""
        if scale and scale.hidden_squares > _MOST_INFLATION * usual:
            return cls(usual, scale, scale.hidden_squares)
        return cls(usual, scale, usual)

    def revise(self, pilots: Sequence[Measure]) -> bool:
        """Change the guess as these pilot fits of the response require, and say if they did."""
        if self.is_final:
            return False
        if self.scale and self.variance <= self.scale.most_added_squares:
            return self._keep_off_piles(pilots, self.scale)
        # Come down to the smallest variance of a class that the prior makes too wide.
        wanted = np.inf
        for measure in pilots:
            is_tight = measure.inflation > _MOST_INFLATION
            # A lone pile, such as one of zeros, has no spread to follow.
            if not measure.scale:
                is_tight &= ~measure.is_collapsed
            wanted = float(measure.residual[is_tight].min(initial=wanted))
        wanted = max(wanted, self.scale.hidden_squares if self.scale else 0.0)
        if not 0.0 < wanted < 0.5 * self.variance:
            return False
        self.variance = float(wanted)
        return True

    def _keep_off_piles(self, pilots: Sequence[Measure], scale: Scale) -> bool:
        """Double the guess if a class rests on a pile, as some piles are more than rounding."""
        if not any(measure.is_collapsed.any() and not measure.is_shared for measure in pilots):
            return False
        self.variance *= 2.0
        if self.variance > scale.most_added_squares:
            # The fit's warnings will name this pile.
            self.variance = scale.hidden_squares
            self.is_final = True
        return True


def _first_guesses(bounds: Sequence[BoundModel]) -> dict[str, _Guess]:
    """Return a first guess for each response that some of the models leave open."""
    usual: dict[str, float] = {}
    scales: dict[str, Scale | None] = {}
    for bound in filter(_open_responses, bounds):
        arrays = bound.arrays
        x = np.zeros(arrays.size)
        # Make the classes' own parameters differ, so that equal variances must be shared ones.
        x[arrays.expert_index] = 0.01 * np.arange(arrays.n_classes)[:, None]
        counts = np.tile(arrays.observations.sizes / arrays.n_classes, (arrays.n_classes, 1))
        has_free_classes = arrays.n_classes > max(arrays.gate.n_pinned, 1)
        for measure in measures(arrays, x[None], counts, with_t=True):
            if measure.name in _open_responses(bound):
                spread = np.cov(measure.values, aweights=measure.counts.sum(axis=0), ddof=0)
                usual[measure.name] = WITHIN * float(spread)
                if has_free_classes and not measure.is_shared:
                    scales[measure.name] = measure.scale
    return {name: _Guess.first(variance, scales.get(name)) for name, variance in usual.items()}


def _pilot_measures(bound: BoundModel, guesses: Mapping[str, _Guess]) -> list[Measure]:
    """Return how a pilot fit's classes spread in the guessed responses."""
    arrays = pilot_model(bound.arrays)
    scales = {name: guess.scale for name, guess in guesses.items() if guess.scale}
    x = pilot_draws(arrays, _N_RUNS, scales)
    counts = np.mean([expected_counts(arrays, draw) for draw in x[::4]], axis=0)
    return list(measures(arrays, x, counts, with_t=True))


def _with_suitable_spreads(bounds: Sequence[BoundModel]) -> list[BoundModel]:
    """Return the models, with ``sd`` revised until their pilot fits ask for no change."""
    guesses = _first_guesses(bounds)

    def guessed() -> list[BoundModel]:
        """Return the models with the present guesses, each rounded to two digits."""
        spreads = {
            name: float(f"{guess.variance**0.5:.2g}")
            for name, guess in guesses.items()
            if guess.variance != guess.usual
        }
        return [_with_spreads(bound, spreads) for bound in bounds]

    for _ in range(_MOST_ROUNDS):
        current = guessed()
        pilots: dict[str, list[Measure]] = {name: [] for name in guesses}
        for original, bound in zip(bounds, current, strict=True):
            names = _open_responses(original)
            if not names:
                continue
            for measure in _pilot_measures(bound, guesses):
                if measure.name in names:
                    pilots[measure.name].append(measure)
        revised = [name for name, guess in guesses.items() if guess.revise(pilots[name])]
        if not revised:
            return current
    # A class that fits exactly has no spread to find, and the fit's warnings will say so.
    for name in revised:
        guesses[name] = _Guess.first(guesses[name].usual, guesses[name].scale)
    return guessed()


def _with_enough_nodes(bound: BoundModel) -> BoundModel:
    """Return the model on a finer grid, if the user chose none and a pilot fit needs it."""
    if bound.specification.nodes is not None:
        return bound
    if nodes := enough_nodes(bound.arrays):
        return _rebuilt(bound, nodes=nodes)
    return bound


def with_suitable_defaults(*bounds: BoundModel) -> list[BoundModel]:
    """Return the models, with ``sd`` and ``nodes`` set where pilot fits show the need.

    All get the same ``sd`` for a response: the evidence would favour one whose prior suited better.
    """
    for bound in bounds:
        check_grids(bound.arrays)
    with one_blas_thread(), np.errstate(all="ignore"):
        return [_with_enough_nodes(bound) for bound in _with_suitable_spreads(bounds)]
