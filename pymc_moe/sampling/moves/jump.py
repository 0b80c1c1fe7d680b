"""Carry coefficients into and out of the spike in blocks, under any smooth likelihood.

A coefficient is in the spike while its prior variance is tiny. Each is offered some candidate
variances, and is redrawn together with its choice among them: see :func:`candidates.scan`.
"""

import numpy as np

from pymc_moe.kernels.updates.candidates import scan
from pymc_moe.kernels.updates.hamiltonian import Target
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.priors.base import Scales
from pymc_moe.priors.shrinkage import Shrinkage
from pymc_moe.sampling.curvature import Information
from pymc_moe.sampling.moves.base import acceptance_probability
from pymc_moe.sampling.moves.informed import InformedMove, LogSteps
from pymc_moe.sampling.moves.spike import N_CANDIDATES, choose_candidates, draw_candidates

# Each block costs a gradient. Where more would be needed, a call takes some of the coefficients.
_MOST_BLOCKS = 6


def _jumping_priors(arrays: Mixture) -> dict[int, Shrinkage]:
    """Return the priors whose coefficients jump, by their place in ``arrays.shrinkages``.

    Those are the priors under which some coefficients have a variance each. That of a plain gate,
    with no survey design and no missing covariates, is left to the spike move.
    """
    left_to_spike_move = arrays.gate.shrinkage if arrays.is_plain else None
    jumping = {}
    for s, shrinkage in enumerate(arrays.shrinkages):
        has_spike = shrinkage.prior.local_names and len(shrinkage.alone)
        if has_spike and shrinkage is not left_to_spike_move:
            jumping[s] = shrinkage
    return jumping


def jump(
    arrays: Mixture,
    state: State,
    target: Target,
    information: Information,
    fraction: float,
    rng: np.random.Generator,
) -> float:
    """Redraw shrunk coefficients with their variances, and return the acceptance rate.

    ``target`` and ``information`` are over the active parameters. A block holds ``fraction`` of
    the coefficients. Blocks and their members come in random order, so the whole is reversible.
    """
    # List the coefficients of all the priors end to end, each with its candidate variances.
    shrinkages = _jumping_priors(arrays)
    candidates = {}
    variances_by_prior = []
    places_by_prior = []
    for s, shrinkage in shrinkages.items():
        candidates[s] = draw_candidates(shrinkage.prior, state.scales[s], N_CANDIDATES, rng)
        by_class = shrinkage.variance(candidates[s])[:, shrinkage.alone]
        variances_by_prior.append(by_class.reshape(-1, N_CANDIDATES))
        places_by_prior.append(shrinkage.index[:, shrinkage.alone].ravel())
    variance = np.vstack(variances_by_prior)
    active_places = np.searchsorted(arrays.active, np.concatenate(places_by_prior))
    n_coefficients = len(active_places)

    # The number of blocks is rounded at random, so that the acceptance rate is smooth in it.
    n_blocks = min(int(1.0 / fraction + rng.random()), n_coefficients)
    blocks = np.array_split(rng.permutation(n_coefficients), n_blocks)
    current = state.x[arrays.active]
    value, gradient = target(current)
    # Each coefficient's candidate. Candidate 0 is the variance that it came with.
    chosen = np.zeros(n_coefficients, dtype=np.int64)
    rates = []
    for b in rng.permutation(n_blocks)[:_MOST_BLOCKS]:
        block = blocks[b]
        places = active_places[block]
        curvature = information.block(places)
        noise = np.column_stack([rng.standard_normal(len(block)), rng.random(len(block))])
        old = current[places]
        new = np.empty(len(block))
        picks = np.empty_like(places)
        forward = scan(old, new, variance[block], gradient[places], curvature, noise, picks, 0.0)
        proposed = current.copy()
        proposed[places] = new
        with np.errstate(all="ignore"):
            new_value, new_gradient = target(proposed)
        # Given no noise, the scan draws nothing, and gives the density of the reverse proposal.
        backward = scan(
            new, old, variance[block], new_gradient[places], curvature, noise[:0], picks, 0.0
        )
        rates.append(acceptance_probability(new_value - value - forward + backward))
        if rng.random() < rates[-1]:
            current = proposed
            value = new_value
            gradient = new_gradient
            chosen[block] = picks

    # The state's fields are replaced, not changed in place, so that the caller can undo the move.
    state.x = state.x.copy()
    state.x[arrays.active] = current
    state.scales = list(state.scales)
    # Hand each prior its part of ``chosen``. A variance that several coefficients share stays.
    start = 0
    for s, shrinkage in shrinkages.items():
        n_rows, n_sets = candidates[s].shape[:2]
        end = start + n_rows * len(shrinkage.alone)
        chosen_by_set = np.zeros((n_rows, n_sets), dtype=np.int64)
        chosen_by_set[:, shrinkage.sizes == 1] = chosen[start:end].reshape(n_rows, -1)
        local = choose_candidates(candidates[s], chosen_by_set)
        state.scales[s] = Scales(local, state.scales[s].hyper)
        start = end
    return sum(rates) / len(rates)


class JumpMove(InformedMove):
    """Redraw blocks of coefficients with their variances, at the cost of one gradient a block.

    It serves every prior with a spike except a plain gate's, which has the cheaper spike move.
    Its step size is the fraction of the coefficients that a block holds.
    """

    stats = ("jump_acceptance", "jump_fraction")
    _acceptance = 0.65
    _log_steps = LogSteps(first=-1.0, least=-6.0, greatest=0.0)

    @staticmethod
    def applies(arrays: Mixture) -> bool:
        return bool(_jumping_priors(arrays)) and arrays.sampler_plan.n_joint > 0

    def _step(
        self, state: State, information: Information, step_size: float, rng: np.random.Generator
    ) -> float:
        return jump(self.arrays, state, self.arrays.active_target, information, step_size, rng)
