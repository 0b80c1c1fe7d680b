"""Where each parameter lies in a mixture's vector, and what it is called outside."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pymc_moe.experts.base import Experts
from pymc_moe.experts.parameters import Variable
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.coefficients import Coefficients
from pymc_moe.model.gate.logit import Logit
from pymc_moe.model.latents.base import Latent
from pymc_moe.priors.base import Scales
from pymc_moe.priors.shrinkage import Shrinkage


@dataclass(frozen=True, eq=False)
class MixtureLayout:
    """The three parts of the vector ``x``, (D,): ``leading``, ``families`` and ``trailing``.

    In the methods, ``x`` may have axes for draws before its last.

    Attributes
    ----------
    leading : the gate's coefficients, then the latent's
    families : the experts, each of which lays out its own parameters
    trailing : the coefficients of the gate's terms
    experts : where all the families lie
    slices : where each one does
    size : D
    """

    leading: tuple[Coefficients, ...]
    families: tuple[Experts, ...]
    trailing: tuple[Coefficients, ...]
    experts: slice
    slices: tuple[slice, ...]
    size: int

    @classmethod
    def of(cls, gate: Logit, latent: Latent, families: tuple[Experts, ...]) -> "MixtureLayout":
        """Collect what the parts declare."""
        n_leading = gate.index.size + latent.size
        ends = list(accumulate((family.size for family in families), initial=n_leading))
        of_terms = [block for term in gate.terms for block in term.declare()]
        size = ends[-1] + sum(block.all_places.size for block in of_terms)
        return cls(
            leading=(gate.declare(), *latent.declare(gate.prior)),
            families=families,
            trailing=tuple(block.shifted(size) for block in of_terms),
            experts=slice(n_leading, ends[-1]),
            slices=tuple(slice(start, end) for start, end in pairwise(ends)),
            size=size,
        )

    @property
    def n_leading(self) -> int:
        """How many parameters come before the experts'."""
        return self.experts.start

    @property
    def n_trailing(self) -> int:
        """How many parameters come after the experts'."""
        return self.size - self.experts.stop

    @cached_property
    def blocks(self) -> tuple[Coefficients, ...]:
        """All coefficients outside the experts."""
        return self.leading + self.trailing

    @cached_property
    def free_blocks(self) -> tuple[Coefficients, ...]:
        """The blocks that are variables of the PyMC model. With one class, not the gate's."""
        return tuple(block for block in self.blocks if block.places.size)

    @cached_property
    def _placed_families(self) -> list[tuple[Experts, slice]]:
        return list(zip(self.families, self.slices, strict=True))

    # Priors

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        """Every prior that has scales, in the order of ``x``. A state has scales for each."""
        shrinkages = [block.shrinkage for block in self.leading if block.shrinkage]
        for family, places in self._placed_families:
            shrinkages += [shrinkage.shifted(places.start) for shrinkage in family.shrinkages]
        shrinkages += [block.shrinkage for block in self.trailing if block.shrinkage]
        return tuple(shrinkages)

    @cached_property
    def expert_scales(self) -> range:
        """Which of :attr:`shrinkages` are the experts'."""
        first = sum(block.shrinkage is not None for block in self.leading)
        return range(first, first + sum(len(family.shrinkages) for family in self.families))

    def prior_of(self, name: str) -> int | None:
        """Return which of :attr:`shrinkages` belongs to the block of this name, if any does."""
        (block,) = (block for block in self.blocks if block.name == name)
        for place, shrinkage in enumerate(self.shrinkages):
            if shrinkage is block.shrinkage:
                return place
        return None

    # Labels

    @cached_property
    def expert_index(self) -> Ints:
        """The places of each class's own expert parameters, (K, F)."""
        return self._side_by_side(self._by_class)

    @cached_property
    def identity_index(self) -> Ints:
        """The places of the parameters by which a class is known whatever its label, (K, any)."""
        pairs = zip(self.families, self._by_class, strict=True)
        return self._side_by_side([places[:, family.identifying] for family, places in pairs])

    @cached_property
    def _by_class(self) -> list[Ints]:
        every = np.arange(self.size)
        return [family.by_class(every[places]) for family, places in self._placed_families]

    def _side_by_side(self, by_family: Sequence[Ints]) -> Ints:
        """Join the families' places, each (K, any). With no families the result is (K, 0)."""
        n_classes = len(self.leading[0].all_places)
        return np.hstack([np.empty((n_classes, 0), dtype=np.int64), *by_family])

    def permutation(self, order: Ints) -> Ints:
        """Return the index, (D,), under which class k takes the parameters of class order[k]."""
        source = np.arange(self.size)
        for block in self.blocks:
            source[block.all_places] = block.all_places[block.reordering(order)]
        source[self.expert_index] = self.expert_index[order]
        return source

    # PyMC's points

    def expert_values(self, x: Floats) -> dict[str, Floats]:
        """Return the experts' free variables on the scale on which PyMC samples them."""
        values: dict[str, Floats] = {}
        for family, places in self._placed_families:
            values |= family.to_values(x[..., places])
        return values

    def from_values(
        self, gate_values: Mapping[str, Floats], values: Mapping[str, Floats]
    ) -> Floats:
        """Return ``x``, given all free variables of one point on the scale that PyMC samples.

        ``gate_values`` are those of ``values`` in the gate's nested model, by their names there.
        """
        x = np.zeros(self.size)
        for block in self.free_blocks:
            block.write(x, gate_values[block.name])
        for family, places in self._placed_families:
            x[places] = family.from_values(values)
        return x

    # The posterior

    def report(self, x: Floats, scales: Sequence[Scales]) -> dict[str, Variable]:
        """Return the posterior's variables, given draws of ``x`` and of each prior's scales."""
        variables: dict[str, Variable] = {}
        for family, places in self._placed_families:
            variables |= family.report(x[..., places])
        for block in self.blocks:
            if block.user_units:
                variables[block.user_units.name] = block.user_units.report(block.read(x))
            if block.places.size:
                variables[block.name] = block.report(block.read(x))
        n_draw_axes = x.ndim - 1
        for shrinkage, draws in zip(self.shrinkages, scales, strict=True):
            for name, values in shrinkage.variables(draws).items():
                variables[name] = Variable(shrinkage.dims[: values.ndim - n_draw_axes], values)
        return variables

    def restore(
        self, gate_values: Mapping[str, Floats], values: Mapping[str, Floats], n_draws: int
    ) -> tuple[Floats, list[Scales]]:
        """Undo :meth:`report` for draws on one axis. The values are as in :meth:`from_values`."""
        x = np.zeros((n_draws, self.size))
        for block in self.free_blocks:
            block.write(x, gate_values[block.name])
        for family, places in self._placed_families:
            x[:, places] = family.restore(values)
        return x, [shrinkage.restore(gate_values, (n_draws,)) for shrinkage in self.shrinkages]

    def ranges(self) -> dict[str, str | None]:
        """Return, for each variable of :meth:`report`, the transform that bounds it, or None."""
        ranges: dict[str, str | None] = {}
        for block in self.blocks:
            if block.user_units:
                ranges[block.user_units.name] = None
            ranges[block.name] = block.transform
        for family in self.families:
            ranges |= dict.fromkeys(family.report(family.start())) | family.ranges()
        for shrinkage in self.shrinkages:
            ranges |= dict.fromkeys(shrinkage.variables(shrinkage.start()), "log")
        return ranges
