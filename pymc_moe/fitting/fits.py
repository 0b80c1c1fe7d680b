"""The fits of a comparison, which are sampled when they are first asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.fitting.alternatives import Key
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models.discovery import bound_model_of


class Fit(NamedTuple):
    """A model and its draws."""

    model: pm.Model
    idata: InferenceData


class Fits(Mapping[Key, Fit]):
    """The fits of a comparison, by key. Asking for one that has no draws yet samples it.

    Attributes
    ----------
    sampled : the fits that there are so far
    """

    def __init__(
        self,
        sampled: Mapping[Key, Fit],
        waiting: Mapping[Key, tuple[BoundModel, Callable[[], Fit]]] | None = None,
        order: Sequence[Key] | None = None,
    ) -> None:
        """``waiting`` has each of the other models, and the call that samples it."""
        self._waiting = dict(waiting or {})
        available = [*sampled, *self._waiting]
        self._keys = [key for key in order or available if key in available]
        self.sampled = {key: sampled[key] for key in self._keys if key in sampled}

    def in_order(self, keys: Sequence[Key]) -> "Fits":
        """Return those of the fits that have these keys, in this order."""
        return Fits(self.sampled, self._waiting, keys)

    def bound(self, key: Key) -> BoundModel:
        """Return one of the models, without sampling it."""
        if key in self.sampled:
            return bound_model_of(self.sampled[key].model)
        return self._waiting[key][0]

    def __getitem__(self, key: Key) -> Fit:
        if key not in self.sampled:
            _, sample = self._waiting[key]
            self.sampled[key] = sample()
        return self.sampled[key]

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Key]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)

    def __repr__(self) -> str:
        return f"<fits of {self._keys}, of which {list(self.sampled)} are sampled so far>"
