"""The models that a comparison is among: numbers of classes, perhaps of several named kinds."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_moe import limits
from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import outcome_variances, plain_parts
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.defaults import with_suitable_defaults
from pymc_moe.model.specification import Specification
from pymc_moe.validation import DataWarning, treating_warnings

# What a model of a comparison goes by: its number of classes, such as 3, or with named alternatives
# a name and a number, such as ("free", 3).
Key = Any


def classes_in(key: Key) -> int:
    """Return the number of classes of the model with this key."""
    return int(key[1] if isinstance(key, tuple) else key)


def one_fewer(key: Key) -> Key:
    """Return the key of the same kind of model, with one class fewer."""
    return (key[0], key[1] - 1) if isinstance(key, tuple) else key - 1


def are_neighbours(key: Key, other: Key) -> bool:
    """Return whether two models differ only by one class, or only in their kind.

    >>> are_neighbours(2, 3), are_neighbours(("free", 2), ("equal", 2)), are_neighbours(2, 4)
    (True, True, False)
    """
    if classes_in(key) == classes_in(other):
        return bool(key != other)
    return bool(key == one_fewer(other) or other == one_fewer(key))


def in_words(key: Key) -> str:
    """Return what messages and reports call the model with this key.

    >>> in_words(3), in_words(("free", 2))
    ('K = 3', 'K = 2 (free)')
    """
    if isinstance(key, tuple):
        return f"K = {classes_in(key)} ({key[0]})"
    return f"K = {classes_in(key)}"


def failure(error: BaseException) -> dict[str, Any]:
    """Return the table's row for a fit that failed."""
    return {"note": f"failed with {type(error).__name__}: {error}"}


def specifications(
    experts: Any, gate: Any, options: Mapping[str, Any]
) -> dict[str | None, Specification]:
    """Return each alternative's specification by name, from the arguments of ``select_classes``.

    Without named alternatives there is one, under None. All have ``n_classes=1`` for now.
    """
    if not isinstance(experts, Mapping):
        return {None: Specification(experts, gate, 1, **options)}
    if not experts or not all(isinstance(name, str) for name in experts):
        raise ValueError("Alternatives must have names, as in {'equal': ..., 'free': ...}.")
    allowed = {field.name for field in fields(Specification)} - {"n_classes"}
    by_name: dict[str | None, Specification] = {}
    for name, alternative in experts.items():
        arguments = alternative if isinstance(alternative, Mapping) else {"experts": alternative}
        unknown = set(arguments) - allowed
        if unknown or "experts" not in arguments:
            message = (
                f"The alternative {name!r} must have 'experts', and otherwise only arguments of "
                "build_model"
            )
            if unknown:
                message += f", not {listed(sorted(map(str, unknown)))}"
            raise ValueError(message + ".")
        by_name[name] = Specification(**{"gate": gate, "n_classes": 1, **options, **arguments})
    return by_name


def _continuous_responses(bound: BoundModel) -> set[str]:
    """Return the responses that have a density, and not a probability."""
    responses: set[str] = set()
    for family in bound.arrays.experts:
        for part, _ in plain_parts(family):
            if outcome_variances(part, part.start()) is not None:
                responses.update(outcome.response for outcome in part.outcomes)
    return responses


def _why_incomparable(one: BoundModel, other: BoundModel) -> str | None:
    """Return why two models' likelihoods are not of the same data, or None if they are."""
    spec = one.specification
    other_spec = other.specification
    if unshared := set(spec.responses) ^ set(other_spec.responses):
        return f"only one models {listed(unshared)}"
    if unshared := _continuous_responses(one) ^ _continuous_responses(other):
        return f"{listed(unshared)} is continuous in only one"
    for option in ("survey", "labels", "unit"):
        if getattr(spec, option) != getattr(other_spec, option):
            return "they differ in survey, labels or unit"
    if not np.array_equal(one.records, other.records):
        return (
            f"they fit different rows ({len(one.records):,} and {len(other.records):,}). Leave "
            "out the rows that lack a covariate, or use impute=True"
        )
    shared = [name for name in spec.responses if name in other.frame]
    if not one.frame[shared].isna().equals(other.frame[shared].isna()):
        return "different responses are missing"
    return None


def _with_classes(spec: Specification, n_classes: int, most_classes: int) -> Specification:
    """Return the specification with so many classes, in a comparison of up to ``most_classes``.

    A baseline that only the larger models have becomes the last class of the smaller ones.
    """
    baseline = spec.baseline
    if isinstance(baseline, Integral) and spec.labels is None and baseline < most_classes:
        baseline = min(int(baseline), n_classes - 1)
    return replace(spec, n_classes=n_classes, baseline=baseline)


def build_candidates(
    data: Any,
    alternatives: Mapping[str | None, Specification],
    class_counts: Sequence[int],
    check: Callable[[BoundModel], None],
) -> tuple[dict[Key, BoundModel], dict[Key, dict[str, Any]]]:
    """Return the models that can be built and pass the ``check``, and rows for the others.

    Those rows are of the comparison's table, and note the error. Raise if none of an alternative's
    models can be built, or if a number of classes is past the limit.
    """
    most_classes = max(class_counts)
    limits.check_count(most_classes, limits.MOST_CLASSES, "classes", "Ask for fewer classes.")
    candidates: dict[Key, BoundModel] = {}
    failed_rows: dict[Key, dict[str, Any]] = {}
    for name, spec in alternatives.items():
        # The models of each later alternative are checked against the very first model.
        first_key = next(iter(candidates), None)
        errors = []
        for n_classes in class_counts:
            key: Key = n_classes if name is None else (name, n_classes)
            try:
                # The first model has given the warnings about the data.
                with treating_warnings("ignore", DataWarning) if candidates else nullcontext():
                    bound = BoundModel.build(data, _with_classes(spec, n_classes, most_classes))
                check(bound)
            except ValueError as error:
                errors.append(error)
                failed_rows[key] = failure(error)
                continue
            if first_key is not None:
                reason = _why_incomparable(bound, candidates[first_key])
                if reason:
                    raise ValueError(
                        f"{name!r} and {first_key[0]!r} cannot be compared, as {reason}."
                    )
            candidates[key] = bound
        if len(errors) == len(class_counts):
            raise errors[0]
    with_defaults = with_suitable_defaults(*candidates.values())
    return dict(zip(candidates, with_defaults, strict=True)), failed_rows
