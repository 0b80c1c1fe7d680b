"""Look through a column of numbers for values that are probably not what they seem."""

import numpy as np
import pandas as pd

from pymc_moe.data.labels import decoded, labels_of
from pymc_moe.data.non_answers import is_no_class
from pymc_moe.data.stray_codes import codes_among_classes, likely_codes, sure_codes
from pymc_moe.data.wording import listed, plain, rows_text
from pymc_moe.kernels.arrays import Flags, Floats
from pymc_moe.validation import doubt


def gross_outliers(values: Floats) -> Floats:
    """Return the few values that lie far beyond the others, allowing for a heavy tail.

    Distances from the median are compared by their ratios. The next twenty give the tail's own
    typical log ratio (Hill's estimator), so that incomes and the like raise no alarm.
    """
    distance = np.abs(values - np.median(values))
    order = np.argsort(-distance)[: np.count_nonzero(distance)]
    log_distances = np.log(distance[order])
    most_outliers = min(max(2, len(values) // 30), len(log_distances) - 12)
    log_ratios = -np.diff(log_distances[: max(most_outliers, 0) + 1])
    # The outliers may end wherever a distance is over three times the next. Try the most first.
    candidates = np.flatnonzero(log_ratios > np.log(3.0)) + 1
    for n_outliers in reversed(candidates):
        tail = log_distances[n_outliers : n_outliers + 21]
        if log_ratios[n_outliers - 1] > 7 * (tail - tail[-1]).mean():
            return values[order[:n_outliers]]
    return values[:0]


def _numbers_in(column: pd.Series) -> Floats:
    """Return a column's numbers, NaN where missing; or NaN throughout if it holds anything else."""
    parsed = column
    if column.dtype.kind == "O":
        parsed = pd.to_numeric(column.astype(object), errors="coerce")
    if parsed.dtype.kind not in "iuf" or parsed.count() < column.count():
        return np.full(len(column), np.nan)
    return parsed.to_numpy(float, na_value=np.nan)


def _occurring(values: Floats, cells: Floats, among: Flags | None) -> Floats:
    """Return those of the ``values`` that occur ``among`` certain rows, if these are given."""
    return values if among is None else values[np.isin(values, cells[among])]


def _declaration(name: object, values: Floats) -> str:
    return f"missing={{{name!r}: {list(map(plain, values[:9]))}}}"


def complaint_of_codes(
    column: pd.Series, is_rating: bool = False, among: Flags | None = None
) -> str:
    """Return a message if a column surely has codes for no answer, and otherwise "".

    If ``among``, (N,), flags some rows, only the codes that occur in those count.
    """
    labels = {label.code: label for label in labels_of(column)}
    cells = _numbers_in(decoded(column))
    values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
    flags = sure_codes(values, counts, is_rating or bool(labels))
    codes = _occurring(values[flags], cells, among)
    if len(codes) == 0:
        return ""
    name = column.name
    usual = values[~flags]
    return (
        f"Column {name!r} has {listed(labels.get(code, code) for code in codes)} in "
        f"{rows_text(int(np.isin(cells, codes).sum()))}, while its other values run from "
        f"{usual[0]:g} to {usual[-1]:g}. That looks like a code for no answer. If it is one, "
        f"declare it with {_declaration(name, codes)}. If it is a real value, keep it with "
        f"missing={{{name!r}: []}}."
    )


def complaint_of_labels(column: pd.Series) -> str:
    """Return a message if a known class's label may mean "not known", and otherwise ""."""
    suspects = [label for label in column.dropna().unique() if is_no_class(label)]
    is_suspect = column.isin(suspects).to_numpy()
    if not suspects and not labels_of(column):
        cells = _numbers_in(column)
        values, counts = np.unique(cells[~np.isnan(cells)], return_counts=True)
        suspects = list(values[codes_among_classes(values, counts)])
        is_suspect = np.isin(cells, suspects)
    if not suspects:
        return ""
    name = column.name
    codes = [plain(getattr(label, "code", label)) for label in suspects]
    return (
        f"The labels in column {name!r} have {listed(suspects)} in "
        f"{rows_text(int(is_suspect.sum()))}. That looks like a code for no answer, and would "
        f"become a class. If it is one, declare it with missing={{{name!r}: {codes}}}. If it is a "
        f"real class, keep it with missing={{{name!r}: []}}."
    )


def refuse_codes(column: pd.Series) -> None:
    """Raise if an amount surely has codes for no answer."""
    complaint = complaint_of_codes(column)
    if complaint:
        raise ValueError(complaint)


def screen(column: pd.Series, is_amount: bool, among: Flags | None = None) -> None:
    """Warn of what may be codes for no answer and, in an amount, of gross outliers.

    An amount is a column whose numbers count by their size, and not as categories. If ``among``,
    (N,), flags some rows, only the values that occur in those count.
    """
    name = column.name
    cells = _numbers_in(column)
    present = cells[~np.isnan(cells)]
    values, counts = np.unique(present, return_counts=True)
    if len(values) < 3:
        return
    codes = values[likely_codes(values, counts)]
    usual = present[~np.isin(present, codes)]
    outliers = np.unique(gross_outliers(usual)) if is_amount else usual[:0]
    usual = usual[~np.isin(usual, outliers)]
    harm = "It is taken as an answer like the others, with estimates of its own."
    if is_amount:
        harm = (
            "Taken as real, such values distort this column's estimates, and can hide an effect "
            "or make a class of their own."
        )

    def warn_of(suspects: Floats, what: str, advice: str) -> None:
        odd = _occurring(suspects, cells, among)
        if len(odd):
            doubt(
                f"Column {name!r} has {what} in {rows_text(int(np.isin(cells, odd).sum()))}. "
                f"{harm} {advice}",
                private=f"It has {listed(odd)}, while its other values run from {usual.min():g} to "
                f"{usual.max():g}. To declare that, give {_declaration(name, odd)}.",
            )

    warn_of(codes, "what looks like a code for no answer", "If it is one, declare it missing.")
    warn_of(
        outliers, "gross outliers", "Correct them, transform the column, or declare them missing."
    )


def few_values(values: Floats) -> Floats:
    """Return a response's distinct values if, as on a rating scale, they are few; else none."""
    values = values[~np.isnan(values)]
    distinct = np.unique(values)
    return distinct if len(distinct) <= min(11, len(values) / 4) else distinct[:0]
