"""Weights that undo errors of classification (Bolck, Croon and Hagenaars 2004; Vermunt 2010)."""

import copy

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats

_MOST_FEATURES = 12
# Everyone's weight in a class that is set aside: enough for its equations to have a solution.
_TRACE = 1e-7


def _by_class(chance: Floats, features: Floats) -> Floats:
    return (chance[:, :, None] * features[:, None]).reshape(len(chance), -1)


class Correction:
    """Weights W, (N, K), such that a total over rows weighted by W_k is one over true class k.

    The ``membership`` r, (N, K), uses all that the model knows of a row. The ``assignment`` a uses
    its responses alone, so that given the class it says nothing of an outcome. With a single
    constant feature, W = a D⁻¹, where D_ks = Σ r_k a_s / Σ r_k.

    Errors differ between rows that answered different items. So W is the combination of a ⊗ f that
    meets Σ W_j r_k f = [j = k] Σ r_k f for each of the ``features`` f, (N, F), the constant first.
    It is then unbiased for any outcome whose mean in each class is linear in them. All sums are
    weighted by ``weight``, (N,).
    """

    def __init__(
        self, membership: Floats, assignment: Floats, features: Floats, weight: Floats
    ) -> None:
        n_classes, self._width = membership.shape[1], features.shape[1]
        # A class with less than one member can bias no other, but undoing it would add much noise.
        self._is_present = np.maximum(membership.sum(axis=0), weight @ membership) >= 1.0
        if not self._is_present.all():
            membership = membership * self._is_present
            assignment = assignment * self._is_present
        self._known, seen = _by_class(membership, features), _by_class(assignment, features)
        self._seen = seen * weight[:, None]
        self._moments = self._known.T @ self._seen
        # Classes that cannot be told apart at all get huge weights, and so huge intervals.
        self._inverse = np.linalg.inv(self._moments + 1e-11 * weight.sum() * np.eye(seen.shape[1]))
        totals = np.eye(n_classes).repeat(self._width, axis=0) * (weight @ self._known)[:, None]
        self.weights = seen @ (self._inverse @ totals)
        self.membership, self.sizes = membership, weight @ membership
        self._total = weight.sum()
        self._is_aside = np.zeros(n_classes, dtype=bool)

    def setting_aside(self, is_aside: Flags) -> "Correction":
        """Return a copy in which some classes, (K,), add no noise to what all classes share."""
        other = copy.copy(self)
        other._is_aside = is_aside
        other.weights = np.where(is_aside, _TRACE, self.weights)
        other.membership = np.where(is_aside, _TRACE, self.membership)
        other.sizes = np.where(is_aside, _TRACE * self._total, self.sizes)
        return other

    def influence(self, k: int, values: Floats) -> Floats:
        """Return each row's influence, (N, D), on the total of W_k times ``values``, (N, D).

        It allows for the errors of classification being estimated from the same rows.
        """
        if self._is_aside[k]:
            return _TRACE * values
        slopes = self._inverse.T @ (self._seen.T @ values)
        own = slice(k * self._width, (k + 1) * self._width)
        residuals = values - self._known @ slopes
        return self.weights[:, k, None] * residuals + self._known[:, own] @ slopes[own]

    @property
    def separation(self) -> float:
        """The part of the least clear contrast between classes that the assignment keeps.

        It is D's smallest eigenvalue: 1 if the responses settle each class, 0 if they say nothing.
        Empty classes are left out.
        """
        errors = self._moments[:: self._width, :: self._width] / (self.sizes[:, None] + 1e-300)
        errors = errors[np.ix_(self._is_present, self._is_present)]
        return float(np.abs(np.linalg.eigvals(errors)).min(initial=1.0))


def choose_features(
    candidates: Floats, membership: Floats, assignment: Floats, weight: Floats
) -> Floats:
    """Return a constant and, orthonormalised, the first ``candidates``, (N, any), that are useful.

    One is passed over if few rows vary in it, or if it would make the weights much noisier.
    """
    (n, n_classes), share = membership.shape, weight / weight.sum()
    features, most = np.ones((n, 1)), min(_MOST_FEATURES, 1 + n // (40 * n_classes))

    def noise(features: Floats) -> Floats:
        return share @ Correction(membership, assignment, features, weight).weights ** 2

    limit = 2.0 * noise(features)
    for column in candidates.T[: 4 * _MOST_FEATURES]:
        column = column - share @ column
        rest = column - features @ ((share * column) @ features)
        variance = share @ rest**2
        if features.shape[1] == most or variance <= 1e-6 * (share @ column**2) + 1e-20:
            continue
        wider = np.column_stack([features, rest / variance**0.5])
        if n * variance**2 >= 8 * n_classes * (share @ rest**4) and (noise(wider) <= limit).all():
            features = wider
    return features
