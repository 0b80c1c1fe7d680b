"""Run a comparison: all the maxima first, and chains only where they can change the choice.

A model's *row* is its entry in the comparison's table. A *brief* run is a short one, enough to rule
a model out; any other is *whole*. In a *rough* run, bridge sampling gets the least effort.
"""

from collections.abc import Collection, Generator, Mapping
from contextlib import closing
from functools import partial
from typing import NamedTuple

from pymc_moe.fitting import contest
from pymc_moe.fitting.alternatives import Key, classes_in, failure, in_words
from pymc_moe.fitting.candidate import Candidate, fit_candidate, fit_only
from pymc_moe.fitting.fits import Fit, Fits
from pymc_moe.fitting.maxima import Maxima, find_maxima
from pymc_moe.fitting.memory import check_memory
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.fitting.scores import Row, maximum_columns, score_at_modes
from pymc_moe.fitting.table import BIC, EVIDENCE, table_of_maxima
from pymc_moe.fitting.tasks import Workers
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel

# A refined model whose BIC is this far behind after a brief run gets no more.
_BIC_BEHIND = 6.0


class News(NamedTuple):
    """What to tell the user, and the model whose chains have just ended, if that is the news."""

    text: str
    key: Key | None = None


def _within_memory(workers: Workers, models: Collection[BoundModel], recipe: Recipe) -> Workers:
    """Return workers with a local process for each chain, or if memory is short for each model.

    Raise if the memory does not hold even that.
    """
    n_draws = recipe.chains * recipe.draws
    processes = 1 if workers.executor else min(workers.cores, len(models) * recipe.chains)
    try:
        check_memory(list(models), n_draws, processes)
    except ValueError:
        processes = min(processes, len(models))
        check_memory(list(models), n_draws, processes)
    return Workers(workers.executor, processes)


def result_line(key: Key, row: Mapping[str, object], state: str = "fitted") -> str:
    """Return the line of progress for a model that has just finished.

    >>> result_line(3, {"bic": 2104.26, "brief": True})
    'K = 3 is fitted: BIC 2,104.3, from a brief run.'
    """
    model = in_words(key)
    if row.get("collapsed"):
        return f"{model} is {state}, but has a class on one value."
    details = []
    if row.get("is_bound"):
        details.append("log evidence only bounded")
    elif "log_evidence" in row:
        details.append(f"log evidence {row['log_evidence']:,.1f} ± {row['mcse']:.1f}")
    if "held_out" in row:
        details.append(f"held-out log density {row['held_out']:,.1f}")
    if "bic" in row:
        details.append(f"BIC {row['bic']:,.1f}")
    if row.get("brief"):
        details.append("from a brief run")
    if details:
        return f"{model} is {state}: {', '.join(details)}."
    if row:
        return f"{model} {row['note']}"
    return f"{model} is {state}."


def _start_line(key: Key, recipe: Recipe) -> str:
    """Return the line of progress for a model whose run is about to begin."""
    if recipe.is_brief:
        return f"Sampling {in_words(key)} briefly."
    if recipe.until_converged:
        return (
            f"Sampling {in_words(key)} until its chains converge, for up to "
            f"{recipe.max_seconds:g} seconds."
        )
    return f"Sampling {in_words(key)}."


def _fit_on_request(
    bound: BoundModel, recipe: Recipe, starts: tuple[Floats, ...], cores: int
) -> Fit:
    """Sample a model that the comparison did not. The user's executor may be gone by now."""
    job = partial(fit_only, bound, recipe, starts)
    ((_, result),) = Workers(None, cores).run({"fit": job}, leads=True)
    if isinstance(result, Exception):
        raise result
    return Candidate(result, row={}).fit(bound)


class Comparison:
    """The models of one comparison, and what is known of each so far.

    Parameters
    ----------
    models : those that could be built
    unbuilt_rows : the rows of the others
    recipe
    workers
    fitted : any fits that an earlier run has left

    Attributes
    ----------
    rows : each model's row of the table
    fitted : the models that have been sampled
    """

    def __init__(
        self,
        models: Mapping[Key, BoundModel],
        unbuilt_rows: Mapping[Key, Row],
        recipe: Recipe,
        workers: Workers,
        fitted: Mapping[Key, Candidate] | None = None,
    ) -> None:
        self._models = models
        self._recipe = recipe
        self._cores = workers.cores
        self._workers = _within_memory(workers, models.values(), recipe)
        self._compared = {key: recipe.compared(bound) for key, bound in models.items()}
        self._maxima: dict[Key, Maxima] = {}
        self._starts: dict[Key, tuple[Floats, ...]] = {}
        # A named alternative's key is its name and its number of classes.
        self._names = [key[0] for key in [*models, *unbuilt_rows] if isinstance(key, tuple)]
        self.fitted = dict(fitted or {})
        self.rows = dict(unbuilt_rows) | {key: fit.row for key, fit in self.fitted.items()}

    @property
    def solved(self) -> dict[Key, BoundModel]:
        """The models whose row has a solution. With ``two_step``, those of the first step."""
        # The row of a model that failed has only a note.
        return {
            key: bound
            for key, bound in self._compared.items()
            if "entropy" in self.rows.get(key, ())
        }

    def run(self, wanted: Key | None = None) -> Generator[News, None, None]:
        """Do the work, and yield news of it. The ``wanted`` model too gets a whole run."""
        if self._models.keys() <= self.rows.keys() and not self._next_runs(wanted):
            return
        with self._workers.kept_open() as workers:
            self._climb(workers)
            if solved := {key: self.rows[key] for key in self.solved}:
                yield News(table_of_maxima(solved, self._names))
            self._score_at_modes(workers)
            while runs := self._next_runs(wanted):
                if self._recipe.only_contenders:
                    # Nobody can foresee these runs, and one may take minutes.
                    yield News("\n".join(_start_line(key, runs[key]) for key in runs))
                yield from self._sample(runs, workers)

    def _fail(self, key: Key, error: Exception) -> None:
        """Leave nothing of a model but a note of its error."""
        self.fitted.pop(key, None)
        self.rows[key] = failure(error)

    def _climb(self, workers: Workers) -> None:
        """Find every model's maxima, and give those with no row yet the columns that follow."""
        job = partial(find_maxima, self._compared, self._recipe.entropy)
        ((_, result),) = workers.run({"maxima": job}, leads=True)
        if isinstance(result, Exception):
            raise result
        self._maxima, errors = result
        for key, error in errors.items():
            self._fail(key, error)
        for key, maxima in self._maxima.items():
            self.rows.setdefault(key, maximum_columns(self._compared[key], maxima))

    def _score_at_modes(self, workers: Workers) -> None:
        """Add the scores that need no chains to the rows, and keep the chains' starting points."""
        jobs = {
            key: partial(score_at_modes, self._compared[key], self._maxima[key], self._recipe)
            for key in sorted(self._maxima, key=classes_in, reverse=True)
        }
        with closing(workers.run(jobs, leads=True)) as results:
            for key, result in results:
                if isinstance(result, Exception):
                    self._fail(key, result)
                    continue
                self._starts[key] = result.starts
                if key not in self.fitted:
                    self.rows[key] = self.rows[key] | result.columns

    def _sample(self, runs: Mapping[Key, Recipe], workers: Workers) -> Generator[News, None, None]:
        """Sample and score these models, each by its recipe."""
        jobs = {}
        # The slowest go first, so that the workers finish together.
        for key in sorted(runs, key=classes_in, reverse=True):
            earlier = self.fitted.get(key)
            jobs[key] = partial(
                fit_candidate,
                self._models[key],
                runs[key],
                self._starts[key],
                self.rows[key],
                earlier.groups if earlier and not earlier.row["brief"] else None,
            )
        with closing(workers.run(jobs, leads=True)) as results:
            for key, result in results:
                if isinstance(result, Candidate):
                    self.fitted[key] = result
                    self.rows[key] = result.row
                else:
                    self._fail(key, result)
                yield News(result_line(key, self.rows[key]), key)

    def _has_whole_run(self, key: Key) -> bool:
        return key in self.fitted and not self.rows[key]["brief"]

    def _next_runs(self, wanted: Key | None) -> dict[Key, Recipe]:
        """Return the models to sample next, each with its recipe; none once the choice is made."""
        recipe = self._recipe
        solved = list(self.solved)
        if not solved:
            return {}
        if not recipe.only_contenders or len(self._models) == 1:
            return {key: recipe for key in solved if not self._has_whole_run(key)}
        # These have no score until they are sampled: it depends on terms that are yet to be found,
        # or on groups' intercepts, which have no mode to speak of.
        unscored = [key for key in solved if self.rows[key].get("needs_chains")]
        if unscored:
            return dict.fromkeys(unscored, recipe.brief)

        standing = Selection.rank({key: self.rows[key] for key in solved}, {}, self._names)
        best = standing.best
        # The models that are due a whole run, unless the evidence needs other runs first.
        due = [best]
        if standing.criterion == EVIDENCE:
            if runs := self._runs_for_evidence(best):
                return runs
        elif standing.criterion == BIC and recipe.refine:
            bic = standing.table["bic"]
            due += list(bic.index[bic < bic[best] + _BIC_BEHIND])
        due.append(wanted)
        return {key: recipe.rough for key in solved if key in due and not self._has_whole_run(key)}

    def _runs_for_evidence(self, best: Key) -> dict[Key, Recipe]:
        """Return the next runs that could show another model than ``best`` to be the choice."""
        recipe = self._recipe
        if best not in self.fitted:
            # A close approximation seldom leads wrongly, so its whole run is seldom wasted.
            return {best: recipe.rough if self.rows[best].get("is_close") else recipe.brief}
        rows = {key: self.rows[key] for key in self.solved if not self.rows[key].get("collapsed")}
        rivals = contest.rivals(rows, best) if best in rows else []
        if unsampled := [key for key in rivals if key not in self.fitted]:
            return dict.fromkeys(unsampled, recipe.brief)
        if not rivals:
            return {}
        return {key: recipe for key in [best, *rivals] if rows[key].get("is_rough")}

    def selection(self) -> Selection:
        """Return the comparison as it stands."""
        recipe = self._recipe
        fits = {key: candidate.fit(self._models[key]) for key, candidate in self.fitted.items()}
        waiting = {}
        for key in self.solved.keys() - fits.keys():
            bound = self._models[key]
            sample = partial(_fit_on_request, bound, recipe, self._starts.get(key, ()), self._cores)
            waiting[key] = (bound, sample)
        rows = {key: {"note": "was interrupted."} for key in self._models} | self.rows
        return Selection.rank(rows, Fits(fits, waiting), self._names)
