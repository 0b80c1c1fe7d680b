"""Parquet files."""

from pathlib import Path

import pandas as pd

from pymc_moe.data.identifiers import keeping_digits
from pymc_moe.data.readers.size import check_size
from pymc_moe.data.readers.table import Choose

# Arrow's buffers and table, the frame and its copy are held at once.
_COPIES = 4
# A gap makes any number a float.
_BYTES_PER_CELL = 8


def read_parquet(path: Path, choose: Choose) -> pd.DataFrame:
    """Return the columns whose places ``choose`` picks from all names, and the stored index."""
    import pyarrow
    import pyarrow.parquet

    try:
        names = pyarrow.parquet.read_schema(path).names
        chosen = [names[place] for place in choose(names)]
        _check_parquet_size(path, chosen)
        table = pyarrow.parquet.read_table(path, columns=chosen, use_pandas_metadata=True)
        frame = table.to_pandas()
    except pyarrow.ArrowException as error:
        raise ValueError(f"It is damaged, or no Parquet file ({error}).") from None
    for name in chosen:
        # Whole numbers with a gap have become floats, which may have lost digits.
        is_float = name in frame and frame[name].dtype == float
        if is_float and pyarrow.types.is_integer(table[name].type):
            frame[name] = keeping_digits(pd.Series(pd.array(table[name].to_pylist()), frame.index))
    return frame


def _check_parquet_size(path: Path, chosen: list[str]) -> None:
    """Judge by the first rows, since the stored size of repeated values says nothing."""
    import pyarrow.parquet

    with pyarrow.parquet.ParquetFile(path) as file:
        n_rows = file.metadata.num_rows
        first = next(file.iter_batches(100, columns=chosen), None)
    if first is not None and first.num_rows:
        per_row = max(first.nbytes / first.num_rows, len(chosen) * _BYTES_PER_CELL)
        check_size(n_rows * per_row * _COPIES, f"{n_rows:,} rows of {len(chosen):,} columns")
