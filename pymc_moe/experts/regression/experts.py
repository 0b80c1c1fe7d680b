"""Regression experts, whatever their likelihood: the density, its updates, and prediction."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple

import numpy as np
import pandas as pd
from pytensor.tensor import TensorVariable
from scipy.sparse import csr_array

from pymc_moe.experts.base import Observed, Outcome
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.protocols import Containers, Continuous, Counts, Curve, Curves, Summable
from pymc_moe.experts.regression.gaussian import Normal
from pymc_moe.experts.regression.layout import RegressionLayout
from pymc_moe.experts.regression.likelihood import Conjugate, Rows
from pymc_moe.experts.regression.unit_products import UnitProducts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.experts.updates import SELDOM, OwnUpdate, draw_small_class
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import are_crowded
from pymc_moe.kernels.responses.prior_form import log_prior_form
from pymc_moe.kernels.updates.laplace import definite, laplace_step
from pymc_moe.priors.base import INTERCEPT_VARIANCE

# The length of the differences from which a Laplace step takes its curvature.
_STEP = 1e-5


class RegressionData(NamedTuple, Generic[Rows]):
    """U rows of a regression.

    Attributes
    ----------
    x : the model matrix, (Q, U)
    present : 1 where there is a response and 0 in a gap, (U,); None if there are no gaps
    linked : each response on the scale of the linear predictor η, roughly, (U,)
    responses : in the likelihood's own form
    """

    x: Floats
    present: Floats | None
    linked: Floats
    responses: Rows

    def eta(self, coefficients: Floats, shift: Floats | None) -> Floats:
        """Return the linear predictor, (K, U), with any ``shift``, (1 or K, 1, U)."""
        eta = coefficients @ self.x
        return eta if shift is None else eta + shift[:, 0]

    def weighted(self, values: Floats) -> Floats:
        """Return ``values``, (K, U), with zero in the gaps."""
        return values if self.present is None else values * self.present


@dataclass(frozen=True, eq=False)
class RegressionExperts(
    RegressionLayout, OwnUpdate, Containers, Continuous, Counts, Curves, Shiftable, Summable
):
    """An encoded row is the response, the Q model columns, and the size: an exposure or trials.

    Its ``data`` is :class:`RegressionData` or, once summed by unit, :class:`UnitProducts`.
    """

    # Data

    def encode(self, frame: pd.DataFrame) -> Floats:
        size = self.likelihood.read_size(frame, self.size_from)
        y = self.likelihood.encode(frame[self.likelihood.response], size)
        return np.column_stack([y, self.matrix.of(frame).T, size])

    def columns(self, encoded: Floats) -> Floats:
        """Return the model columns, (N, Q)."""
        return self.curve.columns(encoded)

    def clusterable(self, encoded: Floats) -> Floats:
        linked = self.likelihood.linked(encoded[:, 0], encoded[:, -1])
        return np.column_stack([linked, encoded[:, 1:-1]])

    def prepare(self, encoded: Floats) -> RegressionData:
        has_response = ~np.isnan(encoded[:, 0])
        y = np.nan_to_num(encoded[:, 0])
        size = np.nan_to_num(encoded[:, -1])
        return RegressionData(
            x=np.ascontiguousarray(self.columns(encoded).T),
            present=None if has_response.all() else has_response.astype(float),
            linked=self.likelihood.linked(y, size),
            responses=self.likelihood.prepare(y, size),
        )

    def summed_by_unit(self, data: RegressionData, members: csr_array) -> UnitProducts | None:
        n_units, n_records = members.shape
        # With few records to a unit, its products would be more numbers than its records.
        if not isinstance(self.likelihood, Normal) or len(data.x) * n_units > 2 * n_records:
            return None
        present = data.weighted(np.ones(n_records))
        return UnitProducts.of(self.likelihood, data.linked, data.x, present, members)

    # The density

    def log_density(self, theta: Floats, data: RegressionData | UnitProducts) -> Floats:
        if isinstance(data, UnitProducts):
            return data.log_density(self.in_full(theta))
        return self.shifted_density(theta, data, None)

    # The subclasses with random effects have another kind of data.
    def gradient(self, theta: Floats, data: Any, weight: Floats) -> Floats:
        if isinstance(data, UnitProducts):
            return self.gathered(data.gradient(self.in_full(theta), weight))
        gradient, _ = self.shifted_gradient(theta, data, None, weight)
        return gradient

    @property
    def shift_units(self) -> Floats:
        return np.array([self.likelihood.unit])

    @property
    def locations(self) -> Ints:
        """No places, (K, 0): a profile shows the coefficients as they are, with no shift."""
        return np.empty((self.n_classes, 0), dtype=np.int64)

    def shifted_density(self, theta: Floats, data: RegressionData, shift: Floats | None) -> Floats:
        coefficients, extras = self.split(theta)
        eta = data.eta(coefficients, shift)
        return data.weighted(self.likelihood.log_density(eta, extras, data.responses))

    def shifted_gradient(
        self, theta: Floats, data: RegressionData, shift: Floats | None, weight: Floats
    ) -> tuple[Floats, Floats]:
        coefficients, extras = self.split(theta)
        by_eta, *by_extras = self.likelihood.gradient(
            data.eta(coefficients, shift), extras, data.responses, data.weighted(weight)
        )
        gradient = np.vecdot(by_eta[:, None], data.x)
        if by_extras:
            gradient = np.column_stack([gradient, *by_extras])
        return self.gathered(gradient), by_eta[:, None]

    # Updates

    @property
    def climbs(self) -> bool:
        # The update takes one class at a time, so it cannot move what the classes share.
        return self.n_shared > 0

    @property
    def draw_rate(self) -> float:
        return SELDOM if self.climbs else self.likelihood.draw_rate

    def draws_each_individual(self, data: RegressionData | UnitProducts) -> bool:
        if self.climbs or not isinstance(self.likelihood, Conjugate):
            return False
        return self.likelihood.draws_each_individual

    def approach(
        self,
        theta: Floats,
        data: RegressionData | UnitProducts,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        return self.draw(theta, data, counts, variance, rng, is_rough=True)

    def draw(
        self,
        theta: Floats,
        data: RegressionData | UnitProducts,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> Floats:
        """Use the likelihood's conjugate draw if it has one, and otherwise a Laplace step."""
        if self.climbs:
            return draw_small_class(self, theta, data, counts, variance, rng)
        # Only the slopes have a finite variance, so this is zero for the intercept and the extras.
        slope_precision = 1.0 / self.by_class(variance)
        precision = np.where(slope_precision > 0, slope_precision, 1.0 / INTERCEPT_VARIANCE)
        precision = precision[:, : len(self.matrix.names)]
        drawn = theta.copy()
        if isinstance(data, UnitProducts):
            data.draw(self.by_class(drawn), counts, 1.0 / precision, rng)
            return drawn
        counts = data.weighted(counts)
        is_conjugate_slow = self.draws_each_individual(data) and are_crowded(counts)
        if isinstance(self.likelihood, Conjugate) and not is_conjugate_slow:
            coefficients, extras = self.split(drawn)
            self.likelihood.draw(
                coefficients, extras, data.x, data.responses, counts, 1.0 / precision, rng
            )
            return drawn
        # The step's search for the mode must start at a point that does not depend on theta.
        start = np.zeros(slope_precision.shape)
        if self.matrix.has_intercept:
            start[:, 0] = counts @ data.linked / (counts.sum(axis=1) + 1.0)
        objective = _ClassPosteriors(self, data, counts, slope_precision, precision)
        return laplace_step(objective, start, self.by_class(theta), rng, is_rough).ravel()

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        containers = {self.named("expert_design"): self.columns(encoded)}
        if self.size_from:
            containers[self.named("expert_exposure")] = encoded[:, -1]
        return containers

    def add_variables(
        self,
        encoded: Floats,
        allocation: TensorVariable,
        owner: Ints,
        shift: TensorVariable | None = None,
    ) -> None:
        likelihood = self.likelihood
        containers = self.add_containers(encoded)
        size = containers[1] if self.size_from else 1.0
        predictor, shown, _ = self.add_parameters(containers[0], allocation)
        if shift is not None:
            predictor = predictor + likelihood.unit * shift[:, 0]
        kind, parameters = likelihood.distribution(predictor, shown, size)
        observe_cells(
            self.observed,
            kind,
            parameters,
            encoded[:, 0],
            likelihood.is_discrete,
            likelihood.filler,
        )

    @property
    def observed(self) -> Observed:
        return Observed(self.named("outcome"), ("obs",))

    # Prediction

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(self.likelihood.response, self.likelihood.outcome)]

    @property
    def curve(self) -> Curve:
        return Curve(self.likelihood.response, self.matrix, bool(self.size_from), self.common)

    @property
    def is_poisson(self) -> bool:
        return self.likelihood.is_poisson

    def outcome_variances(self, theta: Floats) -> Floats | None:
        variance = self.likelihood.variance(self.shown_extras(theta))
        return None if variance is None else variance[..., None]

    def squared_scales(self, theta: Floats) -> Floats | None:
        squared = self.likelihood.squared_scale(self.shown_extras(theta))
        return None if squared is None else squared[..., None]

    def expected(self, theta: Floats, encoded: Floats, shift: Floats | float = 0.0) -> Floats:
        coefficients, extras = self.split(theta)
        # A shift has a last axis for the responses, of which there is one.
        eta = (coefficients @ self.columns(encoded).T)[..., None] + shift
        return self.likelihood.mean(eta[..., 0], extras[:, None], encoded[:, -1])[..., None]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Floats | float = 0.0,
    ) -> Floats:
        coefficients, extras = self.split(theta)
        eta = np.vecdot(coefficients[allocation], self.columns(encoded)) + np.ravel(shift)
        y = self.likelihood.simulate(eta, extras[allocation], encoded[:, -1], rng)
        return y[:, None].astype(float)


@dataclass(frozen=True, eq=False)
class _ClassPosteriors:
    """Each class's log posterior given its members, for a Laplace step of all classes at once.

    ``points``, (K, W), has each class's Q coefficients and then its extras.

    Attributes
    ----------
    counts : each row's individuals by class, (K, U), with zero in a gap
    slope_precision : the shrinkage prior's, (K, W), which is zero but for the slopes
    precision : the prior precision of all coefficients, the intercept too, (K, Q)
    """

    experts: RegressionExperts
    data: RegressionData
    counts: Floats
    slope_precision: Floats
    precision: Floats

    def _gradients(self, points: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return the likelihood's gradient in η, (K, U), and the posterior's in ``points``."""
        x = self.data.x
        by_eta, *by_extras = self.experts.likelihood.gradient(
            eta.copy(), points[:, len(x) :], self.data.responses, self.counts
        )
        _, of_prior = log_prior_form(self.experts.class_prior, points)
        gradient = np.column_stack([by_eta @ x.T, *by_extras]) - self.slope_precision * points
        return by_eta, gradient + of_prior

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the values, (K,), the gradients, (K, W), and the information, (K, W, W)."""
        x = self.data.x
        n_columns = len(x)
        n_classes, width = points.shape
        eta = points[:, :n_columns] @ x
        by_eta, gradient = self._gradients(points, eta)

        # A row's density depends on its own η alone, so one difference serves all coefficients.
        information = np.empty((n_classes, width, width))
        moved_by_eta, _ = self._gradients(points, eta + _STEP)
        bend = (by_eta - moved_by_eta) / _STEP
        for k in range(n_classes):
            of_likelihood = (x * bend[k]) @ x.T
            information[k, :n_columns, :n_columns] = of_likelihood + np.diag(self.precision[k])
        # Each extra needs a difference of its own.
        for extra in range(n_columns, width):
            _, moved = self._gradients(points + _STEP * np.eye(width)[extra], eta)
            information[:, extra] = information[:, :, extra] = (gradient - moved) / _STEP

        extras = points[:, n_columns:]
        log_density = self.experts.likelihood.log_density(eta, extras, self.data.responses)
        log_prior, _ = log_prior_form(self.experts.class_prior, points)
        log_prior -= 0.5 * np.vecdot(self.slope_precision, points**2)
        return np.vecdot(self.counts, log_density) + log_prior, gradient, definite(information)
