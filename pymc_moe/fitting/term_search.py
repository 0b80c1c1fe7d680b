"""Search for the pairs and direct effects that a model needs, from mode to mode.

Each such *term* is judged by its score test at the present model's mode. The *bar* is what that
test must pass for the term to be needed.
"""

from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pymc_moe import limits
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.extension import carried, is_summable, with_added
from pymc_moe.results.misfit.hidden import hidden_term
from pymc_moe.results.misfit.score_tests import ScoreTests, Test
from pymc_moe.results.misfit.terms import Term
from pymc_moe.sampling.search import find_modes

_MOST_NEAR_MISSES = 5
# A term waits for the next round if it is this much weaker than the strongest, which may cause it.
_WEAKER = 4.0


class AddedTerm(NamedTuple):
    """A term that a search chose.

    Attributes
    ----------
    term
    statistic, df : its score test when it was chosen
    near_miss : whether it fell just short of the bar, and was let in at the end
    """

    term: Term
    statistic: float
    df: int
    near_miss: bool = False


class SearchResult(NamedTuple):
    """What a search for terms found.

    Attributes
    ----------
    bound : the model with the added terms
    added : those terms, in the order in which they were chosen
    n_candidates : how many terms it could choose from
    stopped : why it stopped while terms were still needed; empty if none are
    """

    bound: BoundModel
    added: list[AddedTerm]
    n_candidates: int
    stopped: str


def search_from(
    bound: BoundModel, start: Floats, max_terms: int, rng: np.random.Generator
) -> SearchResult:
    """Search for the terms that a model needs, from the mode uphill of ``start``, (D,)."""
    return _TermSearch(ScoreTests.near(bound, start), max_terms).run(rng)


class _TermSearch:
    """Add the terms whose score tests pass the bar, and drop any that later ones make needless."""

    def __init__(self, tests: ScoreTests, max_terms: int) -> None:
        self._base = tests.bound
        self._max_terms = max_terms
        self._n_candidates = tests.n_candidates
        self._bar = tests.bar
        # The tests at the mode of the base model with the terms added so far.
        self._tests = tests
        self._added: dict[Term, AddedTerm] = {}
        self._dropped: set[Term] = set()
        self._ran_out_of_parameters = False

    def run(self, rng: np.random.Generator) -> SearchResult:
        """Search until no term is needed, then let the nearest misses in."""
        for _ in range(3):
            while self._step():
                pass
            if not self._added or not self._move_to_better_mode(rng):
                break
        stopped = self._why_unfinished()
        if self._added and not stopped:
            near_misses = self._tests.stepwise(self._tests.near_bar, self._allows).tests
            self._add(near_misses[:_MOST_NEAR_MISSES], near_miss=True)
        return SearchResult(
            bound=with_added(self._base, list(self._added)),
            added=list(self._added.values()),
            n_candidates=self._n_candidates,
            stopped=stopped,
        )

    def _step(self) -> bool:
        """Drop one term or add some, and return whether the model changed."""
        if needless := self._most_needless_term():
            del self._added[needless]
            self._dropped.add(needless)
        elif hidden := hidden_term(self._tests, self._allows):
            # It goes in alone, since the other terms' scores may only stand in for it.
            self._add([hidden.test])
            if hidden.test.term in self._added:
                self._move_to(hidden.x, hidden.arrays)
            return True
        elif passing := self._tests.stepwise(self._bar, self._allows).tests:
            least = passing[0].chi_square / _WEAKER
            strong = takewhile(lambda test: test.chi_square >= least, passing)
            self._add(list(strong))
        else:
            return False
        self._move_to(self._tests.x, self._tests.arrays)
        return True

    def _move_to(self, x: Floats, arrays: Mixture) -> None:
        """Climb to a mode of the model that has the added terms, and make the tests there.

        The climb starts from ``x``, a point of the model ``arrays``, which may have other terms.
        """
        bound = with_added(self._base, list(self._added))
        self._tests = ScoreTests.near(bound, carried(x, arrays, bound.arrays))

    def _most_needless_term(self) -> Term | None:
        """Return the added term whose statistic is furthest below half its penalty, if any is."""
        tests = self._tests
        margins = {
            test.term: tests.statistic(test) - 0.5 * tests.penalty(test.df)
            for test in tests.present()
            if test.term in self._added
        }
        if not margins:
            return None
        weakest = min(margins, key=lambda term: margins[term])
        return weakest if margins[weakest] < 0 else None

    def _allows(self, terms: list[Term]) -> bool:
        """Return whether the last of these terms may be added along with the others."""
        return (
            len(self._added) + len(terms) <= self._max_terms
            and terms[-1] not in self._dropped
            and is_summable(self._tests.bound, terms)
        )

    def _add(self, tests: Sequence[Test], near_miss: bool = False) -> None:
        """Add these tests' terms in order, and drop those past the limit on parameters."""
        room = limits.MOST_DENSE_PARAMETERS - self._tests.arrays.size
        for test in tests:
            room -= test.width
            if room >= 0:
                statistic = self._tests.statistic(test)
                self._added[test.term] = AddedTerm(test.term, statistic, test.df, near_miss)
            else:
                self._dropped.add(test.term)
                if not near_miss:
                    self._ran_out_of_parameters = True

    def _move_to_better_mode(self, rng: np.random.Generator) -> bool:
        """Search afresh for a mode, move there if it is clearly better, and return whether it was.

        The added terms may have freed a class that stood in for them.
        """
        current = self._tests
        other = ScoreTests.near(current.bound, find_modes(current.bound.arrays, None, rng)[0])
        other_log_likelihood = other.arrays.classify(other.x)[0]
        log_likelihood = current.arrays.classify(current.x)[0]
        is_better = other_log_likelihood > log_likelihood + 2.0
        if is_better:
            self._tests = other
            self._dropped = set()
        return is_better

    def _why_unfinished(self) -> str:
        """Return the warning that a limit kept out terms that are needed; empty if none did."""
        if self._ran_out_of_parameters:
            return (
                f"The search stopped at its limit of {limits.MOST_DENSE_PARAMETERS:,} parameters, "
                "and more terms are needed. Name those that misfit ranks first, as pairs or direct."
            )
        needed = self._tests.stepwise(self._bar, lambda terms: terms[-1] not in self._dropped).tests
        if not needed:
            return ""
        if len(self._added) >= self._max_terms:
            where = f"at its limit of terms, {self._max_terms}"
        else:
            where = "where further terms would make the model too large to sum"
        return (
            f"The search stopped {where}, and more are needed. So much dependence suggests that "
            "there are too few classes."
        )
