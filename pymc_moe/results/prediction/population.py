"""Average the gate over people, with one covariate set to other values."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax

from pymc_moe.data.columns import numbers
from pymc_moe.data.frames import as_frame, select
from pymc_moe.data.units import first_rows, unit_codes
from pymc_moe.data.weights import checked_weights
from pymc_moe.data.wording import plain
from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import distinct
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.gate.groups import UNSEEN, groups_in
from pymc_moe.model.gate.offset import user_offset_in
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.own_models.offsets import MovedOffset
from pymc_moe.results.coded_rows import usable_rows
from pymc_moe.results.distal.people import check_rows
from pymc_moe.results.prediction.settings import Settings

# The logits are held for this many draws × classes × rows at a time.
_CHUNK = 200_000


class Average(NamedTuple):
    """Class probabilities: their mean in each draw, (S, K), and each row's at the mean draw."""

    by_draw: Floats
    by_row: Floats

    def minus(self, other: "Average") -> "Average":
        """Return the difference."""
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
    whole = as_frame(data)
    with suppress(ValueError):
        check_rows(bound, whole)
        return all(name in whole for name in bound.frame)
    return False


def _weights(bound: BoundModel, whole: pd.DataFrame, positions: Ints) -> Floats:
    """Return these rows' weights, zero outside the subset, as far as they have the columns."""
    spec, survey = bound.specification, bound.specification.survey
    rows, weight = whole.iloc[positions], np.ones(len(positions))
    read = list(survey.condition.columns.values()) if survey and survey.condition else []
    if survey and read and len(rows) and all(name in rows for name in read):
        weight *= survey.in_subset(select(rows, read, spec.missing), quiet=True)
    if len(rows) and (name := survey.weights if survey else spec.weights) in rows:
        weight[weight > 0] = checked_weights(rows[name][weight > 0])
    return weight


@dataclass(frozen=True, eq=False)
class Population:
    """People's covariates, in which a person with gaps has a row for each completion.

    Attributes
    ----------
    bound
    frame
    weight : of each row
    person : of each row, a place in ``design``
    design : how the people were sampled
    positions : of the people in the data
    group : of each person, if groups have intercepts
    """

    bound: BoundModel
    frame: pd.DataFrame
    weight: Floats
    person: Ints
    design: Design
    positions: Ints
    group: Ints | None

    @classmethod
    def of(cls, bound: BoundModel, data: Any, most: int | None = None) -> "Population":
        """Take ``data``, or with None the fitted rows, thinned to ``most``.

        A survey's rows are not thinned, nor are those of a gate with an offset.
        """
        data = None if data is None or _is_fitted(bound, data) else data
        frame, positions = usable_rows(bound, data, "gate")
        if data is None:
            design = bound.arrays.design
            is_whole = design.is_survey or bound.arrays.gate.has_offset
            step = -(-len(design.weight) // most) if most and not is_whole else 1
            positions, design = bound.individuals[::step], design.take(slice(None, None, step))
        else:
            if (unit := bound.specification.unit) in frame:
                if bound.panel and (time := bound.specification.time) in frame:
                    wave = bound.panel.waves.codes(frame[time])
                    positions = positions[np.argsort(wave[positions], kind="stable")]
                positions = positions[first_rows(unit_codes(frame, unit)[positions])]
            weight = _weights(bound, as_frame(data), positions)
            positions, design = positions[weight > 0], Design(weight[weight > 0])
        if len(positions) == 0:
            raise ValueError("No row of data has every covariate.")
        weight = design.weight
        person: Ints = np.arange(len(positions))
        group = bound.groups.codes(frame)[positions] if bound.groups else None
        frame = frame[frame.columns.intersection(bound.specification.imputable)].iloc[positions]
        if bound.imputer:
            frame, person, chance = bound.imputer.complete(frame, len(bound.matrix.names))
            weight = weight[person] * chance
        return cls(bound, frame, weight, person, design, positions, group)

    def averages(self, x: Floats, values: Mapping[str, Sequence[Any]]) -> dict[str, list[Average]]:
        """Return the gate's probabilities with each covariate in turn set to each of its values.

        ``x`` is from ``Draws.for_new_rows``. A value is one for all, or an array for the rows.
        """
        matrix, gate = self.bound.matrix, self.bound.predicting_gate
        first, kind = self._distinct_rows()
        frame = self.frame.iloc[first]
        share = np.bincount(kind, self.weight) / self.weight.sum()
        columns = matrix.of(frame)
        settings = {
            name: Settings.of(matrix, frame, name, [v[first] if np.ndim(v) else v for v in chosen])
            for name, chosen in values.items()
        }
        moved = {name: self._moved_offset(name) for name in values}
        user_offset = user_offset_in(gate)

        def probabilities(draws: Floats) -> Iterator[tuple[str, int, Floats]]:
            """Yield each covariate and place among its values with the result, (S, K, rows)."""
            given = gate.beta(draws) @ columns
            beta = matrix.scaling.to_user(gate.beta(draws))
            held = self._held_offset(draws, first)
            for name, setting in settings.items():
                for place, logits in enumerate(setting.logits(given, beta)):
                    if user_offset and (offset := moved[name]):
                        logits += offset.at(draws[:, user_offset.places], values[name][place])
                    elif held is not None:
                        logits += held
                    self._average_unseen_groups(draws, logits, first)
                    yield name, place, softmax(logits, axis=1)

        by_draw = {name: np.empty((len(values[name]), len(x), gate.n_classes)) for name in values}
        step = max(1, _CHUNK // (gate.n_classes * len(first)))
        for start in range(0, len(x), step):
            for name, place, chance in probabilities(x[start : start + step]):
                by_draw[name][place, start : start + step] = chance @ share
        found = {name: [Average(v, np.empty(0)) for v in by_draw[name]] for name in values}
        if self.design.is_survey:
            for name, place, chance in probabilities(x.mean(axis=0, keepdims=True)):
                found[name][place] = Average(by_draw[name][place], chance[0].T[kind])
        return found

    def _distinct_rows(self) -> tuple[Ints, Ints]:
        """Return the first of each kind of row to which the gate is alike, and each row's kind."""
        if self.bound.arrays.gate.has_offset:
            each = np.arange(len(self.frame))
            return each, each
        codes = [pd.factorize(self.frame[name])[0] for name in self.frame]
        if self.group is not None:
            codes.append(self.group[self.person])
        return distinct(np.array(codes, dtype=float).reshape(-1, len(self.frame)))

    def _held_offset(self, draws: Floats, rows: Ints) -> Floats | None:
        """Return what some rows' logits gain from their groups or the user's offset, (S, K, G)."""
        arrays, gate = self.bound.arrays, self.bound.predicting_gate
        if gate.has_offset:
            offsets = np.array([gate.row_offset(draw, arrays.observations) for draw in draws])
            return offsets[..., arrays.rows.of_individual[self.positions[rows]]]
        groups = groups_in(gate)
        if groups and self.group is not None:
            group = self.group[self.person[rows]]
            return np.where(group == UNSEEN, 0.0, groups.intercepts(draws)[..., group])
        return None

    def _average_unseen_groups(self, draws: Floats, logits: Floats, rows: Ints) -> None:
        """Give the rows of groups that were not fitted the logits of the mean over all groups."""
        groups = groups_in(self.bound.predicting_gate)
        if groups is None or self.group is None:
            return
        is_unseen = self.group[self.person[rows]] == UNSEEN
        if is_unseen.any():
            for draw, eta in zip(draws, logits, strict=True):
                eta[:, is_unseen] += groups.unseen_offset(draw, eta[:, is_unseen])

    def _moved_offset(self, name: str) -> MovedOffset | None:
        """Return the user's offset as a function of a covariate, if it reads that."""
        offset = user_offset_in(self.bound.arrays.gate)
        if offset is None or not isinstance(offset.family, CustomExperts):
            return None
        has_levels = training_levels(self.bound, name) is not None
        return MovedOffset.of(offset.family, self.frame[name], has_levels)

    def draws_of(self, average: Average) -> Floats:
        """Return its draws, spread wider by the design's error in averaging over a sample."""
        draws, by_row = average
        if not self.design.is_survey:
            return draws
        share = self.weight / self.weight.sum()
        own = (by_row - share @ by_row) * (share / self.design.weight[self.person])[:, None]
        by_person = np.add.reduceat(own, np.unique(self.person, return_index=True)[1])
        added = self.design.variance(by_person) * self.design.widening**2
        centre = draws.mean(axis=0)
        return centre + (draws - centre) * np.sqrt(1.0 + added / (draws.var(axis=0) + 1e-300))
