"""Parse the text of each option. Most functions here are named after the option that they read."""

import csv
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from pymc_moe import limits
from pymc_moe.data.expression import QUOTED
from pymc_moe.data.formula import parse_regression, split_responses
from pymc_moe.fitting.alternatives import Key
from pymc_moe.priors.base import Prior
from pymc_moe.priors.dirichlet_laplace import DirichletLaplace
from pymc_moe.priors.group_normal_gamma import GroupNormalGamma
from pymc_moe.priors.horseshoe import Horseshoe
from pymc_moe.priors.normal_gamma import NormalGamma
from pymc_moe.priors.ridge import Ridge
from pymc_moe.priors.ssvs import SSVS
from pymc_moe.results.distal.question import parse_outcome
from pymc_moe.results.distal.variable import LINKS
from pymc_moe.validation import check_choice

PRIORS: dict[str, Callable[..., Prior]] = {
    "normal-gamma": NormalGamma,
    "group-normal-gamma": GroupNormalGamma,
    "ssvs": SSVS,
    "ridge": Ridge,
    "horseshoe": Horseshoe,
    "dirichlet-laplace": DirichletLaplace,
}


def names(texts: Sequence[str] | None) -> list[str]:
    """Split lists of names at commas. Double quotes keep a comma in a name.

    >>> names(['a, "b, c"', "d"])
    ['a', 'b, c', 'd']
    """
    rows = csv.reader(texts or [], skipinitialspace=True)
    stripped = [name.strip() for row in rows for name in row]
    return [name for name in stripped if name]


def class_counts(text: str) -> list[int]:
    """Parse one number, a range or a list.

    >>> class_counts("2-4,6")
    [2, 3, 4, 6]
    """
    refusal = (
        f"--classes must be a number from 1 to {limits.MOST_CLASSES}, or a range such as 2-5, not "
        f"{text!r}."
    )
    counts: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(?P<low>\d+)\s*(?:(?:-|–|\.\.|:)\s*(?P<high>\d+)\s*)?", part)
        if not match:
            raise ValueError(refusal)
        low = int(match["low"])
        high = int(match["high"] or low)
        if not 1 <= low <= high <= limits.MOST_CLASSES:
            raise ValueError(refusal)
        counts.update(range(low, high + 1))
    return sorted(counts)


def waves(texts: Sequence[str] | None) -> dict[str, str] | None:
    """Return each wave's time, by its name in the file.

    >>> waves(["bl=0, 6"])
    {'bl': '0', '6': '6'}
    """
    times = {}
    for text in names(texts):
        label, _, time = (part.strip() for part in text.partition("="))
        if label in times:
            raise ValueError(f"--waves has {label!r} twice.")
        times[label] = time or label
    return times or None


def absorbing(texts: Sequence[str] | None) -> dict[str, list[str]]:
    """Return by column the answers that hold at all later waves, from ``state=dead``."""
    for text in texts or []:
        column, _, answers = text.rpartition("=")
        if not (column and answers):
            raise ValueError(f"--absorbing must be like 'state=dead', not {text!r}.")
    # They are written just as one column's codes for no answer are.
    return missing(texts, responses=())


def replicate_scale(text: str | None) -> float | list[float] | None:
    """Return one factor for all replicates, or a list with one for each.

    >>> replicate_scale("0.5"), replicate_scale("0.5,1")
    (0.5, [0.5, 1.0])
    """
    if text is None:
        return None
    try:
        scales = [float(part) for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"--replicate-scale must be a number, or one for each replicate, not {text!r}."
        ) from None
    return scales[0] if len(scales) == 1 else scales


def chosen(text: str | None) -> Key | None:
    """Return the key of the model that ``--choose`` names.

    >>> chosen("3"), chosen("diagonal: 2"), chosen(None)
    (3, ('diagonal', 2), None)
    """
    if text is None:
        return None
    match = re.fullmatch(r"\s*(?:(?P<name>[\w-]+)\s*:)?\s*(?P<n_classes>\d+)\s*", text)
    if not match:
        raise ValueError(f"--choose must be like '3' or 'diagonal:3', not {text!r}.")
    n_classes = int(match["n_classes"])
    if match["name"]:
        return match["name"].replace("-", "_"), n_classes
    return n_classes


def prior(name: str, theta: float | None) -> Prior:
    """Return the prior that ``--prior`` and ``--theta`` describe."""
    check_choice(tuple(PRIORS), **{"--prior": name})
    if theta is not None and not name.endswith("normal-gamma"):
        raise ValueError("--theta belongs to --prior normal-gamma or group-normal-gamma.")
    return PRIORS[name]() if theta is None else PRIORS[name](theta)


def gate(text: str) -> str | list[str]:
    """Return a list of columns if the text has commas and no operator; else the formula."""
    is_list = "," in text and not re.search(r"[+(`]", text)
    return names([text]) if is_list else text


def baseline(text: str) -> str | int | None:
    """Return ``--baseline`` as a word, a rank or None."""
    if text.lower() == "none":
        return None
    return int(text) if text.isdecimal() else text


def missing(texts: Sequence[str] | None, responses: Sequence[str]) -> dict[str, list[str]]:
    """Return the codes by column, from ``8,9`` for every response and ``age=999`` for one column.

    >>> missing(["8,9", "age=999"], ["q1"])
    {'q1': ['8', '9'], 'age': ['999']}
    """
    codes: dict[str, list[str]] = {}
    for text in texts or []:
        column, _, values = text.rpartition("=")
        columns = [column.strip()] if column else responses
        for name in columns:
            codes.setdefault(name, []).extend(names([values]))
    return codes


def levels(texts: Sequence[str] | None, columns: Sequence[str]) -> dict[str, list[str]]:
    """Return the order by item, from ``low,high`` for every item and ``q1=no,yes`` for one.

    >>> levels(["q2=no,yes", "<=2,>2"], ["q1", "q2"])
    {'q1': ['<=2', '>2'], 'q2': ['no', 'yes']}
    """
    if texts and not columns:
        raise ValueError("--levels belongs to --ordinal.")
    for_all = {}
    for_one = {}
    for text in texts or []:
        column, _, answers = (part.strip() for part in text.partition("="))
        if column in columns and answers:
            for_one[column] = names([answers])
        else:
            for_all = dict.fromkeys(columns, names([text]))
    return for_all | for_one


class Outcome(NamedTuple):
    """An outcome to compare the classes in: its formula, and its kind if that was given."""

    formula: str
    kind: str | None

    def columns(self) -> list[str]:
        """Return the data's columns that the formula reads.

        >>> Outcome("score ~ age", None).columns()
        ['score', 'age']
        """
        left_side, covariates = parse_outcome(self.formula)
        return [*left_side, *covariates.columns]


def outcome(text: str) -> Outcome:
    """Parse one ``--outcome``, which may begin with its kind and a colon.

    >>> outcome("count: visits")
    Outcome(formula='visits', kind='count')
    >>> outcome("score ~ age:sex")
    Outcome(formula='score ~ age:sex', kind=None)
    """
    kind, colon, formula = text.partition(":")
    if colon and kind in LINKS:
        return Outcome(formula.strip(), kind)
    return Outcome(text, kind=None)


def references(texts: Sequence[str] | None) -> dict[str, str] | None:
    """Return each factor's reference level, from ``work=Employed``.

    >>> references(["work = In work, full time", "pay=<=10"])
    {'work': 'In work, full time', 'pay': '<=10'}
    """
    by_factor = {}
    for text in texts or []:
        column, _, level = (part.strip() for part in text.partition("="))
        if not (column and level):
            raise ValueError(f"--reference must be a factor, '=', one of its levels; not {text!r}.")
        by_factor[column] = level
    return by_factor or None


def censored(texts: Sequence[str] | None) -> dict[str, tuple[float | None, float | None]]:
    """Return each response's floor and ceiling, of which either may be None.

    >>> censored(["y=0,30", "z=,30"])
    {'y': (0.0, 30.0), 'z': (None, 30.0)}
    """
    bounds = {}
    for text in texts or []:
        column, _, ends = (part.strip() for part in text.rpartition("="))
        try:
            floor, ceiling = (float(end) if end.strip() else None for end in ends.split(","))
        except ValueError:
            raise ValueError(
                f"--censored must be like 'y=0,30' or 'y=,30', not {text!r}."
            ) from None
        bounds[column] = (floor, ceiling)
    return bounds


def regression(text: str) -> tuple[str, str]:
    """Return the likelihood and the formula of one ``--regression``.

    >>> regression("t: y ~ x"), regression("y ~ x:z")
    (('t', 'y ~ x'), ('gaussian', 'y ~ x:z'))
    """
    if prefix := re.match(r"\s*(\w+)\s*:", text):
        return prefix[1], text[prefix.end() :].lstrip()
    return "gaussian", text.lstrip()


def direct(texts: Sequence[str] | None, responses: Sequence[str]) -> dict[str, str]:
    """Return each response's direct effects. With no left side, a formula is for all of them.

    >>> direct(["a + b ~ age", "sex"], ["a", "b", "c"])
    {'a': 'age + sex', 'b': 'age + sex', 'c': 'sex'}
    """
    right_sides: dict[str, list[str]] = {}
    for text in texts or []:
        # A tilde in a quoted name does not part the sides.
        unquoted = QUOTED.sub(lambda quoted: " " * len(quoted[0]), text)
        if "~" in unquoted:
            targets = [parse_regression(formula)[0] for formula in split_responses(text)]
            right_side = text[unquoted.index("~") + 1 :]
        else:
            targets = list(responses)
            right_side = text
        for response in targets:
            right_sides.setdefault(response, []).append(right_side.strip())
    return {response: " + ".join(parts) for response, parts in right_sides.items()}
