"""Run the bootstrap tests of a comparison, in rounds."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from pymc_moe.evidence.bootstrap import ENOUGH, RatioTest, p_value
from pymc_moe.fitting.alternatives import Key, one_fewer
from pymc_moe.fitting.contest import Rows
from pymc_moe.fitting.progress import progress_bar
from pymc_moe.fitting.tasks import Workers
from pymc_moe.kernels.arrays import Flags
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.climbing import Peak
from pymc_moe.validation import check_whole

USUAL_REPLICATES = 99
# A worker is given this many replicates at a time.
_BATCH = 5


def replicates_of(blrt: bool | int) -> int:
    """Return the most bootstrap replicates that the argument ``blrt`` allows; zero for no test."""
    if isinstance(blrt, bool | np.bool_):
        return USUAL_REPLICATES if blrt else 0
    check_whole(19, blrt=blrt)
    return int(blrt)


def ratio_tests(
    models: Mapping[Key, BoundModel],
    rows: Rows,
    n_replicates: int,
    entropy: int,
    workers: Workers,
    show: bool,
) -> dict[Key, dict[str, Any]]:
    """Test each model against that with one class fewer, and return further columns for its row.

    A row that already has a test of ``n_replicates`` is left out. The result does not depend on the
    workers.
    """
    maxima = {
        key: Peak(row["log_likelihood"], np.array(row["maximum"]))
        for key, row in rows.items()
        if "maximum" in row
    }
    tests = {}
    for key in maxima:
        null = one_fewer(key)
        if null in maxima and rows[key].get("blrt_replicates") != n_replicates:
            tests[key] = RatioTest(
                models[null].arrays.one_by_one(),
                models[key].arrays.one_by_one(),
                maxima[null],
                maxima[key],
                entropy,
            )
    reached = _run_replicates(tests, n_replicates, workers, show)
    return {
        key: {"blrt_p": p_value(reached[key].tolist()), "blrt_replicates": n_replicates}
        for key in tests
    }


def _run_replicates(
    tests: Mapping[Key, RatioTest], n_replicates: int, workers: Workers, show: bool
) -> dict[Key, Flags]:
    """Return for each test which replicates reached the observed ratio, (n_replicates,).

    Each round doubles the replicates. A test leaves once ``ENOUGH`` of them have reached its ratio,
    and those that it never ran stay False.
    """
    reached = {key: np.zeros(n_replicates, dtype=bool) for key in tests}
    total = len(tests) * n_replicates
    undecided = list(tests)
    start = 0
    with progress_bar("Bootstrap tests", total, show and bool(tests)) as progress:
        while undecided:
            stop = min(max(2 * start, 2 * ENOUGH), n_replicates)
            n_done = total - len(undecided) * (n_replicates - start)
            tasks = {}
            for key in reversed(undecided):
                for first in range(start, stop, _BATCH):
                    batch = range(first, min(first + _BATCH, stop))
                    tasks[key, batch] = partial(tests[key].run, batch)
            with closing(workers.run(tasks)) as results:
                for (key, batch), result in results:
                    if isinstance(result, Exception):
                        raise result
                    reached[key][batch] = result
                    n_done += len(batch)
                    progress(n_done)
            if stop == n_replicates:
                break
            undecided = [key for key in undecided if reached[key].sum() < ENOUGH]
            start = stop
        progress(total)
    return reached
