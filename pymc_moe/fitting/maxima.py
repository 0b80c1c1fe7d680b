"""The first stage of a comparison: climb to every model's maxima, with no chains.

Two things are climbed. The likelihood's maximum gives the criteria that other programs report. The
posterior's modes approximate the evidence, and start the chains. Each model first climbs from
random starts, and then from its neighbours' best classes, split or merged.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_moe.evidence.maximum import (
    climb_to_maxima,
    has_unknown_classes,
    highest_maximum,
    likeliest_near,
    rests_on_one_value,
    usual_starts,
)
from pymc_moe.evidence.surplus_starts import surplus_classes, surplus_starts
from pymc_moe.fitting.alternatives import Key, are_neighbours
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import SAME_HEIGHT, Peak, distinct_peaks, highest_first
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.starts import Classes, have_same_patterns, neighbour_starts, random_starts
from pymc_moe.sampling.parallel import parallel_map
from pymc_moe.sampling.search import climb_to_modes, mode_near, search_model, with_mild_gate

Result = TypeVar("Result")

_MOST_ROUNDS = 3
# If a round raises a model's best peak by so much, its neighbours climb again from its classes.
_GAIN = 0.5
# Each of a round's starts gets _GLANCE steps, and the best _FINALISTS are climbed to the top.
_FINALISTS = 3
_GLANCE = 12
# How many starts put the least needed class on a few unusual individuals.
_N_SMALL_CLASSES = 6
# So many modes are kept. One this far below the best is no solution, or a climb that ran astray.
_MOST_MODES = 24
_FAR_BELOW = 100.0


@dataclass(frozen=True, eq=False)
class Maxima:
    """What the search found for one model. Points lack any groups' intercepts.

    Attributes
    ----------
    maximum : the likelihood's. Its value is NaN if every solution has a class on one value.
    n_starts, n_reached : the climbs that were taken to the top, and those that ended at the maximum
    modes : the posterior's distinct modes under a mild normal prior, best first. Those with a
        class on one value are left out, unless there are no others.
    """

    maximum: Peak
    n_starts: int
    n_reached: int
    modes: list[Peak]


class _Peaks(NamedTuple):
    """The ends of one model's climbs so far, highest first. ``maxima`` may be empty."""

    modes: list[Peak]
    maxima: list[Peak]

    def is_above(self, earlier: "_Peaks") -> bool:
        """Return whether either kind has a clearly higher peak than the ``earlier`` ones."""
        for new, old in zip(self, earlier, strict=True):
            if new and (not old or new[0].value > old[0].value + _GAIN):
                return True
        return False


class _BestClasses(NamedTuple):
    """The classes of a model's best mode, and of its maximum if it has one."""

    of_mode: Classes
    of_maximum: Classes | None

    @classmethod
    def of(cls, arrays: Mixture, peaks: _Peaks) -> "_BestClasses":
        """Return the classes at the highest of each kind of peak."""
        of_maximum = Classes.at(arrays, peaks.maxima[0].x) if peaks.maxima else None
        return cls(Classes.at(arrays, peaks.modes[0].x), of_maximum)


def _modes_near(arrays: Mixture, starts: list[Floats]) -> list[Peak]:
    """Take a few steps up the posterior from each start, and the best few to the top."""
    rough = highest_first(mode_near(arrays, x, _GLANCE) for x in starts)
    return [mode_near(arrays, near.x) for near in rough[:_FINALISTS]]


def _climb_alone(arrays: Mixture, rng: np.random.Generator) -> _Peaks:
    """Climb from random starts, and from regroupings of the best."""
    if arrays.n_classes == 1:
        modes = [mode_near(arrays, x) for x in random_starts(arrays, 1, rng)]
    else:
        modes = climb_to_modes(arrays, rng)
    if has_unknown_classes(arrays):
        least_needed = surplus_classes(arrays, modes[0].x, leniency=np.inf)[:1]
        starts = surplus_starts(arrays, modes[0].x, least_needed, _N_SMALL_CLASSES, rng)
        modes += _modes_near(arrays, starts)
    modes = distinct_peaks(modes)
    known = [mode.x for mode in modes[:_FINALISTS]]
    return _Peaks(modes, climb_to_maxima(arrays, known, usual_starts(arrays), rng))


def _climb_from_neighbours(
    arrays: Mixture, peaks: _Peaks, neighbours: list[_BestClasses], rng: np.random.Generator
) -> _Peaks:
    """Add the peaks that are reached from the neighbouring models' classes."""
    mode_starts = []
    maximum_starts = []
    for neighbour in neighbours:
        mode_starts += neighbour_starts(arrays, neighbour.of_mode, rng)
        if neighbour.of_maximum:
            maximum_starts += neighbour_starts(arrays, neighbour.of_maximum, rng)
    # Each kind of peak is also a start for the other kind.
    maxima = highest_first(peaks.maxima + likeliest_near(arrays, maximum_starts, _FINALISTS))
    modes = peaks.modes + _modes_near(arrays, mode_starts)
    modes = distinct_peaks(modes + [mode_near(arrays, peak.x) for peak in maxima[:1]])
    if modes[0].value > peaks.modes[0].value + SAME_HEIGHT:
        maxima += likeliest_near(arrays, [modes[0].x], 1)
    return _Peaks(modes, highest_first(maxima))


def _concluded(whole: Mixture, searched: Mixture, peaks: _Peaks) -> Maxima:
    """Return the result of a search, with the peaks that are worth keeping.

    On large data the ``searched`` model has only a sample. Its best peaks are then climbed again in
    the ``whole`` one.
    """
    modes = [mode for mode in peaks.modes if mode.value > peaks.modes[0].value - _FAR_BELOW]
    modes = [mode for mode in modes if not rests_on_one_value(searched, mode.x)]
    modes = modes[:_MOST_MODES] or peaks.modes[:1]
    maxima = peaks.maxima
    n_reached = sum(peak.value > maxima[0].value - SAME_HEIGHT for peak in maxima)
    if searched.design.n < whole.design.n:
        # A sample may rank close solutions wrongly.
        modes = distinct_peaks(mode_near(whole, mode.x) for mode in modes[:_FINALISTS])
        starts = [peak.x for peak in distinct_peaks(maxima)[:_FINALISTS]]
        maxima = likeliest_near(whole, starts, _FINALISTS)
    maximum = highest_maximum(whole, maxima, fallback=modes[0].x)
    return Maxima(maximum, len(peaks.maxima), n_reached, modes)


def _result_or_error(task: Callable[[], Result]) -> Result | Exception:
    """Return a task's result, or what it raised. A climb may overflow on its way."""
    try:
        with np.errstate(all="ignore"):
            return task()
    except Exception as error:
        return error


def _run(
    tasks: Mapping[Key, Callable[[], Result]], errors: dict[Key, Exception]
) -> dict[Key, Result]:
    """Return the tasks' results, and put what any of them raised among the ``errors``."""
    # The models with most classes come last and take longest, so they start first.
    keys = list(reversed(tasks))
    outcomes = parallel_map(partial(_result_or_error, tasks[key]) for key in keys)
    results = {}
    for key, outcome in reversed(list(zip(keys, outcomes, strict=True))):
        if isinstance(outcome, Exception):
            errors[key] = outcome
        else:
            results[key] = outcome
    return results


def find_maxima(
    models: Mapping[Key, BoundModel], entropy: int
) -> tuple[dict[Key, Maxima], dict[Key, Exception]]:
    """Return each model's maxima, and the errors of any whose search failed.

    The models are of the same data. Their climbs go to :func:`parallel_map`, and the result depends
    only on the seed ``entropy`` and on which models there are.
    """
    # With one seed, all models see the same sample of large data.
    searched = {
        key: search_model(bound.arrays, np.random.default_rng(entropy))
        for key, bound in models.items()
    }

    def rng_of(key: Key, round_number: int) -> np.random.Generator:
        # The 2 keeps these streams apart from the model's others, such as that of its chains.
        return np.random.default_rng([entropy, searched[key].n_classes, 2, round_number])

    errors: dict[Key, Exception] = {}
    peaks = _run(
        {key: partial(_climb_alone, searched[key], rng_of(key, 0)) for key in models}, errors
    )
    improved = list(peaks)
    for round_number in range(1, _MOST_ROUNDS + 1):
        best_classes = {key: _BestClasses.of(searched[key], peaks[key]) for key in improved}
        tasks = {}
        for key, so_far in peaks.items():
            arrays = searched[key]
            neighbours = [
                classes
                for other, classes in best_classes.items()
                if are_neighbours(key, other) and have_same_patterns(arrays, searched[other])
            ]
            if neighbours and has_unknown_classes(arrays):
                rng = rng_of(key, round_number)
                tasks[key] = partial(_climb_from_neighbours, arrays, so_far, neighbours, rng)
        climbed = _run(tasks, errors)
        improved = [key for key in climbed if climbed[key].is_above(peaks[key])]
        peaks |= climbed

    conclusions = {
        key: partial(_concluded, with_mild_gate(models[key].arrays), searched[key], peaks[key])
        for key in peaks
        if key not in errors
    }
    return _run(conclusions, errors), errors
