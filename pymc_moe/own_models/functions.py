"""The tensors of a user's model, compiled as functions of one vector."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.own_models.graph import UserGraph


def _compile(inputs: Sequence[Any], outputs: Any) -> Any:
    function = compile_graph(inputs, outputs, on_unused_input="ignore")
    function.trust_input = True
    return function


class UserFunctions:
    """Each is compiled when first called. ``places`` says where each variable lies in ``theta``."""

    def __init__(self, graph: UserGraph, places: Sequence[Ints]) -> None:
        self._graph, self._theta = graph, pt.dvector("theta")
        parts = {
            value: value.type.filter_variable(self._theta[pt.as_tensor(at)].astype(value.dtype))
            for value, at in zip(graph.values, places, strict=True)
        }
        rows = [graph.density, *[graph.offset] * (graph.offset is not None)]
        *self._rows, self._prior = (
            own.astype("float64") for own in clone_replace([*rows, graph.prior], parts)
        )
        self._last: tuple[bytes | None, list[Floats]] = None, []

    @cached_property
    def _gradients(self) -> tuple[Any, Any, Any] | None:
        """The rows' weights, and the gradients of their weighted sum and of the prior."""
        *rows, prior = self._graph.frozen([*self._rows, self._prior])
        weight, k = pt.dmatrix("weight"), self._graph.seam.shape[0]
        total = sum((own * weight[k * r : k * r + k]).sum() for r, own in enumerate(rows))
        try:
            slopes = [
                pytensor.grad(rewrite_pregrad(own), self._theta, disconnected_inputs="ignore")
                for own in (total, prior)
            ]
        except (NotImplementedError, NullTypeGradError):
            return None
        return weight, slopes[0], slopes[1]

    @property
    def has_gradient(self) -> bool:
        """Whether PyTensor can differentiate the model."""
        return self._gradients is not None

    @cached_property
    def _rows_function(self) -> Any:
        return _compile([self._theta], self._graph.frozen(self._rows))

    @cached_property
    def _slope_function(self) -> Any:
        assert self._gradients is not None
        return _compile([self._theta, self._gradients[0]], self._gradients[1])

    @cached_property
    def _prior_function(self) -> Any:
        slope = self._gradients[2] if self._gradients else pt.zeros_like(self._theta)
        outputs = [*self._graph.frozen([self._prior]), slope]
        return _compile([self._theta, *self._graph.held], outputs)

    def rows(self, theta: Floats) -> list[Floats]:
        """Return the log density and any offset, each (K, rows). Do not change them."""
        if (key := theta.tobytes()) != self._last[0]:
            with np.errstate(all="ignore"):
                found = self._rows_function(np.array(theta))
            # Sums over the classes are slow in the order that users' tensors have.
            self._last = key, list(map(np.ascontiguousarray, found))
        return self._last[1]

    def slope(self, theta: Floats, weight: Floats) -> Floats:
        """Return the gradient of Σ weight · :meth:`rows`, with the offset's weights below."""
        with np.errstate(all="ignore"):
            found = self._slope_function(np.array(theta), weight)
        # A Metropolis test keeps a move exact whatever slope stands in for an undefined one.
        return np.where(np.isfinite(found), found, 0.0)

    def prior(self, theta: Floats) -> tuple[float, Floats]:
        """Return the other terms of the logp, and their gradient."""
        with np.errstate(all="ignore"):
            value, slope = self._prior_function(np.array(theta), *self._graph.held.values())
        return float(value), np.where(np.isfinite(slope), slope, 0.0)

    def offset_given(self, nodes: Sequence[Any]) -> Callable[..., Floats]:
        """Return the offset, (K, rows), as a function of ``theta`` and of other such arrays."""
        inputs = {node: node.type() for node in nodes}
        (offset,) = self._graph.frozen(self._rows[1:], inputs)
        return compile_graph([self._theta, *inputs.values()], offset, on_unused_input="ignore")

    def for_other_rows(
        self, columns: Mapping[Any, Sequence[str]], theta: Floats
    ) -> Callable[[Floats, Floats], list[Floats]] | None:
        """Return :meth:`rows` as a function of a table of ``columns`` too, if it is one."""
        graph, table = self._graph, pt.dmatrix("table")
        ends = np.cumsum([0, *map(len, columns.values())])
        parts = {
            node: (table[:, a:b] if node.ndim == 2 else table[:, a]).astype(node.dtype)
            for node, a, b in zip(columns, ends, ends[1:], strict=False)
        }
        n_rows = graph.seam.shape[1]
        whole = np.column_stack([np.empty((n_rows, 0)), *(graph.data[node] for node in columns)])
        some = np.random.default_rng(0).permutation(n_rows)[: n_rows // 2 + 1]
        try:
            outputs = graph.frozen(self._rows, parts | {graph.n_rows: table.shape[0]})
            function = compile_graph([self._theta, table], outputs, on_unused_input="ignore")
            found, expected = np.array(function(theta, whole[some])), np.array(self.rows(theta))
        except (ValueError, TypeError, AssertionError, IndexError):
            return None
        is_same = found.shape == expected[..., some].shape and np.allclose(
            found, expected[..., some]
        )
        return function if is_same and n_rows > 2 else None
