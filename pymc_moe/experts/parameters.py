"""A family's declared parameters, and all that follows from them."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple, TypeVar

import numpy as np
import pymc as pm
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable
from scipy.special import expit, logit

from pymc_moe.kernels.arrays import Floats, Ints

_Entry = TypeVar("_Entry", bound=np.generic)

# From the scale on which PyMC samples a variable to its own, and back.
TRANSFORMS: dict[str | None, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    None: (np.asarray, np.asarray),
    "log": (np.exp, lambda value: np.log(np.maximum(value, 1e-300))),
    "logit": (expit, lambda value: logit(np.clip(value, 1e-300, 1 - 1e-16))),
}


class Parameter(NamedTuple):
    """A free variable of the PyMC model.

    Attributes
    ----------
    name
    coords : its dimensions after "component", each with its labels
    transform : "log", "logit" or None, as PyMC transforms its distribution
    shared : whether all classes have the same one, so that it has no "component"
    identifies : whether it tells one class from another, so that relabelling may go by it
    """

    name: str
    coords: Mapping[str, Sequence[str] | range] = {}
    transform: str | None = None
    shared: bool = False
    identifies: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape within one class."""
        return tuple(len(labels) for labels in self.coords.values())


class Variable(NamedTuple):
    """A posterior variable: its dimensions and values, after any leading axes for draws."""

    dims: tuple[str, ...]
    values: Floats


class Profile(NamedTuple):
    """What describes each class to a reader: a name for each of F quantities, and (..., K, F)."""

    names: list[str]
    values: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """A free variable of the PyMC model, and where it lies in a vector of parameters.

    In the methods, the vector may have leading axes for draws.

    Attributes
    ----------
    name, dims : as the model has them
    places : each entry's place in the vector, in the variable's shape
    transform : a key of ``TRANSFORMS``. The vector holds the transformed values.
    """

    name: str
    dims: tuple[str, ...]
    places: Ints
    transform: str | None = None

    def read(self, vector: Floats) -> Floats:
        """Return the variable on the scale on which PyMC samples it."""
        return vector[..., self.places]

    def write(self, vector: Floats, values: Floats) -> None:
        """Put the variable, on the scale on which PyMC samples it, into the vector."""
        vector[..., self.places] = values

    def report(self, values: Floats) -> Variable:
        """Return ``values`` from :meth:`read` on the variable's own scale, as in the posterior."""
        constrain, _ = TRANSFORMS[self.transform]
        return Variable(self.dims, constrain(values))

    def unconstrained(self, reported: Floats) -> Floats:
        """Return values from :meth:`report` on the scale of :meth:`read`."""
        _, unconstrain = TRANSFORMS[self.transform]
        return np.asarray(unconstrain(reported))


@dataclass(frozen=True, eq=False)
class Layout:
    """The declared parameters as one unconstrained vector, ``theta``.

    It has K runs of ``width`` entries, one for each class, then ``n_shared`` common to all. In the
    methods here, ``theta`` may have leading axes for draws.

    Attributes
    ----------
    n_classes
    suffix : ends every variable and dimension name, so that a family can appear twice in a model
    """

    n_classes: int
    suffix: str

    def declare(self) -> Sequence[Parameter]:
        """Return the parameters, in their order in ``theta``, with names that lack the suffix."""
        return ()

    def named(self, name: str) -> str:
        """Return the model's name for one of the family's variables or dimensions."""
        return name + self.suffix

    def _count(self, shared: bool) -> int:
        """Return how many numbers the shared parameters have, or else one class's own."""
        parameters = [parameter for parameter in self.declare() if parameter.shared == shared]
        return sum(math.prod(parameter.shape) for parameter in parameters)

    @cached_property
    def width(self) -> int:
        """Number of parameters of each class."""
        return self._count(shared=False)

    @cached_property
    def n_shared(self) -> int:
        """Number of parameters common to all classes."""
        return self._count(shared=True)

    @property
    def size(self) -> int:
        """Length of ``theta``."""
        return self.n_classes * self.width + self.n_shared

    @cached_property
    def identifying(self) -> Ints:
        """Which of each class's ``width`` parameters tell it from the others."""
        uninformative = [
            self.declared[self.named(parameter.name)].places[0].ravel()
            for parameter in self.declare()
            if not (parameter.identifies or parameter.shared)
        ]
        # Those are the first class's places, which are also positions within any class's run.
        return np.delete(np.arange(self.width), np.concatenate([np.empty(0, int), *uninformative]))

    def by_class(self, theta: NDArray[_Entry]) -> NDArray[_Entry]:
        """Return a view of the classes' own parameters, (..., K, width)."""
        unshared = theta[..., : self.n_classes * self.width]
        return unshared.reshape(*theta.shape[:-1], self.n_classes, self.width)

    @cached_property
    def declared(self) -> dict[str, Block]:
        """Each declared parameter with its places in ``theta``, by its name in the model."""
        every = np.arange(self.size)
        # The places that are still to be given out, by whether they are shared.
        unused = {False: self.by_class(every), True: every[self.size - self.n_shared :]}
        blocks = {}
        for parameter in self.declare():
            places, unused[parameter.shared] = np.split(
                unused[parameter.shared], [math.prod(parameter.shape)], axis=-1
            )
            dims = tuple(map(self.named, parameter.coords))
            if not parameter.shared:
                dims = ("component", *dims)
            name = self.named(parameter.name)
            places = places.reshape(places.shape[:-1] + parameter.shape)
            blocks[name] = Block(name, dims, places, parameter.transform)
        return blocks

    def coords(self) -> dict[str, list[str]]:
        """Return the dimensions that the family adds to the model."""
        coords = {}
        for parameter in self.declare():
            for dim, labels in parameter.coords.items():
                coords[self.named(dim)] = list(map(str, labels))
        return coords

    def add_parameter(
        self, name: str, distribution: type[pm.Distribution], *arguments: ArrayLike | TensorVariable
    ) -> TensorVariable:
        """Add a parameter with this PyMC prior to the current model, and return it."""
        return distribution(self.named(name), *arguments, dims=self.declared[self.named(name)].dims)

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        """Return each free variable on the scale on which PyMC samples it."""
        return {name: block.read(theta) for name, block in self.declared.items()}

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        """Return ``theta`` from each free variable on the scale on which PyMC samples it."""
        first = next(iter(self.declared.values()))
        n_draw_axes = values[first.name].ndim - first.places.ndim
        theta = np.empty((*values[first.name].shape[:n_draw_axes], self.size))
        for name, block in self.declared.items():
            block.write(theta, values[name])
        return theta

    def report(self, theta: Floats) -> dict[str, Variable]:
        """Return the posterior's variables."""
        # A family may override to_values, where PyMC's variable is not a plain part of theta.
        values = self.to_values(theta)
        return {name: block.report(values[name]) for name, block in self.declared.items()}

    def ranges(self) -> dict[str, str | None]:
        """Return reported variables' ranges by name: "log" is above 0, "logit" within (0, 1)."""
        return {name: block.transform for name, block in self.declared.items()}

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        """Return ``theta`` from the posterior's variables."""
        return self.from_values(
            {name: block.unconstrained(posterior[name]) for name, block in self.declared.items()}
        )

    def profile(self, theta: Floats) -> Profile:
        """Return what a summary shows of each class: by default, its own parameters."""
        reported = self.report(theta)
        names = []
        parts = []
        for parameter in self.declare():
            if parameter.shared:
                continue
            for labels in product(*parameter.coords.values()):
                entry = ", ".join(map(str, labels))
                names.append(f"{parameter.name}({entry})" if labels else parameter.name)
            values = reported[self.named(parameter.name)].values
            parts.append(values.reshape(*theta.shape[:-1], self.n_classes, -1))
        return Profile(names, np.concatenate(parts, axis=-1))
