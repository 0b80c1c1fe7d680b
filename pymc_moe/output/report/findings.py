"""A report's findings, in a few plain sentences."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.ranking import EVIDENCE, HELD_OUT, Fit, Selection
from pymc_moe.results import display
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.summaries import Summary

_MOST_MARKS = 2
_MOST_CLASSES = 6
_MOST_COVARIATES = 8
# Two classes clearly differ if they are so many standard errors apart.
_CLEAR = 2.0
_KINDS = {"P": "probability of", "mean": "mean", "rate": "rate of", "sigma": "residual spread of"}


def _classes(summary: Summary) -> str:
    n, shares = len(summary.shares), summary.shares["mean"]
    among = f"{summary.n_individuals:,} individuals"
    if n == 1:
        return f"One class describes the {among}."
    each = [f"{display.class_label(name)} ({share:.0%})" for name, share in shares.items()]
    weighted = ", with weighted shares" * bool(summary.design)
    weighted += ", at the first wave" * bool(len(summary.wave_shares))
    return f"The {among} fall into {n} classes{weighted}: {joined(each)}."


def _choice(selection: Selection, reported: Key) -> str:
    judge = {EVIDENCE: "The evidence", HELD_OUT: "Prediction of held-out clusters"}
    text = f"{judge.get(selection.criterion, 'BIC')} favours {in_words(selection.best)}"
    if classes_in(selection.best) == max(map(classes_in, selection.fits)):
        text += ", the most classes that were fitted"
    text += ", but the criteria disagree" * (len({*selection.favourites.values()}) > 1)
    return text + f"; this report is of {in_words(reported)}" * (reported != selection.best) + "."


def _plain(quantity: str) -> str:
    """Put a profile's name in words.

    >>> _plain("P(tv = yes)"), _plain("y ~ t"), _plain("y ~ Intercept")
    ('probability of tv = yes', 'slope of y on t', 'intercept of y')
    """
    response, tilde, term = quantity.partition(" ~ ")
    if tilde:
        return (
            f"intercept of {response}" if term == "Intercept" else f"slope of {response} on {term}"
        )
    kind, _, rest = quantity.partition("(")
    return f"{_KINDS[kind]} {rest[:-1]}" if kind in _KINDS else quantity


def _marks(summary: Summary, withheld: Collection[Any]) -> Iterator[str]:
    """Yield what sets each class apart. A class that clearly differs from none gets no sentence."""
    mean, sd = (summary.profiles[name].unstack("component", sort=False) for name in ("mean", "sd"))
    names = [name for name in mean.index if not name.startswith(("sd(", "cor("))]
    mean = mean.loc[names]
    sd = sd.loc[names]
    words = {name: _plain(summary.captions.quantity(name)) for name in names}
    shown = [k for k in mean.columns if k not in withheld]
    # Of two classes, the second's sentence would only mirror the first's.
    for k in shown[:1] if mean.shape[1] == 2 else shown:
        # By quantity and other class, how far this class lies above, and in standard errors.
        gap = mean.drop(columns=k).rsub(mean[k], axis=0)
        z = gap / np.sqrt((sd.drop(columns=k) ** 2).add(sd[k] ** 2, axis=0) + 1e-300)
        # Probabilities have one scale, on which a large gap says more than a precise one.
        size = gap.abs() if all(name.startswith("P(") for name in names) else z.abs()
        is_extreme = (z > _CLEAR).all(axis=1) | (z < -_CLEAR).all(axis=1)
        clear = size.where(z.abs() > _CLEAR).drop(columns=list(withheld)).stack().dropna()
        label = display.class_label(k)
        label = label if isinstance(k, str) else label.capitalize()
        if is_extreme.any():
            ends = ("higher", "lower") if mean.shape[1] == 2 else ("highest", "lowest")
            said = [
                f"the {ends[0] if gap.loc[name].iloc[0] > 0 else ends[1]} {words[name]} "
                f"({_value(mean[k][name])})"
                for name in size.min(axis=1)[is_extreme].nlargest(_MOST_MARKS).index
            ]
            yield f"{label} has {joined(said)}."
        elif len(clear):
            name, other = clear.idxmax()
            both = mean.loc[name, [k, other]]
            form = display.form_for(both, abs(gap[other][name]) / 10)
            yield (
                f"{label} has a {'higher' if gap[other][name] > 0 else 'lower'} {words[name]} than "
                f"{display.class_label(other)} ({' against '.join(map(form.format, both))})."
            )


def _value(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.{2 if abs(value) < 1 else 3}g}"


def _covariates(summary: Summary) -> str:
    terms = summary.terms["selected"].groupby(level=1, sort=False).any()
    chosen = list(map(summary.captions.variable, terms.index[terms]))
    among = f"Of {len(terms)} candidate covariates"
    if len(terms) == 1:
        name = summary.captions.variable(terms.index[0])
        return f"Membership {'depends' if chosen else 'does not clearly depend'} on {name}."
    if not chosen:
        return f"{among}, none clearly predicts membership."
    verb = "predicts" if len(chosen) == 1 else "predict"
    return (
        f"{among}, {len(chosen)} {verb} membership"
        + f": {joined(chosen)}" * (len(chosen) <= _MOST_COVARIATES)
        + "."
    )


def _stays(summary: Summary) -> Iterator[tuple[str, str]]:
    """Yield how many stay in their class, and the likeliest move, by the table that is shown."""
    by_interval = len(summary.interval_matrices) > 0
    table = summary.interval_matrices if by_interval else summary.transition_matrix
    chance = table["mean"].dropna()
    is_same = np.array([origin == destination for *_, origin, destination in chance.index])
    if chance.empty:
        return
    stays = chance[is_same]
    moves = chance[~is_same]
    *wave, origin, destination = moves.idxmax()
    share = " to ".join(dict.fromkeys([f"{stays.min():.0%}", f"{stays.max():.0%}"]))
    move = (
        f"the likeliest move is from {display.class_label(origin)} to "
        f"{display.class_label(destination)}, by {moves.max():.0%}"
    )
    if by_interval:
        yield (
            f"Depending on the class and the interval, {share} stay from one wave to the next; "
            f"{move}, on the way to wave {wave[0]}.",
            "interval matrices",
        )
    else:
        yield (
            f"From one wave to the next, {share} of a class stay in it; {move}.",
            "transition matrix",
        )


def _predictors_of_moves(summary: Summary) -> Iterator[tuple[str, str]]:
    selected = summary.transitions["selected"].drop("Intercept", level="covariate")
    names = [summary.captions.term(name).variable for *_, name in selected.index[selected]]
    if names:
        yield f"Moves are predicted by {joined(list(dict.fromkeys(names)))}.", "transitions"
    elif len(selected):
        yield "No covariate clearly predicts moves.", "transitions"


def _outcome(result: DistalOutcome) -> str:
    verb = "differ" if result.test.p_value < 1 - result.level else "do not clearly differ"
    adjusted = f", adjusted for {joined(result.adjusted_for)}" * bool(result.adjusted_for)
    p = display.p_value(result.test.p_value, "= ")
    is_known = result.means["mean"].notna().groupby(level="component").any()
    classes = "The classes" if is_known.all() else "The classes that have an estimate"
    return f"{classes} {verb} in {result.title}{adjusted}, with p {p}."


def findings(
    fit: Fit,
    summary: Summary,
    selection: Selection | None,
    outcomes: Sequence[DistalOutcome],
    withheld: Collection[Any],
) -> Iterator[tuple[str, str]]:
    """Yield each sentence, with the name of the part that backs it.

    None gives an estimate of the ``withheld`` classes' responses.
    """
    n_classes = len(summary.shares)
    yield _classes(summary), "classes"
    if selection and len(selection.fits) > 1:
        yield _choice(selection, selection.key_of(fit)), "number of classes"
    if 1 < n_classes <= _MOST_CLASSES and len(summary.profiles):
        yield from ((sentence, "classes") for sentence in _marks(summary, withheld))
    if len(summary.terms):
        yield _covariates(summary), "odds"
    if len(summary.transitions):
        yield from _stays(summary)
        yield from _predictors_of_moves(summary)
    if withheld:
        # An outcome's test takes in those classes, whose few members can decide it.
        return
    for place, result in enumerate(outcomes, 1):
        if result.test.df and pd.notna(result.test.p_value):
            yield _outcome(result), f"outcome {place}" + " differences" * bool(result.event)
