"""Bind a regression to its data, with the parts that its classes share and its random effects."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_moe.data.formula import Grouping, Terms, parse_gate
from pymc_moe.data.model_matrix import ModelMatrix, term_name
from pymc_moe.data.units import unit_codes
from pymc_moe.data.wording import listed
from pymc_moe.experts.regression.covariance import PARTIAL, VARIANCE, Covariance
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.gaussian import PRECISION, LocationScale, Normal
from pymc_moe.experts.regression.growth import GrowthExperts
from pymc_moe.experts.regression.likelihood import Likelihood
from pymc_moe.experts.regression.random_intercept import RandomInterceptExperts
from pymc_moe.experts.regression.unit_sums import UnitSums

if TYPE_CHECKING:
    from pymc_moe.experts.regression.families import RegressionFamily

# The argument ``common``: a formula, or a list of terms.
Common = str | Iterable[str] | None
_INTERCEPT = ("1",)


def effect_scale(likelihood: type[Likelihood]) -> float:
    """Return the scale of the half-normal prior on the random effects' standard deviations.

    It is 2 in log odds or log rates, and one standard deviation of a continuous response.
    """
    return 2.0 if likelihood.is_discrete else 1.0


def common_terms(terms: Terms, common: Common) -> list[bool]:
    """Return whether ``common`` names each of the terms. Raise if it names another."""
    if common is None:
        return [False] * len(terms.key)
    in_formula = [set(term) for term in terms.key]
    named = [term for term in parse_gate(common, "common").key if term != _INTERCEPT]
    unknown = [":".join(term) for term in named if set(term) not in in_formula]
    if unknown or not named:
        slopes = [":".join(term) for term in terms.key if term != _INTERCEPT]
        raise ValueError(
            f"common names {listed(unknown) or 'no term'}, but must name some of the formula's "
            f"slopes: {listed(slopes, 12) or 'it has none'}."
        )
    chosen = [set(term) for term in named]
    return [term in chosen for term in in_formula]


def _common_columns(matrix: ModelMatrix, common: Common) -> tuple[int, ...]:
    """Return the model columns whose coefficients the classes share."""
    columns: list[int] = []
    for is_common, places in zip(
        common_terms(matrix.terms, common), matrix.term_places, strict=True
    ):
        if is_common:
            columns.extend(places)
    mixing = matrix.scaling.mixing
    if mixing is not None:
        # A shared coefficient must not be a mixture with one that each class has of its own.
        with_others = np.delete(mixing[:, columns], columns, axis=0)
        if np.abs(with_others).max(initial=0.0) > 1e-12:
            raise ValueError(
                f"Under GroupNormalGamma, common={common!r} must also name the interactions of its "
                "terms. Name them, or use another prior."
            )
    return tuple(columns)


def _check_identified(sums: UnitSums, covariance: Covariance, is_normal: bool) -> None:
    """Raise unless the units' visits can tell their random effects apart."""
    grouping = covariance.grouping
    matrix = covariance.matrix
    unit = grouping.column
    most = int(sums.n.max())
    if most < 2:
        raise ValueError(
            f"{grouping.text} needs repeated measures, but no {unit!r} has two responses. Give "
            "the data one row for each visit, or leave that term out."
        )
    # The orthonormal columns mix the user's, so turn them back.
    root = np.einsum("iau,ba->uib", sums.root, np.linalg.inv(covariance.turn))
    # A slope needs some unit in which its column is not a multiple of the intercept's.
    for place in range(1, len(matrix.names)):
        if matrix.has_intercept and np.linalg.matrix_rank(root[..., [0, place]], 1e-6).max() < 2:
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
    plain: RegressionExperts, grouping: Grouping, frame: pd.DataFrame, family: "RegressionFamily"
) -> RegressionExperts:
    """Return a regression with the random effects of its formula's ``grouping``."""
    likelihood = plain.likelihood
    covariance = Covariance.learn(grouping, frame, effect_scale(type(likelihood)))
    owner = unit_codes(frame, grouping.column)
    members = csr_array((np.ones(len(owner)), (owner, range(len(owner)))))
    encoded = plain.encode(frame)
    y = likelihood.linked(encoded[:, 0], encoded[:, -1])
    sums = UnitSums.of(np.column_stack([y, plain.columns(encoded)]), covariance.of(frame), members)
    is_normal = isinstance(likelihood, Normal)
    _check_identified(sums, covariance, is_normal)

    options = family.options
    if isinstance(likelihood, LocationScale) and options.sd is None and options.scale is None:
        # People often differ far more than their visits do, and the prior must not hide that.
        within_units = np.maximum(sums.residual_variance(), 1e-8)
        likelihood = replace(likelihood, rate=float(np.fmin(likelihood.rate, within_units / 2)))
    kind = GrowthExperts if is_normal else RandomInterceptExperts
    return kind(
        n_classes=plain.n_classes,
        suffix=plain.suffix,
        likelihood=likelihood,
        matrix=plain.matrix,
        prior=plain.prior,
        size_from=plain.size_from,
        common=plain.common,
        shared=(*plain.shared, VARIANCE, PARTIAL) if family.equal_covariance else plain.shared,
        covariance=covariance,
    )


def bind_regression(
    family: "RegressionFamily", frame: pd.DataFrame, n_classes: int, suffix: str
) -> RegressionExperts:
    """Return the experts of a user's regression, with codings and priors learnt from ``frame``."""
    terms = family.formulas()[0]
    options = family.options
    by_term = zip(terms.products, common_terms(terms, family.common), strict=True)
    common = [term_name(term) for term, is_common in by_term if is_common]
    matrix, _ = ModelMatrix.learn(terms, frame, True, family.prior.by_term, common)
    (response,) = family.responses()
    size = family.likelihood.read_size(frame, options.size_from)
    plain = RegressionExperts(
        n_classes=n_classes,
        suffix=suffix,
        likelihood=family.likelihood.learn(frame[response], size, matrix.has_intercept, options),
        matrix=matrix,
        prior=family.prior,
        size_from=options.size_from,
        common=_common_columns(matrix, family.common),
        shared=(PRECISION,) if options.equal_sigma else (),
    )
    return _with_effects(plain, terms.grouping, frame, family) if terms.grouping else plain
