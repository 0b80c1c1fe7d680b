"""A tempered path between the surrogate and the posterior.

L is the likelihood times the experts' prior, and L̃ the surrogate's Gaussian approximation of it. At
heat t, from 0 to 1, the target is the rest of the prior × L̃^(1−t) × L^t.

Runs from the surrogate are annealed importance sampling (Neal 2001). Runs from the posterior take
the same moves in reverse, so the two sets of weights can be bridged like those of two plain samples
(Crooks 2000). With no steps between the two ends, this is plain bridge sampling. The prior's global
scales stay as they are along a run.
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

# A trajectory takes about a quarter of a period, in which it forgets its start, unless that
# needs too many leapfrog steps.
_TRAJECTORY_TIME = 0.5 * math.pi
_MOST_LEAPFROGS = 4
_LONGEST_LEAPFROG = 0.8
# An empty class's coefficients can drift to 1e40. A log weight is then the difference of two huge
# numbers, and mere rounding error. So a run whose log weight is past this size counts for nothing.
_LARGEST = 1e12


class Path:
    """The moves between the posterior and a surrogate fitted to ``states``, within a patch.

    ``contains`` says whether a parameter vector lies in the patch.
    """

    def __init__(
        self,
        arrays: Mixture,
        contains: Callable[[Floats], bool],
        states: Sequence[State],
        n_curvatures: int,
    ) -> None:
        self._arrays = arrays
        self._contains = contains
        self._states = states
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

    def _mass_matrix(self, precision: Floats) -> hamiltonian.Mass:
        """Return the factored mass matrix, which under Ridge is the same at every step."""
        if self._factored is None or not np.array_equal(precision, self._factored.precision):
            self._factored = hamiltonian.Mass.of(self._surrogate.information, precision)
        return self._factored

    def _target(self, heat: float) -> hamiltonian.Target:
        """Return the function t log L + (1 − t) log L̃ of the active parameters, at heat t."""

        def target(free: Floats) -> tuple[float, Floats]:
            value, gradient = self._arrays.active_target(free)
            surrogate_value, surrogate_gradient = self._surrogate.log_likelihood(free)
            return (
                heat * value + (1 - heat) * surrogate_value,
                heat * gradient + (1 - heat) * surrogate_gradient,
            )

        return target

    def _move_jointly(self, state: State, heat: float, rng: np.random.Generator) -> float:
        """Take one Hamiltonian step, and return its probability of acceptance."""
        arrays = self._arrays
        active = arrays.active
        x = state.x.copy()
        precision = 1.0 / arrays.variance(state.scales)[active]
        mass = self._mass_matrix(precision)
        step_size = self._step_size * math.exp(rng.uniform(-0.5, 0.3))
        n_leapfrogs = min(math.ceil(_TRAJECTORY_TIME / step_size), _MOST_LEAPFROGS)
        x[active], acceptance = hamiltonian.trajectory(
            self._target(heat), state.x[active], mass, step_size, n_leapfrogs, rng
        )
        if rng.random() < acceptance and self._contains(x):
            state.x = x
        return acceptance

    def _move_spikes(
        self, state: State, heat: float, backwards: bool, rng: np.random.Generator
    ) -> None:
        """Move the shrunk coefficients together with their variances, at this heat."""
        arrays = self._arrays
        surrogate = self._surrogate

        def tempering(k: int) -> Tempering:
            """Return the surrogate's factor in the target of class k's gate coefficients."""
            first = int(np.searchsorted(arrays.active, arrays.gate.index[k, 0]))
            block = slice(first, first + len(arrays.rows.x))
            pull = surrogate.linear[block] - surrogate.information[block] @ state.x[arrays.active]
            return Tempering(
                heat, (1 - heat) * pull, (1 - heat) * surrogate.information[block, block], backwards
            )

        def move_gate() -> None:
            if self._spike:
                self._spike.sweep(state, rng, tempering, backwards)

        def move_singles() -> None:
            if JumpMove.applies(arrays):
                jump(arrays, state, self._target(heat), self._information, 0.2, rng)

        def move_terms() -> None:
            if any(shrinkage.shared for shrinkage in arrays.shrinkages):
                self._terms.move(state, self._target(heat), rng)

        moves = [move_gate, move_singles, move_terms]
        if backwards:
            moves.reverse()
        for move in moves:
            x = state.x
            scales = state.scales
            move()
            # Only a move that makes a new vector can change the experts.
            if state.x is not x and not self._contains(state.x):
                state.x = x
                state.scales = scales

    def tune(self, rng: np.random.Generator) -> None:
        """Tune the leapfrog step and the spike move, on the draws that the surrogate fits."""
        for turn, state in enumerate(spaced(self._states, 60)):
            acceptance = self._move_jointly(state.copy(), 1.0, rng)
            gain = math.exp((acceptance - 0.85) / (turn + 3) ** 0.6)
            self._step_size = min(self._step_size * gain, _LONGEST_LEAPFROG)
            if self._spike:
                self._spike(state.copy(), rng, tune=True)

    def _anneal(
        self, state: State, n_steps: int, rng: np.random.Generator, backwards: bool
    ) -> float:
        """Run from one end to the other, and return Σ Δt (log L − log L̃)."""
        # Steps are shortest at the ends, where each density meets the other's tails.
        heats = np.sin(np.linspace(0, np.pi / 2, n_steps + 2)) ** 2
        if backwards:
            heats = heats[::-1]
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
        log_weight += self._anneal(state, n_steps, rng, backwards=False)
        return log_weight if log_weight < _LARGEST else -math.inf

    def backward(
        self, state: State, n_steps: int, n_candidates: int, rng: np.random.Generator
    ) -> float:
        """Return the log weight of one run from a posterior draw."""
        state = state.copy()
        along_path = self._anneal(state, n_steps, rng, backwards=True)
        return along_path + self._surrogate.log_weight(state, n_candidates, rng)
