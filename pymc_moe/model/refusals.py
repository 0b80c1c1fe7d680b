"""Refuse the columns that would give a wrong fit unless the user says what they mean.

None of this runs on loading, so a stored fit opens whatever it was fitted with.
An empty list for a column in ``missing`` is how the user says that all of its values are real.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.columns import holds_dates
from pymc_moe.data.formula import Terms
from pymc_moe.data.labels import has_numeric_codes, labels_of
from pymc_moe.data.screening import complaint_of_codes, complaint_of_labels
from pymc_moe.data.values import is_number
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.experts.ordinal import rated_responses
from pymc_moe.experts.regression.families import limits_of
from pymc_moe.kernels.arrays import Flags
from pymc_moe.model.specification import Specification


def scales_of(frame: pd.DataFrame, spec: Specification) -> list[str]:
    """Return the columns that are taken as numbers, or in their own order."""
    names = [name for family in spec.experts for name in family.scales()]
    names += [name for terms in spec.formulas for name in terms.scales(frame)]
    in_formulas = {name for terms in spec.formulas for name in terms.columns}
    # The covariates that no formula has are exposures, and numbers of trials.
    names += [name for name in spec.covariates if name not in in_formulas]
    if spec.survey and spec.survey.condition:
        names += spec.survey.condition.scales
    return list(dict.fromkeys(names))


def rows_to_screen(frame: pd.DataFrame, name: str, spec: Specification) -> Flags:
    """Return the rows whose value of a column could be a code for no answer, or an error.

    A declared floor or ceiling is neither, and nor is a schedule of visits that units share.
    A covariate's value counts once for each unit that has it.
    """
    column = frame[name]
    if spec.keeps_all_values(name) or name == spec.time:
        return np.zeros(len(frame), dtype=bool)
    rows = ~column.isin(limits_of(spec.experts).get(name, ())).to_numpy()
    if spec.unit is not None and name in spec.covariates:
        # In a schedule, a unit seldom has a value twice, and most units share several values.
        is_repeat = frame.duplicated([spec.unit, name]).to_numpy()
        is_usual = column[~is_repeat].value_counts() > frame[spec.unit].nunique() / 2
        is_schedule = is_repeat.mean() < 0.05 and is_usual.sum() > 1
        if is_schedule:
            return np.zeros(len(frame), dtype=bool)
        rows &= ~is_repeat
    return rows


def _caveat_on_keeping(name: str, spec: Specification) -> str:
    """Return what follows the advice to keep all of a column's values, if some are declared."""
    if not spec.missing.get(name):
        return ""
    return f" That would keep {listed(spec.missing[name])} too, so first empty those cells."


def refuse_stray_labels(frame: pd.DataFrame, spec: Specification) -> None:
    """Raise if a code for no answer among the known classes would become a class of its own."""
    if spec.labels is None or spec.keeps_all_values(spec.labels):
        return
    if complaint := complaint_of_labels(frame[spec.labels]):
        raise ValueError(complaint + _caveat_on_keeping(spec.labels, spec))


def refuse_stray_codes(frame: pd.DataFrame, spec: Specification) -> None:
    """Raise if a fitted row has what is surely a code for no answer, in a scale or an amount."""
    is_fitted = np.ones(len(frame), dtype=bool)
    if spec.survey:
        is_fitted = spec.survey.row_weights(frame, quiet=True) > 0
    ratings = rated_responses(spec.experts)
    complaints = {}
    for name in scales_of(frame, spec):
        rows = rows_to_screen(frame, name, spec)
        complaint = complaint_of_codes(frame[name][rows], name in ratings, is_fitted[rows])
        if complaint:
            complaints[name] = complaint + _caveat_on_keeping(name, spec)
    if complaints:
        first, *others = complaints
        also = f" There are such values in {listed(others, 20)} too." if others else ""
        raise ValueError(complaints[first] + also)


def refuse_stray_times(frame: pd.DataFrame, spec: Specification) -> None:
    """Raise if a few rows lie far outside the schedule of visits that the units share.

    One year typed as 83 among 1980 to 1987 would flatten everyone's slope.
    """
    if spec.unit is None:
        return
    n_units = frame[spec.unit].nunique()
    for name in spec.predictors:
        column = frame[name]
        if column.dtype.kind not in "iuf" or spec.keeps_all_values(name) or name == spec.time:
            continue
        # The column is a schedule if most units share several values, and seldom have one twice.
        n_having = frame.groupby(name)[spec.unit].nunique()
        schedule = n_having.index[n_having > n_units / 2]
        is_per_visit = frame.dropna(subset=name).duplicated([spec.unit, name]).mean() < 0.05
        if len(schedule) < 2 or not is_per_visit:
            continue
        times = n_having.index[n_having > 0.05 * n_units]
        reach = 2 * (times.max() - times.min())
        is_stray = (column < times.min() - reach) | (column > times.max() + reach)
        if is_stray.any():
            raise ValueError(
                f"Column {name!r} has {listed(column[is_stray].unique())} in "
                f"{rows_text(int(is_stray.sum()))}, while the units' usual visits run from "
                f"{times.min():g} to {times.max():g}. A mistyped time would flatten every curve, "
                f"so correct it. If it is real, keep it with missing={{{name!r}: []}}."
            )


def refuse_idle_codes(whole: pd.DataFrame, missing: frames.MissingCodes) -> None:
    """Raise if a number is declared missing only in columns whose words have lost their codes.

    Declaring 9 does nothing in a categorical that holds "Refused" and no longer knows its code.
    """

    def lacks_codes(name: str) -> bool:
        column = whole[name]
        if column.dtype != "category" or labels_of(column):
            return False
        is_declared_in_words = not all(map(is_number, missing[name]))
        return not is_declared_in_words and not any(map(is_number, column.cat.categories))

    columns_by_code: dict[float, list[str]] = {}
    for name, codes in missing.items():
        for code in filter(is_number, codes):
            columns_by_code.setdefault(float(code), []).append(name)
    for code, names in columns_by_code.items():
        if all(map(lacks_codes, names)):
            raise ValueError(
                f"The code {listed([code])} is declared missing, but matches nothing: "
                f"{listed(names)} holds words without their codes. Declare the words missing, or "
                "open the file with read_data, which keeps the codes."
            )


def refuse_ticks(frame: pd.DataFrame, whole: pd.DataFrame, spec: Specification) -> None:
    """Raise if a response has one answer and many blanks, like a box that is ticked or not."""
    for name in spec.responses:
        if frame[name].nunique() != 1 or spec.keeps_all_values(name):
            continue
        blank = frames.without(whole, name, ()).isna()
        if blank.mean() > 0.1:
            raise ValueError(
                f"Column {name!r} has only the answer {listed(frame[name].dropna().unique())}, and "
                f"is blank in {rows_text(int(blank.sum()))}. Blanks are read as missing, so it "
                "tells no classes apart. If a blank means 'not ticked', fill in the other answer. "
                f"Otherwise leave the column out, or keep it with missing={{{name!r}: []}}."
            )


def _bare_columns(formulas: Iterable[Terms]) -> list[str]:
    """Return the columns that these formulas name as they are, with no function around them."""
    names: list[str] = []
    for terms in formulas:
        for expression in terms.expressions:
            if expression.is_bare:
                names += expression.columns.values()
    return names


def refuse_dates_as_factors(frame: pd.DataFrame, spec: Specification) -> None:
    """Raise if each date in a covariate would get an effect of its own, without being asked to."""
    for name in _bare_columns(spec.formulas):
        if name != spec.time and holds_dates(frame[name]):
            raise ValueError(
                f"Column {name!r} holds dates or times, and each of the "
                f"{frame[name].nunique():,} would get an effect of its own. For a trend, convert "
                f"it to a number, such as years since the start. If it is a factor, write "
                f"C({name})."
            )


def refuse_slopes_of_factors(frame: pd.DataFrame, spec: Specification) -> None:
    """Raise if a random slope's time is a factor, which gives a unit as many effects as visits."""
    groupings = [terms.grouping for terms in spec.formulas if terms.grouping]
    for grouping in groupings:
        for name in _bare_columns([grouping.terms]):
            column = frame[name]
            is_factor = column.dtype == "category" and column.nunique() > 2
            if not is_factor or frame[[grouping.column, name]].dropna().duplicated().any():
                continue
            if has_numeric_codes(column):
                codes = [label.code for label in labels_of(column)]
                cause = "has value labels"
                remedy = f"If its codes, {listed(codes)}, are the times, write as.numeric({name})."
            else:
                cause = "is categorical"
                remedy = "Make it a number."
            raise ValueError(
                f"Column {name!r} {cause}, so it is read as a factor, and {grouping.text} would "
                f"give each visit an effect of its own. A slope needs a number. {remedy}"
            )
