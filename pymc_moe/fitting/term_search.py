"""Search for the pairs and direct effects that a model needs, from mode to mode."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from pymc_moe import limits
from pymc_moe.data.expression import Expression
from pymc_moe.data.formula import StoredFormula, formula_of, parse_gate
from pymc_moe.data.model_matrix import ModelMatrix, term_name
from pymc_moe.experts.dependence.binding import responses_of
from pymc_moe.experts.dependence.blocks import connected
from pymc_moe.experts.dependence.terms import DIRECT, PAIR
from pymc_moe.experts.protocols import answers_per_item, direct_matrices, plain_parts
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.misfit.score_tests import ScoreTests, Test
from pymc_moe.results.misfit.terms import Term, own_terms, term_places
from pymc_moe.sampling.search import find_modes
from pymc_moe.validation import collecting_doubts, treating_warnings

# Items that pairs connect form a block, whose density sums over every combination of their answers.
# A search keeps that quick: so many combinations, and so many of the items with direct effects.
_MOST_CELLS = 1024
_MOST_TILTED = 64
_MOST_NEAR_MISSES = 5
# A term waits for the next round if it is this much weaker than the strongest, which may cause it.
_WEAKER = 4.0


def _is_column(factor: Expression) -> bool:
    """Return whether a formula's factor is a column as it stands, and no function of one."""
    return factor.text in factor.columns.values()


def _covariate_matrices(bound: BoundModel) -> list[ModelMatrix]:
    """Return the formulas from which a direct effect's covariate may come, the gate's first."""
    changing = bound.changing_covariates
    matrices = [bound.matrix, *(changing.matrices if changing else [])]
    for family in bound.arrays.experts:
        matrices += direct_matrices(family)
    return matrices


def _extended_formula(
    bound: BoundModel, formula: str | list[str] | None, names: Sequence[str]
) -> str | list[str]:
    """Return a response's formula of direct effects with the named terms added.

    ``formula`` is None if it has none yet. The result is a list of columns if every term is one.
    Stored text stays marked as such.
    """
    spec = bound.specification
    products_by_name = {}
    for matrix in _covariate_matrices(bound):
        for product in matrix.terms.products:
            products_by_name[term_name(product)] = product
    # A formula's first product is its intercept.
    products = list(parse_gate(formula or "1").products[1:])
    products += [products_by_name[name] for name in names]

    factors_by_term = []
    has_python = False
    for product in products:
        factors = [factor for factor in product if not isinstance(factor, str)]
        factors_by_term.append(factors)
        has_python = has_python or any(factor.is_python for factor in factors)
    if all(len(factors) == 1 and _is_column(factors[0]) for factors in factors_by_term):
        return [factors[0].text for factors in factors_by_term]
    text = formula_of(factors_by_term)
    if isinstance(spec.gate, StoredFormula):
        return type(spec.gate)(text)
    return text if has_python else StoredFormula(text)


def with_added(bound: BoundModel, terms: Sequence[Term]) -> BoundModel:
    """Return the model with those of the ``terms`` that it lacks."""
    spec = bound.specification
    present = own_terms(bound.arrays.experts)
    lacking = [term for term in terms if term not in present]
    if not lacking:
        return bound

    pairs = list(spec.pairs or ())
    covariates_by_response: dict[str, list[str]] = {}
    for term in lacking:
        if term.kind == PAIR:
            pairs.append((term.first, term.second))
        else:
            covariates_by_response.setdefault(term.first, []).append(term.second)

    direct = dict(spec.direct or {})
    for response, covariates in covariates_by_response.items():
        # Alone, a square or an interaction would depend on its covariates' origins.
        lower_orders = []
        for matrix in _covariate_matrices(bound):
            for covariate in covariates:
                lower_orders += matrix.lower_terms(covariate)
        lower_orders = [
            name for name in lower_orders if Term(DIRECT, response, name) not in present
        ]
        names = list(dict.fromkeys(lower_orders + covariates))
        direct[response] = _extended_formula(bound, direct.get(response), names)

    with treating_warnings("ignore"), collecting_doubts():
        extended = BoundModel.of_frame(bound.frame, replace(spec, pairs=pairs, direct=direct))
    return replace(extended, doubts=bound.doubts)


def _places(arrays: Mixture) -> dict[Hashable, Ints]:
    """Return where each part of a model lies in the vector of parameters.

    A part has the same key in any model that has it.
    """
    places: dict[Hashable, Ints] = {
        "gate and latent": np.arange(arrays.layout.n_leading),
        "loadings": arrays.mirrored,
    }
    for family, family_slice, _ in arrays.families():
        for part, within_family in plain_parts(family):
            places[part.outcomes[0]] = family_slice.start + within_family
    for term, indices in term_places(arrays).items():
        places[term, indices.size] = indices
    return places


def _carried(x: Floats, old: Mixture, new: Mixture) -> Floats:
    """Return the ``old`` model's parameters ``x`` as the ``new`` one's, with new terms at zero."""
    old_places = _places(old)
    new_x = np.zeros(new.size)
    for part, places in _places(new).items():
        new_x[places] = x[old_places[part]] if part in old_places else 0.0
    return new_x


def _is_summable(bound: BoundModel, further_terms: Sequence[Term]) -> bool:
    """Return whether, with these further terms, the block of the last one's item stays small."""
    n_answers: dict[str, int] = {}
    for family in bound.arrays.experts:
        if answers_per_item(family):
            n_answers.update(zip(responses_of(family), answers_per_item(family), strict=True))
    response = further_terms[-1].first
    if response not in n_answers:
        return True

    items = list(n_answers)
    terms = [*own_terms(bound.arrays.experts), *further_terms]
    pairs = [(items.index(a), items.index(b)) for kind, a, b in terms if kind == PAIR]
    blocks = connected(len(items), pairs)
    block = next(block for block in blocks if items.index(response) in block)
    block_items = {items[j] for j in block}
    tilted_items = block_items & {term.first for term in terms if term.kind != PAIR}
    n_cells = math.prod(n_answers[item] for item in block_items)
    n_tilted_cells = math.prod(n_answers[item] for item in tilted_items)
    return n_cells <= _MOST_CELLS and n_tilted_cells <= _MOST_TILTED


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
        elif passing := self._tests.stepwise(self._bar, self._allows).tests:
            least = passing[0].chi_square / _WEAKER
            strong = takewhile(lambda test: test.chi_square >= least, passing)
            self._add(list(strong))
        else:
            return False
        bound = with_added(self._base, list(self._added))
        start = _carried(self._tests.x, self._tests.arrays, bound.arrays)
        self._tests = ScoreTests.near(bound, start)
        return True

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
            and _is_summable(self._tests.bound, terms)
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
