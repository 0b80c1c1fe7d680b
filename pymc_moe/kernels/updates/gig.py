"""Generalised inverse Gaussian and gamma draws, on the log scale so that no extreme underflows."""

import math

import numpy as np

from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.compiled import inner_strict_kernel, strict_kernel

# NumPy takes as long to check an array of shapes as to make this many draws one by one.
_FEW = 16


def draw_log_gamma(shape: Floats, rng: np.random.Generator) -> Floats:
    """Draw log G, G ~ Gamma(shape, 1), as log Gamma(shape + 1) − Exponential / shape."""
    noise = rng.standard_exponential(shape.shape)
    if shape.size > _FEW:
        return np.log(rng.standard_gamma(shape + 1.0)) - noise / shape
    gammas = [rng.standard_gamma(value + 1.0) for value in shape.ravel().tolist()]
    return np.log(gammas).reshape(shape.shape) - noise / shape


@inner_strict_kernel
def _wall(log_c: float, d: float) -> tuple[float, float]:
    """Return c(e^d − 1 − d) and its derivative in d. Two such terms make the log density."""
    c = math.exp(log_c)
    if d > 30.0:
        slope = math.exp(log_c + d) - c
        return slope - c * d, slope
    if abs(d) < 1e-5:
        return c * d * d * (0.5 + d / 6.0), c * math.expm1(d)
    return c * (math.expm1(d) - d), c * math.expm1(d)


@inner_strict_kernel
def _tangent(log_a: float, log_b: float) -> tuple[float, float]:
    """Return where a tangent to the log density right of the mode reaches zero, and its decay.

    The log density is −A(e^d − 1 − d) − B(e^−d − 1 + d). The tangent touches about where the
    density has fallen by a factor e.
    """
    # About where A's term alone reaches 1, and where B's does.
    if log_a < -60.0:
        steep = -log_a
    else:
        steep = math.log1p(math.exp(-log_a) + math.sqrt(2.0) * math.exp(-log_a / 2))
    gentle = math.inf if log_b < -60.0 else math.exp(-log_b) + math.sqrt(2.0) * math.exp(-log_b / 2)
    touch = min(steep, gentle)
    drop_a, slope_a = _wall(log_a, touch)
    drop_b, slope_b = _wall(log_b, -touch)
    decay = slope_a - slope_b
    return touch - (drop_a + drop_b) / decay, decay


@inner_strict_kernel
def _draw_one(
    p: float, log_chi: float, log_psi: float, uniform: Floats, used: int
) -> tuple[float, int]:
    """Draw one log v by rejection, with the ``uniform`` draws after the first ``used``.

    Returns the draw, or NaN if the uniforms run out, and how many of them are now used.
    """
    # With ω² = χψ, the larger of A and B is (√(ω² + p²) + |p|) / 2, and their product is ω² / 4.
    log_omega = 0.5 * (log_chi + log_psi)
    log_p = math.log(abs(p)) if p != 0.0 else -math.inf
    top = max(log_omega, log_p)
    omega = math.exp(log_omega - top)
    order = math.exp(log_p - top)
    larger = top + math.log(0.5 * (math.hypot(omega, order) + order))
    smaller = 2.0 * log_omega - math.log(4.0) - larger
    log_a = larger if p >= 0.0 else smaller
    log_b = smaller if p >= 0.0 else larger

    # The envelope is flat from −left to right, and then decays exponentially.
    right, right_decay = _tangent(log_a, log_b)
    left, left_decay = _tangent(log_b, log_a)
    flat = left + right
    while used + 3 <= len(uniform):
        used += 3
        place = uniform[used - 3] * (flat + 1.0 / right_decay + 1.0 / left_decay)
        if place < flat:
            d = place - left
            drop = 0.0  # minus the envelope's log
        else:
            drop = -math.log1p(-uniform[used - 2])
            if place < flat + 1.0 / right_decay:
                d = right + drop / right_decay
            else:
                d = -left - drop / left_decay
        if uniform[used - 1] < math.exp(drop - _wall(log_a, d)[0] - _wall(log_b, -d)[0]):
            return math.log(2.0) + log_a - log_psi + d, used
    return math.nan, used + 3


@strict_kernel
def _fill(
    p: Floats, log_chi: Floats, log_psi: Floats, gamma: Floats, uniform: Floats, out: Floats
) -> bool:
    """Draw the entries of ``out`` that are NaN; return whether the uniforms were enough.

    ``log_chi``, ``gamma`` and ``out`` are (R, C). Where ``gamma`` holds a Gamma(−p) draw, and not
    zero, the first try is v = χ / (2·gamma), which is accepted with probability exp(−ψv/2).
    """
    # The first uniforms, one for each entry, serve the first tries.
    used = out.size
    for row in range(out.shape[0]):
        for column in range(out.shape[1]):
            entry_log_chi = log_chi[row, column]
            if not math.isfinite(p[row] + entry_log_chi + log_psi[row]):
                raise FloatingPointError("A GIG parameter is not finite.")
            if gamma[row, column] > 0.0:
                log_v = entry_log_chi - math.log(2.0 * gamma[row, column])
                chance = math.exp(-0.5 * math.exp(log_psi[row] + log_v))
                if uniform[row * out.shape[1] + column] < chance:
                    out[row, column] = log_v
                gamma[row, column] = 0.0
            if math.isnan(out[row, column]):
                out[row, column], used = _draw_one(
                    p[row], entry_log_chi, log_psi[row], uniform, used
                )
    return used <= len(uniform)


def draw_log_gig(p: Floats, log_chi: Floats, log_psi: Floats, rng: np.random.Generator) -> Floats:
    """Draw log v, where v has density ∝ v^(p−1) exp(−(χ/v + ψv)/2).

    At distance d from its mode, log v has the concave log density
    −A(e^d − 1 − d) − B(e^−d − 1 + d), with A − B = p and AB = χψ/4. Draws are by rejection from a
    flat centre with exponential tails (Devroye 2014), whose cost is bounded over all parameters.
    If all rows have the same p, below −0.2, each entry first gets one cheap try from an inverse
    gamma, which seldom fails where χψ is small.

    Parameters
    ----------
    p, log_psi : (R,)
    log_chi : (R, C)

    Returns
    -------
    (R, C)
    """
    out = np.full(log_chi.shape, np.nan)
    gamma = np.zeros(log_chi.shape)
    orders = p.tolist()
    # With a smaller shape a gamma could underflow.
    if len(set(orders)) == 1 and orders[0] < -0.2:
        rng.standard_gamma(-orders[0], out=gamma)
    is_full = False
    while not is_full:
        is_full = _fill(p, log_chi, log_psi, gamma, rng.random(4 * out.size + 12), out)
    return out
