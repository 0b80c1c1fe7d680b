"""A reversible update where the full conditional has no closed form."""

from collections.abc import Callable

import numpy as np

from pymc_moe.kernels.arrays import Floats

# For B independent points, (B, d): the log density, its gradient, and a definite information.
Objective = Callable[[Floats], tuple[Floats, Floats, Floats]]

_DOF, _LONGEST_STEP = 12.0, 3.0
# No test holds a rough step back. Where the density is flat, it could go until exp overflows.
_FARTHEST = 30.0


def definite(information: Floats) -> Floats:
    """Return matrices, (B, d, d), with each eigenvalue's size, which turns a saddle into a peak."""
    if not np.isfinite(information).all():
        information = np.nan_to_num(information).clip(-1e300, 1e300)
    scale = np.sqrt(np.abs(np.einsum("bii->bi", information)) + 1e-8)
    scale = scale[:, None] * scale[..., None]
    values, vectors = np.linalg.eigh((information / scale).clip(-1e3, 1e3))
    return (vectors * np.abs(values).clip(1e-9)[:, None]) @ vectors.swapaxes(1, 2) * scale


def _inverse_root(information: Floats) -> Floats:
    """Return R with R'R = information⁻¹, (B, d, d)."""
    scale = 1.0 / np.sqrt(np.einsum("bii->bi", information))
    scaled = information * scale[:, None] * scale[..., None] + 1e-10 * np.eye(scale.shape[1])
    return np.linalg.inv(np.linalg.cholesky(scaled)) * scale[:, None]


def _mode(objective: Objective, x: Floats, near: float = 2.0) -> tuple[Floats, Floats]:
    """Return the mode by damped Newton steps from ``x``, and :func:`_inverse_root` there."""
    found, length = objective(x), np.ones(len(x))
    for _ in range(60):
        root = _inverse_root(found[2])
        white = np.einsum("bij,bj->bi", root, found[1])
        step = np.einsum("bij,bi->bj", root, white)
        # So near the mode, one more step lands on it and the information hardly changes.
        if (white**2).sum(axis=1).max() < near:
            return x + step, root
        step *= (length / np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1.0))[:, None]
        trial = objective(x + step)
        is_better = trial[0] > found[0]
        x, length = x + step * is_better[:, None], np.where(is_better, 1.0, length / 4)
        for old, new in zip(found, trial, strict=True) if not is_better.all() else ():
            new[~is_better] = old[~is_better]
        found = trial
    return x, root


def laplace_step(
    objective: Objective,
    start: Floats,
    current: Floats,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Floats:
    """Propose from a Student-t at each mode, and accept each by its own Metropolis test.

    The search begins at ``start``, which must not depend on ``current``. The proposal's heavy tails
    let a chain that is far off return in one step. A rough step, which is not exact, is a normal
    draw after a search from ``current``, and costs a third as much.
    """
    with np.errstate(all="ignore"):
        if is_rough:
            mode, root = _mode(objective, current.copy(), 5.0 * current.shape[1])
            moved = mode + np.einsum("bij,bi->bj", root, rng.standard_normal(mode.shape))
            is_near = (np.abs(moved - start) < _FARTHEST).all(axis=1, keepdims=True)
            return np.where(is_near, moved, start)
        mode, root = _mode(objective, start)
        noise = rng.standard_normal(mode.shape)
        noise /= np.sqrt(rng.chisquare(_DOF, (len(mode), 1)) / _DOF)
        proposal = mode + np.einsum("bij,bi->bj", root, noise)
        before = np.linalg.solve(root.swapaxes(1, 2), (current - mode)[..., None])[..., 0]
        forward, backward = (np.log1p((own**2).sum(axis=1) / _DOF) for own in (noise, before))
        change = objective(proposal)[0] - objective(current)[0]
        change += 0.5 * (_DOF + mode.shape[1]) * (forward - backward)
    return np.where((change > -rng.standard_exponential(len(mode)))[:, None], proposal, current)
