"""All that differs between installations: PyMC 5 or 6, and a home folder that is read-only."""

import atexit
import os
import shutil
import sys
import tempfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    import pymc as pm

USES_DATATREE = int(version("pymc").partition(".")[0]) >= 6

# ``arviz.InferenceData`` on PyMC 5, ``xarray.DataTree`` on PyMC 6.
InferenceData = Any


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """Return the groups of either kind of inference data, which must have a posterior."""
    groups = {}
    if isinstance(idata, xr.DataTree):
        groups = {str(name): node.to_dataset() for name, node in idata.children.items()}
    elif callable(getattr(idata, "groups", None)):
        groups = {name: idata[name] for name in idata.groups()}
    if "posterior" not in groups:
        raise TypeError(
            f"Expected inference data with a posterior, not this {type(idata).__name__}."
        )
    return groups


def mend_observed(model: "pm.Model") -> None:
    """Remove the repeats from a model's observed variables.

    PyMC 5's predictive sampling lists each of them twice, which breaks the logp.
    """
    n_distinct = len(set(model.observed_RVs))
    if n_distinct < len(model.observed_RVs):
        del model.observed_RVs[n_distinct:]


def from_groups(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """Return the kind of inference data that the installed PyMC returns."""
    if USES_DATATREE:
        return xr.DataTree.from_dict(dict(groups))
    import arviz

    return arviz.InferenceData(**groups)


def put_group(idata: InferenceData, name: str, group: xr.Dataset) -> InferenceData:
    """Give inference data a group in place, as PyMC's functions do, and return it."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    else:
        idata.extend(type(idata)(**{name: group}), join="right")
    return idata


def pointwise_loo(log_likelihood: np.ndarray) -> np.ndarray:
    """Return ArviZ's leave-one-out log density of each row, given a table (draws, rows)."""
    import arviz

    values = xr.Dataset({"y": (("chain", "draw", "obs"), log_likelihood[None])})
    values = values.assign_coords({dim: np.arange(size) for dim, size in values.sizes.items()})
    idata = from_groups({"posterior": values.isel(obs=0, drop=True), "log_likelihood": values})
    # The draws must have been thinned well: reff=1 takes them as independent.
    result = arviz.loo(idata, pointwise=True, reff=1.0)
    return np.asarray(result.elpd_i if USES_DATATREE else result.loo_i)


def _can_write(folder: Path) -> bool:
    """Return whether a folder, or else the nearest one above it that exists, takes a new file."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError:
        return False
    return True


def _redirect_caches() -> None:
    """If the home folder is read-only, give PyTensor, ArviZ and matplotlib a temporary one.

    PyTensor and ArviZ cannot be imported without a folder to write to. The user's settings stay.
    """
    if sys.platform == "win32":
        return
    home = Path(os.path.abspath(os.path.expanduser("~")))
    if _can_write(home / ".pytensor") and _can_write(home / ".cache"):
        return
    folder = tempfile.mkdtemp(prefix="pymc-moe-")
    creator = os.getpid()

    @atexit.register
    def remove() -> None:
        # A forked worker inherits this handler, and must leave the folder to its parent.
        if os.getpid() == creator:
            shutil.rmtree(folder, ignore_errors=True)

    for name in ("XDG_CACHE_HOME", "MPLCONFIGDIR"):
        os.environ.setdefault(name, folder)
    flags = os.getenv("PYTENSOR_FLAGS", "")
    if not ("compiledir" in flags or os.getenv("PYTENSORRC") or (home / ".pytensorrc").exists()):
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={folder},{flags}".rstrip(",")


_redirect_caches()
