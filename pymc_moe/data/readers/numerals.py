"""Read one cell's text as a number, or as a gap."""

import re
from typing import Any

import numpy as np
import pandas as pd

_NOTHING = {"", "na", "n/a", "#n/a", "nan", "null", "#null!", "<na>", ".", "*"}
# Excel's errors, in any language: #DIV/0!, #VALUE!, #NAME?, #N/A.
_ERROR = re.compile(r"#(?:[¡¿]?[^\W\d_a-z]{3,}(?:/0)?[!?]|N/[ADB]|NV)")
# From full-width characters, and the minus sign, to ASCII.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {ord("−"): ord("-")}
# By decimal mark, a number whose thousands may be grouped by the other mark or by spaces.
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group}' \u00a0\u202f]\d{{3}})+|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, group in {".": ",", ",": "."}.items()
}
# Cells as programs write them, each ended by a NUL: unpadded, and short enough for a float.
_PLAIN = {
    mark: re.compile(
        rf"(?:-?(?:0|[1-9][0-9]{{0,14}})(?:[{mark}][0-9]+)?(?:[eE][-+][0-9]{{2}})?\0)*+"
    )
    for mark in ".,"
}


def is_error(cell: object) -> bool:
    """Return whether a cell holds a spreadsheet's error, such as #DIV/0!."""
    return isinstance(cell, str) and bool(_ERROR.fullmatch(cell))


def is_gap(cell: object) -> bool:
    """Return whether a cell is empty, or holds what programs write for a missing number."""
    return isinstance(cell, str) and (cell.casefold() in _NOTHING or is_error(cell))


def signed(cell: str) -> str:
    """Write full-width digits, and an accountant's negatives, in the usual way.

    >>> signed("(3.5)"), signed("3.5-"), signed("１２．５")
    ('-3.5', '-3.5', '12.5')
    """
    cell = cell if cell.isascii() else cell.translate(_NARROW)
    if cell.endswith((")", "-")):
        negative = re.fullmatch(r"\(([\d.,' ]+)\)|([\d.,' ]+)-", cell)
        if negative:
            return "-" + (negative[1] or negative[2]).strip()
    return cell


def number(cell: Any, mark: str) -> Any:
    """Return a cell as a number if it is one with this decimal mark, and otherwise as it is."""
    if not isinstance(cell, str):
        return cell
    text = signed(cell)
    if not _PATTERNS[mark].fullmatch(text):
        return cell
    digits = re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", ".")
    return int(digits) if digits.lstrip("+-").isdigit() else float(digits)


def plain_numbers(cells: np.ndarray, mark: str) -> np.ndarray | None:
    """Return what :func:`number` would, in a tenth of the time, if all cells are plain or gaps.

    >>> plain_numbers(np.array(["1,5", "", "-2"], object), ",")
    array([ 1.5,  nan, -2. ])
    """
    if pd.api.types.infer_dtype(cells) != "string":
        return None
    filled = (cells != "") & (cells != "NA") & (cells != ".")
    text = "\0".join(cells[filled])
    if not _PLAIN[mark].fullmatch(text + "\0"):
        return None
    values = np.full(len(cells), np.nan)
    values[filled] = list(map(float, text.replace(",", ".").split("\0")))
    is_whole = filled.all() and not any(sign in text for sign in (mark, "e", "E"))
    return values.astype(np.int64) if is_whole else values


def possible_marks(cell: str) -> list[str]:
    """Return the decimal marks with which a cell is a number.

    >>> possible_marks("1,5"), possible_marks("1,500"), possible_marks("one")
    ([','], ['.', ','], [])
    """
    text = signed(cell)
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]
