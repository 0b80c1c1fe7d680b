"""Draw the gate given each draw of the experts, which it never moves (Bakk and Kuha 2018)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.climbing import climb
from pymc_moe.model.design_variance import DesignVariance
from pymc_moe.model.held_emissions import HeldEmissions
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.chains import Chain, Schedule
from pymc_moe.sampling.curvature import measure_curvature
from pymc_moe.sampling.start import disperse, measure_design

# One update for each draw would lag behind the experts (Plummer 2015).
INNER_SWEEPS = 3


def _without_experts(mixture: Mixture, held: HeldEmissions) -> Mixture:
    """Return the model of the gate and the latent, with ``held`` in place of its experts."""
    # The held densities give every class its label.
    gate = replace(mixture.gate, n_pinned=mixture.n_classes)
    return Mixture(held.observations, (), gate, mixture.design, mixture.latent, held=held)


class CutSweep:
    """An ``Iteration`` that draws the gate, given its chain's next draw of the experts.

    Here "the gate" is every parameter that is not the experts': also its terms', and the latent's.
    The gate first moves as far as the change in the experts moves its mode, so that the inner
    sweeps have little left to forget.

    Attributes
    ----------
    arrays : the whole model
    gate_model : the model of the gate alone, given the experts of :meth:`hold_experts`
    design : under a survey design, the variances of the gate's estimates
    stats : as the inner sweep has them
    """

    def __init__(
        self,
        arrays: Mixture,
        expert_draws: list[list[State]],
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        """``expert_draws`` has each chain's draws, as states of the whole model with any gate."""
        self.arrays = arrays
        self._expert_draws = expert_draws
        self._chain = 0
        self._next_draw = 0
        layout = arrays.layout
        # Where the gate lies in a whole state's ``x``, and in its list of ``scales``.
        self._gate_places = np.delete(np.arange(arrays.size), layout.experts)
        self._gate_scales = [
            place for place in range(len(layout.shrinkages)) if place not in layout.expert_scales
        ]

        # Find the gate's mode at the experts' mean.
        observations = replace(arrays.observations, encoded=(), data=())
        self._held = HeldEmissions(arrays.n_classes, [], observations, source=arrays.emissions)
        self._held.hold(np.mean([draw.x for chain in expert_draws for draw in chain], axis=0))
        model = _without_experts(arrays, self._held)
        start = model.start()
        precision = 1.0 / model.variance(start.scales)
        mode, _ = climb(model, start.x, precision, prior_weight=1.0, n_iterations=300)
        self._mode = model.gate.rebase(mode)

        self.design: DesignVariance | None = None
        if arrays.n_classes == 1:
            # The gate has no free parameter, so there is nothing for a design to widen.
            model = replace(model, design=Design(arrays.design.weight, count=arrays.design.count))
        elif arrays.design.is_survey:
            self.design = measure_design(model, self._mode, rng)
            _, self._gradient_at_centre = model.log_likelihood(self.design.x)
            model = replace(model, adjustment=(self.design.x.copy(), self.design.adjustment))
        self.gate_model = model
        self._inner = schedule.sweep(model)
        self.stats = self._inner.stats

        # The curvature there, by which a change in the gradient gives the mode's shift.
        n_dense = model.sampler_plan.n_dense
        self._active = model.active[model.active < n_dense]
        self._information: Floats = np.empty((0, 0))
        if len(self._active):
            curvature = measure_curvature(model, self._mode, n_dense)
            block = curvature[np.ix_(self._active, self._active)]
            self._information = hamiltonian.make_semidefinite(block)

    @property
    def tuning(self) -> list[Any]:
        """What a chain needs to go on: its number, its next draw, and the inner sweep's tuning."""
        return [self._chain, self._next_draw, self._inner.tuning]

    @tuning.setter
    def tuning(self, values: list[Any]) -> None:
        self._chain, self._next_draw, self._inner.tuning = values

    def chains(self, rng: np.random.Generator) -> list[Chain]:
        """Return a chain for each of the experts' chains, with the gate at a dispersed start."""
        chains = []
        for number, chain_rng in enumerate(rng.spawn(len(self._expert_draws))):
            state = self._expert_draws[number][0].copy()
            if self.design:
                state.x[self._gate_places] = self.design.start(self._mode, chain_rng)
            else:
                state.x[self._gate_places] = disperse(self.gate_model, self._mode, chain_rng).x
            # See ``tuning``: the chain is at its first draw, and has learnt nothing yet.
            tuning = [number, 0, None]
            chains.append(Chain(state, chain_rng, tuning))
        return chains

    def hold_experts(self, x: Floats) -> None:
        """Make the gate's model that of the experts in ``x``, a vector of the whole model."""
        self._held.hold(x)
        if self.design and self.gate_model.adjustment:
            # The adjustment widens the likelihood about its mode, which must follow too.
            # ``centre`` is changed in place, by a Newton step, so the inner sweep sees the change.
            centre, _ = self.gate_model.adjustment
            _, gradient = self.gate_model.log_likelihood(self.design.x)
            change = gradient - self._gradient_at_centre
            active = self.design.arrays.active
            centre[active] = self.design.x[active] + self.design.naive @ change[active]

    def _follow(self, gate: State, before: Floats, after: Floats) -> None:
        """Hold the experts in ``after``, and carry the gate along from those in ``before``."""
        model = self.gate_model
        active = self._active
        self.hold_experts(before)
        _, gradient_before = model.log_target(gate.x)
        self.hold_experts(after)
        _, gradient_after = model.log_target(gate.x)
        if len(active):
            # A Newton step on the change in the gradient, of at most one unit in any parameter.
            change = (gradient_after - gradient_before)[active]
            precision = 1.0 / model.variance(gate.scales)[active]
            scale, factor = hamiltonian.factor_mass(self._information, precision)
            step = scale * cho_solve((factor, True), scale * change)
            gate.x[active] += step / max(1.0, np.abs(step / model.units[active]).max())

    def __call__(self, state: State, rng: np.random.Generator, tune: bool = False) -> list[float]:
        draws = self._expert_draws[self._chain]
        if tune:
            # Warm-up picks draws at random, which leaves them all to be used in turn after it.
            new = draws[rng.integers(len(draws))].copy()
        else:
            new = draws[self._next_draw].copy()
            self._next_draw += 1
        gate = State(state.x[self._gate_places], [state.scales[s] for s in self._gate_scales])
        self._follow(gate, state.x, new.x)
        for _ in range(1 if tune else INNER_SWEEPS):
            stats = self._inner(gate, rng, tune)
        new.x[self._gate_places] = gate.x
        for place, scales in zip(self._gate_scales, gate.scales, strict=True):
            new.scales[place] = scales
        state.x = new.x
        state.scales = new.scales
        state.counts = gate.counts
        state.share = gate.share
        state.log_likelihood = gate.log_likelihood
        return stats
