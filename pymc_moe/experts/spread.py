"""The ``sd`` argument of continuous families: a guess of the spread within a class."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import check_positive

# With no guess, a class is expected to have this part of a response's variance.
WITHIN = 0.1


def spread_guesses(sd: Any, scale: Any, columns: Sequence[str]) -> dict[str, float] | None:
    """Check ``sd``, and return it by column."""
    if sd is None:
        return None
    if scale is not None:
        raise ValueError("Give sd or scale, not both: sd sets scale.")
    guesses = sd if isinstance(sd, Mapping) else dict.fromkeys(columns, sd)
    for name, value in guesses.items():
        if str(name) not in columns:
            raise ValueError(f"sd names {name!r}, which is not one of {listed(columns)}.")
        check_positive(sd=value)
    return {str(name): float(value) for name, value in guesses.items()}


def prior_variances(sd: Any, columns: Sequence[str], unit: Floats) -> Floats:
    """Return the expected variance within a class of each column, once divided by ``unit``."""
    guesses = np.array([(sd or {}).get(name, np.nan) for name in columns])
    return np.where(np.isnan(guesses), WITHIN, (guesses / unit) ** 2)
