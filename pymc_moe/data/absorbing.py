"""Answers after which a unit is never seen again, such as "dead"."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data import frames
from pymc_moe.data.units import unit_codes
from pymc_moe.data.values import is_among
from pymc_moe.data.wave_checks import check_attendance, check_order, in_listed_order
from pymc_moe.data.waves import Waves, checked_waves
from pymc_moe.data.wording import listed, plain
from pymc_moe.kernels.arrays import Ints

# An answer ends a unit's rows only if at least this many units gave it before the last wave.
_MANY_UNITS = 10
# At the others' rate of dropping out, the chance that none of them came back must be below this.
_LEAST_CHANCE = 1e-6


def check_endings(responses: pd.DataFrame, owner: Ints, wave: Ints) -> None:
    """Raise if no one is seen after some answer, and chance dropping out cannot explain that.

    ``owner`` and ``wave``, both (N,), number the unit and the wave of each row of ``responses``.
    """
    has_answer = responses.notna().any(axis=1).to_numpy()
    last_seen = np.full(owner.max() + 1, -1)
    np.maximum.at(last_seen, owner[has_answer], wave[has_answer])
    could_go_on = wave < last_seen.max()
    goes_on = wave < last_seen[owner]
    for name in responses:
        codes, values = pd.factorize(responses[name])
        counted = could_go_on & (codes >= 0)
        n_answered = np.bincount(codes[counted], minlength=len(values))
        n_back = np.bincount(codes[counted & goes_on], minlength=len(values))
        for code in np.flatnonzero((n_answered >= _MANY_UNITS) & (n_back == 0)):
            others = counted & (codes != code)
            if others.any() and (1 - goes_on[others].mean()) ** n_answered[code] < _LEAST_CHANCE:
                raise ValueError(
                    f"No one is seen after {name!r} is {listed([values[code]])}, as it is for "
                    f"{n_answered[code]:,} units before the last wave. Moves out of that class, "
                    "and the later shares, would come from the prior alone. If it lasts, as death "
                    f"does, use carry_forward with absorbing={{{name!r}: "
                    f"{[plain(values[code])]}}}. To go on without those results, give "
                    "accept='endings'."
                )


def carry_forward(
    data: Any,
    absorbing: Mapping[str, Any],
    *,
    unit: str = "id",
    time: str = "wave",
    waves: Any = None,
) -> pd.DataFrame:
    """Return a long panel in which a unit that has reached a lasting state stays in it.

    Its first row with one of the ``absorbing`` answers is repeated at every later wave. Where the
    unit has a row already, only that row's gaps are filled. The rows are sorted by unit and wave.

    Parameters
    ----------
    data : data frame
        With a row for each unit and wave.
    absorbing : dict
        By column, the answer or answers that last, as in ``{"state": "dead"}``.
    unit, time : str
        The columns that name each row's unit and wave.
    waves : list, optional
        The waves from first to last, if their order is not clear.

    Examples
    --------
    >>> data = {"id": [1, 2, 2], "wave": [1, 1, 2], "state": ["dead", "well", "ill"]}
    >>> carry_forward(data, {"state": "dead"}).to_dict("list")
    {'id': [1, 1, 2, 2], 'wave': [1, 2, 1, 2], 'state': ['dead', 'dead', 'well', 'ill']}
    """
    if not isinstance(absorbing, Mapping) or not absorbing:
        raise TypeError(f"absorbing must be like {{'state': 'dead'}}, not {absorbing!r}.")
    frame = frames.as_frame(data).reset_index(drop=True)
    answers = frames.missing_codes(absorbing, ())
    frames.require_columns(frame, [unit, time, *answers])
    frame[time] = frames.select(frame, [time], {})[time]
    if waves is not None:
        frame[time] = in_listed_order(frame[time], checked_waves(waves))
    panel_waves = Waves.learn(frame[time])
    n_waves = len(panel_waves.values)
    owner = unit_codes(frame, unit)
    wave = panel_waves.codes(frame[time])
    if waves is None:
        # Once rows are carried to a stray time, it no longer looks stray.
        check_attendance(panel_waves, wave, np.ones(len(frame), dtype=bool))
        check_order(panel_waves)

    # Find the row at which each unit first has an answer that lasts.
    is_absorbed = np.zeros(len(frame), dtype=bool)
    for name, wanted in answers.items():
        has_answer = is_among(frame[name], wanted)
        if not has_answer.any():
            raise ValueError(f"absorbing names {listed(wanted)}, which no row of {name!r} has.")
        is_absorbed |= has_answer
    first_wave = np.full(owner.max() + 1, n_waves)
    np.minimum.at(first_wave, owner[is_absorbed], wave[is_absorbed])
    first_row = np.zeros(len(first_wave), dtype=np.int64)
    is_first = is_absorbed & (wave == first_wave[owner])
    first_row[owner[is_first]] = np.flatnonzero(is_first)

    is_later = wave > first_wave[owner]
    is_back = is_later & ~is_absorbed & frame[list(answers)].notna().any(axis=1).to_numpy()
    if is_back.any():
        raise ValueError(
            f"The answers in absorbing do not last: {unit!r} = "
            f"{plain(frame[unit].iloc[int(is_back.argmax())])!r} has another one later."
        )

    # That row is the source of a new row for each later wave that the unit lacks.
    is_lacking = np.arange(n_waves) > first_wave[:, None]
    is_lacking[owner, wave] = False
    new_owner, new_wave = np.nonzero(is_lacking)
    order = np.lexsort((np.append(wave, new_wave), np.append(owner, new_owner)))

    rows = np.arange(len(frame))
    columns = {}
    for name, column in frame.items():
        source = np.where(is_later & column.isna(), first_row[owner], rows)
        columns[name] = column.array.take(np.append(source, first_row[new_owner])[order])
    columns[time] = panel_waves.values.array.take(np.append(wave, new_wave)[order])
    carried = pd.DataFrame(columns)
    carried.attrs = frame.attrs
    return carried
