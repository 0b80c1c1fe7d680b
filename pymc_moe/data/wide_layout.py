"""Which columns of a wide table hold which item at which wave."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import SequenceMatcher
from statistics import mode
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.labels import decoded
from pymc_moe.data.values import answer_key, find, is_number
from pymc_moe.data.wave_checks import check_century
from pymc_moe.data.waves import checked_waves
from pymc_moe.data.wording import listed, plain

_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_SEPARATORS = re.compile(r"[\W_]+")
# Words such as "w2" or "baseline", which are taken for a wave even if only one item has them.
_WAVE_WORD = re.compile(
    r"[a-z]{0,5}\d[\d.]*[a-z]{0,6}|bl|base(line)?|pre|post|fu|follow_?up|end(line)?|final", re.I
)
# By item, its column at each wave that it has.
_ItemColumns = Mapping[str, Mapping[Any, str]]


class Layout(NamedTuple):
    """Where a wide table holds each item at each of T waves.

    Attributes
    ----------
    times : of the waves, in order
    columns : by item, its column at each wave; None where it was not asked
    """

    times: list[Any]
    columns: dict[str, list[str | None]]


class Pattern(NamedTuple):
    """A form of column names: its ``text``, such as "{name}_{week}", and its ``time``, "week"."""

    text: str
    time: str

    @classmethod
    def parse(cls, text: str) -> "Pattern":
        """Raise unless the text has {name}, and one other word in braces."""
        words = _PLACEHOLDER.findall(text)
        if len(words) != 2 or words.count("name") != 1:
            raise ValueError(f"The pattern must be like '{{name}}_{{wave}}', not {text!r}.")
        words.remove("name")
        return cls(text, words[0])

    def regex(self, name: str, wave: str, is_loose: bool = False) -> re.Pattern[str]:
        """Return the pattern as a regular expression, given those of a ``name`` and a ``wave``.

        A loose one takes any separators and either letter case.
        """
        parts = []
        for place, part in enumerate(_PLACEHOLDER.split(self.text)):
            # Every other part is the word of a placeholder.
            if place % 2 == 1:
                parts.append(f"(?P<name>{name})" if part == "name" else f"(?P<wave>{wave})")
            else:
                parts.append(re.escape(_SEPARATORS.sub("", part) if is_loose else part))
        if is_loose:
            return re.compile(r"[\W_]*".join(parts), re.I)
        return re.compile("".join(parts))


def _labels_and_times(waves: Any) -> tuple[list[Any], list[Any]]:
    """Return what the columns call the user's ``waves``, and their times."""
    if isinstance(waves, Mapping):
        return checked_waves(list(waves)), checked_waves(list(waves.values()))
    return checked_waves(waves), checked_waves(waves)


def from_lists(lists: Mapping[str, Sequence[str | None]], waves: Any) -> Layout:
    """Return the layout that the user has listed. By default its waves count from 1."""
    lengths = {len(columns) for columns in lists.values()}
    times = list(range(1, max(lengths, default=0) + 1))
    if waves is not None:
        times = _labels_and_times(waves)[1]
    if lengths != {len(times)} or any(
        isinstance(columns, str) or not any(columns) for columns in lists.values()
    ):
        raise ValueError(
            "Each name needs a list of one column for each wave, or None if not asked."
        )
    named = {
        str(name): [None if column is None else str(column) for column in columns]
        for name, columns in lists.items()
    }
    return Layout(times, named)


def _any_of(texts: Iterable[str]) -> str:
    return "|".join(map(re.escape, sorted(texts, key=len, reverse=True)))


def _wave_expression(labels: Sequence[Any] | None) -> str:
    """Return the regular expression of a wave in a column's name."""
    if labels is None:
        return r"\d+"
    forms = []
    for label in labels:
        is_whole = str(label).isdecimal()
        forms.append(f"0*{int(label)}" if is_whole else re.escape(str(label)))
    return f"(?i:{'|'.join(forms)})"


def _resembles(column: pd.Series, others: Sequence[pd.Series]) -> bool:
    """Return whether a column's values could be those of the same item as the ``others``."""
    values = decoded(column).dropna()
    known = pd.concat([decoded(other).dropna().astype(object) for other in others]).infer_objects()
    if len(values) == 0 or len(known) == 0:
        return False
    if not (pd.api.types.is_numeric_dtype(values) and pd.api.types.is_numeric_dtype(known)):
        return bool(values.astype(object).isin(known).mean() > 0.5)
    numbers = values.to_numpy(float)
    known_numbers = known.to_numpy(float)
    if (known_numbers % 1 == 0).all() and (numbers % 1 != 0).mean() > 0.25:
        # A mean over the waves, say.
        return False
    margin = np.ptp(known_numbers) / 2
    is_near = (numbers >= known_numbers.min() - margin) & (numbers <= known_numbers.max() + margin)
    return bool(is_near.mean() > 0.5)


def _check_near_misses(
    frame: pd.DataFrame,
    pattern: Pattern,
    items: _ItemColumns,
    labels: Sequence[Any] | None,
) -> None:
    """Raise if a column that is passed over seems to be an item's wave.

    Such a column has the item's values, and either other separators or letter case, as "Mood.3"
    beside "mood_2", or a wave that is no whole number, as "mood_baseline". ``labels`` are the
    waves, if the user listed them.
    """
    every_wave = {wave for columns in items.values() for wave in columns}
    used = {column for columns in items.values() for column in columns.values()}
    misspelt = []
    columns_by_word: dict[str, list[str]] = {}
    for name, columns in items.items():
        spelling = r"[\W_]*".join(map(re.escape, _SEPARATORS.split(name)))
        loose = pattern.regex(spelling, _wave_expression(labels), is_loose=True)
        any_word = pattern.regex(re.escape(name), ".+")
        item_columns = [frame[column] for column in columns.values()]
        for column in frame.columns:
            if match := loose.fullmatch(column):
                wave = answer_key(match["wave"])
                # q12 is seldom the item q1 at wave 2, unless others have that wave and q1 has not.
                is_lacking = wave not in columns and (wave in every_wave or not name[-1].isdigit())
                is_free = column not in used or match["name"] != name
                if is_lacking and is_free and _resembles(frame[column], item_columns):
                    misspelt.append((column, next(iter(columns.values()))))
            elif labels is None and column not in used:
                match = any_word.fullmatch(column)
                if match is None:
                    continue
                # Without a separator, "year" is not the item y at the wave "ear".
                start = match.start("wave")
                runs_on = start > 0 and column[start - 1].isalpha() and column[start].islower()
                is_word_apart = not runs_on or bool(_WAVE_WORD.fullmatch(match["wave"]))
                if is_word_apart and _resembles(frame[column], item_columns):
                    columns_by_word.setdefault(match["wave"], []).append(column)
    if misspelt:
        column, sibling = misspelt[0]
        raise ValueError(
            f"Column {column!r} looks like another wave of {sibling!r}, but is "
            f"spelt otherwise than {pattern.text!r} needs. Rename it. If it is no wave, list the "
            "true ones in waves=."
        )
    for word, near in columns_by_word.items():
        if _WAVE_WORD.fullmatch(word) or 2 * len(near) > len(items) or len(near) > 2:
            # Only a number shows where it belongs. An example with a guess would be pasted.
            how = f"in waves=, with it in its place among {listed(sorted(every_wave), 20)}"
            if is_number(word):
                numbers = sorted(
                    {*every_wave, *map(answer_key, filter(is_number, columns_by_word))}
                )
                how = f"as in waves={list(map(plain, numbers))}"
            raise ValueError(
                f"{listed(near)} would be left out of the waves, as {word!r} is no whole number. "
                f"List the waves from first to last, {how}; or without it, if it is no wave."
            )


def _is_misspelling(name: str, other: str) -> bool:
    """Return whether two names nearly agree. Other digits make another item, as with q1 and q2."""
    if re.findall(r"\d+", name) != re.findall(r"\d+", other):
        return False
    letters = _SEPARATORS.sub("", name).casefold()
    others_letters = _SEPARATORS.sub("", other).casefold()
    return SequenceMatcher(None, letters, others_letters).ratio() > 0.82


def _check_misspelt_items(frame: pd.DataFrame, pattern: Pattern, items: _ItemColumns) -> None:
    """Raise if an item lacks a wave that is there under a name much like its own."""
    every_wave = {wave for columns in items.values() for wave in columns}
    regex = pattern.regex(".+?", _wave_expression([plain(wave) for wave in every_wave]))
    by_name: dict[str, dict[Any, str]] = {}
    for match in filter(None, map(regex.fullmatch, frame.columns)):
        by_name.setdefault(match["name"], {})[answer_key(match["wave"])] = match[0]
    for name, columns in items.items():
        for other, others_columns in by_name.items():
            if other in items or not others_columns.keys().isdisjoint(columns):
                continue
            column = next(iter(others_columns.values()))
            waves = [frame[wave_column] for wave_column in columns.values()]
            if _is_misspelling(name, other) and _resembles(frame[column], waves):
                raise ValueError(
                    f"Column {column!r} looks like the wave that {name!r} lacks, under another "
                    "name. Rename it: to that item's name if it is, and to an unlike one if not."
                )


def _check_related(items: _ItemColumns) -> None:
    """Raise if some numbered columns share no wave with the others, or one seems mistyped."""
    usual_waves = mode(frozenset(columns) for columns in items.values())
    n_items = Counter(wave for columns in items.values() for wave in columns)
    for columns in items.values():
        lone = [wave for wave in columns if n_items[wave] == 1]
        if len(items) > 2 and len(lone) == 1 and len(columns) == len(usual_waves) > 1:
            every_wave = list(map(plain, sorted(n_items)))
            raise ValueError(
                f"Column {columns[lone[0]]!r} is the only one of its wave, and its item lacks a "
                f"wave that the others have. If it is mistyped, rename it. If not, give "
                f"waves={every_wave}."
            )
        if len(columns) > 1 and usual_waves.isdisjoint(columns):
            numbers = list(map(plain, sorted(usual_waves)))
            raise ValueError(
                f"Columns {listed(columns.values())} are numbered like waves, but share none with "
                f"the others. List the true waves, as in waves={numbers}."
            )


def from_pattern(
    frame: pd.DataFrame,
    pattern: Pattern,
    waves: Any = None,
    names: Collection[str] | None = None,
    *,
    needs_every_wave: bool = True,
) -> Layout:
    """Return the layout of the columns that fit a pattern. Raise if it is in doubt.

    ``names`` are the only items wanted. Without them, a name needs two waves to count as an item,
    unless the table has only one.
    """
    labels = None
    times: list[Any] = []
    if waves is not None:
        labels, times = _labels_and_times(waves)
    regex = pattern.regex(".+?" if names is None else _any_of(names), _wave_expression(labels))
    items: dict[str, dict[Any, str]] = {}
    written = {}
    for match in filter(None, map(regex.fullmatch, frame.columns)):
        wave = answer_key(match["wave"])
        other = items.setdefault(match["name"], {}).setdefault(wave, match[0])
        if other != match[0]:
            raise ValueError(f"Columns {other!r} and {match[0]!r} are the same item and wave.")
        written[wave] = match["wave"]
    if names is None and len(written) > 1:
        items = {name: columns for name, columns in items.items() if len(columns) > 1}
    # Beside a column "age", a lone "age2" is no wave of it.
    items = {name: items[name] for name in items if len(items[name]) > 1 or name not in frame}
    if not items:
        fault = "No two columns are one item's waves"
        if names is not None:
            fault = f"No column is a wave of {listed(dict.fromkeys(names))}"
        raise ValueError(
            f"{fault}, as in {pattern.text!r}: {listed(frame.columns)}. If the waves are not whole "
            "numbers, list them in waves=."
        )
    _check_near_misses(frame, pattern, items, labels)
    _check_misspelt_items(frame, pattern, items)

    present = list({wave for columns in items.values() for wave in columns})
    if labels is None:
        present.sort()
        _check_related(items)
        check_century([written[wave] for wave in present], "the columns' waves")
        times = list(map(plain, present))
    else:
        places = find(pd.Series(present, dtype=object), labels)
        if needs_every_wave and len(present) < len(labels):
            absent = [label for place, label in enumerate(labels) if place not in places]
            raise ValueError(f"waves= has {listed(absent)}, but no item has a column for it.")
        present = [present[place] for place in np.argsort(places)]
        times = [times[place] for place in np.sort(places)]
    columns_by_item = {name: list(map(columns.get, present)) for name, columns in items.items()}
    return Layout(times, columns_by_item)


def time_column(times: Sequence[Any]) -> pd.Series:
    """Return waves as numbers if those rise, and otherwise as an ordered categorical."""
    if all(map(is_number, times)):
        numbers = pd.Series([plain(answer_key(time)) for time in times])
        if numbers.is_monotonic_increasing:
            return numbers
    texts = list(map(str, times))
    return pd.Series(pd.Categorical(texts, texts, ordered=True))
