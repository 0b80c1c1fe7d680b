"""The core: a model as one vector of parameters, and its density with the classes summed out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, final

import numpy as np
from scipy.special import log_softmax

from pymc_moe import limits
from pymc_moe.designs.base import Design
from pymc_moe.experts import updates
from pymc_moe.experts.base import Experts
from pymc_moe.experts.parameters import Profile
from pymc_moe.experts.protocols import (
    has_whole_gradient,
    is_sampled_by_pymc,
    mirrored,
    n_direct,
    profile_among,
    term_places,
)
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import Rows
from pymc_moe.kernels.membership.tied_rows import TiedRows
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.model.emissions import CountedFamily, Emissions, PlacedFamily
from pymc_moe.model.gate.logit import Logit
from pymc_moe.model.held_emissions import HeldEmissions
from pymc_moe.model.latents.base import Latent
from pymc_moe.model.layout import MixtureLayout
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.model.sampler_plan import SamplerPlan
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Scales
from pymc_moe.priors.shrinkage import Shrinkage


@dataclass(eq=False)
class State:
    """One point of a chain. Moves replace its fields or change them in place.

    Attributes
    ----------
    x : (D,), the parameters, in the order of ``Mixture.layout``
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


class Allocation(NamedTuple):
    """A free variable of the PyMC model: the unknown classes of some ``individuals`` at one wave.

    ``wave`` is its row in the result of :meth:`Mixture.paths`.
    """

    name: str
    wave: int
    individuals: Ints


@final
@dataclass(frozen=True, eq=False)
class Mixture:
    """Everything that the sampler needs, as arrays. A new feature is a part of it, not a subclass.

    The experts give a table of log densities, the latent reduces that to each pattern's given one
    class, and the gate sums over that class. :meth:`log_likelihood` shows the whole of it.

    Shapes: D parameters, K classes, N individuals in G distinct rows, U response patterns, and
    M records of which V are distinct. A *record* is one row of responses, a *pattern* is all of an
    individual's records, and a *row* is the individuals with the same covariates and pattern.

    Attributes
    ----------
    observations
    experts : the families of responses
    gate : how individuals get their class, with the terms that add to its logits
    design : how they were sampled
    latent : how that class governs their records
    adjustment : a point c, (D,), and a matrix A, with which :meth:`log_target` takes the likelihood
        at c + A(x − c), so that it has the design's covariance
    held : in the second of two steps, the densities from the first. There are then no ``experts``.
    """

    observations: Observations
    experts: tuple[Experts, ...]
    gate: Logit
    design: Design
    latent: Latent
    adjustment: tuple[Floats, Floats] | None = None
    held: HeldEmissions | None = None

    def with_gate(self, **changes: Any) -> "Mixture":
        """Return the model with other fields of the gate, such as its prior or its baseline."""
        return replace(self, gate=replace(self.gate, **changes))

    def without_random_terms(self) -> "Mixture":
        """Return the model without the terms that have parameters. Its vector ends earlier."""
        if not self.layout.trailing:
            return self
        return self.with_gate(terms=tuple(term for term in self.gate.terms if not term.declare()))

    @cached_property
    def n_classes(self) -> int:
        """The number of classes, K."""
        return self.gate.n_classes

    @cached_property
    def rows(self) -> Rows:
        """The distinct rows."""
        return self.observations.rows

    @cached_property
    def emissions(self) -> Emissions:
        """The families with their places and data."""
        if self.held is not None:
            return self.held
        families = zip(self.experts, self.slices, self.observations.data, strict=True)
        return Emissions(self.n_classes, list(families), self.observations)

    def families(self) -> list[PlacedFamily]:
        """Return each family, where its parameters lie in ``x``, and its data."""
        return self.emissions.families

    # What the sampler may do

    @cached_property
    def sampler_plan(self) -> SamplerPlan:
        """Which parameters are in the joint move: the Hamiltonian one, with classes summed out."""
        return SamplerPlan.of(self.layout, self.design)

    @property
    def is_plain(self) -> bool:
        """Whether the gate given the classes is a multinomial logit: no survey, and no gaps."""
        return not (self.design.is_survey or self.rows.completions)

    @property
    def can_draw_experts(self) -> bool:
        """Whether the families' own updates, given the counts, are Gibbs steps."""
        if not self.experts or self.needs_pymc:
            return False
        # Weighting the counts of classes that were drawn without weights is no Gibbs step. Nor do
        # the counts tell which completion each individual has.
        if self.design.is_survey or isinstance(self.rows, TiedRows):
            return False
        return self.latent.can_draw_counts(self.emissions)

    @cached_property
    def climbs(self) -> bool:
        """Whether some parameters outside the gate have no update but the joint move."""
        if self.latent.size or len(self.added):
            return True
        return any(updates.climbs(family) for family in self.experts)

    @cached_property
    def needs_pymc(self) -> bool:
        """Whether PyMC's own steps update the experts."""
        return any(is_sampled_by_pymc(family) for family in self.experts)

    @cached_property
    def is_differentiable(self) -> bool:
        """Whether :meth:`log_target` is available."""
        return all(has_whole_gradient(family) for family in self.experts)

    # The parameter vector

    @cached_property
    def layout(self) -> MixtureLayout:
        """Where each parameter lies, and what it is called in PyMC and in the posterior."""
        return MixtureLayout.of(self.gate, self.latent, self.experts)

    @cached_property
    def size(self) -> int:
        """The length of the parameter vector, D."""
        return self.layout.size

    @cached_property
    def slices(self) -> tuple[slice, ...]:
        """Where each family's parameters lie."""
        return self.layout.slices

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        """Every prior that has scales, in the order of ``x``."""
        return self.layout.shrinkages

    @cached_property
    def expert_index(self) -> Ints:
        """The places of each class's own expert parameters, (K, F)."""
        return self.layout.expert_index

    @cached_property
    def identity_index(self) -> Ints:
        """The places of the parameters by which a class is known whatever its label, (K, any)."""
        return self.layout.identity_index

    @cached_property
    def active(self) -> Ints:
        """The places of all parameters but the baseline's zeros."""
        every = np.arange(self.size)
        if self.gate.baseline is None:
            return every
        return np.delete(every, self.gate.index[self.gate.baseline])

    @cached_property
    def added(self) -> Ints:
        """The places of the pairs and direct effects."""
        by_family = [places.start + term_places(family) for family, places, _ in self.families()]
        return np.concatenate([np.empty(0, dtype=np.int64), *by_family])

    @cached_property
    def mirrored(self) -> Ints:
        """The places of the loadings, whose signs can all change at once."""
        by_family = [places.start + mirrored(family) for family, places, _ in self.families()]
        return np.concatenate([np.empty(0, dtype=np.int64), *by_family])

    @cached_property
    def _latent_places(self) -> slice:
        return slice(self.gate.index.size, self.layout.n_leading)

    @cached_property
    def units(self) -> Floats:
        """For each parameter, a change that moves a row's log density by about one, (D,)."""
        columns = self.rows.x
        root_mean_square = np.sqrt(np.einsum("pg,pg->p", columns, columns) / columns.shape[1])
        units = np.ones(self.size)
        self.gate.beta(units)[:] /= np.where(root_mean_square > 0, root_mean_square, 1.0)
        units[self._latent_places] = self.latent.units(self.observations)
        return units

    def start(self) -> State:
        """Return a state that favours no class, with wide scales and the families' own starts."""
        x = np.zeros(self.size)
        self.restart_membership(x)
        for family, places, _ in self.families():
            x[places] = family.start()
        return State(x, [shrinkage.start() for shrinkage in self.shrinkages])

    def restart_membership(self, x: Floats) -> None:
        """Set the gate's and the latent's parameters in ``x`` to those that favour no class."""
        self.gate.beta(x)[:] = 0.0
        x[self._latent_places] = self.latent.start()

    def places(self, order: Ints) -> Ints:
        """Return the index, (D,), under which class k takes the parameters of class order[k]."""
        return self.layout.permutation(order)

    def reorder(self, state: State, order: Ints) -> None:
        """Give class k all that belongs to class order[k]. The baseline must keep its place."""
        state.x = state.x[self.places(order)]
        for place, shrinkage in enumerate(self.shrinkages):
            state.scales[place] = shrinkage.reordered(state.scales[place], order)
        if state.counts is not None:
            state.counts = state.counts[order]
        if state.share is not None:
            state.share = state.share[order]

    # The prior

    @cached_property
    def _fixed_variance(self) -> Floats:
        """The prior variances at the start, (D,). Only those with local scales change later."""
        variance = np.where(
            np.arange(self.size) < self.layout.n_leading, INTERCEPT_VARIANCE, np.inf
        )
        for shrinkage in self.shrinkages:
            variance[shrinkage.index] = shrinkage.variance(shrinkage.start().local)
        return variance

    def variance(self, scales: Sequence[Scales]) -> Floats:
        """Return each parameter's prior variance, (D,); infinite where a family gives the prior."""
        variance = self._fixed_variance.copy()
        for shrinkage, (local, _) in zip(self.shrinkages, scales, strict=True):
            if local.size:
                variance[shrinkage.index] = shrinkage.variance(local)
        return variance

    def log_expert_prior(self, x: Floats) -> float:
        """Return the log prior of the parameters that have no variance in :meth:`variance`."""
        return sum(family.log_prior(x[places])[0] for family, places, _ in self.families())

    # The likelihood

    def log_density(self, x: Floats) -> Floats:
        """Return log f, (K, U): each response pattern's log density, given the gate's class."""
        return self.latent.sum_out(x, self.emissions)[0]

    def log_likelihood(self, x: Floats) -> tuple[float, Floats]:
        """Return the weighted log likelihood and its gradient, (D,)."""
        gradient = np.empty(self.size)
        log_f, pull_back = self.latent.sum_out(x, self.emissions)
        value, counts = self.gate.log_likelihood(x, self.observations, log_f, gradient)
        pull_back(counts, gradient)
        return value, gradient

    def chance(self, x: Floats, rows: slice = slice(None)) -> Floats:
        """Return the class probabilities of a run of rows, (K, rows), before their responses."""
        return self.gate.chance(x, self.observations, rows)

    def logits(self, x: Floats, matrix: Floats, row: Ints) -> Floats:
        """Return the gate's logits, (K, n), at the model columns ``matrix``, (P, n).

        ``row``, (n,), in rising order, is the distinct row whose covariates each one completes.
        """
        logits = self.gate.beta(x) @ matrix
        offset = self.gate.row_offset(x, self.observations, slice(row[0], row[-1] + 1))
        return logits if offset is None else logits + offset[:, row - row[0]]

    def classify(
        self, x: Floats, membership: Floats | None = None, pointwise: Floats | None = None
    ) -> tuple[float, Floats]:
        """Return the weighted log likelihood and the classes' shares, (K,).

        Where they are given, fill ``membership``, (K, G), with each row's class probabilities given
        its responses, and ``pointwise``, (G,), with each row's log likelihood.
        """
        return self.gate.classify(x, self.observations, self.log_density(x), membership, pointwise)

    # From an individual's class to those of their records

    @cached_property
    def later_allocations(self) -> list[Allocation]:
        """The PyMC model's free variables of classes, other than the gate's."""
        labels = self.observations.known[:, self.observations.pattern]
        allocations = []
        for wave, name in enumerate(self.latent.allocation_names, start=1):
            unknown = np.flatnonzero(labels[wave] == UNKNOWN)
            if len(unknown):
                allocations.append(Allocation(name, wave, unknown))
        return allocations

    def counted(self, counts: Floats, x: Floats, rng: np.random.Generator) -> list[CountedFamily]:
        """Return :meth:`families`, each with the counts for its update, given the patterns'."""
        return self.latent.draw_counts(x, self.emissions, counts, rng)

    def record_counts(self, x: Floats, counts: Floats) -> Floats:
        """Return the distinct records' expected counts, (K, V), given the patterns', (K, U)."""
        return self.latent.record_counts(x, self.emissions, counts)

    def paths(self, x: Floats, first: Ints, rng: np.random.Generator) -> Ints:
        """Draw everyone's class at every wave, (T, N), given the first and the responses."""
        pattern = self.observations.pattern
        if not self.latent.keeps_class:
            pattern = self.draw_patterns(x, first, rng)
        return self.latent.draw_paths(x, self.emissions, first, pattern, rng)

    def draw_completions(
        self, x: Floats, first: Ints, rng: np.random.Generator, log_f: Floats | None = None
    ) -> Ints:
        """Draw how each individual's missing covariates are completed, (N,), given their class.

        With ``log_f``, (K, U), that is given their responses too. For an individual with no gap
        the result means nothing.
        """
        rows = self.rows
        completions = rows.completions
        assert completions is not None
        whose = completions.whose
        log_chance = log_softmax(self.logits(x, completions.x, rows.n_complete + whose), axis=0)
        if log_f is not None:
            log_chance += log_f[:, rows.completed_pattern]
        # A row's completions are adjacent. On a common scale, one running total serves all rows.
        log_chance -= np.maximum.reduceat(log_chance, completions.starts[:-1], axis=1)[:, whose]
        chance = np.exp(log_chance) * completions.chance
        running_totals = np.pad(chance.cumsum(axis=1), ((0, 0), (1, 0)))
        incomplete_row = np.maximum(rows.of_individual - rows.n_complete, 0)
        chosen = np.zeros_like(first)
        for k, running_total in enumerate(running_totals):
            in_class = first == k
            start = completions.starts[incomplete_row[in_class]]
            stop = completions.starts[incomplete_row[in_class] + 1]
            point = rng.uniform(running_total[start], running_total[stop])
            chosen[in_class] = (np.searchsorted(running_total, point) - 1).clip(start, stop - 1)
        return chosen

    def draw_patterns(self, x: Floats, first: Ints, rng: np.random.Generator) -> Ints:
        """Return each individual's pattern, (N,), given the gate's class and the responses.

        It is drawn where a missing covariate acts beyond the gate, and otherwise it is known.
        """
        rows = self.rows
        if not isinstance(rows, TiedRows):
            return self.observations.pattern
        completion = self.draw_completions(x, first, rng, self.log_density(x))
        has_gaps = rows.of_individual >= rows.n_complete
        return np.where(has_gaps, rows.completed_pattern[completion], self.observations.pattern)

    def simulate_classes(
        self, x: Floats, first: Ints, rng: np.random.Generator, completions: Ints | None = None
    ) -> Ints:
        """Draw each record's class, (M,), from the prior, given everyone's ``first`` class, (N,).

        ``completions``, (N,), is from :meth:`draw_completions`, if any covariate has gaps.
        """
        return self.latent.simulate(x, self.observations, first, rng, completions)

    # What the moves and the climbs aim at

    def log_target(self, x: Floats, prior_weight: float = 1.0) -> tuple[float, Floats]:
        """Return the log likelihood plus :meth:`log_expert_prior`, and its gradient, (D,)."""
        if self.adjustment is None:
            value, gradient = self.log_likelihood(x)
        else:
            centre, matrix = self.adjustment
            value, gradient = self.log_likelihood(centre + matrix @ (x - centre))
            gradient = gradient @ matrix
        for family, places, _ in self.emissions.families:
            log_prior, slope = family.log_prior(x[places])
            value += prior_weight * log_prior
            gradient[places] += slope if prior_weight == 1.0 else prior_weight * slope
        return value, gradient

    def active_target(self, free: Floats) -> tuple[float, Floats]:
        """Return :meth:`log_target` and its gradient, as functions of the active parameters."""
        x = np.zeros(self.size)
        x[self.active] = free
        value, gradient = self.log_target(x)
        return value, gradient[self.active]

    def joint_target(self, x: Floats) -> Target:
        """Return :meth:`active_target` as a function of the parameters of the joint move.

        The others are held as they are in ``x``.
        """
        if not self.sampler_plan.moves_whole:
            return self.gate_target(x)
        n_held = self.layout.n_trailing
        if n_held == 0:
            return self.active_target

        def target(free: Floats) -> tuple[float, Floats]:
            value, gradient = self.active_target(np.append(free, x[-n_held:]))
            return value, gradient[:-n_held]

        return target

    def gate_target(self, x: Floats) -> Target:
        """Return :meth:`active_target` of the gate's coefficients, with the rest as in ``x``."""
        log_f = self.log_density(x)
        moved = x.copy()
        gradient = np.empty(self.size)
        active = self.active[self.active < self.gate.index.size]

        def target(free: Floats) -> tuple[float, Floats]:
            moved[active] = free
            value, _ = self.gate.log_likelihood(moved, self.observations, log_f, gradient)
            return value, gradient[active]

        return target

    # For a reader

    def profile(self, x: Floats) -> Profile:
        """Return what describes each class to a reader, over all families, for draws (S, D)."""
        if any(n_direct(family) for family in self.experts):
            # Direct effects are averaged over each class's members.
            mean = x.mean(axis=0)
            _, pattern_counts = self.gate.log_likelihood(
                mean, self.observations, self.log_density(mean), np.empty(self.size)
            )
            counts = self.record_counts(mean, pattern_counts)
            families = zip(self.experts, self.slices, self.observations.encoded, strict=True)
            profiles = [
                profile_among(family, x[:, places], encoded, counts)
                for family, places, encoded in families
            ]
        else:
            profiles = [family.profile(x[:, places]) for family, places, _ in self.families()]
        names = [name for profile in profiles for name in profile.names]
        nothing = np.empty((len(x), self.n_classes, 0))
        values = np.concatenate([nothing, *(profile.values for profile in profiles)], axis=2)
        return Profile(names, values)

    # The same model for other individuals

    def subset(
        self, individuals: Ints | slice, encoded: Sequence[Floats] | None = None
    ) -> "Mixture":
        """Return the same model for some of the individuals, with other responses if given."""
        individuals = np.arange(len(self.observations.pattern))[individuals]
        return self._take(individuals, self.design.take(individuals), encoded)

    def one_by_one(self, individuals: Ints | None = None) -> "Mixture":
        """Return the same model for all or some of the ``design.n`` individuals, one at a time.

        An entry that stood for several of them, by a frequency weight, is repeated.
        """
        if self.design.count is None:
            return self if individuals is None else self.subset(individuals)
        if individuals is None:
            self.check_room_for_each()
            individuals = np.arange(self.design.n)
        return self._take(self.design.places_of(individuals), Design.simple(len(individuals)))

    def told_apart(self, columns: Floats) -> "Mixture":
        """Return the same model, but never merging records that differ in ``columns``, (M, any)."""
        return self._take(np.arange(len(self.observations.pattern)), self.design, apart=columns)

    def check_room_for_each(self) -> None:
        """Raise unless the memory holds several copies of every individual's data."""
        n_records = int(self.design.sizes[self.observations.owner].sum())
        width = len(self.rows.x) + sum(values.shape[1] for values in self.observations.encoded)
        limits.check_memory(
            (3.0 * width + 12) * n_records,
            f"A row for each of the {self.design.n:,} individuals that the weights count",
            "Use a random sample of them for this.",
        )

    def _take(
        self,
        individuals: Ints,
        design: Design,
        encoded: Sequence[Floats] | None = None,
        apart: Floats | None = None,
    ) -> "Mixture":
        """Return the model of some individuals, whose ``design`` is given."""
        whole = self.observations
        records, owner = whole.records_of(individuals)
        observations = Observations.collapse(
            self.rows.covariates(individuals),
            self.experts,
            encoded or [values[whole.record[records]] for values in whole.encoded],
            label=whole.labels_of(individuals, records),
            weight=design.weight,
            owner=owner,
            visits=whole.visits_of(individuals, records),
            count=design.count,
            apart=apart,
        )
        return replace(self, observations=observations, design=design)
