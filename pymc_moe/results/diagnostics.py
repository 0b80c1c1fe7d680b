"""Reasons not to trust a fit, in plain words."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.experts.dependence.extended import Extended
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.convergence import bulk_and_tail_size, rhat
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.results.classification import answered_membership, mean_membership, relative_entropy
from pymc_moe.results.dead_ends import dead_end_warnings
from pymc_moe.results.degrees import grid_warnings, loadings_of, spreads_of
from pymc_moe.results.draws import Draws, flat
from pymc_moe.results.gate_warnings import gate_warnings
from pymc_moe.results.response_warnings import (
    dispersion_warnings,
    identification_warnings,
    variance_warnings,
)
from pymc_moe.results.transitions import coefficients_of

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
        It is over those who answered, and in a panel over all waves.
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
    posterior, classes = draws.groups["posterior"], draws.classes
    shape = posterior.sizes["chain"], posterior.sizes["draw"], -1
    names = [f"the effect of {name!r} on class {k}" for k in classes for name in bound.matrix.names]
    names += [f"the share of class {k}" for k in classes]
    parts = [draws.of("beta"), draws.of("share")]
    profile = bound.arrays.profile(draws.x)
    names += [f"{name} in class {k}" for k in classes for name in profile.names]
    parts.append(profile.values)
    for own in (own for f in bound.arrays.experts if isinstance(f, Extended) for own in f.effects):
        parts.append(flat(posterior[own.named()]))
        names += [f"the term {name!r}" for name in own.coords()[own.dims[-1]]] * (
            parts[-1][0].size // own.to_user.shape[1]
        )
    (loadings, items), (spreads, others) = loadings_of(bound, draws), spreads_of(bound, draws)
    names += [f"the loading of {name!r}" for name in items]
    names += [f"the spread of {name!r} in class {k}" for k, name in others]
    moves, index = coefficients_of(bound, draws)
    names += [f"the effect of {name!r} on moving from class {k} to {j}" for k, j, name in index]
    parts += [loadings, spreads, moves]
    # The user's variables that are in no profile, such as a spread of random intercepts.
    for family in (family for family in bound.arrays.experts if isinstance(family, CustomExperts)):
        for name in (name for name, role in family.roles.items() if role != "profile"):
            parts.append(flat(posterior[name]))
            names += [repr(name)] * parts[-1][0].size
    values = np.concatenate([part.reshape(shape) for part in parts if part.size], axis=2)
    varies = np.flatnonzero(np.ptp(values, axis=(0, 1)) > 1e-12 * np.abs(values).max(axis=(0, 1)))
    return [names[q] for q in varies], values[..., varies]


class Mixing(NamedTuple):
    """The Q quantities that a reader sees: their draws, (chain, draw, Q), R-hat and ESS."""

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
        chunks = np.array_split(values, min(1 + values.size // 2_000_000, len(names)), axis=2)
        ratio, size = (
            np.concatenate(list(map(check, chunks))) for check in (rhat, bulk_and_tail_size)
        )
        return cls(names, values, ratio, size)


def _convergence(bound: BoundModel, draws: Draws) -> tuple[float, float, list[str]]:
    names, _, ratio, size = Mixing.of(bound, draws)
    if len(ratio) == 0:
        return np.nan, np.nan, ["There are too few draws to check convergence."] * bool(names)
    worst, least = int(ratio.argmax()), int(size.argmin())
    notes = [str(why)] if (why := draws.groups["posterior"].attrs.get(NOT_CONVERGED)) else []
    if ratio[worst] > 1.05:
        other = ", or fewer classes" if bound.arrays.n_classes > 1 else ""
        notes.append(
            f"{DISAGREE}: R-hat is {ratio[worst]:.2f} for {names[worst]}. They may have "
            "found different solutions, so do not rely on this fit. Try more draws and "
            f"tuning{other}."
        )
    elif not notes and (ratio[worst] > 1.02 or size[least] < 100):
        fault = (
            f"{names[least]} has only {size[least]:.0f} effective draws"
            if size[least] < 100
            else f"R-hat reaches {ratio[worst]:.3f} for {names[worst]}"
        )
        other = "" if bound.arrays.needs_pymc else ", or use until_converged=True"
        notes.append(f"The chains are too short: {fault}. Run more draws{other}.")
    return float(ratio[worst]), float(size[least]), notes


def _class_warnings(draws: Draws, sizes: Floats, rate: float, entropy: float) -> Iterator[str]:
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
    few = min(5.0, 0.1 * float(sizes.sum()))
    if small := [draws.classes[k] for k in np.flatnonzero(sizes < few)]:
        yield (
            f"Class {listed(small)} is nearly empty, so its estimates are mostly the prior. There "
            "may be too many classes."
        )


def diagnose(bound: BoundModel, draws: Draws) -> Diagnostics:
    """Check convergence, and whether the data support the answer."""
    weight = bound.arrays.rows.weight
    probability = mean_membership(bound.arrays, draws.thinned(CHECK_DRAWS))
    entropy = relative_entropy(*answered_membership(bound, draws.thinned(CHECK_DRAWS)))
    rate = float(draws.groups["posterior"].attrs[bound.names("non_permutation_rate")])
    worst, least, notes = _convergence(bound, draws)
    if bound.arrays.n_classes > 1:
        sizes: Floats = probability @ weight
        if bound.panel:
            counts = bound.arrays.rows.by_pattern(probability * weight)
            sizes = bound.arrays.record_counts(draws.x[-1], counts).sum(axis=1)
            notes += dead_end_warnings(bound, draws)
        notes += _class_warnings(draws, sizes, rate, entropy)
        notes += identification_warnings(bound)
        notes += gate_warnings(bound, draws, probability)
    notes += variance_warnings(bound, draws, probability)
    notes += dispersion_warnings(bound, draws, probability)
    notes += grid_warnings(bound, draws, probability)
    if n_diverging := int(np.sum(draws.groups["sample_stats"].get("diverging", 0))):
        notes.append(
            f"NUTS diverged in {n_diverging:,} of the draws, so your own variables may be biased. "
            "Reparameterise them, or give a higher target_accept."
        )
    baseline_rate = (
        np.nan if draws.baseline is None else float((draws.baseline == draws.reference).mean())
    )
    return Diagnostics(worst, least, rate, entropy, baseline_rate, (*bound.doubts, *notes))
