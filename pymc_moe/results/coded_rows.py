"""The rows for which a user wants results: the training data, or new data coded in the same way."""

from dataclasses import dataclass, replace
from typing import Any, Literal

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
from pymc_moe.validation import DataWarning, treating_warnings, warn

Needs = Literal["gate", "covariates", "responses"]


def usable_rows(bound: BoundModel, data: Any, needs: Needs) -> tuple[pd.DataFrame, Ints]:
    """Return the needed columns, and the positions of the rows with enough covariates."""
    if data is None:
        return bound.frame, bound.records
    if needs == "gate" and bound.arrays.gate.has_offset:
        raise ValueError(
            "The gate's offset is known only for the model's own rows. For others, change its "
            "containers with pm.set_data and gate_data, and pass no data here."
        )
    spec = bound.specification
    whole = frames.as_frame(data)
    covariates = list(bound.matrix.terms.columns) if needs == "gate" else spec.covariates
    names = [*covariates, *(name for name in spec.imputable if spec.impute and name in whole)]
    if needs == "responses":
        for family in bound.arrays.experts:
            family.check_new_data()
        names = [*covariates, *spec.responses, *([spec.labels] if spec.labels in whole else [])]  # type: ignore[list-item]
    if bound.groups:
        if (group := bound.groups.column) not in whole:
            raise ValueError(
                f"The data has no column {group!r}, by which the gate has intercepts. For a group "
                "that was not fitted, give it a new name, or leave the column's cells empty."
            )
        names.append(group)
    unit = spec.unit if needs == "responses" or spec.unit in whole else None
    time = spec.time if needs == "responses" or (unit and spec.time in whole) else None
    names += [name for name in (unit, time) if name is not None]
    names = list(dict.fromkeys(names))
    frame = select_as_fitted(whole, names, spec.missing, bound.frame, spec.identifiers)
    settle_limits(frame, limits_of(spec.experts))
    if data is not bound.frame:
        check_new_rows(bound, frame, whole.attrs)
    if unit is not None:
        if data is not bound.frame:
            identifiers.warn_of_rounding(frame[unit])
            frame[unit] = identifiers.settled(frame[unit])
        shared = [name for name in spec.of_individuals if name in frame]
        frame = one_per_unit(frame, shared, frame[unit])
    if unit is not None and time is not None:
        frame[time] = as_fitted_values(frame[time], bound.frame[time])
        present = [name for name in spec.imputable if name in frame]
        frame = carried(frame, present, unit, time, bound.panel.clocks if bound.panel else None)
    required = [name for name in covariates if name in spec.required and needs != "gate"]
    required = required if spec.impute else covariates
    return frame, np.flatnonzero(frames.complete_rows(frame, required, refuse_none=False))


def _unit(bound: BoundModel, needs: Needs) -> str | None:
    """Only their responses tie a unit's rows together."""
    return bound.specification.unit if needs == "responses" else None


def _code(bound: BoundModel, used: pd.DataFrame, needs: Needs) -> Mixture:
    spec, owner = bound.specification, unit_codes(used, _unit(bound, needs))
    design = Design.simple(int(owner.max()) + 1)
    if needs == "gate":
        seen = Observations.collapse(bound.covariates(used), (), [], np.full(len(used), UNKNOWN))
        return Mixture(seen, (), bound.predicting_gate, design, SingleClass())
    if needs == "covariates":
        unknown = [name for name in spec.responses if name not in spec.covariates]
        used = used.drop(columns=[spec.labels], errors="ignore").assign(
            **dict.fromkeys(unknown, np.nan)
        )
    seen = bound.observe(used, owner)
    return replace(bound.arrays, observations=seen, gate=bound.predicting_gate, design=design)


def _whole_sample(bound: BoundModel, needs: Needs) -> Ints:
    """Return the positions of a survey's rows, fitted or not, but for any that cannot be coded."""
    frame, fitted = bound.frame, bound.frame.iloc[bound.records]
    usable = frame[bound.specification.required].notna().all(axis=1).to_numpy(copy=True)

    def can_code(name: str, values: Any) -> bool:
        try:
            with treating_warnings("ignore"):
                _code(bound, fitted.iloc[[0] * len(values)].assign(**{name: values}), needs)
        except ValueError:
            return False
        return True

    for name in bound.specification.modelled:
        new = frame[name][usable & ~frame[name].isin(fitted[name])].dropna().unique()
        if len(new) == 0 or can_code(name, new):
            continue
        if len(new) <= 30:
            new = [value for place, value in enumerate(new) if not can_code(name, new[[place]])]
        elif new.dtype.kind in "iuf":
            new = new[(new < fitted[name].min()) | (new > fitted[name].max())]
        lost = usable & frame[name].isin(new).to_numpy()
        warn(
            f"There is no result for {rows_text(int(lost.sum()))} outside the fit, where {name!r} "
            "has a value that no fitted row has.",
            DataWarning,
            private=f"It is {listed(new)} there.",
        )
        usable &= ~lost
    return np.flatnonzero(usable)


@dataclass(frozen=True, eq=False)
class CodedRows:
    """Rows of a user's table, as arrays.

    Attributes
    ----------
    arrays : which takes ``Draws.for_new_rows``
    positions : each record's row of the user's table
    index : of the user's table
    individual : for each row of that table, its place among the individuals, or −1
    units : each row's, if the individuals are units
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
        needs_all = needs == "responses" or bound.arrays.gate.has_offset
        is_fitted = data is None and needs_all and positions is bound.records
        unit, arrays = _unit(bound, needs), replace(bound.arrays, gate=bound.predicting_gate)
        codes, individual = unit_codes(frame, unit), np.full(len(frame), -1)
        if len(positions):
            arrays = arrays if is_fitted else _code(bound, frame.iloc[positions], needs)
            individual[codes[positions]] = arrays.observations.owner
        return cls(
            arrays, positions, frame.index, individual[codes], None if unit is None else frame[unit]
        )

    def by_row(self, values: Floats, columns: pd.Index) -> pd.DataFrame:
        """Spread the distinct rows' values, (G, columns), over the user's; NaN if unusable."""
        out, used = np.full((len(self.index), len(columns)), np.nan), self.individual >= 0
        out[used] = values[self.arrays.rows.of_individual[self.individual[used]]]
        return pd.DataFrame(out, self.index, columns)

    def by_unit(self, table: pd.DataFrame) -> pd.DataFrame:
        """Keep one of the user's rows for each unit, under its name, if there are units."""
        if self.units is None:
            return table
        return table.set_axis(pd.Index(self.units))[~self.units.duplicated().to_numpy()]
