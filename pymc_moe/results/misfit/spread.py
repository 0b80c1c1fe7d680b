"""Tell dependence that runs through many items from that of a few pairs."""

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.captions import Captions
from pymc_moe.results.remedies import trait_items

# A pattern is spread if it rests on as many pairs as four items have, or nearly.
_FEWEST_PAIRS, _MOST_NAMED = 4.5, 6


def trait_advice(bound: BoundModel, table: pd.DataFrame) -> str:
    """Suggest a trait if one would explain the pairs in the ``table`` of ``misfit``.

    Loadings λ give pair (j, l) a score in proportion to λ_j λ_l, so the matrix of signed roots of
    the χ² gets one large eigenvalue. Noise among J items reaches about 2√J.
    """
    items = pd.Index(trait_items(bound), dtype=object)
    pairs = table[table["kind"] == PAIR].dropna(subset="estimate")
    first, second = (items.get_indexer(pairs.index.get_level_values(side)) for side in (0, 1))
    if not (is_kept := (first >= 0) & (second >= 0)).any():
        return ""
    z = np.zeros((len(items), len(items)))
    z[first[is_kept], second[is_kept]] = (np.sign(pairs["estimate"]) * pairs["statistic"] ** 0.5)[
        is_kept
    ]
    values, vectors = np.linalg.eigh(z + z.T)
    parts = z * np.outer(loading := vectors[:, -1], loading)
    if (
        values[-1] < 2 * len(items) ** 0.5 + 3
        or parts.sum() ** 2 < _FEWEST_PAIRS * (parts**2).sum()
    ):
        return ""
    involved = items[loading**2 > 0.1 * (loading**2).max()].map(Captions.of(bound).variable)
    named = joined(list(involved)) if len(involved) <= _MOST_NAMED else f"{len(involved)} items"
    return (
        f"The dependence is spread over many pairs, among {named}, as when people differ by degree "
        "within a class or a class is missing. Compare with trait=True."
    )
