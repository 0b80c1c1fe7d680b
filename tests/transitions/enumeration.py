"""The likelihood of a small panel, as a sum over every path, straight from the user's rows."""

from itertools import product

import numpy as np
from scipy.special import expit, softmax

WAVES = [2001, 2003, 2005]


def log_likelihood(data, beta, leaving, item_logits, intercepts=None, labels=None):
    """Return that of three classes, with the gate "x", transitions "w" and items "a" and "b".

    ``intercepts`` are the schools'. ``labels`` is a column of known classes, 0, 1 or 2.
    """
    moves = np.zeros((3, 3, 2))
    moves[~np.eye(3, dtype=bool)] = leaving.reshape(6, 2)
    p = expit(item_logits.reshape(3, 2))
    total = 0.0
    for _, unit in data.groupby("id"):
        logits = beta.reshape(3, 2) @ [1, unit["x"].iloc[0]]
        if intercepts is not None:
            logits += intercepts.reshape(3, 3)[:, unit["school"].iloc[0]]
        waves = unit.set_index("wave").reindex(WAVES)
        y = waves[["a", "b"]].to_numpy()
        w = waves["w"].ffill().bfill().to_numpy()
        known = np.full(3, np.nan) if labels is None else waves[labels].to_numpy()
        likelihood = 0.0
        for path in product(range(3), repeat=3):
            if not (np.isnan(known) | (known == path)).all():
                continue
            chance = softmax(logits)[path[0]]
            for t in (1, 2):
                chance *= softmax(moves[path[t - 1]] @ [1, w[t]])[path[t]]
            yes = p[list(path)]
            likelihood += chance * np.nanprod(y * yes + (1 - y) * (1 - yes))
        total += np.log(likelihood)
    return total


def assert_same_density(ours, enumerated, x):
    """Compare a function that returns a value and a gradient with one that returns the value."""
    value, gradient = ours(x)
    np.testing.assert_allclose(value, enumerated(x), rtol=1e-9)
    for direction in np.random.default_rng(1).standard_normal((3, len(x))):
        slope = (enumerated(x + 1e-5 * direction) - enumerated(x - 1e-5 * direction)) / 2e-5
        np.testing.assert_allclose(gradient @ direction, slope, rtol=1e-5)
