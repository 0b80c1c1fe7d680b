"""Compare a gate in a model's graph with the record of how it was declared."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pymc_moe.model.declaration import Declaration, signature, values_of


def are_same_values(before: np.ndarray | None, now: np.ndarray | None) -> bool:
    """Return whether two results of :func:`values_of` are equal."""
    if before is None or now is None or before is now:
        return before is now
    return np.array_equal(before, now, equal_nan=True)


@dataclass(eq=False)
class FoundGate:
    """A gate in the model that now holds it, which may be a changed copy of the first.

    Attributes
    ----------
    model : the outermost model
    declared : the record that the gate's variables carry
    declarations : those of all the model's gates, this one's among them
    """

    model: pm.Model
    declared: Declaration
    declarations: list[Declaration]

    def variables(self, names: Collection[str]) -> list[TensorVariable]:
        """Return those of these names that are still random variables."""
        return [rv for rv in self.model.basic_RVs if rv.name in names]

    @cached_property
    def redefined(self) -> list[str]:
        """The gate's variables, and those of built-in experts, that are not as declared."""
        names = []
        for name, declared_signature in self.declared.signatures.items():
            if name in self.model.named_vars:
                is_changed = signature(self.model, self.model[name]) != declared_signature
            else:
                # Pruning a model drops the containers that nothing reads, and that is no change.
                is_changed = declared_signature is not None
            if is_changed:
                names.append(name)
        return names

    @cached_property
    def refilled(self) -> list[str]:
        """The gate's containers and observed variables that now hold other values."""
        names = []
        for name, declared_values in self.declared.values.items():
            if declared_values is None or name not in self.model.named_vars:
                continue
            if not are_same_values(declared_values, values_of(self.model, self.model[name])):
                names.append(name)
        return names

    @property
    def has_other_rows(self) -> bool:
        """Whether ``pm.set_data`` has replaced the gate's covariates."""
        return self.declared.bound.names("gate_design") in self.refilled

    @property
    def additions(self) -> list[TensorVariable]:
        """The model's variables that are not of this gate or its built-in experts."""
        declared_names = self.declared.signatures
        named = self.model.named_vars
        return [variable for name, variable in named.items() if name not in declared_names]

    def readers(self, names: Collection[str], not_through: Collection[str] = ()) -> list[str]:
        """Return the added terms of the logp that read the variables with these names.

        A term is left out if it reads them only by way of the variables named in ``not_through``.
        """
        terms = self.model.basic_RVs + self.model.potentials
        sources = set(self.variables(names))
        blockers = self.variables(not_through)
        return [
            variable.name
            for variable in self.additions
            if variable in terms and not sources.isdisjoint(ancestors([variable], blockers))
        ]

    @cached_property
    def broken(self) -> list[str]:
        """The parts of the gate itself that were replaced. Observing its classes does not count."""
        declared = self.declared
        coefficients = [*declared.coefficients, declared.bound.names("beta")]
        names = [name for name in self.redefined if name in coefficients]
        for name in declared.classes:
            if not self.variables([name]):
                names.append(name)
                continue
            now = signature(self.model, self.model[name])
            before = declared.signatures[name]
            assert now is not None
            assert before is not None
            if now.parents != before.parents or now.operations != before.operations:
                names.append(name)
        return names

    @property
    def is_as_built(self) -> bool:
        """Whether the model's posterior is that of ``build_model``, so that its arrays serve."""
        declared = self.declared
        if not declared.is_built_in:
            return False
        # The shares are only reported, so the posterior does not depend on them.
        is_redefined = any(name != "share" for name in self.redefined)
        has_other_responses = any(rv.name in self.refilled for rv in self.model.observed_RVs)
        free = [*declared.coefficients, *declared.classes, *declared.experts]
        return not (is_redefined or has_other_responses or self.readers(free))
