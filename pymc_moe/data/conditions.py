"""Refuse the terms in which a truth value, taken as a number, would give another model than R's.

Here a truth value c counts as 0 or 1, and R takes it for a factor. Both give the same model for ``x
+ x:c``. For ``x:c`` alone, R has a slope where c is true and another where it is false, while the
number gives only the first.
"""

import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.formula import Terms, factors_of
from pymc_moe.data.syntax import is_condition


def _is_truth_value(factor: Expression, frame: pd.DataFrame) -> bool:
    if not factor.is_bare:
        return is_condition(factor.tree)
    (name,) = factor.columns.values()
    return pd.api.types.infer_dtype(frame[name]) == "boolean"


def _has_levels(factor: Expression, frame: pd.DataFrame) -> bool:
    if not factor.is_bare:
        return factor.declared_factor is not None
    (name,) = factor.columns.values()
    return pd.api.types.infer_dtype(frame[name]) in ("categorical", "string")


def refuse_lone_conditions(terms: Terms, frame: pd.DataFrame) -> None:
    """Raise if a formula has ``x:c`` but no ``x``, or ``c`` but no intercept.

    Here c is a truth value: a condition, such as ``I(age > 65)``, or a column of True and False.
    """
    products = [set(factors_of(term)) for term in terms.products]
    main_effects = [factor for term in products if len(term) == 1 for factor in term]
    if any(_has_levels(factor, frame) for factor in main_effects):
        # Such a factor stands in for an intercept.
        products.append(set())
    for term in products:
        for factor in term:
            others = term - {factor}
            if not _is_truth_value(factor, frame) or others in products:
                continue
            rest = ":".join(sorted(other.text for other in others))
            lacking = f"the term {rest!r}" if others else "an intercept"
            raise ValueError(
                f"{factor.text} is true or false, and its formula lacks {lacking}. Add that for an "
                "effect on either side, as R gives. For an effect only where it is true, write "
                f"as.numeric({factor.text})."
            )
