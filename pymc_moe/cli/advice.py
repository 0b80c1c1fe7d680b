"""The library's advice in the command's words: options in the place of keywords."""

import ast
import re
import shlex
from collections.abc import Iterable

# Keywords that are written ``keyword=``, with or without a value, and their options.
OPTIONS = {
    "absorbing": "--absorbing",
    "accept": "--accept",
    "baseline": "--baseline",
    "censored": "--censored",
    "common": "--common",
    "covariance": "--covariance",
    "decimal": "--decimal",
    "encoding": "--encoding",
    "exposure": "--exposure",
    "fay": "--fay",
    "fpc": "--fpc",
    "gate": "--gate",
    "labels": "--labels",
    "levels": "--levels",
    "match": "--match",
    "max_seconds": "--max-seconds",
    "method": "--replicate-method",
    "missing": "--missing",
    "names": "--header",
    "nodes": "--nodes",
    "reference": "--reference",
    "replicates": "--replicates",
    "scale": "--replicate-scale",
    "sd": "--sd",
    "separator": "--separator",
    "sheet": "--sheet",
    "slopes": "--slopes",
    "subset": "--subset",
    "time": "--time",
    "transitions": "--transitions",
    "trials": "--trials",
    "unit": "--unit",
    "waves": "--waves",
    "weights": "--weights",
}
# Switches, and advice that has no keyword. No phrase is a single word, as that could be the name
# of a column.
PHRASES = {
    "equal_intervals=True": "--equal-intervals",
    "give draws=1000": "give --draws 1000",
    "evidence=False": "--no-evidence",
    "impute=True": "--impute",
    "individuals=True": "--individuals",
    "multipliers=True or False": "--multipliers or --whole-weights",
    "refine=True": "--refine",
    "trait=True": "--trait",
    "two_step=True": "--two-step",
    "use until_converged=True": "leave out --draws",
    "sample it again": "give --choose",
    "Use refine": "Use --refine",
    "and refine gives": "and --refine gives",
    "blrt needs": "--blrt needs",
    "carry_forward with ": "",
    " (an argument of read_data)": "",
    "For family='binomial'": "For a binomial regression",
    "use Categorical": "use --categorical",
    "use Ordinal": "use --ordinal",
    "a Regression with family='negativebinomial'": "--regression 'negativebinomial: y ~ x'",
    "a Regression with censored=": "--regression with --censored",
    "NormalGamma(c0=2, c1=2)": "--prior ridge",
    "with local_independence": "with local_independence in Python",
    "method must be": "--replicate-method must be",
    "reference names": "--reference names",
    "n_classes is": "--classes is",
    "Without experts there": "Without responses there",
    "leave out n_classes": "leave out --classes",
    "a smaller n_classes": "fewer --classes",
    "give the encoding": "give --encoding",
    "Give its encoding": "Give --encoding",
    "give its encoding": "give --encoding",
    "Say which sheet": "Say with --sheet which one",
    "Say whether the decimal": "Say with --decimal whether the decimal",
}

# Text as ``repr`` quotes it. A mark that follows a letter is an apostrophe.
_QUOTED = r"""(?<![\w'")])(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
# Part of a formula, such as ``C(x, levels=[1, 2])``.
_CALL = rf"\b\w+\((?:{_QUOTED}|\([^()]*\)|[^()'\"])*\)"
# A keyword's value: a text, a number, a list or a dictionary.
_VALUE = (
    rf"{_QUOTED}|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
    rf"|\[(?:{_QUOTED}|[^\]'\"])*\]|\{{(?:{_QUOTED}|[^}}'\"])*\}}"
)
# What is rewritten: a phrase, a survey's weights, or a keyword with any value.
_ADVICE = (
    rf"(?<![\w-])(?:(?P<phrase>{'|'.join(map(re.escape, PHRASES))})"
    rf"|survey=Survey\(weights=(?P<survey_weights>{_QUOTED})\)"
    rf"|(?P<keyword>{'|'.join(OPTIONS)})=(?P<value>{_VALUE})?(?![\w=]))"
)


def _with_commas(values: object) -> str:
    """Return a value, or a list of them, as an option takes it."""
    items = values if isinstance(values, list | tuple) else [values]
    texts = []
    for text in map(str, items):
        if "," in text or '"' in text:
            # Quoted as in a CSV file.
            text = '"' + text.replace('"', '""') + '"'
        texts.append(text)
    return ",".join(texts)


def _for_a_shell(text: str) -> str:
    """Quote an argument: in double quotes, which every shell takes, unless one would expand it."""
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def _rewritten(match: re.Match[str]) -> str:
    """Return a piece of advice in the command's words, and any other match as it is."""
    if match["phrase"]:
        return PHRASES[match["phrase"]]
    if match["survey_weights"]:
        return f"--survey-weights {match['survey_weights']}"
    if match["keyword"]:
        return _with_value(OPTIONS[match["keyword"]], match["value"])
    return match[0]


def _with_value(option: str, literal: str | None) -> str:
    """Return an option followed by its value, if it has one. ``literal`` is that value in Python.

    A dictionary repeats the option for each of its columns.
    """
    if not literal:
        return option
    if not literal.startswith(("[", "{")):
        return f"{option} {literal}"
    try:
        value = ast.literal_eval(literal)
    except (ValueError, SyntaxError):
        # A pattern for the reader to fill in.
        return f"{option} {literal}"
    if isinstance(value, dict):
        arguments = [f"{column}={_with_commas(values)}" for column, values in value.items()]
    else:
        arguments = [_with_commas(value)]
    return " ".join(f"{option} {_for_a_shell(argument)}" for argument in arguments)


def is_at_risk(text: str) -> bool:
    """Return whether a user's text could be mistaken for advice, or for the start of a quotation.

    Where a message has such a text without quotes, it must be kept from being rewritten.
    """
    return bool(re.search(rf"{_ADVICE}|(?<!\w)['\"]", text))


def in_the_commands_words(message: str, users_texts: Iterable[str] = ()) -> str:
    r"""Rewrite the library's advice as options. What is quoted, or in ``users_texts``, stays.

    >>> in_the_commands_words("Column 'time=1' has 99. Give missing={'time=1': [99]} or time=.")
    'Column \'time=1\' has 99. Give --missing "time=1=99" or --time.'
    """
    # The longest first, as a regular expression takes the first alternative that matches.
    verbatim = map(re.escape, sorted(users_texts, key=len, reverse=True))
    # In one pass from the left, so that neither users' text nor a replacement is ever searched.
    return re.sub("|".join([*verbatim, _ADVICE, _QUOTED, _CALL]), _rewritten, message)
