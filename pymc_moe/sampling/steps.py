"""The moves as PyMC step methods: point in, move, point out.

Each step leaves the model's posterior invariant by itself, so they can be combined in any order.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.declaration import MODELS
from pymc_moe.own_models.deterministics import FIXED_LABELS, STATISTIC, class_deterministics
from pymc_moe.own_models.discovery import FoundGate, gate_of, gates_of, is_same_state, state_of
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.own_models.labelling import refusal_of_search
from pymc_moe.sampling.moves import conditional, groups, joint, jump, rescale, spike, swap, term
from pymc_moe.sampling.moves.sweep import Sweep, plan
from pymc_moe.sampling.pymc_points import Point, PointMap
from pymc_moe.sampling.start import StartMove

# A model whose rows are coupled only at some values shows that in the course of a chain.
_CHECK_EVERY = 100


@dataclass_state
class _StepState(StepMethodState):
    """What PyMC must reset when one step object runs several chains in turn."""

    tune: bool
    tuning: Any


class _MoveStep(BlockedStep):
    move_class: ClassVar[Any]
    parts: tuple[str, ...]
    default_blocked = True
    _state_class = _StepState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        gate: FoundGate | None = None,
        **options: Any,
    ) -> None:
        self._gate, self._options = gate or gate_of(pm.modelcontext(model)), options
        self._points, model = PointMap(self._gate), self._gate.model
        arrays = self._points.arrays
        if arrays.latent.allocation_names and self.parts == ("experts",):
            # The experts' update draws the later classes too.
            self.parts = ("experts", "allocation")
        names = [name for part in self.parts for name in self._points.names[part]]
        if not names or not self.move_class.applies(arrays):
            raise ValueError(
                f"{type(self).__name__} has nothing that it can update in this model."
                + " With impute=True, use gibbs_steps." * (not arrays.is_plain)
            )
        self.vars = [model.rvs_to_values[model[name]] for name in names]
        if vars is not None:
            given = vars if isinstance(vars, list | tuple) else [vars]
            if {model.rvs_to_values.get(var, var) for var in given} != set(self.vars):
                raise ValueError(f"{type(self).__name__} updates exactly {names}; leave out vars.")
        self.rng = np.random.default_rng(rng)
        self.tune, self.tuning, self._n_steps = True, None, 0
        self._prepare()
        self._declare({self._points.bound.names(name): np.float64 for name in self._move.stats})

    def _declare(self, stats: dict[str, Any]) -> None:
        self.stats_dtypes_shapes: dict[str, Any] = {
            name: (kind, []) for name, kind in stats.items()
        }
        self.stats_dtypes = [stats]

    def _prepare(self) -> None:
        arrays, self._seen = self._points.arrays, state_of(self._gate.model)
        self._move = self.move_class(arrays, **self._options)
        self._allocate = conditional.AllocationMove(arrays) if "allocation" in self.parts else None

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        """Return the next point and this step's statistics. ``point`` is left as it is."""
        if not is_same_state(self._seen, state_of(self._gate.model)):
            self._points = PointMap(replace(self._gate))
            self._prepare()
        state = self._points.read(point)
        if self._n_steps % _CHECK_EVERY == 0:
            for family, at, _ in self._points.arrays.families():
                if isinstance(family, CustomExperts):
                    family.check_rows(state.x[at])
        self._move.tuning, self._n_steps = copy.copy(self.tuning), self._n_steps + 1
        with one_blas_thread():
            stats = self._move(state, self.rng, self.tune)
            if state.counts is None and self._allocate:
                self._allocate(state, self.rng, self.tune)
        self.tuning = self._move.tuning
        named = dict(zip(map(self._points.bound.names, self._move.stats), stats, strict=True))
        return self._points.write(state, point, self.parts, self.rng), [named]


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

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, **options: Any) -> None:
        super().__init__(vars, model=model, **options)
        names, model = self._points.bound.names, self._gate.model
        self._stats = {names(STATISTIC): len(class_deterministics(model))}
        self._fixed = names.allocation + FIXED_LABELS
        self._declare(dict.fromkeys([*self._stats, self._fixed], np.int64))
        MODELS.add(model)

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        point = super().step(point)[0] if self.tuning is None else point
        return point, [self._stats | {self._fixed: self._points.arrays.gate.n_pinned}]


class SweepStep(_MoveStep):
    """Run all of a gate's moves, and those of built-in experts, in one step."""

    name = "sweep"
    move_class = Sweep
    parts = ("gate", "scales", "groups", "experts", "allocation")


def _start_options(points: PointMap, random_seed: Any) -> dict[str, Any]:
    return {
        "baseline_rank": points.bound.baseline_rank,
        "random_seed": random_seed,
        "refusal": refusal_of_search(points.bound),
    }


def whole_steps(
    gate: FoundGate,
    fast: bool = True,
    random_seed: Any = 0,
    first: Point | None = None,
    target_accept: float | None = None,
) -> list[BlockedStep]:
    """Return a gate's start and sweep. ``first`` is where chains begin, if others go first."""
    points = PointMap(gate)
    start = _start_options(points, random_seed)
    steps = [
        SweepStep(
            model=gate.model, gate=gate, fast=fast, permute=False, target_accept=target_accept
        )
    ]
    if StartMove.applies(points.arrays):
        first_state = first and points.read(first)
        steps.insert(0, StartStep(model=gate.model, gate=gate, first=first_state, **start))
    return list(steps)


def gibbs_steps(model: pm.Model, *, fast: bool = True, random_seed: Any = 0) -> list[BlockedStep]:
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
    kinds, steps = {step.move_class: step for step in _MoveStep.__subclasses__()}, []
    for gate in gates_of(model):
        points = PointMap(gate)
        moves = plan(points.arrays, fast)
        moves.insert(0, (StartMove, _start_options(points, random_seed)))
        for move, options in moves:
            if move.applies(points.arrays) and any(points.names[p] for p in kinds[move].parts):
                steps.append(kinds[move](model=gate.model, gate=gate, **options))
    return steps
