"""The first model of a two-step fit, which settles the classes before the covariates enter.

A term of the gate or the transitions is *early* if it is in the first step already.
"""

from dataclasses import replace
from itertools import compress
from typing import Any

from pymc_moe.data.formula import Terms, formula_of
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.specification import Specification
from pymc_moe.validation import DataWarning, treating_warnings, warn

# The attribute of a posterior that was drawn in two steps: how many individuals the first had.
TWO_STEP = "two_step"


def _early(terms: Terms, columns: set[str]) -> list[bool]:
    """Return whether each term reads only these ``columns``. The intercept does."""
    return [set(Terms((term,)).columns) <= columns for term in terms.products]


def _early_formula(terms: Terms, columns: set[str]) -> str:
    """Return the formula of the terms that read only these ``columns``."""
    kept = compress(terms.products, _early(terms, columns))
    return formula_of(term for term in kept if term != ("1",)) or "1"


def _acting_columns(spec: Specification) -> set[str]:
    """Return the covariates that act on the responses, and so stay in the first step.

    Left out of the gate, such a covariate's effect on the class would pass for a direct one
    (Vermunt and Magidson 2021).
    """
    return {name for terms in spec.response_formulas for name in terms.columns}


def early_terms(bound: BoundModel) -> list[bool]:
    """Return which of the gate's terms stay: the intercept, and those that act on the responses."""
    return _early(bound.matrix.terms, _acting_columns(bound.specification))


def _first_specification(bound: BoundModel) -> Specification | None:
    """Return the specification of the first step, or None if no term waits for the second."""
    spec = bound.specification
    # The latent stays, so that a unit's records do not count as independent. So do the effects of
    # time itself.
    staying = _acting_columns(spec) | bound.schedule_columns
    changes: dict[str, Any] = {
        keyword: _early_formula(terms, staying)
        for keyword, terms in spec.class_formulas.items()
        if terms.grouping or not all(_early(terms, staying))
    }
    if not changes:
        return None
    first = replace(spec, **changes, reference=None, missing=None)
    kept = {name for terms in first.formulas for name in terms.columns}
    levels = {name: level for name, level in (spec.reference or {}).items() if name in kept}
    return replace(first, reference=levels or None)


def first_step(bound: BoundModel) -> BoundModel:
    """Return the model with only its early terms, which is ``bound`` itself if all are early.

    Rows that were left out only for lacking a later covariate are fitted in this step.
    """
    first = _first_specification(bound)
    if first is None:
        return bound
    try:
        with treating_warnings("ignore", DataWarning):
            return BoundModel.of_frame(bound.frame, first, bound.arrays.experts)
    except ValueError as error:
        warn(f"The first step has only the rows that have every covariate. {error}", DataWarning)
    with treating_warnings("ignore", DataWarning):
        return BoundModel.of_frame(bound.frame[bound.is_used], first, bound.arrays.experts)
