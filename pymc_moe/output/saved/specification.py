"""A model's specification and codings as JSON."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_moe.data.formula import StoredFormula, Version1Formula, Version2Formula
from pymc_moe.data.survey import Survey
from pymc_moe.data.wording import plain
from pymc_moe.experts.base import Family
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import coords_of
from pymc_moe.model.specification import Specification
from pymc_moe.priors.base import Prior

# The options that format version 2 lacks, which are written only where they are used.
_LATER = (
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
_FORMULAS = {kind.version: kind for kind in (Version1Formula, Version2Formula, StoredFormula)}


def _descendants(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _descendants(child)


def _kinds() -> dict[str, type]:
    """Return the package's own families and priors, the only classes that a file can name."""
    found = (*_descendants(Family), *_descendants(Prior))
    return {
        kind.__name__: kind
        for kind in found
        if kind.__module__.startswith("pymc_moe.") and kind.__name__ != "Custom"
    }


def _encode(value: Any) -> Any:
    if isinstance(value, Family | Prior):
        if type(value) not in _kinds().values():
            raise ValueError("its experts or prior are your own code")
        own = dataclasses.fields(value)  # type: ignore[arg-type]
        return {
            "kind": type(value).__name__,
            **{f.name: _encode(getattr(value, f.name)) for f in own},
        }
    if isinstance(value, Survey):
        later = {own.name for own in dataclasses.fields(value) if own.kw_only}
        return {n: _encode(v) for n, v in vars(value).items() if v is not None or n not in later}
    if isinstance(value, dict):
        return {name: _encode(item) for name, item in value.items()}
    if np.iterable(value) and not isinstance(value, str):
        return [
            _encode(item) for item in (np.asarray(value) if hasattr(value, "__array__") else value)
        ]
    return None if value is None else plain(value)


def _decode(stored: dict[str, Any], formula: type[StoredFormula]) -> Any:
    arguments = dict(stored)
    if (kind := arguments.pop("kind")) not in _kinds():
        raise ValueError(f"it uses {kind!r}, which this version of pymc_moe does not have")
    if "prior" in arguments:
        arguments["prior"] = _decode(arguments["prior"], formula)
    for name in ("formula", "common"):
        if isinstance(arguments.get(name), str):
            arguments[name] = formula(arguments[name])
    return _kinds()[kind](**arguments)


def to_json(specification: Specification) -> dict[str, Any]:
    """Return the specification with its defaults written out. Raise if it would not load."""
    stored = {
        f.name: _encode(getattr(specification, f.name)) for f in dataclasses.fields(specification)
    }
    stored = {name: own for name, own in stored.items() if own or name not in _LATER}
    stored["formula_version"] = min(terms.version for terms in specification.formulas)
    from_json(stored)
    return stored


def from_json(stored: dict[str, Any]) -> Specification:
    """Undo :func:`to_json`. Formulas are marked as stored, so that none reaches ``eval``."""
    arguments = dict(stored)
    formula = _FORMULAS[arguments.pop("formula_version", 2)]
    arguments["experts"] = [_decode(family, formula) for family in stored["experts"]]
    arguments["prior"] = _decode(stored["prior"], formula)
    if stored.get("survey") is not None:
        arguments["survey"] = Survey(**stored["survey"])
    for name in (name for name in ("gate", "transitions") if isinstance(stored.get(name), str)):
        arguments[name] = formula(stored[name])
    for name in (name for name in ("direct", "direct_by_class") if name in stored):
        given = stored[name].items()
        arguments[name] = {n: formula(own) if isinstance(own, str) else own for n, own in given}
    return Specification(**arguments)


def codings_of(bound: BoundModel) -> dict[str, Any]:
    """Return how the data were coded, for readers of the file and as a check on loading."""
    matrix = bound.matrix
    return {
        "coords": _encode(coords_of(bound)),
        "levels": {name: list(levels.values) for name, levels in matrix.levels.items()},
        "outcomes": [
            outcome.name for family in bound.arrays.experts for outcome in family.outcomes
        ],
        "centre": matrix.scaling.centre.tolist(),
        "factor": matrix.scaling.factor.tolist(),
    }


def check_codings(bound: BoundModel, stored: dict[str, Any]) -> None:
    """Raise unless the rebuilt model codes its data as the saved one did."""
    for name, value in codings_of(bound).items():
        numeric = name in ("centre", "factor") and len(value) == len(stored[name])
        if not (
            np.allclose(value, stored[name], rtol=1e-8, atol=1e-12)
            if numeric
            else value == stored[name]
        ):
            raise ValueError(f"its data no longer give the saved {name}")
