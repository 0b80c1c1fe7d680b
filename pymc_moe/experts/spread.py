"""The ``sd`` argument of continuous families: a guess of the spread within a class."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import is_dataclass, replace

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.experts.base import Family
from pymc_moe.kernels.arrays import Floats
from pymc_moe.validation import check_positive

# With no guess, a class is expected to have this fraction of a response's variance.
WITHIN = 0.1
# One guess for all of a family's responses, or some by column, or none.
Sd = float | Mapping[str, float] | None


def spread_guesses(sd: Sd, scale: object, columns: Sequence[str]) -> dict[str, float] | None:
    """Check the argument ``sd``, which rules out ``scale``, and return it by column."""
    if sd is None:
        return None
    if scale is not None:
        raise ValueError("Give sd or scale, not both: sd sets scale.")
    guesses = sd_by_column(sd, columns)
    for name, value in guesses.items():
        if str(name) not in columns:
            raise ValueError(f"sd names {name!r}, which is not one of {listed(columns)}.")
        check_positive(sd=value)
    return {str(name): float(value) for name, value in guesses.items()}


def sd_by_column(sd: Sd, columns: Sequence[str]) -> dict[str, float]:
    """Return the guesses in ``sd`` by column. A single number is for all of the ``columns``."""
    if isinstance(sd, Mapping):
        return dict(sd)
    return {} if sd is None else dict.fromkeys(columns, sd)


def prior_variances(sd: Sd, columns: Sequence[str], unit: Floats) -> Floats:
    """Return the expected variance within a class of each column, once divided by ``unit``."""
    by_column = sd_by_column(sd, columns)
    guesses = np.array([by_column.get(name, np.nan) for name in columns])
    return np.where(np.isnan(guesses), WITHIN, (guesses / unit) ** 2)


class TakesSd(ABC):
    """A family, and a dataclass, that has the field ``sd``."""

    sd: Sd

    @property
    @abstractmethod
    def leaves_sd_open(self) -> bool:
        """Whether the package may guess the ``sd`` of responses that have none.

        It may not if the user gave a ``scale``; nor with random effects, whose data set the prior.
        """


def takes_sd(family: Family) -> bool:
    """Return whether a family has the argument ``sd``."""
    return isinstance(family, TakesSd)


def open_to_guesses(family: Family) -> list[str]:
    """Return a family's normal or t responses whose ``sd`` the package may guess."""
    if not (isinstance(family, TakesSd) and family.leaves_sd_open):
        return []
    guesses = sd_by_column(family.sd, family.responses())
    return [name for name in family.responses() if name not in guesses]


def with_guesses(family: Family, guesses: Mapping[str, float]) -> Family:
    """Return a family that takes ``sd``, with these further guesses by column."""
    assert isinstance(family, TakesSd)
    assert is_dataclass(family)
    return replace(family, sd=sd_by_column(family.sd, family.responses()) | dict(guesses))
