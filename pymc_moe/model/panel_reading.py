"""Check repeated measures and waves before a model is built, and settle what they leave open.

A saved fit holds the result, so none of this runs on loading.
"""

from dataclasses import replace

import pandas as pd

from pymc_moe import limits
from pymc_moe.data import times, wave_checks
from pymc_moe.data.absorbing import check_endings
from pymc_moe.data.formula import formula_of
from pymc_moe.data.repeats import check_repeats
from pymc_moe.data.units import unit_codes
from pymc_moe.data.values import is_number
from pymc_moe.data.wave_codings import check_codings, check_yes_no_codings
from pymc_moe.data.waves import Waves
from pymc_moe.data.wording import listed
from pymc_moe.model.specification import Specification
from pymc_moe.validation import doubt

# The PyMC graph has a variable for each wave.
MOST_WAVES = 2000
# Past so many intervals, a matrix for each is too many parameters to add unasked.
_MOST_MATRICES = 50


def _with_interval_matrices(spec: Specification, waves: Waves) -> Specification:
    """Give each interval its own transition matrix if they differ in length.

    That is not done if the user gave ``equal_intervals``, or has the time in the transitions.
    """
    time = str(spec.time)
    terms = spec.transition_terms
    if spec.equal_intervals or time in terms.columns or times.are_equal(waves.gaps):
        return spec
    by_wave = spec.wave_factor
    if len(waves.gaps) > _MOST_MATRICES:
        raise ValueError(
            f"The {len(waves.gaps):,} intervals of {time!r} differ in length. For a matrix for "
            f"each, give transitions={by_wave!r}; for one matrix, equal_intervals=True. With "
            "that, a column of each interval's length can be in the transitions."
        )
    if not terms.columns:
        return replace(spec, transitions=by_wave)
    formula = spec.transitions
    if not isinstance(formula, str):
        formula = formula_of(terms.products[1:])
    return replace(spec, transitions=f"{formula} + {by_wave}")


def _doubt_silent_classes(labels: pd.Series, responses: pd.DataFrame) -> None:
    """Warn of a label, such as "dead", whose rows never have a response."""
    has_response = responses.notna().any(axis=1)
    if not (has_response & labels.isna()).any():
        return
    silent = labels[~labels.isin(labels[has_response])].dropna().unique()
    if len(silent):
        doubt(
            f"No row in which {labels.name!r} is {listed(silent)} has a response. A blank label "
            "means any class, so rows with responses can still be put in that one, and they alone "
            "then say what it is like. If a blank rules it out, as with death, fill in the blanks "
            "and make the column a response instead."
        )


def _check_rows(frame: pd.DataFrame, spec: Specification, waves: Waves) -> None:
    """Raise if the rows suggest wrong waves, codes that shift, or an answer that ends them."""
    owner = unit_codes(frame, spec.unit)
    waves.check(len(frame), int(owner.max()) + 1)
    advice = "Group the times into longer periods, or fit a part of them."
    limits.check_count(len(waves.values), MOST_WAVES, "waves", advice)

    wave = waves.codes(frame[spec.time])
    responses = frame[spec.responses]
    # A known class says as much of a wave as a response does.
    answers = responses if spec.labels is None else frame[[*spec.responses, spec.labels]]
    if spec.waves is None:
        # A row that lacks one of the experts' predictors is left out.
        is_fitted = answers.notna().any(axis=1) & frame[spec.predictors].notna().all(axis=1)
        wave_checks.check_attendance(waves, wave, is_fitted.to_numpy())
        wave_checks.check_order(waves)
    if "codings" not in spec.accept:
        if spec.responses:
            check_codings(responses, wave, waves.names)
        covariates = [name for name in spec.transition_terms.columns if name != spec.time]
        check_yes_no_codings(frame[covariates], wave, waves.names)
    if "endings" not in spec.accept:
        check_endings(answers, owner, wave)
    if spec.labels is not None and spec.responses:
        _doubt_silent_classes(frame[spec.labels], responses)


def _is_unordered_text(waves: Waves) -> bool:
    """Return whether the waves are names, such as "w2", whose column does not record the order."""
    values = waves.values
    if values.dtype == "category" and values.cat.ordered:
        return False
    return all(isinstance(name, str) and not is_number(name) for name in values)


def read_panel(frame: pd.DataFrame, spec: Specification) -> tuple[pd.DataFrame, Specification]:
    """Return the model's columns with the waves in order, and the transitions that they need."""
    if spec.unit is None:
        return frame, spec
    if spec.time is None:
        if spec.responses and "repeats" not in spec.accept:
            varying = [name for name in spec.covariates if name not in spec.of_individuals]
            check_repeats(frame, spec.unit, spec.responses, varying)
        return frame, spec

    if spec.waves is not None:
        frame[spec.time] = wave_checks.in_listed_order(frame[spec.time], spec.waves)
    waves = Waves.learn(frame[spec.time])
    _check_rows(frame, spec, waves)
    if _is_unordered_text(waves):
        # As a factor in a formula, text would otherwise have "w10" before "w2".
        frame[spec.time] = wave_checks.as_ordered(frame[spec.time], list(waves.values))
    return frame, _with_interval_matrices(spec, waves)
