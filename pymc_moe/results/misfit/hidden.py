"""Find a term whose score test is far too low, by fitting the model that has it.

A score test sees only the neighbourhood of one mode. That misleads where the model's own parameters
have gone far out of their way to stand in for a term:

- With few items, a trait's loadings rise to absorb a pair.
- With few continuous responses or counts, the classes split along a covariate to absorb its direct
  effect. The model with that effect then has its best mode elsewhere.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_moe.experts.dependence.binding import responses_of
from pymc_moe.experts.dependence.terms import DIRECT, PAIR
from pymc_moe.experts.protocols import added_terms, answers_per_item
from pymc_moe.experts.trait import loaded_items
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.candidates import unit_of
from pymc_moe.results.misfit.extension import carried, is_summable, with_added
from pymc_moe.results.misfit.score_tests import ScoreTests, Test, unshrunk_mode
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.results.misfit.terms import Term, term_places

# With more items than this, the loadings are pinned too firmly to absorb a term. So are the classes
# with more amounts, which are continuous responses and counts.
_MOST_ITEMS = 10
_MOST_AMOUNTS = 3
# Each suspect costs a fit, so only those with the highest scores get one.
_MOST_PAIRS = 10
_MOST_DIRECT = 3
# The classes may have split along a covariate if its part in their log odds has a larger sd.
_STRONG = 0.5
# A score test is far too low if the likelihood ratio is so many times as large.
_UNDERSTATED = 2.0


class HiddenTerm(NamedTuple):
    """A term that is needed, and more so than any other seems by its score.

    Attributes
    ----------
    test : by the likelihood ratio, with the estimate at the mode
    arrays, x : the model that has the term, and that mode
    """

    test: Test
    arrays: Mixture
    x: Floats


def _suspect_pairs(tests: ScoreTests) -> list[Test]:
    """Return the tests of the pairs that a trait may have absorbed."""
    if not tests.bound.specification.trait:
        return []
    items = loaded_items(tests.arrays.experts)
    pairs = [test for test in tests.tests if test.term.kind == PAIR]
    # Loadings that absorb one pair misfit others, so that some pair at least seems needed.
    if len(items) > _MOST_ITEMS or all(tests.margin(test) <= 0 for test in pairs):
        return []
    return [test for test in pairs if test.term.first in items and test.term.second in items]


def _pull_on_classes(tests: ScoreTests, columns: list[int]) -> float:
    """Return the sd over individuals of what some columns of the gate add to the log odds.

    It is that of the two classes for which it is largest.
    """
    arrays = tests.arrays
    logits = arrays.gate.beta(tests.x)[:, columns] @ arrays.rows.x[columns]  # (K, G)
    weight = arrays.rows.weight / arrays.rows.weight.sum()
    centred = logits - (logits @ weight)[:, None]
    cov = (centred * weight) @ centred.T
    variance_of_gaps = cov.diagonal()[:, None] + cov.diagonal() - 2 * cov
    return float(variance_of_gaps.max()) ** 0.5


def _suspect_direct_effects(tests: ScoreTests) -> list[Test]:
    """Return the tests of the direct effects that the classes may have absorbed."""
    amounts = []
    for family in tests.arrays.experts:
        if not answers_per_item(family):
            amounts += responses_of(family)
    if not 0 < len(amounts) <= _MOST_AMOUNTS:
        return []
    strong = [
        name
        for name, columns in tests.bound.matrix.slopes_by_term.items()
        if _pull_on_classes(tests, columns) > _STRONG
    ]
    direct = [test for test in tests.tests if test.term.kind == DIRECT]
    return [test for test in direct if test.term.first in amounts and test.term.second in strong]


def _refitted(tests: ScoreTests, test: Test) -> HiddenTerm | None:
    """Fit the model with the term of a score ``test``. Return None if it cannot have that term."""
    term = test.term
    try:
        bound = with_added(tests.bound, [term])
    except ValueError:
        return None
    wider = ScoredModel.of(bound, tests.individuals).arrays
    # A term that brings its lower orders along has no likelihood ratio of its own.
    if wider.size != tests.arrays.size + test.width:
        return None

    start = carried(tests.x, tests.arrays, wider)
    if term.kind == DIRECT:
        # Leave the present mode, by first letting the covariate act only on the response.
        in_gate = wider.gate.index[:, bound.matrix.slopes_by_term[term.second]]
        start[in_gate] = 0.0
        start = unshrunk_mode(wider, start, np.setdiff1d(wider.active, in_gate)).x
    with_term = unshrunk_mode(wider, start)

    # The term gets no credit for leading to a mode that would be better without it too.
    places = term_places(wider)[term]
    others = np.setdiff1d(wider.active, places)
    new_mode = with_term.x.copy()
    new_mode[places] = 0.0
    starts = [carried(tests.x, tests.arrays, wider), new_mode]
    without_term = max(unshrunk_mode(wider, x, others).value for x in starts)

    # Unequal weights inflate a likelihood ratio by Kish's factor, which a score test allows for.
    design = wider.design
    kish_factor = design.squared_weight.sum() / design.weight.sum()
    ratio = 2 * (with_term.value - without_term) / kish_factor
    estimate = _estimate(wider, term, with_term.x[places])
    return HiddenTerm(test._replace(plain=float(ratio), estimate=estimate), wider, with_term.x)


def _estimate(arrays: Mixture, term: Term, coefficients: Floats) -> float:
    """Return the ``coefficients`` of a model's term in the user's units; NaN if it has several."""
    for family in arrays.experts:
        for effects, _ in added_terms(family):
            for first, second in effects.terms:
                if term == (effects.kind, first.name, second.name):
                    return unit_of(first, second) * float(coefficients[0])
    raise LookupError(term)


def hidden_term(
    tests: ScoreTests, allows: Callable[[list[Term]], bool] | None = None
) -> HiddenTerm | None:
    """Return the term that the model needs most, if its score test is far too low to show that.

    ``allows`` says of a list of one term whether it may be added. By default any may be that keeps
    the model small enough to sum.
    """
    allows = allows or partial(is_summable, tests.bound)

    def strongest(suspects: list[Test], n: int) -> list[Test]:
        allowed = [test for test in suspects if allows([test.term])]
        return sorted(allowed, key=tests.margin, reverse=True)[:n]

    suspects = strongest(_suspect_pairs(tests), _MOST_PAIRS)
    suspects += strongest(_suspect_direct_effects(tests), _MOST_DIRECT)
    if not suspects:
        return None

    best = None
    best_margin = max(0.0, *map(tests.margin, tests.tests))
    for test in suspects:
        refitted = _refitted(tests, test)
        if refitted is None or refitted.test.plain < _UNDERSTATED * test.plain:
            continue
        if tests.margin(refitted.test) > best_margin:
            best = refitted
            best_margin = tests.margin(refitted.test)
    return best
