"""Experts that are made of others, and add parameters of their own."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pymc_moe.experts.base import Experts, Observed, Outcome
from pymc_moe.experts.parameters import Parameter, Variable
from pymc_moe.experts.protocols import Composed, Items
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Composite(Experts, Composed):
    """The ``hosts`` keep their variables' names. An encoded row begins with theirs."""

    hosts: tuple[Any, ...]

    @property
    @abstractmethod
    def own_parameters(self) -> list[Parameter]:
        """Those that it adds, which have no transform. :meth:`log_prior` leaves them out."""

    def declare(self) -> list[Parameter]:
        return [
            p._replace(
                name=host.named(p.name), coords={host.named(d): v for d, v in p.coords.items()}
            )
            for host in self.hosts
            for p in host.declare()
        ] + self.own_parameters

    @cached_property
    def plain_parts(self) -> list[tuple[Any, Ints]]:
        places, found = np.arange(self.size), []
        own, shared = self.by_class(places), places[self.size - self.n_shared :]
        for host in self.hosts:
            found.append((host, np.append(own[:, : host.width], shared[: host.n_shared])))
            own, shared = own[:, host.width :], shared[host.n_shared :]
        return found

    @cached_property
    def _own_places(self) -> dict[str, Ints]:
        return {p.name: self.declared[p.name].places for p in self.own_parameters}

    def _joined(self, pieces: Iterator[Floats], values: Mapping[str, Floats]) -> Floats:
        """Return ``theta``, given each host's and its own ``values``."""
        name, at = next(iter(self._own_places.items()))
        theta = np.empty((*values[name].shape[: -at.ndim], self.size))
        for (_, at), piece in zip(self.plain_parts, pieces, strict=True):
            theta[..., at] = piece
        for name, at in self._own_places.items():
            theta[..., at] = values[name]
        return theta

    def coords(self) -> dict[str, list[str]]:
        own = {d: list(v) for p in self.own_parameters for d, v in p.coords.items()}
        return {d: v for host in self.hosts for d, v in host.coords().items()} | own

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        found = {
            n: v for host, at in self.plain_parts for n, v in host.to_values(theta[..., at]).items()
        }
        return found | {name: theta[..., at] for name, at in self._own_places.items()}

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return self._joined((host.from_values(values) for host in self.hosts), values)

    def report(self, theta: Floats) -> dict[str, Variable]:
        found = {
            n: v for host, at in self.plain_parts for n, v in host.report(theta[..., at]).items()
        }
        own = self._own_places.items()
        return found | {
            name: Variable(self.declared[name].dims, theta[..., at]) for name, at in own
        }

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        return self._joined((host.restore(posterior) for host in self.hosts), posterior)

    def ranges(self) -> dict[str, str | None]:
        return {name: own for host in self.hosts for name, own in host.ranges().items()}

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([host.encode(frame) for host in self.hosts])

    @property
    def outcomes(self) -> list[Outcome]:
        return [own for host in self.hosts for own in host.outcomes]

    def start(self) -> Floats:
        theta = np.zeros(self.size)
        for host, at in self.plain_parts:
            theta[at] = host.start()
        return theta

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        total, gradient = 0.0, np.zeros(self.size)
        for host, at in self.plain_parts:
            value, gradient[at] = host.log_prior(theta[at])
            total += value
        return total, gradient


@dataclass(frozen=True, eq=False)
class JoinedItems(Composite, Items):
    """Families of items that are observed as one variable, whose name begins with ``stem``."""

    stem: ClassVar[str] = "joint"

    @cached_property
    def answers_per_item(self) -> list[int]:
        return [n for host in self.hosts for n in host.answers_per_item]

    @property
    def items(self) -> list[str]:
        """Their names."""
        return list(dict.fromkeys(outcome.response for outcome in self.outcomes))

    def by_host(self, encoded: Floats) -> Iterator[tuple[Any, Floats]]:
        """Return each host with its columns."""
        ends = np.cumsum([len(host.answers_per_item) for host in self.hosts])
        return zip(self.hosts, np.split(encoded, ends, axis=1), strict=False)

    def clusterable(self, encoded: Floats) -> Floats:
        return np.hstack([host.clusterable(own) for host, own in self.by_host(encoded)])

    def outcome_values(self, responses: Floats) -> Floats:
        return np.hstack([host.outcome_values(own) for host, own in self.by_host(responses)])

    @property
    def observed(self) -> Observed:
        joint = Observed(f"{self.stem}_answers", ("obs", f"{self.stem}_item"))
        return joint if len(self.hosts) > 1 else self.hosts[0].observed

    def coords(self) -> dict[str, list[str]]:
        return super().coords() | {self.observed.dims[1]: self.items}
