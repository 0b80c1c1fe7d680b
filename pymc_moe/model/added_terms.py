"""The arguments ``pairs``, ``direct`` and ``direct_by_class``, checked and in one form."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pymc_moe.data.formula import column_list, parse_gate
from pymc_moe.data.wording import listed


def _check_responses(argument: str, names: Iterable[str], responses: Sequence[str]) -> None:
    if unknown := [name for name in names if name not in responses]:
        raise ValueError(
            f"{argument} names {listed(unknown)}, which is none of the responses: "
            f"{listed(responses, 12) or 'the model has no built-in ones'}."
        )


def checked_pairs(pairs: Any, responses: Sequence[str]) -> tuple[tuple[str, ...], ...] | None:
    """Return each pair once, as it was first given."""

    def is_list(given: Any) -> bool:
        return isinstance(given, Iterable) and not isinstance(given, str | Mapping)

    given: list[Any] = list(pairs) if is_list(pairs) else [] if pairs is None else [None]
    if not all(map(is_list, given)):
        raise TypeError(f"pairs must be a list of pairs, such as [('a', 'b')], not {pairs!r}.")
    found: dict[frozenset[str], tuple[str, ...]] = {}
    for pair in (tuple(map(str, own)) for own in given):
        if not len(set(pair)) == len(pair) == 2:
            raise ValueError(f"Each of pairs must be two different items, not {pair!r}.")
        _check_responses("pairs", pair, responses)
        found.setdefault(frozenset(pair), pair)
    return tuple(found.values()) or None


def checked_direct(
    argument: str, direct: Any, responses: Sequence[str], labels: str | None
) -> dict[str, Any] | None:
    """Return each response's formula, or list of columns."""
    if direct is None:
        return None
    if not isinstance(direct, Mapping):
        if not responses:
            raise ValueError(f"{argument} is for the responses of built-in families.")
        whole = direct if isinstance(direct, str) or not isinstance(direct, Iterable) else [*direct]
        direct = dict.fromkeys(responses, whole)
    _check_responses(argument, map(str, direct), responses)
    found: dict[str, Any] = {}
    for name, own in direct.items():
        own = column_list(own) if isinstance(own, Iterable) and not isinstance(own, str) else own
        terms = parse_gate(own, argument)
        if not terms.has_intercept:
            raise ValueError(f"{argument}={own!r} cannot drop the intercept, which each class has.")
        if taken := [column for column in terms.columns if column in (*responses, labels)]:
            raise ValueError(
                f"Column {listed(taken)} cannot be a covariate in {argument}, as it is a response "
                "or the labels. Two items that go together belong in pairs."
            )
        found |= {str(name): own} if terms.columns else {}
    return found or None
