"""The models that a comparison is among: numbers of classes, perhaps of several named kinds."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import fields, replace
from numbers import Integral
from typing import Any

import numpy as np

from pymc_moe import limits
from pymc_moe.data.wording import listed
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.defaults import with_suitable_defaults
from pymc_moe.model.specification import Specification
from pymc_moe.validation import DataWarning, treating_warnings

# A number of classes; with alternatives, a name and a number.
Key = Any


def classes_in(key: Key) -> int:
    """Return its number of classes."""
    return int(key[1] if isinstance(key, tuple) else key)


def one_fewer(key: Key) -> Key:
    """Return the key of the same kind of model, with one class fewer."""
    return (key[0], key[1] - 1) if isinstance(key, tuple) else key - 1


def in_words(key: Key) -> str:
    """Return what a reader calls it.

    >>> in_words(3), in_words(("free", 2))
    ('K = 3', 'K = 2 (free)')
    """
    return f"K = {classes_in(key)}" + (f" ({key[0]})" if isinstance(key, tuple) else "")


def failure(error: BaseException) -> dict[str, Any]:
    """Return the table's row for a fit that failed."""
    return {"note": f"failed with {type(error).__name__}: {error}"}


def specifications(experts: Any, gate: Any, options: Mapping[str, Any]) -> dict[Any, Specification]:
    """Return each alternative's by name; or the only one, under None."""
    if not isinstance(experts, Mapping):
        return {None: Specification(experts, gate, 1, **options)}
    if not experts or not all(isinstance(name, str) for name in experts):
        raise ValueError("Alternatives must have names, as in {'equal': ..., 'free': ...}.")
    found, known = {}, {own.name for own in fields(Specification)} - {"n_classes"}
    for name, own in experts.items():
        own = own if isinstance(own, Mapping) else {"experts": own}
        if (unknown := set(own) - known) or "experts" not in own:
            raise ValueError(
                f"The alternative {name!r} must have 'experts', and otherwise only arguments of "
                f"build_model{f', not {listed(sorted(map(str, unknown)))}' * bool(unknown)}."
            )
        found[name] = Specification(**{"gate": gate, "n_classes": 1, **options, **own})
    return found


def _densities(bound: BoundModel) -> set[str]:
    """Return the responses that have a density, and not a probability."""
    hosts = (host for family in bound.arrays.experts for host, _ in family.plain_parts)
    continuous = (host for host in hosts if host.outcome_variances(host.start()) is not None)
    return {outcome.response for host in continuous for outcome in host.outcomes}


def _check_comparable(key: Key, bound: BoundModel, other: Key, first: BoundModel) -> None:
    ours, theirs = bound.specification, first.specification
    shared = [name for name in ours.responses if name in first.frame]
    for is_unlike, what in (
        (odd := set(ours.responses) ^ set(theirs.responses), f"only one models {listed(odd)}"),
        (odd := _densities(bound) ^ _densities(first), f"{listed(odd)} is continuous in only one"),
        (
            any(getattr(ours, n) != getattr(theirs, n) for n in ("survey", "labels", "unit")),
            "they differ in survey, labels or unit",
        ),
        (
            not np.array_equal(bound.records, first.records),
            f"they fit different rows ({len(bound.records):,} and {len(first.records):,}). Leave "
            "out the rows that lack a covariate, or use impute=True",
        ),
        (
            not bound.frame[shared].isna().equals(first.frame[shared].isna()),
            "different responses are missing",
        ),
    ):
        if is_unlike:
            raise ValueError(f"{key[0]!r} and {other[0]!r} cannot be compared, as {what}.")


def build_candidates(
    data: Any,
    kinds: Mapping[Any, Specification],
    wanted: Sequence[int],
    check: Callable[[BoundModel], None],
) -> tuple[dict[Key, BoundModel], dict[Key, dict[str, Any]]]:
    """Return the models that can be built and pass the ``check``, and rows for the others.

    Raise if an alternative has none, or if a number of classes is past the limit.
    """
    limits.check_count(max(wanted), limits.MOST_CLASSES, "classes", "Ask for fewer classes.")
    candidates, rows = dict[Key, BoundModel](), dict[Key, dict[str, Any]]()
    for name, spec in kinds.items():
        errors, first = {}, next(iter(candidates.items()), None)
        for k in wanted:
            key, baseline = k if name is None else (name, k), spec.baseline
            if isinstance(baseline, Integral) and spec.labels is None and baseline < max(wanted):
                baseline = min(int(baseline), k - 1)
            try:
                with treating_warnings("ignore", DataWarning) if candidates else nullcontext():
                    bound = BoundModel.build(data, replace(spec, n_classes=k, baseline=baseline))
                check(bound)
            except ValueError as error:
                errors[key] = error
                continue
            if first:
                _check_comparable(key, bound, *first)
            candidates[key] = bound
        if len(errors) == len(wanted):
            raise next(iter(errors.values()))
        rows |= {key: failure(error) for key, error in errors.items()}
    suited = with_suitable_defaults(*candidates.values())
    return dict(zip(candidates, suited, strict=True)), rows
