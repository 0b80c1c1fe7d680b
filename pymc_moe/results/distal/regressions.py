"""An outcome that is no time to an event: means, ratios and coefficients by class.

Shapes: N people, K classes, p model columns, D estimates, and C columns of the outcome: one for
each level but the first if it is categorical, and otherwise one.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.kernels.distal.class_regressions import ClassRegressions, Solution
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.results.distal.estimates import Estimates, Tables, differences
from pymc_moe.results.distal.pooling import Pool
from pymc_moe.results.distal.possible import ClassMeans
from pymc_moe.results.distal.question import Question
from pymc_moe.results.tables import crossed


def _log_odds(means: Estimates, n: int) -> Estimates:
    """Turn estimates of probabilities into those of their log odds, by the delta method.

    Each probability is kept half an individual, out of ``n``, away from 0 and 1.
    """
    p = means.values.clip(0.5 / n, 1 - 0.5 / n)
    return means.mapped(np.diag(1 / (p * (1 - p))))._replace(values=np.log(p / (1 - p)))


def _with_first_level(estimates: Estimates, selectors: Floats) -> Estimates:
    """Return every level's probability in each class, (K × (1 + C),).

    ``selectors``, (K, C, D), picks those of the later levels. The first has one less their sum.
    """
    n_classes, n_later, _ = selectors.shape
    matrix = np.concatenate([-selectors.sum(axis=1, keepdims=True), selectors], axis=1)
    is_first = np.eye(1 + n_later)[0]
    return estimates.mapped(matrix, shift=np.tile(is_first, n_classes))


@dataclass(eq=False)
class Regressions:
    """The estimator for a continuous, binary, categorical or count outcome.

    Its estimates are the coefficients, and then the classes' means.

    Attributes
    ----------
    question, model
    solution : the last draw's, from which the next search begins
    padded : of each draw, the classes, (K,), whose own rows gave no finite estimate
    """

    question: Question
    model: ClassRegressions
    solution: Solution | None = None
    padded: list[Flags] = field(default_factory=list)

    def __call__(self, correction: Correction) -> tuple[Floats, Floats]:
        """Return one draw's estimates, (D,), and each person's influence on them, (N, D)."""
        self.solution = self.model.solve(correction, self.solution)
        self.padded.append(self.solution.padding > 0)
        return self.solution.values, self.solution.influence

    def warnings(self, names: list[str], is_known: Flags) -> Iterator[str]:
        """Yield a warning if the regression of a known class has no finite solution."""
        question = self.question
        is_at_edge = is_known & (np.mean(self.padded, axis=0) > 0.1)
        if not is_at_edge.any():
            return
        at_edge = [names[k] for k in np.flatnonzero(is_at_edge)]
        has_own_slopes = question.slopes == "class" and len(question.matrix.names) > 1
        advice = ", or use slopes='common'" if has_own_slopes else ""
        if question.outcome.kind == "continuous":
            cause = f"too few with {question.name!r} have some value of a covariate"
            affected = "Coefficients"
        else:
            cause = (
                f"an answer to {question.name!r} hardly occurs, or too few have some value of a "
                "covariate"
            )
            affected = "Ratios and coefficients"
        yield (
            f"In {joined(at_edge)}, {cause}. {affected} there show only a direction. "
            f"Merge rare levels{advice}."
        )

    def _coefficients(
        self, estimates: Estimates, selectors: Floats, classes: list[Hashable], level: float
    ) -> pd.DataFrame:
        """Return the coefficients that ``selectors``, (K, p, C, D), picks, in the data's units."""
        matrix = self.question.matrix
        outcome = self.question.outcome
        in_units = np.moveaxis(matrix.scaling.to_user(np.moveaxis(selectors, 1, -1)), -1, 1)
        levels = {"level": outcome.levels[1:]} if outcome.kind == "categorical" else {}
        index = crossed(component=classes, term=matrix.names, **levels)
        return estimates.mapped(in_units).table(index, level)

    def tables(self, pool: Pool, classes: list[Hashable], level: float) -> Tables:
        """Return the means, differences, coefficients and test."""
        estimates = pool.estimates
        question = self.question
        outcome = question.outcome
        # Rows of the identity select from the D estimates: (K, p, C, D) and (K, C, D).
        size = len(estimates.values)
        selectors = np.eye(size).reshape(-1, self.model.y.shape[1], size)
        of_coefficients = selectors[self.model.index]
        of_means = selectors[-len(classes) :]

        levels = {}
        # The log odds or log rates, from which ratios are taken. A continuous outcome has none.
        logs = None
        if outcome.kind == "categorical":
            levels["level"] = outcome.levels
            means = ClassMeans.of(_with_first_level(estimates, of_means), outcome, pool.is_resolved)
            logs = _log_odds(means.estimates, question.people.design.n)
        else:
            means = ClassMeans.of(estimates.mapped(of_means), outcome, pool.is_resolved)
            if outcome.kind != "continuous":
                mean_x = np.average(self.model.x, axis=0, weights=self.model.weight)
                logs = estimates.mapped(np.einsum("p,kpcd->kcd", mean_x, of_coefficients))
        contrasts = differences(means.estimates, logs, classes, levels, level)
        # No two means can differ by more than the length of the outcome's scale.
        widest = means.high - means.low
        contrasts[["lower", "upper"]] = contrasts[["lower", "upper"]].clip(-widest, widest)
        return Tables(
            means=means.table(crossed(component=classes, **levels), level),
            differences=contrasts,
            coefficients=self._coefficients(estimates, of_coefficients, classes, level),
            test=pool.test(estimates.mapped(of_means), outcome, means.is_known),
            is_known=means.is_known,
            warnings=tuple(means.warnings(question.name)),
        )
