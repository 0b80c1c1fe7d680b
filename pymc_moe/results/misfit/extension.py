"""Give a model further terms, and carry its parameters over to the result."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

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
from pymc_moe.results.misfit.terms import Term, own_terms, term_places
from pymc_moe.validation import collecting_doubts, treating_warnings

# Items that pairs connect form a block, whose density sums over every combination of their answers.
# To keep that quick, a search limits the number of combinations: of all of a block's items, and of
# those among them that have direct effects ("tilted" items).
_MOST_CELLS = 1024
_MOST_TILTED = 64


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


def carried(x: Floats, old: Mixture, new: Mixture) -> Floats:
    """Return the ``old`` model's parameters ``x`` as the ``new`` one's, with new terms at zero."""
    old_places = _places(old)
    new_x = np.zeros(new.size)
    for part, places in _places(new).items():
        new_x[places] = x[old_places[part]] if part in old_places else 0.0
    return new_x


def is_summable(bound: BoundModel, further_terms: Sequence[Term]) -> bool:
    """Return whether the last of some ``further_terms`` leaves its item's block small enough.

    The block is the items that pairs connect with that item, once all of these terms are added.
    """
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
