"""Tell a unit's rows that a merge has copied from measurements that happen to agree.

Four arrays, all (N,), number the rows' groups. ``owner`` is the unit. A unit's rows have the same
``occasion`` if their predictors agree, the same ``answers`` if their responses agree, and the same
``copy`` if both do.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymc_moe.data.units import first_rows, unit_codes
from pymc_moe.data.wording import plain
from pymc_moe.kernels.arrays import Flags, Ints

# So many units must have copies for a pattern among them to be no accident.
_MANY_UNITS = 20
# Agreement that is less likely than this is no accident either.
_LEAST_CHANCE = 1e-9
# Nor is it if more than this part of all rows repeat a fraction that only their unit has.
_MANY_FRACTIONS = 0.1


def _groups(frame: pd.DataFrame, names: Sequence[str], within: Ints) -> Ints:
    """Number the sets of rows that agree in these columns, ``within`` some coarser sets."""
    group = within
    for name in names:
        codes = pd.factorize(frame[name])[0] + 1
        group = pd.factorize(group * (codes.max() + 1) + codes)[0]
    return group


def _n_pairs(group: Ints) -> int:
    """Count the pairs of rows that share a group."""
    sizes = np.bincount(group)
    return int((sizes * (sizes - 1) // 2).sum())


def _are_whole_units_copied(owner: Ints, copy: Ints) -> bool:
    """Whether each unit's rows are some set of rows several times over, or none ever differ."""
    sizes = np.bincount(copy)
    owner_of_copy = owner[first_rows(copy)]
    multiple = np.zeros(owner.max() + 1, dtype=np.int64)
    np.gcd.at(multiple, owner_of_copy, sizes)
    n_copied = int((multiple > 1).sum())
    n_units = len(multiple)
    are_all_copied = n_copied == n_units
    do_none_differ = len(sizes) == n_units
    return n_copied >= _MANY_UNITS and (are_all_copied or do_none_differ)


def _agree_only_on_one_occasion(owner: Ints, occasion: Ints, answers: Ints, copy: Ints) -> bool:
    """Whether a unit's rows with equal predictors always agree, though its others seldom do."""
    n_repeated = int((np.bincount(occasion) > 1).sum())
    n_other_pairs = _n_pairs(owner) - _n_pairs(occasion)
    if n_other_pairs == 0 or _n_pairs(copy) < _n_pairs(occasion):
        return False
    # The chance that a unit's rows agree on different occasions, by Laplace's rule of succession.
    agreement = (_n_pairs(answers) - _n_pairs(copy) + 1) / (n_other_pairs + 2)
    return bool(agreement**n_repeated < _LEAST_CHANCE)


def _do_fractions_recur(responses: pd.DataFrame, owner: Ints, is_again: Flags) -> bool:
    """Whether many copies hold a fraction so exact that no other unit has it."""
    is_telling = np.zeros(len(owner), dtype=bool)
    for name in responses.select_dtypes("floating"):
        values = responses[name].to_numpy(float, na_value=np.nan)
        n_owners = pd.Series(owner).groupby(values).transform("nunique").to_numpy()
        is_telling |= (values > np.floor(values)) & (n_owners == 1)
    is_telling &= is_again
    has_many_units = len(np.unique(owner[is_telling])) >= _MANY_UNITS
    return has_many_units and bool(is_telling.mean() > _MANY_FRACTIONS)


def check_repeats(
    frame: pd.DataFrame, unit: str, responses: Sequence[str], predictors: Sequence[str]
) -> None:
    """Raise if units have more identical rows than equal answers can explain."""
    frame = frame[frame[list(responses)].notna().any(axis=1) & frame[unit].notna()]
    if len(frame) == 0:
        return
    owner = unit_codes(frame, unit)
    occasion = _groups(frame, predictors, owner)
    copy = _groups(frame, responses, occasion)
    is_again = pd.Index(copy).duplicated()
    if not is_again.any():
        return
    if (
        _are_whole_units_copied(owner, copy)
        or _agree_only_on_one_occasion(owner, occasion, _groups(frame, responses, owner), copy)
        or _do_fractions_recur(frame[list(responses)], owner, is_again)
    ):
        example = plain(frame[unit].iloc[int(is_again.argmax())])
        raise ValueError(
            f"{is_again.sum():,} of {len(frame):,} rows repeat another row of their unit in every "
            f"column of the model, as for {unit!r} = {example!r}. That is too regular for chance, "
            "so a merge may have copied them, and each copy would count as a new measurement. "
            "Remove the copies. If they are separate measurements, give accept='repeats'."
        )
