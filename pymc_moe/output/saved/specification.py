"""A model's specification and codings as JSON."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_moe.data.formula import StoredFormula, Version1Formula, Version2Formula
from pymc_moe.data.survey import Survey
from pymc_moe.data.wording import plain
from pymc_moe.experts.base import Family
from pymc_moe.experts.custom.experts import probes_of
from pymc_moe.experts.custom.family import CustomFamily
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import coords_of
from pymc_moe.model.specification import Specification
from pymc_moe.own_models.experts import Custom
from pymc_moe.priors.base import Prior

# The options that format version 2 lacks, which are written only where they are used.
_LATER_OPTIONS = (
    "repeats_rows",
    "reference",
    "pairs",
    "direct",
    "direct_by_class",
    "trait",
    "nodes",
    "time",
    "transitions",
    "waves",
    "equal_intervals",
    "accept",
)
# The key under which a family of the user's own has the name of its class.
_USERS_CLASS = "custom_family"
# A stored formula is wrapped in a subclass of str, which says by which version's rules to read it.
_FORMULAS = {kind.version: kind for kind in (Version1Formula, Version2Formula, StoredFormula)}


class ChangedFamilyError(ValueError):
    """A user's family no longer computes what it did when a model was built."""


def _descendants(base: type[object]) -> Iterator[type]:
    for child in base.__subclasses__():
        yield child
        yield from _descendants(child)


def _kinds() -> dict[str, type]:
    """Return the package's own families and priors, which a file names by their kind."""
    return {
        kind.__name__: kind
        for kind in [*_descendants(Family), *_descendants(Prior)]
        if kind.__module__.startswith("pymc_moe.") and kind is not Custom
    }


def _users_families() -> dict[str, type]:
    """Return the families that the user's program has defined so far, by their classes' names.

    Of several with one name, as when a notebook's cell is run again, the last counts.
    """
    return {kind.__name__: kind for kind in _descendants(CustomFamily)}


def families_of(specification: Specification) -> dict[str, type]:
    """Return by name the user's classes that a model was built with, even if since redefined."""
    return {
        type(family).__name__: type(family)
        for family in specification.experts
        if isinstance(family, CustomFamily)
    }


def undefined_families(stored: dict[str, Any]) -> list[str]:
    """Return the user's families that a stored specification names, and their program lacks."""
    names = [family[_USERS_CLASS] for family in stored["experts"] if _USERS_CLASS in family]
    return [name for name in names if name not in _users_families()]


def _encode(value: Any) -> Any:
    """Return any option's value in the types that JSON has."""
    if value is None:
        return None
    if isinstance(value, CustomFamily):
        return {_USERS_CLASS: type(value).__name__, "options": _encode_fields(value)}
    if isinstance(value, Family | Prior):
        if type(value) not in _kinds().values():
            raise ValueError("its experts or prior are your own code")
        return {"kind": type(value).__name__} | _encode_fields(value)
    if isinstance(value, Survey):
        # The keyword-only fields came later, and are written only where they are used.
        later = {field.name for field in dataclasses.fields(value) if field.kw_only}
        return {
            name: _encode(item)
            for name, item in vars(value).items()
            if item is not None or name not in later
        }
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if np.iterable(value) and not isinstance(value, str):
        # A data frame would itself yield its columns' names.
        items = np.asarray(value) if hasattr(value, "__array__") else value
        return [_encode(item) for item in items]
    return plain(value)


def _encode_fields(instance: Any) -> dict[str, Any]:
    """Return every field of a dataclass, encoded, by its name."""
    names = [field.name for field in dataclasses.fields(instance)]
    return {name: _encode(getattr(instance, name)) for name in names}


def _marked(value: object, formula_type: type[StoredFormula]) -> object:
    """Mark a formula, or each name in a list of columns, as stored under one version's rules."""
    if isinstance(value, list):
        return [_marked(name, formula_type) for name in value]
    return formula_type(value) if isinstance(value, str) else value


def _decode(stored: dict[str, Any], formula_type: type[StoredFormula]) -> Family | Prior:
    """Return a built-in family or prior, given what :func:`_encode` made of it."""
    arguments = dict(stored)
    kind = arguments.pop("kind")
    if kind not in _kinds():
        raise ValueError(f"it uses {kind!r}, which this version of pymc_moe does not have")
    if "prior" in arguments:
        arguments["prior"] = _decode(arguments["prior"], formula_type)
    for name in ("formula", "common"):
        if name in arguments:
            arguments[name] = _marked(arguments[name], formula_type)
    return _kinds()[kind](**arguments)


def to_json(specification: Specification) -> dict[str, Any]:
    """Return the specification with its defaults written out. Raise if it would not load."""
    stored = {
        name: value
        for name, value in _encode_fields(specification).items()
        if value or name not in _LATER_OPTIONS
    }
    stored["formula_version"] = min(terms.version for terms in specification.formulas)
    from_json(stored, families_of(specification))
    return stored


def from_json(
    stored: dict[str, Any], users_families: Mapping[str, type] | None = None
) -> Specification:
    """Undo :func:`to_json`. Formulas are marked as stored, so that none reaches ``eval``.

    ``users_families`` has the user's classes by name; by default, their latest definitions.
    """
    classes = users_families or _users_families()
    arguments = dict(stored)
    formula_type = _FORMULAS[arguments.pop("formula_version", 2)]
    arguments["experts"] = []
    for family in stored["experts"]:
        if _USERS_CLASS in family:
            arguments["experts"].append(classes[family[_USERS_CLASS]](**family["options"]))
        else:
            arguments["experts"].append(_decode(family, formula_type))
    arguments["prior"] = _decode(stored["prior"], formula_type)
    if stored.get("survey") is not None:
        arguments["survey"] = Survey(**stored["survey"])
    for name in ("gate", "transitions"):
        if name in stored:
            arguments[name] = _marked(stored[name], formula_type)
    for name in ("direct", "direct_by_class"):
        if name in stored:
            arguments[name] = {
                response: _marked(covariates, formula_type)
                for response, covariates in stored[name].items()
            }
    return Specification(**arguments)


def codings_of(bound: BoundModel) -> dict[str, Any]:
    """Return how the data were coded, for readers of the file and as a check on loading."""
    matrix = bound.matrix
    codings = {
        "coords": _encode(coords_of(bound)),
        "levels": {name: list(levels.values) for name, levels in matrix.levels.items()},
        "outcomes": [
            outcome.name for family in bound.arrays.experts for outcome in family.outcomes
        ],
        "centre": matrix.scaling.centre.tolist(),
        "factor": matrix.scaling.factor.tolist(),
    }
    if probes := probes_of(bound.arrays.experts):
        codings["probes"] = probes
    return codings


def check_codings(bound: BoundModel, stored: dict[str, Any]) -> None:
    """Raise unless the rebuilt model codes its data as the saved one did."""
    for name, value in codings_of(bound).items():
        if name in ("centre", "factor", "probes") and len(value) == len(stored[name]):
            # PyMC's versions differ in which constants they hold in single precision.
            tolerance = 1e-5 if name == "probes" else 1e-8
            is_same = np.allclose(value, stored[name], rtol=tolerance, atol=1e-12)
        else:
            is_same = value == stored[name]
        if not is_same and name == "probes":
            raise ChangedFamilyError(
                "your family's priors or distribution have changed since it was saved"
            )
        if not is_same:
            raise ValueError(f"its data no longer give the saved {name}")
