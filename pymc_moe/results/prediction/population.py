"""Average the gate over people, with one covariate set to other values.

Shapes: S draws of the parameters, and K classes.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moe.data.columns import numbers
from pymc_moe.data.frames import as_frame, select
from pymc_moe.data.units import unit_codes
from pymc_moe.data.weights import checked_weights
from pymc_moe.data.wording import plain
from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import distinct
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.coded_rows import usable_rows
from pymc_moe.results.distal.people import check_rows
from pymc_moe.results.parts.base import OffsetAt, TermResults
from pymc_moe.results.parts.kinds import term_results
from pymc_moe.results.prediction.settings import Settings

# The logits are held for this many draws × classes × rows at a time.
_CHUNK = 200_000


class Average(NamedTuple):
    """Class probabilities averaged over a population.

    Attributes
    ----------
    by_draw : their mean over the rows in each draw, (S, K)
    by_row : under a survey design, each row's at the mean of the draws, (rows, K); otherwise empty
    """

    by_draw: Floats
    by_row: Floats

    def minus(self, other: "Average") -> "Average":
        """Return the change in the probabilities from the ``other`` average to this one."""
        return Average(self.by_draw - other.by_draw, self.by_row - other.by_row)


def training_values(bound: BoundModel, name: str) -> Floats:
    """Return a numeric covariate's values in the fitted rows."""
    return numbers(bound.frame[name].iloc[bound.individuals].dropna())


def training_levels(bound: BoundModel, name: str) -> list[Any] | None:
    """Return a covariate's values if it is a factor or has just two; otherwise None."""
    if name in bound.matrix.levels:
        return list(bound.matrix.levels[name].values)
    values = np.unique(training_values(bound, name))
    return list(map(plain, values)) if len(values) <= 2 else None


def _is_fitted(bound: BoundModel, data: Any) -> bool:
    """Return whether these are the training rows, with all the columns that were used."""
    frame = as_frame(data)
    try:
        check_rows(bound, frame)
    except ValueError:
        return False
    return all(name in frame for name in bound.frame)


def _weights(bound: BoundModel, frame: pd.DataFrame, positions: Ints) -> Floats:
    """Return the weights of the rows at ``positions``, which are zero outside a survey's subset.

    The weights and the subset each apply only if the frame has their columns.
    """
    spec = bound.specification
    survey = spec.survey
    rows = frame.iloc[positions]
    weight = np.ones(len(positions))
    if len(rows) == 0:
        return weight
    if survey and survey.condition:
        subset_columns = list(survey.condition.columns.values())
        if subset_columns and all(name in rows for name in subset_columns):
            weight *= survey.in_subset(select(rows, subset_columns, spec.missing), quiet=True)
    weight_column = survey.weights if survey else spec.weights
    if weight_column in rows:
        in_subset = weight > 0
        weight[in_subset] = checked_weights(rows[weight_column][in_subset])
    return weight


def _fitted_people(bound: BoundModel, most: int | None) -> tuple[Ints, Design]:
    """Return the fitted individuals' positions in the data, and their design.

    They are thinned evenly to at most ``most``, except under a survey or a gate with an offset.
    """
    design = bound.arrays.design
    step = 1
    if most and not design.is_survey and not bound.arrays.gate.has_offset:
        step = math.ceil(len(design.weight) / most)
    kept = slice(None, None, step)
    return bound.individuals[kept], design.take(kept)


def _new_people(
    bound: BoundModel, data: Any, frame: pd.DataFrame, positions: Ints
) -> tuple[Ints, Design]:
    """Return the positions of the people in new ``data`` who have some weight, and their design.

    ``frame`` and ``positions`` are from ``usable_rows``. A unit is represented by the row that
    the gate reads.
    """
    spec = bound.specification
    if spec.unit in frame and len(positions):
        rows = frame.iloc[positions]
        positions = positions[bound.first_records(rows, unit_codes(rows, spec.unit))]
    weight = _weights(bound, as_frame(data), positions)
    return positions[weight > 0], Design(weight[weight > 0])


@dataclass(frozen=True, eq=False)
class Population:
    """The people over whom the gate is averaged.

    A person with gaps in their covariates has a row for each *completion*: a way to fill them in.

    Attributes
    ----------
    bound : the fitted model
    frame : the covariates, with no gaps
    weight : each row's; a person's completions share that person's weight
    person : whose each row is, as a place in ``design``
    design : how the people were sampled
    positions : where each person is in the data
    terms : each of the gate's terms, with each person's code in it
    """

    bound: BoundModel
    frame: pd.DataFrame
    weight: Floats
    person: Ints
    design: Design
    positions: Ints
    terms: list[tuple[TermResults, Ints]]

    @classmethod
    def of(cls, bound: BoundModel, data: Any, most: int | None = None) -> "Population":
        """Take the people in ``data``, or with None at most ``most`` of the fitted ones.

        A survey's rows are not thinned, nor are those of a gate with an offset.
        """
        if data is not None and _is_fitted(bound, data):
            data = None
        frame, positions = usable_rows(bound, data, "gate")
        if data is None:
            positions, design = _fitted_people(bound, most)
        else:
            positions, design = _new_people(bound, data, frame, positions)
        if len(positions) == 0:
            raise ValueError("No row of data has every covariate.")
        weight = design.weight
        person: Ints = np.arange(len(positions))
        terms = [(term, term.codes(frame, positions)) for term in term_results(bound)]
        frame = frame[frame.columns.intersection(bound.specification.imputable)].iloc[positions]
        if bound.imputer:
            frame, person, chance = bound.imputer.complete(frame, len(bound.matrix.names))
            weight = weight[person] * chance
        return cls(bound, frame, weight, person, design, positions, terms)

    def averages(self, x: Floats, values: Mapping[str, Sequence[Any]]) -> dict[str, list[Average]]:
        """Return the gate's probabilities with each covariate in turn set to each of its values.

        ``x`` is from ``Draws.for_new_rows``. ``values`` lists, by covariate, what to set it to:
        each is a single value for everyone, or an array with an element for each row.
        """
        matrix = self.bound.matrix
        gate = self.bound.predicting_gate
        # The gate is evaluated once for each kind of row, at the first row of that kind.
        rows, kind = self._distinct_rows()
        frame = self.frame.iloc[rows]
        share_of_kind = np.bincount(kind, self.weight) / self.weight.sum()
        columns = matrix.of(frame)
        settings = {}
        for name in values:
            values_by_kind = [value[rows] if np.ndim(value) else value for value in values[name]]
            settings[name] = Settings.of(matrix, frame, name, values_by_kind)
        terms = [(term, codes[self.person[rows]]) for term, codes in self.terms]
        moved_offsets = {name: self._moved_offsets(name) for name in values}

        def probabilities(draws: Floats) -> Iterator[tuple[str, int, Floats]]:
            """Yield each covariate, a value's place, and the probabilities there, (S, K, kinds)."""
            observed_logits = gate.beta(draws) @ columns
            beta = matrix.scaling.to_user(gate.beta(draws))
            held_offsets = [term.held_offset(draws, codes) for term, codes in terms]
            for name, setting in settings.items():
                for place, logits in enumerate(setting.logits(observed_logits, beta)):
                    for held, moved in zip(held_offsets, moved_offsets[name], strict=True):
                        logits += held if moved is None else moved(draws, values[name][place])
                    for term, codes in terms:
                        term.average_unknown(draws, logits, codes)
                    yield name, place, softmax(logits, axis=1)

        by_draw = {name: np.empty((len(values[name]), len(x), gate.n_classes)) for name in values}
        step = max(1, _CHUNK // (gate.n_classes * len(rows)))
        for start in range(0, len(x), step):
            chunk = slice(start, start + step)
            for name, place, chance in probabilities(x[chunk]):
                by_draw[name][place, chunk] = chance @ share_of_kind

        averages = {}
        for name in values:
            averages[name] = [Average(means, by_row=np.empty(0)) for means in by_draw[name]]
        if self.design.is_survey:
            for name, place, chance in probabilities(x.mean(axis=0, keepdims=True)):
                averages[name][place] = Average(by_draw[name][place], by_row=chance[0].T[kind])
        return averages

    def _distinct_rows(self) -> tuple[Ints, Ints]:
        """Return the first row of each kind, and each row's kind.

        Rows are of one kind if they have the same covariates and terms. An offset sets all apart.
        """
        if self.bound.arrays.gate.has_offset:
            every_row = np.arange(len(self.frame))
            return every_row, every_row
        codes = [pd.factorize(self.frame[name])[0] for name in self.frame]
        codes += [term_codes[self.person] for _, term_codes in self.terms]
        return distinct(np.array(codes, dtype=float).reshape(-1, len(self.frame)))

    def _moved_offsets(self, name: str) -> list[OffsetAt | None]:
        """Return each term's offset as a function of a covariate; None where it ignores that."""
        if not self.terms:
            return []
        has_levels = training_levels(self.bound, name) is not None
        return [term.moved_offset(self.frame[name], has_levels) for term, _ in self.terms]

    def draws_of(self, average: Average) -> Floats:
        """Return an average's draws, (S, K), widened by the sampling error of a survey's rows.

        The design's variance of the mean over the rows is added to the variance of the draws.
        """
        draws = average.by_draw
        if not self.design.is_survey:
            return draws
        share = self.weight / self.weight.sum()
        deviations = average.by_row - share @ average.by_row
        # The design weights each person itself, so their weight is taken out here.
        influence = deviations * (share / self.design.weight[self.person])[:, None]
        _, first_row_of_person = np.unique(self.person, return_index=True)
        by_person = np.add.reduceat(influence, first_row_of_person)
        sampling_variance = self.design.variance(by_person) * self.design.widening**2
        widening = np.sqrt(1.0 + sampling_variance / (draws.var(axis=0) + 1e-300))
        centre = draws.mean(axis=0)
        return centre + (draws - centre) * widening
