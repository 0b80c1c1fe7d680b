"""Run the bootstrap tests of a comparison, in rounds."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from pymc_moe.evidence.bootstrap import ENOUGH, RatioTest, p_value
from pymc_moe.evidence.maximum import Maximum
from pymc_moe.fitting.alternatives import Key, one_fewer
from pymc_moe.fitting.progress import progress_bar
from pymc_moe.fitting.race import Rows
from pymc_moe.fitting.tasks import Workers
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.validation import check_whole

USUAL_REPLICATES, _BATCH = 99, 5


def replicates_of(blrt: Any) -> int:
    """Return how many the argument asks for."""
    if isinstance(blrt, bool | np.bool_):
        return USUAL_REPLICATES * int(blrt)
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
    """Return further columns for each row that is not yet tested, and follows one of a class fewer.

    The result does not depend on the workers.
    """
    maxima = {
        key: Maximum(row["log_likelihood"], np.array(row["maximum"]))
        for key, row in rows.items()
        if "maximum" in row
    }
    tests = {
        key: RatioTest(
            models[null].arrays.one_by_one(),
            models[key].arrays.one_by_one(),
            maxima[null],
            maxima[key],
            entropy,
        )
        for key in maxima
        if (null := one_fewer(key)) in maxima and rows[key].get("blrt_replicates") != n_replicates
    }
    reached = {key: np.zeros(n_replicates, dtype=bool) for key in tests}
    going, first, total = list(tests), 0, len(tests) * n_replicates
    with progress_bar("Bootstrap tests", total, show and bool(tests)) as progress:
        while going:
            last = min(max(2 * first, 2 * ENOUGH), n_replicates)
            done = total - len(going) * (n_replicates - first)
            batches = [range(b, min(b + _BATCH, last)) for b in range(first, last, _BATCH)]
            tasks = {(k, own): partial(tests[k].run, own) for k in going[::-1] for own in batches}
            with closing(workers.run(tasks)) as results:
                for (key, own), result in results:
                    if isinstance(result, Exception):
                        raise result
                    reached[key][own] = result
                    progress(done := done + len(own))
            going = [key for key in going if reached[key].sum() < ENOUGH and last < n_replicates]
            first = last
        progress(total)
    return {
        key: {"blrt_p": p_value(own.tolist()), "blrt_replicates": n_replicates}
        for key, own in reached.items()
    }
