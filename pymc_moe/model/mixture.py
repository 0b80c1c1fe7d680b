"""A model as arrays: its data, its parameters' layout, and its density with classes summed out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_moe import limits
from pymc_moe.designs.base import Design
from pymc_moe.experts.base import Experts
from pymc_moe.experts.parameters import Profile
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership import logit
from pymc_moe.kernels.membership.rows import Rows
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.model.membership.base import Membership
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.model.sampler_plan import SamplerPlan
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Scales
from pymc_moe.priors.shrinkage import Shrinkage


@dataclass(eq=False)
class State:
    """One point of a chain. Moves replace its fields or change them in place.

    Attributes
    ----------
    x : (D,), the gate's parameters, then each family's theta, then the gate's tail
    scales : those of each of ``Mixture.shrinkages``
    counts : (K, G), each row's individuals by class; None after a move that summed the classes out
    share, log_likelihood : as of the last draw of the counts
    """

    x: Floats
    scales: list[Scales]
    counts: Floats | None = None
    share: Floats | None = None
    log_likelihood: float = np.nan

    def copy(self) -> "State":
        """Return a state that can be moved without changing this one."""
        return replace(self, x=self.x.copy(), scales=list(self.scales))


@dataclass(frozen=True, eq=False)
class Mixture:
    """Everything that the sampler needs, and nothing of PyMC or pandas.

    Attributes
    ----------
    observations
    experts
    gate : how individuals get their classes
    design : how they were sampled
    adjustment : a point c, (D,), and a matrix A, with which :meth:`log_target` takes the likelihood
        at c + A(x − c), so that it has the design's covariance
    """

    observations: Observations
    experts: tuple[Experts, ...]
    gate: Membership
    design: Design
    adjustment: tuple[Floats, Floats] | None = None

    def with_gate(self, **changes: Any) -> "Mixture":
        """Return the model with another prior, baseline or the like."""
        return replace(self, gate=replace(self.gate, **changes))

    def without_groups(self) -> "Mixture":
        """Return the model whose vector is this one's without any random intercepts."""
        return replace(self, gate=self.gate.without_tail()) if self.gate.tail.size else self

    @cached_property
    def n_classes(self) -> int:
        """K."""
        return self.gate.n_classes

    @cached_property
    def rows(self) -> Rows:
        """The distinct rows."""
        return self.observations.rows

    @cached_property
    def sampler_plan(self) -> SamplerPlan:
        """Which moves it allows."""
        return SamplerPlan.of(self.gate, self.experts, self.design)

    @property
    def is_plain(self) -> bool:
        """Whether the gate given the classes is a multinomial logit: no survey, and no gaps."""
        return not (self.design.is_survey or self.rows.completions)

    @property
    def can_draw_experts(self) -> bool:
        """Whether the families' own updates, given the counts, are Gibbs steps."""
        # Weighting the counts of classes that were drawn without weights is none. Nor do the counts
        # tell which completion each individual has.
        is_summed = self.design.is_survey or isinstance(self.rows, TiedRows)
        return bool(self.experts) and not self.needs_pymc and not is_summed

    # Layout of the parameter vector

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each family's theta lies."""
        ends = np.cumsum([self.gate.size, *(family.size for family in self.experts)]).tolist()
        return tuple(map(slice, ends[:-1], ends[1:]))

    @cached_property
    def size(self) -> int:
        """Length of the parameter vector, D."""
        return self.gate.size + sum(family.size for family in self.experts) + self.gate.tail.size

    def _by_class(self, pick: Callable[[Experts], Any]) -> Ints:
        places = np.arange(self.size)
        parts = [family.by_class(places[at])[:, pick(family)] for family, at, _ in self.families()]
        return np.hstack([self.gate.index[:, :0], *parts]).astype(np.int64)

    @cached_property
    def expert_index(self) -> Ints:
        """Places of each class's own expert parameters, (K, F)."""
        return self._by_class(lambda family: slice(None))

    @cached_property
    def identity_index(self) -> Ints:
        """Places of those by which a class is known, whatever its label."""
        return self._by_class(lambda family: family.identifying)

    @cached_property
    def active(self) -> Ints:
        """Places of all parameters but the baseline's zeros."""
        baseline = [] if self.gate.baseline is None else self.gate.index[self.gate.baseline]
        return np.delete(np.arange(self.size), baseline)

    @cached_property
    def added(self) -> Ints:
        """Places of the pairs and direct effects."""
        own = (at.start + family.term_places for family, at, _ in self.families())
        return np.concatenate([np.empty(0, dtype=np.int64), *own])

    @cached_property
    def mirrored(self) -> Ints:
        """Places of the loadings, whose signs can all change at once."""
        own = (at.start + family.mirrored for family, at, _ in self.families())
        return np.concatenate([np.empty(0, dtype=np.int64), *own])

    @cached_property
    def climbs(self) -> bool:
        """Whether some of the experts' parameters have no update but the joint move."""
        return len(self.added) > 0 or any(family.climbs for family in self.experts)

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        """Every shrunk block, the gate's first and its tail's last."""
        own = (part.shifted(at.start) for f, at, _ in self.families() for part in f.shrinkages)
        tail = (part.shifted(self.size) for part in self.gate.tail_shrinkages)
        return (*self.gate.shrinkages, *own, *tail)

    @cached_property
    def needs_pymc(self) -> bool:
        """Whether PyMC's own steps update the experts."""
        return any(family.sampled_by_pymc for family in self.experts)

    @cached_property
    def is_differentiable(self) -> bool:
        """Whether :meth:`log_target` is available."""
        return all(family.differentiable for family in self.experts)

    @cached_property
    def units(self) -> Floats:
        """For each parameter, a change that moves a row's log density by about one, (D,)."""
        x, units = self.rows.x, np.ones(self.size)
        size = np.sqrt(np.einsum("pg,pg->p", x, x) / x.shape[1])
        self.gate.beta(units)[:] /= np.where(size > 0, size, 1.0)
        return units

    def families(self) -> list[tuple[Experts, slice, Any]]:
        """Return each family, where its theta lies, and its data."""
        return self._families

    @cached_property
    def _families(self) -> list[tuple[Experts, slice, Any]]:
        return list(zip(self.experts, self.slices, self.observations.data, strict=True))

    def start(self) -> State:
        """Return a state with a flat gate, wide scales, and the families' own starts."""
        x = np.zeros(self.size)
        x[: self.gate.size] = self.gate.start()
        for family, at, _ in self.families():
            x[at] = family.start()
        return State(x, [shrinkage.start() for shrinkage in self.shrinkages])

    def places(self, order: Ints) -> Ints:
        """Return the index, (D,), under which class k takes the parameters of class order[k]."""
        places = np.arange(self.size)
        places[: self.gate.size] = self.gate.places(order)
        places[self.expert_index] = self.expert_index[order]
        places[self.gate.tail] = self.size + self.gate.tail[order]
        return places

    def reorder(self, state: State, order: Ints) -> None:
        """Give class k all that belongs to class order[k]. The baseline must keep its place."""
        state.x = state.x[self.places(order)]
        for s, shrinkage in enumerate(self.shrinkages):
            state.scales[s] = shrinkage.reordered(state.scales[s], order)
        if state.counts is not None:
            state.counts = state.counts[order]
        if state.share is not None:
            state.share = state.share[order]

    # Densities

    @cached_property
    def _unshrunk(self) -> Floats:
        return np.where(np.arange(self.size) < self.gate.size, INTERCEPT_VARIANCE, np.inf)

    def variance(self, scales: Sequence[Scales]) -> Floats:
        """Return each parameter's prior variance, (D,); infinite where a family gives the prior."""
        variance = self._unshrunk.copy()
        for shrinkage, (local, _) in zip(self.shrinkages, scales, strict=True):
            variance[shrinkage.index] = shrinkage.variance(local)
        return variance

    @cached_property
    def _log_label(self) -> Floats | None:
        label = self.observations.label
        if self.experts and (label == UNKNOWN).all():
            return None
        allowed = (label == UNKNOWN) | (label == np.arange(self.n_classes)[:, None])
        return np.where(allowed, 0.0, logit.EXCLUDED)

    def log_density(self, x: Floats) -> Floats:
        """Return log f_k of each response pattern, (K, U), with classes that labels rule out."""
        total = self._log_label
        for family, at, data in self.families():
            own = family.log_density(x[at], data)
            own = own if family.by_unit else self.observations.to_patterns(own)
            total = own if total is None else total + own
        return np.ascontiguousarray(total)

    def chance(self, x: Floats, rows: slice = slice(None)) -> Floats:
        """Return the class probabilities of a run of rows, (K, rows), before their responses."""
        return self.gate.chance(x, self.observations, rows)

    def logits(self, x: Floats, matrix: Floats, row: Ints) -> Floats:
        """Return those of model columns, (P, M), each of which completes a ``row``, in order."""
        offset = self.gate.row_offset(x, self.observations, slice(row[0], row[-1] + 1))
        return self.gate.beta(x) @ matrix + (0.0 if offset is None else offset[:, row - row[0]])

    def classify(
        self, x: Floats, membership: Floats | None = None, pointwise: Floats | None = None
    ) -> tuple[float, Floats]:
        """Return the log likelihood and shares, and fill the arrays given, (K, G) and (G,)."""
        return self.gate.classify(x, self.observations, self.log_density(x), membership, pointwise)

    def log_likelihood(self, x: Floats) -> tuple[float, Floats]:
        """Return the weighted log likelihood and its gradient, (D,)."""
        value, slope, expected = self.gate.gradient(x, self.observations, self.log_density(x))
        parts = [slope.ravel()[: self.gate.size]]
        for family, at, data, weight in self.counted(expected):
            parts.append(family.gradient(x[at], data, weight))
        return value, np.concatenate([*parts, slope.ravel()[self.gate.size :]])

    def counted(
        self, counts: Floats, x: Floats | None = None, rng: np.random.Generator | None = None
    ) -> list[tuple[Experts, slice, Any, Floats]]:
        """Return :meth:`families`, each with the patterns' ``counts``, (K, U), as it takes them.

        In a panel that needs a draw of the later classes.
        """
        is_needed = not all(family.by_unit for family in self.experts)
        records = self.observations.to_records(counts) if is_needed else counts
        return [(*own, counts if own[0].by_unit else records) for own in self._families]

    def record_counts(self, x: Floats, counts: Floats) -> Floats:
        """Return the distinct records' expected counts, (K, V), given the patterns', (K, U)."""
        return self.observations.to_records(counts)

    def paths(self, x: Floats, first: Ints, rng: np.random.Generator) -> Ints:
        """Draw everyone's class at every wave, (T, N), given the first and the responses."""
        return first[None]

    def simulate_classes(
        self, x: Floats, first: Ints, rng: np.random.Generator, completions: Ints | None = None
    ) -> Ints:
        """Draw each record's class, (M,), given its individual's first and any completion."""
        return first[self.observations.owner]

    def log_expert_prior(self, x: Floats) -> float:
        """Return the log prior of the parameters that have no variance in :meth:`variance`."""
        return sum(family.log_prior(x[at])[0] for family, at, _ in self.families())

    def log_target(self, x: Floats, prior_weight: float = 1.0) -> tuple[float, Floats]:
        """Return the log likelihood plus :meth:`log_expert_prior`, and its gradient, (D,)."""
        if self.adjustment is None:
            value, gradient = self.log_likelihood(x)
        else:
            centre, matrix = self.adjustment
            value, gradient = self.log_likelihood(centre + matrix @ (x - centre))
            gradient = gradient @ matrix
        for family, at, _ in self.families():
            log_prior, slope = family.log_prior(x[at])
            value += prior_weight * log_prior
            gradient[at] += slope if prior_weight == 1.0 else prior_weight * slope
        return value, gradient

    def active_target(self, free: Floats) -> tuple[float, Floats]:
        """Return :meth:`log_target` and its gradient, as functions of the active parameters."""
        x = np.zeros(self.size)
        x[self.active] = free
        value, gradient = self.log_target(x)
        return value, gradient[self.active]

    def joint_target(self, x: Floats) -> Target:
        """Return :meth:`active_target` of those that move jointly, with the others as in ``x``."""
        if not self.sampler_plan.moves_whole:
            return self.gate_target(x)
        if (n := self.gate.tail.size) == 0:
            return self.active_target

        def target(free: Floats) -> tuple[float, Floats]:
            value, gradient = self.active_target(np.append(free, x[-n:]))
            return value, gradient[:-n]

        return target

    def gate_target(self, x: Floats) -> Target:
        """Return :meth:`active_target` of the gate's coefficients, with the rest as in ``x``."""
        log_f, front = self.log_density(x), x.copy()
        active = self.active[self.active < self.gate.size]

        def target(free: Floats) -> tuple[float, Floats]:
            front[active] = free
            value, slope, _ = self.gate.gradient(front, self.observations, log_f)
            return value, slope.ravel()[active]

        return target

    def profile(self, x: Floats) -> Profile:
        """Return what describes each class to a reader, over all families, for draws (S, D)."""
        if any(family.n_direct for family in self.experts):
            seen, mean = self.observations, x.mean(axis=0)
            counts = self.record_counts(
                mean, self.gate.gradient(mean, seen, self.log_density(mean))[2]
            )
            families = zip(self.families(), seen.encoded, strict=True)
            parts = [f.profile_among(x[:, at], own, counts) for (f, at, _), own in families]
        else:
            parts = [family.profile(x[:, at]) for family, at, _ in self.families()]
        values = np.concatenate(
            [np.empty((len(x), self.n_classes, 0)), *(p.values for p in parts)], axis=2
        )
        return Profile([name for part in parts for name in part.names], values)

    def subset(self, individuals: Ints | slice, encoded: Any = None) -> "Mixture":
        """Return the same model for some of the individuals, with other responses if given."""
        individuals = np.arange(len(self.observations.pattern))[individuals]
        return self._of(individuals, self.design.take(individuals), encoded)

    def one_by_one(self, individuals: Ints | None = None) -> "Mixture":
        """Return the same model for all or some of the ``design.n`` individuals, with no counts."""
        if self.design.count is None:
            return self if individuals is None else self.subset(individuals)
        if individuals is None:
            self.check_room_for_each()
            individuals = np.arange(self.design.n)
        return self._of(self.design.places_of(individuals), Design.simple(len(individuals)), None)

    def check_room_for_each(self) -> None:
        """Raise unless the memory holds several copies of every individual's data."""
        seen = self.observations
        n_records = int(self.design.sizes[seen.owner].sum())
        width = len(self.rows.x) + sum(values.shape[1] for values in seen.encoded)
        limits.check_memory(
            (3.0 * width + 12) * n_records,
            f"A row for each of the {self.design.n:,} individuals that the weights count",
            "Use a random sample of them for this.",
        )

    def _of(self, individuals: Ints, design: Design, encoded: Any) -> "Mixture":
        seen = self.observations
        records, owner = seen.records_of(individuals)
        x, label = self.rows.covariates(individuals), seen.label[seen.pattern[individuals]]
        encoded = encoded or [values[seen.record[records]] for values in seen.encoded]
        visits = (
            seen.histories.visits(records, seen.pattern[individuals]) if seen.histories else None
        )
        seen = Observations.collapse(
            x, self.experts, encoded, label, design.weight, owner, visits, design.count
        )
        return replace(self, observations=seen, design=design)
