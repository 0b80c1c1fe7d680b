"""Decide whether chains should go on, and for how long."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pymc_moe.kernels.posterior.convergence import effective_size
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.diagnostics import Mixing
from pymc_moe.results.draws import Draws

# Where the user gives no number, each chain makes FIRST_DRAWS, and then goes on up to MOST_DRAWS.
FIRST_DRAWS = 1000
MOST_DRAWS = 16_000
# Chains have converged when no R-hat is above _RHAT, and no effective sample size is below _ESS.
_RHAT = 1.01
_ESS = 400.0
_FEWEST_DRAWS = 100
# Classes that cannot be told apart get this many times the first draws, not all the time there is.
_PATIENCE = 8


class Decision(NamedTuple):
    """Whether the chains go on.

    Attributes
    ----------
    draws : how many each chain should reach, or None to stop
    message : how far the chains are from converging, or why they stop short; empty if converged
    """

    draws: int | None
    message: str


@dataclass(frozen=True)
class Stopping:
    """The rule of ``until_converged``. Within the time and memory, it depends on the draws alone.

    Attributes
    ----------
    first_draws : how many draws each chain makes in the first round
    most_draws : how many it may make in all, or None for no limit
    max_seconds : about how long all the rounds may take, from when this rule is made
    check_memory : raises if so many draws of each chain would not fit
    """

    first_draws: int
    most_draws: int | None
    max_seconds: float
    check_memory: Callable[[int], None]
    _began: float = field(default_factory=time.perf_counter)

    def decide(
        self, bound: BoundModel, draws: Draws, seconds_per_draw: float, restart_seconds: float = 0.0
    ) -> Decision:
        """Decide from the relabelled draws so far whether to go on, and to how many draws.

        Where the chains must start afresh, ``restart_seconds`` is the time to get as far again.
        """
        mixing = Mixing.of(bound, draws)
        posterior = draws.groups["posterior"]
        n_draws = posterior.sizes["draw"]
        if n_draws < _FEWEST_DRAWS:
            return Decision(_FEWEST_DRAWS, "Too few draws to judge")
        rhat = mixing.rhat.max(initial=1.0)
        ess = mixing.ess.min(initial=math.inf)
        if rhat <= _RHAT and ess >= _ESS:
            return Decision(None, "")
        status = f"R-hat {rhat:.3f} (aim {_RHAT}) and ESS {ess:,.0f} (aim {_ESS:.0f})"

        def give_up(reason: str) -> Decision:
            message = f"Sampling ended after {n_draws:,} draws a chain, at {status}: {reason}"
            return Decision(None, message)

        worst = mixing.rhat.argmax()
        worst_by_chain = mixing.values[..., [worst]]
        if rhat > 1.1:
            least_ess_alone = min(effective_size(chain[None])[0] for chain in worst_by_chain)
            if least_ess_alone > _ESS / 2:
                return give_up(
                    f"each chain has settled, but they differ in {mixing.names[worst]}. "
                    "There are several solutions, and more draws would not join them."
                )
        classes_overlap = posterior.attrs["non_permutation_rate"] > 0.05
        if classes_overlap and n_draws >= _PATIENCE * self.first_draws:
            return give_up("some classes cannot be told apart. Try fewer.")
        if self.most_draws is not None and n_draws >= self.most_draws:
            return give_up("that is the default's limit. To go further, give until_converged=True.")

        seconds_left = self.max_seconds - (time.perf_counter() - self._began) - restart_seconds
        affordable_draws = seconds_left / seconds_per_draw
        if affordable_draws < 0.1 * n_draws:
            return give_up(
                f"it reached max_seconds={self.max_seconds:g}. Raise that to go further."
            )
        # R-hat² − 1 falls as the effective draws rise.
        growth = 1.2 * max(_ESS / ess, (rhat**2 - 1) / (_RHAT**2 - 1))
        # A run that starts afresh is worth its cost only if it is much longer.
        least_growth = 2.0 if restart_seconds else 1.25
        wanted_draws = n_draws * min(max(growth, least_growth), 3.0)
        next_draws = int(min(wanted_draws, n_draws + affordable_draws, self.most_draws or math.inf))
        try:
            self.check_memory(next_draws)
        except ValueError:
            return give_up("more draws would pass the memory limit, which PYMC_MOE_MEMORY_GB sets.")
        return Decision(next_draws, status)
