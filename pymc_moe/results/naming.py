"""Give the classes names of the user's own."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_moe.compat import InferenceData, from_groups
from pymc_moe.data.wording import listed
from pymc_moe.results.display import class_label
from pymc_moe.results.draws import CLASS_NAMES, read_fit


def check_names(names: Sequence[object]) -> None:
    """Raise unless the names are distinct texts."""
    not_text = [name for name in names if not (isinstance(name, str) and name.strip())]
    if not_text:
        raise ValueError(f"The classes' names must be text, not {listed(not_text)}.")
    repeated = [name for name, n in Counter(names).items() if n > 1]
    if repeated:
        raise ValueError(f"Two classes cannot both be named {listed(repeated)}.")


def name_classes(
    model: pm.Model, idata: InferenceData, names: Iterable[str] | Mapping[Any, str]
) -> InferenceData:
    """Return ``idata``, relabelled, with names that every table, plot and prediction then uses.

    They are saved with the fit. The posterior's coordinates do not change.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    names : list of str, or dict
        One for each class in order, or new ones by a class's number or present name.
    """
    bound, draws = read_fit(model, idata)
    if isinstance(names, Mapping):
        chosen = [class_label(k) for k in draws.classes]
        for key, name in names.items():
            chosen[draws.place(key, "Each key of names")] = name
    elif isinstance(names, str | set) or not isinstance(names, Iterable):
        raise TypeError(f"names must be a list or a dict, not {type(names).__name__}.")
    else:
        chosen = list(names)
        if len(chosen) != len(draws.classes):
            raise ValueError(f"There are {len(chosen)} names for {len(draws.classes)} classes.")
    check_names(chosen)
    attrs = {bound.names(CLASS_NAMES): json.dumps(chosen)}
    return from_groups(draws.groups | {"posterior": draws.groups["posterior"].assign_attrs(attrs)})
