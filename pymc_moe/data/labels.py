"""Answers that have a code and a label, as in SPSS, Stata and SAS files.

The label is what a reader sees. The code says which answer it is, and where it lies on a scale.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import plain

# The attribute of a frame that has, by column and code, the labels of columns that stay numbers.
# pandas.read_spss keeps them there too.
VALUE_LABELS = "variable_value_labels"


class Label(str):
    """A category that knows its ``code``, so that it survives renaming, filtering and merging.

    ``book`` has the file's own label of every code, whether or not anyone gave that answer.
    """

    code: Any
    book: Mapping[Any, str]

    @classmethod
    def of(cls, shown: str, code: Any, book: Mapping[Any, str]) -> "Label":
        """Return the category with the text ``shown``, its ``code`` and the file's ``book``."""
        label = cls(shown)
        label.code = code
        label.book = book
        return label

    @property
    def wording(self) -> str:
        """The file's label, which other codes may share."""
        return self.book[self.code]


def distinct_labels(wordings: Mapping[Any, str]) -> dict[Any, Label]:
    """Return each code's category. A blank label shows the code, and a shared one adds it.

    >>> list(distinct_labels({1: "Low", 2: "-", 3: "-", 4: " "}).values())
    ['Low', '- (2)', '- (3)', '4']
    """
    texts = {plain(code): " ".join(str(text).split()) for code, text in wordings.items()}
    shown = {code: text or str(code) for code, text in texts.items()}
    # A text with its code added may equal another label, so repeat until all differ.
    while True:
        tally = Counter(text.casefold() for text in shown.values())
        if len(tally) == len(shown):
            break
        for code, text in shown.items():
            if tally[text.casefold()] > 1:
                shown[code] = f"{text} ({code})"
    return {code: Label.of(text, code, texts) for code, text in shown.items()}


def categories(values: Iterable[Any]) -> pd.Index:
    """Return values as a categorical's categories. pandas would turn labels into plain text."""
    values = list(values)
    has_labels = any(isinstance(value, Label) for value in values)
    return pd.Index(values, dtype=object if has_labels else None)


def labels_of(column: object) -> list[Label]:
    """Return a column's categories if all of them know their codes, and otherwise none."""
    dtype = getattr(column, "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype):
        return []
    levels = list(dtype.categories)
    return levels if all(isinstance(level, Label) for level in levels) else []


def has_numeric_codes(column: object) -> bool:
    """Return whether a column has labels, and numbers behind them."""
    labels = labels_of(column)
    return bool(labels) and not any(isinstance(label.code, str) for label in labels)


def decoded(column: Any) -> Any:
    """Return a labelled column's numeric codes, and anything else as it is."""
    if not (isinstance(column, pd.Series) and has_numeric_codes(column)):
        return column
    # The place of a gap, −1, picks the NaN at the end.
    codes = np.array([*(label.code for label in labels_of(column)), np.nan])
    return pd.Series(codes[column.cat.codes], column.index, name=column.name)


def value_labels(frame: pd.DataFrame, name: str) -> Sequence[Label]:
    """Return the labels of a column: its categories, or those that some of its numbers have."""
    if not pd.api.types.is_numeric_dtype(frame[name]):
        return labels_of(frame[name])
    books = frame.attrs.get(VALUE_LABELS)
    book = books.get(name) if isinstance(books, Mapping) else None
    if not isinstance(book, Mapping):
        return []
    # Parquet stores attributes as JSON, whose keys are text.
    codes = pd.to_numeric(pd.Series(list(book), dtype=object), errors="coerce")
    pairs = zip(codes, book.values(), strict=True)
    return list(distinct_labels({code: text for code, text in pairs if pd.notna(code)}).values())
