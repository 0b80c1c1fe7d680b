"""Keep the variances with which a stored survey design was fitted."""

from dataclasses import replace

import numpy as np

from pymc_moe.data.replicate_scales import replicate_scales
from pymc_moe.data.replicates import Factors, read_factors
from pymc_moe.data.survey import Survey
from pymc_moe.data.units import first_rows, unit_codes
from pymc_moe.kernels.arrays import Floats
from pymc_moe.output.saved.migrations.stored import Stored


def _version_3_scales(factors: Floats, survey: Survey) -> Floats:
    """Return each replicate's scale c in format 3, from ``factors``, (individuals, replicates).

    A factor is what a replicate multiplies an individual's weight by. A jackknife's scales were
    set so that Σ c (factor − 1)² = 1 for each dropped cluster.
    """
    n_replicates = factors.shape[1]
    if survey.scale is not None:
        return np.full(n_replicates, survey.scale)
    if survey.method == "jackknife":
        dropped = factors < 0.5
        mean = dropped.T @ factors / dropped.sum(axis=0)[:, None]
        return 1.0 / ((mean - 1.0) ** 2).sum(axis=1)
    if survey.method == "sdr":
        scale = 4 / n_replicates
    elif survey.method == "bootstrap":
        scale = 1 / (n_replicates - 1)
    else:
        # Half samples, with or without Fay's coefficient.
        scale = 1 / n_replicates / (1 - (survey.fay or 0.0)) ** 2
    return np.full(n_replicates, scale)


def _gives(survey: Survey, factors: Factors, scales: Floats, tolerance: float = 1e-9) -> bool:
    """Return whether a design is accepted today, and has these scales to a relative tolerance."""
    try:
        todays_scales = replicate_scales(factors.values, factors.weight, survey)
    except ValueError:
        return False
    return np.allclose(todays_scales, scales, rtol=tolerance, atol=0.0)


def from_version_3(stored: Stored) -> Stored:
    """Write out the replicates' scales, where the method now gives others or is refused."""
    frame, spec, doubts = stored
    survey = spec.survey
    if survey is None or not survey.replicates:
        return stored
    individuals = frame.iloc[first_rows(unit_codes(frame, spec.unit))]
    factors = read_factors(individuals, survey, np.zeros(len(individuals), dtype=bool))
    scales = _version_3_scales(factors.values, survey)
    if _gives(survey, factors, scales):
        return stored
    kept = replace(survey, scale=scales.tolist())
    if not _gives(kept, factors, scales):
        kept = replace(kept, method="other", fay=None)
    if not _gives(survey, factors, scales, tolerance=0.05):
        doubt = (
            f"This fit keeps the scale of its replicates, {np.median(scales):.3g}, which "
            f"method={survey.method!r} no longer gives for these weights. Check it against the "
            "survey's documentation, and if it differs, fit the model again."
        )
        doubts = [*doubts, doubt]
    return Stored(frame, replace(spec, survey=kept), doubts)
