"""Classes that change: the gate gives the first, and a multinomial logit each later one.

Against staying, log P(j | k) / P(k | k) = x'β_kj, so the prior treats all labels alike.

Shapes: K classes, R = K(K − 1) moves, P model columns and W distinct rows of them, T waves,
U histories, V distinct records, and Q nodes of the grid of an effect that all waves share, or one.
A *record* is the responses at one wave. A *history* is an individual's records and covariates over
all waves, and a *path* is their classes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data.scaling import Scaling
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership import markov
from pymc_moe.kernels.responses.quadrature import integrate
from pymc_moe.model.coefficients import Coefficients, UserUnits, by_class
from pymc_moe.model.emissions import CountedFamily, Emissions
from pymc_moe.model.histories import Histories
from pymc_moe.model.latents.base import Labelling, Latent, LatentGraph, Occasions, Pullback
from pymc_moe.model.mixture import Mixture
from pymc_moe.model.names import GateNames
from pymc_moe.model.observations import UNKNOWN, Observations
from pymc_moe.priors.base import Prior, Scales
from pymc_moe.priors.shrinkage import Shrinkage

# The model's variables: the coefficients in the user's units and as the prior sees them, and what
# the names of the later classes begin with.
TRANSITION = "transition"
RAW = "transition_raw"
LATER = "allocation_"
# Their dimensions.
ORIGIN = "origin"
DESTINATION = "destination"
MOVE = "move"
COVARIATE = "transition_covariate"
SHRUNK = "shrunk_transition_covariate"
# From so many individuals with one history and first class, their paths are drawn together.
_MANY = 30
_ONE_NODE = np.ones((1, 1, 1))

LABELLING = Labelling(
    marker=RAW,
    axes={MOVE: markov.move_order, ORIGIN: by_class, DESTINATION: by_class},
    allocation_prefix=LATER,
)


class _ShrinkageByMove(Shrinkage):
    """A prior whose scales have a row for each move."""

    def reordered(self, scales: Scales, order: Ints) -> Scales:
        rows = markov.move_order(order)
        return Scales(scales.local[rows], scales.hyper[rows])


@dataclass(frozen=True, eq=False)
class Recursion:
    """The result of the backward pass, as of a hidden Markov model, from the last wave.

    Attributes
    ----------
    log_f : (K, U), each history's log density given its first class
    nodes : (K, Q, U), the chances of a grid's nodes given the history and its first class; a single
        1 if there is no grid
    messages : what the later answers say of each move
    """

    log_f: Floats
    nodes: Floats
    messages: markov.Messages


@dataclass(frozen=True, eq=False)
class MarkovChain(Latent):
    """Sums out the classes after the first. Each pattern of the observations is a history.

    Attributes
    ----------
    n_classes
    n_waves
    first_place : where the moves' R × P coefficients begin in ``x``
    columns : the names of the P model columns, with the intercept first
    scaling : that of those columns
    shrunk : for each prior variance, its name and how many columns share it. Those columns come
        last, in this order.
    """

    keeps_class = False

    n_classes: int
    n_waves: int
    first_place: int
    columns: tuple[str, ...]
    scaling: Scaling
    shrunk: Mapping[str, int]

    def require_one_class(self, what: str, advice: str = "") -> None:
        raise ValueError(
            f"{what} needs each individual to have one class, and with time= they have one at each "
            f"wave. {advice}".strip()
        )

    # Parameters

    @cached_property
    def is_move(self) -> Flags:
        """Whether each origin and destination differ, (K, K). The moves come in this order."""
        return ~np.eye(self.n_classes, dtype=bool)

    @cached_property
    def index(self) -> Ints:
        """The places of the moves' coefficients in ``x``, (R, P)."""
        n_moves = self.n_classes * (self.n_classes - 1)
        return self.first_place + np.arange(n_moves * len(self.columns)).reshape(n_moves, -1)

    @property
    def size(self) -> int:
        return self.index.size

    @property
    def n_fixed(self) -> int:
        """How many of a move's columns come first, and are not shrunk."""
        return len(self.columns) - sum(self.shrunk.values())

    def declare(self, prior: Prior) -> tuple[Coefficients]:
        shrinkage = None
        if self.shrunk:
            origins, _ = np.nonzero(self.is_move)
            shrinkage = _ShrinkageByMove(
                prior,
                prefix="transition_",
                dims=(MOVE, SHRUNK),
                classes=origins,
                index=self.index[:, self.n_fixed :],
                sizes=np.array(list(self.shrunk.values())),
            )
        shown = UserUnits(TRANSITION, (ORIGIN, DESTINATION, COVARIATE), self.is_move, self.scaling)
        moves = Coefficients(
            RAW,
            (MOVE, COVARIATE),
            self.index,
            all_places=self.index,
            reordering=markov.move_order,
            shrinkage=shrinkage,
            user_units=shown,
        )
        return (moves,)

    def coords(self, components: Sequence[Any]) -> dict[str, list[Any]]:
        return {
            ORIGIN: list(components),
            DESTINATION: list(components),
            MOVE: [f"{origin} to {end}" for origin, end in np.argwhere(self.is_move)],
            COVARIATE: list(self.columns),
            SHRUNK: list(self.shrunk),
        }

    def start(self) -> Floats:
        """Return coefficients, (R × P,), under which 3 in 4 individuals keep their class."""
        coefficients = np.zeros(self.index.shape)
        coefficients[:, 0] = -np.log(3.0 * (self.n_classes - 1))
        return coefficients.ravel()

    def units(self, observations: Observations) -> Floats:
        size = np.sqrt((histories_of(observations).x ** 2).mean(axis=1))
        return np.tile(1.0 / np.where(size > 0, size, 1.0), len(self.index))

    def model_columns(self, observations: Observations) -> Floats:
        return histories_of(observations).x

    def coefficients(self, x: Floats) -> Floats:
        """Return a view of the moves' coefficients in ``x``, (..., R, P)."""
        flat = x[..., self.first_place : self.first_place + self.index.size]
        return flat.reshape(*x.shape[:-1], *self.index.shape)

    def matrices(self, x: Floats, columns: Floats) -> Floats:
        """Return the transition probabilities, (K, K, W), at these ``columns``, (P, W)."""
        logits = self.coefficients(x) @ columns
        return markov.chances(logits.reshape(self.n_classes, self.n_classes - 1, -1))

    # The density

    def backward(self, x: Floats, emissions: Emissions) -> Recursion:
        """Go back through the waves at each node of any grid, and then integrate over those."""
        histories = histories_of(emissions.observations)
        chance = self.matrices(x, histories.x)
        by_node, ahead, total = markov.backward(
            emissions.by_record(x), chance, histories.record, histories.step
        )
        messages = markov.Messages(chance, ahead, total)
        if emissions.log_node_weights is None:
            return Recursion(by_node[:, 0], _ONE_NODE, messages)
        # This also turns the nodes' log densities into their chances, in place.
        log_f = integrate(by_node, emissions.log_node_weights)
        return Recursion(log_f, by_node, messages)

    def forward(
        self,
        observations: Observations,
        weight: Floats,
        history: Ints,
        messages: markov.Messages,
        slot: Ints,
        n_slots: int,
    ) -> tuple[Floats, Floats]:
        """Run the forward pass for I sets of individuals, each with one ``history``, (I,).

        ``weight``, (K, Q, I), is each set's count by first class and node. Return the expected
        moves, (K, K, n_slots), and the records' expected counts, (K, Q, V). The moves are added up
        in slots, and ``slot``, (T − 1, I), gives that of each set in each interval.
        """
        histories = histories_of(observations)
        flows = np.zeros((self.n_classes, self.n_classes, n_slots))
        # The last column gathers the waves at which a unit has no record.
        counts = np.zeros((*weight.shape[:2], observations.n_records + 1))
        markov.forward(
            np.ascontiguousarray(weight),
            history,
            *messages,
            histories.record,
            histories.step,
            np.ascontiguousarray(slot),
            flows,
            counts,
        )
        return flows, np.ascontiguousarray(counts[..., :-1])

    def _expected(
        self, observations: Observations, recursion: Recursion, counts: Floats
    ) -> tuple[Floats, Floats]:
        """Return the expected counts of moves, (K, K, W), and of records, (K, Q, V).

        ``counts``, (K, U), are the individuals by first class and history.
        """
        histories = histories_of(observations)
        return self.forward(
            observations,
            weight=counts[:, None] * recursion.nodes,
            history=np.arange(counts.shape[1]),
            messages=recursion.messages,
            slot=histories.step,
            n_slots=len(histories.covariates),
        )

    def sum_out(self, x: Floats, emissions: Emissions) -> tuple[Floats, Pullback]:
        recursion = self.backward(x, emissions)

        def pull_back(counts: Floats, gradient: Floats) -> None:
            observations = emissions.observations
            flows, record_counts = self._expected(observations, recursion, counts)
            residuals = markov.residuals(flows, recursion.messages.chance)
            gradient[self.index] = residuals @ histories_of(observations).x.T
            emissions.pull_back_records(x, record_counts, gradient)

        return recursion.log_f, pull_back

    def record_counts(self, x: Floats, emissions: Emissions, counts: Floats) -> Floats:
        _, by_node = self._expected(emissions.observations, self.backward(x, emissions), counts)
        return by_node.sum(axis=1)

    def node_chances(self, x: Floats, emissions: Emissions) -> Floats | None:
        return None if emissions.log_node_weights is None else self.backward(x, emissions).nodes

    def occasions(self, x: Floats, emissions: Emissions, pattern: Ints, first: Floats) -> Occasions:
        histories = histories_of(emissions.observations)
        recursion = self.backward(x, emissions)
        moves, ahead, total = recursion.messages
        nodes = np.broadcast_to(recursion.nodes, (self.n_classes, len(ahead), ahead.shape[-1]))
        weight = np.ascontiguousarray(first[:, None] * nodes[..., pattern])

        # Each wave of each pattern counts as a record of its own, so that none are added together.
        slots = np.arange(self.n_waves * len(pattern)).reshape(self.n_waves, -1)
        step = histories.step.take(pattern, axis=1)
        chance = np.zeros((*weight.shape[:2], slots.size))
        markov.forward(
            weight,
            history=np.arange(len(pattern)),
            chance=moves,
            ahead=ahead.take(pattern, axis=-1),
            total=total.take(pattern, axis=-1),
            record=slots,
            step=step,
            slot=step,
            flows=np.zeros_like(moves),
            counts=chance,
        )
        record = histories.record[:, pattern]
        wave, owner = np.nonzero(record < emissions.observations.n_records)
        return Occasions(owner, record[wave, owner], chance[..., slots[wave, owner]])

    # Draws

    def can_draw_counts(self, emissions: Emissions) -> bool:
        # Counts of single records forget that a unit's records share one node.
        return emissions.log_node_weights is None

    def draw_counts(
        self, x: Floats, emissions: Emissions, counts: Floats, rng: np.random.Generator
    ) -> list[CountedFamily]:
        histories = histories_of(emissions.observations)
        recursion = self.backward(x, emissions)
        # The last column gathers the waves at which a unit has no record.
        drawn = np.zeros((self.n_classes, emissions.observations.n_records + 1))

        # A small count is drawn one individual at a time; a large one is shared out as a whole.
        is_many = counts >= _MANY
        few = np.where(is_many, 0, counts).astype(np.int64).ravel()
        first, history = np.divmod(np.arange(few.size).repeat(few), counts.shape[1])
        paths = _draw_paths(recursion, histories, first, history, rng)
        cells = paths * drawn.shape[1] + histories.record.take(history, axis=1)
        drawn += np.bincount(cells.ravel(), minlength=drawn.size).reshape(drawn.shape)
        if is_many.any():
            _add_shared_out(recursion, histories, np.where(is_many, counts, 0), drawn, rng)

        by_record = np.ascontiguousarray(drawn[:, :-1])
        return [(family, places, data, by_record) for family, places, data in emissions.families]

    def draw_paths(
        self, x: Floats, emissions: Emissions, first: Ints, pattern: Ints, rng: np.random.Generator
    ) -> Ints:
        histories = histories_of(emissions.observations)
        return _draw_paths(self.backward(x, emissions), histories, first, pattern, rng)

    def simulate(
        self,
        x: Floats,
        observations: Observations,
        first: Ints,
        rng: np.random.Generator,
        completions: Ints | None = None,
    ) -> Ints:
        histories = histories_of(observations)
        history = observations.pattern
        if completions is not None:
            rows = observations.rows
            has_gaps = rows.of_individual >= rows.n_complete
            history = np.where(has_gaps, rows.completed_pattern[completions], history)
        chance = self.matrices(x, histories.x)
        path = [first]
        later_labels = observations.known[1:, history]
        for step, label in zip(histories.step[:, history], later_labels, strict=True):
            drawn = markov.choose(chance[path[-1], :, step], rng)
            path.append(np.where(label == UNKNOWN, drawn, label))
        return np.array(path)[histories.wave, observations.owner]

    # The PyMC model

    @property
    def allocation_names(self) -> list[str]:
        return [f"{LATER}{wave}" for wave in range(2, self.n_waves + 1)]

    def add_variables(
        self, first: pt.TensorVariable, observations: Observations, prior: Prior, names: GateNames
    ) -> LatentGraph:
        histories = histories_of(observations)
        (moves,) = self.declare(prior)
        assert moves.user_units is not None
        scaled = moves.add_variable(names)
        moves.user_units.add_variable(scaled, names)

        # Staying has log odds of zero.
        padded = pt.zeros((self.is_move.size, len(self.columns)))
        padded = padded[np.flatnonzero(self.is_move)].set(scaled)
        logits = pt.dot(histories.x.T, padded.T).reshape((-1, *self.is_move.shape))
        log_matrices = pt.special.log_softmax(logits, axis=2)

        by_wave = [first]
        variables: dict[str, Ints | None] = {}
        steps = histories.step[:, observations.pattern]
        labels = observations.known[:, observations.pattern]
        for wave in range(1, self.n_waves):
            log_chances = log_matrices[steps[wave - 1], by_wave[-1]]
            classes, added = _add_wave(wave + 1, log_chances, labels[wave], names)
            by_wave.append(classes)
            variables |= added
        paths = pt.stack(by_wave)

        def log_chance(individuals: Ints, history: Ints) -> pt.TensorVariable:
            path = paths[:, individuals]
            return log_matrices[histories.step[:, history], path[:-1], path[1:]].sum(axis=0)

        return LatentGraph(paths[histories.wave, observations.owner], log_chance, variables)


def _draw_paths(
    recursion: Recursion, histories: Histories, first: Ints, history: Ints, rng: np.random.Generator
) -> Ints:
    """Draw the class at each wave, (T, n), given a ``first`` class and a ``history``, (n,)."""
    node = np.zeros_like(history)
    if recursion.nodes.size > 1:
        node = markov.choose(recursion.nodes[first, :, history], rng)
    paths = np.empty((len(histories.record), len(first)), dtype=np.int64)
    paths[0] = first
    uniform = rng.random(paths[1:].shape)
    markov.draw_later(paths, node, history, *recursion.messages, histories.step, uniform)
    return paths


def _add_shared_out(
    recursion: Recursion,
    histories: Histories,
    counts: Floats,
    drawn: Floats,
    rng: np.random.Generator,
) -> None:
    """Draw the paths of ``counts``, (K, U), and add their records to ``drawn``, (K, V + 1).

    Those with one history and the same classes so far go on together, so the cost does not grow
    with their number.
    """
    chance, ahead, _ = recursion.messages
    current: Ints
    current, history = np.nonzero(counts)
    size: Ints = counts[current, history].astype(np.int64)
    node: Ints = np.zeros_like(history)
    if recursion.nodes.size > 1:
        parent, node, size = markov.share_out(size, recursion.nodes[current, :, history], rng)
        current = current[parent]
        history = history[parent]
    np.add.at(drawn, (current, histories.record[0, history]), size)
    for t, step in enumerate(histories.step):
        weights = chance[current, :, step[history]] * ahead[node, t, :, history]
        parent, current, size = markov.share_out(size, weights, rng)
        node = node[parent]
        history = history[parent]
        np.add.at(drawn, (current, histories.record[t + 1, history]), size)


def _add_wave(
    number: int, log_chances: pt.TensorVariable, label: Ints, names: GateNames
) -> tuple[pt.TensorVariable, dict[str, Ints | None]]:
    """Add one wave's classes to the current model, given their ``log_chances``, (N, K).

    Where ``label``, (N,), is known the class is observed, as "label_2" is at the second wave.
    Return everyone's class, (N,); and by new variable, its individuals, or None for all.
    """
    free_name = f"{LATER}{number}"
    known = np.flatnonzero(label != UNKNOWN)
    unknown = np.flatnonzero(label == UNKNOWN)
    if len(known) == 0:
        return pm.Categorical(free_name, logit_p=log_chances, dims=names.obs), {free_name: None}

    model = pm.modelcontext(None)
    observed_name = f"label_{number}"
    known_dim = f"labelled_obs_{number}"
    model.add_coord(known_dim, known)
    pm.Categorical(observed_name, logit_p=log_chances[known], observed=label[known], dims=known_dim)
    classes = pt.as_tensor(label)
    if len(unknown) == 0:
        return classes, {observed_name: known}

    unknown_dim = f"unlabelled_obs_{number}"
    model.add_coord(unknown_dim, unknown)
    free = pm.Categorical(free_name, logit_p=log_chances[unknown], dims=unknown_dim)
    return classes[unknown].set(free), {observed_name: known, free_name: unknown}


def histories_of(observations: Observations) -> Histories:
    """Return the histories of a panel's observations."""
    assert observations.histories is not None
    return observations.histories


def chain_of(mixture: Mixture) -> MarkovChain:
    """Return the latent of a mixture that is known to have transitions."""
    assert isinstance(mixture.latent, MarkovChain)
    return mixture.latent
