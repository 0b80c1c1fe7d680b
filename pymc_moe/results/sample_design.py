"""What a summary says of the sample: its design, the design effects, and what was imputed."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.data.survey import Survey
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.design_variance import DesignVariance
from pymc_moe.results.draws import Draws
from pymc_moe.results.terms import contrasts


@dataclass(frozen=True)
class SampleDesign:
    """A survey's design, in the fitted rows.

    Attributes
    ----------
    survey : Survey
        The design as it was declared.
    n_clusters, n_strata : int
        Zero with replicate weights.
    df : int
        Clusters less strata, or one less than the replicates' rank.
    n_lonely : int
        Strata with one cluster.
    n_outside : int
        Rows outside the subset, or with a weight of zero.
    effective_size : float
        Kish's effective size: how many equally weighted rows would be as precise. It takes no
        account of clusters.
    notes : tuple of str
    """

    survey: Survey
    n_clusters: int
    n_strata: int
    df: int
    n_lonely: int
    n_outside: int
    effective_size: float
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, bound: BoundModel) -> "SampleDesign | None":
        """Return the model's design, if it has one."""
        survey = bound.specification.survey
        if not survey:
            return None
        design = bound.arrays.design
        return cls(
            survey=survey,
            n_clusters=design.n_clusters,
            n_strata=design.n_strata,
            df=design.df,
            n_lonely=getattr(design, "n_lonely", 0),  # Only a design of clusters counts them.
            n_outside=int((survey.row_weights(bound.frame, quiet=True) == 0).sum()),
            effective_size=design.n / float(np.mean(design.weight**2)),
            notes=tuple(design.notes()),
        )

    def sentences(self) -> list[str]:
        """Describe the design."""
        survey = self.survey
        parts = []
        if survey.weights:
            parts.append(f"weights {survey.weights!r}, worth {self.effective_size:,.0f} equal ones")
        if survey.strata:
            parts.append(f"{self.n_strata:,} strata in {survey.strata!r}")
        if survey.clusters:
            parts.append(f"{self.n_clusters:,} clusters in {survey.clusters!r}")
        parts.append(f"{self.df:,} degrees of freedom")
        lines = [f"Estimates are for the population: {'; '.join(parts)}."]
        if self.n_outside:
            outside = f"are outside {survey.subset!r} or " if survey.subset else ""
            lines.append(f"{self.n_outside:,} rows {outside}have no weight, and are not fitted.")
        return [*lines, *self.notes]


class DesignEffects(NamedTuple):
    """Variances under the design over those of a simple random sample, before any shrinkage."""

    shares: Floats
    profiles: Floats
    gate: Floats


def design_effects(bound: BoundModel, draws: Draws, reference: int) -> DesignEffects:
    """Return the design effects at the posterior mean, in the order of the summary's tables."""
    arrays = bound.arrays.with_gate(baseline=draws.reference)
    with one_blas_thread():
        variance = DesignVariance.at(arrays, draws.x.mean(axis=0))
    # The delta method needs each quantity's derivatives by the active parameters. Those of the
    # profiles are finite differences; their scale cancels in a ratio of variances.
    unit_steps = np.eye(arrays.size)[arrays.active]
    profiles = arrays.profile(np.vstack([variance.x, variance.x + 1e-6 * unit_steps])).values
    profile_slopes = (profiles[1:] - profiles[0]).reshape(len(unit_steps), -1)
    # The gate's coefficients are linear in the parameters.
    beta = bound.matrix.scaling.to_user(arrays.gate.beta(unit_steps))
    gate_slopes = contrasts(beta, reference).reshape(len(unit_steps), -1)
    return DesignEffects(
        shares=variance.share_effects(),
        profiles=variance.effects(profile_slopes),
        gate=variance.effects(gate_slopes),
    )


def imputed_counts(bound: BoundModel) -> tuple[int, pd.Series]:
    """Return how many fitted individuals have gaps in covariates, and the gaps by column."""
    gaps = bound.frame[bound.specification.imputable].isna().iloc[bound.individuals]
    sizes = bound.arrays.design.sizes
    counts = gaps.mul(sizes, axis=0).sum().astype(int).rename("imputed")
    return int(sizes[gaps.any(axis=1)].sum()), counts[counts > 0]


def imputation_sentence(n_rows: int, counts: pd.Series) -> str:
    """Say what was imputed, and on what assumption."""
    most_first = counts.sort_values(ascending=False, kind="stable")
    named = ", ".join(f"{name} ({n:,})" for name, n in most_first.items())
    return (
        f"Covariates are imputed for {n_rows:,} individuals: {named}. This assumes that they are "
        "missing at random: given a person's other covariates and responses, whether a value is "
        "missing says nothing more about it."
    )
