"""Experts that are made of others, and may add parameters of their own."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_moe.experts.base import Data, Experts, Outcome
from pymc_moe.experts.parameters import Parameter, Variable
from pymc_moe.experts.protocols import Composed
from pymc_moe.kernels.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Composite(Experts[Data], Composed):
    """Experts that wrap others, the ``hosts``, which keep their names, priors and codings.

    Each class's part of ``theta`` has the hosts' parameters in turn, then any added ones. The
    shared part is in the same order. An encoded row begins with the hosts' columns.
    """

    hosts: tuple[Any, ...]

    @property
    @abstractmethod
    def added_parameters(self) -> list[Parameter]:
        """The parameters beyond the hosts'. They have no transform. Subclasses add their prior."""

    def with_classes(self, n_classes: int) -> Self:
        """Return the same experts for another number of classes."""
        hosts = []
        for host in self.hosts:
            if isinstance(host, Composite):
                hosts.append(host.with_classes(n_classes))
            else:
                hosts.append(replace(host, n_classes=n_classes))
        return replace(self, n_classes=n_classes, hosts=tuple(hosts))

    # Layout

    def declare(self) -> list[Parameter]:
        parameters = []
        for host in self.hosts:
            # Each host has a suffix of its own, so the names are written out in full here.
            for parameter in host.declare():
                coords = {host.named(dim): labels for dim, labels in parameter.coords.items()}
                parameters.append(
                    parameter._replace(name=host.named(parameter.name), coords=coords)
                )
        return parameters + self.added_parameters

    @cached_property
    def parts(self) -> list[tuple[Any, Ints]]:
        """Each host, with its places in ``theta``."""
        every = np.arange(self.size)
        # The places that are still to be given out.
        by_class = self.by_class(every)
        shared = every[self.size - self.n_shared :]
        parts: list[tuple[Any, Ints]] = []
        for host in self.hosts:
            parts.append((host, np.append(by_class[:, : host.width], shared[: host.n_shared])))
            by_class = by_class[:, host.width :]
            shared = shared[host.n_shared :]
        return parts

    @property
    def plain_parts(self) -> Sequence[tuple[Any, Ints]]:
        return self.parts

    @cached_property
    def _added_places(self) -> dict[str, Ints]:
        """The places of each added parameter in ``theta``, by its name."""
        names = [parameter.name for parameter in self.added_parameters]
        return {name: self.declared[name].places for name in names}

    def _joined(self, of_hosts: list[Floats], added: Mapping[str, Floats]) -> Floats:
        """Return ``theta``, (..., size), from each host's, and the added parameters by name."""
        theta = np.empty((*of_hosts[0].shape[:-1], self.size))
        for (_, places), values in zip(self.parts, of_hosts, strict=True):
            theta[..., places] = values
        for name, places in self._added_places.items():
            theta[..., places] = added[name]
        return theta

    def coords(self) -> dict[str, list[str]]:
        coords: dict[str, list[str]] = {}
        for host in self.hosts:
            coords |= host.coords()
        for parameter in self.added_parameters:
            coords |= {dim: list(map(str, labels)) for dim, labels in parameter.coords.items()}
        return coords

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        values: dict[str, Floats] = {}
        for host, places in self.parts:
            values |= host.to_values(theta[..., places])
        for name, places in self._added_places.items():
            values[name] = theta[..., places]
        return values

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return self._joined([host.from_values(values) for host in self.hosts], values)

    def report(self, theta: Floats) -> dict[str, Variable]:
        variables: dict[str, Variable] = {}
        for host, places in self.parts:
            variables |= host.report(theta[..., places])
        for name, places in self._added_places.items():
            variables[name] = Variable(self.declared[name].dims, theta[..., places])
        return variables

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        return self._joined([host.restore(posterior) for host in self.hosts], posterior)

    def ranges(self) -> dict[str, str | None]:
        ranges: dict[str, str | None] = {}
        for host in self.hosts:
            ranges |= host.ranges()
        return ranges

    # Data and the prior

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.hstack([host.encode(frame) for host in self.hosts])

    @property
    def outcomes(self) -> list[Outcome]:
        return [outcome for host in self.hosts for outcome in host.outcomes]

    def start(self) -> Floats:
        theta = np.zeros(self.size)
        for host, places in self.parts:
            theta[places] = host.start()
        return theta

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        total = 0.0
        gradient = np.zeros(self.size)
        for host, places in self.parts:
            value, gradient[places] = host.log_prior(theta[places])
            total += value
        return total, gradient
