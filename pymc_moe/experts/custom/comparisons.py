"""A guard against ``==`` and ``!=`` on tensors in a user's family.

PyTensor builds ``x < 0`` into the graph, but takes ``x == 0`` to ask whether the two are one
object. That is always false, and would silently give another model than the user wrote.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from numbers import Number
from types import NotImplementedType

import numpy as np
from pytensor.tensor import TensorVariable

# The guard changes a class, which all threads share.
_LOCK = threading.Lock()


def _package(module: object) -> str:
    return str(module).partition(".")[0]


@contextmanager
def refusing_comparisons(title: str, method: Callable[..., object]) -> Iterator[None]:
    """Raise if code from the package of a user's ``method`` compares a tensor by ``==`` or ``!=``.

    Any expression in the parameters or predictors may be compared, so the guard is set on the
    class of all tensors while the block runs. Other code keeps Python's comparison by identity.
    """
    users_package = _package(method.__module__)

    def compare(tensor: TensorVariable, other: object) -> NotImplementedType:
        is_numeric = isinstance(other, Number | np.generic | np.ndarray | TensorVariable)
        if is_numeric and _package(sys._getframe(1).f_globals.get("__name__")) == users_package:
            raise ValueError(
                f"{title} compares a tensor by ==, != or in, which does not look at its values. "
                "Write pm.math.eq(a, b) or pm.math.neq(a, b); and in place of an if, "
                "pm.math.switch(condition, then, otherwise) within the distribution's arguments."
            )
        return NotImplemented

    with _LOCK:
        for operator in ("__eq__", "__ne__"):
            setattr(TensorVariable, operator, compare)
        try:
            yield
        finally:
            for operator in ("__eq__", "__ne__"):
                delattr(TensorVariable, operator)
