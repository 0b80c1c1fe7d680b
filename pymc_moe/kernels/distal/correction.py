"""Weights that undo errors of classification (Bolck, Croon and Hagenaars 2004; Vermunt 2010).

Shapes: N rows, K classes, and F features of a row, on which its errors may depend.
"""

import copy

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats

_MOST_FEATURES = 12
# Everyone's weight in a class that is set aside: enough for its equations to have a solution.
_TRACE = 1e-7


def _by_class(chance: Floats, features: Floats) -> Floats:
    """Return each row's chance ⊗ features, (N, K × F), from (N, K) and (N, F)."""
    return (chance[:, :, None] * features[:, None]).reshape(len(chance), -1)


class Correction:
    """Weights W, (N, K), such that a total over rows weighted by W_k is one over true class k.

    A row has two sets of class probabilities, both (N, K). The ``membership`` r uses all that the
    model knows of it. The ``assignment`` a uses its responses alone, so that given the class it
    says nothing of an outcome. With a single constant feature, W = a D⁻¹, where
    D_ks = Σ r_k a_s / Σ r_k is the chance that a member of class k is assigned to s.

    Errors differ between rows that answered different items. So W is the combination of a ⊗ f that
    meets Σ W_j r_k f = [j = k] Σ r_k f for each of the ``features`` f, (N, F), the constant first.
    It is then unbiased for any outcome whose mean in each class is linear in them. All sums are
    weighted by ``weight``, (N,).

    Attributes
    ----------
    weights : (N, K), W
    membership : (N, K), r, with zeros for an empty class
    sizes : (K,), the weighted totals of r
    """

    def __init__(
        self, membership: Floats, assignment: Floats, features: Floats, weight: Floats
    ) -> None:
        n_classes = membership.shape[1]
        self._n_features = features.shape[1]
        self._total_weight = weight.sum()
        # The classes whose weights are not estimated from the errors of classification.
        self._is_fixed = np.zeros(n_classes, dtype=bool)
        # A class with less than one member can bias no other, but undoing it would add much noise.
        self._is_present = np.maximum(membership.sum(axis=0), weight @ membership) >= 1.0
        if not self._is_present.all():
            membership = membership * self._is_present
            assignment = assignment * self._is_present
        self.membership = membership
        self.sizes = weight @ membership

        # The features of the true class, r ⊗ f, and of the assigned class, a ⊗ f.
        self._true = _by_class(membership, features)
        assigned = _by_class(assignment, features)
        self._weighted_assigned = assigned * weight[:, None]
        self._moments = self._true.T @ self._weighted_assigned
        # Classes that cannot be told apart at all get huge weights, and so huge intervals.
        ridge = 1e-11 * self._total_weight * np.eye(assigned.shape[1])
        self._inverse = np.linalg.inv(self._moments + ridge)
        in_class = np.eye(n_classes).repeat(self._n_features, axis=0)
        totals = in_class * (weight @ self._true)[:, None]
        self.weights: Floats = assigned @ (self._inverse @ totals)

    def setting_aside(self, is_aside: Flags) -> "Correction":
        """Return a copy in which the classes flagged, (K,), have only a trace of weight.

        They then add no noise to the coefficients that they share with other classes.
        """
        other = copy.copy(self)
        other._is_fixed = is_aside
        other.weights = np.where(is_aside, _TRACE, self.weights)
        other.membership = np.where(is_aside, _TRACE, self.membership)
        other.sizes = np.where(is_aside, _TRACE * self._total_weight, self.sizes)
        return other

    def undone(self) -> "Correction":
        """Return a copy whose weights are the memberships: positive, but they blur the classes."""
        other = copy.copy(self)
        other._is_fixed = np.ones(len(self.sizes), dtype=bool)
        other.weights = self.membership
        return other

    def influence(self, k: int, values: Floats) -> Floats:
        """Return each row's influence, (N, D), on the total of W_k times ``values``, (N, D).

        It allows for the errors of classification being estimated from the same rows.
        """
        if self._is_fixed[k]:
            return self.weights[:, k, None] * values
        # The regression of the values on r ⊗ f, with a ⊗ f as instruments.
        slopes = self._inverse.T @ (self._weighted_assigned.T @ values)
        residuals = values - self._true @ slopes
        of_class = slice(k * self._n_features, (k + 1) * self._n_features)
        return self.weights[:, k, None] * residuals + self._true[:, of_class] @ slopes[of_class]

    @property
    def separation(self) -> float:
        """The part of the least clear contrast between classes that the assignment keeps.

        It is the smallest eigenvalue of the matrix D of classification errors: 1 if the responses
        settle each class, and 0 if they say nothing. Empty classes are left out.
        """
        constants = slice(None, None, self._n_features)
        errors = self._moments[constants, constants] / (self.sizes[:, None] + 1e-300)
        errors = errors[np.ix_(self._is_present, self._is_present)]
        return float(np.abs(np.linalg.eigvals(errors)).min(initial=1.0))


def choose_features(
    candidates: Floats, membership: Floats, assignment: Floats, weight: Floats
) -> Floats:
    """Return a constant and, orthonormalised, the first ``candidates``, (N, any), that are useful.

    One is passed over if few rows vary in it, or if it would make the weights much noisier.
    """
    n, n_classes = membership.shape
    share = weight / weight.sum()
    most_features = min(_MOST_FEATURES, 1 + n // (40 * n_classes))

    def noise(features: Floats) -> Floats:
        """Return each class's mean squared weight, (K,)."""
        return share @ Correction(membership, assignment, features, weight).weights ** 2

    features = np.ones((n, 1))
    most_noise = 2.0 * noise(features)
    for column in candidates.T[: 4 * _MOST_FEATURES]:
        if features.shape[1] == most_features:
            break
        centred = column - share @ column
        residual = centred - features @ ((share * centred) @ features)
        variance = share @ residual**2
        if variance <= 1e-6 * (share @ centred**2) + 1e-20:
            continue
        # n over the kurtosis is about the number of rows that vary.
        enough_vary = n * variance**2 >= 8 * n_classes * (share @ residual**4)
        wider = np.column_stack([features, residual / variance**0.5])
        if enough_vary and (noise(wider) <= most_noise).all():
            features = wider
    return features
