"""The rows for which a user wants results: the training data, or new data coded in the same way."""

from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from pymc_moe.data import frames, identifiers
from pymc_moe.data.censoring import settle_limits
from pymc_moe.data.new_rows import as_fitted_values, select_as_fitted
from pymc_moe.data.units import one_per_unit, unit_codes
from pymc_moe.data.waves import carried
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.designs.base import Design
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.latents.single import SingleClass
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.new_row_checks import check_new_rows
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.own_models import user_part
from pymc_moe.validation import DataWarning, treating_warnings, warn

# How much of a row a result needs: the gate's covariates, the experts' too, or also the responses.
Needs = Literal["gate", "covariates", "responses"]
# A column's values, as pandas holds them.
Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

# Values that no fitted row has are coded one by one, to find which fail, if there are at most this
# many.
_MOST_TRIED = 30


def _model_columns(bound: BoundModel, whole: pd.DataFrame, needs: Needs) -> list[str]:
    """Return the names of the columns to read from the user's table, ``whole``.

    They are the covariates, any responses and labels, and what the gate's terms read, as a group.
    """
    spec = bound.specification
    names = list(bound.matrix.terms.columns if needs == "gate" else spec.covariates)
    if needs == "responses":
        names += spec.responses
        if spec.labels is not None and spec.labels in whole:
            names.append(spec.labels)
    elif spec.impute:
        # The other covariates help to fill a gap in the gate's.
        names += [name for name in spec.imputable if name in whole]
    return names + bound.term_columns(whole)


def _without_gaps(bound: BoundModel, needs: Needs) -> list[str]:
    """Return the covariates without which a row has no result."""
    spec = bound.specification
    if needs != "gate":
        return [name for name in spec.covariates if name in spec.required]
    return [] if spec.impute else list(bound.matrix.terms.columns)


def usable_rows(bound: BoundModel, data: Any, needs: Needs) -> tuple[pd.DataFrame, Ints]:
    """Return the needed columns of ``data``, and the positions of the rows with enough covariates.

    With None for ``data``, these are the training table and its fitted rows.
    """
    if data is None:
        return bound.frame, bound.records
    if needs == "gate" and bound.arrays.gate.has_offset:
        raise ValueError(
            "The gate's offset is known only for the model's own rows. For others, change its "
            "containers with pm.set_data and gate_data, and pass no data here."
        )
    spec = bound.specification
    whole = frames.as_frame(data)
    if needs == "responses":
        user_part.check_new_data(bound.arrays)

    # Responses need the unit and the wave. Covariates use them if the table has them.
    unit = None
    time = None
    if needs == "responses" or spec.unit in whole:
        unit = spec.unit
    if needs == "responses" or (unit and spec.time in whole):
        time = spec.time
    names = _model_columns(bound, whole, needs)
    names += [name for name in (unit, time) if name is not None]
    names = list(dict.fromkeys(names))

    frame = select_as_fitted(whole, names, spec.missing, bound.frame, spec.identifiers)
    settle_limits(frame, limits_of(spec.experts))
    is_new = data is not bound.frame
    if is_new:
        check_new_rows(bound, frame, whole.attrs)
    if unit is not None:
        if is_new:
            identifiers.warn_of_rounding(frame[unit])
            frame[unit] = identifiers.settled(frame[unit])
        shared = [name for name in spec.of_individuals if name in frame]
        frame = one_per_unit(frame, shared, frame[unit])
    if unit is not None and time is not None:
        frame[time] = as_fitted_values(frame[time], bound.frame[time])
        present = [name for name in spec.imputable if name in frame]
        frame = carried(frame, present, unit, time, bound.clocks)
    is_usable = frames.complete_rows(frame, _without_gaps(bound, needs), refuse_none=False)
    return frame, np.flatnonzero(is_usable)


def _unit_column(bound: BoundModel, needs: Needs) -> str | None:
    """Return the column that joins rows into individuals. Only responses tie a unit's together."""
    return bound.specification.unit if needs == "responses" else None


def _code(bound: BoundModel, used: pd.DataFrame, needs: Needs) -> Mixture:
    """Return the model on the rows ``used``, in which each individual counts once."""
    spec = bound.specification
    owner = unit_codes(used, _unit_column(bound, needs))
    design = Design.simple(int(owner.max()) + 1)
    if needs == "gate":
        # The gate alone is a mixture with no experts.
        no_labels = np.full(len(used), UNKNOWN)
        observations = Observations.collapse(bound.covariates(used), (), [], no_labels)
        return Mixture(observations, (), bound.predicting_gate, design, SingleClass())
    if needs == "covariates":
        unknown = [name for name in spec.responses if name not in spec.covariates]
        used = used.drop(columns=[spec.labels], errors="ignore")
        used = used.assign(**dict.fromkeys(unknown, np.nan))
    observations = bound.observe(used, owner)
    return replace(
        bound.arrays, observations=observations, gate=bound.predicting_gate, design=design
    )


def _uncodable(bound: BoundModel, needs: Needs, name: str, unseen: Values) -> Values:
    """Return those of a column's ``unseen`` values, which no fitted row has, that cannot be coded.

    Such are a factor's new levels, and numbers beyond the ends of a spline.
    """
    fitted = bound.frame.iloc[bound.records]

    def can_code(values: Values) -> bool:
        # Copies of the first fitted row, in which only this column changes.
        trial = fitted.iloc[[0] * len(values)].assign(**{name: values})
        try:
            with treating_warnings("ignore"):
                _code(bound, trial, needs)
        except ValueError:
            return False
        return True

    if len(unseen) == 0 or can_code(unseen):
        return unseen[:0]
    if len(unseen) <= _MOST_TRIED:
        return unseen[[not can_code(unseen[[place]]) for place in range(len(unseen))]]
    # There are too many to try: of numbers, those beyond the fitted range count, and else all do.
    if unseen.dtype.kind in "iuf":
        return unseen[(unseen < fitted[name].min()) | (unseen > fitted[name].max())]
    return unseen


def _whole_sample(bound: BoundModel, needs: Needs) -> Ints:
    """Return the positions of a survey's rows, also of those that were not fitted.

    Rows that lack a required column are left out. So, with a warning, are those with a value that
    cannot be coded.
    """
    frame = bound.frame
    is_usable = frame[bound.specification.required].notna().all(axis=1).to_numpy(copy=True)
    for name in bound.specification.modelled:
        column = frame[name]
        unseen = column[is_usable & ~column.isin(column.iloc[bound.records])].dropna().unique()
        uncodable = _uncodable(bound, needs, name, unseen)
        if len(uncodable) == 0:
            continue
        is_lost = is_usable & column.isin(uncodable).to_numpy()
        warn(
            f"There is no result for {rows_text(int(is_lost.sum()))} outside the fit, where "
            f"{name!r} has a value that no fitted row has.",
            DataWarning,
            private=f"It is {listed(uncodable)} there.",
        )
        is_usable &= ~is_lost
    return np.flatnonzero(is_usable)


@dataclass(frozen=True, eq=False)
class CodedRows:
    """Rows of a user's table, as arrays.

    Attributes
    ----------
    arrays : the model on those rows, whose parameters come from ``Draws.for_new_rows``
    positions : for each record of ``arrays``, its position in the user's table
    index : the index of the user's table
    individual : for each row of that table, its place among the individuals, or −1 if it has none
    units : each row's unit, if the individuals are units
    """

    arrays: Mixture
    positions: Ints
    index: pd.Index
    individual: Ints
    units: pd.Series | None

    @classmethod
    def read(cls, bound: BoundModel, data: Any, needs: Needs = "responses") -> "CodedRows":
        """Code ``data``, or with None the training rows.

        Unless ``needs`` is "responses", responses and labels count as unknown. With "gate" the
        model has no experts either, and takes the gate's part of a parameter vector.
        """
        frame, positions = usable_rows(bound, data, needs)
        if data is None and bound.specification.survey:
            positions = _whole_sample(bound, needs)
        # The fit's own arrays serve if the rows are its own, and nothing must be left out of them.
        needs_all = needs == "responses" or bound.arrays.gate.has_offset
        is_as_fitted = data is None and needs_all and positions is bound.records
        if is_as_fitted or len(positions) == 0:
            arrays = replace(bound.arrays, gate=bound.predicting_gate)
        else:
            arrays = _code(bound, frame.iloc[positions], needs)

        unit = _unit_column(bound, needs)
        codes = unit_codes(frame, unit)
        individual_by_code = np.full(len(frame), -1)
        if len(positions):
            individual_by_code[codes[positions]] = arrays.observations.owner
        units = None if unit is None else frame[unit]
        return cls(arrays, positions, frame.index, individual_by_code[codes], units)

    def by_row(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """Spread ``values``, (G, columns), from the G distinct rows over the user's rows.

        A distinct row stands for all individuals with the same covariates and responses. A row of
        the user's that has no result is NaN.
        """
        table = np.full((len(self.index), len(columns)), np.nan)
        is_usable = self.individual >= 0
        table[is_usable] = values[self.arrays.rows.of_individual[self.individual[is_usable]]]
        return pd.DataFrame(table, self.index, columns)

    def by_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        """Keep one of the user's rows for each unit, under its name, if there are units."""
        if self.units is None:
            return table
        return table.set_axis(pd.Index(self.units))[~self.units.duplicated().to_numpy()]
