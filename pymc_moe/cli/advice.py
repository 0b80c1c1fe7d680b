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
# Switches, and advice that has no keyword. None is a single word, which a column could be called.
PHRASES = {
    "equal_intervals=True": "--equal-intervals",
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
    "For family='binomial'": "For a binomial regression",
    "use Ordinal": "use --ordinal",
    "a Regression with family='negativebinomial'": "--regression 'negativebinomial: y ~ x'",
    "a Regression with censored=": "--regression with --censored",
    "NormalGamma(c0=2, c1=2)": "--prior ridge",
    "with local_independence": "with local_independence in Python",
    "method must be": "--replicate-method must be",
    "reference names": "--reference names",
    "n_classes is": "--classes is",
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
_VALUE = (
    rf"{_QUOTED}|-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
    rf"|\[(?:{_QUOTED}|[^\]'\"])*\]|\{{(?:{_QUOTED}|[^}}'\"])*\}}"
)
_ADVICE = (
    rf"(?<![\w-])(?:(?P<phrase>{'|'.join(map(re.escape, PHRASES))})"
    rf"|survey=Survey\(weights=(?P<survey_weights>{_QUOTED})\)"
    rf"|(?P<keyword>{'|'.join(OPTIONS)})=(?P<value>{_VALUE})?(?![\w=]))"
)


def _with_commas(values: object) -> str:
    """Return a value, or a list of them, as an option takes it."""
    texts = map(str, values if isinstance(values, list | tuple) else [values])
    return ",".join(
        '"{}"'.format(text.replace('"', '""')) if re.search('[,"]', text) else text
        for text in texts
    )


def _for_a_shell(text: str) -> str:
    """Quote an argument: in double quotes, which every shell takes, unless one would expand it."""
    return shlex.quote(text) if re.search(r'["$`\\!]', text) else f'"{text}"'


def _as_option(found: re.Match[str]) -> str:
    if found["phrase"]:
        return PHRASES[found["phrase"]]
    if found["survey_weights"]:
        return f"--survey-weights {found['survey_weights']}"
    if not found["keyword"]:
        return found[0]
    option = OPTIONS[found["keyword"]]
    if not found["value"]:
        return option
    if found["value"][0] not in "[{":
        return f"{option} {found['value']}"
    try:
        value = ast.literal_eval(found["value"])
    except (ValueError, SyntaxError):
        # A pattern for the reader to fill in.
        return f"{option} {found['value']}"
    if isinstance(value, dict):
        arguments = [f"{column}={_with_commas(values)}" for column, values in value.items()]
    else:
        arguments = [_with_commas(value)]
    return " ".join(f"{option} {_for_a_shell(argument)}" for argument in arguments)


def is_at_risk(text: str) -> bool:
    """Return whether a user's text, if a message has it unquoted, could pass for the library's."""
    return bool(re.search(rf"{_ADVICE}|(?<!\w)['\"]", text))


def in_the_commands_words(message: str, users_texts: Iterable[str] = ()) -> str:
    r"""Rewrite the library's advice as options. What is quoted, or in ``users_texts``, stays.

    >>> in_the_commands_words("Column 'time=1' has 99. Give missing={'time=1': [99]} or time=.")
    'Column \'time=1\' has 99. Give --missing "time=1=99" or --time.'
    """
    verbatim = map(re.escape, sorted(users_texts, key=len, reverse=True))
    # In one pass from the left, so that neither users' text nor a replacement is ever searched.
    return re.sub("|".join([*verbatim, _ADVICE, _QUOTED, _CALL]), _as_option, message)
