"""Turn a panel with a column for each item and wave into one with a row for each wave."""

import re
from collections.abc import Collection, Mapping, Sequence
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames, wide_layout
from pymc_moe.data.labels import VALUE_LABELS
from pymc_moe.data.stacking import stacked
from pymc_moe.data.wide_layout import Layout, Pattern
from pymc_moe.data.wording import listed
from pymc_moe.validation import check_choice

# The words that lead up to the wave in a label, as in "Mood at week 6" and "Mood (wave 2)".
_LEAD_IN = re.compile(
    r"(^|\s(in|at|of|for|on)|\s?[,;:(\[-]|(?=\swave$))\s?(wave|visit|year|month|week|day|time)?$",
    re.IGNORECASE,
)


def _shared_start(word_lists: Sequence[Sequence[str]]) -> list[str]:
    """Return the words with which all of the lists begin."""
    agreeing = takewhile(lambda words: len(set(words)) == 1, zip(*word_lists, strict=False))
    return [words[0] for words in agreeing]


def _shared_title(titles: Sequence[str]) -> str:
    """Return what the labels of an item's waves have in common, which may be nothing.

    >>> _shared_title(["Log wage in 1980", "Log wage in 1981"])
    'Log wage'
    >>> _shared_title(["Wave 1: mood (0-10)", "Wave 2: mood (0-10)"])
    'mood (0-10)'
    """
    if len(set(titles)) == 1:
        return titles[0]
    word_lists = [title.split() for title in titles]
    start = _shared_start(word_lists)
    end = _shared_start([words[len(start) :][::-1] for words in word_lists])[::-1]
    return " ".join([_LEAD_IN.sub("", " ".join(start)), *end]).strip()


def _one_identifier(by_wave: pd.DataFrame, unit: str) -> pd.Series:
    """Return the units' names from a column of them at each wave, which must agree."""
    if (by_wave.astype(object).nunique(axis=1) > 1).any():
        raise ValueError(
            f"Columns {listed(by_wave.columns)} would become {unit!r}, which names the units, but "
            f"they differ between the waves. Choose one, as in unit={by_wave.columns[0]!r}."
        )
    names = by_wave.iloc[:, 0].astype(object).to_numpy(copy=True)
    for _, column in by_wave.items():
        names = np.where(pd.isna(names), column.astype(object), names)
    return pd.Series(names, by_wave.index).infer_objects()


def stack_waves(
    frame: pd.DataFrame,
    layout: Layout,
    unit: str,
    time: str,
    match: str | None = None,
    repeated: Collection[str] | None = None,
) -> pd.DataFrame:
    """Return a wide ``frame`` in long form, sorted by its rows and then by ``layout``'s waves.

    The ``repeated`` columns are copied to every wave; by default, all that are no item's.
    """
    check_choice((None, "codes", "labels"), match=match)
    items = dict(layout.columns)
    used = [column for columns in items.values() for column in columns if column is not None]
    frames.require_columns(frame, used)
    if repeated is None:
        repeated = set(frame.columns) - set(used)
    fixed = frame.loc[:, frame.columns.isin([*repeated, unit])]
    unit_columns = items.pop(unit, None)
    taken = [name for name in items if name in frame and name not in used]
    if time in fixed or time in items or time == unit:
        taken.append(time)
    if taken:
        raise ValueError(f"The data already has a column {listed(taken)}. Rename it.")
    if unit not in fixed:
        units = pd.Series(np.arange(1, len(frame) + 1), frame.index)
        if unit_columns:
            units = _one_identifier(frame[list(filter(None, unit_columns))], unit)
        fixed = pd.concat([units.rename(unit), fixed], axis=1)
    known = fixed[unit].dropna()
    if known.duplicated().any():
        raise ValueError(
            f"A wide table has one row for each {unit!r}, but "
            f"{listed(known[known.duplicated()])} has more."
        )

    row, wave = np.divmod(np.arange(len(frame) * len(layout.times)), len(layout.times))
    long_columns = {time: wide_layout.time_column(layout.times).array.take(wave)}
    titles = frames.variable_labels(frame)
    new_titles = {name: titles[name] for name in fixed if name in titles}
    books = frame.attrs.get(VALUE_LABELS)
    books = books if isinstance(books, Mapping) else {}
    new_books = {name: books[name] for name in fixed if name in books}
    for name, columns in items.items():
        values, book = stacked(frame, columns, match)
        # ``values`` runs wave by wave, and the long table unit by unit.
        long_columns[name] = values.array.take(wave * len(frame) + row)
        if book:
            new_books[name] = book
        asked = list(filter(None, columns))
        by_wave = [titles[column] for column in asked if column in titles]
        # If only one wave has a label, a number in it may name that wave. So labels with numbers
        # are used only if there are two to compare.
        has_number = any(character.isdigit() for character in "".join(by_wave))
        needed = min(2, len(asked)) if has_number else 1
        title = _shared_title(by_wave) if len(by_wave) >= needed else None
        if title:
            new_titles[name] = title
    long = pd.concat([fixed.iloc[row].reset_index(drop=True), pd.DataFrame(long_columns)], axis=1)
    attributes = {frames.VARIABLE_LABELS: new_titles, VALUE_LABELS: new_books}
    long.attrs = {key: by_column for key, by_column in attributes.items() if by_column}
    return long


def long_format(
    data: Any,
    columns: str | Mapping[str, Sequence[str | None]] = "{name}_{wave}",
    *,
    unit: str = "id",
    time: str | None = None,
    waves: Sequence[Any] | Mapping[Any, Any] | None = None,
    match: str | None = None,
) -> pd.DataFrame:
    """Return a wide panel with a row for each unit and wave, as ``build_model`` takes it.

    Other columns are repeated at every wave. An item's labels serve for all of its waves. Columns
    that nearly fit the pattern, a doubtful order and labels that disagree are refused.

    Parameters
    ----------
    data : data frame
        With a row for each unit.
    columns : str or dict
        How the columns are named, such as ``"{name}_{wave}"`` or ``"w{week}{name}"``. Or by name,
        a list of its column at each wave, None if not asked.
    unit : str
        The column that names the units. If there is none, they are numbered from 1.
    time : str, optional
        The name of the new column of waves. By default the pattern's word for it, or "wave".
    waves : list or dict, optional
        The waves from first to last, as the columns' names have them: ``["bl", 6, 12]``. A dict
        also gives their times: ``{"bl": 0, 6: 6, 12: 12}``. By default, all whole numbers.
    match : "codes" or "labels", optional
        Which of the two tell equal answers, where an item's waves are labelled differently.

    Examples
    --------
    >>> long_format({"sex": ["f"], "sad_1": [0], "sad_2": [1]}).to_dict("list")
    {'id': [1, 1], 'sex': ['f', 'f'], 'wave': [1, 2], 'sad': [0, 1]}
    """
    frame = frames.as_frame(data)
    if not isinstance(columns, str):
        layout = wide_layout.from_lists(columns, waves)
        return stack_waves(frame, layout, unit, time or "wave", match)
    pattern = Pattern.parse(columns)
    layout = wide_layout.from_pattern(frame.drop(columns=unit, errors="ignore"), pattern, waves)
    return stack_waves(frame, layout, unit, time or pattern.time, match)
