"""An outcome's formula joined to the data: checked, coded, and ready to estimate."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe import limits
from pymc_moe.data import frames
from pymc_moe.data.formula import Terms, parse_gate, parse_regression
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.distal.class_regressions import ClassRegressions
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.captions import Captions
from pymc_moe.results.distal.people import People, columns_of
from pymc_moe.results.distal.surv import Surv, event_coding, refuse_lost_survivors
from pymc_moe.results.distal.variable import LINKS, SURVIVAL, Coded
from pymc_moe.validation import check_choice, collecting_doubts, treating_warnings


class _Formula(NamedTuple):
    """An outcome's formula, parsed.

    Attributes
    ----------
    columns : the data's columns that its left side reads
    surv : the call of ``Surv``, if the outcome is the time to an event
    terms : its right side
    """

    columns: list[str]
    surv: Surv | None
    terms: Terms

    def scales(self, frame: pd.DataFrame) -> list[str]:
        """Return the columns that the terms or a time use as numbers, or by their order."""
        in_time = self.surv.time.measured if self.surv else []
        return [*in_time, *self.terms.scales(frame)]

    @property
    def events(self) -> list[str]:
        """The columns that say whether an event happened."""
        if self.surv is None or self.surv.event is None:
            return []
        return list(self.surv.event.columns.values())


def _parse(formula: str) -> _Formula:
    """Read "y", "y ~ x" or "Surv(time, event) ~ x"."""
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'score ~ age', not {type(formula).__name__}."
        )
    surv, rest = Surv.parse(formula)
    if surv is None:
        if "~" in formula:
            name, terms = parse_regression(formula)
        else:
            name = formula
            terms = parse_gate("1")
        columns = [name.strip("`")]
        whole_columns = columns
    else:
        before, tilde, right = rest.partition("~")
        if before.strip():
            raise ValueError(f"formula={formula!r} must have '~' after its Surv(time, event).")
        terms = parse_gate(right if tilde else "1", "formula")
        columns = surv.columns
        # A part of the time may be a covariate, as in Surv(exit - entry, died) ~ entry.
        whole_columns = []
        for argument in surv.arguments:
            if argument.is_bare:
                whole_columns.extend(argument.columns.values())
    is_repeated = len(set(whole_columns)) < len(whole_columns)
    is_on_both_sides = not set(whole_columns).isdisjoint(terms.columns)
    if is_repeated or is_on_both_sides or not terms.has_intercept:
        raise ValueError(
            f"formula={formula!r} needs an intercept, and its outcome on one side only."
        )
    if terms.grouping:
        raise ValueError(
            f"formula={formula!r} can have no random effects. An outcome's errors allow for the "
            "design's clusters, or the groups of the gate."
        )
    return _Formula(columns, surv, terms)


def parse_outcome(formula: str) -> tuple[list[str], Terms]:
    """Return the outcome's columns and the terms of ``"y ~ x"``, or of an outcome alone.

    >>> parse_outcome("Surv(`follow up`, status == 2) ~ age")[0], parse_outcome("net pay")[0]
    (['follow up', 'status'], ['net pay'])
    """
    columns, _, terms = _parse(formula)
    return columns, terms


def _people_with(bound: BoundModel, columns: list[pd.Series]) -> People:
    """Return the fitted people who have all the columns. Raise unless the first varies in them."""
    people = People.of(bound, np.all([column.notna() for column in columns], axis=0))
    n_values = columns[0].iloc[people.position].nunique()
    if n_values < 2 or people.design.df < 1:
        raise ValueError(
            f"{columns[0].name!r} has {n_values} different values in the {len(people.position):,} "
            f"fitted rows that have {listed(column.name for column in columns)}, with "
            f"{max(people.design.df, 0):,} degrees of freedom. That leaves nothing to compare."
        )
    return people


def _read_times(
    bound: BoundModel, time: pd.Series, event: pd.Series, covariates: list[pd.Series]
) -> tuple[People, Coded]:
    """Return those who have a time, an event and the covariates, and their coded outcome."""
    fitted = np.unique(bound.individuals)
    has_event, _ = event_coding(event)
    refuse_lost_survivors(time.iloc[fitted], event.iloc[fitted], has_event[fitted])
    people = _people_with(bound, [time, event, *covariates])
    # As in R, the whole column shows the coding: a few rows of 0, 1 and 2 can look like 1/2.
    is_used = np.isin(np.arange(len(time)), people.position)
    outcome = Coded.read_survival(time.where(is_used), event)
    return people, outcome._replace(values=outcome.values[people.position])


def _refuse_redundancy(x: Floats, names: tuple[str, ...], outcome: str) -> None:
    """Raise if some columns of the model matrix ``x``, (p, N), are collinear."""
    eigenvalues, axes = np.linalg.eigh(x @ x.T)
    null_space = axes[:, eigenvalues < 1e-11 * eigenvalues.max()]
    involved = np.abs(null_space).sum(axis=1) > 1e-4
    if involved.any():
        raise ValueError(
            f"Among those who have {outcome!r}, the covariates {listed(np.array(names)[involved])} "
            "are constant, or sums of one another. Leave one out."
        )


def _coefficient_index(n_classes: int, n_columns: int, slopes: str) -> Ints:
    """Return where each of K classes has its p coefficients among all of them, (K, p).

    The K intercepts come first. With ``slopes="common"`` all classes share the places after those.
    """
    index = np.arange(n_classes * n_columns).reshape(-1, n_classes).T.copy()
    if slopes == "common":
        index[:, 1:] = n_classes + np.arange(n_columns - 1)
    return index


def _regressions(
    name: str, outcome: Coded, x: Floats, index: Ints, people: People
) -> ClassRegressions | Hazards:
    """Set up an outcome's regressions on ``x``, (N, p). Raise if they would be too large."""
    # The first column of answers is the reference level, and that of a survival outcome the time.
    y = outcome.values[:, 1:] if outcome.levels else outcome.values
    size = (index.max() + 1) * y.shape[1]
    most = min(limits.MOST_DENSE_PARAMETERS, max(people.design.n // 2, len(index)))
    advice = "Use slopes='common', or fewer terms or levels."
    limits.check_count(size, most, f"coefficients for {name!r}", advice)
    limits.check_memory(4.0 * size * len(y), f"The regression of {name!r}", advice)
    weight = people.design.weight
    if outcome.kind != SURVIVAL:
        return ClassRegressions(x, y, weight, index, LINKS[outcome.kind])
    count = np.ones(len(x)) if people.design.is_survey else weight
    return Hazards(outcome.values[:, 0], y[:, 0] > 0, weight, count, x, index)


@dataclass(frozen=True, eq=False)
class Question:
    """How the classes differ in an outcome.

    Attributes
    ----------
    name : the outcome's column or expression
    event : for the time to an event, the column or condition that says whether it happened
    slopes : "class" or "common"
    outcome : its values, as numbers
    matrix : the coding of the covariates that it is adjusted for
    people : those who have the outcome and all of the covariates
    regressions : what is solved in each draw
    captions
    doubts : the warnings about the data
    """

    name: str
    event: str | None
    slopes: str
    outcome: Coded
    matrix: ModelMatrix
    people: People
    regressions: ClassRegressions | Hazards
    captions: Captions
    doubts: tuple[str, ...]

    @classmethod
    def read(
        cls,
        bound: BoundModel,
        data: Any,
        formula: str,
        kind: str | None,
        slopes: str | None,
        missing: Any,
    ) -> "Question":
        """Check the arguments of ``distal_outcome``. This needs no draws."""
        parsed = _parse(formula)
        columns, surv, terms = parsed
        if kind == SURVIVAL and not surv:
            raise ValueError(f"Write the time to an event as Surv({columns[0]}, event).")
        check_choice((None, SURVIVAL) if surv else (None, *LINKS), kind=kind)
        if slopes is None:
            slopes = "common" if surv else "class"
        check_choice(("class", "common"), slopes=slopes)
        factors = [expression.declared_factor for expression in terms.expressions]
        is_amount = {factor: False for factor in factors if factor}
        if kind in LINKS:
            is_amount[columns[0]] = LINKS[kind] != "logit"
        with collecting_doubts() as doubts:
            codes = frames.missing_codes(missing, columns)
            names = list(dict.fromkeys([*columns, *terms.columns]))
            frame = columns_of(bound, data, names, codes, is_amount, parsed.scales, parsed.events)
            covariates = [frame[column] for column in terms.columns]
            if surv:
                times = surv.times(frame)
                events = surv.events(frame)
                name = str(times.name)
                event = str(events.name)
                people, outcome = _read_times(bound, times, events, covariates)
            else:
                name = columns[0]
                event = None
                people = _people_with(bound, [frame[name], *covariates])
                outcome = Coded.read(frame[name].iloc[people.position], kind)
            used = frame.iloc[people.position]
            # Redundant covariates are refused just below, so these warnings would add nothing.
            with treating_warnings("ignore", message="Constant covariates|.* are duplicates or"):
                matrix, x = ModelMatrix.learn(terms, used, standardize=True)
        _refuse_redundancy(x, matrix.names, name)
        index = _coefficient_index(bound.arrays.n_classes, len(x), slopes)
        return cls(
            name=name,
            event=event,
            slopes=slopes,
            outcome=outcome,
            matrix=matrix,
            people=people,
            regressions=_regressions(name, outcome, x.T.copy(), index, people),
            captions=Captions.of(bound, frame, matrix),
            doubts=tuple(doubts),
        )
