"""Take lme4's terms, such as ``(1 + t | id)``, out of a formula's text."""

import re

from pymc_moe.data.syntax import QUOTED


def split_bars(text: str) -> tuple[str, list[tuple[str, str]]]:
    """Return the rest of the formula, and what stands before and after each term's bar.

    >>> split_bars("y ~ t + (1 + t | id) + I(a | b)")
    ('y ~ t  + I(a | b)', [('1 + t', 'id')])
    >>> split_bars("(1 | school)")
    ('1', [('1', 'school')])
    """
    masked = QUOTED.sub(lambda found: "_" * len(found[0]), text)
    rest, found, depth, kept, opened, bar = "", [], 0, 0, 0, None
    for mark in re.finditer(r"[()\[\]{}|]", masked):
        at = mark.start()
        if mark[0] == "|":
            bar = at if depth == 1 and bar is None else bar
        elif mark[0] in "([{":
            opened, bar = (at, None) if depth == 0 else (opened, bar)
            depth += 1
        elif (depth := depth - 1) == 0 and bar is not None and masked[opened] == "(":
            before, after = masked[:opened].rstrip(), masked[at + 1 :].lstrip()
            if before[-1:] in ("", "+", "~") and after[:1] in ("", "+", "-"):
                is_first = not before.endswith("+")
                rest += text[kept:opened] + "1" if is_first else text[kept : len(before) - 1]
                found.append((text[opened + 1 : bar].strip(), text[bar + 1 : at].strip()))
                kept = at + 1
    return rest + text[kept:], found
