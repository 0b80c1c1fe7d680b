"""Read a data file of any supported kind."""

import gzip
import os
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.readers import cells, grid, labelled, text, workbook
from pymc_moe.data.spelling import loose_key
from pymc_moe.validation import DataWarning, check_choice, require_package, warn

_LABELLED = (".sav", ".zsav", ".por", ".dta")
# The package that each kind of file needs, and the extra that installs it.
_NEEDS = {
    ".xlsx": ("openpyxl", "excel"), ".xlsm": ("openpyxl", "excel"), ".xls": ("xlrd", "excel"),
    ".parquet": ("pyarrow", "parquet"), **dict.fromkeys(_LABELLED, ("pyreadstat", "spss")),
}  # fmt: skip


def read_data(
    path: str | os.PathLike[str],
    columns: Iterable[str] | None = None,
    *,
    missing: Iterable[Any] | Mapping[str, Any] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    """Read CSV or TSV (also gzipped), Excel, Parquet, SPSS or Stata, as people save them.

    Title rows, empty rows and stray spaces are passed over. Encoding, separator and decimal mark
    are found from the file; where it is ambiguous, an error says what to give.

    Parameters
    ----------
    path : path
    columns : list of str, optional
        Read only these, where the file has them, so that oddities in the others do not matter.
        Their letter case may differ from the file's.
    missing : list or dict, optional
        Values that mean no answer, in every column or by column. In SPSS and Stata files they may
        be codes or labels, and those that the file declares are missing already.
    sheet : str, optional
        Needed for a workbook with several tables.
    encoding, separator, decimal : str, optional

    Returns
    -------
    pandas.DataFrame
        The rows of a text file or sheet are indexed by their number in it. Variable labels are in
        ``attrs["column_names_to_labels"]``, from which tables and plots take them.
    """
    path, wanted = Path(path), None if columns is None else list(columns)
    check_choice((None, ".", ","), decimal=decimal)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    suffix, labels, titles = path.suffix.lower(), dict[str, Any](), dict[str, Any]()
    if suffix in _NEEDS:
        require_package(f"Reading {suffix} files", *_NEEDS[suffix])
    try:
        if suffix == ".parquet" or suffix in _LABELLED:
            if suffix in _LABELLED:
                frame, labels, titles = labelled.read_labelled(path)
            else:
                frame = pd.read_parquet(path)
            n_stored, frame = frame.shape[1], frames.as_frame(frame)
            # A column that is stored as the index stays there, unless it is asked for.
            asked = [*(wanted or ()), *(missing if isinstance(missing, Mapping) else ())]
            unasked = set(range(n_stored, frame.shape[1])) - set(_places(list(frame), asked))
            names = list(frame.columns)
            frame = frame.iloc[:, [p for p in _places(names, wanted) if p not in unasked]]
        else:
            if suffix in _NEEDS:
                rows, hollows = workbook.read_sheet(path, sheet)
            else:
                raw = gzip.decompress(path.read_bytes()) if suffix == ".gz" else path.read_bytes()
                (rows, separator), hollows = text.split(text.decode(raw, encoding), separator), []
            table = grid.table_in(rows)
            places = _places(names := list(table.columns), wanted)
            workbook.warn_of_hollows(hollows, table.index, places)
            frame = cells.typed(table, places, separator, decimal)
    except (ValueError, EOFError, gzip.BadGzipFile, zipfile.BadZipFile) as error:
        raise ValueError(f"Cannot read {str(path)!r}. {error}") from None
    renamed = _respell(list(frame.columns), wanted or ())
    frame = frame.rename(columns=renamed)
    labels = {renamed.get(name, name): own for name, own in labels.items()}
    codes = frames.missing_codes(missing, list(frame.columns))
    _check_declared([name for name in codes if name not in (wanted or ())], names)
    for name in dict.fromkeys(frame.columns):
        if name in labels:
            frame[name] = labelled.apply_labels(frame[name], labels[name], codes.get(name, ()))
            frames.mark_settled(frame, name, codes.get(name, ()))
            frames.mark_order(frame, name)
        elif name in codes:
            frame[name] = frames.select(frame, [name], codes)[name]
    if titles := {renamed.get(name, name): text for name, text in titles.items() if text}:
        frame.attrs[frames.VARIABLE_LABELS] = {n: titles[n] for n in frame if n in titles}
    return frame


def _check_declared(declared: Sequence[str], names: Sequence[str]) -> None:
    """Codes declared for a column that the file lacks would be left in as real values."""
    for name in (name for name in declared if name not in names):
        close = frames.closest(name, names)
        message = f"missing names the column {name!r}, which the file does not have."
        message += f" Did you mean {close!r}?" if close else ""
        if close and loose_key(close) == loose_key(name):
            raise ValueError(message)
        warn(message, DataWarning)


def _respell(names: Sequence[str], wanted: Sequence[str]) -> dict[str, str]:
    """Map each column that differs from a wanted one only in letter case to the wanted name."""
    renamed = {}
    for name in (name for name in wanted if name not in names):
        alike = [other for other in names if other.casefold() == name.casefold()]
        if len(alike) == 1 and alike[0] not in wanted:
            renamed[alike[0]] = name
    return renamed


def _places(names: Sequence[str], wanted: Sequence[str] | None) -> list[int]:
    """Return where the wanted columns are. Near misses are kept, for a later error to suggest."""
    if wanted is None:
        return list(range(len(names)))
    near = {
        (frames.closest(name, names) or name).casefold() for name in wanted if name not in names
    }
    return [place for place, name in enumerate(names) if name in wanted or name.casefold() in near]
