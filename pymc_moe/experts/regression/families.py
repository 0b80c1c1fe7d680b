"""The regressions that a user names."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any, ClassVar

import pandas as pd

from pymc_moe.data.censoring import Limits
from pymc_moe.data.formula import Grouping, Terms, parse_regression, split_responses
from pymc_moe.data.wording import joined
from pymc_moe.experts.base import Experts, Family
from pymc_moe.experts.poisson import check_exposure
from pymc_moe.experts.protocols import Remedied
from pymc_moe.experts.regression.bernoulli import Logistic
from pymc_moe.experts.regression.binding import Common, bind_regression, common_terms, effect_scale
from pymc_moe.experts.regression.binomial import Binomial
from pymc_moe.experts.regression.censored import Censored, checked_limits
from pymc_moe.experts.regression.covariance import LKJ
from pymc_moe.experts.regression.gaussian import Normal
from pymc_moe.experts.regression.likelihood import Likelihood, Options
from pymc_moe.experts.regression.negative_binomial import NegativeBinomial
from pymc_moe.experts.regression.poisson import Poisson
from pymc_moe.experts.regression.student import Student
from pymc_moe.experts.regression.zero_inflated import (
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)
from pymc_moe.experts.spread import TakesSd, sd_by_column, spread_guesses
from pymc_moe.priors.base import Prior, check_prior
from pymc_moe.priors.ridge import Ridge
from pymc_moe.validation import check_choice, check_positive

# By Bambi's names.
LIKELIHOODS: dict[str, type[Likelihood]] = {
    "gaussian": Normal,
    "bernoulli": Logistic,
    "poisson": Poisson,
    "t": Student,
    "binomial": Binomial,
    "negativebinomial": NegativeBinomial,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negativebinomial": ZeroInflatedNegativeBinomial,
}


def _has_random_slopes(grouping: Grouping) -> bool:
    """Return whether a term such as ``(1 + t | id)`` has more than an intercept."""
    return grouping.terms.key != (("1",),)


@dataclass(frozen=True)
class RegressionFamily(Family, Remedied):
    """A family with one response, a formula of its own, and a ``likelihood``."""

    likelihood: ClassVar[type[Likelihood]]

    formula: str
    prior: Prior = field(default_factory=Ridge)
    common: Common = field(default=None, kw_only=True)
    equal_covariance: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        check_prior(self.prior)
        check_choice((False, True), equal_covariance=self.equal_covariance)
        check_choice((False, True), equal_sigma=self.options.equal_sigma)
        if isinstance(self.common, Iterable) and not isinstance(self.common, str):
            object.__setattr__(self, "common", tuple(map(str, self.common)))
        common_terms(self._terms, self.common)
        grouping = self._terms.grouping
        if grouping is None:
            if not self.equal_covariance:
                raise ValueError(
                    f"equal_covariance needs random effects, which formula={self.formula!r} lacks."
                )
        elif self.likelihood is not Normal and _has_random_slopes(grouping):
            raise ValueError(
                f"A {self.likelihood.title} regression can have a random intercept only, as in "
                f"(1 | {grouping.column}), not {grouping.text}: each further effect would multiply "
                "the cost of its quadrature."
            )
        check_exposure(self.options.exposure)
        if set(self.responses()) & set(self.predictors()):
            raise ValueError(f"formula={self.formula!r} has its response on both sides.")

    @property
    def options(self) -> Options:
        """What the likelihood reads, with defaults for the fields that this class lacks."""
        names = {option.name for option in fields(Options)}
        return Options(**{name: value for name, value in vars(self).items() if name in names})

    @property
    def namespace(self) -> Hashable:
        return self.likelihood.stem

    def responses(self) -> tuple[str, ...]:
        return (parse_regression(self.formula)[0],)

    def predictors(self) -> tuple[str, ...]:
        columns = tuple(dict.fromkeys(name for terms in self.formulas() for name in terms.columns))
        size_from = self.options.size_from
        return (*columns, size_from) if isinstance(size_from, str) else columns

    @property
    def _terms(self) -> Terms:
        return parse_regression(self.formula)[1]

    def formulas(self) -> tuple[Terms, ...]:
        terms = self._terms
        return (terms, terms.grouping.terms) if terms.grouping else (terms,)

    def _details(self) -> list[str]:
        """Return the phrases that follow "with" in a report."""
        options = self.options
        details = []
        if options.exposure:
            details.append(f"{options.exposure} as the exposure")
        if of_likelihood := self.likelihood.details(options):
            details.append(of_likelihood)
        if self.common:
            named = self.common if isinstance(self.common, str) else joined(list(self.common))
            details.append(f"the slopes of {named} shared by the classes")
        if options.equal_sigma:
            details.append("one residual variance for all classes")
        if grouping := self._terms.grouping:
            sharing = "the classes shared" if self.equal_covariance else "differed by class"
            priors = (
                f"half-normal priors of scale {effect_scale(self.likelihood):g} on the "
                "standardised standard deviations"
            )
            if _has_random_slopes(grouping):
                priors += f", and LKJ({LKJ:g}) on the correlations"
            details.append(
                "normal random effects that were integrated out, whose (co)variances "
                f"{sharing} ({priors})"
            )
        return details

    def scales(self) -> tuple[str, ...]:
        return () if self.likelihood is Logistic else self.responses()

    def remedy(self, unit: str | None) -> str:
        if unit is None or self._terms.grouping:
            return ""
        column = unit if unit.isidentifier() else f"`{unit}`"
        return f"(1 | {column}) in the regression"

    def in_words(self) -> str:
        text = (
            f"{self.likelihood.title} regression {self.formula}, whose standardised slopes had "
            f"{self.prior.in_words()}"
        )
        details = self._details()
        return f"{text}, with {joined(details)}" if details else text

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        return bind_regression(self, frame, n_classes, suffix)


@dataclass(frozen=True)
class Regression(RegressionFamily, TakesSd):
    """A regression with each class's own coefficients, and any of several likelihoods.

    The posterior gains the coefficients in the data's units, as ``coef`` (component, term) for
    "gaussian", ``logit_coef`` for "bernoulli", and otherwise as in ``t_coef``. Each class also has
    its own ``sigma``, ``nu``, ``dispersion`` or ``zero_probability``, named in the same way.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + z"``. ``"a + b ~ 1"`` gives each response a regression of its own. With
        ``unit="id"``, a term ``(1 | id)`` gives each unit a random intercept; an uncensored
        "gaussian" response can have slopes too.
    family : str
        "gaussian", "t", "bernoulli", "binomial", "poisson", "negativebinomial",
        "zero_inflated_poisson" or "zero_inflated_negativebinomial".
    prior : any of those of the gate
        For the slopes of the standardised covariates. The intercept has a variance of 10.
    exposure : str, optional
        For counts: a positive column, such as time at risk.
    trials : str or int
        For "binomial": the column of trials, or their number in every row.
    censored : (float or None, float or None), optional
        For "gaussian": a floor and a ceiling, such as limits of detection. A value at one means
        that much or beyond, and so does a cell such as "<0.1".
    common, equal_covariance
        As in :class:`LinearRegression`.
    dof, scale, sd, equal_sigma
        For "gaussian" and "t", as in :class:`LinearRegression`.
    positive : optional
        For "bernoulli": the answer that counts as 1.

    Examples
    --------
    >>> Regression("visits + calls ~ age", "negativebinomial", exposure="days").responses()
    ('visits', 'calls')
    """

    family: str = "gaussian"
    _: KW_ONLY
    prior: Prior = field(default_factory=Ridge)
    exposure: str | None = None
    trials: str | int | None = None
    censored: Limits | None = None
    dof: float = 3.0
    scale: float | None = None
    sd: float | Mapping[str, float] | None = None
    positive: Hashable = None
    equal_sigma: bool = False

    def __post_init__(self) -> None:
        check_choice(tuple(LIKELIHOODS), family=self.family)
        for option in fields(Options):
            is_given = getattr(self, option.name) not in (None, option.default)
            if is_given and option.name not in self.likelihood.takes:
                raise ValueError(f"family={self.family!r} takes no {option.name}=.")
        super().__post_init__()
        check_positive(dof=self.dof, scale=1.0 if self.scale is None else self.scale)
        object.__setattr__(self, "sd", spread_guesses(self.sd, self.scale, self.responses()))
        if self.censored is not None:
            object.__setattr__(self, "censored", checked_limits(self.censored))
        self.likelihood.check(self.options)

    @property
    def leaves_sd_open(self) -> bool:
        is_plain = self.likelihood in (Normal, Student) and self._terms.grouping is None
        return is_plain and self.scale is None

    @property
    def likelihood(self) -> type[Likelihood]:  # type: ignore[override]
        """The likelihood that ``family`` names."""
        is_censored = self.family == "gaussian" and self.censored is not None
        return Censored if is_censored else LIKELIHOODS[self.family]

    def responses(self) -> tuple[str, ...]:
        return tuple(parse_regression(formula)[0] for formula in split_responses(self.formula))

    @property
    def _terms(self) -> Terms:
        return parse_regression(split_responses(self.formula)[0])[1]

    def split_by_response(self) -> tuple[Family, ...]:
        sd = sd_by_column(self.sd, self.responses())
        pairs = zip(split_responses(self.formula), self.responses(), strict=True)
        return tuple(replace(self, formula=formula, sd=sd.get(name)) for formula, name in pairs)


def has_sigma(family: Family) -> bool:
    """Return whether a family is a regression with a σ, which its classes could share."""
    return isinstance(family, RegressionFamily) and "equal_sigma" in family.likelihood.takes


def with_options(family: Family, options: Mapping[str, Any]) -> Family:
    """Return a regression with other values of some of its arguments."""
    assert isinstance(family, RegressionFamily)
    return replace(family, **options)


def limits_of(families: Iterable[Family]) -> dict[str, Limits]:
    """Return the floor and ceiling of each censored response."""
    return {
        name: family.censored
        for family in families
        if isinstance(family, Regression) and family.censored is not None
        for name in family.responses()
    }


@dataclass(frozen=True)
class LinearRegression(RegressionFamily, TakesSd):
    """Linear regression with each class's own coefficients and residual variance.

    The response and covariates are standardised for the priors. The posterior gains ``coef``
    (component, term) and ``sigma`` (component), in the data's units; and with random effects,
    ``effect_sd`` (component, effect) and ``effect_correlation`` (component, effect_pair).

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + z"``. With ``unit="id"``, ``"y ~ t + (1 + t | id)"`` gives each unit a
        level and a slope of its own about its class's: a growth mixture.
    prior : any of those of the gate
        For the slopes. The intercept has N(0, 10).
    dof, scale : float
        σ² ~ InverseGamma(dof / 2, scale / 2), with ``scale`` in the response's units, squared. By
        default it is a tenth of the response's variance, or the variance about the units' own
        curves if that is less.
    sd : float, optional
        A guess of σ, for lines much tighter than the data as a whole. It sets ``scale``.
    common : str or list of str, optional
        Terms of the formula whose slopes the classes share.
    equal_sigma : bool
        Whether the classes share σ.
    equal_covariance : bool
        Whether they share the covariance of the random effects.
    """

    likelihood = Normal

    dof: float = 3.0
    scale: float | None = None
    sd: float | Mapping[str, float] | None = None
    equal_sigma: bool = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_positive(dof=self.dof, scale=1.0 if self.scale is None else self.scale)
        object.__setattr__(self, "sd", spread_guesses(self.sd, self.scale, self.responses()))

    @property
    def leaves_sd_open(self) -> bool:
        return self._terms.grouping is None and self.scale is None


@dataclass(frozen=True)
class LogisticRegression(RegressionFamily):
    """Logistic regression with each class's own coefficients.

    The posterior gains ``logit_coef`` (component, logit_term), in the data's units. One binary
    response says little about class, so use this beside other responses or a strong gate.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ x + z"``. The response is coded as in :class:`Bernoulli`.
    prior : any of those of the gate
        For the slopes of the standardised covariates. The intercept has N(0, 10).
    positive : optional
        The answer that counts as 1.
    common, equal_covariance
        As in :class:`LinearRegression`. The formula may have a random intercept, ``(1 | id)``.
    """

    likelihood = Logistic

    positive: Hashable = None


@dataclass(frozen=True)
class PoissonRegression(RegressionFamily):
    """Counts with log E[y] = log exposure + x'b, and each class's own coefficients.

    The posterior gains ``poisson_coef`` (component, poisson_term), in the data's units.

    Parameters
    ----------
    formula : str
        Such as ``"visits ~ age + sex"``.
    prior : any of those of the gate
        For the slopes of the standardised covariates. The intercept has a normal prior with
        variance 10, about the logarithm of the overall rate.
    exposure : str, optional
        A positive column, such as time at risk. A row that lacks it is left out.
    common, equal_covariance
        As in :class:`LinearRegression`. The formula may have a random intercept, ``(1 | id)``.
    """

    likelihood = Poisson

    exposure: str | None = field(default=None, kw_only=True)
