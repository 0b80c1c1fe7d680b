"""The groups, such as schools, that have intercepts in the gate."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_moe.data.formula import Grouping
from pymc_moe.data.identifiers import as_text
from pymc_moe.data.values import find
from pymc_moe.kernels.arrays import Ints

_FEWEST = 3


@dataclass(frozen=True, eq=False)
class Groups:
    """A ``column`` of identifiers, and the ``names`` of those that were fitted, as text.

    ``values`` has the same identifiers as the column held them, with the codes of any labels.
    """

    column: str
    names: tuple[str, ...]
    values: tuple[Any, ...]

    @classmethod
    def learn(cls, grouping: Grouping, people: pd.DataFrame) -> "Groups":
        """Learn from one row for each individual."""
        name = grouping.column
        texts = as_text(people[name])
        sizes = texts.value_counts()
        if len(sizes) < _FEWEST:
            raise ValueError(
                f"{grouping.text} needs at least {_FEWEST} groups to learn their spread, and "
                f"{name!r} has {len(sizes)}. Write C({name}) instead."
            )
        if sizes.max() == 1:
            raise ValueError(
                f"In {grouping.text}, every {name!r} has one individual, so nothing tells its "
                "intercept from chance. Name a column that several individuals share."
            )
        names = sorted(sizes.index, key=lambda text: (len(text), text))
        is_first = ~texts.duplicated().to_numpy()
        values = dict(zip(texts[is_first], people[name][is_first], strict=True))
        return cls(name, tuple(names), tuple(values[text] for text in names))

    def codes(self, frame: pd.DataFrame) -> Ints:
        """Return each row's group, or −1 for one that is new or missing."""
        return find(frame[self.column], self.values, identifiers=True)
