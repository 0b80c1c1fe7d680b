"""Reasons not to trust a fit, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.experts.protocols import monitored
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.convergence import bulk_and_tail_size, rhat
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models import user_part
from pymc_moe.results.classification import answered_membership, relative_entropy
from pymc_moe.results.draws import Draws, flat
from pymc_moe.results.gate_warnings import gate_warnings
from pymc_moe.results.grid_warnings import grid_warnings
from pymc_moe.results.parts.kinds import latent_results, part_results
from pymc_moe.results.response_warnings import (
    dispersion_warnings,
    identification_warnings,
    variance_warnings,
)
from pymc_moe.results.row_membership import mean_membership

# Memberships are averaged over this many draws, which is plenty for a check.
CHECK_DRAWS = 100
# The attribute of a posterior that says why ``until_converged`` gave up.
NOT_CONVERGED = "not_converged"
# How the warning begins that says not to rely on a fit.
DISAGREE = "The chains disagree"


@dataclass(frozen=True)
class Diagnostics:
    """Checks of a fit.

    Attributes
    ----------
    rhat, ess : float
        The largest R-hat and smallest effective sample size, of the bulk or the tails, over
        ``beta``, ``share`` and the experts' parameters. NaN with fewer than eight draws a chain.
    non_permutation_rate : float
        The share of draws whose components did not fall one to a class. NaN where relabelling is
        off.
    entropy : float
        Relative entropy: 1 if every membership is certain, 0 if all classes are equally likely.
        It is over those who answered, and with ``time`` over all waves.
    baseline_rate : float
        The share of draws in which the reference class was the baseline. NaN with no baseline.
    warnings : tuple of str
        Those about the data first, then those about the fit.
    """

    rhat: float
    ess: float
    non_permutation_rate: float
    entropy: float
    baseline_rate: float
    warnings: tuple[str, ...]


def _monitored(bound: BoundModel, draws: Draws) -> tuple[list[str], Floats]:
    """Return the names and draws, (chain, draw, Q), of the quantities that a reader sees."""
    posterior = draws.groups["posterior"]
    names = []
    parts = []  # Each is (S, ...), with its elements in the order of their names.

    for k in draws.classes:
        names += [f"the effect of {name!r} on class {k}" for name in bound.matrix.names]
    parts.append(draws.of("beta"))

    names += [f"the share of class {k}" for k in draws.classes]
    parts.append(draws.of("share"))

    profile = bound.arrays.profile(draws.x)
    for k in draws.classes:
        names += [f"{name} in class {k}" for name in profile.names]
    parts.append(profile.values)

    for family, places, _ in bound.arrays.families():
        family_names, values = monitored(family, draws.x[:, places])
        names += family_names
        parts.append(values)

    for part in part_results(bound):
        part_names, values = part.monitored(draws)
        names += part_names
        parts.append(values)

    # The user's variables that are in no profile, such as a spread of random intercepts.
    for name, role in user_part.variable_roles(bound.arrays).items():
        if role != "profile":
            values = flat(posterior[name])
            names += [repr(name)] * values[0].size
            parts.append(values)

    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    values = np.concatenate([part.reshape(shape) for part in parts if part.size], axis=2)
    # A constant, such as a coefficient of the reference class, has no R-hat.
    varies = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1)))
    return [names[q] for q in varies], values[..., varies]


class Mixing(NamedTuple):
    """How well the chains mixed, in the Q quantities that a reader sees.

    Attributes
    ----------
    names : as a warning calls them
    values : (chain, draw, Q)
    rhat, ess : (Q,), R-hat and the effective sample size; empty if there are too few draws
    """

    names: list[str]
    values: Floats
    rhat: Floats
    ess: Floats

    @classmethod
    def of(cls, bound: BoundModel, draws: Draws) -> "Mixing":
        """Measure the chains. With under eight draws a chain, there are no figures."""
        names, values = _monitored(bound, draws)
        if values.shape[1] < 8 or not names:
            return cls(names, values, np.empty(0), np.empty(0))
        # A few quantities at a time, to limit the memory that the checks need.
        n_chunks = min(1 + values.size // 2_000_000, len(names))
        chunks = np.array_split(values, n_chunks, axis=2)
        return cls(
            names,
            values,
            rhat=np.concatenate([rhat(chunk) for chunk in chunks]),
            ess=np.concatenate([bulk_and_tail_size(chunk) for chunk in chunks]),
        )


def _convergence(bound: BoundModel, draws: Draws) -> tuple[float, float, list[str]]:
    """Return the largest R-hat, the smallest effective sample size, and any warnings on them."""
    mixing = Mixing.of(bound, draws)
    if not mixing.names:
        return np.nan, np.nan, []
    if len(mixing.rhat) == 0:
        return np.nan, np.nan, ["There are too few draws to check convergence."]
    largest_rhat = float(mixing.rhat.max())
    smallest_ess = float(mixing.ess.min())
    least_converged = mixing.names[mixing.rhat.argmax()]
    least_precise = mixing.names[mixing.ess.argmin()]

    warnings = []
    if reason := draws.groups["posterior"].attrs.get(NOT_CONVERGED):
        warnings.append(str(reason))
    if largest_rhat > 1.05:
        alternative = ", or fewer classes" if bound.arrays.n_classes > 1 else ""
        # If the run was ended short of converging, its reason says whether more draws would help.
        remedy = "more tuning" if reason else "more draws and tuning"
        warnings.append(
            f"{DISAGREE}: R-hat is {largest_rhat:.2f} for {least_converged}. They may have "
            f"found different solutions, so do not rely on this fit. Try {remedy}{alternative}."
        )
    elif not warnings and (largest_rhat > 1.02 or smallest_ess < 100):
        if smallest_ess < 100:
            fault = f"{least_precise} has only {smallest_ess:.0f} effective draws"
        else:
            fault = f"R-hat reaches {largest_rhat:.3f} for {least_converged}"
        warnings.append(
            f"The chains are too short: {fault}. Run more draws, or use until_converged=True."
        )
    return largest_rhat, smallest_ess, warnings


def _class_warnings(draws: Draws, sizes: Floats, rate: float, entropy: float) -> Iterator[str]:
    """Yield a warning if the classes overlap, and one if some are nearly empty.

    ``sizes``, (K,), is each class's expected count, and ``rate`` the non-permutation rate.
    """
    if rate > 0.05:
        yield (
            f"The classes overlap: in {rate:.0%} of draws two of them could not be told apart, so "
            "their profiles and effects are blurred together. There may be too many classes."
        )
    elif entropy < 0.5:
        yield (
            f"The classes overlap: relative entropy is {entropy:.2f}, so many rows could belong to "
            "more than one. Use the membership probabilities, not the likeliest class."
        )
    least_size = min(5.0, 0.1 * float(sizes.sum()))
    if small := [draws.classes[k] for k in np.flatnonzero(sizes < least_size)]:
        yield (
            f"Class {listed(small)} is nearly empty, so its estimates are mostly the prior. There "
            "may be too many classes."
        )


def diagnose(bound: BoundModel, draws: Draws, check_mixing: bool = True) -> Diagnostics:
    """Check convergence, and whether the data support the answer.

    Without ``check_mixing``, R-hat and the effective sample size are NaN, and give no warning.
    """
    probability = mean_membership(bound.arrays, draws.thinned(CHECK_DRAWS))
    entropy = relative_entropy(*answered_membership(bound, draws.thinned(CHECK_DRAWS)))
    rate = float(draws.groups["posterior"].attrs[bound.names("non_permutation_rate")])
    largest_rhat = smallest_ess = np.nan
    notes: list[str] = []
    if check_mixing:
        largest_rhat, smallest_ess, notes = _convergence(bound, draws)
    if bound.arrays.n_classes > 1:
        for part in part_results(bound):
            notes += part.warnings(draws)
        sizes = latent_results(bound).class_sizes(draws, probability)
        notes += _class_warnings(draws, sizes, rate, entropy)
        notes += identification_warnings(bound)
        notes += gate_warnings(bound, draws, probability)
    chains_agree = not any(note.startswith(DISAGREE) for note in notes)
    notes += variance_warnings(bound, draws, probability, chains_agree)
    notes += dispersion_warnings(bound, draws, probability)
    notes += grid_warnings(bound, draws, probability)
    n_diverging = int(np.sum(draws.groups["sample_stats"].get("diverging", 0)))
    if n_diverging:
        notes.append(
            f"NUTS diverged in {n_diverging:,} of the draws, so your own variables may be biased. "
            "Reparameterise them, or give a higher target_accept."
        )
    baseline_rate = np.nan
    if draws.baseline is not None:
        baseline_rate = float((draws.baseline == draws.reference).mean())
    return Diagnostics(
        rhat=largest_rhat,
        ess=smallest_ess,
        non_permutation_rate=rate,
        entropy=entropy,
        baseline_rate=baseline_rate,
        warnings=(*bound.doubts, *notes),
    )
