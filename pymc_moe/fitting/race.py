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

Rows = Mapping[Key, Mapping[str, Any]]
# A model is out if the most that its log evidence could be is this far behind: 3 is strong
# evidence, and the rest is for the places of a surplus class that a brief run did not see.
_BEHIND = 7.0
_BIC_BEHIND = 6.0


def contenders(rows: Rows) -> list[Key]:
    """Return the models that could be chosen. A draw more would not move a held-out score."""
    if not (rows := {key: row for key, row in rows.items() if "entropy" in row}):
        return []
    found = Selection.rank(rows, {}, [key[0] for key in rows if isinstance(key, tuple)])
    if found.criterion == EVIDENCE:
        least = rows[found.best]["log_evidence"] - _BEHIND
        return [k for k, row in rows.items() if not row["log_evidence"] + row["headroom"] < least]
    if found.criterion == BIC:
        bic = found.table["bic"]
        return [k for k in rows if k == found.best or bic[k] < bic[found.best] + _BIC_BEHIND]
    return [found.best]


def within_memory(workers: Workers, candidates: Collection[BoundModel], recipe: Recipe) -> Workers:
    """Return a local process for each chain, or else each model, if the memory holds them."""
    check = partial(check_memory, list(candidates), recipe.chains * recipe.draws)
    most = 1 if workers.executor else min(workers.cores, len(candidates) * recipe.chains)
    try:
        check(most)
    except ValueError:
        check(most := min(most, len(candidates)))
    return Workers(workers.executor, most)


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
    plan = {k: recipe if k == wanted else recipe.first for k in candidates if k not in rows}
    if len(candidates) == 1:
        plan = dict.fromkeys(plan, recipe)
    while plan := plan or {
        key: recipe for key in (*contenders(rows), wanted) if rows.get(key, {}).get("brief")
    }:
        # The slowest go first, so that the workers finish together.
        keys = sorted(plan, key=classes_in, reverse=True)
        jobs = {key: partial(fit_candidate, candidates[key], plan.pop(key)) for key in keys}
        with closing(workers.run(jobs, leads=True)) as results:
            for key, result in results:
                rows[key] = result.row if isinstance(result, Candidate) else failure(result)
                yield key, result


def result_line(key: Key, row: Mapping[str, Any], state: str = "fitted") -> str:
    """Return what to tell of a model that has just finished.

    >>> result_line(3, {"bic": 2104.26, "brief": True})
    'K = 3 is fitted: BIC 2,104.3, from a brief run.'
    """
    scores = {
        "log_evidence": "log evidence {log_evidence:,.1f} ± {mcse:.1f}",
        "held_out": "held-out log density {held_out:,.1f}",
        "bic": "BIC {bic:,.1f}",
    }
    said = [text.format(**row) for name, text in scores.items() if name in row]
    said += ["from a brief run"] * row.get("brief", False)
    if row.get("collapsed"):
        return f"{in_words(key)} is {state}, but has a class on one value."
    if row and not said:
        return f"{in_words(key)} {row['note']}"
    return f"{in_words(key)} is {state}{': ' * bool(said)}{', '.join(said)}."
