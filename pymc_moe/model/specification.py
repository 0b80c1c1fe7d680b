"""All that describes a model apart from its data. Each option is declared here, once."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any, TypeVar, cast

from pymc_moe.data import frames
from pymc_moe.data.formula import Grouping, Terms, column_list, parse_gate
from pymc_moe.data.survey import Survey
from pymc_moe.data.waves import checked_waves
from pymc_moe.data.wording import listed, plain
from pymc_moe.experts.base import Family
from pymc_moe.model.added_terms import checked_direct, checked_pairs, is_list
from pymc_moe.priors.base import Prior, check_prior
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.validation import check_choice, check_whole

Function = TypeVar("Function", bound=Callable[..., Any])
# What ``accept`` can name: patterns in repeated measures that are refused unless they are meant.
ACCEPTABLE = ("codings", "endings", "repeats")


def _families(experts: object) -> tuple[Family, ...]:
    """Return the argument ``experts`` as the families that the model gets."""
    if experts is None:
        return ()
    entries: Sequence[Any] = experts if isinstance(experts, list | tuple) else [experts]
    if not all(isinstance(family, Family) for family in entries):
        raise TypeError(
            "experts must be a family such as Bernoulli(columns), or a list of them, not "
            f"{experts!r}."
        )
    return tuple(part for family in entries for part in family.split_by_response())


def _column_name(keyword: str, value: object) -> str | None:
    """Return the column that a keyword names, as text. An array's columns go by their numbers."""
    if value is None:
        return None
    if not isinstance(value, str | Integral):
        raise TypeError(f"{keyword} must be the name of a column, not {type(value).__name__}.")
    return str(value)


def _accepted(accept: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return the argument ``accept`` as a sorted tuple."""
    patterns = [accept] if isinstance(accept, str) else list(accept or ())
    for pattern in patterns:
        check_choice(ACCEPTABLE, accept=pattern)
    return tuple(sorted(set(patterns)))


@dataclass(frozen=True)
class Specification:
    """The arguments of ``build_model`` other than the data, checked, and each in one form.

    The fields of type ``Any`` take several forms. Afterwards ``experts`` is a tuple of families,
    ``gate`` and ``transitions`` are text or a list of columns, ``missing`` has codes by column,
    ``pairs`` is a tuple of pairs, and ``direct`` and ``direct_by_class`` have formulas by response.
    """

    experts: Any
    gate: Any = "1"
    n_classes: int | None = None
    # Whether a row with frequency weight n is always repeated n times, however large n is. The
    # user's own experts need a row for each individual.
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
        self._set("experts", _families(self.experts))
        check_prior(self.prior)
        check_choice(
            (False, True), standardize=self.standardize, impute=self.impute, trait=self.trait
        )
        self._check_survey()
        for keyword in ("labels", "weights", "unit", "time"):
            self._set(keyword, _column_name(keyword, getattr(self, keyword)))
        if self.labels is None and not self.experts:
            raise ValueError(
                "With experts=None there is nothing to cluster: give experts, or labels."
            )
        if self.labels is None or self.n_classes is not None:
            check_whole(1, n_classes=self.n_classes)
        if is_list(self.gate):
            self._set("gate", column_list(self.gate))
        self._check_responses()
        self._set("pairs", checked_pairs(self.pairs, self.responses))
        for keyword in ("direct", "direct_by_class"):
            direct = getattr(self, keyword)
            self._set(keyword, checked_direct(keyword, direct, self.responses, self.labels))
        self._check_waves()
        if fault := self._fault_of_time():
            raise ValueError(f"time={self.time!r} {fault}.")
        self._set("accept", _accepted(self.accept))
        if self.unit in (*self.responses, *self.covariates):
            raise ValueError(f"unit={self.unit!r} cannot also be a response or a covariate.")
        self._check_random_effects()
        self._check_groups()
        self._set("missing", frames.missing_codes(self.missing, self.answers))
        if self.reference is not None:
            self._check_reference()
            levels = {str(name): plain(level) for name, level in self.reference.items()}
            self._set("reference", levels)

    def _set(self, keyword: str, value: object) -> None:
        """Put an argument in its one form, although the class is frozen."""
        object.__setattr__(self, keyword, value)

    def _check_survey(self) -> None:
        """Raise if ``survey`` is not a ``Survey`` or None, or is given along with ``weights``."""
        if not isinstance(self.survey, Survey | None):
            raise TypeError(f"survey must be a Survey(weights, ...), not {self.survey!r}.")
        if self.survey and self.weights is not None:
            raise ValueError(
                f"weights={self.weights!r} counts identical individuals, and cannot be used with "
                "survey. Give the Survey one column of weights, on one row for each person."
            )

    def _check_responses(self) -> None:
        """Raise if a response is modelled twice, or it or the labels are in the gate."""
        if repeated := [name for name, n in Counter(self.responses).items() if n > 1]:
            raise ValueError(
                f"Each response can be modelled once, but {listed(repeated)} is repeated."
            )
        taken = [*self.responses, self.labels]
        if both := [name for name in parse_gate(self.gate).columns if name in taken]:
            raise ValueError(
                f"Column {listed(both)} cannot be in the gate, as it is a response or the labels."
            )

    def _check_waves(self) -> None:
        """Check the keywords that go with ``time``, and put them in their one form."""
        if is_list(self.transitions):
            self._set("transitions", column_list(self.transitions))
        check_choice((False, True), equal_intervals=self.equal_intervals)
        if self.time is None:
            is_given = {
                "transitions": self.transitions is not None,
                "waves": self.waves is not None,
                "equal_intervals": self.equal_intervals,
            }
            for keyword in is_given:
                if is_given[keyword]:
                    raise ValueError(f"{keyword} needs time=, the column of each row's wave.")
            return
        if self.waves is not None:
            self._set("waves", checked_waves(self.waves))
        if self.equal_intervals and self.time in self.transition_terms.columns:
            raise ValueError(
                f"equal_intervals=True gives all intervals one matrix, but transitions has "
                f"{self.time!r}. Leave out one of the two."
            )

    def _fault_of_time(self) -> str:
        """Return what completes a refusal that begins "time='wave'", or "" if there is none."""
        if self.time is None:
            return ""
        transitions = self.transition_terms
        if self.unit is None:
            return "needs unit=, the column that says whose each row is"
        if self.time in (self.unit, *self.responses):
            return "cannot also be the unit or a response"
        if self.time in parse_gate(self.gate).columns:
            return "cannot be in the gate, which is that of the first wave"
        if self.time == self.labels:
            return "cannot also be the labels"
        if self._random_effects:
            return (
                "cannot be used with a regression's random effects. They are integrated out "
                "given all of a unit's classes, which would have to be done for every path. For "
                "classes of trajectories, leave out time. Items can have trait=True"
            )
        if not transitions.has_intercept:
            return "needs an intercept in its transitions"
        if responses := set(transitions.columns) & set(self.responses):
            return f"cannot have the response {listed(responses)} in its transitions"
        if self.labels in transitions.columns:
            return "cannot have the labels in its transitions"
        return ""

    def keeps_all_values(self, column: str) -> bool:
        """Return whether an empty list in ``missing`` says that a column's values are all real."""
        return self.missing.get(column) == []

    @property
    def wave_factor(self) -> str:
        """The formula in which the wave is a factor."""
        time = str(self.time)
        return f"C({time})" if time.isidentifier() else f"C(`{time}`)"

    @property
    def transition_terms(self) -> Terms:
        """The parsed formula of the moves between classes; by default just an intercept."""
        return parse_gate("1" if self.transitions is None else self.transitions, "transitions")

    @property
    def _random_effects(self) -> list[Grouping]:
        """The regressions' terms of random effects, such as ``(1 + t | id)``."""
        formulas = [terms for family in self.experts for terms in family.formulas()]
        return [terms.grouping for terms in formulas if terms.grouping]

    def _check_random_effects(self) -> None:
        """Raise unless the regressions' random effects are the units', with a usable grid."""
        for grouping in self._random_effects:
            if grouping.column != self.unit:
                instead = "" if self.unit is None else f", not {self.unit!r}"
                raise ValueError(
                    f"{grouping.text} needs unit={grouping.column!r}{instead}: a regression's "
                    "random effects belong to the individual, whose rows share a class. For groups "
                    f"of individuals, write (1 | {grouping.column}) in the gate."
                )
        if self.nodes is not None:
            check_whole(3, nodes=self.nodes)

    def _check_groups(self) -> None:
        """Raise if the gate has random intercepts that this model cannot have."""
        grouping = parse_gate(self.gate).grouping
        if not grouping:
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
        """The column by which the gate has random intercepts, as a list of one name or none."""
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
        """Raise unless ``reference`` names covariates that have no coding of their own."""
        if not isinstance(self.reference, Mapping):
            raise TypeError(
                "reference must give factors their reference levels, as in {'work': 'Employed'}, "
                f"not {self.reference!r}. For the class to compare with, use baseline."
            )
        factors = [factor for terms in self.formulas for factor in terms.expressions]
        for name in map(str, self.reference):
            reading = [factor for factor in factors if name in factor.columns.values()]
            if not reading:
                raise ValueError(
                    f"reference names {name!r}, which is none of the covariates: "
                    f"{listed(self.covariates, 12) or 'the model has none'}."
                )
            for factor in reading:
                if factor.declared_factor and factor.has_options:
                    raise ValueError(
                        f"reference names {name!r}, but {factor.text} sets its own coding."
                    )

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
        shared = self.direct or {}
        by_class = self.direct_by_class or {}
        return [parse_gate(formula) for formula in [*shared.values(), *by_class.values()]]

    @property
    def _direct_columns(self) -> list[str]:
        """The covariates that act directly on some response."""
        return list(dict.fromkeys(name for terms in self.direct_formulas for name in terms.columns))

    @property
    def imputable(self) -> list[str]:
        """The covariates that ``impute`` completes: of the gate, direct effects and transitions.

        With ``unit``, a direct effect's do not count: they may differ between a unit's rows.
        """
        direct = self._direct_columns if self.unit is None else []
        of_moves = [name for name in self.transition_terms.columns if name != self.time]
        return list(dict.fromkeys([*parse_gate(self.gate).columns, *direct, *of_moves]))

    @property
    def grouping_columns(self) -> list[str]:
        """The columns that tell units, groups, strata or clusters apart."""
        unit = [self.unit] if self.unit else []
        of_survey = self.survey.groupings if self.survey else []
        return [*unit, *self.groups, *of_survey]

    @property
    def identifiers(self) -> list[str]:
        """Those of :attr:`grouping_columns` whose values the model reads for nothing else."""
        read = {*self.modelled, self.weights}
        if self.survey:
            read.add(self.survey.weights)
            if self.survey.condition:
                read.update(self.survey.condition.columns.values())
        return [name for name in self.grouping_columns if name not in read]

    @property
    def responses(self) -> list[str]:
        """The columns that the experts model."""
        return [name for family in self.experts for name in family.responses()]

    @property
    def answers(self) -> list[str]:
        """The responses and any labels, to which a plain list of ``missing`` codes applies."""
        return self.responses if self.labels is None else [*self.responses, self.labels]

    @property
    def predictors(self) -> list[str]:
        """The experts' covariates that cannot be imputed."""
        of_families = [name for family in self.experts for name in family.predictors()]
        imputable = self.imputable
        return of_families + [name for name in self._direct_columns if name not in imputable]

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
        return list(dict.fromkeys([*self.covariates, *self.answers]))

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
        unit_and_time = [name for name in (self.unit, self.time) if name is not None]
        return list(dict.fromkeys([*self.modelled, *self.of_individuals, *unit_and_time]))


def takes_options(function: Function) -> Function:
    """Give a function's ``**options`` the names and defaults of the specification's keywords.

    ``help`` then lists them, though each is declared only in :class:`Specification`.
    """
    options = [
        parameter
        for parameter in inspect.signature(Specification).parameters.values()
        if parameter.kind is inspect.Parameter.KEYWORD_ONLY
    ]
    declared = inspect.signature(function)
    *named, _ = declared.parameters.values()
    # A signature must have its positional parameters first.
    parameters = sorted([*options, *named], key=lambda parameter: parameter.kind)
    signature = declared.replace(parameters=parameters)
    function.__signature__ = signature  # type: ignore[attr-defined]

    @functools.wraps(function)
    def checked(*arguments: Any, **keywords: Any) -> Any:
        # This raises TypeError for an unknown keyword, before any work is done.
        signature.bind(*arguments, **keywords)
        return function(*arguments, **keywords)

    return cast(Function, checked)
