"""Find the gates in a model's graph, and see what the rest of the model makes of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pymc_moe.compat import mend_observed
from pymc_moe.data import frames
from pymc_moe.data.wording import listed
from pymc_moe.designs.base import Design
from pymc_moe.kernels.membership.completions import Covariates
from pymc_moe.model.bound_model import BoundModel, check_summable
from pymc_moe.model.declaration import DENSITY, OFFSET, Declaration, mark_of, signature, values_of
from pymc_moe.model.gate.offset import with_user_offset
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.own_models.experts import Custom, CustomExperts
from pymc_moe.own_models.graph import RowsDiffer, Seam, UserGraph, matching_columns
from pymc_moe.own_models.labelling import are_names, missing_dimension_doubts

# By model and gate, the state in which it was last read whole, and the result.
_READ: WeakKeyDictionary[pm.Model, dict[str, tuple[list[Any], BoundModel]]] = WeakKeyDictionary()


def state_of(model: pm.Model) -> list[Any]:
    """Return objects that stay the same ones until a variable is added or data are set."""
    data = (v.container.storage[0] for v in model.data_vars if hasattr(v, "container"))
    return [*model.named_vars.values(), *data]


def is_same_state(before: list[Any], now: list[Any]) -> bool:
    """Compare two results of :func:`state_of`."""
    return len(before) == len(now) and all(a is b for a, b in zip(before, now, strict=True))


def _is_same(before: np.ndarray | None, now: np.ndarray | None) -> bool:
    if before is None or now is None or before is now:
        return before is now
    return np.array_equal(before, now, equal_nan=True)


@dataclass(eq=False)
class FoundGate:
    """A gate, in the model that now holds it, beside the declarations of ``every`` gate there."""

    model: pm.Model
    declared: Declaration
    every: list[Declaration]

    def variables(self, names: Any) -> list[Any]:
        """Return those of these names that are still random variables."""
        return [rv for rv in self.model.basic_RVs if rv.name in names]

    @cached_property
    def redefined(self) -> list[str]:
        """The gate's variables, and those of built-in experts, that are not as declared."""
        model, declared = self.model, self.declared.signatures
        return [
            name
            for name, own in declared.items()
            # Pruning a model drops what nothing reads.
            if (
                signature(model, model[name]) != own
                if name in model.named_vars
                else own is not None
            )
        ]

    @cached_property
    def refilled(self) -> list[str]:
        """Its containers and observed variables that hold other values."""
        model, declared = self.model, self.declared.values.items()
        present = (
            (name, own) for name, own in declared if own is not None and name in model.named_vars
        )
        return [name for name, own in present if not _is_same(own, values_of(model, model[name]))]

    @property
    def has_other_rows(self) -> bool:
        """Whether ``pm.set_data`` has replaced the gate's covariates."""
        return self.declared.bound.names("gate_design") in self.refilled

    @property
    def additions(self) -> list[Any]:
        """The model's variables that are not of this gate or its built-in experts."""
        return [
            v for name, v in self.model.named_vars.items() if name not in self.declared.signatures
        ]

    def readers(self, names: Any, beyond: Any = ()) -> list[str]:
        """Return the added terms that read these variables, other than through ``beyond``."""
        terms, sources = self.model.basic_RVs + self.model.potentials, set(self.variables(names))
        added = (v for v in self.additions if v in terms)
        return [v.name for v in added if sources & set(ancestors([v], self.variables(beyond)))]

    @cached_property
    def broken(self) -> list[str]:
        """The parts of the gate itself that were replaced."""
        declared, names = self.declared, self.declared.bound.names
        parts = [*declared.coefficients, names("beta")]
        return [name for name in self.redefined if name in parts] + [
            name
            for name in declared.classes
            if not self.variables([name])
            or signature(self.model, self.model[name])[1:] != declared.signatures[name][1:]
        ]

    @property
    def is_as_built(self) -> bool:
        """Whether the model's posterior is that of ``build_model``, so that its arrays serve."""
        declared, observed = self.declared, {rv.name for rv in self.model.observed_RVs}
        free = [*declared.coefficients, *declared.classes, *declared.experts]
        is_changed = set(self.redefined) - {"share"} or observed & set(self.refilled)
        return declared.is_built_in and not is_changed and not self.readers(free)

    def bound(self) -> BoundModel:
        """Return the model as it now is, or raise if its data are only partly replaced."""
        declared, model = self.declared, self.model
        if declared.is_built_in and (
            other := set(self.refilled) - {v.name for v in model.basic_RVs}
        ):
            raise RowsDiffer(
                f"{listed(sorted(other))} now holds other rows than the responses, which serves "
                "only to predict. To fit other rows, build the model again."
            )
        if self.is_as_built:
            return declared.bound
        if self.broken:
            raise ValueError(
                f"The gate's {listed(self.broken)} was replaced, so this model no longer has the "
                "gate that was declared. Use the original model here."
            )
        read, key = _READ.setdefault(model, {}), declared.bound.names.allocation
        if key not in read or not is_same_state(read[key][0], state_of(model)):
            read[key] = state_of(model), self._with_own_experts()
        return read[key][1]

    def _rows(self) -> tuple[BoundModel, Any, Covariates]:
        """Return the bound model, the user's columns and the covariates of the current rows."""
        declared, bound, name = (
            self.declared,
            self.declared.bound,
            self.declared.bound.names("gate_design"),
        )
        if not self.has_other_rows:
            return bound, declared.data, bound.arrays.rows.covariates(slice(None))
        x = values_of(self.model, self.model[name])
        for data, containers in declared.coded:
            if _is_same(containers[name], x):
                frame = frames.select(data, list(bound.matrix.terms.columns), {})
                each = np.arange(len(frame))
                bound = replace(bound, frame=frame, records=each, owner=each, doubts=())
                return bound, data, Covariates(np.ascontiguousarray(containers[name].T))
        raise ValueError(f"{name!r} holds values that gate_data did not give. Set it with that.")

    def _marked(self, roots: list[Any], kind: str, place: int) -> Any:
        """Return the user's tensor that enters these variables under a mark, if any does."""
        others = [v for v in self.model.basic_RVs if v not in roots]
        found = (v for v in ancestors(roots, others) if mark_of(v) == kind)
        return next((v.owner.inputs[place] for v in found), None)

    def _seam(self, bound: BoundModel) -> Seam:
        declared, model, gates = self.declared, self.model, [r.bound.names for r in self.every]
        classes = {rv: declared.classes[rv.name] for rv in self.variables(declared.classes)}
        theirs = [n for r in self.every if r is not declared for n in (*r.coefficients, *r.classes)]
        axes = {
            name: axis
            for name, dims in model.named_vars_to_dims.items()
            if name not in theirs
            and (axis := bound.names.class_axis(name, dims, gates)) is not None
        }
        density = None
        if set(self.readers(declared.classes)) <= {"experts"} and declared.data is not None:
            density = self._marked(model.potentials, DENSITY, 0)
        return Seam(
            (bound.arrays.n_classes, len(bound.individuals if density is None else bound.frame)),
            classes,
            frozenset(self.variables(declared.coefficients)),
            frozenset(self.variables(theirs)),
            axes,
            self._marked(list(classes), OFFSET, 1),
            density,
        )

    def _labels(self, bound: BoundModel) -> np.ndarray:
        seen, n = bound.arrays.observations, len(bound.individuals)
        label = seen.label[seen.pattern] if len(seen.pattern) == n else np.full(n, UNKNOWN)
        for rv in set(self.variables(self.declared.classes)) & set(self.model.observed_RVs):
            rows, values = self.declared.classes[rv.name], np.asarray(values_of(self.model, rv))
            if values.shape != ((n,) if rows is None else rows.shape):
                raise RowsDiffer(
                    f"{rv.name!r} has {len(values):,} classes for the gate's {n:,} rows."
                )
            if not np.isin(values, np.arange(bound.arrays.n_classes)).all():
                raise ValueError(
                    f"{rv.name!r} must lie between 0 and {bound.arrays.n_classes - 1}."
                )
            label[slice(None) if rows is None else rows] = values
        return label

    def _with_own_experts(self) -> BoundModel:
        """Treat everything outside the gate as one family of the user's own."""
        bound, data, covariates = self._rows()
        bound.refuse_survey("A changed model, or one with terms of your own,", "Use it as built.")
        bound.refuse_counts("A changed model, or one with terms of your own,")
        label, seam, arrays = self._labels(bound), self._seam(bound), bound.arrays
        if bound.specification.unit is not None and seam.density is None:
            raise ValueError(
                "A model with unit= cannot be changed, or given terms of your own. Use it as "
                "built, or write the experts yourself and use attach_gate."
            )
        graph = UserGraph(self.model, seam)
        matches = (
            (node, matching_columns(own, node.name, data))
            for node, own in (graph.data.items() if data is not None else ())
        )
        experts = CustomExperts(arrays.n_classes, "", graph, {n: own for n, own in matches if own})
        rows = np.arange(len(label)) if seam.density is None else bound.records
        encoded = [rows[:, None] * 1.0]
        seen = Observations.collapse(covariates, [experts], encoded, label, owner=bound.owner)
        n_pinned, rank = arrays.gate.n_pinned, bound.baseline_rank
        spec, doubts = bound.specification, bound.doubts
        keeps_labels = label.max() >= n_pinned or (not n_pinned and are_names(bound.components))
        if not keeps_labels and not experts.is_symmetric(n_pinned):
            keeps_labels = True
            if seam.density is None:
                doubts += missing_dimension_doubts(experts, n_pinned, bound.names.component)
        if keeps_labels:
            n_pinned = arrays.n_classes
            rank = None
        gate = with_user_offset(replace(arrays.gate, n_pinned=n_pinned), experts)
        arrays = Mixture(seen, (experts,), gate, Design.simple(len(label)), arrays.latent)
        check_summable(arrays)
        if rank is None and bound.baseline_rank:
            doubts += (
                f"The model does not treat its classes alike, so baseline={spec.baseline!r} cannot "
                "be arranged. The first class is the baseline.",
            )
        read = (name for own in experts.columns.values() for name in own)
        own = (
            n for n in dict.fromkeys(read) if n not in (*bound.matrix.terms.columns, spec.labels)
        )
        spec = replace(spec, experts=Custom(tuple(own)))
        return replace(bound, specification=spec, arrays=arrays, baseline_rank=rank, doubts=doubts)


def gates_of(model: Any) -> list[FoundGate]:
    """Return the gates of a model or, of a nested model, those declared in it."""
    declarations, root = [], model.root if isinstance(model, pm.Model) else pm.Model(model=None)
    mend_observed(root)
    for variable in root.basic_RVs + root.deterministics:
        found = mark_of(variable) or getattr(variable.tag, "declaration", None)
        if isinstance(found, Declaration) and found not in declarations:
            declarations.append(found)
    prefix = f"{model.prefix}::" if declarations and model.prefix else ""
    if not (own := [r for r in declarations if r.bound.names.prefix.startswith(prefix)]):
        raise TypeError(
            "Expected a model made by pymc_moe.build_model, or one with a Gate, not this "
            f"{type(model).__name__}."
        )
    return [FoundGate(root, declared, declarations) for declared in own]


def gate_of(model: Any) -> FoundGate:
    """Return the one gate that is meant."""
    found = gates_of(model)
    direct = [gate for gate in found if gate.declared.bound.names.prefix[:-2] == model.prefix]
    if len(found) > 1 and not direct:
        raise ValueError(
            f"This model has the gates {listed(g.declared.bound.names.allocation for g in found)}. "
            "Pass the nested model that holds one of them."
        )
    return (direct or found)[0]


def bound_model_of(model: Any) -> BoundModel:
    """Return a model's gate and experts, on the last rows for which it had all of its data."""
    gate = model if isinstance(model, FoundGate) else gate_of(model)
    try:
        return gate.bound()
    except RowsDiffer:
        if earlier := _READ.get(gate.model, {}).get(gate.declared.bound.names.allocation):
            return earlier[1]
        if gate.is_as_built:
            return gate.declared.bound
        raise
