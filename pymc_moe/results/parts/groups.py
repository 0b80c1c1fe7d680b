"""The results of the gate's random intercepts: their spread, and predictions for any group."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.gate.groups import UNSEEN, GroupIntercepts
from pymc_moe.results import display
from pymc_moe.results.draws import Draws
from pymc_moe.results.parts.base import Tables, TermResults, Wording
from pymc_moe.results.tables import crossed, describe
from pymc_moe.results.terms import other_classes


class GroupResults(TermResults):
    """The results of the groups' random intercepts.

    A person's code is the place of their group among the fitted ones, or ``UNSEEN`` for a new one.
    """

    shows = {"groups": "how much membership varies between groups"}  # noqa: RUF012 (a Mapping)
    clusters_in_words = "groups"

    @property
    def _term(self) -> GroupIntercepts:
        return self.bound.predicting_gate.term_of(GroupIntercepts)

    def _spreads(self, draws: Draws) -> tuple[Floats, pd.Index]:
        """Return the sd between groups of each class's log odds against the reference, (S, K − 1).

        Each is √(τ²_k + τ²_reference), where τ²_k is the variance of class k's intercepts. The
        second result is their index.
        """
        variance = draws.term_variances + draws.term_variances[:, [draws.reference]]
        spread = np.delete(variance, draws.reference, axis=1) ** 0.5
        return spread, crossed(component=other_classes(draws), group=[self._term.column])

    def monitored(self, draws: Draws) -> tuple[list[str], Floats]:
        spreads, index = self._spreads(draws)
        return [f"the spread of {group!r} in class {k}" for k, group in index], spreads

    def tables(self, draws: Draws, level: float) -> Tables:
        return {"groups": describe(*self._spreads(draws), level)}

    @staticmethod
    def empty_tables(draws: Draws, level: float) -> Tables:
        index = crossed(component=other_classes(draws), group=[])
        return {"groups": describe(draws.x[:, :0], index, level)}

    @staticmethod
    def sections(tables: Tables, wording: Wording) -> Iterator[tuple[str, display.Section]]:
        spreads = tables["groups"]
        if spreads.empty:
            return
        group = wording.captions.variable(spreads.index.get_level_values("group")[0])
        note = (
            f"The standard deviation, from one {group} to another, of each class's log odds "
            f"against {display.class_label(wording.reference)}. The covariates' odds ratios are at "
            "equal intercepts."
        )
        table = pd.DataFrame(
            display.estimates(spreads, "{:.2f}"),
            spreads.index.get_level_values("component").rename("class"),
            ["spread", display.interval_words(wording.level)],
        )
        yield "groups", display.Section("Differences between groups", [note], table)

    def methods(self, wording: Wording) -> Iterator[str]:
        term = self._term
        when = "" if self.bound.arrays.latent.keeps_class else " at the first wave"
        yield (
            f"Each {wording.captions.variable(term.column)}, of {term.n_groups:,}, added a normal "
            f"random intercept to each class's logit{when}. The standard deviation of any two "
            "classes' log odds had a standard half-normal prior."
        )

    def codes(self, frame: pd.DataFrame, positions: Ints) -> Ints:
        assert self.bound.groups is not None
        return self.bound.groups.codes(frame)[positions]

    def held_offset(self, x: Floats, codes: Ints) -> Floats:
        return np.where(codes == UNSEEN, 0.0, self._term.intercepts(x)[..., codes])

    def average_unknown(self, x: Floats, logits: Floats, codes: Ints) -> None:
        is_unseen = codes == UNSEEN
        if is_unseen.any():
            for draw, eta in zip(x, logits, strict=True):
                eta[:, is_unseen] += self._term.unseen_offset(draw, eta[:, is_unseen])
