"""What a Markov chain of classes gives the checks, the summary, the predictions and the report."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.display import Section
from pymc_moe.results.draws import Draws
from pymc_moe.results.parts.base import LatentResults, Tables, Wording
from pymc_moe.results.transitions import sentences
from pymc_moe.results.transitions.dead_ends import dead_end_warnings
from pymc_moe.results.transitions.flows import occupancy, posterior_flows
from pymc_moe.results.transitions.responses import expected_at_waves
from pymc_moe.results.transitions.tables import Transitions, coefficients_of


class TransitionResults(LatentResults):
    """The results of a panel, in which an individual's class can change from wave to wave.

    Each record, one individual's responses at one wave, is in the class of that wave.
    """

    shows = {  # noqa: RUF012 (a Mapping)
        "wave_shares": "each class's share at each wave",
        "transition_matrix": "the probabilities of moving between classes",
        "interval_matrices": "the probabilities of moving between classes in each interval",
        "transitions": "the odds ratios of the covariates that predict moves",
    }
    second_step = ("gate", "transitions")

    def monitored(self, draws: Draws) -> tuple[list[str], Floats]:
        moves, index = coefficients_of(self.bound, draws)
        names = [f"the effect of {name!r} on moving from class {k} to {j}" for k, j, name in index]
        return names, moves

    def warnings(self, draws: Draws) -> Iterator[str]:
        return dead_end_warnings(self.bound, draws)

    def tables(self, draws: Draws, level: float) -> Tables:
        return Transitions.of(self.bound, draws, level)._asdict()

    @staticmethod
    def empty_tables(draws: Draws, level: float) -> Tables:
        return Transitions.empty(draws.classes, level)._asdict()

    @staticmethod
    def sections(tables: Tables, wording: Wording) -> Iterator[tuple[str, Section]]:
        return Transitions.among(tables).sections(wording)

    @staticmethod
    def findings(tables: Tables, wording: Wording) -> Iterator[tuple[str, str]]:
        transitions = Transitions.among(tables)
        if len(transitions.transitions):
            yield from sentences.stays(transitions)
            yield from sentences.predictors(transitions, wording.captions)

    def methods(self, wording: Wording) -> Iterator[str]:
        return sentences.methods(self.bound, wording)

    def membership_by_wave(self, mixture: Mixture, x: Floats) -> Floats:
        return occupancy(posterior_flows(mixture, x))

    def membership(self, coded: CodedRows, x: Floats, columns: pd.Index) -> pd.DataFrame:
        probability = np.full((len(coded.index), len(columns)), np.nan)
        if len(coded.positions):
            observations = coded.arrays.observations
            row = observations.rows.of_individual[observations.owner]
            by_wave = self.membership_by_wave(coded.arrays, x)
            probability[coded.positions] = by_wave[:, observations.wave, row].T
        return pd.DataFrame(probability, coded.index, columns)

    def class_sizes(self, draws: Draws, probability: Floats) -> Floats:
        # A class that no one starts in may fill later, so the records of all waves count.
        mixture = self.bound.arrays
        counts = mixture.rows.by_pattern(probability * mixture.rows.weight)
        return mixture.record_counts(draws.x[-1], counts).sum(axis=1)

    def expected_responses(
        self, data: Any, x: Floats, names: list[str], level: float
    ) -> pd.DataFrame:
        return expected_at_waves(self.bound, data, x, names, level)
