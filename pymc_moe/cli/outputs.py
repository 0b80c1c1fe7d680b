"""The files that the command writes."""

import hashlib
import json
import re
import tempfile
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

import pandas as pd

from pymc_moe.data.identifiers import as_text
from pymc_moe.fitting.candidate import Candidate
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.saved import specification
from pymc_moe.output.saved.atomic import write_all
from pymc_moe.output.saved.netcdf import read_groups
from pymc_moe.sampling.interrupts import deferred_interrupt

# The attribute of a posterior that holds its row of the comparison, as JSON.
ROW = "comparison"


def _as_literal(value: object) -> object:
    """Put a quote before text that a spreadsheet would run as a formula. Leave negative numbers."""
    if not isinstance(value, str) or re.fullmatch(r"-[0-9]+(\.[0-9]+)?", value):
        return value
    is_formula = value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if is_formula else value


def memberships(probabilities: pd.DataFrame, identifiers: pd.DataFrame) -> bytes:
    """Return a CSV of each row's number, identifiers, class probabilities and likeliest class."""
    copied = [as_text(identifiers[name]) for name in identifiers]
    rounded = probabilities.round(6).rename(columns="probability {}".format)
    is_classified = probabilities.notna().all(axis=1)
    likeliest = probabilities.fillna(0).idxmax(axis=1).astype(object).where(is_classified)
    table = pd.concat([*copied, rounded, likeliest.rename("likeliest class")], axis=1)

    # The user's text is in the headings, the index, the identifiers and the classes' names.
    table = table.rename_axis(_as_literal(table.index.name or "row"))
    table = table.rename(index=_as_literal, columns=_as_literal)
    text_columns = [*range(len(copied)), table.shape[1] - 1]
    for column in text_columns:
        cells = [_as_literal(cell) for cell in table.iloc[:, column]]
        table.isetitem(column, pd.Series(cells, index=table.index, dtype=object))
    # Excel needs the byte order mark to read the file as UTF-8.
    return table.to_csv().encode("utf-8-sig")


def write(contents: Mapping[Path, bytes]) -> None:
    """Write files, each whole or not at all. Ctrl-C waits until all are there."""
    with deferred_interrupt():
        write_all(contents)


def fingerprint(bound: BoundModel, recipe: Recipe) -> str:
    """Return a checksum of a fit's data and settings, by which a later run may reuse it."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(bound.frame).to_numpy().tobytes())
    parts = (
        specification.to_json(bound.specification),
        specification.codings_of(bound)["coords"],
        asdict(recipe),
    )
    digest.update(json.dumps(parts, sort_keys=True).encode())
    return digest.hexdigest()


def stamp(candidate: Candidate, fingerprint: str) -> None:
    """Record in a fit what a later run needs in order to reuse it."""
    attrs = candidate.groups["posterior"].attrs
    attrs["fingerprint"] = fingerprint
    attrs[ROW] = json.dumps(candidate.row)


def saved_candidate(path: Path, fingerprints: Collection[str]) -> Candidate | None:
    """Return the fit saved at ``path``, if it is whole and has one of these fingerprints."""
    try:
        groups = read_groups(path)
    except (OSError, ValueError):
        return None
    attrs = groups["posterior"].attrs
    if attrs.get("fingerprint") not in fingerprints:
        return None
    # That group holds the stored model, which is no part of the draws.
    del groups["pymc_moe"]
    return Candidate(groups, row=json.loads(attrs[ROW]))


@dataclass(frozen=True)
class Folder:
    """Where the command writes, and the ``inputs`` that it must never replace."""

    path: Path
    inputs: Sequence[Path] = ()

    def prepare(self, to_write: Sequence[Path], overwrite: bool) -> None:
        """Make the folder, and raise unless these files can be written."""
        for path, source in product(to_write, self.inputs):
            if path.exists() and source.exists() and path.samefile(source):
                raise ValueError(
                    f"The results would replace one of the input files, {str(source)!r}. Choose "
                    "another --out."
                )
        taken = [
            path.relative_to(self.path).as_posix()
            for path in to_write
            if path.is_dir() or (path.exists() and not overwrite)
        ]
        if taken:
            raise FileExistsError(
                f"{str(self.path)!r} already has {', '.join(taken)}. Choose another folder with "
                "--out, or replace them with --overwrite."
            )
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            # Only an attempt shows for sure that the folder can be written to.
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise OSError(
                f"Cannot write to the folder {str(self.path)!r}: {error.strerror}."
            ) from None
