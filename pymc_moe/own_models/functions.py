"""The tensors of a user's model, compiled as functions of one vector."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import Function
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.tensor import TensorVariable

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.own_models.graph import UserGraph


def _compile_unchecked(
    inputs: Sequence[TensorVariable], outputs: TensorVariable | Sequence[TensorVariable]
) -> Function:
    """Return a function that saves the time of checking its inputs' types."""
    function = compile_graph(inputs, outputs, on_unused_input="ignore")
    function.trust_input = True
    return function


def _finite(gradient: Floats) -> Floats:
    """Return a gradient with 0 where it is undefined.

    It only steers proposals, so their Metropolis test still keeps the sampler exact.
    """
    return np.where(np.isfinite(gradient), gradient, 0.0)


class _Gradients(NamedTuple):
    """The gradients in ``theta`` of Σ ``weight`` · the rows' tables, and of the prior."""

    weight: TensorVariable
    of_rows: TensorVariable
    of_prior: TensorVariable


class UserFunctions:
    """A user's graph as functions of ``theta``, each of which is compiled when first called.

    ``places`` says where each of the graph's variables lies in ``theta``.
    """

    def __init__(self, graph: UserGraph, places: Sequence[Ints]) -> None:
        self._graph = graph
        self._theta = pt.dvector("theta")
        from_theta = {}
        for value, value_places in zip(graph.values, places, strict=True):
            part = self._theta[pt.as_tensor(value_places)].astype(value.dtype)
            from_theta[value] = value.type.filter_variable(part)
        tables = [graph.density] if graph.offset is None else [graph.density, graph.offset]
        *tables, prior = clone_replace([*tables, graph.prior], from_theta)
        self._tables = [table.astype("float64") for table in tables]
        self._prior = prior.astype("float64")
        # The density and the offset are asked for in turn, at the same point.
        self._last_theta: bytes | None = None
        self._last_rows: list[Floats] = []

    @cached_property
    def _gradients(self) -> _Gradients | None:
        """The graphs of the gradients, or None if PyTensor cannot differentiate the model."""
        *tables, prior = self._graph.frozen([*self._tables, self._prior])
        n_classes, _ = self._graph.seam.shape
        # Each table takes its own K rows of the weights.
        weight = pt.dmatrix("weight")
        total = sum(
            (table * weight[t * n_classes : (t + 1) * n_classes]).sum()
            for t, table in enumerate(tables)
        )
        try:
            return _Gradients(weight, self._differentiate(total), self._differentiate(prior))
        except (NotImplementedError, NullTypeGradError):
            return None

    def _differentiate(self, scalar: TensorVariable) -> TensorVariable:
        return pytensor.grad(rewrite_pregrad(scalar), self._theta, disconnected_inputs="ignore")

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate the model."""
        return self._gradients is not None

    @cached_property
    def _rows_function(self) -> Function:
        return _compile_unchecked([self._theta], self._graph.frozen(self._tables))

    @cached_property
    def _gradient_function(self) -> Function:
        assert self._gradients is not None
        return _compile_unchecked([self._theta, self._gradients.weight], self._gradients.of_rows)

    @cached_property
    def _prior_function(self) -> Function:
        gradient = self._gradients.of_prior if self._gradients else pt.zeros_like(self._theta)
        (prior,) = self._graph.frozen([self._prior])
        return _compile_unchecked([self._theta, *self._graph.held], [prior, gradient])

    def rows(self, theta: Floats) -> list[Floats]:
        """Return the log density and any offset, each (K, rows). Do not change them."""
        key = theta.tobytes()
        if key != self._last_theta:
            with np.errstate(all="ignore"):
                tables = self._rows_function(np.array(theta))
            # Sums over the classes are slow in the memory order of users' (rows, K) tensors.
            self._last_rows = [np.ascontiguousarray(table) for table in tables]
            self._last_theta = key
        return self._last_rows

    def gradient(self, theta: Floats, weight: Floats) -> Floats:
        """Return the gradient of Σ weight · :meth:`rows`.

        ``weight`` is (K, rows), or (2K, rows) with the offset's weights below the density's.
        """
        with np.errstate(all="ignore"):
            return _finite(self._gradient_function(np.array(theta), weight))

    def prior(self, theta: Floats) -> tuple[float, Floats]:
        """Return the sum of the logp's terms that belong to no row, and its gradient."""
        with np.errstate(all="ignore"):
            value, gradient = self._prior_function(np.array(theta), *self._graph.held.values())
        return float(value), _finite(gradient)

    def offset_given(self, nodes: Sequence[TensorVariable]) -> Callable[..., Floats]:
        """Return the offset, (K, rows), as a function of ``theta`` and of values for ``nodes``."""
        inputs = {node: node.type() for node in nodes}
        _, offset = self._tables
        (offset,) = self._graph.frozen([offset], inputs)
        return compile_graph([self._theta, *inputs.values()], offset, on_unused_input="ignore")

    def for_other_rows(
        self, columns: Mapping[TensorVariable, Sequence[str]], theta: Floats
    ) -> Callable[[Floats, Floats], list[Floats]] | None:
        """Return :meth:`rows` as a function of ``theta`` and of a table of new data.

        The table has the ``columns`` of each container in turn. Return None unless the function
        reproduces, at ``theta``, a random half of the training rows from their columns alone.
        """
        graph = self._graph
        n_rows = graph.seam.n_rows
        table = pt.dmatrix("table")
        replacements = {}
        start = 0
        for node, names in columns.items():
            end = start + len(names)
            part = table[:, start:end] if node.ndim == 2 else table[:, start]
            replacements[node] = part.astype(node.dtype)
            start = end
        replacements[graph.n_rows] = table.shape[0]

        training = np.column_stack([np.empty((n_rows, 0)), *(graph.data[node] for node in columns)])
        half = np.random.default_rng(0).permutation(n_rows)[: n_rows // 2 + 1]
        try:
            outputs = graph.frozen(self._tables, replacements)
            function = compile_graph([self._theta, table], outputs, on_unused_input="ignore")
            computed = np.array(function(theta, training[half]))
            expected = np.array(self.rows(theta))[..., half]
        except (ValueError, TypeError, AssertionError, IndexError):
            return None
        reproduces = computed.shape == expected.shape and np.allclose(computed, expected)
        # Of two rows or fewer, the half is all of them, and shows nothing.
        return function if reproduces and n_rows > 2 else None
