"""A user's family as compiled functions.

K classes have P parameters for each of J responses. On the scale on which PyMC samples them these
are ``x``, (K, P, J). The U rows have C predictors. A *cell* is one response of one row, and a *gap*
is a missing one.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import cloudpickle
import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import find_rng_nodes, reseed_rngs, rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import equal_computations
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.data.wording import listed
from pymc_moe.experts.custom.comparisons import refusing_comparisons
from pymc_moe.experts.custom.priors import ParameterPrior, broadcast_logp, is_distribution
from pymc_moe.kernels.arrays import Floats

Tensors = Mapping[str, TensorVariable]
# A user's method, from the parameters and the predictors to a distribution or its mean.
Method = Callable[[Tensors, Tensors], TensorVariable]


class Rows(NamedTuple):
    """U rows, as the compiled functions take them.

    Attributes
    ----------
    responses : (U, J), with some possible value in each gap
    is_present : (U, J), 1 where there is a response and 0 in a gap
    predictors : (U, C)
    """

    responses: Floats
    is_present: Floats
    predictors: Floats


class _Compiled(NamedTuple):
    """A graph, and the function that was compiled from it."""

    inputs: list[TensorVariable]
    output: TensorVariable
    function: Callable[..., Floats]


# Every number of classes has the same graphs, and a comparison builds each model several times.
_RECENT: deque[_Compiled] = deque(maxlen=48)


def _compiled(inputs: list[TensorVariable], output: TensorVariable) -> Callable[..., Floats]:
    """Return a graph as a fast function of float arrays, reusing any that is equal."""
    types = [tensor.type for tensor in inputs]
    for earlier in _RECENT:
        has_same_inputs = types == [tensor.type for tensor in earlier.inputs]
        if has_same_inputs and equal_computations(
            [output], [earlier.output], inputs, earlier.inputs
        ):
            return earlier.function
    function = compile_graph(inputs, output, on_unused_input="ignore")
    function.trust_input = True
    _RECENT.append(_Compiled(inputs, output, function))
    return function


def _interpreted(inputs: list[TensorVariable], output: TensorVariable) -> Callable[..., Floats]:
    """Return a graph as calls of NumPy, for what runs too seldom to be worth a compiler."""
    return compile_graph(inputs, output, mode="FAST_COMPILE", on_unused_input="ignore")


@lru_cache(maxsize=32)
def _unpickled(pickled_fields: bytes) -> "FamilyGraph":
    """Return the graph that was sent to a worker, which builds it once for all of its tasks."""
    return FamilyGraph(*cloudpickle.loads(pickled_fields))


@dataclass(frozen=True, eq=False)
class FamilyGraph:
    """What a user wrote, and the functions that follow from it. Each is compiled when first used.

    Attributes
    ----------
    title : the name of the user's class
    responses, predictors : the names of the columns
    counts : the predictors that the user's methods get as integers
    """

    title: str
    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    priors: tuple[ParameterPrior, ...]
    distribution: Method
    mean: Method
    counts: tuple[str, ...] = ()

    def __reduce__(self) -> tuple[Callable[[bytes], "FamilyGraph"], tuple[bytes]]:
        """Leave the compiled functions behind. Plain pickle cannot take a notebook's class."""
        values = [getattr(self, field.name) for field in fields(self)]
        return _unpickled, (cloudpickle.dumps(values),)

    # Graphs

    def distribution_of(
        self, parameters: Sequence[TensorVariable], predictors: Sequence[TensorVariable]
    ) -> TensorVariable:
        """Return the user's distribution, from a tensor for each parameter and each predictor."""
        distribution = self._call(self.distribution, parameters, predictors)
        if not is_distribution(distribution):
            raise TypeError(
                f"{self.title}.distribution must return a PyMC distribution, such as "
                "pm.Gamma.dist(...). For one that PyMC lacks, use pm.CustomDist.dist."
            )
        return distribution

    def _call(
        self,
        method: Method,
        parameters: Sequence[TensorVariable],
        predictors: Sequence[TensorVariable],
    ) -> TensorVariable:
        """Call a user's ``method`` with the tensors by name, and explain its common faults."""
        names = [prior.name for prior in self.priors]
        data = dict(zip(self.predictors, predictors, strict=True))
        for name in self.counts:
            data[name] = data[name].astype("int64")
        try:
            with refusing_comparisons(self.title, self.distribution):
                return method(dict(zip(names, parameters, strict=True)), data)
        except KeyError as error:
            raise ValueError(
                f"{self.title} reads {error}, but its priors are for {listed(names)}, and its "
                f"predictors are {listed(self.predictors) or 'none'}."
            ) from error
        except TypeError as error:
            if "boolean" not in str(error):
                raise
            raise ValueError(
                f"{self.title} uses a tensor as a condition, as in an if, but one distribution "
                "serves all rows and classes. Write pm.math.switch(condition, then, otherwise) "
                "within its arguments."
            ) from error

    def _new_x(self) -> TensorVariable:
        return pt.tensor("x", shape=(None, len(self.priors), len(self.responses)), dtype="float64")

    def _on_grid(
        self, x: TensorVariable, predictors: TensorVariable
    ) -> tuple[list[TensorVariable], list[TensorVariable]]:
        """Return each parameter as (K, 1, J), and each predictor as (1, U, 1)."""
        parameters = [prior.value_graph(x[:, p, None]) for p, prior in enumerate(self.priors)]
        columns = [predictors[None, :, c, None] for c in range(len(self.predictors))]
        return parameters, columns

    def _checked_distribution(self, x: TensorVariable, table: TensorVariable) -> TensorVariable:
        """Return the distribution in every class and cell. Raise if it is of more than a number.

        Also raise if it leaves a parameter, or a predictor in ``table``, (U, C), unused.
        """
        parameters, predictors = self._on_grid(x, table)
        distribution = self.distribution_of(parameters, predictors)
        if distribution.owner.op.ndim_supp or distribution.ndim > 3:
            raise ValueError(
                f"{self.title}.distribution must be of a single number, with no shape or size: "
                "each response is independent of the others within a class."
            )
        used = set(ancestors([distribution]))
        pairs = zip(self.priors, parameters, strict=True)
        if unused := [prior.name for prior, tensor in pairs if tensor not in used]:
            raise ValueError(f"{self.title}.distribution does not use {listed(unused)}.")
        pairs_of_predictors = zip(self.predictors, predictors, strict=True)
        if unread := [name for name, tensor in pairs_of_predictors if tensor not in used]:
            raise ValueError(
                f"{self.title}.predictors names {listed(unread)}, on which its distribution does "
                "not depend. Use it there, or leave it out."
            )
        return distribution

    @cached_property
    def is_discrete(self) -> bool:
        """Whether the responses are whole numbers."""
        distribution = self._checked_distribution(self._new_x(), pt.dmatrix("predictors"))
        return not distribution.dtype.startswith("float")

    @cached_property
    def _cell_graph(self) -> tuple[list[TensorVariable], TensorVariable]:
        """The inputs, ``x`` and then those of :class:`Rows`; and the log density, (K, U, J)."""
        x = self._new_x()
        cells = pt.TensorType("float64", shape=(None, len(self.responses)))
        responses = cells("responses")
        is_present = cells("is_present")
        predictors = pt.dmatrix("predictors")
        distribution = self._checked_distribution(x, predictors)
        shape = (x.shape[0], responses.shape[0], len(self.responses))
        try:
            # The user's own log density, of a pm.CustomDist, is first called here.
            with refusing_comparisons(self.title, self.distribution):
                by_cell = broadcast_logp(distribution, pt.broadcast_to(responses, shape))
        except NotImplementedError as error:
            raise TypeError(f"PyMC has no log density for {self.title}.distribution.") from error
        return [x, responses, is_present, predictors], pt.switch(is_present[None], by_cell, 0.0)

    def _gradient_in(self, x: TensorVariable, total: TensorVariable) -> TensorVariable:
        """Return the gradient of ``total``, or NaN if PyTensor knows none."""
        # The rewrite works in place, and the original graph must stay fit to be compared.
        stabilised = rewrite_pregrad(clone_replace(total))
        try:
            return pytensor.grad(stabilised, x, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return pt.full_like(x, np.nan)

    # Functions

    @cached_property
    def log_density(self) -> Callable[..., Floats]:
        """From ``x`` and the fields of :class:`Rows`, to each class's log density, (K, U)."""
        inputs, by_cell = self._cell_graph
        return _compiled(inputs, by_cell.sum(axis=2))

    @cached_property
    def cell_log_density(self) -> Callable[..., Floats]:
        """From ``x`` and the fields of :class:`Rows`, to each cell's log density, (K, U, J)."""
        return _compiled(*self._cell_graph)

    @cached_property
    def gradient(self) -> Callable[..., Floats]:
        """From ``x``, the fields of :class:`Rows` and weights, (K, U), to a gradient, (K, P, J).

        It is that of Σ_ku weight_ku log f_k(y_u).
        """
        inputs, by_cell = self._cell_graph
        weight = pt.dmatrix("weight")
        gradient = self._gradient_in(inputs[0], (weight * by_cell.sum(axis=2)).sum())
        return _compiled([*inputs, weight], gradient)

    @cached_property
    def log_prior(self) -> Callable[..., Floats]:
        """From ``x``, to each entry's log prior and its derivative, stacked as (2, K, P, J)."""
        x = self._new_x()
        by_parameter = [prior.log_density_graph(x[:, p]) for p, prior in enumerate(self.priors)]
        log_prior = pt.stack(by_parameter, axis=1)
        return _compiled([x], pt.stack([log_prior, self._gradient_in(x, log_prior.sum())]))

    @cached_property
    def _mean_function(self) -> Callable[..., Floats]:
        x = self._new_x()
        predictors = pt.dmatrix("predictors")
        mean = self._call(self.mean, *self._on_grid(x, predictors))
        if not isinstance(mean, TensorVariable) or is_distribution(mean) or mean.ndim > 3:
            raise TypeError(f"{self.title}.mean must return an expression in the parameters.")
        return _interpreted([x, predictors], mean)

    def expected(self, x: Floats, predictors: Floats) -> Floats:
        """Return each class's means, (K, N, J), at these ``predictors``, (N, C)."""
        shape = (len(x), len(predictors), len(self.responses))
        return np.broadcast_to(self._mean_function(x, predictors), shape).astype(float)

    @cached_property
    def _forward(self) -> tuple[Callable[..., Floats], list[pytensor.graph.Variable]]:
        """The function that draws responses, and the generators that it draws with."""
        x = self._new_x()
        predictors = pt.dmatrix("predictors")
        distribution = self.distribution_of(
            [prior.value_graph(x[:, p]) for p, prior in enumerate(self.priors)],
            [predictors[:, c, None] for c in range(len(self.predictors))],
        )
        return _interpreted([x, predictors], distribution), find_rng_nodes([distribution])

    def simulate(self, x: Floats, predictors: Floats, rng: np.random.Generator) -> Floats:
        """Draw responses, (N, J), from each row's own ``x``, (N, P, J), and its predictors."""
        function, generators = self._forward
        reseed_rngs(generators, int(rng.integers(2**62)))
        return np.asarray(function(x, predictors), dtype=float)

    def try_draw(self, x: Floats, predictors: Floats) -> None:
        """Raise if nothing can be drawn at one ``x``, (P, J), and one row's predictors, (C,)."""
        # SciPy converts the type of a single number, but not that of an array.
        self.simulate(np.stack([x, x]), np.stack([predictors] * 2), np.random.default_rng(0))

    def _has_wrong_types(self, predictors: Floats) -> bool:
        """Return whether a draw at these ``predictors``, (C,), fails for an argument's type."""
        x = np.array([prior.typical for prior in self.priors])
        try:
            self.try_draw(x, predictors)
        # Any other fault is for the experts' checks, which name its cause.
        except Exception as error:
            return isinstance(error, TypeError)
        return False

    def with_counts(self, predictors: Floats) -> "FamilyGraph":
        """Return the graph with integers for those ``predictors``, (N, C), that need to be so.

        A binomial's number of trials does. The others stay floats, even if their values are whole:
        new rows may have fractions, and integers have another arithmetic.
        """
        first_row = predictors[0]
        is_count = ((predictors >= 0) & (predictors == np.floor(predictors))).all(axis=0)
        if not is_count.any() or not self._has_wrong_types(first_row):
            return self
        candidates = tuple(name for c, name in enumerate(self.predictors) if is_count[c])
        # Begin with all as integers, and turn back to floats each one that the draw does not need.
        graph = replace(self, counts=candidates)
        for candidate in candidates:
            fewer = replace(self, counts=tuple(name for name in graph.counts if name != candidate))
            if not fewer._has_wrong_types(first_row):
                graph = fewer
        return graph
