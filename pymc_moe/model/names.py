"""What a gate's parts are called in a model that may hold several."""

import zlib
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

Value = TypeVar("Value")

# The constant that lists the variables which are no guide to a class, each by its ``name_code``.
BLIND = "blind_variables"
# The constant that lists the variables whose signs can all change at once, such as loadings.
MIRRORED = "mirrored_variables"


def name_code(name: str) -> int:
    """Return a number that stands for a variable's name, as a model's constants hold no text."""
    return zlib.crc32(name.encode()) >> 1


@dataclass(frozen=True)
class GateNames:
    """The name of the classes' variable, and of the dimensions of classes and of rows."""

    allocation: str = "allocation"
    component: str = "component"
    obs: str = "obs"

    @property
    def prefix(self) -> str:
        """What the names in the gate's nested model begin with."""
        model_name, separator, _ = self.allocation.rpartition("::")
        return model_name + separator

    def __call__(self, name: str) -> str:
        """Return the model's name for what a model with one built-in gate calls ``name``."""
        # The user may have chosen the names of this class's own fields.
        return vars(self).get(name, self.prefix + name)

    def unprefixed(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """Return what is in the gate's nested model, by its names there."""
        prefix = self.prefix
        return {
            name.removeprefix(prefix): value
            for name, value in values.items()
            if name.startswith(prefix)
        }

    def class_axis(
        self, name: str, dims: Sequence[Hashable], gates: Iterable["GateNames"]
    ) -> int | None:
        """Return the axis along which a variable has this gate's classes.

        Of gates that share a dimension, a variable belongs to the one in its own nested model.
        """
        if self.component not in dims:
            return None
        prefixes = [gate.prefix for gate in gates if gate.component == self.component]
        if len(prefixes) > 1:
            enclosing = [prefix for prefix in prefixes if name.startswith(prefix)]
            if max(enclosing, key=len, default=None) != self.prefix:
                return None
        return list(dims).index(self.component)
