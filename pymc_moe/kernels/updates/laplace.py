"""A reversible update where the full conditional has no closed form."""

from collections.abc import Callable

import numpy as np

from pymc_moe.kernels.arrays import Floats

# For B independent points, (B, d): the log density, its gradient, and a definite information.
Objective = Callable[[Floats], tuple[Floats, Floats, Floats]]

# The degrees of freedom of the Student-t proposal.
_DOF = 12.0
# The most that one Newton step changes any parameter.
_LONGEST_STEP = 3.0
# How far from ``start`` a rough step may end. No Metropolis test holds it back, so where the
# density is flat it could otherwise go on until exp overflows.
_FARTHEST = 30.0


def definite(information: Floats) -> Floats:
    """Make each eigenvalue of matrices, (B, d, d), positive, which turns a saddle into a peak."""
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
    """Return the modes, (B, d), by damped Newton steps from ``x``, and R with R'R = information⁻¹.

    The search ends once every step's squared length, in standard errors, is less than ``near``.
    """
    value, gradient, information = objective(x)
    damping = np.ones(len(x))
    for _ in range(60):
        root = _inverse_root(information)
        white = np.einsum("bij,bj->bi", root, gradient)
        step = np.einsum("bij,bi->bj", root, white)
        # So near the mode, one more step lands on it and the information hardly changes.
        if (white**2).sum(axis=1).max() < near:
            return x + step, root
        step *= (damping / np.maximum(np.abs(step).max(axis=1) / _LONGEST_STEP, 1.0))[:, None]
        new_value, new_gradient, new_information = objective(x + step)
        # A point that did not gain stays, and next tries a shorter step.
        is_better = new_value > value
        x = x + step * is_better[:, None]
        damping = np.where(is_better, 1.0, damping / 4)
        if not is_better.all():
            stays = ~is_better
            new_value[stays] = value[stays]
            new_gradient[stays] = gradient[stays]
            new_information[stays] = information[stays]
        value = new_value
        gradient = new_gradient
        information = new_information
    return x, root


def laplace_step(
    objective: Objective,
    start: Floats,
    current: Floats,
    rng: np.random.Generator,
    is_rough: bool = False,
) -> Floats:
    """Propose from a Student-t at each mode, and accept each by its own Metropolis test.

    ``start`` and ``current`` are (B, d). The search begins at ``start``, which must not depend on
    ``current``. The proposal's heavy tails let a chain that is far off return in one step.

    With ``is_rough`` the step is a normal draw at the mode, after a search from ``current``, with
    no test. That is not exact, and costs a third as much.
    """
    with np.errstate(all="ignore"):
        if is_rough:
            mode, root = _mode(objective, current.copy(), near=5.0 * current.shape[1])
            moved = mode + np.einsum("bij,bi->bj", root, rng.standard_normal(mode.shape))
            is_near = (np.abs(moved - start) < _FARTHEST).all(axis=1, keepdims=True)
            return np.where(is_near, moved, start)
        mode, root = _mode(objective, start)
        noise = rng.standard_normal(mode.shape)
        noise /= np.sqrt(rng.chisquare(_DOF, (len(mode), 1)) / _DOF)
        proposal = mode + np.einsum("bij,bi->bj", root, noise)
        # The noise that would have proposed the current point.
        noise_back = np.linalg.solve(root.swapaxes(1, 2), (current - mode)[..., None])[..., 0]
        forward = np.log1p((noise**2).sum(axis=1) / _DOF)
        backward = np.log1p((noise_back**2).sum(axis=1) / _DOF)
        log_ratio = objective(proposal)[0] - objective(current)[0]
        log_ratio += 0.5 * (_DOF + mode.shape[1]) * (forward - backward)
    is_accepted = log_ratio > -rng.standard_exponential(len(mode))
    return np.where(is_accepted[:, None], proposal, current)
