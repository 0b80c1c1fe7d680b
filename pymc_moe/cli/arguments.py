"""Turn the command's text arguments into the library's."""

import csv
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pymc_moe import limits
from pymc_moe.data.expression import QUOTED
from pymc_moe.data.formula import formula_of, parse_gate, parse_regression, split_responses
from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Family
from pymc_moe.experts.gaussian import STRUCTURES, Gaussian
from pymc_moe.experts.regression.families import LIKELIHOODS, Regression, RegressionFamily
from pymc_moe.model.specification import Specification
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

PRIORS: dict[str, Any] = {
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
    return [
        name.strip()
        for row in csv.reader(texts or [], skipinitialspace=True)
        for name in row
        if name.strip()
    ]


def class_counts(text: str) -> list[int]:
    """Parse one number, a range or a list.

    >>> class_counts("2-4,6")
    [2, 3, 4, 6]
    """
    counts: set[int] = set()
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d+)\s*(?:(?:-|–|\.\.|:)\s*(\d+)\s*)?", part)
        low, high = (int(match[1]), int(match[2] or match[1])) if match else (0, 0)
        if not 1 <= low <= high <= limits.MOST_CLASSES:
            raise ValueError(
                f"--classes must be a number from 1 to {limits.MOST_CLASSES}, or a range such as "
                f"2-5, not {text!r}."
            )
        counts.update(range(low, high + 1))
    return sorted(counts)


def waves(texts: Sequence[str] | None) -> dict[str, str] | None:
    """Return each wave's time, by its name in the file.

    >>> waves(["bl=0, 6"])
    {'bl': '0', '6': '6'}
    """
    found = {}
    for text in names(texts):
        label, _, time = (part.strip() for part in text.partition("="))
        if label in found:
            raise ValueError(f"--waves has {label!r} twice.")
        found[label] = time or label
    return found or None


def absorbing(texts: Sequence[str] | None) -> dict[str, list[str]]:
    """Return the answers that last, by column, from ``state=dead``."""
    for text in texts or []:
        if not all(text.rpartition("=")):
            raise ValueError(f"--absorbing must be like 'state=dead', not {text!r}.")
    return missing(texts, ())


def replicate_scale(text: str | None) -> float | list[float] | None:
    """Parse ``--replicate-scale``.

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


def chosen(text: str | None) -> Any:
    """Parse ``--choose``.

    >>> chosen("3"), chosen("diagonal: 2"), chosen(None)
    (3, ('diagonal', 2), None)
    """
    if text is None:
        return None
    if not (found := re.fullmatch(r"\s*(?:([\w-]+)\s*:)?\s*(\d+)\s*", text)):
        raise ValueError(f"--choose must be like '3' or 'diagonal:3', not {text!r}.")
    return (found[1].replace("-", "_"), int(found[2])) if found[1] else int(found[2])


def structures(spec: Specification, texts: Sequence[str] | None) -> dict[Any, Specification]:
    """Return the model with each ``--covariance``, by name; or the only one, under None."""
    kinds, found = list(dict.fromkeys(own.replace("-", "_") for own in names(texts))), {}
    if kinds and not any(isinstance(family, Gaussian) for family in spec.experts):
        raise ValueError("--covariance belongs to --gaussian.")
    for kind in kinds:
        check_choice(tuple(STRUCTURES), **{"--covariance": kind})
        own = [replace(f, covariance=kind) if isinstance(f, Gaussian) else f for f in spec.experts]
        found[kind if len(kinds) > 1 else None] = replace(spec, experts=own)
    return found or {None: spec}


def prior(name: str, theta: float | None) -> Prior:
    """Return the prior that ``--prior`` and ``--theta`` describe."""
    check_choice(tuple(PRIORS), **{"--prior": name})
    if theta is not None and not name.endswith("normal-gamma"):
        raise ValueError("--theta belongs to --prior normal-gamma or group-normal-gamma.")
    return PRIORS[name]() if theta is None else PRIORS[name](theta)


def gate(text: str) -> str | list[str]:
    """Return a list of columns if the text has commas and no operator; else the formula."""
    return names([text]) if "," in text and not re.search(r"[+(`]", text) else text


def baseline(text: str) -> Any:
    """Return ``--baseline`` as a word, a rank or None."""
    return None if text.lower() == "none" else int(text) if text.isdecimal() else text


def missing(texts: Sequence[str] | None, responses: Sequence[str]) -> dict[str, list[str]]:
    """Return the codes by column, from ``8,9`` for every response and ``age=999`` for one column.

    >>> missing(["8,9", "age=999"], ["q1"])
    {'q1': ['8', '9'], 'age': ['999']}
    """
    codes: dict[str, list[str]] = {}
    for text in texts or []:
        column, _, values = text.rpartition("=")
        for name in [column.strip()] if column else responses:
            codes.setdefault(name, []).extend(names([values]))
    return codes


def levels(texts: Sequence[str] | None, columns: Sequence[str]) -> dict[str, list[str]]:
    """Return the order by item, from ``low,high`` for every item and ``q1=no,yes`` for one.

    >>> levels(["q2=no,yes", "<=2,>2"], ["q1", "q2"])
    {'q1': ['<=2', '>2'], 'q2': ['no', 'yes']}
    """
    if texts and not columns:
        raise ValueError("--levels belongs to --ordinal.")
    common, own = {}, {}
    for text in texts or []:
        column, _, values = (part.strip() for part in text.partition("="))
        if column in columns and values:
            own[column] = names([values])
        else:
            common = dict.fromkeys(columns, names([text]))
    return common | own


def with_spreads(experts: list[Family], texts: Sequence[str] | None) -> list[Family]:
    """Give the continuous families the guesses in ``--sd COLUMN=SD``."""
    experts = list(experts)
    for text in texts or []:
        column, _, value = (part.strip() for part in text.rpartition("="))
        places = [p for p, f in enumerate(experts) if hasattr(f, "sd") and column in f.responses()]
        if not places or not re.fullmatch(r"\d*\.?\d+(e[-+]?\d+)?", value):
            raise ValueError(f"--sd must be a continuous response, '=', a number; not {text!r}.")
        family: Any = experts[places[0]]
        experts[places[0]] = replace(family, sd=(family.sd or {}) | {column: float(value)})
    return experts


def with_sharing(
    experts: list[Family], common: Sequence[str] | None, equal_sigma: bool, own_covariance: bool
) -> list[Family]:
    """Give each regression those of the three options that it can take."""
    wanted = {frozenset(t) for own in common or () for t in parse_gate(gate(own), "--common").key}
    wanted, found, used = wanted - {frozenset("1")}, [], set[Any]()
    for family in experts:
        if isinstance(family, RegressionFamily):
            terms, changes = family.formulas()[0], dict[str, Any]()
            if named := [own for own in terms.products if _key(own) in wanted]:
                changes["common"] = formula_of(named)
            if equal_sigma and "equal_sigma" in family.likelihood.takes:
                changes["equal_sigma"] = True
            if own_covariance and terms.grouping:
                changes["equal_covariance"] = False
            family, used = replace(family, **changes), used | {*changes, *map(_key, named)}
        found.append(family)
    idle = sorted(":".join(sorted(term)) for term in wanted - used)
    for is_idle, message in (
        (idle, f"--common names {listed(idle)}, which is in no regression."),
        (
            equal_sigma and "equal_sigma" not in used,
            "--equal-sigma belongs to a linear regression.",
        ),
        (
            own_covariance and "equal_covariance" not in used,
            "--own-covariance belongs to a regression with random effects.",
        ),
    ):
        if is_idle:
            raise ValueError(message)
    return found


def _key(term: Sequence[Any]) -> frozenset[str]:
    return frozenset(getattr(factor, "text", factor) for factor in term)


def outcomes(texts: Sequence[str] | None) -> tuple[list[tuple[str, str | None]], list[str]]:
    """Return each ``--outcome``'s formula and kind, and all the columns that they read.

    >>> outcomes(["score ~ age", "count: visits"])
    ([('score ~ age', None), ('visits', 'count')], ['score', 'age', 'visits'])
    """
    found, columns = list[tuple[str, str | None]](), list[str]()
    for text in texts or []:
        kind, colon, rest = text.partition(":")
        found.append((rest.strip(), kind) if colon and kind in LINKS else (text, None))
        own, terms = parse_outcome(found[-1][0])
        columns += [*own, *terms.columns]
    return found, columns


def references(texts: Sequence[str] | None) -> dict[str, str] | None:
    """Return each factor's reference level, from ``work=Employed``.

    >>> references(["work = In work, full time", "pay=<=10"])
    {'work': 'In work, full time', 'pay': '<=10'}
    """
    found = {}
    for text in texts or []:
        column, _, level = (part.strip() for part in text.partition("="))
        if not (column and level):
            raise ValueError(f"--reference must be a factor, '=', one of its levels; not {text!r}.")
        found[column] = level
    return found or None


def _bounds(text: str) -> tuple[str, tuple[float | None, ...]]:
    column, _, values = (part.strip() for part in text.rpartition("="))
    try:
        low, high = (float(own) if own.strip() else None for own in values.split(","))
    except ValueError:
        raise ValueError(f"--censored must be like 'y=0,30' or 'y=,30', not {text!r}.") from None
    return column, (low, high)


def regressions(
    texts: Sequence[str] | None, exposure: str | None, trials: Any, censored: Sequence[str] | None
) -> list[Regression]:
    """Return a family for each response of ``--regression``, with the options that suit it."""
    found, bounds = [], dict(map(_bounds, censored or []))
    trials = int(trials) if trials and trials.isdecimal() else trials
    for text in texts or []:
        family, formula = re.fullmatch(r"(?s)(?:\s*(\w+)\s*:)?\s*(.*)", text).groups("gaussian")  # type: ignore[union-attr]
        check_choice(tuple(LIKELIHOODS), **{"--regression's family": family})
        given: dict[str, Any] = {"exposure": exposure, "trials": trials}
        options = {name: own for name, own in given.items() if name in LIKELIHOODS[family].takes}
        for own in split_responses(formula):
            ends = bounds.pop(parse_regression(own)[0], None)
            found.append(Regression(own, family, censored=ends, **options))  # type: ignore[arg-type]
    if bounds:
        raise ValueError(f"--censored names {listed(bounds)}, which no --regression models.")
    if trials and not any(own.trials for own in found):
        raise ValueError("--trials belongs to --regression 'binomial: y ~ x'.")
    return found


def direct(texts: Sequence[str] | None, responses: Sequence[str]) -> dict[str, str]:
    """Return each response's direct effects. With no left side, a formula is for all of them.

    >>> direct(["a + b ~ age", "sex"], ["a", "b", "c"])
    {'a': 'age + sex', 'b': 'age + sex', 'c': 'sex'}
    """
    found: dict[str, list[str]] = {}
    for text in texts or ():
        tilde = QUOTED.sub(lambda quoted: " " * len(quoted[0]), text).find("~")
        own = responses if tilde < 0 else [parse_regression(f)[0] for f in split_responses(text)]
        for name in own:
            found.setdefault(name, []).append(text[tilde + 1 :].strip())
    return {name: " + ".join(parts) for name, parts in found.items()}
