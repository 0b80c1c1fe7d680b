"""The usual mixture, in which an individual keeps one class for all of their records."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytensor.tensor as pt

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.emissions import CountedFamily, Emissions
from pymc_moe.model.latents.base import Latent, LatentGraph, Occasions, Pullback
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import Observations
from pymc_moe.priors.base import Prior


@dataclass(frozen=True, eq=False)
class SingleClass(Latent):
    """There is nothing to sum out: log f is the sum over a pattern's records.

    Attributes
    ----------
    has_units : whether the PyMC model has individuals apart from its records
    """

    keeps_class = True

    has_units: bool = False

    def require_one_class(self, what: str, advice: str = "") -> None:
        return

    def sum_out(self, x: Floats, emissions: Emissions) -> tuple[Floats, Pullback]:
        return emissions.by_pattern(x), partial(emissions.pull_back_patterns, x)

    def record_counts(self, x: Floats, emissions: Emissions, counts: Floats) -> Floats:
        return emissions.observations.to_records(counts)

    def occasions(self, x: Floats, emissions: Emissions, pattern: Ints, first: Floats) -> Occasions:
        chance = first[:, None] * emissions.node_chances(x)[..., pattern]
        members = emissions.observations.members
        if members is None:
            return Occasions(np.arange(len(pattern)), pattern, chance)
        times = members[pattern].tocoo()
        return Occasions(times.row, times.col, chance[..., times.row] * times.data)

    def draw_counts(
        self, x: Floats, emissions: Emissions, counts: Floats, rng: np.random.Generator
    ) -> list[CountedFamily]:
        return emissions.with_counts(counts)

    def draw_paths(
        self, x: Floats, emissions: Emissions, first: Ints, pattern: Ints, rng: np.random.Generator
    ) -> Ints:
        return first[None]

    def simulate(
        self,
        x: Floats,
        observations: Observations,
        first: Ints,
        rng: np.random.Generator,
        completions: Ints | None = None,
    ) -> Ints:
        return first[observations.owner]

    def add_variables(
        self, first: pt.TensorVariable, observations: Observations, prior: Prior, names: GateNames
    ) -> LatentGraph:
        return LatentGraph(first[observations.owner] if self.has_units else first)
