"""Save a fit to one netCDF file, and open it again.

The file has ArviZ's groups, and one of ours: the *model group*. Its variables are the columns of
the data, and its attributes the format's version, the specification and the codings.
"""

import io
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import BinaryIO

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
_MODEL_GROUP = "pymc_moe"
_LARGEST_FLOAT = np.finfo(float).max
# The values that a variable can take, by its transform.
_RANGES = {
    None: (-_LARGEST_FLOAT, _LARGEST_FLOAT),
    "log": (0.0, _LARGEST_FLOAT),
    "logit": (0.0, 1.0 + 1e-9),
}


def _as_attribute(value: object) -> object:
    """Return a value as it is if an attribute of netCDF can hold it, and otherwise as text."""
    is_simple = isinstance(value, str | int | float | np.number | np.ndarray)
    # To Python a truth value is an int, but netCDF has no such type.
    return value if is_simple and not isinstance(value, bool) else str(value)


def _storable(group: xr.Dataset) -> xr.Dataset:
    """Return a copy with attributes that netCDF can hold, compressed and with checksums."""
    group = group.drop_encoding()
    group.attrs = {name: _as_attribute(value) for name, value in group.attrs.items()}
    for variable in group.data_vars.values():
        if variable.dtype.kind in "biuf" and variable.ndim and variable.size:
            variable.encoding = {"zlib": True, "complevel": 1, "fletcher32": True}
    return group


def _model_group(bound: BoundModel) -> xr.Dataset:
    """Return the model as a group. If it cannot be stored, the attribute "not_stored" says why."""
    versions = {"format_version": FORMAT_VERSION, "written_by": version("pymc-moe")}
    try:
        model = {
            "specification": json.dumps(specification.to_json(bound.specification)),
            "codings": json.dumps(specification.codings_of(bound)),
            "doubts": json.dumps(bound.doubts),
        }
        group = tables.to_dataset(bound.frame).assign_attrs(versions | model)
        # Whatever is saved must open, so try that now, with the user's families as they were at the
        # time of the fit. If they have changed since, ``save`` warns of it.
        with suppress(specification.ChangedFamilyError):
            _restore(group, specification.families_of(bound.specification))
    except (ValueError, TypeError) as error:
        return xr.Dataset(attrs=versions | {"not_stored": str(error).rstrip(".")})
    return group


def _has_changed_family(bound: BoundModel, model_group: xr.Dataset) -> bool:
    """Return whether the user's families, as they are now defined, fail to give a stored model."""
    if not specification.families_of(bound.specification):
        return False
    try:
        _restore(model_group)
    # The user's edited code can fail in any way.
    except Exception:
        return True
    return False


def save(path: str | os.PathLike[str], model: pm.Model, idata: InferenceData) -> None:
    """Write a fit to one netCDF file, which ArviZ can also open.

    The file holds the relabelled draws, the model's specification and codings, and **the columns
    of the data that the model uses, with the data's index**. An existing file is replaced only once
    the new one is whole.

    A :class:`CustomFamily` is stored by the name of its class and its fields. A PyMC model or a
    prior of your own, and formulas with transforms that :func:`load` does not allow, cannot be
    stored. The draws are then saved without the model, with a warning.
    """
    gate = gates_of(model)[0]
    bound = bound_model_of(gate)
    groups = Draws.read(bound, idata).groups
    model_group = _model_group(bound)
    groups = {**groups, _MODEL_GROUP: model_group}
    tree = xr.DataTree.from_dict({name: _storable(group) for name, group in groups.items()})
    # HDF5 can crash the process when a write fails, so it only ever writes to memory.
    image = io.BytesIO()
    tree.to_netcdf(image, engine="h5netcdf")
    with replacing(Path(path)) as temporary:
        # Python 3.12 can crash when it collects a traceback that holds ``getbuffer``'s view.
        temporary.write_bytes(image.getvalue())
    if "not_stored" in model_group.attrs:
        warn(
            f"The draws are saved, but not the model: {model_group.attrs['not_stored']}. Keep the "
            "code that builds it.",
            FitWarning,
        )
    elif _has_changed_family(bound, model_group):
        warn(
            "The fit is saved whole, but your family has changed since the model was built. To "
            "load the model, define the family as it was then.",
            FitWarning,
        )
    elif added := [variable.name for variable in gate.additions]:
        warn(
            f"The draws of {listed(added)} are saved, but a loaded model will not have them.",
            FitWarning,
        )


def _restore(
    model_group: xr.Dataset, users_families: Mapping[str, type] | None = None
) -> BoundModel:
    """Build the stored model, and check it against the stored codings.

    ``users_families`` has the user's classes by name; by default, their latest definitions.
    """
    attrs = model_group.attrs
    format_version = attrs["format_version"]
    stored_spec = json.loads(attrs["specification"])
    if format_version == 1:
        stored_spec["formula_version"] = 1
    with treating_warnings("ignore"), collecting_doubts() as doubts_on_building:
        as_written = Stored(
            frame=tables.from_dataset(model_group),
            specification=specification.from_json(stored_spec, users_families),
            doubts=[],
        )
        current = migrated(as_written, format_version)
        bound = BoundModel.of_frame(current.frame, current.specification)
    specification.check_codings(bound, json.loads(attrs["codings"]))

    doubts = json.loads(attrs["doubts"]) if "doubts" in attrs else doubts_on_building
    doubts = [str(doubt) for doubt in doubts]
    if format_version <= 3:
        doubts = [without_individuals(doubt) for doubt in doubts]
    return replace(bound, doubts=(*doubts, *map(str, current.doubts)))


def _check_draws(posterior: xr.Dataset, bound: BoundModel | None) -> None:
    """Raise if one of the package's own variables holds a value that no sampler gave."""
    transforms: dict[str, str | None] = {"share": "logit", "beta": None, "beta_raw": None}
    if bound:
        transforms |= bound.arrays.layout.ranges()
    for name, transform in transforms.items():
        if name not in posterior:
            continue
        low, high = _RANGES[transform]
        values = posterior[name].to_numpy()
        # Written so that NaN counts as out of range.
        damaged = values[~((values >= low) & (values <= high))]
        if len(damaged):
            raise ValueError(f"its draws of {name!r} are damaged, with values such as {damaged[0]}")


def _size_in_bytes(group: h5py.Group) -> int:
    """Return the bytes that a group holds. HDF5 can also point into other files: refuse that."""
    total = 0
    for name in group:
        if not isinstance(group.get(name, getlink=True), h5py.HardLink):
            raise ValueError(f"{name!r} is a link")
        item = group[name]
        if isinstance(item, h5py.Group):
            total += _size_in_bytes(item)
        elif isinstance(item, h5py.Dataset):
            if item.external or item.is_virtual or "_Encoding" in item.attrs:
                raise ValueError(f"{name!r} is not stored plainly")
            total += item.nbytes
    return total


@contextmanager
def _explaining_failure(path: Path, file: BinaryIO) -> Iterator[None]:
    """Turn any failure to read the file into an error that says whether it is netCDF at all."""
    try:
        yield
    except Exception as error:
        file.seek(0)
        is_hdf5 = file.read(4) == b"\x89HDF"
        fault = "is truncated or damaged" if is_hdf5 else "is not a netCDF file"
        raise ValueError(
            f"{str(path)!r} {fault}, so it cannot be opened as a pymc_moe fit."
        ) from error


def _check_groups(path: Path, groups: dict[str, xr.Dataset]) -> None:
    """Raise unless the groups are those of a whole fit, in a format that this version reads."""
    attrs = groups[_MODEL_GROUP].attrs if _MODEL_GROUP in groups else {}
    format_version = attrs.get("format_version")
    if not isinstance(format_version, int | np.integer):
        raise ValueError(
            f"{str(path)!r} was not written by pymc_moe.save. If it holds draws, try "
            "arviz.from_netcdf."
        )
    if format_version > FORMAT_VERSION:
        raise ValueError(
            f"{str(path)!r} has format version {format_version}, and this pymc_moe reads up to "
            f"{FORMAT_VERSION}. Upgrade to pymc_moe {attrs.get('written_by')} or later."
        )
    lacking = [name for name in ("posterior", "sample_stats") if name not in groups]
    if "not_stored" not in attrs:
        lacking += [name for name in ("specification", "codings") if name not in attrs]
    if lacking:
        raise ValueError(f"{str(path)!r} is damaged: it lacks its {listed(lacking)}.")


def read_groups(path: Path) -> dict[str, xr.Dataset]:
    """Return every group of a saved fit, in memory."""
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    with path.open("rb") as file:
        with _explaining_failure(path, file), h5py.File(file, "r") as raw:
            n_bytes = _size_in_bytes(raw)
        n_floats = n_bytes / 8
        limits.check_memory(n_floats, f"Opening {str(path)!r}", "Use a larger machine.")
        file.seek(0)
        with (
            _explaining_failure(path, file),
            xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree,
        ):
            groups = {str(name): node.to_dataset().load() for name, node in tree.children.items()}
    _check_groups(path, groups)
    return groups


def _why_no_model(model_group: xr.Dataset) -> str:
    """Return what to say of a file whose model cannot be built here; nothing if it can."""
    if "not_stored" in model_group.attrs:
        return (
            f"holds draws but no model, because {model_group.attrs['not_stored']}. "
            "Build the model again with your code."
        )
    stored = json.loads(model_group.attrs["specification"])
    if undefined := specification.undefined_families(stored):
        return (
            f"uses your own family {listed(undefined)}, so only its draws are loaded. For the "
            "model too, define or import that class first."
        )
    return ""


def load(path: str | os.PathLike[str]) -> tuple[pm.Model | None, InferenceData]:
    """Return ``(model, idata)`` from a file that :func:`save` wrote, under any PyMC version.

    Loading runs no code from the file. Where the model could not be stored it is None, with a
    warning: build it again with your own code, and use it with these draws. The model is also None
    if it has a :class:`CustomFamily` whose class your program has not yet defined or imported.
    """
    groups = read_groups(Path(path))
    model_group = groups.pop(_MODEL_GROUP)
    try:
        obstacle = _why_no_model(model_group)
        bound = None if obstacle else _restore(model_group)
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
    warn(f"{str(path)!r} {obstacle}", FitWarning)
    return None, from_groups(groups)
