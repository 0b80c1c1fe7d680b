"""The arguments ``pairs``, ``direct`` and ``direct_by_class``, checked and in one form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeGuard

from pymc_moe.data.formula import column_list, parse_gate
from pymc_moe.data.wording import listed


def _check_responses(argument: str, names: Iterable[str], responses: Sequence[str]) -> None:
    """Raise if the keyword ``argument`` has names that are no responses."""
    if unknown := [name for name in names if name not in responses]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, which is none of the responses: "
            f"{listed(responses, 12) or 'the model has no built-in ones'}."
        )


def is_list(value: object) -> TypeGuard[Iterable[Any]]:
    """Return whether an argument lists several things, as text does not."""
    return isinstance(value, Iterable) and not isinstance(value, str)


def checked_pairs(pairs: Any, responses: Sequence[str]) -> tuple[tuple[str, ...], ...] | None:
    """Return each pair once, in the order in which it was first given, or None if there is none."""
    if pairs is None:
        return None
    wrong_type = TypeError(f"pairs must be a list of pairs, such as [('a', 'b')], not {pairs!r}.")
    if not is_list(pairs) or isinstance(pairs, Mapping):
        raise wrong_type
    entries = list(pairs)
    if any(not is_list(entry) or isinstance(entry, Mapping) for entry in entries):
        raise wrong_type
    by_items: dict[frozenset[str], tuple[str, ...]] = {}
    for entry in entries:
        pair = tuple(map(str, entry))
        if len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"Each of pairs must be two different items, not {pair!r}.")
        _check_responses("pairs", pair, responses)
        by_items.setdefault(frozenset(pair), pair)
    return tuple(by_items.values()) or None


def checked_direct(
    argument: str, direct: Any, responses: Sequence[str], labels: str | None
) -> dict[str, Any] | None:
    """Return the formula, or list of columns, of each response that has direct effects.

    ``direct`` is what the user gave for the keyword ``argument``.
    """
    if direct is None:
        return None
    if not isinstance(direct, Mapping):
        if not responses:
            raise ValueError(f"{argument} is for the responses of built-in families.")
        # One formula serves every response. An iterator could be read only once.
        direct = dict.fromkeys(responses, list(direct) if is_list(direct) else direct)
    _check_responses(argument, map(str, direct), responses)
    formulas = {}
    for response, value in direct.items():
        formula = column_list(value) if is_list(value) else value
        terms = parse_gate(formula, argument)
        if not terms.has_intercept:
            raise ValueError(
                f"{argument}={formula!r} cannot drop the intercept, which each class has."
            )
        if taken := [column for column in terms.columns if column in (*responses, labels)]:
            raise ValueError(
                f"Column {listed(taken)} cannot be a covariate in {argument}, as it is a response "
                "or the labels. Two items that go together belong in pairs."
            )
        if terms.columns:
            formulas[str(response)] = formula
    return formulas or None
