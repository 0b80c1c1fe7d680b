"""The files that the command writes."""

import hashlib
import json
import re
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_moe.data.identifiers import as_text
from pymc_moe.fitting.candidate import Candidate, Recipe
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.saved import specification
from pymc_moe.output.saved.atomic import write_all
from pymc_moe.output.saved.netcdf import read_groups
from pymc_moe.sampling.interrupts import deferred_interrupt

# The attribute of a posterior that holds its row of the comparison, as JSON.
ROW = "comparison"


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula. A negative number is none."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + value if is_formula and not re.fullmatch(r"-[0-9]+(\.[0-9]+)?", value) else value


def memberships(probabilities: pd.DataFrame, identifiers: pd.DataFrame) -> bytes:
    """Return a CSV of each row's number, identifiers, class probabilities and likeliest class."""
    table = probabilities.round(6).rename(columns="probability {}".format)
    likeliest = (
        probabilities.fillna(0)
        .idxmax(axis=1)
        .astype(object)
        .where(probabilities.notna().all(axis=1))
    )
    copied = [as_text(identifiers[name]) for name in identifiers]
    table = pd.concat([*copied, table, likeliest.rename("likeliest class")], axis=1)
    table = table.rename_axis(_as_text(table.index.name or "row")).rename(
        index=_as_text, columns=_as_text
    )
    for place in (*range(len(copied)), table.shape[1] - 1):
        table.isetitem(
            place, pd.Series(list(map(_as_text, table.iloc[:, place])), table.index, object)
        )
    return table.to_csv().encode("utf-8-sig")


def write(contents: Mapping[Path, bytes]) -> None:
    """Write files, each whole or not at all. Ctrl-C waits until all are there."""
    with deferred_interrupt():
        write_all(contents)


def fingerprint(bound: BoundModel, recipe: Recipe) -> str:
    """Return what identifies a fit's data and settings."""
    digest = hashlib.sha256(pd.util.hash_pandas_object(bound.frame).to_numpy().tobytes())
    parts = (
        specification.to_json(bound.specification),
        specification.codings_of(bound)["coords"],
        asdict(recipe),
    )
    digest.update(json.dumps(parts, sort_keys=True).encode())
    return digest.hexdigest()


def stamp(candidate: Candidate, mark: str) -> Candidate:
    """Record in a fit what a later run needs in order to reuse it."""
    candidate.groups["posterior"].attrs.update(
        {"fingerprint": mark, ROW: json.dumps(candidate.row)}
    )
    return candidate


def finished(path: Path, *marks: str) -> Candidate | None:
    """Return the fit saved at ``path``, if it is whole and has one of these fingerprints."""
    try:
        groups = read_groups(path)
    except (OSError, ValueError):
        return None
    attrs = groups["posterior"].attrs
    del groups["pymc_moe"]
    return Candidate(groups, json.loads(attrs[ROW])) if attrs.get("fingerprint") in marks else None


@dataclass(frozen=True)
class Folder:
    """Where the command writes, and the ``inputs`` that it must never replace."""

    path: Path
    inputs: Sequence[Path] = ()

    def prepare(self, to_write: Sequence[Path], overwrite: bool) -> None:
        """Make the folder, and raise unless these files can be written."""
        for path, given in product(filter(Path.exists, to_write), filter(Path.exists, self.inputs)):
            if path.samefile(given):
                raise ValueError(
                    f"The results would replace one of the input files, {str(given)!r}. Choose "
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
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise OSError(
                f"Cannot write to the folder {str(self.path)!r}: {error.strerror}."
            ) from None
