"""Stored warnings about the data, which up to format 3 could quote individuals."""

import re

# In order, each passage that quotes individuals' values, and what takes its place.
_PASSAGES = (
    (
        r"(?<=['\"]) has [^'\"]* in ([\d,]+ rows?), while its other values run from \S+ to \S+\. "
        r"(Taken as real.* Correct them, transform the column, or declare them) with missing=.*",
        r" has gross outliers in \1. \2 missing.",
    ),
    (r", while its other values run from \S+ to \S+\.", "."),
    (r"(decimal numbers) such as .*(, among which)", r"\1\2"),
    (r"(holds dates or times), such as .*(, and each of)", r"\1\2"),
)


def without_individuals(doubt: str) -> str:
    """Return a stored warning as a report may repeat it."""
    for passage, replacement in _PASSAGES:
        doubt = re.sub(passage, replacement, doubt)
    return doubt
