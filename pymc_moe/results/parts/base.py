"""What the results need of a latent, and of a term of the gate.

A *latent* says how an individual's records get their classes: all share one, or they follow a
Markov chain. A *term* adds an offset to the gate's logits, as the groups' intercepts do.

Shapes: S draws of D parameters, K classes, T waves, and G distinct rows: sets of individuals with
the same covariates and responses.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.captions import Captions
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.display import Section
from pymc_moe.results.draws import Draws

# Tables by the names of their attributes in a ``Summary``.
Tables = Mapping[str, pd.DataFrame]
# From draws, (S, D), and a value of some covariate, to the offset that n rows then have, (S, K, n).
OffsetAt = Callable[[Floats, Any], Floats]


class Wording(NamedTuple):
    """What a summary's text depends on, beside its tables. Each is an attribute of ``Summary``."""

    captions: Captions
    rule: str
    level: float
    reference: Any
    full: bool


@dataclass(frozen=True, eq=False)
class PartResults:
    """What one part of the model ``bound`` adds to the checks, the summary and the report.

    By default it adds nothing. A summary outlives its model, and has every kind's tables, so the
    methods that read only those are static.

    Attributes
    ----------
    shows : by the name of each of its tables, what a report says that the table shows
    """

    shows: ClassVar[Mapping[str, str]] = {}

    bound: BoundModel

    def monitored(self, draws: Draws) -> tuple[list[str], Floats]:
        """Return the names and the draws, (S, ...), of the quantities whose mixing is checked."""
        return [], draws.x[:, :0]

    def warnings(self, draws: Draws) -> Iterator[str]:
        """Yield each reason not to trust its estimates."""
        yield from ()

    def tables(self, draws: Draws, level: float) -> Tables:
        """Return its tables, with intervals of probability ``level``."""
        return {}

    @staticmethod
    def empty_tables(draws: Draws, level: float) -> Tables:
        """Return its tables with no rows, for the summary of a model that lacks this part."""
        return {}

    @staticmethod
    def sections(tables: Tables, wording: Wording) -> Iterator[tuple[str, Section]]:
        """Yield the name of each of its tables that has rows, and how that is printed."""
        yield from ()

    @staticmethod
    def findings(tables: Tables, wording: Wording) -> Iterator[tuple[str, str]]:
        """Yield each sentence for the opening of a report, and the table that it is drawn from."""
        yield from ()

    def methods(self, wording: Wording) -> Iterator[str]:
        """Yield the sentences that describe it in a report's methods."""
        yield from ()


class LatentResults(PartResults, ABC):
    """The results of a ``Latent``, which also say which class each record is in.

    Attributes
    ----------
    second_step : what a report calls the parts that are drawn in the second of two steps
    """

    second_step: ClassVar[tuple[str, ...]] = ("gate",)

    @abstractmethod
    def membership_by_wave(self, mixture: Mixture, x: Floats) -> Floats:
        """Return the distinct rows' class probabilities, (K, T, G), over draws ``x``, (S, D)."""

    @abstractmethod
    def membership(self, coded: CodedRows, x: Floats, columns: pd.Index) -> pd.DataFrame:
        """Return the class probabilities of each of the user's rows, over draws ``x``, (S, D)."""

    @abstractmethod
    def class_sizes(self, draws: Draws, probability: Floats) -> Floats:
        """Return each class's expected count, (K,): of individuals or, in a panel, of records.

        ``probability``, (K, G), is each distinct row's chance of each class given its responses;
        in a panel, at the first wave.
        """

    @abstractmethod
    def expected_responses(
        self, data: Any, x: Floats, names: list[str], level: float
    ) -> pd.DataFrame:
        """Return the table of ``expected_responses``, whose outcomes have these ``names``."""


class TermResults(PartResults, ABC):
    """The results of a ``Term``, which also say what it adds to the logits in a prediction.

    Attributes
    ----------
    clusters_in_words : if it ties individuals together, what a report calls those clusters
    """

    clusters_in_words: ClassVar[str] = ""

    @abstractmethod
    def codes(self, frame: pd.DataFrame, positions: Ints) -> Ints:
        """Return a code, (n,), for each person at some ``positions`` of the user's table.

        People with the same code, such as the members of a group, have the same offset.
        """

    @abstractmethod
    def held_offset(self, x: Floats, codes: Ints) -> Floats:
        """Return the offset, (S, K, n), of the people with these ``codes``, as their data are.

        ``x`` is from ``Draws.for_new_rows``.
        """

    def moved_offset(self, covariate: pd.Series, has_levels: bool) -> OffsetAt | None:
        """Return the offset as a function of the value to which a ``covariate`` is set.

        Return None if the offset does not read that covariate, so that :meth:`held_offset` applies.
        """
        return None

    def average_unknown(self, x: Floats, logits: Floats, codes: Ints) -> None:
        """Average over the offsets that are not known, such as that of a new group.

        For the people with such ``codes``, the ``logits``, (S, K, n), are changed in place so that
        their softmax is the mean of the class probabilities over all possible offsets.
        """
