"""The moves as PyMC step methods: point in, move, point out.

Each step leaves the model's posterior invariant by itself, so they can be combined in any order.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.declaration import MODELS
from pymc_moe.own_models import user_part
from pymc_moe.own_models.deterministics import FIXED_LABELS, STATISTIC, class_deterministics
from pymc_moe.own_models.discovery import gate_of, gates_of, is_same_state, state_of
from pymc_moe.own_models.found_gate import FoundGate
from pymc_moe.own_models.labelling import refusal_of_search
from pymc_moe.sampling.moves import conditional, groups, joint, jump, rescale, spike, swap, term
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.sweep import PlannedMove, Sweep, plan
from pymc_moe.sampling.pymc_points import Point, PointMap
from pymc_moe.sampling.start import StartMove

Seed = int | np.random.Generator | None

# In a user's model, no row's density may read another row's class. That can show at only some
# values of the parameters, so it is checked again after this many steps.
_CHECK_EVERY = 100


@dataclass_state
class _StepState(StepMethodState):
    """What PyMC must reset when one step object runs several chains in turn."""

    tune: bool
    tuning: Any


class _MoveStep(BlockedStep):
    """A step that reads a state from PyMC's point, makes one move, and writes the result back.

    Attributes
    ----------
    move_class : the move, which is made with the step's other keywords
    parts : which parts of a point it changes, as :class:`PointMap` names them
    """

    move_class: ClassVar[type[Move] | type[Sweep]]
    parts: tuple[str, ...]
    default_blocked = True
    _state_class = _StepState

    def __init__(
        self,
        vars: Sequence[pt.TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Seed = None,
        gate: FoundGate | None = None,
        **options: Any,
    ) -> None:
        self._gate = gate or gate_of(pm.modelcontext(model))
        self._options = options
        self._points = PointMap(self._gate)
        if self._points.arrays.latent.allocation_names and self.parts == ("experts",):
            # The experts' update draws the later classes too.
            self.parts = ("experts", "allocation")
        self.vars = self._find_vars(vars)
        self.rng = np.random.default_rng(rng)
        self.tune = True
        self.tuning = None
        self._n_steps = 0
        self._make_moves()
        self._declare_stats(dict.fromkeys(self._stat_names(), np.float64))

    def _find_vars(self, requested: Sequence[pt.TensorVariable] | None) -> list[pt.TensorVariable]:
        """Return the value variables of the step's parts. Raise if the user asked for others."""
        model = self._gate.model
        arrays = self._points.arrays
        names = [name for part in self.parts for name in self._points.names[part]]
        if not names or not self.move_class.applies(arrays):
            message = f"{type(self).__name__} has nothing that it can update in this model."
            if not arrays.is_plain:
                message += " With impute=True, use gibbs_steps."
            raise ValueError(message)
        values = [model.rvs_to_values[model[name]] for name in names]
        if requested is not None:
            variables = requested if isinstance(requested, list | tuple) else [requested]
            if {model.rvs_to_values.get(var, var) for var in variables} != set(values):
                raise ValueError(f"{type(self).__name__} updates exactly {names}; leave out vars.")
        return values

    def _stat_names(self) -> list[str]:
        """Return the names of the move's statistics, with any prefix of this gate's names."""
        return [self._points.bound.names(name) for name in self._move.stats]

    def _declare_stats(self, dtypes: dict[str, type]) -> None:
        """Tell PyMC the name and the type of each statistic. All are scalars."""
        self.stats_dtypes_shapes: dict[str, tuple[type, list[int]]] = {
            name: (dtype, []) for name, dtype in dtypes.items()
        }
        self.stats_dtypes = [dtypes]

    def _make_moves(self) -> None:
        """Make the move for the model as it now is, and any draw of the classes to follow it."""
        arrays = self._points.arrays
        self._model_state = state_of(self._gate.model)
        self._move = self.move_class(arrays, **self._options)
        self._allocate = conditional.AllocationMove(arrays) if "allocation" in self.parts else None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next point and this step's statistics. ``point`` is left as it is."""
        if not is_same_state(self._model_state, state_of(self._gate.model)):
            # The user has set other data, or added a variable. A copy of the gate has no caches.
            self._points = PointMap(replace(self._gate))
            self._make_moves()
        state = self._points.read(point)
        if self._n_steps % _CHECK_EVERY == 0:
            user_part.check_rows(self._points.arrays, state.x)
        self._n_steps += 1
        # PyMC restores a step's own state for each chain, so the tuning is kept here.
        self._move.tuning = copy.copy(self.tuning)
        with one_blas_thread():
            stats = self._move(state, self.rng, self.tune)
            if state.counts is None and self._allocate:
                self._allocate(state, self.rng, self.tune)
        self.tuning = self._move.tuning
        new_point = self._points.write(state, point, self.parts, self.rng)
        return new_point, [dict(zip(self._stat_names(), stats, strict=True))]


class PolyaGammaStep(_MoveStep):
    """Draw the gate's coefficients given the allocation, by Pólya-Gamma augmentation.

    Like every step here it takes ``model``, by default the current one, and finds its own
    variables. With ``rate`` below 1, an iteration updates each class with that probability.
    """

    name = "polya_gamma"
    move_class = conditional.PolyaGammaMove
    parts = ("gate",)


class ScaleStep(_MoveStep):
    """Update the prior's scales: under NormalGamma, the GIG variances and the global shrinkage."""

    name = "scale"
    move_class = conditional.ScaleMove
    parts = ("scales",)


class ExpertStep(_MoveStep):
    """Draw the experts' parameters given the allocation."""

    name = "expert"
    move_class = conditional.ExpertMove
    parts = ("experts",)


class AllocationStep(_MoveStep):
    """Draw every individual's class."""

    name = "allocation"
    move_class = conditional.AllocationMove
    parts = ("allocation",)


class PermutationStep(_MoveStep):
    """Shuffle the labels that the prior treats alike, so that a chain visits every labelling."""

    name = "permutation"
    move_class = conditional.PermutationMove
    parts = ("gate", "scales", "groups", "experts", "allocation")


class SpikeStep(_MoveStep):
    """Redraw each gate coefficient with its variance, classes summed out; then the allocation."""

    name = "spike"
    move_class = spike.SpikeMove
    parts = ("gate", "scales", "allocation")


class JointStep(_MoveStep):
    """Move gate and experts by Hamiltonian Monte Carlo, classes summed out; then the allocation."""

    name = "joint"
    move_class = joint.JointMove
    parts = ("gate", "experts", "allocation")


class JumpStep(_MoveStep):
    """Redraw blocks of coefficients with their variances, wherever SpikeStep cannot."""

    name = "jump"
    move_class = jump.JumpMove
    parts = ("gate", "scales", "experts", "allocation")


class SwapStep(_MoveStep):
    """Let one covariate take over from another that is nearly collinear with it."""

    name = "swap"
    move_class = swap.SwapMove
    parts = ("gate", "scales", "experts", "allocation")


class TermStep(_MoveStep):
    """Redraw each factor's coefficients with the variance that they share."""

    name = "term"
    move_class = term.TermMove
    parts = ("gate", "scales", "experts", "allocation")


class GroupStep(_MoveStep):
    """Update the gate's random intercepts, their spread, and the groups' own covariates."""

    name = "group"
    move_class = groups.GroupMove
    parts = ("gate", "scales", "groups", "allocation")


class RescaleStep(_MoveStep):
    """Trade a spread of the user's against the effects that it multiplies."""

    name = "rescale"
    move_class = rescale.RescaleMove
    parts = ("gate", "experts")


class StartStep(_MoveStep):
    """Move a chain that begins with all classes alike, as PyMC's default does, to a good start.

    The search for modes runs when the step is made, so that all chains share one baseline class.
    """

    name = "start"
    move_class = StartMove
    parts = ("gate", "scales", "groups", "experts", "allocation")

    def __init__(
        self,
        vars: Sequence[pt.TensorVariable] | None = None,
        *,
        model: pm.Model | None = None,
        **options: Any,
    ) -> None:
        super().__init__(vars, model=model, **options)
        self._n_class_deterministics = len(class_deterministics(self._gate.model))
        self._declare_stats(dict.fromkeys(self._notes_for_relabel(), np.int64))
        MODELS.add(self._gate.model)

    def _notes_for_relabel(self) -> dict[str, int]:
        """Return statistics that describe the model to :func:`relabel`, which sees only draws."""
        names = self._points.bound.names
        return {
            names(STATISTIC): self._n_class_deterministics,
            names.allocation + FIXED_LABELS: self._points.arrays.gate.n_pinned,
        }

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        is_first_call = self.tuning is None
        if is_first_call:
            point, _ = super().step(point)
        return point, [self._notes_for_relabel()]


class SweepStep(_MoveStep):
    """Run all of a gate's moves, and those of built-in experts, in one step."""

    name = "sweep"
    move_class = Sweep
    parts = ("gate", "scales", "groups", "experts", "allocation")


def _start_options(bound: BoundModel, random_seed: Seed) -> dict[str, Any]:
    """Return the keywords of a model's :class:`StartMove`."""
    return {
        "baseline_rank": bound.baseline_rank,
        "random_seed": random_seed,
        "refusal": refusal_of_search(bound),
    }


def whole_steps(
    gate: FoundGate,
    fast: bool = True,
    random_seed: Seed = 0,
    first: Point | None = None,
    target_accept: float | None = None,
) -> list[BlockedStep]:
    """Return a gate's :class:`StartStep`, if it needs one, and its :class:`SweepStep`.

    ``first`` is the point at which chains begin, for a model in which other steps run before these.
    """
    points = PointMap(gate)
    start_options = _start_options(points.bound, random_seed)
    sweep = SweepStep(
        model=gate.model, gate=gate, fast=fast, permute=False, target_accept=target_accept
    )
    if not StartMove.applies(points.arrays):
        return [sweep]
    first_state = points.read(first) if first else None
    start = StartStep(model=gate.model, gate=gate, first=first_state, **start_options)
    return [start, sweep]


def gibbs_steps(model: pm.Model, *, fast: bool = True, random_seed: Seed = 0) -> list[BlockedStep]:
    """Return the step methods of a model, for ``pm.sample(step=...)``.

    The labels switch from draw to draw, so pass ``compute_convergence_checks=False`` to
    ``pm.sample`` and give its result to :func:`relabel`.

    Parameters
    ----------
    model : pymc.Model
        From :func:`build_model`, or with a :func:`Gate`.
    fast : bool
        False gives the paper's plain sweep, which on large data needs far more draws.
    random_seed : optional
        Seeds the search for starting values; ``pm.sample``'s own seed does the rest. The starts
        are used unless ``initvals`` sets the experts' parameters or the allocation.
    """
    step_of_move = {step_class.move_class: step_class for step_class in _MoveStep.__subclasses__()}
    steps = []
    for gate in gates_of(model):
        points = PointMap(gate)
        moves = plan(points.arrays, fast)
        moves.insert(0, PlannedMove(StartMove, _start_options(points.bound, random_seed)))
        for move_class, options in moves:
            step_class = step_of_move[move_class]
            has_variables = any(points.names[part] for part in step_class.parts)
            if has_variables and move_class.applies(points.arrays):
                steps.append(step_class(model=gate.model, gate=gate, **options))
    return steps
