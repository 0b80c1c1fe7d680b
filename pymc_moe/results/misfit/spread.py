"""Tell dependence that runs through many items from that of a few pairs."""

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.captions import Captions
from pymc_moe.results.remedies import trait_items

# The dependence is spread if this many pairs carry it, in effect: nearly the six of four items.
_FEWEST_PAIRS = 4.5
# More items than this are counted, and not named.
_MOST_NAMED = 6


def _signed_roots(table: pd.DataFrame, items: pd.Index) -> Floats:
    """Return each pair's z, (J, J): the root of its χ² in ``table``, with its estimate's sign.

    Of the cells (j, l) and (l, j) of the J ``items``, a pair fills only one. The other is zero, as
    are those of pairs with no estimate.
    """
    pairs = table[table["kind"] == PAIR].dropna(subset="estimate")
    roots = (np.sign(pairs["estimate"]) * pairs["statistic"] ** 0.5).to_numpy()
    first = items.get_indexer(pairs.index.get_level_values(0))
    second = items.get_indexer(pairs.index.get_level_values(1))
    is_among_items = (first >= 0) & (second >= 0)
    z = np.zeros((len(items), len(items)))
    z[first[is_among_items], second[is_among_items]] = roots[is_among_items]
    return z


def trait_advice(bound: BoundModel, table: pd.DataFrame) -> str:
    """Suggest a trait if one would explain the pairs in the ``table`` of ``misfit``.

    Loadings λ give pair (j, l) a score in proportion to λ_j λ_l, so the matrix of signed roots of
    the χ² gets one large eigenvalue. Noise among J items reaches about 2√J.
    """
    items = pd.Index(trait_items(bound), dtype=object)
    z = _signed_roots(table, items)
    if not z.any():
        return ""
    eigenvalues, eigenvectors = np.linalg.eigh(z + z.T)
    if eigenvalues[-1] < 2 * len(items) ** 0.5 + 3:
        return ""

    # The eigenvalue is a sum over the pairs, and this is how many of them carry it, in effect.
    loadings = eigenvectors[:, -1]
    by_pair = z * np.outer(loadings, loadings)
    if by_pair.sum() ** 2 / (by_pair**2).sum() < _FEWEST_PAIRS:
        return ""

    involved = items[loadings**2 > 0.1 * (loadings**2).max()].map(Captions.of(bound).variable)
    named = joined(list(involved)) if len(involved) <= _MOST_NAMED else f"{len(involved)} items"
    return (
        f"The dependence is spread over many pairs, among {named}, as when people differ by degree "
        "within a class or a class is missing. Compare with trait=True."
    )
