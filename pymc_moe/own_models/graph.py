"""What a gate needs of the rest of a PyMC model, as tensors of the model's other variables."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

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
    own : the gate's other variables
    foreign : those of other gates
    axes : by name, the axis along which a variable has this gate's classes
    offset, density : (rows, K), if the user gave them as such
    """

    shape: tuple[int, int]
    classes: Mapping[Any, Ints | None]
    own: frozenset[Any] = frozenset()
    foreign: frozenset[Any] = frozenset()
    axes: Mapping[str, int] = {}
    offset: Any = None
    density: Any = None


def containers_of(graphs: Iterable[Any]) -> list[Any]:
    """Return the arrays in these graphs that ``pm.set_data`` could change."""
    return [node for node in ancestors(graphs) if isinstance(node, TensorSharedVariable)]


def matching_columns(values: np.ndarray, name: str, frame: pd.DataFrame) -> list[str] | None:
    """Return the columns of ``frame`` that an array holds, if it holds nothing else."""
    if values.ndim not in (1, 2) or len(values) != len(frame):
        return None
    numeric, found = frame.select_dtypes(["number", "bool"]), []
    names = sorted(numeric.columns, key=lambda column: column != name)
    for own in values.reshape(len(frame), -1).T:
        same = (
            n for n in names if np.array_equal(numeric[n].to_numpy(float, na_value=np.nan), own)
        )
        if (column := next(same, None)) is None:
            return None
        found.append(str(column))
    return found


def _unsummed(term: Any, classes: set[Any]) -> Any:
    """Return cells that add up to a term's total, undoing the sums that the user took."""
    if term.owner is None:
        return term
    inputs, kind = term.owner.inputs, str(getattr(term.owner.op, "scalar_op", "")).lower()
    if isinstance(term.owner.op, Sum) or kind == "identity":
        return _unsummed(inputs[0], classes)
    reading = [p for p, own in enumerate(inputs) if classes & set(ancestors([own]))]
    if term.ndim or not reading:
        return term
    if kind == "add":
        return pt.concatenate([_unsummed(own, classes).ravel() for own in inputs])
    if (kind in ("neg", "mul") and len(reading) == 1) or (kind == "true_div" and reading == [0]):
        return term.owner.op(
            *(_unsummed(own, classes) if p in reading else own for p, own in enumerate(inputs))
        )
    return term


def _terms(model: pm.Model, seam: Seam) -> tuple[dict[Any, Any], dict[str, Any], Any]:
    """Return the variables' values, the logp's terms outside the gate, and a way to use values."""
    values = dict(model.rvs_to_values)
    for rv in model.observed_RVs:
        if rv in seam.classes:
            values[rv] = pt.vector(dtype=rv.dtype)
        elif isinstance(values[rv], Constant) and values[rv].data.shape[:1] == seam.shape[1:]:
            # As a container, it can later take other rows.
            values[rv] = pytensor.shared(np.array(values[rv].data), rv.name)
    maps = {"rvs_to_values": values, "rvs_to_transforms": model.rvs_to_transforms}

    def in_values(graphs: list[Any]) -> list[Any]:
        return replace_rvs_by_values(graphs, **maps) if graphs else []

    rvs = [rv for rv in model.basic_RVs if rv not in seam.own and rv not in seam.classes]
    found = transformed_conditional_logp(rvs, **maps) if rvs else []
    named = zip([*rvs, *model.potentials], [*found, *in_values(model.potentials)], strict=True)
    classes = {values[rv] for rv in seam.classes}
    terms = {own.name: _unsummed(getattr(term, "values", term), classes) for own, term in named}
    return values, terms, in_values


class UserGraph:
    """The variables on which the rows' densities and offsets depend, and those tensors.

    Attributes
    ----------
    variables : those random variables, with their ancestors and all others that go by class
    values, start : for each, the variable that PyMC samples, and its initial value
    transforms, constrained : for each, its transform, and its own value as a tensor of ``values``
    held : the other values that ``prior`` reads, and what they now are
    held_at_start : what they are at the model's initial point
    density, offset : (K, ``n_rows``); there may be no offset
    prior : the other terms of the logp that read ``values``
    data : what each container held when the graph was read
    responses : by name, the observed values that read the classes, or a density's data
    terms : those that read the classes, unless the user gave the density as such
    """

    def __init__(self, model: pm.Model, seam: Seam) -> None:
        values, terms, in_values = _terms(model, seam)
        classes = {values[rv]: rows for rv, rows in seam.classes.items()}
        following = {name: t for name, t in terms.items() if classes.keys() & set(ancestors([t]))}
        others = [term for name, term in terms.items() if name not in following]
        self.seam, self.n_rows = seam, pt.lscalar("n_rows")
        self.offset = None if seam.offset is None else in_values([seam.offset])[0].T
        sources = list(following.values())
        if seam.density is not None:
            sources = [in_values([seam.density])[0].T]
            others = [term for name, term in terms.items() if name != "experts"]
        outputs = [*sources, *[self.offset] * (self.offset is not None)]

        free = [rv for rv in model.free_RVs if rv not in seam.own and rv not in seam.classes]

        def reach(graphs: list[Any], more: Iterable[Any] = ()) -> list[Any]:
            read = set(ancestors(graphs))
            seeds = [*(rv for rv in free if values[rv] in read), *more]
            above = set(ancestors(seeds, [*seam.foreign, *seam.classes]))
            return [rv for rv in free if rv in above]

        self.variables = reach(outputs, (rv for rv in free if rv.name in seam.axes))
        self.in_density = [rv in set(reach(sources)) for rv in self.variables]
        self.values = [values[rv] for rv in self.variables]
        self.transforms = [model.rvs_to_transforms[rv] for rv in self.variables]
        self.constrained = in_values(self.variables)
        self.labels = {
            rv.name: [model.coords.get(dim) for dim in model.named_vars_to_dims.get(rv.name, ())]
            for rv in self.variables
        }
        self.latent = [rv.name for rv in model.free_RVs if rv.name in following]
        self.has_responses = any(
            rv.name in following or rv in seam.classes for rv in model.observed_RVs
        )
        others = [term for term in others if set(self.values) & set(ancestors([term]))]
        self.data = {node: node.get_value() for node in containers_of([*outputs, *others])}
        seen = {rv.name: values[rv] for rv in model.observed_RVs if rv.name in following}
        if seam.density is not None:
            seen = {node.name or "the experts' data": node for node in containers_of(sources)}
        self.responses = {n: np.asarray(v.eval(mode="FAST_COMPILE")) for n, v in seen.items()}
        with self._explaining_rows():
            point = model.initial_point(random_seed=0)
            self.start, self.terms = [point[value.name] for value in self.values], None
            self._try_rows(outputs, classes)
        if seam.density is None:
            trials = [self.trial_point(seed) for seed in range(2)]
            self.terms = RowTerms(following, classes, self.values, trials, seam.shape)
        self.density, rest = self.terms.by_class(self.n_rows) if self.terms else (sources[0], 0.0)
        self.prior = sum((term.sum() for term in others), pt.as_tensor(rest, dtype="float64"))
        read = set(ancestors([self.prior])) - set(self.values)
        self.held_at_start = {v: point[v.name] for v in model.value_vars if v in read}
        self.held = self.held_at_start

    def _try_rows(self, outputs: list[Any], classes: Mapping[Any, Ints | None]) -> None:
        n_rows = self.seam.shape[1]
        zeros = [np.zeros(n_rows if rows is None else len(rows), int) for rows in classes.values()]
        with np.errstate(all="ignore"):
            found = compile_quickly([*self.values, *classes], outputs)(*self.trial_point(0), *zeros)
        is_given = self.offset is not None or self.seam.density is not None
        if is_given and found[-1].shape != self.seam.shape:
            raise ValueError(f"its shape is {found[-1].shape[::-1]}")

    @contextmanager
    def _explaining_rows(self) -> Iterator[None]:
        try:
            yield
        except (ValueError, IndexError, AssertionError) as error:
            n_rows = self.seam.shape[1]
            sizes = [
                f"{node.name!r} now has {len(own):,} rows"
                for node, own in self.data.items()
                if own.ndim and len(own) != n_rows
            ]
            cause = "; ".join(sizes) or str(error).partition("\n")[0].rstrip(". ")
            raise RowsDiffer(
                f"The model cannot be computed for the gate's {n_rows:,} rows: {cause}. Change all "
                "of a model's data together, with gate_data."
            ) from error

    def trial_point(self, seed: int) -> list[np.ndarray]:
        """Return values near the start, at which the classes differ."""
        rng = np.random.default_rng(seed)
        return [
            np.asarray(own + 0.2 * rng.standard_normal(own.shape)) if own.dtype.kind == "f" else own
            for own in self.start
        ]

    def frozen(self, graphs: list[Any], other: Mapping[Any, Any] = {}) -> list[Any]:
        """Return graphs with the data as constants, but for ``other`` replacements."""
        constants = {node: pt.constant(own, dtype=node.dtype) for node, own in self.data.items()}
        changes = constants | {self.n_rows: pt.constant(self.seam.shape[1], dtype="int64")}
        return clone_replace(graphs, changes | dict(other))
