"""Bind a regression to its data, with the parts that its classes share and its random effects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_moe.data.formula import Grouping, Terms, parse_gate
from pymc_moe.data.model_matrix import ModelMatrix, term_name
from pymc_moe.data.units import unit_codes
from pymc_moe.data.wording import listed
from pymc_moe.experts.regression.covariance import PARTIAL, VARIANCE, Covariance
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.gaussian import Continuous, Normal
from pymc_moe.experts.regression.growth import GrowthExperts
from pymc_moe.experts.regression.likelihood import Likelihood
from pymc_moe.experts.regression.random_intercept import RandomInterceptExperts
from pymc_moe.experts.regression.unit_sums import UnitSums


def effect_scale(likelihood: type[Likelihood]) -> float:
    """Return that of the half-normal prior: the response's own spread, or two logits or logs."""
    return 2.0 if likelihood.is_discrete else 1.0


def common_terms(terms: Terms, common: Any) -> list[bool]:
    """Return whether ``common`` names each of the terms. Raise if it names another."""
    known = [set(term) for term in terms.key]
    named = [] if common is None else parse_gate(common, "common").key
    named = [term for term in named if term != ("1",)]  # type: ignore[assignment]
    if (other := [":".join(term) for term in named if set(term) not in known]) or (
        common is not None and not named
    ):
        slopes = [":".join(term) for term in terms.key if term != ("1",)]
        raise ValueError(
            f"common names {listed(other) or 'no term'}, but must name some of the formula's "
            f"slopes: {listed(slopes, 12) or 'it has none'}."
        )
    return [term in list(map(set, named)) for term in known]


def _common_columns(matrix: ModelMatrix, common: Any) -> tuple[int, ...]:
    chosen = zip(common_terms(matrix.terms, common), matrix.term_places, strict=True)
    found = [place for is_common, places in chosen if is_common for place in places]
    mixing = np.eye(len(matrix.names)) if matrix.scaling.mixing is None else matrix.scaling.mixing
    if np.abs(np.delete(mixing[:, found], found, axis=0)).max(initial=0.0) > 1e-12:
        raise ValueError(
            f"Under GroupNormalGamma, common={common!r} must also name the interactions of its "
            "terms. Name them, or use another prior."
        )
    return tuple(found)


def _check_identified(sums: UnitSums, covariance: Covariance, is_normal: bool) -> None:
    grouping, matrix = covariance.grouping, covariance.matrix
    unit, most = grouping.column, int(sums.n.max())
    if most < 2:
        raise ValueError(
            f"{grouping.text} needs repeated measures, but no {unit!r} has two responses. Give "
            "the data one row for each visit, or leave that term out."
        )
    # The orthonormal columns mix the user's, so turn them back.
    root = np.einsum("iau,ba->uib", sums.root, np.linalg.inv(covariance.turn))
    for place in range(1, len(matrix.names) * matrix.has_intercept):
        if np.linalg.matrix_rank(root[..., [0, place]], 1e-6).max() < 2:
            raise ValueError(
                f"{grouping.text} gives each {unit!r} a slope of {matrix.names[place]!r}, but "
                f"that varies within no {unit!r}. Keep it among the other terms only."
            )
    if is_normal and not (most > len(matrix.names) and sums.identifies_variances()):
        advice = f"Use fewer of them, as in (1 | {unit})."
        if factors := [name for name in matrix.levels if name not in matrix.numeric]:
            advice += (
                f" Column {factors[0]!r} has labels or text, so it is read as a factor, with an "
                f"effect for each level. For a slope in its codes, write center({factors[0]}) "
                "throughout the formula."
            )
        raise ValueError(
            f"The visits cannot identify {grouping.text}: with at most {most} responses for each "
            f"{unit!r}, at these values of {listed(matrix.terms.columns)}, its "
            f"{len(matrix.names)} effects cannot be told from each other and from the residuals. "
            f"{advice}"
        )


def _with_effects(
    plain: RegressionExperts, grouping: Grouping, frame: pd.DataFrame, options: Any
) -> RegressionExperts:
    own, owner = plain.likelihood, unit_codes(frame, grouping.column)
    covariance = Covariance.learn(grouping, frame, effect_scale(type(own)))
    y, members = plain.encode(frame), csr_array((np.ones(len(owner)), (owner, range(len(owner)))))
    y[:, 0] = own.linked(y[:, 0], y[:, -1])
    sums = UnitSums.of(y[:, :-1], covariance.of(frame), members)
    _check_identified(sums, covariance, isinstance(own, Normal))
    if isinstance(own, Continuous) and options.sd is None and options.scale is None:
        # People often differ far more than their visits do, and the prior must not hide that.
        own = replace(
            own, rate=float(np.fmin(own.rate, np.maximum(sums.residual_variance(), 1e-8) / 2))
        )
    shared = (*plain.shared, *(VARIANCE, PARTIAL) * options.equal_covariance)
    kind = GrowthExperts if isinstance(own, Normal) else RandomInterceptExperts
    given = plain.n_classes, plain.suffix, own, plain.matrix, plain.prior, plain.size_from
    return kind(*given, plain.common, shared, covariance=covariance)


def bind_regression(
    options: Any, frame: pd.DataFrame, n_classes: int, suffix: str
) -> RegressionExperts:
    """Do the work of ``bind`` for the user's family."""
    terms, kind = options.formulas()[0], options.likelihood
    is_common = zip(terms.products, common_terms(terms, options.common), strict=True)
    common = [term_name(term) for term, chosen in is_common if chosen]
    matrix = ModelMatrix.learn(terms, frame, True, options.prior.by_term, common)[0]
    column, size = frame[options.responses()[0]], kind.read_size(frame, options.size_from)
    own = kind.learn(column, size, matrix.has_intercept, options)
    shared = ("precision_raw",) * getattr(options, "equal_sigma", False)
    given = n_classes, suffix, own, matrix, options.prior, options.size_from
    plain = RegressionExperts(*given, _common_columns(matrix, options.common), shared)
    return _with_effects(plain, terms.grouping, frame, options) if terms.grouping else plain
