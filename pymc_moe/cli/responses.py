"""The families of experts that the options of ``fit`` name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pymc_moe.cli import arguments
from pymc_moe.cli.options import Many
from pymc_moe.data.expression import Expression
from pymc_moe.data.formula import formula_of, parse_gate, parse_regression, split_responses
from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Family
from pymc_moe.experts.bernoulli import Bernoulli
from pymc_moe.experts.categorical import Categorical
from pymc_moe.experts.gaussian import Gaussian
from pymc_moe.experts.ordinal import Ordinal
from pymc_moe.experts.poisson import Poisson
from pymc_moe.experts.regression.families import (
    LIKELIHOODS,
    LinearRegression,
    LogisticRegression,
    PoissonRegression,
    Regression,
    has_sigma,
    with_options,
)
from pymc_moe.experts.spread import takes_sd, with_guesses
from pymc_moe.validation import check_choice


@dataclass(frozen=True, kw_only=True)
class ResponseOptions:
    """The options of the help's panel "Responses", as they were typed."""

    items: Many
    categorical: Many
    ordinal: Many
    levels: Many
    gaussian: Many
    poisson: Many
    linear: Many
    logistic: Many
    poisson_regression: Many
    regression: Many
    trials: str | None
    censored: Many
    exposure: str | None
    sd: Many
    common: Many
    equal_sigma: bool
    own_covariance: bool

    def families(self, has_labels: bool = False) -> list[Family]:
        """Return the experts. Raise if an option, such as ``--exposure``, applies to none of them.

        Only a model that ``has_labels`` may have no experts.
        """
        levels = arguments.levels(self.levels, arguments.names(self.ordinal))
        regressions = self._regressions()
        takes_exposure = any(regression.exposure for regression in regressions)
        if self.exposure and not (self.poisson or self.poisson_regression or takes_exposure):
            raise ValueError("--exposure belongs to --poisson, or to a regression of counts.")

        families: list[Family] = []
        if self.items:
            families.append(Bernoulli(arguments.names(self.items)))
        if self.categorical:
            families.append(Categorical(arguments.names(self.categorical)))
        if self.gaussian:
            families.append(Gaussian(arguments.names(self.gaussian)))
        if self.poisson:
            families.append(Poisson(arguments.names(self.poisson), exposure=self.exposure))
        if self.ordinal:
            families.append(Ordinal(arguments.names(self.ordinal), levels=levels))
        for formula in self.linear or []:
            if not self._is_censored(formula):
                families.append(LinearRegression(formula))
        for formula in self.logistic or []:
            families.append(LogisticRegression(formula))
        for formula in self.poisson_regression or []:
            families.append(PoissonRegression(formula, exposure=self.exposure))
        families += regressions
        if not families and not has_labels:
            raise ValueError(
                "Name the responses with --items, --categorical, --ordinal, --gaussian, --poisson, "
                "--linear, --logistic, --poisson-regression or --regression."
            )
        return self._with_shared_parameters(self._with_sds(families))

    def _is_censored(self, formula: str) -> bool:
        """Return whether ``--censored`` names a response of this formula."""
        bounds = arguments.censored(self.censored)
        if not bounds:
            return False
        return any(parse_regression(part)[0] in bounds for part in split_responses(formula))

    def _regressions(self) -> list[Regression]:
        """Return a family for each response of ``--regression`` or of a censored ``--linear``."""
        unused_bounds = arguments.censored(self.censored)
        trials = int(self.trials) if self.trials and self.trials.isdecimal() else self.trials
        regressions = []
        for text in [*(self.regression or []), *filter(self._is_censored, self.linear or [])]:
            likelihood, formulas = arguments.regression(text)
            check_choice(tuple(LIKELIHOODS), **{"--regression's family": likelihood})
            takes = LIKELIHOODS[likelihood].takes
            for formula in split_responses(formulas):
                response, _ = parse_regression(formula)
                regression = Regression(
                    formula,
                    likelihood,
                    censored=unused_bounds.pop(response, None),
                    exposure=self.exposure if "exposure" in takes else None,
                    trials=trials if "trials" in takes else None,
                )
                regressions.append(regression)
        if unused_bounds:
            raise ValueError(
                f"--censored names {listed(unused_bounds)}, which no --regression or --linear "
                "models."
            )
        if trials and not any(regression.trials for regression in regressions):
            raise ValueError("--trials belongs to --regression 'binomial: y ~ x'.")
        return regressions

    def _with_sds(self, families: list[Family]) -> list[Family]:
        """Give the continuous families the guesses in ``--sd COLUMN=SD``."""
        families = list(families)
        for text in self.sd or []:
            column, _, sd = (part.strip() for part in text.rpartition("="))
            matches = [
                index
                for index, family in enumerate(families)
                if takes_sd(family) and column in family.responses()
            ]
            if not matches or not re.fullmatch(r"\d*\.?\d+(e[-+]?\d+)?", sd):
                raise ValueError(
                    f"--sd must be a continuous response, '=', a number; not {text!r}."
                )
            families[matches[0]] = with_guesses(families[matches[0]], {column: float(sd)})
        return families

    def _with_shared_parameters(self, families: list[Family]) -> list[Family]:
        """Apply ``--common``, ``--equal-sigma`` and ``--own-covariance`` wherever they can be."""
        common_terms = set()
        for text in self.common or []:
            terms = parse_gate(arguments.gate(text), "--common")
            common_terms |= {_factors_of(term) for term in terms.products}
        intercept = frozenset(["1"])
        common_terms.discard(intercept)

        changed: list[Family] = []
        used_terms: set[frozenset[str]] = set()
        used_keywords: set[str] = set()
        for family in families:
            if not family.formulas():
                changed.append(family)
                continue
            terms = family.formulas()[0]
            shared = [term for term in terms.products if _factors_of(term) in common_terms]
            keywords: dict[str, Any] = {}
            if shared:
                keywords["common"] = formula_of(shared)
            if self.equal_sigma and has_sigma(family):
                keywords["equal_sigma"] = True
            if self.own_covariance and terms.grouping:
                keywords["equal_covariance"] = False
            changed.append(with_options(family, keywords))
            used_terms.update(map(_factors_of, shared))
            used_keywords.update(keywords)

        if unused_terms := common_terms - used_terms:
            names = sorted(":".join(sorted(factors)) for factors in unused_terms)
            raise ValueError(f"--common names {listed(names)}, which is in no regression.")
        if self.equal_sigma and "equal_sigma" not in used_keywords:
            raise ValueError("--equal-sigma belongs to a linear regression.")
        if self.own_covariance and "equal_covariance" not in used_keywords:
            raise ValueError("--own-covariance belongs to a regression with random effects.")
        return changed


def _factors_of(term: Sequence[Expression | str]) -> frozenset[str]:
    """Return the texts of a term's factors, by which ``a:b`` and ``b:a`` are the same term."""
    return frozenset(factor if isinstance(factor, str) else factor.text for factor in term)
