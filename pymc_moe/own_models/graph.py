"""What a gate needs of the rest of a PyMC model, as tensors of the model's other variables."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.math import Sum
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_moe.kernels.arrays import Ints
from pymc_moe.own_models.row_terms import RowTerms, compile_quickly


class RowsDiffer(ValueError):
    """The model's data and the gate's covariates do not have the same rows."""


class Seam(NamedTuple):
    """Where a gate meets the rest of its model.

    Attributes
    ----------
    shape : the numbers of classes and of rows
    classes : each random variable of classes, and its rows; None for all
    coefficients : the gate's other random variables
    of_other_gates : the classes and coefficients of the model's other gates
    class_axes : by name, the axis along which a variable has this gate's classes
    offset : what the user added to the gate's logits, (rows, K), if anything
    density : the log density that the user gave ``attach_gate``, (rows, K), if any
    """

    shape: tuple[int, int]
    classes: Mapping[TensorVariable, Ints | None]
    coefficients: frozenset[TensorVariable] = frozenset()
    of_other_gates: frozenset[TensorVariable] = frozenset()
    class_axes: Mapping[str, int] = {}
    offset: TensorVariable | None = None
    density: TensorVariable | None = None

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return self.shape[1]

    def outside_gate(self, variables: Iterable[TensorVariable]) -> list[TensorVariable]:
        """Return those random variables that are neither the gate's classes nor coefficients."""
        return [rv for rv in variables if rv not in self.coefficients and rv not in self.classes]


def containers_of(graphs: Iterable[TensorVariable]) -> list[TensorSharedVariable]:
    """Return the arrays in these graphs that ``pm.set_data`` could change."""
    return [node for node in ancestors(graphs) if isinstance(node, TensorSharedVariable)]


def reads_any(graph: TensorVariable, variables: Iterable[TensorVariable]) -> bool:
    """Return whether a graph depends on any of these variables."""
    return not set(variables).isdisjoint(ancestors([graph]))


def matching_columns(values: np.ndarray, name: str, frame: pd.DataFrame) -> list[str]:
    """Return the columns of ``frame`` that an array holds; none if it holds anything else.

    Of columns that are equal, one that has the array's ``name`` is preferred.
    """
    if values.ndim not in (1, 2) or len(values) != len(frame):
        return []
    numeric = frame.select_dtypes(["number", "bool"])
    candidates = sorted(numeric.columns, key=lambda column: column != name)
    matches = []
    for array_column in values.reshape(len(frame), -1).T:
        for column in candidates:
            if np.array_equal(numeric[column].to_numpy(float, na_value=np.nan), array_column):
                matches.append(str(column))
                break
        else:
            return []
    return matches


def _unsummed(term: TensorVariable, classes: Collection[TensorVariable]) -> TensorVariable:
    """Return an array that adds up to a term of the logp, undoing the sums that the user took.

    A total reads every row's class, where each of the cells that went into it may read just one.
    """
    if term.owner is None:
        return term
    op = term.owner.op
    inputs = term.owner.inputs
    # The name of an elementwise operation, such as "add"; empty for any other.
    kind = str(getattr(op, "scalar_op", "")).lower()
    if isinstance(op, Sum) or kind == "identity":
        return _unsummed(inputs[0], classes)
    reading_classes = [place for place, part in enumerate(inputs) if reads_any(part, classes)]
    if term.ndim or not reading_classes:
        return term
    if kind == "add":
        return pt.concatenate([_unsummed(part, classes).ravel() for part in inputs])
    # A sum that is multiplied or divided by what reads no class has its cells scaled alike.
    is_product = kind in ("neg", "mul") and len(reading_classes) == 1
    is_quotient = kind == "true_div" and reading_classes == [0]
    if is_product or is_quotient:
        (place,) = reading_classes
        new_inputs = list(inputs)
        new_inputs[place] = _unsummed(inputs[place], classes)
        return op(*new_inputs)
    return term


class _Logp:
    """A model's logp outside one gate, as a function of the values of its random variables.

    Attributes
    ----------
    values : each random variable's value. Known classes get a variable, as unknown ones have.
    classes : the value of each random variable of classes, and its rows; None for all
    terms : by name, the cells of each random variable's logp, and of each potential
    """

    def __init__(self, model: pm.Model, seam: Seam) -> None:
        self.values = dict(model.rvs_to_values)
        for rv in model.observed_RVs:
            value = self.values[rv]
            if rv in seam.classes:
                self.values[rv] = pt.vector(dtype=rv.dtype)
            elif isinstance(value, Constant) and value.data.shape[:1] == (seam.n_rows,):
                # As a container, it can later take other rows.
                self.values[rv] = pytensor.shared(np.array(value.data), rv.name)
        self._maps = {"rvs_to_values": self.values, "rvs_to_transforms": model.rvs_to_transforms}
        self.classes = {self.values[rv]: rows for rv, rows in seam.classes.items()}

        rvs = seam.outside_gate(model.basic_RVs)
        logps = transformed_conditional_logp(rvs, **self._maps) if rvs else []
        potentials = self.in_values(model.potentials)
        self.terms = {}
        for variable, term in zip([*rvs, *model.potentials], [*logps, *potentials], strict=True):
            # A tensor with named dimensions holds a plain one.
            plain_term = getattr(term, "values", term)
            self.terms[variable.name] = _unsummed(plain_term, self.classes)

    def in_values(self, graphs: list[TensorVariable]) -> list[TensorVariable]:
        """Return the graphs with each random variable replaced by a function of its value."""
        return replace_rvs_by_values(graphs, **self._maps) if graphs else []


def _variables_behind(
    graphs: list[TensorVariable],
    free: list[TensorVariable],
    logp: _Logp,
    seam: Seam,
    also: Iterable[TensorVariable] = (),
) -> list[TensorVariable]:
    """Return the ``free`` variables that ``graphs`` read, those in ``also``, and their ancestors.

    The search for ancestors stops at a gate.
    """
    nodes = set(ancestors(graphs))
    read_directly = [rv for rv in free if logp.values[rv] in nodes]
    behind = set(ancestors([*read_directly, *also], [*seam.of_other_gates, *seam.classes]))
    return [rv for rv in free if rv in behind]


class UserGraph:
    """The variables on which the rows' densities and offsets depend, and those tensors.

    Attributes
    ----------
    seam : where the gate meets them
    variables : those random variables, with their ancestors and all others that go by class
    values, start : for each, the variable that PyMC samples, and its initial value
    transforms, constrained : for each, its transform, and its own value as a tensor of ``values``
    in_density : for each, whether the rows' densities depend on it
    labels : by name, each one's labels along each of its dimensions, or None
    n_rows : the number of rows, as a variable, so that the tensors can serve other rows
    density, offset : (K, ``n_rows``); there may be no offset
    prior : the other terms of the logp that read ``values``
    held : the current value of each variable outside ``values`` that ``prior`` reads
    held_at_start : the same at the model's initial point
    data : what each container held when the graph was read
    responses : by name, the observed values that read the classes, or a density's data
    has_responses : whether an observed variable reads the classes, or holds them
    free_by_class : the names of the free variables whose priors read the classes
    terms : the logp's terms that read the classes; None if the user gave ``attach_gate`` a density
    """

    def __init__(self, model: pm.Model, seam: Seam) -> None:
        self.seam = seam
        self.n_rows = pt.lscalar("n_rows")
        logp = _Logp(model, seam)
        by_class = {
            name: term for name, term in logp.terms.items() if reads_any(term, logp.classes)
        }
        self.free_by_class = [rv.name for rv in model.free_RVs if rv.name in by_class]
        self.has_responses = any(
            rv.name in by_class or rv in seam.classes for rv in model.observed_RVs
        )

        # Divide the logp into the parts that the rows' densities are made of, and the others.
        self.offset = None if seam.offset is None else logp.in_values([seam.offset])[0].T
        if seam.density is None:
            density_parts = list(by_class.values())
            others = [term for name, term in logp.terms.items() if name not in by_class]
            responses = {
                rv.name: logp.values[rv] for rv in model.observed_RVs if rv.name in by_class
            }
        else:
            density_parts = [logp.in_values([seam.density])[0].T]
            others = [term for name, term in logp.terms.items() if name != "experts"]
            containers = containers_of(density_parts)
            responses = {node.name or "the experts' data": node for node in containers}
        of_rows = density_parts if self.offset is None else [*density_parts, self.offset]

        self._find_variables(model, logp, of_rows, density_parts)
        prior_terms = [term for term in others if reads_any(term, self.values)]
        self.data = {node: node.get_value() for node in containers_of([*of_rows, *prior_terms])}
        self.responses = {
            name: np.asarray(node.eval(mode="FAST_COMPILE")) for name, node in responses.items()
        }
        with self._explaining_failure():
            point = model.initial_point(random_seed=0)
            self.start = [point[value.name] for value in self.values]
            self._try_rows(of_rows, logp.classes)

        self.terms = None
        if seam.density is None:
            trials = [self.trial_point(seed) for seed in range(2)]
            self.terms = RowTerms(by_class, logp.classes, self.values, trials, seam.shape)
            self.density, unowned_cells = self.terms.by_class(self.n_rows)
        else:
            (self.density,) = density_parts
            unowned_cells = 0.0
        # Cells of those terms that read no row's class count as part of the prior.
        prior_start = pt.as_tensor(unowned_cells, dtype="float64")
        self.prior = sum((term.sum() for term in prior_terms), start=prior_start)
        held = set(ancestors([self.prior])) - set(self.values)
        self.held_at_start = {
            value: point[value.name] for value in model.value_vars if value in held
        }
        self.held = self.held_at_start

    def _find_variables(
        self,
        model: pm.Model,
        logp: _Logp,
        of_rows: list[TensorVariable],
        density_parts: list[TensorVariable],
    ) -> None:
        """Set :attr:`variables`, from the tensors ``of_rows``, and what is kept for each."""
        seam = self.seam
        free = seam.outside_gate(model.free_RVs)
        with_class_axis = [rv for rv in free if rv.name in seam.class_axes]
        self.variables = _variables_behind(of_rows, free, logp, seam, also=with_class_axis)
        behind_density = set(_variables_behind(density_parts, free, logp, seam))
        self.in_density = [rv in behind_density for rv in self.variables]
        self.values = [logp.values[rv] for rv in self.variables]
        self.transforms = [model.rvs_to_transforms[rv] for rv in self.variables]
        self.constrained = logp.in_values(self.variables)
        self.labels = {}
        for rv in self.variables:
            dims = model.named_vars_to_dims.get(rv.name, ())
            self.labels[rv.name] = [model.coords.get(dim) for dim in dims]

    def _try_rows(
        self, of_rows: list[TensorVariable], classes: Mapping[TensorVariable, Ints | None]
    ) -> None:
        """Compute the rows' tensors once, with every row in class 0, to see that the shapes fit."""
        zeros = [
            np.zeros(self.seam.n_rows if rows is None else len(rows), int)
            for rows in classes.values()
        ]
        with np.errstate(all="ignore"):
            function = compile_quickly([*self.values, *classes], of_rows)
            results = function(*self.trial_point(0), *zeros)
        # An offset, or a density given as such, comes last, and must be a whole table.
        ends_with_table = self.offset is not None or self.seam.density is not None
        if ends_with_table and results[-1].shape != self.seam.shape:
            raise ValueError(f"its shape is {results[-1].shape[::-1]}")

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        """Turn a failure to compute the model into :class:`RowsDiffer`, with its likely cause."""
        try:
            yield
        except (ValueError, IndexError, AssertionError) as error:
            n_rows = self.seam.n_rows
            sizes = [
                f"{node.name!r} now has {len(values):,} rows"
                for node, values in self.data.items()
                if values.ndim and len(values) != n_rows
            ]
            cause = "; ".join(sizes) or str(error).partition("\n")[0].rstrip(". ")
            raise RowsDiffer(
                f"The model cannot be computed for the gate's {n_rows:,} rows: {cause}. Change all "
                "of a model's data together, with gate_data."
            ) from error

    def trial_point(self, seed: int) -> list[np.ndarray]:
        """Return values near the start, at which the classes differ."""
        rng = np.random.default_rng(seed)
        point = []
        for start in self.start:
            if start.dtype.kind == "f":
                point.append(np.asarray(start + 0.2 * rng.standard_normal(start.shape)))
            else:
                point.append(start)
        return point

    def frozen(
        self,
        graphs: list[TensorVariable],
        replacements: Mapping[TensorVariable, TensorVariable] = {},
    ) -> list[TensorVariable]:
        """Return the graphs with the data and ``n_rows`` as constants, or else as replaced."""
        constants = {
            node: pt.constant(values, dtype=node.dtype) for node, values in self.data.items()
        }
        constants[self.n_rows] = pt.constant(self.seam.n_rows, dtype="int64")
        return clone_replace(graphs, constants | dict(replacements))
