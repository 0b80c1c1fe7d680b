"""SPSS, Stata and SAS files, with their value labels and declared missing codes."""

import codecs
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.labels import categories, distinct_labels
from pymc_moe.data.non_answers import non_answers
from pymc_moe.data.readers.size import check_size
from pymc_moe.data.readers.table import Choose
from pymc_moe.data.stray_codes import likely_codes
from pymc_moe.data.values import loose_key, matching
from pymc_moe.data.wording import listed
from pymc_moe.validation import DataWarning, warn


class FileKind(NamedTuple):
    """How one kind of file is read.

    Attributes
    ----------
    reader : the name of pyreadstat's function
    program : that writes such files, for messages
    extra : of this package, which installs the reader
    """

    reader: str
    program: str
    extra: str


KINDS = {
    ".sav": FileKind("read_sav", "SPSS", "spss"),
    ".zsav": FileKind("read_sav", "SPSS", "spss"),
    ".por": FileKind("read_por", "SPSS", "spss"),
    ".dta": FileKind("read_dta", "Stata", "stata"),
    ".xpt": FileKind("read_xport", "SAS transport", "sas"),
    ".sas7bdat": FileKind("read_sas7bdat", "SAS", "sas"),
}
# By column, the label of each code.
Labels = dict[str, dict[Any, str]]
# The peak while pyreadstat reads a cell, and what a text takes beside its characters.
_BYTES_PER_CELL = 24
_BYTES_PER_TEXT = 60


def _iconv_name(encoding: str) -> str:
    """Return a Python encoding's name as iconv spells it, which is what pyreadstat takes."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        raise ValueError(f"There is no encoding called {encoding!r}.") from None
    return {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}.get(name, name.replace("euc_", "euc-"))


def _catalogue_labels(path: Path, formats: Mapping[str, str], options: dict[str, Any]) -> Labels:
    """Return the value labels that SAS keeps in a file of their own, beside the data."""
    import pyreadstat

    places = path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")
    catalogue = next(filter(Path.is_file, places), None)
    if catalogue is None or not formats:
        return {}
    try:
        sets = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise ValueError(
            f"The catalogue of its value labels, {catalogue.name!r}, cannot be read ({error}). To "
            "read the codes without their labels, move the catalogue to another folder."
        ) from None
    by_format = {_format_name(name): labels for name, labels in sets.items()}
    used = {column: _format_name(name) for column, name in formats.items()}
    return {column: by_format[name] for column, name in used.items() if name in by_format}


def _format_name(written: str) -> str:
    """Return a SAS format without its width. No format's own name ends in a digit.

    >>> _format_name("$sex6."), _format_name("Q1F8.2")
    ('$SEX', 'Q1F')
    """
    return written.rstrip("0123456789.").upper()


def _check_labelled_size(path: Path, metadata: Any, chosen: list[str]) -> None:
    """Raise if the chosen columns would not fit in memory, by the file's description of itself."""
    widths = metadata.variable_storage_width
    n_rows = metadata.number_rows
    if n_rows is None or n_rows <= 0:
        # Transport and portable files do not count their rows, and are not compressed.
        n_rows = path.stat().st_size // max(1, sum(width or 8 for width in widths.values()))
    per_row = len(chosen) * _BYTES_PER_CELL
    texts = [name for name in chosen if metadata.readstat_variable_types[name] == "string"]
    per_row += len(texts) * _BYTES_PER_TEXT
    # A text's declared width is no guide: survey tools allow thousands of characters for each.
    n_characters = min(path.stat().st_size, n_rows * sum(widths[name] for name in texts))
    check_size(n_rows * per_row + n_characters, f"{n_rows:,} rows of {len(chosen):,} columns")


def _holds_times(column: pd.Series) -> bool:
    return column.dtype == object and pd.api.types.infer_dtype(column.dropna()) == "time"


def _with_plain_numbers(column: pd.Series) -> pd.Series:
    """Return as floats the whole numbers that pyreadstat leaves as objects beside a gap."""
    if column.dtype == object and pd.api.types.infer_dtype(column) in ("integer", "integer-na"):
        return column.astype(float)
    return column


def read_labelled(
    path: Path, encoding: str | None, choose: Choose
) -> tuple[pd.DataFrame, Labels, dict[str, Any]]:
    """Return the codes, NaN where declared missing, and the labels of values and of variables.

    ``choose`` gets the names of all columns, and returns the indices of those to read.
    """
    import pyreadstat

    suffix = path.suffix.lower()
    kind = KINDS[suffix]
    if encoding and suffix == ".por":
        raise ValueError("A portable SPSS file has its own character table: give no encoding.")
    options = {"encoding": _iconv_name(encoding)} if encoding else {}
    read = partial(getattr(pyreadstat, kind.reader), str(path), **options)
    try:
        metadata = read(metadataonly=True)[1]
        chosen = [metadata.column_names[place] for place in choose(metadata.column_names)]
        _check_labelled_size(path, metadata, chosen)
        frame, metadata = read(usecols=chosen or metadata.column_names[:1])
        # These are durations, which as times of day would start again after 24 hours.
        timed = [name for name in chosen if _holds_times(frame[name])]
        if timed:
            stored = read(usecols=timed, disable_datetime_conversion=True)[0]
            units_per_second = 1000 if kind.program == "Stata" else 1
            frame[timed] = stored[timed].astype(float) / units_per_second
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            raise ValueError("Some of its text cannot be decoded. Give its encoding.") from None
        raise ValueError(f"It is damaged, or no {kind.program} file ({error}).") from None
    except OverflowError:
        raise ValueError(
            "It has an impossible date. Read only the columns that you need."
        ) from None
    labels = metadata.variable_value_labels
    if suffix == ".sas7bdat":
        labels = _catalogue_labels(path, metadata.variable_to_label, options)
    frame = pd.DataFrame({name: _with_plain_numbers(frame[name]) for name in chosen}, frame.index)
    return frame, labels, metadata.column_names_to_labels


def apply_labels(
    column: pd.Series, wordings: Mapping[Any, str], missing: Sequence[Any]
) -> pd.Series:
    """Return a column whose values all have labels as a categorical, in the order of its codes.

    ``missing`` may name codes or labels. A number, or anything that is a code, means the code.
    """
    labels = distinct_labels(wordings)
    declared = {"", *map(loose_key, missing)}
    named = [
        label.code for code in missing for label in matching(labels.values(), code, by_code=True)
    ]
    gaps = [code for code in column.dropna().unique() if loose_key(code) in declared]
    column = column.mask(column.isin([*gaps, *named]))
    places, codes = pd.factorize(column, sort=True)
    if len(codes) and all(code in labels for code in codes):
        labelled = pd.Categorical.from_codes(places, categories(labels[code] for code in codes))
        return pd.Series(labelled, column.index, name=column.name)
    doubtful = non_answers([labels.get(code, "") for code in codes])
    numbers = pd.Series(list(codes))
    if len(codes) > 2 and numbers.dtype.kind in "iuf":
        is_code = likely_codes(numbers.to_numpy(float), np.bincount(places[places >= 0]))
        doubtful += [labels[code] for code in codes[is_code] if code in labels]
    if doubtful:
        warn(
            f"Column {column.name!r} is read as numbers, as only some values have labels, among "
            f"them {listed(dict.fromkeys(doubtful))}. If that means no answer, declare it missing.",
            DataWarning,
        )
    return column
