"""Whether the classes differ in an outcome that did not help to define them."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import listed
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.kernels.distal.leverage import rests_on_few
from pymc_moe.results import display
from pymc_moe.results.distal.estimates import Tables
from pymc_moe.results.distal.pooling import Pool, fill_pools
from pymc_moe.results.distal.possible import blanked, unknown_warning
from pymc_moe.results.distal.question import Question
from pymc_moe.results.distal.regressions import Regressions
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.distal.survival import Survival
from pymc_moe.results.draws import read_fit
from pymc_moe.results.origin import Origin
from pymc_moe.validation import FitWarning, check_probability, warn


def _without_unknown(tables: Tables, classes: list[Hashable], question: Question) -> Tables:
    """Blank all that is about a class of which nothing is known. Shared slopes stay."""
    unknown = [name for name, known in zip(classes, tables.is_known, strict=True) if not known]
    coefficients = blanked(tables.coefficients, unknown)
    if question.slopes == "common":
        is_slope = ~coefficients.index.isin(question.matrix.names[:1], level="term")
        coefficients.loc[is_slope] = tables.coefficients.loc[is_slope]
    return tables._replace(
        means=blanked(tables.means, unknown),
        differences=blanked(tables.differences, unknown),
        coefficients=coefficients,
    )


def _without_rare_levels(tables: Tables, question: Question, pool: Pool) -> Tables:
    """Blank the coefficients that rest on a covariate's level with under five individuals."""
    regressions = question.regressions
    design = question.people.design
    names = question.matrix.names
    is_rare = rests_on_few(
        regressions.x,
        np.divide(pool.membership, len(pool.values)),
        np.ones(len(design.weight)) if design.is_survey else design.weight,
        regressions.index,
        question.matrix.scaling.to_user(np.eye(len(names))),
    )
    if isinstance(regressions, Hazards):
        # In Cox's model the intercepts are differences between classes, and are always kept.
        is_rare[:, 0] = False
    coefficients = tables.coefficients.copy()
    rows_per_term = len(coefficients) // is_rare.size
    coefficients.loc[is_rare.ravel().repeat(rows_per_term)] = np.nan
    terms = np.array(names)[is_rare[tables.is_known].any(axis=0)].tolist()
    warnings = list(tables.warnings)
    if terms:
        where = "in a class " if question.slopes == "class" else ""
        warnings.append(
            f"Fewer than 5 individuals {where}are at some level of a covariate of "
            f"{question.name!r}. Coefficients that rest on them, of {listed(terms)}, have no valid "
            "interval and are left out. Merge rare levels."
        )
    return tables._replace(coefficients=coefficients, warnings=tuple(warnings))


def distal_outcome(
    model: pm.Model,
    idata: InferenceData,
    data: Any,
    formula: str,
    *,
    kind: str | None = None,
    slopes: str | None = None,
    missing: Any = None,
    level: float = 0.95,
    max_draws: int | None = 200,
) -> DistalOutcome:
    """Compare the classes in an outcome, allowing for errors in who belongs to which.

    Nothing is refitted, and the outcome never changes the classes. The correction of Bolck, Croon
    and Hagenaars is made in each posterior draw. It assumes that, within a class, the outcome is
    unrelated to the responses. Case weights and the survey design are the model's.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    data : data frame
        The rows that the model was built from, in the same order, with the formula's columns.
    formula : str
        A column, or one with covariates to adjust for, such as ``"score ~ age + sex"``. The time to
        an event is written as in R: ``"Surv(years, died) ~ age"``, where ``died`` is 0/1, 1/2
        or no/yes; or ``"Surv(exit - entry, status == 2)"``.
    kind : {"continuous", "binary", "categorical", "count"}, optional
        By default a column with two values is binary, text is categorical, and other numbers are
        continuous. Counts need no Poisson variance.
    slopes : {"class", "common"}, optional
        Whether each class has its own slopes. The default is "class", except for the time to an
        event, where it is "common".
    missing : list or dict, optional
        Codes for no answer, in the outcome or by column. Rows with a gap are left out.
    level : float
        The probability inside each interval.
    max_draws : int or None
        Use at most so many draws.
    """
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    question = Question.read(bound, data, formula, kind, slopes, missing)
    regressions = question.regressions
    estimator: Survival | Regressions
    if isinstance(regressions, Hazards):
        estimator = Survival(question, regressions)
        pool = Pool(question.people, estimator, estimator.values)
        n_events = int(regressions.count @ regressions.has_event)
    else:
        estimator = Regressions(question, regressions)
        pool = Pool(question.people, estimator)
        n_events = 0
    fill_pools(bound, draws, [pool], max_draws)
    tables = _without_unknown(estimator.tables(pool, draws.classes, level), draws.classes, question)
    tables = _without_rare_levels(tables, question, pool)
    names = [display.class_label(name) for name in draws.classes]
    notes = [
        *unknown_warning(names, tables.is_known, repr(question.name)),
        *pool.warnings(names, repr(question.name)),
        *estimator.warnings(names, tables.is_known),
        *tables.warnings,
    ]
    # A test has no error degrees of freedom if there are more contrasts than the sample allows.
    if not tables.test.error_df:
        notes.append(f"Too few have {question.name!r} for one test of all classes and levels.")
    for note in notes:
        warn(note, FitWarning)
    return DistalOutcome(
        tables.means,
        tables.differences,
        tables.coefficients,
        tables.test,
        outcome=question.name,
        kind=question.outcome.kind,
        slopes=question.slopes,
        levels=question.outcome.levels,
        n_individuals=question.people.design.n,
        n_left_out=bound.arrays.design.n - question.people.design.n,
        level=level,
        warnings=(*question.doubts, *notes),
        captions=question.captions,
        origin=Origin.of(bound, draws),
        event=question.event,
        n_events=n_events,
    )
