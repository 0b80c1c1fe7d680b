"""Candidates for direct effects that can differ between an individual's records (rows).

A direct effect takes its covariate from the same record as its response. The model's own matrices
will not do for that: the gate's has only the first wave, and a move's only the wave of arrival.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.expression import Expression
from pymc_moe.data.formula import Terms, parse_gate
from pymc_moe.data.model_matrix import REFERENCES, ModelMatrix, term_name
from pymc_moe.experts.dependence.covariates import DirectColumns, covariate_sides
from pymc_moe.experts.dependence.terms import Side
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.specification import Specification
from pymc_moe.validation import collecting_doubts, treating_warnings

# Past so many waves, an effect for each is too many parameters to offer.
_MOST_WAVES = 20


def _of_regressions(spec: Specification) -> list[Terms]:
    """Return the regressions' terms that could act on another response, with an intercept."""
    outcomes = set(spec.answers)

    def is_lacking(product: tuple[Expression | str, ...]) -> bool:
        """Return whether some family's regression, if it has any, is without this term."""
        name = term_name(product)
        for family in spec.experts:
            formulas = family.formulas()
            if not formulas or name not in map(term_name, formulas[0].products):
                return True
        return False

    formulas = {}
    for family in spec.experts:
        for terms in family.formulas():
            products = []
            for product in terms.products:
                columns = Terms((product,)).columns
                if columns and outcomes.isdisjoint(columns) and is_lacking(product):
                    products.append(product)
            formula = Terms((("1",), *products), terms.version)
            if products:
                formulas[formula.key] = formula
    return list(formulas.values())


def _of_waves(spec: Specification, used: pd.DataFrame) -> list[Terms]:
    """Return the gate's formula, the transitions' and the wave's, each with an intercept."""
    gate = parse_gate(spec.gate)
    if not gate.has_intercept:
        gate = replace(gate, products=(("1",), *gate.products))
    formulas = [gate, spec.transition_terms]
    if used[spec.time].nunique() <= _MOST_WAVES:
        formulas.append(parse_gate(spec.wave_factor))
    return [terms for terms in formulas if terms.columns]


class ChangingCovariates(NamedTuple):
    """The terms that could act on the responses record by record.

    In a panel the wave is one of them, which lets the responses drift over time.

    Attributes
    ----------
    matrices : the formulas that they come from
    sides : each term's places among the columns. One that must be imputed is left out, as it can
        have no direct effect.
    columns : (M, P), the standardised model columns of each record
    """

    matrices: list[ModelMatrix]
    sides: list[Side]
    columns: Floats

    @classmethod
    def learn(
        cls, spec: Specification, frame: pd.DataFrame, records: Ints
    ) -> "ChangingCovariates | None":
        """Code the M ``records`` among the rows of ``frame``. Return None if there is no term."""
        formulas = _of_regressions(spec)
        if spec.time is None and not formulas:
            return None
        used = frame.iloc[records].reset_index(drop=True)
        used.attrs[REFERENCES] = spec.reference or {}
        if spec.time is not None:
            formulas = _of_waves(spec, used) + formulas
        matrices = []
        sides: dict[str, Side] = {}
        columns = np.empty((len(used), 0))
        for terms in formulas:
            # A formula may fail at the waves that it was not written for, as log(gap) at the first.
            with suppress(ValueError), treating_warnings("ignore"), collecting_doubts():
                coding = DirectColumns.learn({0: terms}, used)
                # A matrix counts its intercept as place 0, but ``columns`` leaves that out.
                first = columns.shape[1] - 1
                columns = np.hstack([columns, coding.of(used)])
                matrices.append(coding.matrices[0])
                for side in covariate_sides(coding.matrices[0], first):
                    if not np.isnan(columns[:, side.places]).any():
                        sides.setdefault(side.name, side)
        return cls(matrices, list(sides.values()), np.nan_to_num(columns))
