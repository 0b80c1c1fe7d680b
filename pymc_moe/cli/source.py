"""The file that the command reads."""

from collections.abc import Mapping, Sequence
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

# The column of a wide file that names its people, or else the name of their numbers.
DEFAULT_UNIT = "id"


def _may_hold(names: Sequence[str], column: str) -> bool:
    """Return whether a wide file's column could be one of these names, a wave of it, or a slip."""
    is_wave = any(name.casefold() in column.casefold() for name in names)
    return is_wave or frames.closest(column, names) is not None


def _without_codes(data: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Return a table whose declared codes for no answer are gaps."""
    declared = {name: codes for name, codes in spec.missing.items() if name in data}
    data = data.copy()
    for name, codes in declared.items():
        data[name] = frames.without(data, name, codes)
    return data


class Layout(NamedTuple):
    """The options that say how a file holds its waves.

    Attributes
    ----------
    wide, match, absorbing : as their options give them
    waves : each one's time, by its name in the file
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
        if not self.wide and any(name != time for name, time in (self.waves or {}).items()):
            raise ValueError("Times in --waves, as in 'bl=0', belong to --wide.")

    def time(self, spec: Specification) -> str | None:
        """Return the column of each row's wave, if there is one."""
        return spec.time or (Pattern.parse(self.wide).time if self.wide else None)

    def identifiers(self, spec: Specification, asked: Sequence[str]) -> list[str]:
        """Return the columns to copy to the memberships. Waves' rows need their unit and wave."""
        time = self.time(spec)
        needed = [spec.unit, time] if spec.unit and time else []
        return list(dict.fromkeys([*needed, *asked]))

    def stacked(self, data: pd.DataFrame, spec: Specification, names: list[str]) -> pd.DataFrame:
        """Return a wide file's columns of these ``names``, with a row for each unit and wave."""
        unit = str(spec.unit)
        time = str(self.time(spec))
        layout = wide_layout.from_pattern(
            data,
            Pattern.parse(str(self.wide)),
            self.waves,
            [name for name in names if name != time and not (name == unit and unit in data)],
            needs_every_wave=self.needs_every_wave,
        )
        # A later error can then suggest what a misspelt name meant.
        absent = [name for name in names if name not in (*data, *layout.columns, unit, time)]
        near = filter(None, (frames.closest(name, data.columns) for name in absent))
        long = stack_waves(data, layout, unit, time, self.match, {*names, *near})
        responses = [name for name in spec.responses if name in long]
        if spec.time or not responses or not self.needs_every_wave:
            return long
        # In a trajectory a blank cell is no visit. Someone with none at all keeps their rows.
        is_visit = long[responses].notna().any(axis=1)
        has_visits = is_visit.groupby(long.index // len(layout.times)).transform("any")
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
        used = {*spec.columns, *further} - {*spec.identifiers} | {*further}
        # A subset may be a column whose name reads like a condition.
        subset = [spec.survey.subset] if spec.survey and spec.survey.subset else []
        names = [*spec.columns, *copied, *further, *spec.missing, *subset, *layout.absorbing]
        texts = [name for name in (*spec.identifiers, *copied) if name not in used]
        data = read_data(
            self.path,
            partial(_may_hold, names) if layout.wide else names,
            missing=None if layout.wide else spec.missing,
            identifiers=[name for name in texts if not layout.wide or name != layout.time(spec)],
            names=self.header or None,
            sheet=self.sheet,
            encoding=self.encoding,
            separator="\t" if self.separator in ("tab", "\\t") else self.separator,
            decimal=self.decimal,
        )
        if layout.wide:
            # Codes can be declared for one wave's column, or for the item.
            data = layout.stacked(_without_codes(data, spec), spec, names)
            data = _without_codes(data, spec)
        if layout.absorbing:
            data = carry_forward(
                data, layout.absorbing, unit=str(spec.unit), time=str(spec.time), waves=spec.waves
            )
        return data
