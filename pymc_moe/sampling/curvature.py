"""The information: minus the Hessian of the log likelihood plus the experts' log prior.

Shapes: K classes, and P columns of the gate's model matrix.
"""

from dataclasses import dataclass, field

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.kernels.updates.cross_products import normal_equations
from pymc_moe.model.mixture import Mixture

# The random directions from which a diagonal is estimated.
_N_PROBES = 48
# The step of a finite difference, in each parameter's own unit.
_STEP = 1e-5


def _gate_information(arrays: Mixture, x: Floats) -> Floats:
    """Return the information of the gate's coefficients, (K, P, K, P).

    For classes j ≠ k the block is −Σ_i w_i (π_ij π_ik − m_ij m_ik) x_i x_i', where π and m are the
    classes' probabilities before and after the responses. Each row of blocks sums to zero.
    """
    rows = arrays.rows
    n_classes, n_columns = arrays.gate.index.shape
    chance = arrays.chance(x)
    membership = np.empty((n_classes, len(rows.weight)))
    arrays.classify(x, membership)
    out = np.zeros((n_classes, n_columns, n_classes, n_columns))
    for j, k in zip(*np.triu_indices(n_classes, 1), strict=True):
        # The kernel needs positive weights, so the two parts are summed apart. It fills only the
        # lower triangle, and its second result is not needed.
        complete = rows.weight * chance[j] * chance[k]
        lost = rows.weight * membership[j] * membership[k]
        with_known_classes, _ = normal_equations(rows.x, complete, complete)
        lost_by_doubt, _ = normal_equations(rows.x, lost, complete)
        lower = np.tril(with_known_classes - lost_by_doubt)
        block = lower + np.tril(lower, -1).T
        out[j, :, k] = out[k, :, j] = -block
        out[j, :, j] += block
        out[k, :, k] += block
    return out


def measure_curvature(arrays: Mixture, x: Floats, n: int | None = None) -> Floats:
    """Return minus the Hessian of ``arrays.log_target`` at ``x``, over the first n parameters.

    By default that is all of them. Where the gate is a plain multinomial logit, its block has a
    formula, and only the other parameters need differences of the gradient.
    """
    if n == 0:
        return np.empty((0, 0))
    is_plain = not (arrays.rows.completions or arrays.adjustment or arrays.gate.has_offset)
    gate_block = None
    if is_plain:
        gate_block = _gate_information(arrays, x).reshape(arrays.gate.index.size, -1)
    return hamiltonian.curvature(arrays.log_target, x, _STEP * arrays.units[:n], gate_block)


def _estimate_diagonal(
    arrays: Mixture, x: Floats, places: slice, rng: np.random.Generator
) -> Floats:
    """Estimate the information's diagonal at ``places`` from a few random directions.

    For a matrix H and a vector s of random signs, the mean of s ⊙ Hs is H's diagonal (Bekas and
    others 2007). Too small an entry would shorten every step of a Hamiltonian trajectory, so none
    is less than its standard error.
    """
    step = _STEP * arrays.units[places]
    if not len(step):
        return step
    _, gradient = arrays.log_target(x)
    estimates = []
    for signs in rng.choice([-1.0, 1.0], (_N_PROBES, len(step))):
        moved = x.copy()
        moved[places] += signs * step
        _, moved_gradient = arrays.log_target(moved)
        estimates.append((gradient - moved_gradient)[places] * signs / step)
    standard_error = np.std(estimates, axis=0) / _N_PROBES**0.5
    return np.maximum(np.abs(np.mean(estimates, axis=0)), standard_error)


@dataclass(frozen=True, eq=False)
class Information:
    """An information matrix that is dense over its first parameters, and diagonal over the others.

    Attributes
    ----------
    dense : (n, n), the block of the first n parameters
    rest : the diagonal entries of the others
    """

    dense: Floats
    rest: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def measure(cls, arrays: Mixture, x: Floats, rng: np.random.Generator) -> "Information":
        """Return the curvature over the parameters that move jointly."""
        n_dense = arrays.sampler_plan.n_dense
        rest = slice(n_dense, arrays.sampler_plan.n_joint)
        return cls(measure_curvature(arrays, x, n_dense), _estimate_diagonal(arrays, x, rest, rng))

    def __len__(self) -> int:
        return len(self.dense) + len(self.rest)

    def diagonal(self) -> Floats:
        """Return the diagonal of the whole matrix."""
        return np.append(self.dense.diagonal(), self.rest)

    def definite(self) -> "Information":
        """Return the matrix with no negative eigenvalue."""
        dense = hamiltonian.make_semidefinite(self.dense) if self.dense.size else self.dense
        return Information(dense, self.rest)

    def towards(self, other: "Information", weight: float) -> "Information":
        """Return an average of the two matrices, in which ``other`` has this ``weight``."""
        return Information(
            self.dense + weight * (other.dense - self.dense),
            self.rest + weight * (other.rest - self.rest),
        )

    def take(self, places: Ints) -> "Information":
        """Return the information of the parameters at ``places``, which lists dense ones first."""
        n_dense = len(self.dense)
        in_dense = places[places < n_dense]
        in_rest = places[places >= n_dense] - n_dense
        return Information(self.dense[in_dense].take(in_dense, axis=1), self.rest[in_rest])

    def block(self, places: Ints) -> Floats:
        """Return the square matrix of the rows and columns at ``places``, in any order."""
        if not len(self.rest):
            return self.dense.take(places, axis=0).take(places, axis=1)
        out = np.diag(self.diagonal()[places])
        (inside,) = (places < len(self.dense)).nonzero()
        out[np.ix_(inside, inside)] = self.dense[np.ix_(places[inside], places[inside])]
        return out
