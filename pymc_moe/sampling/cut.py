"""Draw the gate given each draw of the experts, which it never moves (Bakk and Kuha 2018)."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import cho_solve

from pymc_moe.designs.base import Design
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.model.climbing import climb
from pymc_moe.model.latents.single import HeldDensities
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.sampling.chains import Chain, Schedule
from pymc_moe.sampling.curvature import measure_curvature
from pymc_moe.sampling.start import disperse, measure_design

# One update for each draw would lag behind the experts (Plummer 2015).
INNER_SWEEPS = 3


def _gate_alone(mixture: Mixture, log_f: Floats) -> Mixture:
    """Return the model with the table ``log_f``, (K, U), in place of its experts.

    The table gives every class its label. It is not copied, so that the caller can change it.
    """
    observations = replace(mixture.observations, encoded=(), data=())
    gate = replace(mixture.gate, n_pinned=mixture.n_classes)
    return Mixture(observations, (), gate, mixture.design, HeldDensities(log_f=log_f))


class CutSweep:
    """Serves as a ``Sweep``. Each call takes its chain's next draw of the experts.

    The gate first moves as far as the change in the experts moves its mode, so that the inner
    sweeps have little left to forget. ``tuning`` is the chain, its next draw, and their tuning.
    """

    def __init__(
        self,
        arrays: Mixture,
        given: list[list[State]],
        schedule: Schedule,
        rng: np.random.Generator,
    ) -> None:
        """``given`` has each chain's draws, as states of the whole model with any gate."""
        self.arrays, self._given, self._chain, self._next = arrays, given, 0, 0
        layout = arrays.layout
        self._own = np.delete(np.arange(arrays.size), layout.experts)
        self._own_scales = [
            s for s in range(len(layout.shrinkages)) if s not in layout.expert_scales
        ]
        mean = np.mean([draw.x for chain in given for draw in chain], axis=0)
        self._log_f = arrays.log_density(mean).copy()
        alone = _gate_alone(arrays, self._log_f)
        start = alone.start()
        mode = climb(alone, start.x, 1.0 / alone.variance(start.scales), 1.0, 300)[0]
        self._mode, self.design = alone.gate.rebase(mode), None
        if arrays.n_classes == 1:
            alone = replace(alone, design=Design(arrays.design.weight, count=arrays.design.count))
        elif arrays.design.is_survey:
            self.design = design = measure_design(alone, self._mode, rng)
            self._slope = alone.log_likelihood(design.x)[1]
            alone = replace(alone, adjustment=(design.x.copy(), design.adjustment))
        self._alone, self._inner = alone, schedule.sweep(alone)
        self.stats, n = self._inner.stats, alone.sampler_plan.n_dense
        self._active = alone.active[alone.active < n]
        self._information: Floats = np.empty((0, 0))
        if len(self._active):
            curvature = measure_curvature(alone, self._mode, n)[np.ix_(*[self._active] * 2)]
            self._information = hamiltonian.make_semidefinite(curvature)

    @property
    def tuning(self) -> list[Any]:
        """What a chain needs to go on."""
        return [self._chain, self._next, self._inner.tuning]

    @tuning.setter
    def tuning(self, values: list[Any]) -> None:
        self._chain, self._next, self._inner.tuning = values

    def chains(self, rng: np.random.Generator) -> list[Chain]:
        """Return them at dispersed starts."""
        found = []
        for c, own in enumerate(rng.spawn(len(self._given))):
            state = self._given[c][0].copy()
            state.x[self._own] = (
                self.design.start(self._mode, own)
                if self.design
                else disperse(self._alone, self._mode, own).x
            )
            found.append(Chain(state, own, [c, 0, None]))
        return found

    def _follow(self, gate: State, before: Floats, after: Floats) -> None:
        """Hold the experts in ``after``, and carry the gate along from those in ``before``."""
        alone, active, slopes = self._alone, self._active, []
        for x in (before, after):
            self._log_f[:] = self.arrays.log_density(x)
            if self.design and alone.adjustment:
                # The adjustment widens the likelihood about its mode, which must follow too.
                change, own = (
                    alone.log_likelihood(self.design.x)[1] - self._slope,
                    self.design.arrays.active,
                )
                alone.adjustment[0][own] = self.design.x[own] + self.design.naive @ change[own]
            slopes.append(alone.log_target(gate.x)[1][active])
        if len(active):
            precision = 1.0 / alone.variance(gate.scales)[active]
            scale, factor = hamiltonian.factor_mass(self._information, precision)
            step = scale * cho_solve((factor, True), scale * (slopes[1] - slopes[0]))
            gate.x[active] += step / max(1.0, np.abs(step / alone.units[active]).max())

    def __call__(self, state: State, rng: np.random.Generator, tune: bool = False) -> list[float]:
        draws = self._given[self._chain]
        new = draws[rng.integers(len(draws)) if tune else self._next].copy()
        self._next += not tune
        gate = State(state.x[self._own], [state.scales[s] for s in self._own_scales])
        self._follow(gate, state.x, new.x)
        for _ in range(1 if tune else INNER_SWEEPS):
            stats = self._inner(gate, rng, tune)
        new.x[self._own] = gate.x
        for s, scales in zip(self._own_scales, gate.scales, strict=True):
            new.scales[s] = scales
        vars(state).update(vars(replace(gate, x=new.x, scales=new.scales)))
        return stats
