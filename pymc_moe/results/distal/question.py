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
from pymc_moe.kernels.distal.class_regressions import ClassRegressions
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.captions import Captions
from pymc_moe.results.distal.people import People, columns_of
from pymc_moe.results.distal.surv import Surv, event_coding, refuse_lost_survivors
from pymc_moe.results.distal.variable import LINKS, SURVIVAL, Coded
from pymc_moe.validation import check_choice, collecting_doubts, treating_warnings


class _Formula(NamedTuple):
    """The ``columns`` of an outcome, its call of ``surv`` if it is a time, and its ``terms``."""

    columns: list[str]
    surv: Surv | None
    terms: Terms


def _parse(formula: str) -> _Formula:
    if not isinstance(formula, str):
        raise TypeError(
            f"formula must be text such as 'score ~ age', not {type(formula).__name__}."
        )
    surv, rest = Surv.parse(formula)
    if surv is None:
        name, terms = parse_regression(formula) if "~" in formula else (formula, parse_gate("1"))
        columns = [name.strip("`")]
        whole_columns = columns
    else:
        before, tilde, right = rest.partition("~")
        if before.strip():
            raise ValueError(f"formula={formula!r} must have '~' after its Surv(time, event).")
        terms = parse_gate(right if tilde else "1", "formula")
        columns = surv.columns
        # A part of the time may be a covariate, as in Surv(exit - entry, died) ~ entry.
        whole_columns = [
            c for each in surv.arguments if each.is_bare for c in each.columns.values()
        ]
    if len({*whole_columns} - {*terms.columns}) < len(whole_columns) or not terms.has_intercept:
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
    has_event = event_coding(event)[0]
    refuse_lost_survivors(time.iloc[fitted], event.iloc[fitted], has_event[fitted])
    people = _people_with(bound, [time, event, *covariates])
    # As in R, the whole column shows the coding: a few rows of 0, 1 and 2 can look like 1/2.
    is_used = np.isin(np.arange(len(time)), people.position)
    outcome = Coded.read_survival(time.where(is_used), event)
    return people, outcome._replace(values=outcome.values[people.position])


def _refuse_redundancy(x: np.ndarray, names: tuple[str, ...], outcome: str) -> None:
    size, axes = np.linalg.eigh(x @ x.T)
    if (involved := np.abs(axes[:, size < 1e-11 * size.max()]).sum(axis=1) > 1e-4).any():
        raise ValueError(
            f"Among those who have {outcome!r}, the covariates {listed(np.array(names)[involved])} "
            "are constant, or sums of one another. Leave one out."
        )


@dataclass(frozen=True, eq=False)
class Question:
    """How the classes differ in an outcome.

    Attributes
    ----------
    name, event : the outcome's column or expression; and for a time, what says whether it ended
    outcome
    matrix : of what it is adjusted for
    people : those who have all of these
    regressions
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
        cls, bound: BoundModel, data: Any, formula: str, kind: Any, slopes: Any, missing: Any
    ) -> "Question":
        """Check the arguments of ``distal_outcome``. This needs no draws."""
        columns, surv, terms = _parse(formula)
        n_classes = bound.arrays.n_classes
        if kind == SURVIVAL and not surv:
            raise ValueError(f"Write the time to an event as Surv({columns[0]}, event).")
        check_choice((None, SURVIVAL) if surv else (None, *LINKS), kind=kind)
        if slopes is None:
            slopes = "common" if surv else "class"
        check_choice(("class", "common"), slopes=slopes)
        factors = (factor.declared_factor for factor in terms.expressions)
        is_amount = {name: False for name in factors if name}
        if kind in LINKS:
            is_amount[columns[0]] = LINKS[kind] != "logit"
        with collecting_doubts() as doubts:
            codes = frames.missing_codes(missing, columns)
            names = list(dict.fromkeys([*columns, *terms.columns]))
            frame = columns_of(bound, data, names, codes, is_amount)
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
            with treating_warnings("ignore", message="Constant covariates|.* are duplicates or"):
                matrix, x = ModelMatrix.learn(terms, used, standardize=True)
        _refuse_redundancy(x, matrix.names, name)
        index = np.arange(n_classes * len(x)).reshape(-1, n_classes).T.copy()
        if slopes == "common":
            index[:, 1:] = n_classes + np.arange(len(x) - 1)
        y = outcome.values[:, bool(outcome.levels) :]
        size, advice = (
            (index.max() + 1) * y.shape[1],
            "Use slopes='common', or fewer terms or levels.",
        )
        most = min(limits.MOST_DENSE_PARAMETERS, max(people.design.n // 2, n_classes))
        limits.check_count(size, most, f"coefficients for {name!r}", advice)
        limits.check_memory(4.0 * size * len(y), f"The regression of {name!r}", advice)
        weight, x = people.design.weight, x.T.copy()
        count = np.ones(len(x)) if people.design.is_survey else weight
        regressions = (
            Hazards(outcome.values[:, 0], y[:, 0] > 0, weight, count, x, index)
            if event
            else ClassRegressions(x, y, weight, index, LINKS[outcome.kind])
        )
        captions = Captions.of(bound, frame, matrix)
        return cls(
            name, event, slopes, outcome, matrix, people, regressions, captions, tuple(doubts)
        )
