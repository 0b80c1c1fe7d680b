"""The files that the command writes."""

import hashlib
import json
import tempfile
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_moe.fitting.candidate import Candidate, Recipe
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.saved import specification
from pymc_moe.output.saved.atomic import replacing
from pymc_moe.output.saved.netcdf import read_groups


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from taking text for a formula."""
    return (
        "'" + value
        if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        else value
    )


def write_memberships(path: Path, probabilities: pd.DataFrame, identifiers: pd.DataFrame) -> None:
    """Write each row's number, identifiers, class probabilities and likeliest class."""
    table = probabilities.round(6).rename(columns="probability {}".format)
    likeliest = (
        probabilities.fillna(0)
        .idxmax(axis=1)
        .astype(object)
        .where(probabilities.notna().all(axis=1))
    )
    # pandas holds a column of whole numbers with gaps as floats, which would be written as 17.0.
    table = pd.concat(
        [identifiers.convert_dtypes().astype(object), table, likeliest.rename("likeliest class")],
        axis=1,
    )
    table = table.rename_axis(_as_text(table.index.name or "row")).rename(
        index=_as_text, columns=_as_text
    )
    for place in (*range(identifiers.shape[1]), table.shape[1] - 1):
        table.isetitem(
            place, pd.Series(list(map(_as_text, table.iloc[:, place])), table.index, object)
        )
    with replacing(path) as temporary:
        table.to_csv(temporary, encoding="utf-8-sig")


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
        fingerprint=mark, comparison=json.dumps(candidate.row)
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
    return (
        Candidate(groups, json.loads(attrs["comparison"]))
        if attrs.get("fingerprint") in marks
        else None
    )


@dataclass(frozen=True)
class Folder:
    """Where ``fit`` writes."""

    path: Path

    @property
    def fit(self) -> Path:
        """The chosen fit."""
        return self.path / "fit.nc"

    @property
    def memberships(self) -> Path:
        """Its memberships."""
        return self.path / "memberships.csv"

    @property
    def report(self) -> Path:
        """The report, which is written last, and so marks a finished run."""
        return self.path / "report.html"

    def candidate(self, n_classes: int) -> Path:
        """Return the file for one of several numbers of classes."""
        return self.path / f"fit-{n_classes}-classes.nc"

    def prepare(self, to_write: Sequence[Path], overwrite: bool) -> None:
        """Make the folder, and raise unless these files can be written."""
        if taken := [
            path.name for path in to_write if path.is_dir() or (path.exists() and not overwrite)
        ]:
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
