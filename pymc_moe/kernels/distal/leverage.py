"""Find the coefficients that rest on a handful of individuals.

Shapes: N rows, K classes, p covariates, P coefficients over all classes.
"""

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints

# If a level with a coefficient of its own has m members, each has a leverage of 1 / m. So this
# marks levels with up to four.
_HIGH_LEVERAGE = 0.249


def _solved(x: Floats, members: Floats, index: Ints) -> Floats:
    """Return (X'WX)⁻¹, (P, P), of the regression in which each row appears once in every class."""
    information = np.zeros((index.max() + 1,) * 2)
    for places, weight in zip(index, members.T, strict=True):
        information[np.ix_(places, places)] += (x.T * weight) @ x
    return np.linalg.pinv(information, rtol=1e-12, hermitian=True)


def rests_on_few(
    x: Floats, membership: Floats, count: Floats, index: Ints, to_user: Floats
) -> Flags:
    """Flag the coefficients, (K, p), that owe most of their variance to a level of under 5 people.

    Such a coefficient gives away those individuals' outcomes. And the fit follows them so closely
    that their residuals, from which a sandwich variance is made, are near zero.

    Parameters
    ----------
    x : (N, p), standardised, the intercept first
    membership : (N, K), the class probabilities
    count : (N,), how many individuals each row stands for
    index : (K, p), each class's places among the coefficients
    to_user : (p, p), such that ``coefficients @ to_user`` is in the user's coding
    """
    is_indicator = np.array([len(np.unique(column.round(9))) <= 2 for column in x.T])
    if is_indicator.sum() == 1:
        # That is the intercept, so no covariate has levels.
        return np.zeros(index.shape, dtype=bool)
    members = membership * count[:, None]
    indicators = x[:, is_indicator]
    among_indicators = _solved(indicators, members, index[:, is_indicator])
    inverse = _solved(x, members, index)

    variance = np.zeros(index.shape)
    from_few = np.zeros(index.shape)
    for k, places in enumerate(index):
        block = among_indicators[np.ix_(places[is_indicator], places[is_indicator])]
        leverage = membership[:, k] * np.vecdot(indicators @ block, indicators)
        # How each row's outcome in this class moves every class's coefficients, (N, K, p).
        effects = (x @ inverse[places])[:, index] @ to_user
        variance += np.tensordot(members[:, k], effects**2, axes=1)
        from_few += np.tensordot(members[:, k] * (leverage > _HIGH_LEVERAGE), effects**2, axes=1)
    return from_few > variance / 2
