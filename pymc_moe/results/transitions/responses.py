"""What a panel's fit expects of each row's responses, from the covariates alone."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.frames import as_frame
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.posterior.draws import interval
from pymc_moe.kernels.threads import one_blas_thread
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.mixture import Mixture
from pymc_moe.results.coded_rows import CodedRows
from pymc_moe.results.transitions.flows import occupancy, prior_flows
from pymc_moe.validation import check_probability

# At most about so many values are held at a time: draws × records × outcomes.
_CHUNK = 10_000_000


def _expectations(mixture: Mixture, x: Floats) -> Floats:
    """Return Σ_k P(class k at the record's wave | covariates) E_k[y], (S, M, outcomes).

    That is for each of the S draws in ``x``, (S, D), and each of the M records: one unit's
    responses at one wave.
    """
    observations = mixture.observations
    row = observations.rows.of_individual[observations.owner]
    families = list(zip(mixture.experts, mixture.slices, observations.records, strict=True))
    by_draw = []
    with one_blas_thread():
        for draw, flows in zip(x, prior_flows(mixture, x, by_row=True), strict=True):
            chance = occupancy(flows)[:, observations.wave, row]
            means = [family.expected(draw[places], records) for family, places, records in families]
            by_draw.append(np.einsum("km,kmj->mj", chance, np.concatenate(means, axis=2)))
    return np.array(by_draw)


def expected_at_waves(
    bound: BoundModel, data: Any, x: Floats, names: list[str], level: float
) -> pd.DataFrame:
    """Return the "mean", "lower" and "upper" of each outcome in ``names``, for each row of data.

    A row's class depends on its unit's covariates up to its wave, so new rows need the columns of
    the unit and of the wave. Their responses are not read.
    """
    check_probability(level=level)
    spec = bound.specification
    if data is not None:
        unread = [name for name in spec.responses if name not in spec.covariates]
        data = as_frame(data).drop(columns=[spec.labels], errors="ignore")
        data = data.assign(**dict.fromkeys(unread, np.nan))
    coded = CodedRows.read(bound, data)
    columns = pd.MultiIndex.from_product(
        [["mean", "lower", "upper"], names], names=[None, "response"]
    )
    table = np.full((len(coded.index), len(columns)), np.nan)
    if len(coded.positions):
        observations = coded.arrays.observations
        n_units = len(observations.pattern)
        n_batches = min(1 + len(coded.positions) * len(x) * len(names) // _CHUNK, n_units)
        for units in np.array_split(np.arange(n_units), n_batches):
            records, _ = observations.records_of(units)
            values = _expectations(coded.arrays.subset(units), x)
            lower, upper = interval(values, level)
            table[coded.positions[records]] = np.hstack([values.mean(axis=0), lower, upper])
    return pd.DataFrame(table, coded.index, columns)
