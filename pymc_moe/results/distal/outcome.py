"""Whether the classes differ in an outcome that did not help to define them."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.distal.class_regressions import ClassRegressions, Solution
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.kernels.distal.hazards import Hazards
from pymc_moe.results import display
from pymc_moe.results.distal.pooling import Estimates, Pool, Tables, differences, run
from pymc_moe.results.distal.possible import ClassMeans, blanked, unknown_warning
from pymc_moe.results.distal.question import Question
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.distal.survival import Survival
from pymc_moe.results.draws import read_fit
from pymc_moe.results.origin import Origin
from pymc_moe.results.tables import crossed
from pymc_moe.validation import FitWarning, check_probability, warn


def _log_odds(means: Estimates, n: int) -> Estimates:
    """Return the log odds of probabilities, by the delta method."""
    p = means.values.clip(0.5 / n, 1 - 0.5 / n)
    return means.mapped(np.diag(1 / (p * (1 - p))))._replace(values=np.log(p / (1 - p)))


@dataclass(eq=False)
class _Regressions:
    """Solves in each draw the regressions of an outcome that is no time."""

    question: Question
    model: ClassRegressions
    solution: Solution | None = None
    padded: list[Flags] = field(default_factory=list)

    def __call__(self, correction: Correction) -> tuple[Floats, Floats]:
        self.solution = self.model.solve(correction, self.solution)
        self.padded.append(self.solution.padding > 0)
        return self.solution.values, self.solution.influence

    def warnings(self, names: list[str], is_known: Flags) -> Iterator[str]:
        """Yield a warning if the regression of a known class has no finite solution."""
        asked = self.question
        has_own_slopes = asked.slopes == "class" and len(asked.matrix.names) > 1
        advice = ", or use slopes='common'" if has_own_slopes else ""
        is_at_edge = is_known & (np.mean(self.padded, axis=0) > 0.1)
        edge = [name for name, at_edge in zip(names, is_at_edge, strict=True) if at_edge]
        if edge:
            yield (
                f"In {joined(edge)}, an answer to {asked.name!r} hardly occurs, or too few have "
                "some value of a covariate. Ratios and coefficients there show only a direction. "
                f"Merge rare levels{advice}."
            )

    def tables(self, pool: Pool, classes: list[Any], level: float) -> Tables:
        """Return the means, differences, coefficients and test."""
        found = pool.estimates
        question = self.question
        outcome = question.outcome
        n_classes = len(classes)
        parts = np.eye(len(found.values)).reshape(-1, self.model.y.shape[1], len(found.values))
        slopes = parts[self.model.index]
        class_means = parts[-n_classes:]
        levels: dict[str, Any] = {}
        logs = None
        if outcome.kind == "categorical":
            levels = {"level": outcome.levels}
            every = np.concatenate([-class_means.sum(axis=1, keepdims=True), class_means], axis=1)
            unbounded = found.mapped(every, np.tile(np.eye(len(outcome.levels))[0], n_classes))
            means = ClassMeans.of(unbounded, outcome, pool.is_resolved)
            logs = _log_odds(means.estimates, question.people.design.n)
        else:
            means = ClassMeans.of(found.mapped(class_means), outcome, pool.is_resolved)
            if outcome.kind != "continuous":
                centre = np.average(self.model.x, axis=0, weights=self.model.weight)
                logs = found.mapped(np.einsum("p,kpcd->kcd", centre, slopes))
        contrasts = differences(means.estimates, logs, classes, levels, level)
        widest = means.high - means.low
        contrasts[["lower", "upper"]] = contrasts[["lower", "upper"]].clip(-widest, widest)
        in_units = np.moveaxis(question.matrix.scaling.to_user(np.moveaxis(slopes, 1, -1)), -1, 1)
        later = {name: values[1:] for name, values in levels.items()}
        index = crossed(component=classes, term=question.matrix.names, **later)
        return Tables(
            means.table(crossed(component=classes, **levels), level),
            contrasts,
            found.mapped(in_units).table(index, level),
            pool.test(found.mapped(class_means), outcome, means.is_known),
            means.is_known,
            tuple(means.warnings(question.name)),
        )


def _without_unknown(tables: Tables, classes: list[Any], question: Question) -> Tables:
    """Blank all that is about a class of which nothing is known. Shared slopes are not."""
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
        Whether each class has its own slopes. By default it has, but for the time to an event.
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
    estimator: Survival | _Regressions
    if isinstance(regressions, Hazards):
        estimator = Survival(question, regressions)
        pool = Pool(question.people, estimator, estimator.values)
        n_events = int(regressions.count @ regressions.has_event)
    else:
        estimator = _Regressions(question, regressions)
        pool = Pool(question.people, estimator)
        n_events = 0
    run(bound, draws, [pool], max_draws)
    tables = _without_unknown(estimator.tables(pool, draws.classes, level), draws.classes, question)
    names = list(map(display.class_label, draws.classes))
    notes = [
        *unknown_warning(names, tables.is_known, repr(question.name)),
        *pool.warnings(names, repr(question.name)),
        *estimator.warnings(names, tables.is_known),
        *tables.warnings,
    ]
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
