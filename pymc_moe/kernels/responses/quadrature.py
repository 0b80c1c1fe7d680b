"""Sum a likelihood over the Q nodes of a grid."""

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import kernel, log_positive
from pymc_moe.kernels.membership.logit import softmax


@kernel
def integrate(values: Floats, log_weight: Floats) -> Floats:
    """Return log Σ_q exp(log_weight_q + values_kqu), (K, U).

    ``values``, (K, Q, U), is overwritten with each node's share of that sum.
    """
    n_classes, n_nodes, n = values.shape
    out = np.empty((n_classes, n))
    total = np.empty(n)
    for k in range(n_classes):
        for q in range(n_nodes):
            row = values[k, q]
            for i in range(n):
                row[i] += log_weight[q]
        top = out[k]
        softmax(values[k], n, top, total)
        for i in range(n):
            # log_positive turns NaN into a number; 0.0 times it lets it show.
            top[i] += 0.0 * total[i] - log_positive(total[i])
    return out
