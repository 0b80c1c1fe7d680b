"""The information: minus the Hessian of the log likelihood and the experts' prior."""

from dataclasses import dataclass, field

import numpy as np

from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.updates import hamiltonian
from pymc_moe.kernels.updates.cross_products import normal_equations
from pymc_moe.model.mixture import Mixture

_N_PROBES = 48


def _of_gate(arrays: Mixture, x: Floats) -> Floats:
    """Return the gate's block, (K, P, K, P): the multinomial logit's, less that of membership."""
    rows, (n_classes, n_columns) = arrays.rows, arrays.gate.index.shape
    chance, member = arrays.chance(x), np.empty((n_classes, len(rows.weight)))
    arrays.classify(x, member)
    out = np.zeros((n_classes, n_columns, n_classes, n_columns))
    for j, k in zip(*np.triu_indices(n_classes, 1), strict=True):
        # Each pair of classes adds to their contrast alone. The two parts keep weights positive.
        own, lost = (rows.weight * p[j] * p[k] for p in (chance, member))
        half = np.tril(
            normal_equations(rows.x, own, own)[0] - normal_equations(rows.x, lost, own)[0]
        )
        block = half + np.tril(half, -1).T
        out[j, :, k] = out[k, :, j] = -block
        out[j, :, j] += block
        out[k, :, k] += block
    return out


def measure_curvature(arrays: Mixture, x: Floats, n: int | None = None) -> Floats:
    """Return minus the Hessian of ``arrays.log_target`` at ``x``, over the first n parameters.

    Where the gate is a plain multinomial logit, only the experts need differences of the gradient.
    """
    if n == 0:
        return np.empty((0, 0))
    is_plain = not (arrays.rows.completions or arrays.adjustment or arrays.gate.has_offset)
    known = _of_gate(arrays, x).reshape(arrays.gate.index.size, -1) if is_plain else None
    return hamiltonian.curvature(arrays.log_target, x, 1e-5 * arrays.units[:n], known)


def _diagonal(arrays: Mixture, x: Floats, at: slice, rng: np.random.Generator) -> Floats:
    """Estimate some of the diagonal from a few random directions (Bekas and others 2007).

    Too small an entry would shorten every step, so none is less than its standard error.
    """
    if not len(step := 1e-5 * arrays.units[at]):
        return step
    gradient, found = arrays.log_target(x)[1], []
    for signs in rng.choice([-1.0, 1.0], (_N_PROBES, len(step))):
        moved = x.copy()
        moved[at] += signs * step
        found.append((gradient - arrays.log_target(moved)[1])[at] * signs / step)
    return np.maximum(np.abs(np.mean(found, axis=0)), np.std(found, axis=0) / _N_PROBES**0.5)


@dataclass(frozen=True, eq=False)
class Information:
    """A matrix that is ``dense`` over its first parameters, and diagonal over the ``rest``."""

    dense: Floats
    rest: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def measure(cls, arrays: Mixture, x: Floats, rng: np.random.Generator) -> "Information":
        """Return the curvature over the parameters that move jointly."""
        n = arrays.sampler_plan.n_dense
        rest = slice(n, arrays.sampler_plan.n_joint)
        return cls(measure_curvature(arrays, x, n), _diagonal(arrays, x, rest, rng))

    def __len__(self) -> int:
        return len(self.dense) + len(self.rest)

    def diagonal(self) -> Floats:
        """Return it."""
        return np.append(self.dense.diagonal(), self.rest)

    def definite(self) -> "Information":
        """Return it with no negative eigenvalue."""
        dense = hamiltonian.make_semidefinite(self.dense) if self.dense.size else self.dense
        return Information(dense, self.rest)

    def towards(self, other: "Information", weight: float) -> "Information":
        """Return a weighted average of the two."""
        pairs = (self.dense, other.dense), (self.rest, other.rest)
        return Information(*(ours + weight * (theirs - ours) for ours, theirs in pairs))

    def take(self, places: Ints) -> "Information":
        """Return that of some parameters, of which the dense ones come first."""
        first, later = places[places < (n := len(self.dense))], places[places >= n]
        return Information(self.dense[first].take(first, axis=1), self.rest[later - n])

    def block(self, at: Ints) -> Floats:
        """Return these rows and columns, in any order."""
        if not len(self.rest):
            return self.dense.take(at, axis=0).take(at, axis=1)
        out, (inside,) = np.diag(self.diagonal()[at]), (at < len(self.dense)).nonzero()
        out[np.ix_(inside, inside)] = self.dense[np.ix_(at[inside], at[inside])]
        return out
