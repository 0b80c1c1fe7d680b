"""Fit the models of a comparison, with the most effort for those that could be chosen."""

from collections.abc import Collection, Mapping
from contextlib import closing
from functools import partial
from typing import Any

from pymc_moe.fitting.alternatives import Key, classes_in, failure, in_words
from pymc_moe.fitting.candidate import Candidate, Recipe, fit_candidate
from pymc_moe.fitting.memory import check_memory
from pymc_moe.fitting.ranking import BIC, EVIDENCE, Selection
from pymc_moe.fitting.tasks import Finished, Workers
from pymc_moe.model.bound_model import BoundModel

# Each model's row of the comparison's table.
Rows = Mapping[Key, Mapping[str, Any]]
# A model is out if the most that its log evidence could be is this far behind: 3 is strong
# evidence, and the rest is for the places of a surplus class that a brief run did not see.
_BEHIND = 7.0
_BIC_BEHIND = 6.0


def contenders(rows: Rows) -> list[Key]:
    """Return the models that a longer run could make the best.

    Under a survey design that is the best alone, as more draws would not move a held-out score.
    """
    # The row of a fit that failed has only a note.
    fitted = {key: row for key, row in rows.items() if "entropy" in row}
    if not fitted:
        return []
    names = [key[0] for key in fitted if isinstance(key, tuple)]
    ranking = Selection.rank(fitted, {}, names)
    best = ranking.best
    if ranking.criterion == EVIDENCE:
        least = fitted[best]["log_evidence"] - _BEHIND
        out = {key for key, row in fitted.items() if row["log_evidence"] + row["headroom"] < least}
        return [key for key in fitted if key not in out]
    if ranking.criterion == BIC:
        bic = ranking.table["bic"]
        return [key for key in fitted if key == best or bic[key] < bic[best] + _BIC_BEHIND]
    return [best]


def within_memory(workers: Workers, candidates: Collection[BoundModel], recipe: Recipe) -> Workers:
    """Return workers with a local process for each chain, or if memory is short for each model.

    Raise if the memory does not hold even that.
    """
    n_draws = recipe.chains * recipe.draws
    processes = 1 if workers.executor else min(workers.cores, len(candidates) * recipe.chains)
    try:
        check_memory(list(candidates), n_draws, processes)
    except ValueError:
        processes = min(processes, len(candidates))
        check_memory(list(candidates), n_draws, processes)
    return Workers(workers.executor, processes)


def race(
    candidates: Mapping[Key, BoundModel],
    recipe: Recipe,
    workers: Workers,
    known: Rows | None = None,
    wanted: Key = None,
) -> Finished[Key]:
    """Yield each key with its ``Candidate``, or its exception, as it finishes.

    A key comes again if a whole run follows its brief one. ``known`` are the rows of an earlier
    race, and the ``wanted`` model gets a whole run however far behind it is.
    """
    rows = dict(known or {})
    plan = {}
    for key in candidates:
        if key not in rows:
            needs_whole_run = key == wanted or len(candidates) == 1
            plan[key] = recipe if needs_whole_run else recipe.first_round
    if not plan:
        plan = dict.fromkeys(_due_a_whole_run(rows, wanted), recipe)

    while plan:
        # The slowest go first, so that the workers finish together.
        keys = sorted(plan, key=classes_in, reverse=True)
        jobs = {key: partial(fit_candidate, candidates[key], plan[key]) for key in keys}
        with closing(workers.run(jobs, leads=True)) as results:
            for key, result in results:
                rows[key] = result.row if isinstance(result, Candidate) else failure(result)
                yield key, result
        plan = dict.fromkeys(_due_a_whole_run(rows, wanted), recipe)


def _due_a_whole_run(rows: Rows, wanted: Key) -> list[Key]:
    """Return the models that have had only a brief run, and could be chosen or are ``wanted``."""
    return [key for key in [*contenders(rows), wanted] if key in rows and rows[key].get("brief")]


def result_line(key: Key, row: Mapping[str, Any], state: str = "fitted") -> str:
    """Return the line of progress for a model that has just finished.

    >>> result_line(3, {"bic": 2104.26, "brief": True})
    'K = 3 is fitted: BIC 2,104.3, from a brief run.'
    """
    model = in_words(key)
    if row.get("collapsed"):
        return f"{model} is {state}, but has a class on one value."
    details = []
    if "log_evidence" in row:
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
