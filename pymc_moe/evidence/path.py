"""A tempered path between the surrogate and the posterior.

At heat t the target is prior × L̃^(1−t) × L^t. Runs from the surrogate are annealed importance
sampling (Neal 2001). Runs from the posterior take the same moves in reverse, so the two sets of
weights can be bridged like those of two plain samples (Crooks 2000). With no steps between the two
ends, this is plain bridge sampling. The global scales stay as they are along a run.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_moe.evidence.surrogate import Surrogate, spaced
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.kernels.updates.spike import Tempering
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.jump import JumpMove, jump
from pymc_moe.sampling.moves.spike import SpikeMove
from pymc_moe.sampling.moves.term import Terms

# A trajectory takes about a quarter of a period, in which it forgets its start, or these steps.
_TIME, _MOST_STEPS, _LONGEST_STEP = 0.5 * math.pi, 4, 0.8
# An empty class's coefficients can drift to 1e40. A log weight is then the difference of two
# numbers past this size: rounding error of either sign, and the run must count for nothing.
_LARGEST = 1e12


class Path:
    """The moves between the posterior and a surrogate fitted to ``states``, within a patch."""

    def __init__(
        self,
        arrays: Mixture,
        contains: Callable[[Floats], bool],
        states: Sequence[State],
        n_curvatures: int,
    ) -> None:
        self._arrays, self._contains, self._states = arrays, contains, states
        self._surrogate = Surrogate(arrays, states, n_curvatures)
        has_spike = arrays.gate.shrinkage and SpikeMove.applies(arrays)
        self._spike = SpikeMove(arrays) if has_spike else None
        self._information = Information(self._surrogate.information)
        self._terms = Terms(arrays, self._information)
        self._step_size = 0.4
        self._factored: hamiltonian.Mass | None = None

    def _gap(self, x: Floats) -> float:
        """Return log L − log L̃."""
        arrays = self._arrays
        value = arrays.classify(x)[0] + arrays.log_expert_prior(x)
        return value - self._surrogate.log_likelihood(x[arrays.active])[0]

    def _mass(self, precision: Floats) -> hamiltonian.Mass:
        """Return the factored mass matrix, which under Ridge is the same at every step."""
        if self._factored is None or not np.array_equal(precision, self._factored.precision):
            self._factored = hamiltonian.Mass.of(self._surrogate.information, precision)
        return self._factored

    def _target(self, heat: float) -> hamiltonian.Target:
        def target(free: Floats) -> tuple[float, Floats]:
            value, gradient = self._arrays.active_target(free)
            rough, slope = self._surrogate.log_likelihood(free)
            return heat * value + (1 - heat) * rough, heat * gradient + (1 - heat) * slope

        return target

    def _move_jointly(self, state: State, heat: float, rng: np.random.Generator) -> float:
        arrays, active, x = self._arrays, self._arrays.active, state.x.copy()
        precision = 1.0 / arrays.variance(state.scales)[active]
        mass = self._mass(precision)
        step_size = self._step_size * math.exp(rng.uniform(-0.5, 0.3))
        n_steps = min(math.ceil(_TIME / step_size), _MOST_STEPS)
        x[active], acceptance = hamiltonian.trajectory(
            self._target(heat), state.x[active], mass, step_size, n_steps, rng
        )
        if rng.random() < acceptance and self._contains(x):
            state.x = x
        return acceptance

    def _move_spikes(
        self, state: State, heat: float, backwards: bool, rng: np.random.Generator
    ) -> None:
        arrays, surrogate = self._arrays, self._surrogate

        def tempering(k: int) -> Tempering:
            first = int(np.searchsorted(arrays.active, arrays.gate.index[k, 0]))
            own = slice(first, first + len(arrays.rows.x))
            pull = surrogate.linear[own] - surrogate.information[own] @ state.x[arrays.active]
            return Tempering(
                heat, (1 - heat) * pull, (1 - heat) * surrogate.information[own, own], backwards
            )

        def move_gate() -> None:
            if self._spike:
                self._spike.sweep(state, rng, tempering, backwards)

        def move_alone() -> None:
            if JumpMove.applies(arrays):
                jump(arrays, state, self._target(heat), self._information, 0.2, rng)

        def move_shared() -> None:
            if any(part.shared for part in arrays.shrinkages):
                self._terms.move(state, self._target(heat), rng)

        for move in (move_gate, move_alone, move_shared)[:: -1 if backwards else 1]:
            before = state.x, state.scales
            move()
            # Only a move that makes a new vector can change the experts.
            if state.x is not before[0] and not self._contains(state.x):
                state.x, state.scales = before

    def tune(self, rng: np.random.Generator) -> None:
        """Set the leapfrog step and the blocks' size, from the surrogate's draws."""
        for turn, state in enumerate(spaced(self._states, 60)):
            acceptance = self._move_jointly(state.copy(), 1.0, rng)
            gain = math.exp((acceptance - 0.85) / (turn + 3) ** 0.6)
            self._step_size = min(self._step_size * gain, _LONGEST_STEP)
            if self._spike:
                self._spike(state.copy(), rng, True)

    def _anneal(
        self, state: State, n_steps: int, backwards: bool, rng: np.random.Generator
    ) -> float:
        """Run from one end to the other, and return Σ Δt (log L − log L̃)."""
        # Steps are shortest at the ends, where each density meets the other's tails.
        heats = np.sin(np.linspace(0, np.pi / 2, n_steps + 2))[:: -1 if backwards else 1] ** 2
        total = abs(heats[1] - heats[0]) * self._gap(state.x)
        for heat, following in zip(heats[1:-1].tolist(), heats[2:], strict=True):
            if not math.isfinite(total):
                break
            if backwards:
                self._move_spikes(state, heat, backwards, rng)
            self._move_jointly(state, heat, rng)
            if not backwards:
                self._move_spikes(state, heat, backwards, rng)
            total += abs(following - heat) * self._gap(state.x)
        return total

    def forward(self, n_steps: int, n_candidates: int, rng: np.random.Generator) -> float:
        """Return the log weight of one run from the surrogate."""
        state, log_weight = self._surrogate.draw(n_candidates, rng)
        if abs(log_weight) > _LARGEST or not self._contains(state.x):
            return -math.inf
        log_weight += self._anneal(state, n_steps, False, rng)
        return log_weight if log_weight < _LARGEST else -math.inf

    def backward(
        self, state: State, n_steps: int, n_candidates: int, rng: np.random.Generator
    ) -> float:
        """Return the log weight of one run from a posterior draw."""
        state = state.copy()
        return self._anneal(state, n_steps, True, rng) + self._surrogate.log_weight(
            state, n_candidates, rng
        )
