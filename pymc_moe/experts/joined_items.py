"""Several families of items that act as one."""

from abc import abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_moe.experts.base import Data, Observed
from pymc_moe.experts.composite import Composite
from pymc_moe.experts.observed import GAP
from pymc_moe.experts.parameters import Parameter, Profile
from pymc_moe.experts.protocols import Items
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class JoinedItems(Composite[Data], Items):
    """Families of items that are observed as one variable, whose name begins with ``stem``.

    Their J items have A answers in all.
    """

    stem: str = field(default="joint", kw_only=True)

    @cached_property
    def answers_per_item(self) -> list[int]:
        return [n for host in self.hosts for n in host.answers_per_item]

    @property
    def items(self) -> list[str]:
        """The items' names."""
        return list(dict.fromkeys(outcome.response for outcome in self.outcomes))

    @property
    def observed(self) -> Observed:
        if len(self.hosts) == 1:
            return self.hosts[0].observed
        return Observed(f"{self.stem}_answers", ("obs", f"{self.stem}_item"))

    def coords(self) -> dict[str, list[str]]:
        return super().coords() | {self.observed.dims[1]: self.items}

    def by_host(self, encoded: Floats) -> list[tuple[Any, Floats]]:
        """Return each host with its own columns of ``encoded``."""
        ends = np.cumsum([len(host.answers_per_item) for host in self.hosts])
        # The last piece holds any covariates.
        return list(zip(self.hosts, np.split(encoded, ends, axis=1)[:-1], strict=True))

    def clusterable(self, encoded: Floats) -> Floats:
        return np.hstack([host.clusterable(columns) for host, columns in self.by_host(encoded)])

    def outcome_values(self, responses: Floats) -> Floats:
        parts = [host.outcome_values(columns) for host, columns in self.by_host(responses)]
        return np.hstack(parts)

    @abstractmethod
    def prepare_sums(self, encoded: Floats, members: csr_array) -> Any:
        """Return the ``data`` of U units, whose log densities are the sums of their records'.

        ``members``, (U, V), says how often each unit has each of the V ``encoded`` records.
        """

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        answers = []
        for (host, places), (_, columns) in zip(self.parts, self.by_host(encoded), strict=True):
            answers.append(host.simulate(theta[places], columns, allocation, owner, rng))
        return np.hstack(answers)

    def coded_answers(self, encoded: Floats) -> Ints:
        """Return the answers as PyMC's discrete variables hold them, (N, J)."""
        answers = encoded[:, : len(self.answers_per_item)]
        return np.nan_to_num(answers, nan=GAP).astype(np.int64)

    def add_probability(self) -> pt.TensorVariable:
        """Add the hosts' parameters to the current model. Return the answers' chances, (K, A)."""
        return pt.concatenate([host.add_probability() for host in self.hosts], axis=1)


@dataclass(frozen=True, eq=False)
class IndependentItems(JoinedItems[list[Floats]]):
    """Items with no pairs or direct effects, for a trait to wrap. ``data`` lists each host's."""

    @property
    def added_parameters(self) -> list[Parameter]:
        return []

    def prepare(self, encoded: Floats) -> list[Floats]:
        return [host.prepare(columns) for host, columns in self.by_host(encoded)]

    def prepare_sums(self, encoded: Floats, members: csr_array) -> list[Floats]:
        # The hosts' data count answers, so they can be added up before any density is taken.
        return [np.asfortranarray(members @ rows) for rows in self.prepare(encoded)]

    def log_density(self, theta: Floats, data: list[Floats]) -> Floats:
        first, *others = [
            host.log_density(theta[places], rows)
            for (host, places), rows in zip(self.parts, data, strict=True)
        ]
        return sum(others, first)

    def gradient(self, theta: Floats, data: list[Floats], weight: Floats) -> Floats:
        gradient = np.empty(len(theta))
        for (host, places), rows in zip(self.parts, data, strict=True):
            gradient[places] = host.gradient(theta[places], rows, weight)
        return gradient

    def profile(self, theta: Floats) -> Profile:
        values = [host.profile(theta[..., places]).values for host, places in self.parts]
        return Profile([outcome.name for outcome in self.outcomes], np.concatenate(values, axis=-1))

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        return self.profile(theta).values[:, None]

    def add_variables(self, encoded: Floats, allocation: pt.TensorVariable, owner: Ints) -> None:
        raise NotImplementedError("The family that wraps these items observes them.")
