"""The file that the command reads."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from pymc_moe.data import frames, wide_layout
from pymc_moe.data.absorbing import carry_forward
from pymc_moe.data.readers.read import read_data
from pymc_moe.data.wide import stack_waves
from pymc_moe.data.wide_layout import Pattern
from pymc_moe.model.specification import Specification

# Without --unit, the column that identifies a wide file's people. If the file lacks it, they are
# numbered under this name.
DEFAULT_UNIT = "id"
# A temporary column that carries each row's number in the file through stacking and sorting.
_FILE_ROW = "\0"


def _may_hold(names: Sequence[str], column: str) -> bool:
    """Return whether a wide file's column could be a wave of one of these, or misspell one."""
    is_wave = any(name.casefold() in column.casefold() for name in names)
    return is_wave or frames.closest(column, names) is not None


def _without_codes(data: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Return a table whose declared codes for no answer are gaps."""
    data = data.copy()
    for name, codes in spec.missing.items():
        if name in data:
            data[name] = frames.without(data, name, codes)
    return data


class Layout(NamedTuple):
    """The options that say how a file holds its waves.

    Attributes
    ----------
    wide : the pattern of a wide file's columns, such as "{name}_{wave}"; None for a long file
    waves : each one's time, by its name in the file
    match : whether waves whose labels differ go by their "codes" or their "labels"
    absorbing : by column, the answers that last at all later waves
    needs_every_wave : whether a wide file must have columns for all of the ``waves``
    """

    wide: str | None
    waves: Mapping[str, str] | None
    match: str | None
    absorbing: Mapping[str, list[str]]
    needs_every_wave: bool = True

    def check(self, spec: Specification) -> None:
        """Raise if an option lacks another that it needs."""
        if self.wide and not spec.unit:
            raise ValueError("--wide is for a model of repeated measures, fitted with --unit.")
        if self.absorbing and not spec.time:
            raise ValueError("--absorbing belongs to --time.")
        if self.match and not self.wide:
            raise ValueError("--match belongs to --wide.")
        has_times = self.waves and any(name != time for name, time in self.waves.items())
        if has_times and not self.wide:
            raise ValueError("Times in --waves, as in 'bl=0', belong to --wide.")

    def time(self, spec: Specification) -> str | None:
        """Return the column of each row's wave, if there is one."""
        if spec.time:
            return spec.time
        return Pattern.parse(self.wide).time if self.wide else None

    def identifiers(self, spec: Specification, asked: Sequence[str]) -> list[str]:
        """Return the columns to copy to the memberships: any unit and wave, and those ``asked``."""
        time = self.time(spec)
        needed = [spec.unit, time] if spec.unit and time else []
        return list(dict.fromkeys([*needed, *asked]))

    def stacked(self, data: pd.DataFrame, spec: Specification, names: list[str]) -> pd.DataFrame:
        """Return a wide file's columns of these ``names``, with a row for each unit and wave."""
        unit = str(spec.unit)
        time = str(self.time(spec))
        # The time comes from the columns' names. A unit that the file has is no wave's column.
        variables = [name for name in names if name != time]
        if unit in data:
            variables = [name for name in variables if name != unit]
        layout = wide_layout.from_pattern(
            data,
            Pattern.parse(str(self.wide)),
            self.waves,
            variables,
            needs_every_wave=self.needs_every_wave,
        )
        # Columns with names near an absent one are kept, so that a later error can suggest them.
        present = {*data.columns, *layout.columns, unit, time}
        nearest = [frames.closest(name, data.columns) for name in names if name not in present]
        kept = {*names, *filter(None, nearest), _FILE_ROW}
        long = stack_waves(data, layout, unit, time, self.match, kept)
        responses = [name for name in spec.responses if name in long]
        if spec.time or not responses or not self.needs_every_wave:
            return long
        # In a trajectory a blank cell is no visit. Someone with none at all keeps their rows.
        is_visit = long[responses].notna().any(axis=1)
        person = long.index // len(layout.times)
        has_visits = is_visit.groupby(person).transform("any")
        return long[is_visit | ~has_visits].reset_index(drop=True)


class Source(NamedTuple):
    """A file, and the options that say how to read it."""

    path: Path
    sheet: str | None
    encoding: str | None
    separator: str | None
    decimal: str | None
    header: Sequence[str]
    layout: Layout

    def read(
        self, spec: Specification, copied: Sequence[str], further: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Read a model's columns, those ``copied`` to the memberships, and ``further`` ones."""
        layout = self.layout
        layout.check(spec)
        names = [*spec.columns, *copied, *further, *spec.missing]
        if spec.survey and spec.survey.subset:
            # A subset may be a column whose name reads like a condition.
            names.append(spec.survey.subset)
        names += layout.absorbing

        # Identifiers are read as they are written, unless their values are needed too.
        need_values = (set(spec.columns) - set(spec.identifiers)) | set(further)
        identifiers = [name for name in [*spec.identifiers, *copied] if name not in need_values]
        if layout.wide:
            # A wide file has no column of times.
            identifiers = [name for name in identifiers if name != layout.time(spec)]
        data = read_data(
            self.path,
            partial(_may_hold, names) if layout.wide else names,
            missing=None if layout.wide else spec.missing,
            identifiers=identifiers,
            names=self.header or None,
            sheet=self.sheet,
            encoding=self.encoding,
            separator="\t" if self.separator in ("tab", "\\t") else self.separator,
            decimal=self.decimal,
        )
        if isinstance(data.index, pd.RangeIndex) and data.index.name is None:
            # SPSS, Stata and SAS count their rows from 1.
            data.index = pd.RangeIndex(1, len(data) + 1)
        if not (layout.wide or layout.absorbing):
            return data
        data[_FILE_ROW] = data.index
        if layout.wide:
            # Codes can be declared for one wave's column, or for the item.
            data = layout.stacked(_without_codes(data, spec), spec, names)
            data = _without_codes(data, spec)
        if layout.absorbing:
            data = carry_forward(
                data, layout.absorbing, unit=str(spec.unit), time=str(spec.time), waves=spec.waves
            )
        return data.set_index(_FILE_ROW).rename_axis(None)

    def read_new_rows(
        self, spec: Specification, copied: Sequence[str], missing: Mapping[str, list[str]]
    ) -> pd.DataFrame:
        """Read the rows to predict, whose ``missing`` codes add to those of the fit."""
        codes = {name: list(values) for name, values in spec.missing.items()}
        for name, values in missing.items():
            codes[name] = codes.get(name, []) + values
        data = self.read(replace(spec, missing=codes), copied)
        if not self.layout.wide:
            frames.require_columns(data, [name for name in missing if name not in spec.columns])
        data.attrs[frames.KEPT_WHOLE] = [name for name, values in missing.items() if not values]
        return data
