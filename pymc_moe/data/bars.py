"""Take lme4's terms, such as ``(1 + t | id)``, out of a formula's text."""

import re
from collections.abc import Iterator

from pymc_moe.data.syntax import QUOTED


def _bracketed_bars(masked: str) -> Iterator[tuple[int, int, int]]:
    """Yield the places of "(", its first "|" and ")", for each outermost bracket with a bar."""
    depth = 0
    opening = 0
    bar = None
    for mark in re.finditer(r"[()\[\]{}|]", masked):
        if mark[0] == "|":
            if depth == 1 and bar is None:
                bar = mark.start()
        elif mark[0] in "([{":
            if depth == 0:
                opening = mark.start()
                bar = None
            depth += 1
        else:
            depth -= 1
            if depth == 0 and bar is not None and masked[opening] == "(":
                yield opening, bar, mark.start()


def split_bars(text: str) -> tuple[str, list[tuple[str, str]]]:
    """Return the rest of the formula, and what stands before and after each term's bar.

    >>> split_bars("y ~ t + (1 + t | id) + I(a | b)")
    ('y ~ t  + I(a | b)', [('1 + t', 'id')])
    >>> split_bars("(1 | school)")
    ('1', [('1', 'school')])
    """
    # Brackets and bars between quotes are no syntax.
    masked = QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text)
    rest = ""
    bars = []
    copied_to = 0
    for opening, bar, closing in _bracketed_bars(masked):
        before = masked[:opening].rstrip()
        after = masked[closing + 1 :].lstrip()
        is_whole_term = before[-1:] in ("", "+", "~") and after[:1] in ("", "+", "-")
        if not is_whole_term:
            continue
        if before.endswith("+"):
            # The term takes its "+" with it.
            rest += text[copied_to : len(before) - 1]
        else:
            # An intercept takes the first term's place, so that what follows is still a formula.
            rest += text[copied_to:opening] + "1"
        bars.append((text[opening + 1 : bar].strip(), text[bar + 1 : closing].strip()))
        copied_to = closing + 1
    return rest + text[copied_to:], bars
