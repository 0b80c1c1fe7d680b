"""Decide when two values are the same, whichever file or library they came from.

Fitting, predicting and loading all ask here. Values are compared by ever looser keys, and the
strictest key that finds a value settles it, so values that a fit kept apart stay apart.
"""

import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.labels import Label
from pymc_moe.data.wording import listed, plain
from pymc_moe.kernels.arrays import Flags, Ints

_Key = Callable[[Any], Hashable]

_LOOK_ALIKE = str.maketrans(
    {
        **dict.fromkeys("‘’ʼ´", "'"),
        **dict.fromkeys("“”", '"'),
        **dict.fromkeys("‐‑‒–—−", "-"),
        # Invisible characters are dropped.
        **dict.fromkeys("\u00ad\u200b\u200e\u200f\u2060\ufeff", None),
    }
)
# The punctuation, and the joins between words, that a loose comparison drops. Beside a digit, or as
# in "A+" and "A-", punctuation has a meaning and is kept.
_SILENT = re.compile(r"""[.,;:!?'"]+(?!\d)""")
_JOINS = re.compile(r"(?<=[^\W\d_])[-_ ]+(?=[^\W\d_])|(?<=\W) | (?=\W)")
_WHOLE = re.compile(r"([-+]?[0-9]{1,100})(?:\.0*)?")
_DATE = re.compile(r"\d{4}(Q[1-4]|-\d\d(-\d\d([T ]\d\d:\d\d[\d:.]*(Z|[-+][\d:]+)?)?)?)")
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d+:\d\d:[\d.]+)?")
_TRUTH = {"true": 1, "false": 0}
# Beyond this, single precision cannot hold even one decimal.
_LARGEST_FRACTION = 1e6


def answer_key(value: Any) -> str | float:
    """Return a value as a number if it is one, and otherwise as text without case or spacing.

    Levels are told apart and sorted by this key, so stored fits depend on it.

    >>> answer_key(" Don't  KNOW"), answer_key("9") == answer_key(9.0)
    ("don't know", True)
    """
    value = plain(value)
    if not isinstance(value, str):
        return value
    text = " ".join(value.split()).casefold()
    try:
        number = float(text)
    except ValueError:
        return text
    return number if math.isfinite(number) and "_" not in text else text


def is_number(value: Any) -> bool:
    """Return whether a value is a number, or text that reads as one."""
    return not isinstance(answer_key(value), str)


def as_time(value: Any) -> pd.Timestamp | pd.Timedelta | None:
    """Return a date, a period's start, a duration, or the ISO text of one; or else None.

    >>> as_time("2019-03-01") == as_time(pd.Period("2019-03")), as_time("01/03/2019")
    (True, None)
    """
    if isinstance(value, pd.Period):
        return value.start_time
    text = str(value).strip()
    try:
        if _DATE.fullmatch(text):
            return pd.Timestamp(text)
        if _DURATION.fullmatch(text):
            return pd.Timedelta(text)
    except ValueError:
        # It only looks like one, as the season 2019-20 does.
        return None
    return None


def look(text: str) -> str:
    """Return a text in one Unicode form, so that look-alikes are equal. But 2³ is not 23."""
    parts = re.split("([²³¹⁰-₟¼-¾⅐-⅞])", text.translate(_LOOK_ALIKE))
    # Every other part is a superscript, a subscript or a fraction, and stays as it is.
    parts[::2] = [unicodedata.normalize("NFKC", part) for part in parts[::2]]
    return "".join(parts)


def _identifier_key(value: Any) -> Hashable:
    """Return the whole number, truth value or time that a value stands for, or else its text."""
    text = str(plain(value)).strip()
    if whole := _WHOLE.fullmatch(text):
        return int(whole[1])
    time = as_time(value)
    if time is not None:
        return time
    return _TRUTH.get(text.casefold(), text)


def loose_key(value: Any) -> Hashable:
    """Return what a value means, however it was stored or spelt.

    Truth values are 1 and 0, dates are timestamps, and fractions have single precision, which is
    all that some files keep. Text loses its Unicode form and idle punctuation.

    >>> loose_key("Ｓt. John’s") == loose_key("st-johns"), loose_key("A+") == loose_key("A-")
    (True, False)
    >>> loose_key("TRUE") == loose_key(True), loose_key(np.float32(0.1)) == loose_key("0.1")
    (True, True)
    """
    value = look(value) if isinstance(value, str) else value
    key = answer_key(value)
    if isinstance(key, int):
        return key
    if not isinstance(value, float | np.floating):
        meaning = _identifier_key(value)
        if not isinstance(meaning, str):
            return meaning
    if isinstance(key, str):
        bare = _JOINS.sub("", _SILENT.sub("", key)) or key
        return _TRUTH.get(bare, bare)
    is_fraction = math.isfinite(key) and key % 1 != 0
    return float(np.float32(key)) if is_fraction and abs(key) < _LARGEST_FRACTION else key


def identifier_text(value: Any) -> str:
    """Return an identifier without outer spaces, or the ".0" that a float adds to a whole number.

    >>> identifier_text(7.0), identifier_text(" 7.0"), identifier_text("007")
    ('7', '7', '007')
    """
    return re.sub(r"^(-?[0-9]+)\.0$", r"\1", str(plain(value)).strip())


def _has_text(values: Iterable[Any]) -> bool:
    return any(isinstance(value, str) for value in values)


def _keys(cells: Sequence[Any], known: Sequence[Any], identifiers: bool) -> list[_Key]:
    """Return the keys by which cells are compared with known values, the strictest first."""
    if not identifiers:
        return [plain, answer_key, loose_key]
    if _has_text(cells) and _has_text(known):
        return [plain, identifier_text, _identifier_key]
    # A column of numbers has lost the difference between 007 and 7, or 1.1 and 1.10.
    return [plain, _identifier_key, loose_key]


def _places(cells: Sequence[Any], known: Sequence[Any], identifiers: bool) -> list[list[int]]:
    """Return for each cell the indices of the ``known`` values that it matches.

    Keys are tried from the strictest, and a cell keeps the matches of the first that finds any.
    """
    by_cell: list[list[int]] = [[] for _ in cells]
    taken: set[int] = set()
    for key in _keys(cells, known, identifiers):
        waiting = [n for n, places in enumerate(by_cell) if not places]
        if not waiting:
            break
        by_key: dict[Hashable, list[int]] = {}
        for place, value in enumerate(known):
            if place not in taken:
                by_key.setdefault(key(value), []).append(place)
        for n in waiting:
            by_cell[n] = by_key.get(key(cells[n]), [])
        if key is identifier_text:
            # Beside a cell "7", the cell "007" names someone else.
            taken = {places[0] for places in by_cell if places}
    return by_cell


def _has_labels(values: Iterable[Any]) -> bool:
    """Return whether some values are labels that say more than their codes, as "05" does not."""
    labels = (value for value in values if isinstance(value, Label))
    return any(answer_key(label) != label.code for label in labels)


def _places_by_code(
    cells: Sequence[Any], known: Sequence[Any], identifiers: bool
) -> list[list[int]]:
    """Return each cell's matches among ``known``, with each label replaced by its code.

    Nothing matches unless exactly one of the two sides has labels.
    """
    if _has_labels(cells) == _has_labels(known):
        # Two files may give one code different meanings, so between them only the words count.
        return [[] for _ in cells]
    cell_codes = [value.code if isinstance(value, Label) else value for value in cells]
    known_codes = [value.code if isinstance(value, Label) else value for value in known]
    return _places(cell_codes, known_codes, identifiers)


def _candidates(cells: Sequence[Any], known: Sequence[Any], identifiers: bool) -> list[list[int]]:
    """Return the places that each distinct cell may have, by its words or by its code."""
    by_words = _places(cells, known, identifiers)
    by_code = _places_by_code(cells, known, identifiers)
    pairs = list(zip(by_words, by_code, strict=True))
    if not any(words and code and words != code for words, code in pairs):
        return [words or code for words, code in pairs]
    # Some labels read as other labels' codes. A column holds the one or the other throughout.
    lead_of_words = sum(map(bool, by_words)) - sum(map(bool, by_code))
    if lead_of_words == 0:
        are_words = all(isinstance(value, str | bool | np.bool_) for value in cells)
        return by_words if are_words else by_code
    return by_words if lead_of_words > 0 else by_code


def find(column: pd.Series, known: Iterable[Any], *, identifiers: bool = False) -> Ints:
    """Return each cell's place among the ``known`` values; −1 if it is missing, or none of them.

    7, 7.0, "7" and "7.0" are one value; so are True and "TRUE", a label and its code, a date and
    its ISO text, and a decimal in single and in double precision. A cell that could be several of
    the known values is an error.

    With ``identifiers``, letter case and punctuation tell texts apart, and so do the ways of
    writing a fraction or a power: "2E3" is not "20E2".

    >>> find(pd.Series(["7.0", None, "TRUE", "2019-03-01", "x"]), [True, 7, pd.Period("2019-03")])
    array([ 1, -1,  0,  2, -1])
    """
    known = list(known)
    rows, distinct = pd.factorize(column)
    cells = list(distinct)
    places = []
    for cell, candidates in zip(cells, _candidates(cells, known, identifiers), strict=True):
        if len(candidates) > 1:
            advice = "Write it exactly as one of them."
            if identifiers:
                advice = f"Read it as text, as with identifiers=[{column.name!r}] in read_data."
            raise ValueError(
                f"Column {column.name!r} has {listed([cell])}, which could be any of "
                f"{listed(known[place] for place in candidates)}. {advice}"
            )
        places.append(candidates[0] if candidates else -1)
    # A gap's row is −1, which picks the entry at the end.
    return np.array([*places, -1], dtype=np.int64)[rows]


def matching(values: Iterable[Any], wanted: Any, *, by_code: bool = False) -> list[Any]:
    """Return those of a column's distinct values that the user's ``wanted`` names.

    A label is named by its code or by its words. Where both could be meant, a number means the
    code and text the words. With ``by_code``, text that reads as a number means the code too.
    """
    values = list(values)
    labels = [value for value in values if isinstance(value, Label)]
    key = loose_key(wanted)
    with_those_words = [values[place] for place in _places([wanted], values, identifiers=False)[0]]
    with_those_words = with_those_words or [
        label for label in labels if loose_key(label.wording) == key
    ]
    if not labels:
        return with_those_words
    with_that_code = [label for label in labels if loose_key(label.code) == key]
    if isinstance(wanted, bool | np.bool_) or answer_key(wanted) in _TRUTH:
        # The label "True" need not have the code 1.
        return with_those_words or with_that_code
    if not isinstance(wanted, str) or (by_code and (with_that_code or is_number(wanted))):
        return with_that_code
    return with_those_words or with_that_code


def is_among(column: pd.Series, constants: Iterable[Any]) -> Flags:
    """Return whether each cell is one of some constants, in any spelling. A gap is none.

    A labelled column is searched as :func:`matching` does it.

    >>> is_among(pd.Series([np.float32(0.1), 7, 8, None]), ["7.0", 0.1])
    array([ True,  True, False, False])
    """
    rows, distinct = pd.factorize(column)
    cells = list(distinct)
    if any(isinstance(value, Label) for value in cells):
        named = {label for constant in constants for label in matching(cells, constant)}
        flags = [value in named for value in cells]
    else:
        keys = set(map(loose_key, constants))
        flags = [loose_key(value) in keys for value in cells]
    return np.array([*flags, False], dtype=bool)[rows]
