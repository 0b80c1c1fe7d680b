"""All that describes a model apart from its data. Each option is declared here, once."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, TypeVar, cast

from pymc_moe.data import frames
from pymc_moe.data.formula import Terms, column_list, parse_gate
from pymc_moe.data.survey import Survey
from pymc_moe.data.waves import checked_waves
from pymc_moe.data.wording import listed, plain
from pymc_moe.experts.base import Family
from pymc_moe.model.added_terms import checked_direct, checked_pairs
from pymc_moe.priors.base import Prior, check_prior
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.validation import check_choice, check_whole

Function = TypeVar("Function", bound=Callable[..., Any])
# What ``accept`` can name: patterns in repeated measures that are refused unless they are meant.
ACCEPTABLE = ("codings", "endings", "repeats")


@dataclass(frozen=True)
class Specification:
    """The arguments of ``build_model`` other than the data, checked, and each in one form."""

    experts: Any
    gate: Any = "1"
    n_classes: int | None = None
    # Whether every count becomes rows, however large, as the user's own experts need.
    repeats_rows: bool = False
    _: KW_ONLY
    prior: Prior = NormalGamma()  # noqa: RUF009 (frozen)
    baseline: Any = "largest"
    standardize: bool = True
    labels: str | None = None
    weights: str | None = None
    missing: Any = None
    survey: Survey | None = None
    impute: bool = False
    unit: str | None = None
    reference: Mapping[str, Any] | None = None
    pairs: Any = None
    direct: Any = None
    direct_by_class: Any = None
    trait: bool = False
    nodes: int | None = None
    time: str | None = None
    transitions: Any = None
    waves: Sequence[Any] | None = None
    equal_intervals: bool = False
    accept: str | Sequence[str] = ()

    def __post_init__(self) -> None:
        settle, given = functools.partial(object.__setattr__, self), self.experts
        many = isinstance(given, list | tuple)
        settle("experts", tuple(given) if many else () if given is None else (given,))
        if not all(isinstance(family, Family) for family in self.experts):
            raise TypeError(
                "experts must be a family such as Bernoulli(columns), or a list of them, not "
                f"{given!r}."
            )
        settle(
            "experts", tuple(part for family in self.experts for part in family.split_by_response())
        )
        check_prior(self.prior)
        check_choice(
            (False, True), standardize=self.standardize, impute=self.impute, trait=self.trait
        )
        if not isinstance(self.survey, Survey | None):
            raise TypeError(f"survey must be a Survey(weights, ...), not {self.survey!r}.")
        if self.survey and self.weights is not None:
            raise ValueError(
                f"weights={self.weights!r} counts identical individuals, and cannot be used with "
                "survey. Give the Survey one column of weights, on one row for each person."
            )
        for name in ("labels", "weights", "unit", "time"):
            if not isinstance(value := getattr(self, name), str | Integral | None):
                raise TypeError(f"{name} must be the name of a column, not {type(value).__name__}.")
            settle(name, None if value is None else str(value))
        if self.labels is None and not self.experts:
            raise ValueError(
                "With experts=None there is nothing to cluster: give experts, or labels."
            )
        if self.labels is None or self.n_classes is not None:
            check_whole(1, n_classes=self.n_classes)
        if isinstance(self.gate, Iterable) and not isinstance(self.gate, str):
            settle("gate", column_list(self.gate))
        if repeated := [name for name, n in Counter(self.responses).items() if n > 1]:
            raise ValueError(
                f"Each response can be modelled once, but {listed(repeated)} is repeated."
            )
        taken = [*self.responses, self.labels]
        if both := [name for name in parse_gate(self.gate).columns if name in taken]:
            raise ValueError(
                f"Column {listed(both)} cannot be in the gate, as it is a response or the labels."
            )
        settle("pairs", checked_pairs(self.pairs, self.responses))
        for name in ("direct", "direct_by_class"):
            settle(name, checked_direct(name, getattr(self, name), self.responses, self.labels))
        self._check_time()
        accepted = [self.accept] if isinstance(self.accept, str) else list(self.accept or ())
        for pattern in accepted:
            check_choice(ACCEPTABLE, accept=pattern)
        settle("accept", tuple(sorted(set(accepted))))
        if self.unit in (*self.responses, *self.covariates):
            raise ValueError(f"unit={self.unit!r} cannot also be a response or a covariate.")
        self._check_effects()
        settle("missing", frames.missing_codes(self.missing, self.responses))
        if self.reference is not None:
            self._check_reference()
            settle("reference", {str(name): plain(own) for name, own in self.reference.items()})

    def _check_time(self) -> None:
        if isinstance(self.transitions, Iterable) and not isinstance(self.transitions, str):
            object.__setattr__(self, "transitions", column_list(self.transitions))
        check_choice((False, True), equal_intervals=self.equal_intervals)
        if self.time is None:
            for name, is_given in (
                ("transitions", self.transitions is not None),
                ("waves", self.waves is not None),
                ("equal_intervals", self.equal_intervals),
            ):
                if is_given:
                    raise ValueError(f"{name} needs time=, the column of each row's wave.")
            return
        if self.waves is not None:
            object.__setattr__(self, "waves", checked_waves(self.waves))
        if self.equal_intervals and self.time in self.transition_terms.columns:
            raise ValueError(
                f"equal_intervals=True gives all intervals one matrix, but transitions has "
                f"{self.time!r}. Leave out one of the two."
            )
        terms, gate = self.transition_terms, parse_gate(self.gate)
        effects = [own.grouping for family in self.experts for own in family.formulas()]
        for is_wrong, why in (
            (self.unit is None, "needs unit=, the column that says whose each row is"),
            (self.time in (self.unit, *self.responses), "cannot also be the unit or a response"),
            (self.time in gate.columns, "cannot be in the gate, which is that of the first wave"),
            (self.time == self.labels, "cannot also be the labels"),
            (
                any(effects),
                "cannot be used with a regression's random effects. They are integrated out "
                "given all of a unit's classes, which would have to be done for every path. For "
                "classes of trajectories, leave out time. Items can have trait=True",
            ),
            (not terms.has_intercept, "needs an intercept in its transitions"),
            (
                both := set(terms.columns) & set(self.responses),
                f"cannot have the response {listed(both)} in its transitions",
            ),
            (self.labels in terms.columns, "cannot have the labels in its transitions"),
        ):
            if is_wrong:
                raise ValueError(f"time={self.time!r} {why}.")

    @property
    def wave_factor(self) -> str:
        """The formula in which the wave is a factor."""
        time = str(self.time)
        return f"C({time})" if time.isidentifier() else f"C(`{time}`)"

    @property
    def transition_terms(self) -> Terms:
        """The covariates of a move."""
        return parse_gate("1" if self.transitions is None else self.transitions, "transitions")

    def _check_effects(self) -> None:
        own = (terms.grouping for family in self.experts for terms in family.formulas())
        for text, _, column in filter(None, own):
            if column != self.unit:
                raise ValueError(
                    f"{text} needs unit={column!r}"
                    + f", not {self.unit!r}" * (self.unit is not None)
                    + ": a regression's random effects belong to the individual, whose rows share "
                    f"a class. For groups of individuals, write (1 | {column}) in the gate."
                )
        if self.nodes is not None:
            check_whole(3, nodes=self.nodes)
        if not (grouping := parse_gate(self.gate).grouping):
            return
        if grouping.column in (self.unit, self.labels, self.weights, *self.responses):
            raise ValueError(
                f"The gate's {grouping.text} must name groups of individuals, such as schools, "
                "and not the unit, a response, the labels or the weights."
            )
        if self.survey:
            raise ValueError(
                f"The gate's {grouping.text} cannot be used with survey: one weight for each "
                "individual biases the groups' spread. Leave out that term, and let the design's "
                "clusters allow for the groups."
            )

    @property
    def groups(self) -> list[str]:
        """The column by which the gate has random intercepts, if it has."""
        grouping = parse_gate(self.gate).grouping
        return [grouping.column] if grouping else []

    def refuse_in_own_model(self, function: str) -> None:
        """Raise if a gate in the user's own model has random intercepts, or transitions."""
        if self.time is not None:
            raise ValueError(
                f"{function} takes each individual to have one class, so it cannot be used with "
                f"time={self.time!r}. Use build_model."
            )
        if grouping := parse_gate(self.gate).grouping:
            raise ValueError(
                f"{grouping.text} is for build_model, not for {function}. In a model of your own, "
                "write the random intercepts as variables, and use Gate(..., offset=)."
            )

    def _check_reference(self) -> None:
        if not isinstance(self.reference, Mapping):
            raise TypeError(
                "reference must give factors their reference levels, as in {'work': 'Employed'}, "
                f"not {self.reference!r}. For the class to compare with, use baseline."
            )
        factors = [factor for terms in self.formulas for factor in terms.expressions]
        for name in map(str, self.reference):
            own = [factor for factor in factors if name in factor.columns.values()]
            if not own:
                raise ValueError(
                    f"reference names {name!r}, which is none of the covariates: "
                    f"{listed(self.covariates, 12) or 'the model has none'}."
                )
            if coded := [f.text for f in own if f.declared_factor and f.has_options]:
                raise ValueError(f"reference names {name!r}, but {coded[0]} sets its own coding.")

    @property
    def formulas(self) -> list[Terms]:
        """The gate's terms, those of each regression, the direct effects' and the transitions'."""
        return [parse_gate(self.gate), *self.response_formulas, *self.latent_formulas.values()]

    @property
    def latent_formulas(self) -> dict[str, Terms]:
        """The terms that act on the classes after the gate's, by the keyword that gave them."""
        return {} if self.time is None else {"transitions": self.transition_terms}

    @property
    def class_formulas(self) -> dict[str, Terms]:
        """The gate's terms and the latent's, by the keyword that gave them."""
        return {"gate": parse_gate(self.gate)} | self.latent_formulas

    @property
    def response_formulas(self) -> list[Terms]:
        """The terms that act on the responses: each regression's, and the direct effects'."""
        regressions = [terms for family in self.experts for terms in family.formulas()]
        return regressions + self.direct_formulas

    @property
    def direct_formulas(self) -> list[Terms]:
        """The terms that act directly on each response that has some."""
        given = (own or {} for own in (self.direct, self.direct_by_class))
        return [parse_gate(formula) for own in given for formula in own.values()]

    @property
    def _direct_columns(self) -> list[str]:
        return list(dict.fromkeys(name for own in self.direct_formulas for name in own.columns))

    @property
    def imputable(self) -> list[str]:
        """The covariates that ``impute`` completes. Within a unit, only the gate's cannot vary."""
        direct = self._direct_columns if self.unit is None else []
        moves = (name for name in self.transition_terms.columns if name != self.time)
        return list(dict.fromkeys([*parse_gate(self.gate).columns, *direct, *moves]))

    @property
    def identifiers(self) -> list[str]:
        """The columns that only tell units, groups, strata or clusters apart."""
        survey = self.survey
        names = [self.unit, *self.groups, *(survey.groupings if survey else ())]
        read = survey.condition.columns.values() if survey and survey.condition else ()
        taken = {None, *self.modelled, *read, self.weights, survey and survey.weights}
        return [str(name) for name in names if name not in taken]

    @property
    def responses(self) -> list[str]:
        """The columns that the experts model."""
        return [name for family in self.experts for name in family.responses()]

    @property
    def predictors(self) -> list[str]:
        """The experts' covariates that cannot be imputed."""
        own, imputable = [n for family in self.experts for n in family.predictors()], self.imputable
        return own + [name for name in self._direct_columns if name not in imputable]

    @property
    def covariates(self) -> list[str]:
        """The gate's covariates and the experts'."""
        return list(dict.fromkeys([*self.imputable, *self.predictors]))

    @property
    def characteristics(self) -> list[str]:
        """The covariates that are sure to have one value for each individual."""
        return self.covariates if self.unit is None else list(parse_gate(self.gate).columns)

    @property
    def required(self) -> list[str]:
        """The columns without which a row has no result."""
        return self.predictors if self.impute else self.covariates

    @property
    def modelled(self) -> list[str]:
        """The covariates, responses and labels."""
        labels = [] if self.labels is None else [self.labels]
        return list(dict.fromkeys([*self.covariates, *self.responses, *labels]))

    @property
    def of_individuals(self) -> list[str]:
        """The columns that have one value for each unit."""
        design = self.survey.columns if self.survey else [self.weights]
        if self.time is None:
            names = [*parse_gate(self.gate).columns, *self.groups, self.labels, *design]
        else:
            names = [*self.groups, *design]
        return [name for name in dict.fromkeys(names) if name is not None]

    @property
    def columns(self) -> list[str]:
        """Every column that the model uses."""
        unit = [name for name in (self.unit, self.time) if name is not None]
        return list(dict.fromkeys([*self.modelled, *self.of_individuals, *unit]))


def takes_options(function: Function) -> Function:
    """Give a function's ``**options`` the names and defaults of the specification's keywords."""
    own, keyword = inspect.signature(function), inspect.Parameter.KEYWORD_ONLY
    options = [p for p in inspect.signature(Specification).parameters.values() if p.kind is keyword]
    parameters = sorted([*options, *list(own.parameters.values())[:-1]], key=lambda p: p.kind)
    signature = function.__signature__ = own.replace(parameters=parameters)  # type: ignore[attr-defined]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        signature.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, checked)
