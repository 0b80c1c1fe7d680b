"""SPSS and Stata files, with their value labels and declared missing codes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_moe.data.spelling import loose_key
from pymc_moe.data.wording import listed, plain
from pymc_moe.validation import DataWarning, warn


def read_labelled(path: Path) -> tuple[pd.DataFrame, dict[str, dict[Any, str]], dict[str, Any]]:
    """Return the codes, NaN where declared missing, and the labels of values and of variables."""
    import pyreadstat

    read: Any = {".dta": pyreadstat.read_dta, ".por": pyreadstat.read_por}.get(
        path.suffix.lower(), pyreadstat.read_sav
    )
    try:
        frame, about = read(str(path))
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        raise ValueError(f"It is damaged, or not what its name says ({error}).") from None
    return frame, about.variable_value_labels, about.column_names_to_labels


def apply_labels(column: pd.Series, labels: Mapping[Any, str], missing: Sequence[Any]) -> pd.Series:
    """Return a column whose values all have labels as a categorical, in the order of its codes.

    ``missing`` may name codes or labels. A number, or anything that is a code, means the code.
    """
    present = column.dropna().unique()
    declared = {"", *map(loose_key, missing)}
    words = {key for key in declared if isinstance(key, str) and key}
    words -= set(map(loose_key, [*labels, *present]))
    gaps = [
        code
        for code in present
        if loose_key(code) in declared or loose_key(labels.get(code, code)) in words
    ]
    column = column.mask(column.isin(gaps))
    codes = sorted(column.dropna().unique())
    if codes and all(code in labels for code in codes):
        return column.map(labels).astype(
            pd.CategoricalDtype(list(dict.fromkeys(labels[code] for code in codes)))
        )
    if named := [f"{plain(code)} = {labels[code]}" for code in codes if code in labels]:
        warn(
            f"Column {column.name!r} is read as numbers, as only some values have labels: "
            f"{listed(named)}. If any of them means no answer, declare it missing.",
            DataWarning,
        )
    return column
