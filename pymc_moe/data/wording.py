"""Values and counts as messages quote them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def plain(value: Any) -> Any:
    """Return a cell as a plain Python value, with whole numbers as integers."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value if isinstance(value, bool | int | float | str) else str(value)


def _quoted(value: Any) -> str:
    """Return a value as Python writes it, and a label with its code, unless that is the label."""
    code = getattr(value, "code", value)
    if code is not value and str(code) != value:
        return f"{plain(value)!r} (code {code})"
    return repr(plain(value))


def listed(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values, with the codes of any labels, for a message."""
    quoted = list(map(_quoted, values))
    text = ", ".join(quoted[:most])
    if len(quoted) > most:
        text += f" and {len(quoted) - most:,} more"
    return text


def joined(texts: Sequence[str]) -> str:
    """Return "a, b and c"."""
    all_but_last = ", ".join(texts[:-1])
    last = texts[-1] if texts else ""
    if all_but_last and last:
        return f"{all_but_last} and {last}"
    return all_but_last or last


def rows_text(n: int) -> str:
    """Return "1 row" or "2 rows"."""
    return "1 row" if n == 1 else f"{n:,} rows"


def declare_missing(name: object, value: object) -> str:
    """Return the advice that ends a message about a stray value."""
    return f"If it means no answer, declare it with missing={{{name!r}: [{plain(value)!r}]}}."


def declare_missing_in_new_rows(name: Any, values: Iterable[Any]) -> str:
    """Return the advice on stray values in new rows, for which a model takes no ``missing``."""
    codes = [plain(getattr(value, "code", value)) for value in values][:9]
    return (
        "If that means no answer, empty those cells, or read the file with "
        f"missing={{{name!r}: {codes}}} (an argument of read_data)."
    )
