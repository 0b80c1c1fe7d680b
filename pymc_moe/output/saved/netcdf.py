"""Save a fit to one netCDF file, and open it again."""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pymc as pm
import xarray as xr

from pymc_moe import limits
from pymc_moe.compat import InferenceData, from_groups
from pymc_moe.data.wording import listed
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.fingerprint import FINGERPRINT
from pymc_moe.model.graph import constant_data, express
from pymc_moe.output.saved import specification, tables
from pymc_moe.output.saved.atomic import replacing
from pymc_moe.output.saved.migrations import Stored, migrated
from pymc_moe.output.saved.migrations.doubts import without_individuals
from pymc_moe.own_models.discovery import bound_model_of, gates_of
from pymc_moe.results.draws import Draws, with_every_variable
from pymc_moe.validation import FitWarning, collecting_doubts, treating_warnings, warn

FORMAT_VERSION = 4
_GROUP = "pymc_moe"
# The values that a variable can take, by its transform.
_MOST = np.finfo(float).max
_RANGES = {None: (-_MOST, _MOST), "log": (0.0, _MOST), "logit": (0.0, 1.0 + 1e-9)}


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return a copy with attributes that netCDF can hold, compressed and with checksums."""
    group = group.drop_encoding()
    simple = str | int | float | np.number | np.ndarray
    group.attrs = {
        k: v if isinstance(v, simple) and not isinstance(v, bool) else str(v)
        for k, v in group.attrs.items()
    }
    for variable in group.data_vars.values():
        if variable.dtype.kind in "biuf" and variable.ndim and variable.size:
            variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    return group


def save(path: str | os.PathLike[str], model: pm.Model, idata: InferenceData) -> None:
    """Write a fit to one netCDF file, which ArviZ can also open.

    The file holds the relabelled draws, the model's specification and codings, and **the columns
    of the data that the model uses, with the data's index**. An existing file is replaced only once
    the new one is whole.

    Your own experts, and formulas with transforms that :func:`load` does not allow, cannot be
    stored. The draws are then saved without the model, with a warning.
    """
    gate = gates_of(model)[0]
    bound = bound_model_of(gate)
    groups = Draws.read(bound, idata).groups
    about = {"format_version": FORMAT_VERSION, "written_by": version("pymc-moe")}
    try:
        stored = {
            "specification": specification.to_json(bound.specification),
            "codings": specification.codings_of(bound),
            "doubts": bound.doubts,
        }
        own = tables.to_dataset(bound.frame).assign_attrs(
            about | {name: json.dumps(value) for name, value in stored.items()}
        )
        # Whatever is saved must open.
        _restore(own)
    except (ValueError, TypeError) as error:
        own = xr.Dataset(attrs=about | {"not_stored": str(error).rstrip(".")})
    tree = xr.DataTree.from_dict(
        {name: _storable(group) for name, group in {**groups, _GROUP: own}.items()}
    )
    # HDF5 can crash the process when a write fails, so it only ever writes to memory.
    image = io.BytesIO()
    tree.to_netcdf(image, engine="h5netcdf")
    with replacing(Path(path)) as temporary:
        # Python 3.12 can crash when it collects a traceback that holds ``getbuffer``'s view.
        temporary.write_bytes(image.getvalue())
    if "not_stored" in own.attrs:
        warn(
            f"The draws are saved, but not the model: {own.attrs['not_stored']}. Keep the code "
            "that builds it.",
            FitWarning,
        )
    elif added := [variable.name for variable in gate.additions]:
        warn(
            f"The draws of {listed(added)} are saved, but a loaded model will not have them.",
            FitWarning,
        )


def _restore(own: xr.Dataset) -> BoundModel:
    """Build the model from the package's group, and check it against the stored codings."""
    stored = json.loads(own.attrs["specification"])
    if own.attrs["format_version"] == 1:
        stored["formula_version"] = 1
    with treating_warnings("ignore"), collecting_doubts() as doubts:
        as_written = Stored(tables.from_dataset(own), specification.from_json(stored), [])
        frame, spec, changes = migrated(as_written, own.attrs["format_version"])
        bound = BoundModel.of_frame(frame, spec)
    specification.check_codings(bound, json.loads(own.attrs["codings"]))
    doubts = json.loads(own.attrs["doubts"]) if "doubts" in own.attrs else doubts
    if own.attrs["format_version"] <= 3:
        doubts = [without_individuals(str(text)) for text in doubts]
    return replace(bound, doubts=tuple(map(str, [*doubts, *changes])))


def _check_draws(posterior: xr.Dataset, bound: BoundModel | None) -> None:
    """Raise if one of the package's own variables holds a value that no sampler gave."""
    kinds: dict[str, str | None] = {"share": "logit", "beta": None, "beta_raw": None}
    if bound:
        kinds |= bound.arrays.layout.ranges()
    for name in (name for name in kinds if name in posterior):
        (low, high), values = _RANGES[kinds[name]], posterior[name].to_numpy()
        if len(bad := values[~((values >= low) & (values <= high))]):
            raise ValueError(f"its draws of {name!r} are damaged, with values such as {bad[0]}")


def _measure(group: h5py.Group) -> int:
    """Return the bytes that a group holds. HDF5 can also point into other files: refuse that."""
    total = 0
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name!r} is a link")
        if isinstance(item := group[name], h5py.Group):
            total += _measure(item)
        elif isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or "_Encoding" in item.attrs:
                raise ValueError(f"{name!r} is not stored plainly")
            total += item.nbytes
    return total


@contextmanager
def _explained(path: Path, file: BinaryIO) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        file.seek(0)
        kind = "is truncated or damaged" if file.read(4) == b"\x89HDF" else "is not a netCDF file"
        raise ValueError(
            f"{str(path)!r} {kind}, so it cannot be opened as a pymc_moe fit."
        ) from error


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Return every group of a saved fit, in memory."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        with _explained(path, file), h5py.File(file, "r") as raw:
            size = _measure(raw)
        limits.check_memory(size / 8, f"Opening {str(path)!r}", "Use a larger machine.")
        file.seek(0)
        with _explained(path, file):
            tree = xr.open_datatree(file, engine="h5netcdf", phony_dims="sort")
            with tree:
                groups = {str(k): node.to_dataset().load() for k, node in tree.children.items()}
    found: Any = groups[_GROUP].attrs.get("format_version") if _GROUP in groups else None
    if not isinstance(found, int | np.integer):
        raise ValueError(
            f"{str(path)!r} was not written by pymc_moe.save. If it holds draws, try "
            "arviz.from_netcdf."
        )
    if found > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has format version {found}, and this pymc_moe reads up to "
            f"{FORMAT_VERSION}. Upgrade to pymc_moe {groups[_GROUP].attrs.get('written_by')} or "
            "later."
        )
    needed = () if "not_stored" in groups[_GROUP].attrs else ("specification", "codings")
    lacking = [name for name in ("posterior", "sample_stats") if name not in groups]
    if lacking := lacking + [name for name in needed if name not in groups[_GROUP].attrs]:
        raise ValueError(f"{str(path)!r} is damaged: it lacks its {listed(lacking)}.")
    return groups


def load(path: str | os.PathLike[str]) -> tuple[pm.Model | None, InferenceData]:
    """Return ``(model, idata)`` from a file that :func:`save` wrote, under any PyMC version.

    Loading runs no code from the file. Where the model could not be stored it is None, with a
    warning: build it again with your own code, and use it with these draws.
    """
    groups = read_groups(Path(path))
    own = groups.pop(_GROUP)
    try:
        bound = None if "not_stored" in own.attrs else _restore(own)
        _check_draws(groups["posterior"], bound)
        if bound:
            # Earlier formats have no fingerprint, and stored cells can come back as other types.
            constants = groups.get("constant_data", xr.Dataset())
            groups["constant_data"] = constants.assign(constant_data(bound)[[FINGERPRINT]])
            return express(bound), from_groups(with_every_variable(bound, groups))
    # A damaged specification can fail in any way.
    except Exception as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(
            f"The model in {str(path)!r} cannot be restored: {cause}. arviz.from_netcdf can still "
            "open its draws."
        ) from error
    warn(
        f"{str(path)!r} holds draws but no model, because {own.attrs['not_stored']}. Build the "
        "model again with your code.",
        FitWarning,
    )
    return None, from_groups(groups)
