"""A generalised linear model for each class, under weights that may be negative.

Shapes: N rows, K classes, C columns of the outcome, p covariates. Each column of the outcome has
P coefficients over all classes, which is less than K × p if classes share slopes.

The weights undo errors of classification: see :mod:`correction`. A class whose equations have no
solution is *padded* with made-up individuals, who have everyone's covariates and a neutral outcome.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.distal.correction import Correction

# A standardised coefficient this far from the pooled fit is on its way to infinity.
_FARTHEST = 12.0


class Solution(NamedTuple):
    """The estimates of all classes' regressions, for one posterior draw.

    Attributes
    ----------
    values : the coefficients, P × C, then each class's mean outcomes over all rows, K × C
    influence : (N, len(values)), each row's influence on them, for a unit of its weight
    padding : (K,), the individuals added to a class whose own rows gave no finite estimate
    """

    values: Floats
    influence: Floats
    padding: Floats


@dataclass(frozen=True, eq=False)
class ClassRegressions:
    """K regressions on the same rows and outcomes, which differ in the rows' weights.

    Attributes
    ----------
    x : (N, p), standardised, the intercept first
    y : (N, C); under "logit", indicators of all levels but the first
    weight : (N,)
    index : (K, p), each class's places among the P coefficients, which classes may share
    link : "identity", "logit" or "log"
    """

    x: Floats
    y: Floats
    weight: Floats
    index: Ints
    link: str

    @cached_property
    def _share(self) -> Floats:
        """Each row's share of the total weight, (N,)."""
        return self.weight / self.weight.sum()

    @cached_property
    def _neutral(self) -> Floats | float:
        """The outcome that padding has: an equal share of each level, or else the overall mean."""
        if self.link == "logit":
            return 1.0 / (1 + self.y.shape[1])
        return self._share @ self.y

    @cached_property
    def _places(self) -> Ints:
        """Each class's places in the flat coefficients, (K, p × C)."""
        n_columns = self.y.shape[1]
        places = self.index[..., None] * n_columns + np.arange(n_columns)
        return places.reshape(len(self.index), -1)

    @cached_property
    def pooled(self) -> Floats:
        """The flat coefficients, (P × C,), under which everyone has the overall mean."""
        mean = self._share @ self.y
        if self.link == "identity":
            intercept = mean
        elif self.link == "logit":
            intercept = np.log(mean / (1.0 - mean.sum()))
        else:
            intercept = np.log(mean)
        coefficients = np.zeros((self.index.max() + 1, self.y.shape[1]))
        coefficients[self.index[:, 0]] = intercept
        return coefficients.ravel()

    def _mean(self, coefficients: Floats) -> Floats:
        """Return each row's expected outcome μ, (N, C), under one class's flat coefficients."""
        eta = self.x @ coefficients.reshape(self.x.shape[1], -1)
        if self.link == "identity":
            return eta
        exp_eta = np.exp(np.minimum(eta, 100.0))
        if self.link == "logit":
            return exp_eta / (1.0 + exp_eta @ np.ones((exp_eta.shape[1], 1)))
        return exp_eta

    def _times_x(self, values: Floats) -> Floats:
        """Return each row's x ⊗ values, (N, p × C), for ``values`` of (N, C)."""
        return (self.x[:, :, None] * values[:, None]).reshape(len(values), -1)

    def _information(self, mean: Floats, weight: Floats) -> Floats:
        """Return the weighted total of x x' ⊗ dμ/dη, (p × C, p × C).

        By the link, dμ/dη is I, diag(μ) for "log", or diag(μ) − μμ' for "logit".
        """
        p = self.x.shape[1]
        n_columns = mean.shape[1]
        weighted = self.x.T * weight
        if self.link == "identity":
            return np.kron(weighted @ self.x, np.eye(n_columns))
        x_mean = self._times_x(mean)
        by_column = (weighted @ x_mean).reshape(p, 1, p, n_columns)
        information = (by_column * np.eye(n_columns)[:, None]).reshape(p * n_columns, -1)
        if self.link == "logit":
            return information - (x_mean.T * weight) @ x_mean
        return information

    def _newton(
        self, weights: Floats, padding: Floats, start: Floats
    ) -> tuple[Floats, Floats, Flags]:
        """Solve by Newton's method, with ``weights``, (N, K), and ``padding``, (K,).

        Returns the flat coefficients, their information, and the classes, (K,), that are to blame
        if there is no solution.
        """
        coefficients = start.copy()
        size = len(coefficients)
        every_class = np.ones(len(padding), dtype=bool)
        no_class = ~every_class
        for _ in range(40):
            score = np.zeros(size)
            information = np.zeros((size, size))
            blocks = []
            for weight, places, n_added in zip(weights.T, self._places, padding, strict=True):
                mean = self._mean(coefficients[places])
                added = n_added * self._share
                residual = weight[:, None] * (self.y - mean)
                residual += added[:, None] * (self._neutral - mean)
                score[places] += (self.x.T @ residual).ravel()
                block = self._information(mean, weight + added)
                information[np.ix_(places, places)] += block
                blocks.append(block)

            is_singular = np.linalg.eigvalsh(information)[0] <= 1e-14 * np.abs(information).max()
            if is_singular:
                is_flat = np.array([np.linalg.eigvalsh(block)[0] <= 1e-9 for block in blocks])
                return coefficients, information, is_flat if is_flat.any() else every_class
            step = np.linalg.solve(information, score)
            longest = np.abs(step).max()
            if self.link == "identity" or longest < 1e-5:
                return coefficients + step, information, no_class
            coefficients += step * min(1.0, 2.0 / longest)
            is_far = np.abs(coefficients - self.pooled)[self._places].max(axis=1) > _FARTHEST
            if is_far.any():
                return coefficients, information, is_far
        return coefficients, information, every_class

    def solve(self, correction: Correction, near: Solution | None = None) -> Solution:
        """Solve the estimating equations, starting from a similar draw's solution.

        Negative weights can put a rate below zero, where there is no solution. Such a class gets
        just enough padding to have one. Its mean outcomes are then corrected by its mean residual,
        which takes the padding's effect out of them.
        """
        weights = correction.weights * self.weight[:, None]
        if near is None:
            start = self.pooled
            padding = np.zeros(len(self.index))
        else:
            start = near.values[: len(self.pooled)]
            padding = np.where(near.padding > 1.0, near.padding / 2.0, 0.0)
        coefficients, information, failed = self._newton(weights, padding, start)
        while failed.any():
            if padding.max() > 1e30:
                raise FloatingPointError("The outcome's regression has no solution.")
            padding[failed] = np.maximum(2.5 * padding[failed], 0.5)
            coefficients, information, failed = self._newton(weights, padding, self.pooled)

        means = [self._mean(coefficients[places]) for places in self._places]
        scores = np.zeros((len(self.x), len(coefficients)))
        for k, (places, mean) in enumerate(zip(self._places, means, strict=True)):
            scores[:, places] += correction.influence(k, self._times_x(self.y - mean))
        on_coefficients = scores @ np.linalg.inv(information)

        values = [coefficients]
        influence = [on_coefficients]
        for places, mean, weight in zip(self._places, means, weights.T, strict=True):
            overall = self._share @ mean
            # A class's mean residual is zero unless it was padded.
            values.append(overall + weight @ (self.y - mean) / (weight.sum() + 1e-300))
            # The intercept's columns of the information are the mean's gradient.
            slope = self._information(mean, self._share)[:, : self.y.shape[1]]
            through_coefficients = on_coefficients[:, places] @ slope
            influence.append(through_coefficients + (mean - overall) / self.weight.sum())
        return Solution(np.concatenate(values), np.hstack(influence), padding)
