"""Read ``Surv(time, event)`` as R's survival package does. Nothing is run."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_moe.data.columns import holds_dates
from pymc_moe.data.expression import Expression
from pymc_moe.data.labels import value_labels
from pymc_moe.data.syntax import QUOTED
from pymc_moe.data.values import as_time, loose_key
from pymc_moe.data.wording import declare_missing, listed, plain
from pymc_moe.kernels.arrays import Flags, Floats

_START = re.compile(r"\s*(?:survival::)?Surv\s*\(")
# Brackets and commas; and quoted text, so that those inside it are passed over.
_MARKS = re.compile(rf"{QUOTED.pattern}|[][(),]")
_KEYWORD = re.compile(r"(\w+)\s*=(?!=)\s*(.*)", re.DOTALL)
_COLUMN = re.compile(r"`([^`]+)`|(\w[\w. ]*)")
_PARAMETERS = ("time", "time2", "event", "type")
# R's codings, and yes or no. In each the event comes second.
_CODINGS = ((0, 1), (1, 2), ("no", "yes"), ("n", "y"))
# Under such a name, some files have 1 for the event and others for its absence.
_TWO_FACED_NAME = re.compile(r"(?<!un)(?<!li)cens(?!us)|cnsr|alive|living|survive[ds]|survivor")
# R's tolerance, within which times are tied.
_TIED = np.finfo(float).eps ** 0.5
_SECONDS_IN_A_DAY = 86_400
# A date from this year on, such as 9999-12-31, stands for none.
_NEVER = 2200


def _in_formula(name: str) -> str:
    """Write a column's name as a formula needs it: between backticks, unless it is plain."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def _split(formula: str, start: int) -> tuple[list[str], str]:
    """Return the arguments that begin at ``start``, and the text after their closing bracket."""
    arguments = []
    depth = 0
    for mark in _MARKS.finditer(formula, start):
        if depth == 0 and mark[0] in (",", ")"):
            arguments.append(formula[start : mark.start()].strip())
            start = mark.end()
            if mark[0] == ")":
                return arguments, formula[start:]
        elif mark[0] in ("(", "["):
            depth += 1
        elif mark[0] in (")", "]"):
            depth -= 1
    raise ValueError(f"formula={formula!r} lacks the bracket that closes Surv(time, event).")


def _by_name(arguments: list[str], formula: str) -> dict[str, str]:
    """Match arguments to R's ``Surv(time, time2, event, type)``: by name, and then by place."""
    matched: dict[str, str] = {}
    unnamed = []
    for argument in arguments:
        named = _KEYWORD.fullmatch(argument)
        if named is None:
            unnamed.append(argument)
        elif named[1] in matched or named[1] not in _PARAMETERS:
            raise ValueError(
                f"In formula={formula!r}, Surv cannot take {argument!r}. It takes one time and one "
                "event. For a condition, write two signs, as in Surv(time, status == 2)."
            )
        else:
            matched[named[1]] = named[2]
    free = [name for name in _PARAMETERS if name not in matched]
    matched.update(zip(free, unnamed, strict=False))
    kind = matched.get("type", "right").strip("'\"")
    if kind != "right" or ("time2" in matched and "event" in matched):
        raise ValueError(
            f"formula={formula!r} must have one time and an event, as in Surv(time, event). Late "
            "entry is not supported, nor is any censoring but on the right."
        )
    if "time" not in matched:
        raise ValueError(f"formula={formula!r} needs a time, as in Surv(time, event).")
    return matched


def _expression(text: str, formula: str) -> Expression:
    """Read one argument: a column, or arithmetic or a comparison of columns."""
    column = _COLUMN.fullmatch(text)
    if column:
        return Expression.of_column(column[1] or column[2])
    try:
        expression = Expression.of_code(text, text)
    except (SyntaxError, ValueError, RecursionError):
        expression = None
    if expression is None or expression.is_python or not expression.columns:
        raise ValueError(
            f"In formula={formula!r}, {text!r} must be a column, or arithmetic or a comparison of "
            "columns, as in Surv(exit - entry, status == 2). A difference of dates is in days, "
            "with no function needed. Put a name that has punctuation between backticks."
        )
    return expression


def _values(expression: Expression, frame: pd.DataFrame) -> pd.Series:
    """Return an argument's values, named by its column if it is a bare one, or else by its text."""
    names = list(expression.columns.values())
    if expression.is_bare:
        return frame[names[0]]
    try:
        with np.errstate(all="ignore"):
            values = expression.evaluate({name: frame[name] for name in names})
        return pd.Series(np.broadcast_to(values, len(frame)), frame.index, name=expression.text)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise ValueError(f"In Surv's {expression.text!r}, {str(error).rstrip('.')}.") from None


def _days(time: pd.Timestamp | pd.Timedelta) -> float:
    """Return a duration in days, or a date in days since 1970, as R holds it."""
    seconds = time.timestamp() if isinstance(time, pd.Timestamp) else time.total_seconds()
    return seconds / _SECONDS_IN_A_DAY


def _in_days(column: pd.Series) -> tuple[pd.Series, bool]:
    """Return dates or durations as days, however they are stored, and whether they were dates.

    Any other column is returned as it is.
    """
    if pd.api.types.is_numeric_dtype(column):
        return column, False
    places, values = pd.factorize(column)
    time_of_value = list(map(as_time, values))
    times = [time for time in time_of_value if time is not None]
    if not times and not holds_dates(column):
        return column, False
    for value, time in zip(values, time_of_value, strict=True):
        if time is None:
            raise ValueError(
                f"Column {column.name!r} has {listed([value])}, where Surv needs a date written "
                f"year first, as in 2019-03-31. {declare_missing(column.name, value)}"
            )
        if isinstance(time, pd.Timestamp) and time.year >= _NEVER:
            raise ValueError(
                f"Column {column.name!r} has the date {time.date()}. Those who are censored need "
                "the date until which they were followed."
            )
    # A gap has the place −1, which takes the last entry.
    days = np.array([*map(_days, times), np.nan])[places]
    return pd.Series(days, column.index, name=column.name), isinstance(times[0], pd.Timestamp)


def event_coding(event: pd.Series) -> tuple[Flags, tuple[Hashable, Hashable]]:
    """Return who had the event, and the answers that mean no and yes. Raise if that is in doubt.

    Where a file labels its codes the labels count, since 1 is as often "alive" as "dead".
    """
    name = str(event.name)
    places, values = pd.factorize(event)
    labels = {}
    if pd.api.types.is_numeric_dtype(event):
        labels = {label.code: label for label in value_labels(event.to_frame(name), name)}
    answers = [labels.get(value, value) for value in values]
    keys = list(map(loose_key, answers))
    for no, yes in _CODINGS:
        if set(keys) <= {no, yes}:
            spelling = dict(zip(keys, map(plain, answers), strict=True))
            # A gap has the place −1, which takes the last entry.
            is_event = np.array([key == yes for key in keys] + [False])
            has_event = is_event[places]
            return has_event, (spelling.get(no, no), spelling.get(yes, yes))
    choices = (f"Surv(time, {_in_formula(name)} == {plain(answer)!r})" for answer in answers[:2])
    others = " All others then count as censored." if len(answers) > 2 else ""
    raise ValueError(
        f"{name!r} must say only whether the event happened, as 0/1, 1/2, false/true or no/yes, "
        f"but it has {listed(answers)}. Say which is the event, as in {' or '.join(choices)}."
        f"{others}"
    )


def tied(times: Floats) -> Floats:
    """Make times equal that differ only by rounding, as 63.3 − 60.2 and 4.1 − 1 do."""
    distinct = np.unique(times[~np.isnan(times)])
    # The first of each run of nearly equal times stands for them all.
    starts = distinct[np.diff(distinct, prepend=-np.inf) > _TIED * distinct.mean()]
    return np.where(np.isnan(times), np.nan, starts[np.searchsorted(starts, times, "right") - 1])


def refuse_lost_survivors(time: pd.Series, event: pd.Series, has_event: Flags) -> None:
    """Raise if leaving out the rows with a gap would leave mainly those who had the event."""
    has_time = time.notna().to_numpy()
    has_status = event.notna().to_numpy()
    is_censored = has_status & ~has_event
    if not is_censored.any():
        if has_event.any() and (has_time & ~has_status).sum() > 0.05 * has_time.sum():
            raise ValueError(
                f"{event.name!r} is blank wherever it does not say that the event happened, so "
                "only the events would be left. If a blank means censored, fill it in, or write "
                f"Surv(time, !is.na({_in_formula(str(event.name))}))."
            )
        return
    if has_event.any() and has_time[has_event].mean() - has_time[is_censored].mean() > 0.5:
        raise ValueError(
            f"{time.name!r} is missing for {1 - has_time[is_censored].mean():.0%} of those without "
            "the event, so mainly the events would be left. Those who are censored need a time "
            "too: how long they were followed."
        )


@dataclass(frozen=True)
class Surv:
    """The ``time`` for which each was followed, and whether it ended in the ``event``.

    With no ``event``, everyone had it.
    """

    time: Expression
    event: Expression | None

    @classmethod
    def parse(cls, formula: str) -> tuple["Surv | None", str]:
        """Return the call that a formula begins with, if there is one, and the rest of it."""
        start = _START.match(formula)
        if start is None:
            return None, formula
        arguments, rest = _split(formula, start.end())
        matched = _by_name(arguments, formula)
        # As in R, a second argument with no third is the event.
        status = matched.get("event", matched.get("time2"))
        event = None if status is None else _expression(status, formula)
        return cls(_expression(matched["time"], formula), event), rest

    @property
    def arguments(self) -> list[Expression]:
        """The time, and any event."""
        return [self.time] if self.event is None else [self.time, self.event]

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        names = [name for argument in self.arguments for name in argument.columns.values()]
        return list(dict.fromkeys(names))

    def times(self, frame: pd.DataFrame) -> pd.Series:
        """Return each row's time. A difference of dates is in days."""
        in_days = frame.copy()
        dates = []
        for name in self.time.columns.values():
            in_days[name], is_date = _in_days(frame[name])
            if is_date:
                dates.append(name)
        time = _values(self.time, in_days)
        if dates:
            # A length of time does not change if all the dates are shifted, whereas a date does.
            in_days[dates] += 1000.0
            if not np.allclose(_values(self.time, in_days), time, atol=1e-6, equal_nan=True):
                raise ValueError(
                    f"Surv's {self.time.text!r} must be a length of time, but {dates[0]!r} holds "
                    "dates. Subtract one date from another, as in Surv(exit - entry, died)."
                )
        return time

    def events(self, frame: pd.DataFrame) -> pd.Series:
        """Return each row's answer to whether the event happened."""
        if self.event is None:
            return pd.Series(True, frame.index, name="the event")
        event = _values(self.event, frame)
        name = str(event.name)
        if self.event.is_bare and _TWO_FACED_NAME.search(name.casefold()):
            _, answers = event_coding(event)
            choices = (f"Surv(time, {_in_formula(name)} == {answer!r})" for answer in answers)
            raise ValueError(
                f"By its name, {name!r} may mark those without the event, where Surv needs those "
                f"with it. Say which is the event: {' or '.join(choices)}."
            )
        return event
