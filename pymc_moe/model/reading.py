"""Settle what the cells of the user's table mean, before any coding is learnt.

A saved fit holds the result, so a change here never alters one.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_moe.data import frames, identifiers
from pymc_moe.data.censoring import refuse_idle_limits, settle_limits
from pymc_moe.data.conditions import refuse_lone_conditions
from pymc_moe.data.non_answers import off_the_scale
from pymc_moe.data.spelling import unify
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.model import refusals
from pymc_moe.model.panel_reading import read_panel
from pymc_moe.model.specification import Specification


def drop_non_answers(
    frame: pd.DataFrame, scales: Iterable[str], missing: frames.MissingCodes
) -> dict[str, list[Any]]:
    """Blank out labelled non-answers, such as "Refused", in the columns ``scales`` of ``frame``.

    Return ``missing`` with those values added. A column for which it is an empty list keeps all of
    its values.
    """
    extended = {name: list(codes) for name, codes in missing.items()}
    for name in dict.fromkeys(scales):
        if extended.get(name) == []:
            continue
        if codes := off_the_scale(frame, name):
            frame[name] = frames.without(frame, name, codes)
            extended[name] = extended.get(name, []) + codes
    return extended


def read_frame(data: Any, spec: Specification) -> tuple[pd.DataFrame, Specification]:
    """Return the model's columns, and its specification with what was found to mean no answer."""
    whole = frames.as_frame(data)
    survey = spec.survey
    if survey and survey.subset in whole and survey.subset not in survey.columns:
        # A column's name that reads like a condition, such as "R&D".
        survey = replace(survey, subset=f"`{survey.subset}`")
        spec = replace(spec, survey=survey)
    if survey and survey.condition and survey.condition.complaint and survey.subset not in whole:
        raise ValueError(survey.condition.complaint)
    frames.require_columns(whole, spec.missing)
    frame = frames.select(whole, spec.columns, spec.missing)
    refusals.refuse_idle_codes(whole, spec.missing)
    missing = drop_non_answers(frame, refusals.scales_of(frame, spec), spec.missing)
    spec = replace(spec, missing=missing)
    limits = limits_of(spec.experts)
    settle_limits(frame, limits)
    refuse_idle_limits(frame, limits)
    for name in spec.modelled:
        frame[name] = unify(frame[name])
    for name in spec.grouping_columns:
        identifiers.refuse_merged(frame[name], whole.attrs)
        frame[name] = identifiers.settled(frame[name])
    refusals.refuse_stray_codes(frame, spec)
    refusals.refuse_stray_labels(frame, spec)
    refusals.refuse_stray_times(frame, spec)
    refusals.refuse_ticks(frame, whole, spec)
    refusals.refuse_dates_as_factors(frame, spec)
    refusals.refuse_slopes_of_factors(frame, spec)
    for terms in spec.formulas:
        refuse_lone_conditions(terms, frame)
    return read_panel(frame, spec)
