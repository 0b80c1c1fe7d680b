"""The moves as PyMC step methods: point in, move, point out.

Each step leaves the model's posterior invariant by itself, so they can be combined in any order.
"""

import copy
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pymc.step_methods.state import dataclass_state

from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.array_model import ArrayModel
from pymc_moe.model.bound_model import bound_model_of
from pymc_moe.model.deterministics import STATISTIC, class_deterministics
from pymc_moe.sampling.moves import conditional, joint, jump, spike
from pymc_moe.sampling.moves.base import Move
from pymc_moe.sampling.moves.sweep import plan
from pymc_moe.sampling.pymc_points import Point, PointMap
from pymc_moe.sampling.start import StartMove


@dataclass_state
class _StepState(StepMethodState):
    """What PyMC must reset when one step object runs several chains in turn."""

    tune: bool
    tuning: Any


class _MoveStep(BlockedStep):
    move_class: ClassVar[type[Move]]
    parts: ClassVar[tuple[str, ...]]
    default_blocked = True
    _state_class = _StepState

    def __init__(
        self,
        vars: Sequence[Any] | None = None,
        *,
        model: pm.Model | None = None,
        rng: Any = None,
        **options: Any,
    ) -> None:
        model = pm.modelcontext(model)
        self._points = PointMap(model)
        arrays = self._points.arrays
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
        self.tune, self.tuning = True, None
        self._options = options
        self._prepare(arrays.refreshed())

    def _prepare(self, arrays: ArrayModel) -> None:
        self._points.arrays = arrays
        self._move = self.move_class(arrays, **self._options)
        self._allocate = conditional.AllocationMove(arrays) if "allocation" in self.parts else None

    def step(self, point: Point) -> tuple[Point, list[dict[str, float]]]:
        """Return the next point and this step's statistics. ``point`` is left as it is."""
        if (arrays := self._move.arrays.refreshed()) is not self._move.arrays:
            self._prepare(arrays)
        state = self._points.read(point)
        self._move.tuning = copy.copy(self.tuning)
        with one_blas_thread():
            stats = self._move(state, self.rng, self.tune)
            if state.counts is None and self._allocate:
                self._allocate(state, self.rng, self.tune)
        self.tuning = self._move.tuning
        named = dict(zip(self._move.stats, stats, strict=True))
        return self._points.write(state, point, self.parts, self.rng), [named]


def _stats(move: type[Move]) -> dict[str, tuple[type, list[int]]]:
    return {name: (np.float64, []) for name in move.stats}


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
    parts = ("gate", "scales", "experts", "allocation")


class SpikeStep(_MoveStep):
    """Redraw each gate coefficient with its variance, classes summed out; then the allocation."""

    name = "spike"
    move_class = spike.SpikeMove
    parts = ("gate", "scales", "allocation")
    stats_dtypes_shapes = _stats(spike.SpikeMove)


class JointStep(_MoveStep):
    """Move gate and experts by Hamiltonian Monte Carlo, classes summed out; then the allocation."""

    name = "joint"
    move_class = joint.JointMove
    parts = ("gate", "experts", "allocation")
    stats_dtypes_shapes = _stats(joint.JointMove)


class JumpStep(_MoveStep):
    """Redraw blocks of coefficients with their variances, where covariates have gaps."""

    name = "jump"
    move_class = jump.JumpMove
    parts = ("gate", "scales", "experts", "allocation")
    stats_dtypes_shapes = _stats(jump.JumpMove)


class StartStep(_MoveStep):
    """Move a chain that begins with all classes alike, as PyMC's default does, to a good start.

    The search for modes runs when the step is made, so that all chains share one baseline class.
    """

    name = "start"
    move_class = StartMove
    parts = ("gate", "scales", "experts", "allocation")
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {STATISTIC: (np.int64, [])}

    def __init__(self, vars: Any = None, *, model: pm.Model | None = None, **options: Any) -> None:
        super().__init__(vars, model=model, **options)
        self._stats = {STATISTIC: len(class_deterministics(pm.modelcontext(model)))}

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        return super().step(point)[0], [dict(self._stats)]


def gibbs_steps(model: pm.Model, *, fast: bool = True, random_seed: Any = 0) -> list[BlockedStep]:
    """Return the step methods of a model, for ``pm.sample(step=...)``.

    The labels switch from draw to draw, so pass ``compute_convergence_checks=False`` to
    ``pm.sample`` and give its result to :func:`relabel`.

    Parameters
    ----------
    model : pymc.Model
        From :func:`build_model`.
    fast : bool
        False gives the paper's plain sweep, which on large data needs far more draws.
    random_seed : optional
        Seeds the search for starting values; ``pm.sample``'s own seed does the rest. The starts
        are used unless ``initvals`` sets the experts' parameters or the allocation.
    """
    bound, names = bound_model_of(model), PointMap(model).names
    kinds = {step.move_class: step for step in _MoveStep.__subclasses__()}
    start = {"baseline_rank": bound.baseline_rank, "random_seed": random_seed}
    moves = plan(bound.arrays, fast)
    moves.insert(0, (StartMove, start))
    return [
        kinds[move](model=model, **options)
        for move, options in moves
        if move.applies(bound.arrays) and any(names[part] for part in kinds[move].parts)
    ]
