"""Read a data file of any supported kind."""

import gzip
import os
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.identifiers import (
    MERGED_SPELLINGS,
    STORED_AS_FLOATS,
    as_text,
    holds_floats,
    is_long,
    warn_of_rounding,
)
from pymc_moe.data.labels import VALUE_LABELS, labels_of
from pymc_moe.data.readers import cells, labelled, parquet, text, workbook
from pymc_moe.data.values import loose_key
from pymc_moe.validation import DataWarning, check_choice, require_package, warn

_WORKBOOKS = (".xlsx", ".xlsm", ".xls")


def read_data(
    path: str | os.PathLike[str],
    columns: Iterable[str] | Callable[[str], bool] | None = None,
    *,
    missing: Iterable[Any] | Mapping[str, Any] | None = None,
    identifiers: Iterable[str] = (),
    names: Iterable[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), Excel, Parquet, SPSS, Stata or SAS, as people save them.

    Title rows, empty rows and stray spaces are passed over. Encoding, separator and decimal mark
    are found from the file; where it is ambiguous, an error says what to give.

    Parameters
    ----------
    path : path
    columns : list of str or function, optional
        Read only these, where the file has them, so that oddities in the others do not matter.
        Their letter case may differ from the file's. A function picks by each column's name.
    missing : list or dict, optional
        Values that mean no answer, in every column or by column. Where values have labels, give
        either. Those that the file declares are missing already.
    identifiers : list of str
        Columns to keep as text, so that 1.1 is not 1.10, and no digit is lost.
    names : list of str, optional
        The names of all columns of a text file or sheet that has no header.
    sheet : str, optional
        Needed for a workbook with several tables.
    encoding, separator, decimal : str, optional

    Returns
    -------
    pandas.DataFrame
        The rows of a text file or sheet are indexed by their number in it. A column whose values
        all have labels is categorical, and each of its categories has the attribute ``code``.
        Variable labels are in ``attrs["column_names_to_labels"]``, for tables and plots.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    check_choice((None, ".", ","), decimal=decimal)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    _require_reader(suffix)
    text_columns = _as_list(identifiers)
    header = None if names is None else _as_list(names)
    wanted = None if columns is None or callable(columns) else [*_as_list(columns), *text_columns]
    named = wanted or text_columns
    # What the file says of its columns, and the names of them all.
    labels: labelled.Labels = {}
    titles: dict[str, Any] = {}
    merged: dict[str, list[str]] = {}
    all_names: list[str] = []

    def choose(in_file: list[str]) -> list[int]:
        """Return the places of the columns to read, and keep the names of all for later."""
        all_names[:] = in_file
        if callable(columns):
            accepted = {place for place, name in enumerate(in_file) if columns(name)}
            return sorted({*accepted, *_places(in_file, text_columns)})
        return _places(in_file, wanted)

    has_types = suffix == ".parquet" or suffix in labelled.KINDS
    try:
        if header is not None and has_types:
            raise ValueError("It names its own columns, so give no names=.")
        if suffix in labelled.KINDS:
            frame, labels, titles = labelled.read_labelled(path, encoding, choose)
            frame = frames.as_frame(frame)
        elif suffix == ".parquet":
            stored = parquet.read_parquet(path, choose)
            frame = frames.as_frame(stored)
            all_names += list(frame)
            # A column that is stored as the index stays there, unless it is asked for.
            asked = list(named)
            if isinstance(missing, Mapping):
                asked += map(str, missing)
            if callable(columns):
                asked += filter(columns, frame.columns)
            kept = {*range(stored.shape[1]), *_places(list(frame), asked)}
            frame = frame.iloc[:, sorted(kept)]
        else:
            if suffix in _WORKBOOKS:
                table = workbook.read_workbook(path, sheet, header, choose)
            else:
                table, separator = text.read_text(path, header, choose, encoding, separator)
            kept_text = {*text_columns, *_respell(all_names, text_columns)}
            frame, merged = cells.typed(table, separator, decimal, kept_text)
    except (ValueError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"Cannot read {str(path)!r}. {error}") from None
    renamed = _respell(list(frame.columns), named)
    frame = frame.rename(columns=renamed)
    frames.require_columns(frame, text_columns if columns is None else ())
    codes = frames.missing_codes(missing, list(frame.columns))
    _check_declared([name for name in codes if name not in named], all_names)
    labels = _renamed(labels, renamed)
    titles = _renamed(titles, renamed)
    stored_as_floats = []
    for name in dict.fromkeys(frame.columns):
        if name in labels:
            frame[name] = labelled.apply_labels(frame[name], labels[name], codes.get(name, ()))
        elif name in codes:
            frame[name] = frames.select(frame, [name], codes)[name]
        if name in text_columns and not labels_of(frame[name]):
            if frame[name].dtype.kind == "f" and is_long(frame[name]):
                warn_of_rounding(frame[name])
            if holds_floats(frame[name]):
                stored_as_floats.append(name)
            frame[name] = as_text(frame[name])
        elif has_types:
            frame[name] = cells.with_padded_codes(frame[name])
    attributes = {
        frames.VARIABLE_LABELS: {name: titles[name] for name in frame if titles.get(name)},
        VALUE_LABELS: {
            name: labels[name] for name in frame if name in labels and not labels_of(frame[name])
        },
        MERGED_SPELLINGS: _renamed(merged, renamed),
        STORED_AS_FLOATS: stored_as_floats,
        frames.KEPT_WHOLE: [name for name in frame if codes.get(name) == []],
    }
    # pandas warns of a frame in over a hundred pieces, which a copy joins.
    frame = frame.copy()
    frame.attrs.update({key: by_column for key, by_column in attributes.items() if by_column})
    return frame


def _require_reader(suffix: str) -> None:
    """Raise unless the packages are installed that read files with this ending."""
    what = f"Reading {suffix} files"
    if suffix in _WORKBOOKS:
        require_package(what, "python_calamine", extra="excel", package="python-calamine")
        require_package(what, "openpyxl", extra="excel")
    elif suffix == ".parquet":
        require_package(what, "pyarrow", extra="parquet")
    elif suffix in labelled.KINDS:
        require_package(what, "pyreadstat", extra=labelled.KINDS[suffix].extra)


def _as_list(names: Iterable[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(map(str, names))


def _renamed(by_column: Mapping[str, Any], renamed: Mapping[str, str]) -> dict[str, Any]:
    return {renamed.get(name, name): value for name, value in by_column.items()}


def _check_declared(declared: Sequence[str], names: Sequence[str]) -> None:
    """Warn of codes for a column that the file lacks, and raise if it is only misspelt.

    Such codes would be left in the data as real values.
    """
    for name in declared:
        if name in names:
            continue
        close = frames.closest(name, names)
        message = f"missing names the column {name!r}, which the file does not have."
        if close:
            message += f" Did you mean {close!r}?"
        if close and loose_key(close) == loose_key(name):
            raise ValueError(message)
        warn(message, DataWarning)


def _respell(names: Sequence[str], wanted: Sequence[str]) -> dict[str, str]:
    """Map each column that differs from a wanted one only in letter case to the wanted name."""
    renamed = {}
    for name in wanted:
        if name in names:
            continue
        alike = [other for other in names if other.casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            renamed[alike[0]] = name
    return renamed


def _places(names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    """Return the indices of the ``wanted`` columns among a file's ``names``; all, for None.

    For one that is absent, the closest name is read, so that a later error can suggest it.
    """
    if wanted is None:
        return list(range(len(names)))
    near = {
        (frames.closest(name, names) or name).casefold() for name in wanted if name not in names
    }
    return [place for place, name in enumerate(names) if name in wanted or name.casefold() in near]
