"""Search for the pairs and direct effects that a model needs, from mode to mode."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np

from pymc_moe import limits
from pymc_moe.data.expression import Expression
from pymc_moe.data.formula import StoredFormula, formula_of, parse_gate
from pymc_moe.data.model_matrix import term_name
from pymc_moe.experts.dependence.binding import responses_of
from pymc_moe.experts.dependence.blocks import connected
from pymc_moe.experts.dependence.terms import DIRECT, PAIR
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.specification import Specification
from pymc_moe.results.misfit.candidates import Term, own_terms, term_places
from pymc_moe.results.misfit.score_tests import ScoreTests, Test
from pymc_moe.sampling.search import find_modes
from pymc_moe.validation import collecting_doubts, treating_warnings

# A search keeps its blocks quick to sum: so many cells, and so many that covariates tilt.
_MOST_CELLS, _MOST_TILTED = 1024, 64
_MOST_NEAR_MISSES = 5
# A term waits for the next round if it is this much weaker than the strongest, which may cause it.
_WEAKER = 4.0


def _is_column(factor: Expression) -> bool:
    return factor.text in factor.columns.values()


def _formula(spec: Specification, given: Any, names: Sequence[str]) -> Any:
    """Return a response's formula with further terms. Stored text stays marked as such."""
    known = {term_name(own): own for terms in spec.formulas for own in terms.products}
    products = [*parse_gate(given or "1").products[1:], *(known[name] for name in names)]
    factors = [[own for own in term if not isinstance(own, str)] for term in products]
    if all(len(term) == 1 and _is_column(term[0]) for term in factors):
        return [term[0].text for term in factors]
    text = formula_of(factors)
    if isinstance(spec.gate, StoredFormula):
        return type(spec.gate)(text)
    return text if any(f.is_python for term in factors for f in term) else StoredFormula(text)


def with_added(bound: BoundModel, terms: Sequence[Term]) -> BoundModel:
    """Return the model with those of the ``terms`` that it lacks."""
    spec, present = bound.specification, own_terms(bound.arrays.experts)
    if not (terms := [term for term in terms if term not in present]):
        return bound
    direct = dict(spec.direct or {})
    for name in dict.fromkeys(term.first for term in terms if term.kind != PAIR):
        names = [term.second for term in terms if term.kind != PAIR and term.first == name]
        # Alone, a square or an interaction would depend on its covariates' origins.
        lower = [other for term in names for other in bound.matrix.lower_terms(term)]
        names = [other for other in lower if Term(DIRECT, name, other) not in present] + names
        names = list(dict.fromkeys(names))
        direct[name] = _formula(spec, direct.get(name), names)
    pairs = [*(spec.pairs or ()), *(term[1:] for term in terms if term.kind == PAIR)]
    with treating_warnings("ignore"), collecting_doubts():
        found = BoundModel.of_frame(bound.frame, replace(spec, pairs=pairs, direct=direct))
    return replace(found, doubts=bound.doubts)


def _places(arrays: Mixture) -> dict[Any, Any]:
    """Return where the gate, each plain family and each term lie."""
    found: dict[Any, Any] = {None: np.arange(arrays.layout.n_leading)}
    for family, at, _ in arrays.families():
        found |= {host.outcomes[0]: at.start + own for host, own in family.plain_parts}
    return found | {(term, own.size): own for term, own in term_places(arrays).items()}


def _carried(x: Floats, old: Mixture, new: Mixture) -> Floats:
    out, known = np.zeros(new.size), _places(old)
    for key, places in _places(new).items():
        out[places] = x[known[key]] if key in known else 0.0
    return out


def _is_summable(bound: BoundModel, terms: Sequence[Term]) -> bool:
    """Return whether the block of the last of these further terms stays small."""
    families = (family for family in bound.arrays.experts if family.answers_per_item)
    sizes = {
        n: a for f in families for n, a in zip(responses_of(f), f.answers_per_item, strict=True)
    }
    if (last := terms[-1].first) not in sizes:
        return True
    names, terms = list(sizes), [*own_terms(bound.arrays.experts), *terms]
    pairs = [(names.index(a), names.index(b)) for kind, a, b in terms if kind == PAIR]
    block = next(
        [names[j] for j in own] for own in connected(len(names), pairs) if names.index(last) in own
    )
    tilted = {term.first for term in terms if term.kind != PAIR}.intersection(block)
    cells = (math.prod(sizes[name] for name in own) for own in (block, tilted))
    return next(cells) <= _MOST_CELLS and next(cells) <= _MOST_TILTED


class Added(NamedTuple):
    """A term that a search chose, with its test then."""

    term: Term
    statistic: float
    df: int
    near_miss: bool = False


class Found(NamedTuple):
    """The refined model, and why the search ``stopped`` if terms are still needed."""

    bound: BoundModel
    added: list[Added]
    n_candidates: int
    stopped: str


class TermSearch:
    """Add the terms whose score tests pass the bar, and drop any that later ones make needless."""

    def __init__(self, tests: ScoreTests, max_terms: int) -> None:
        self._base, self._tests, self._max_terms = tests.bound, tests, max_terms
        self._n_candidates, self._bar = tests.n_candidates, tests.bar
        self._added: dict[Term, Added] = {}
        self._dropped: set[Term] = set()
        self._is_full = False

    def _allows(self, terms: list[Term]) -> bool:
        is_within = len(self._added) + len(terms) <= self._max_terms
        return (
            is_within and terms[-1] not in self._dropped and _is_summable(self._tests.bound, terms)
        )

    def _take(self, tests: Sequence[Test], near_miss: bool = False) -> None:
        room = limits.MOST_DENSE_PARAMETERS - self._tests.arrays.size
        for test in tests:
            if (room := room - test.width) >= 0:
                self._added[test.term] = Added(
                    test.term, self._tests.statistic(test), test.df, near_miss
                )
            else:
                self._dropped.add(test.term)
                self._is_full |= not near_miss

    def _refit(self) -> None:
        old, bound = self._tests, with_added(self._base, list(self._added))
        self._tests = ScoreTests.near(bound, _carried(old.x, old.arrays, bound.arrays))

    def _step(self) -> bool:
        """Drop one term or add some, and return whether there was any to."""
        tests = self._tests
        own = (test for test in tests.present() if test.term in self._added)
        margins = {test.term: tests.statistic(test) - 0.5 * tests.penalty(test.df) for test in own}
        if margins and margins[weakest := min(margins, key=margins.__getitem__)] < 0:
            self._dropped.add(self._added.pop(weakest).term)
        elif found := tests.stepwise(self._bar, self._allows).tests:
            least = found[0].plain / found[0].factor / _WEAKER
            self._take(list(takewhile(lambda own: own.plain / own.factor >= least, found)))
        else:
            return False
        self._refit()
        return True

    def _finds_better_mode(self, rng: np.random.Generator) -> bool:
        """The terms may have freed a class that stood in for them."""
        tests = self._tests
        other = ScoreTests.near(tests.bound, find_modes(tests.bound.arrays, None, rng)[0])
        fits = [own.arrays.classify(own.x)[0] for own in (other, tests)]
        if is_better := fits[0] > fits[1] + 2.0:
            self._tests, self._dropped = other, set()
        return is_better

    def run(self, rng: np.random.Generator) -> Found:
        """Search until no term is needed, then let the nearest misses in."""
        for _ in range(3):
            while self._step():
                pass
            if not (self._added and self._finds_better_mode(rng)):
                break
        tests, stopped = self._tests, ""
        if self._is_full:
            stopped = (
                f"The search stopped at its limit of {limits.MOST_DENSE_PARAMETERS:,} parameters, "
                "and more terms are needed. Name those that misfit ranks first, as pairs or direct."
            )
        elif tests.stepwise(self._bar, lambda terms: terms[-1] not in self._dropped).tests:
            stopped = (
                f"The search stopped at its limit of terms, {self._max_terms}"
                if len(self._added) >= self._max_terms
                else "The search stopped where further terms would make the model too large to sum"
            ) + ", and more are needed. So much dependence suggests that there are too few classes."
        elif self._added:
            self._take(tests.stepwise(tests.near_bar, self._allows).tests[:_MOST_NEAR_MISSES], True)
        added = list(self._added.values())
        return Found(with_added(self._base, list(self._added)), added, self._n_candidates, stopped)
