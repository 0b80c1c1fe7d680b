"""Join an item's waves into one column, so that an answer is the same at each."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from pymc_moe.data.labels import categories, distinct_labels, labels_of, value_labels
from pymc_moe.data.values import loose_key
from pymc_moe.data.wording import plain

# A file's label of each code.
Book = dict[Any, str]


def _book(frame: pd.DataFrame, column: str) -> Book:
    """Return a column's label of each code, whether or not anyone gave that answer."""
    labels = value_labels(frame, column)
    if not labels:
        return {}
    return dict(labels[0].book) | {label.code: label.wording for label in labels}


def _codes(column: pd.Series) -> pd.Series:
    """Return the codes behind a column's labels, or the column itself if it has none."""
    labels = labels_of(column)
    if not labels:
        return column
    codes = pd.Series([label.code for label in labels])
    return codes.reindex(column.cat.codes.to_numpy())


def _joined(parts: Sequence[pd.Series]) -> pd.Series:
    """Join columns. One that is all gaps has no say in the type."""
    example = next((part for part in parts if part.notna().any()), parts[0])
    blank = example.iloc[:0].reset_index(drop=True).reindex(range(len(example)))
    return pd.concat([part if part.notna().any() else blank for part in parts], ignore_index=True)


def _by_values(parts: Sequence[pd.Series]) -> pd.Series:
    """Join columns by their values as shown, and not by codes.

    Ordered categories stay ordered if one wave has them all.
    """
    joined = _joined([part.astype(object) if part.dtype == "category" else part for part in parts])
    scales = [part.cat for part in parts if part.dtype == "category"]
    if not scales:
        return joined
    longest = max(scales, key=lambda scale: len(scale.categories))
    known = list(dict.fromkeys([*longest.categories, *joined.dropna().unique()]))
    is_ordered = bool(longest.ordered) and len(known) == len(longest.categories)
    return joined.astype(pd.CategoricalDtype(categories(known), is_ordered))


def _conflict(books: dict[str, Book], used: set[Any]) -> str | None:
    """Describe the first way in which two columns label the ``used`` codes differently, if any.

    Either one code has two labels, or one label has two codes. ``books`` is by column.
    """
    first_column: dict[Any, str] = {}
    for column, book in books.items():
        keys = {code: loose_key(wording) for code, wording in book.items() if code in used}
        for code, key in keys.items():
            other = first_column.setdefault(code, column)
            if loose_key(books[other][code]) != key:
                return (
                    f"code {code} is {books[other][code]!r} in {other!r}, but {book[code]!r} in "
                    f"{column!r}"
                )
        for code, other in first_column.items():
            wording = books[other][code]
            moved = [new for new, key in keys.items() if key == loose_key(wording)]
            if code not in book and moved and wording and moved[0] not in books[other]:
                return f"{wording!r} is code {code} in {other!r}, but {moved[0]} in {column!r}"
    return None


def _recoded(codes: pd.Series, book: Book, target: Book) -> pd.Series | None:
    """Translate a wave's codes, labelled by ``book``, to the codes of those labels in ``target``.

    Return None unless each has exactly one.
    """
    by_wording: dict[Any, list[Any]] = {}
    for code, wording in target.items():
        by_wording.setdefault(loose_key(wording), []).append(code)
    new_codes = {}
    for code in codes.dropna().unique():
        candidates = by_wording.get(loose_key(book[code]), []) if code in book else []
        if len(candidates) != 1:
            return None
        new_codes[code] = candidates[0]
    return codes.map(new_codes)


def _in_one_coding(
    codes: dict[str, pd.Series], books: dict[str, Book]
) -> tuple[list[pd.Series], Book] | None:
    """Return all waves in the codes of the first that has every answer's label, if one has."""
    for target in books.values():
        recoded = [_recoded(codes[column], books[column], target) for column in codes]
        usable = [part for part in recoded if part is not None]
        if len(usable) == len(recoded):
            return usable, target
    return None


def stacked(
    frame: pd.DataFrame, columns: Sequence[str | None], match: str | None
) -> tuple[pd.Series, Book]:
    """Return an item's waves one after another, and their labels if they stay numbers.

    ``columns`` names the item's column at each wave, or has None where it was not asked. If the
    waves' labels disagree, ``match`` says whether equal "codes" or equal "labels" are one answer.
    """
    asked = [column for column in dict.fromkeys(columns) if column is not None]
    blank = pd.Series(index=frame.index, dtype=float)
    parts = [blank if column is None else frame[column] for column in columns]
    asked = [column for column in asked if frame[column].notna().any()]
    books = {column: _book(frame, column) for column in asked}
    codes = {column: _codes(frame[column]) for column in asked}
    has_words = any(
        not books[name] and not pd.api.types.is_numeric_dtype(codes[name]) for name in asked
    )
    if has_words or not any(books.values()):
        return _by_values(parts), {}

    # Where two waves label a code, the earlier one's label is kept.
    book = {
        code: text for wave_book in reversed(books.values()) for code, text in wave_book.items()
    }
    used = {plain(code) for part in codes.values() for code in part.dropna().unique()}
    conflict = None if match == "codes" else _conflict(books, used)
    if conflict:
        agreed = _in_one_coding(codes, books)
        is_labelled = all(labels_of(frame[column]) for column in asked)
        if agreed:
            recoded, book = agreed
            codes = dict(zip(codes, recoded, strict=True))
        elif match == "labels" and is_labelled:
            texts = _by_values(parts)
            return texts.cat.rename_categories(map(str, texts.cat.categories)), {}
        else:
            other_way = ", or match='labels' if equal labels are" if is_labelled else ""
            raise ValueError(
                f"An item's waves have different labels: {conflict}. Recode one of them. Or give "
                f"match='codes' if equal codes are equal answers{other_way}."
            )
    joined = _joined([blank if column is None else codes.get(column, blank) for column in columns])
    places, values = pd.factorize(joined, sort=True)
    labels = distinct_labels(book)
    if not any(labels_of(part) for part in parts) or not all(code in labels for code in values):
        return joined, book
    answers = pd.Categorical.from_codes(places, categories(labels[code] for code in values))
    return pd.Series(answers), {}
