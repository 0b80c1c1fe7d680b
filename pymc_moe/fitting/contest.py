"""Which model the evidence chooses, and whose evidence could still change that.

The choice is the fewest classes whose log evidence is within ``MARGIN`` of the highest. So most
models need only be shown to lie below a line, and an upper bound does that without a chain.

The functions read these entries of the models' rows.

- From the modes: the ``approximation`` of the log evidence there; its ``ceiling``, an upper bound
  that is infinite where none can be trusted; and ``has_surplus``, if the data do not need a class.
- From bridge sampling, if the model has had it: ``log_evidence``, ``mcse``, how much ``headroom``
  it has above that, and whether it ``is_rough``, so that more effort could improve it.
  A rough estimate that is not sound ``is_bound``: it serves only to bound the evidence.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_moe.fitting.alternatives import Key, classes_in, one_fewer

# Each model's row of the comparison's table.
Rows = Mapping[Key, Mapping[str, Any]]

# More classes must win by this log Bayes factor, which is strong evidence.
# A nearly empty class costs only about one, so the highest evidence is often a class too many.
MARGIN = 3.0
# Bridge sampling is not repeated with more effort only to move the margin by this much.
_TOLERANCE = 1.0


def is_bridged(row: Mapping[str, Any]) -> bool:
    """Return whether a model has been sampled, and its evidence estimated from the draws."""
    return "mcse" in row


def fewest_within_margin(log_evidence: Mapping[Key, float]) -> Key:
    """Return the model with the fewest classes that no other beats by more than the margin.

    Of several kinds with so many classes, it is that with the highest evidence.

    >>> fewest_within_margin({1: -20.0, 2: -12.0, 3: -10.0})
    2
    """
    least = max(log_evidence.values()) - MARGIN
    unbeaten = [key for key, value in log_evidence.items() if value >= least]
    return min(unbeaten, key=lambda key: (classes_in(key), -log_evidence[key]))


def leader(rows: Rows) -> Key:
    """Return the choice among the models that are bridged, or if none is by the approximations."""
    bridged = {key: row["log_evidence"] for key, row in rows.items() if is_bridged(row)}
    return fewest_within_margin(bridged or {key: row["approximation"] for key, row in rows.items()})


def lower_bound(row: Mapping[str, Any]) -> float:
    """Return the least that a bridged model's log evidence could be.

    The error counts as 0.5 at most. It is large when the draws and the proposal hardly overlap, and
    the estimate is then that of importance sampling, which is seldom much too high.
    """
    return float(row["log_evidence"] - 2.0 * min(row["mcse"], 0.5))


def _shortfall(rows: Rows) -> float:
    """Return the most by which bridge sampling has shown a model's ceiling to be too low."""
    shortfalls = [
        lower_bound(row) - row.get("ceiling", math.inf)
        for row in rows.values()
        if is_bridged(row) and not row.get("has_surplus")
    ]
    return max([0.0, *shortfalls])


def upper_bounds(rows: Rows, given: Mapping[Key, float] | None = None) -> dict[Key, float]:
    """Return an upper bound on each model's log evidence. Any ``given`` bounds are kept.

    A model's evidence lies around its modes, or where a class is as good as empty. That second part
    is at most the evidence of one class fewer, so the bounds build on each other.
    """
    bounds = dict(given or {})
    # Where the modes missed part of one model's evidence, they may miss as much of the others'.
    shortfall = _shortfall(rows)
    for key in sorted(rows.keys() - bounds.keys(), key=classes_in):
        row = rows[key]
        bound = row.get("ceiling", math.inf) + shortfall
        if one_fewer(key) in bounds:
            bound = float(np.logaddexp(bound, bounds[one_fewer(key)]))
        elif row.get("has_surplus"):
            bound = math.inf
        if is_bridged(row):
            if bound < lower_bound(row):
                # Bridge sampling has refuted the bound from the modes.
                bound = math.inf
            # NaN, from a bridge that failed altogether, leaves the modes' bound.
            bridged = row["log_evidence"] + row.get("headroom", 0.0)
            if row.get("is_bound") and one_fewer(key) in bounds:
                # The least effort does not look for the places of an empty class.
                with np.errstate(invalid="ignore"):
                    bridged = np.logaddexp(bridged, bounds[one_fewer(key)])
            bound = max(float(np.fmin(bound, bridged)), row["log_evidence"])
        bounds[key] = bound
    return bounds


def rivals(rows: Rows, best: Key) -> list[Key]:
    """Return the models that could take the place of ``best``, the bridged :func:`leader`."""
    least = lower_bound(rows[best])
    highest = max(lower_bound(row) for row in rows.values() if is_bridged(row))
    # A larger model contains the best one, so doubt about the best's evidence counts only once.
    bounds = upper_bounds(rows, given={best: least})

    def line_to_pass(key: Key) -> float:
        """Return the log evidence that this model would need in order to replace ``best``."""
        if classes_in(key) < classes_in(best):
            line = highest - MARGIN
        elif classes_in(key) == classes_in(best):
            line = least
        else:
            line = least + MARGIN
        return line + _TOLERANCE if is_bridged(rows[key]) else line

    passing = [key for key in rows if key != best and bounds[key] > line_to_pass(key)]

    def can_wait(key: Key) -> bool:
        """Return whether it passes only by the bound of one class fewer, which may yet fall."""
        ceiling = rows[key].get("ceiling", math.inf) + _shortfall(rows)
        return one_fewer(key) in passing and ceiling <= line_to_pass(key)

    return [key for key in passing if not can_wait(key)]
