"""The few plain sentences with which a report opens."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, classes_in, in_words
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.table import EVIDENCE, HELD_OUT
from pymc_moe.output.report.document import Finding
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results import display
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.parts.kinds import KINDS
from pymc_moe.results.summaries import Summary, wording_of

# A class's *marks* are the quantities that set it apart. Its sentence names at most so many.
_MOST_MARKS = 2
# With more classes than this, none gets a sentence of its own.
_MOST_CLASSES = 6
# More selected covariates than this are only counted.
_MOST_COVARIATES = 8
# Two classes clearly differ if they are so many standard errors apart.
_CLEAR_Z = 2.0
_QUANTITY_WORDS = {
    "P": "probability of",
    "mean": "mean",
    "rate": "rate of",
    "sigma": "residual spread of",
}


def findings(
    fit: Fit,
    summary: Summary,
    selection: Selection | None,
    outcomes: Sequence[DistalOutcome],
    withheld: Collection[int | str],
) -> Iterator[Finding]:
    """Yield the findings in order. None gives an estimate of a ``withheld`` class's responses."""
    survey = bound_model_of(fit.model).specification.survey
    yield Finding(_shares(summary, survey.subset if survey else None), "classes")
    if selection and len(selection.fits) > 1:
        yield Finding(_choice(selection, selection.key_of(fit)), "number of classes")
    if 1 < len(summary.shares) <= _MOST_CLASSES and len(summary.profiles):
        for sentence in _marks(summary, withheld):
            yield Finding(sentence, "classes")
    if len(summary.terms):
        yield Finding(_predictors_of_membership(summary), "odds")
    for kind in KINDS:
        for sentence, table in kind.findings(vars(summary), wording_of(summary)):
            yield Finding(sentence, table)
    if withheld:
        # An outcome's test takes in those classes, whose few members can decide it.
        return
    for number, outcome in enumerate(outcomes, 1):
        if outcome.test.df and pd.notna(outcome.test.p_value):
            part = f"outcome {number} differences" if outcome.event else f"outcome {number}"
            yield Finding(_outcome_test(outcome), part)


def _shares(summary: Summary, subset: str | None) -> str:
    """Say how many classes there are, and how large."""
    shares = summary.shares["mean"]
    individuals = f"{summary.n_individuals:,} individuals"
    if subset:
        individuals += f" in the subset {subset!r}"
    if len(shares) == 1:
        return f"One class describes the {individuals}."
    text = f"The {individuals} fall into {len(shares)} classes"
    if summary.design:
        text += ", with weighted shares"
    if len(summary.wave_shares):
        text += ", at the first wave"
    classes = [f"{display.class_label(name)} ({share:.0%})" for name, share in shares.items()]
    return f"{text}: {joined(classes)}."


def _choice(selection: Selection, reported: Key) -> str:
    """Say which model the comparison favours, and whether it is the ``reported`` one."""
    criteria = {EVIDENCE: "The evidence", HELD_OUT: "Prediction of held-out clusters"}
    text = f"{criteria.get(selection.criterion, 'BIC')} favours {in_words(selection.best)}"
    if classes_in(selection.best) == max(map(classes_in, selection.fits)):
        text += ", the most classes that were fitted"
    if len(set(selection.favourites.values())) > 1:
        text += ", but the criteria disagree"
    if reported != selection.best:
        text += f"; this report is of {in_words(reported)}"
    return f"{text}."


def _quantity_in_words(quantity: str) -> str:
    """Put the name of a row of the profiles in words.

    >>> _quantity_in_words("P(tv = yes)")
    'probability of tv = yes'
    >>> _quantity_in_words("y ~ t"), _quantity_in_words("y ~ Intercept")
    ('slope of y on t', 'intercept of y')
    """
    if " ~ " in quantity:
        response, term = quantity.split(" ~ ", 1)
        if term == "Intercept":
            return f"intercept of {response}"
        return f"slope of {response} on {term}"
    kind, _, argument = quantity.partition("(")
    if kind in _QUANTITY_WORDS:
        return f"{_QUANTITY_WORDS[kind]} {argument[:-1]}"
    return quantity


def _rounded(value: float) -> str:
    """Format to two digits below 1, to three below 100, and as a whole number from there on."""
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return f"{value:.2g}" if abs(value) < 1 else f"{value:.3g}"


def _marks(summary: Summary, withheld: Collection[int | str]) -> Iterator[str]:
    """Yield a sentence on what sets each class apart, unless it clearly differs from none.

    The sentence names the quantities in which the class is clearly the highest or the lowest. If
    there are none, it gives the largest clear difference from one other class.
    """
    # Both tables are (quantities, classes).
    means = summary.profiles["mean"].unstack("component", sort=False)
    quantities = [name for name in means.index if not name.startswith(("sd(", "cor("))]
    means = means.loc[quantities]
    variances = summary.profiles["sd"].unstack("component", sort=False).loc[quantities] ** 2
    words = {name: _quantity_in_words(summary.captions.quantity(name)) for name in quantities}
    are_probabilities = all(name.startswith("P(") for name in quantities)

    classes = [name for name in means.columns if name not in withheld]
    if len(means.columns) == 2:
        # The second class's sentence would only mirror the first's.
        classes = classes[:1]
        top = "higher"
        bottom = "lower"
    else:
        top = "highest"
        bottom = "lowest"

    for name in classes:
        # By quantity and other class, how far this class lies above it.
        gaps = means.drop(columns=name).rsub(means[name], axis=0)
        gap_variances = variances.drop(columns=name).add(variances[name], axis=0)
        z_scores = gaps / np.sqrt(gap_variances + 1e-300)
        # Probabilities have one scale, on which a large gap says more than a precise one.
        sizes = gaps.abs() if are_probabilities else z_scores.abs()
        is_extreme = (z_scores > _CLEAR_Z).all(axis=1) | (z_scores < -_CLEAR_Z).all(axis=1)
        clear_sizes = sizes.where(z_scores.abs() > _CLEAR_Z).drop(columns=list(withheld))
        clear_sizes = clear_sizes.stack().dropna()
        subject = name if isinstance(name, str) else display.class_label(name).capitalize()

        if is_extreme.any():
            marks = []
            for quantity in sizes.min(axis=1)[is_extreme].nlargest(_MOST_MARKS).index:
                end = top if gaps.loc[quantity].iloc[0] > 0 else bottom
                marks.append(f"the {end} {words[quantity]} ({_rounded(means[name][quantity])})")
            yield f"{subject} has {joined(marks)}."
        elif len(clear_sizes):
            quantity, other = clear_sizes.idxmax()
            gap = gaps[other][quantity]
            both_means = means.loc[quantity, [name, other]]
            form = display.form_for(both_means, abs(gap) / 10)
            values = " against ".join(form.format(mean) for mean in both_means)
            side = "higher" if gap > 0 else "lower"
            yield (
                f"{subject} has a {side} {words[quantity]} than {display.class_label(other)} "
                f"({values})."
            )


def _predictors_of_membership(summary: Summary) -> str:
    """Say which of the gate's terms are selected for any class."""
    is_selected = summary.terms["selected"].groupby(level=1, sort=False).any()
    if len(is_selected) == 1:
        verb = "depends" if is_selected.iloc[0] else "does not clearly depend"
        return f"Membership {verb} on {summary.captions.variable(is_selected.index[0])}."
    selected = [summary.captions.variable(term) for term in is_selected.index[is_selected]]
    opening = f"Of {len(is_selected)} candidate covariates"
    if not selected:
        return f"{opening}, none clearly predicts membership."
    verb = "predicts" if len(selected) == 1 else "predict"
    text = f"{opening}, {len(selected)} {verb} membership"
    if len(selected) <= _MOST_COVARIATES:
        text += f": {joined(selected)}"
    return f"{text}."


def _outcome_test(outcome: DistalOutcome) -> str:
    """Say whether the classes differ in an outcome."""
    has_estimate = outcome.means["mean"].notna().groupby(level="component").any()
    classes = "The classes" if has_estimate.all() else "The classes that have an estimate"
    verb = "differ" if outcome.test.p_value < 1 - outcome.level else "do not clearly differ"
    text = f"{classes} {verb} in {outcome.title}"
    if outcome.adjusted_for:
        text += f", adjusted for {joined(outcome.adjusted_for)}"
    return f"{text}, with p {display.p_value(outcome.test.p_value, '= ')}."
