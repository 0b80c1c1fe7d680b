"""The groups, such as schools, that have intercepts in the gate."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_moe.data import identifiers
from pymc_moe.data.formula import Grouping
from pymc_moe.data.values import find
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Ints
from pymc_moe.validation import DataWarning, warn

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
        texts = identifiers.as_text(people[name])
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
        # Shorter names come first, so that "9" precedes "10".
        names = sorted(sizes.index, key=lambda text: (len(text), text))
        is_first = ~texts.duplicated().to_numpy()
        values = dict(zip(texts[is_first], people[name][is_first], strict=True))
        return cls(name, tuple(names), tuple(values[text] for text in names))

    def codes(self, frame: pd.DataFrame) -> Ints:
        """Return each row's group, or −1 for one that is new or missing."""
        return find(frame[self.column], self.values, identifiers=True)

    def require_column(self, table: pd.DataFrame) -> None:
        """Raise if the user's new rows do not say which group each is in."""
        if self.column not in table:
            raise ValueError(
                f"The data has no column {self.column!r}, by which the gate has intercepts. For a "
                "group that was not fitted, give it a new name, or leave the column's cells empty."
            )

    def check_new(self, frame: pd.DataFrame, attributes: Mapping[Hashable, Any]) -> None:
        """Check that new rows name groups as the fit did, given the user's table's ``attributes``.

        The ``frame``'s groups become numbers again, where the file held them so.
        """
        name = self.column
        if name in attributes.get(identifiers.STORED_AS_FLOATS, ()):
            frame[name] = identifiers.as_floats(frame[name])
        identifiers.refuse_rounded(frame[name], self.values)
        if frame[name].nunique() > 1 and (self.codes(frame) < 0).all():
            warn(
                f"None of the groups in {name!r} was fitted, so each is predicted as a new one. If "
                "they are the fitted groups, name them as they were named then.",
                DataWarning,
                private=f"It has {listed(frame[name].dropna().unique(), 3)}, and the fit has "
                f"{listed(self.names, 3)}.",
            )
