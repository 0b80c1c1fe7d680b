"""Regression experts, whatever their likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.sparse import csr_array

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.base import Experts, Observed, Outcome
from pymc_moe.experts.observed import observe_cells
from pymc_moe.experts.parameters import TRANSFORMS, Parameter, Profile, Variable
from pymc_moe.experts.protocols import Containers, Continuous, Counts, Curve, Curves, Summable
from pymc_moe.experts.regression.gaussian import Normal
from pymc_moe.experts.regression.likelihood import Extra, Likelihood
from pymc_moe.experts.regression.unit_products import UnitProducts
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.experts.updates import SELDOM, OwnUpdate, draw_small_class
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import are_crowded
from pymc_moe.kernels.responses.prior_form import log_prior_form
from pymc_moe.kernels.updates.laplace import definite, laplace_step
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, log_normal
from pymc_moe.priors.shrinkage import ALL_CLASSES, Shrinkage, add_prior_sd

_STEP = 1e-5


class RegressionData(NamedTuple):
    """The model matrix, (Q, U); 1 where there is a response; η as suggested; the likelihood's."""

    x: Floats
    present: Floats | None
    linked: Floats
    own: Any

    def eta(self, coefficients: Floats, shift: Floats | None) -> Floats:
        """Return the linear predictor, (K, U)."""
        return coefficients @ self.x if shift is None else coefficients @ self.x + shift[:, 0]

    def weighted(self, values: Floats) -> Floats:
        """Return ``values``, (K, U), with zero in the gaps."""
        return values if self.present is None else values * self.present


class _Block(NamedTuple):
    """Some ``columns``' coefficients: how their names begin, and each shrunk term's size."""

    stem: str
    dim: str
    columns: Ints
    terms: dict[str, int]


@dataclass(frozen=True, eq=False)
class RegressionExperts(
    Experts, OwnUpdate, Containers, Continuous, Counts, Curves, Shiftable, Summable
):
    """In full, a class has Q coefficients of the standardised columns, then its extras.

    An encoded row is the response, the model columns, and the ``size``: an exposure or trials.

    Attributes
    ----------
    common, shared : the columns and the extras that all classes have alike
    """

    likelihood: Likelihood
    matrix: ModelMatrix
    prior: Prior
    size_from: Any = None
    common: tuple[int, ...] = ()
    shared: tuple[str, ...] = ()

    @property
    def climbs(self) -> bool:
        # The update takes one class at a time, so it cannot move what the classes share.
        return self.n_shared > 0

    @property
    def draw_rate(self) -> float:
        return SELDOM if self.climbs else self.likelihood.draw_rate

    @property
    def is_poisson(self) -> bool:
        return self.likelihood.is_poisson

    @property
    def curve(self) -> Curve:
        return Curve(self.likelihood.response, self.matrix, bool(self.size_from))

    @property
    def extras(self) -> tuple[Extra, ...]:
        """The parameters beside the coefficients."""
        return self.likelihood.extras

    @cached_property
    def _blocks(self) -> list[_Block]:
        """The coefficients that are each class's own, and the common ones, if there are any."""
        columns, first = np.arange(len(self.matrix.names)), int(self.matrix.has_intercept)
        shrunk = dict(
            zip(self.matrix.shrunk, np.cumsum([first, *self.matrix.shrunk.values()]), strict=False)
        )
        found = []
        for stem, is_common in ("", False), ("common_", True):
            own = columns[np.isin(columns, self.common) == is_common]
            dim = stem + "term" if is_common or not self.common else "own_term"
            terms = {name: self.matrix.shrunk[name] for name, at in shrunk.items() if at in own}
            found += [_Block(stem, dim, own, terms)] * bool(len(own))
        return found

    def declare(self) -> list[Parameter]:
        names = self.matrix.names
        return [
            Parameter(stem + "coef_raw", {dim: [names[p] for p in own]}, None, bool(stem))
            for stem, dim, own, _ in self._blocks
        ] + [
            Parameter(e.name, e.coords, e.transform, e.name in self.shared, e.identifies)
            for e in self.extras
        ]

    def named(self, name: str) -> str:
        return self.likelihood.stem + name + self.suffix

    def coords(self) -> dict[str, list[str]]:
        found = {self.named("term"): list(self.matrix.names)} | super().coords()
        found |= {self.named(own.stem + "shrunk_term"): list(own.terms) for own in self._blocks}
        return found | ({ALL_CLASSES: ["all"]} if self.common else {})

    def _is_shared(self, name: str) -> bool:
        return "component" not in self.declared[self.named(name)].dims

    def _places_of(self, name: str) -> Ints:
        at = self.declared[self.named(name)].places
        at = at.reshape(1 if self._is_shared(name) else self.n_classes, -1)
        return np.broadcast_to(at, (self.n_classes, at.shape[1]))

    @cached_property
    def _order(self) -> Ints:
        """Each column's place among the blocks'."""
        return np.argsort(np.concatenate([own.columns for own in self._blocks]))

    @cached_property
    def places(self) -> Ints:
        """Where each class's parameters lie in ``theta``, in full, (K, any)."""
        coefficients = np.hstack([self._places_of(own.stem + "coef_raw") for own in self._blocks])
        return np.hstack(
            [coefficients[:, self._order], *(self._places_of(e.name) for e in self.extras)]
        )

    def in_full(self, theta: Floats) -> Floats:
        """Return each class's parameters, (..., K, any): a view, if none is shared."""
        return theta[..., self.places] if self.n_shared else self.by_class(theta)

    def gathered(self, full: Floats) -> Floats:
        """Turn a gradient in :meth:`in_full` into one in ``theta``."""
        if not self.n_shared:
            return full.ravel()
        return np.asarray(np.bincount(self.places.ravel(), full.ravel()), float)

    def split(self, theta: Any) -> tuple[Any, Any]:
        """Return the standardised coefficients, (..., K, Q), and the likelihood's extras."""
        own, n = self.in_full(theta), len(self.matrix.names)
        return own[..., :n], own[..., n : n + len(self.likelihood.extras)]

    def columns(self, encoded: Floats) -> Floats:
        """Return the model columns, (N, Q)."""
        return encoded[:, 1 : 1 + len(self.matrix.names)]

    @property
    def _shift(self) -> Floats:
        """What centring the response takes from the coefficients, (Q,)."""
        return self.likelihood.centre * np.eye(1, len(self.matrix.names))[0]

    def _to_user(self, coefficients: Any) -> Any:
        return self.likelihood.unit * self.matrix.scaling.to_user(coefficients) + self._shift

    @property
    def _names(self) -> list[str]:
        own = self.likelihood
        return [f"{own.link}{own.outcome} ~ {name}" for name in self.matrix.names]

    def _shrinkage_of(self, block: _Block) -> Shrinkage | None:
        slopes, stem = block.columns[block.columns >= self.matrix.has_intercept], block.stem
        classes = None if stem else np.arange(self.n_classes)
        dims = (ALL_CLASSES if stem else "component", self.named(stem + "shrunk_term"))
        index = self.places[: 1 if stem else None, slopes]
        sizes, names = np.array(list(block.terms.values())), tuple(self._names[p] for p in slopes)
        prefix = self.named(stem + "coef") + "_prior_"
        return Shrinkage(self.prior, prefix, dims, classes, index, sizes, names) if names else None

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        return tuple(filter(None, map(self._shrinkage_of, self._blocks)))

    def encode(self, frame: pd.DataFrame) -> Floats:
        size = self.likelihood.read_size(frame, self.size_from)
        y = self.likelihood.encode(frame[self.likelihood.response], size)
        return np.column_stack([y, self.matrix.of(frame).T, size])

    def clusterable(self, encoded: Floats) -> Floats:
        return np.column_stack([self.likelihood.linked(*encoded.T[[0, -1]]), encoded[:, 1:-1]])

    def prepare(self, encoded: Floats) -> RegressionData:
        has, given = ~np.isnan(encoded[:, 0]), np.nan_to_num(encoded.T[[0, -1]])
        x, present = np.ascontiguousarray(self.columns(encoded).T), None if has.all() else has * 1.0
        own = self.likelihood
        return RegressionData(x, present, own.linked(*given), own.prepare(*given))

    def summed_by_unit(self, data: RegressionData, members: csr_array) -> UnitProducts | None:
        n_units, n_records = members.shape
        # With few records to a unit, its products would be more numbers than its records.
        if not isinstance(self.likelihood, Normal) or len(data.x) * n_units > 2 * n_records:
            return None
        present = data.weighted(np.ones(n_records))
        return UnitProducts.of(self.likelihood, data.linked, data.x, present, members)

    shift_units = property(lambda self: np.array([self.likelihood.unit]))
    locations = property(lambda self: np.empty((self.n_classes, 0), dtype=np.int64))

    def log_density(self, theta: Floats, data: RegressionData | UnitProducts) -> Floats:
        if isinstance(data, UnitProducts):
            return data.log_density(self.in_full(theta))
        return self.shifted_density(theta, data, None)

    def gradient(self, theta: Floats, data: Any, weight: Floats) -> Floats:
        if isinstance(data, UnitProducts):
            return self.gathered(data.gradient(self.in_full(theta), weight))
        return self.shifted_gradient(theta, data, None, weight)[0]

    def shifted_density(self, theta: Floats, data: RegressionData, shift: Any) -> Floats:
        b, extras = self.split(theta)
        return data.weighted(self.likelihood.log_density(data.eta(b, shift), extras, data.own))

    def shifted_gradient(
        self, theta: Floats, data: RegressionData, shift: Any, weight: Floats
    ) -> tuple[Floats, Floats]:
        (b, extras), weight = self.split(theta), data.weighted(weight)
        slope, *others = self.likelihood.gradient(data.eta(b, shift), extras, data.own, weight)
        gradient = np.vecdot(slope[:, None], data.x)
        if others:
            gradient = np.column_stack([gradient, *others])
        return self.gathered(gradient), slope[:, None]

    @cached_property
    def _class_prior(self) -> Floats:
        """The prior of a class's intercept and extras, in full."""
        form, first = np.zeros((5, len(self.matrix.names))), int(self.matrix.has_intercept)
        form[0, :first] = log_normal(np.zeros(1), INTERCEPT_VARIANCE)
        form[2, :first] = 0.5 / INTERCEPT_VARIANCE
        return np.hstack([form, *(extra.form for extra in self.extras)])

    @cached_property
    def _whole_prior(self) -> Floats:
        form = np.empty((5, self.size))
        form[:, self.places] = self._class_prior[:, None]
        return form

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient = log_prior_form(self._whole_prior, np.ascontiguousarray(theta)[None])
        return float(value[0]), gradient[0]

    def draws_each_individual(self, data: RegressionData) -> bool:
        return getattr(self.likelihood, "draws_each_individual", False) and not self.climbs

    def approach(
        self,
        theta: Floats,
        data: RegressionData,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        return self.draw(theta, data, counts, variance, rng, is_rough=True)

    def draw(
        self,
        theta: Floats,
        data: Any,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> Floats:
        """Use the likelihood's conjugate ``draw`` if it has one, and otherwise a Laplace step."""
        if self.climbs:
            return draw_small_class(self, theta, data, counts, variance, rng)
        n = len(self.matrix.names)
        precision = 1.0 / self.by_class(variance)
        firm = np.where(precision > 0, precision, 1.0 / INTERCEPT_VARIANCE)[:, :n]
        if isinstance(data, UnitProducts):
            drawn = theta.copy()
            data.draw(self.by_class(drawn), counts, 1.0 / firm, rng)
            return drawn
        x, own, counts = data.x, self.likelihood, data.weighted(counts)
        is_dear = self.draws_each_individual(data) and are_crowded(counts)
        if hasattr(own, "draw") and not is_dear:
            own.draw(*self.split(new := theta.copy()), x, data.own, counts, 1.0 / firm, rng)
            return new

        def slopes(point: Floats, eta: Floats) -> tuple[Floats, Floats]:
            by_row, *others = own.gradient(eta.copy(), point[:, n:], data.own, counts)
            gradient = np.column_stack([by_row @ x.T, *others]) - precision * point
            return by_row, gradient + log_prior_form(self._class_prior, point)[1]

        def objective(point: Floats) -> tuple[Floats, Floats, Floats]:
            """The curvature comes from differences: in each row's η, and in each extra."""
            by_row, gradient = slopes(point, eta := point[:, :n] @ x)
            bend, information = (by_row - slopes(point, eta + _STEP)[0]) / _STEP, np.empty(shape)
            information[:, :n, :n] = [
                (x * h) @ x.T + np.diag(p) for h, p in zip(bend, firm, strict=True)
            ]
            for e in range(n, self.width):
                moved = slopes(point + _STEP * np.eye(self.width)[e], eta)[1]
                information[:, e] = information[:, :, e] = (gradient - moved) / _STEP
            value = np.vecdot(counts, own.log_density(eta, point[:, n:], data.own))
            value += log_prior_form(self._class_prior, point)[0] - 0.5 * np.vecdot(
                precision, point**2
            )
            return value, gradient, definite(information)

        start, shape = np.zeros(precision.shape), (*precision.shape, self.width)
        if self.matrix.has_intercept:
            start[:, 0] = counts @ data.linked / (counts.sum(axis=1) + 1.0)
        return laplace_step(objective, start, self.by_class(theta), rng, is_rough).ravel()

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        size = {self.named("expert_exposure"): encoded[:, -1]} if self.size_from else {}
        return {self.named("expert_design"): self.columns(encoded)} | size

    def add_parameters(self, x: Any, allocation: Any) -> tuple[Any, dict[str, Any], dict[str, Any]]:
        """Add them to the current model.

        Return each row's predictor, and what is shown of its extras; and the extras by class.
        """
        own, parts = self.likelihood, []

        def by_class(name: str, *prior: Any) -> Any:
            found = self.add_parameter(name, *prior)
            return pt.stack([found] * self.n_classes) if self._is_shared(name) else found

        for block in self._blocks:
            shape = 1 if block.stem else self.n_classes, len(block.columns)
            sd = add_prior_sd(self._shrinkage_of(block), shape)
            parts.append(
                by_class(block.stem + "coef_raw", pm.Normal, 0.0, sd[0] if block.stem else sd)
            )
        raw = pt.concatenate(parts, axis=1)[:, self._order] if self.common else parts[0]
        pm.Deterministic(
            self.named("coef"), self._to_user(raw), dims=("component", self.named("term"))
        )
        extras = {
            e.name: by_class(e.name, e.distribution, np.float64(e.a), np.float64(e.b))
            for e in self.extras
        }
        for name, value in (
            shown := own.shown({e.name: extras[e.name] for e in own.extras})
        ).items():
            if name not in extras:
                shown[name] = pm.Deterministic(self.named(name), value, dims="component")
        predictor = own.centre + own.unit * (raw[allocation] * x).sum(axis=1)
        return predictor, {name: value[allocation] for name, value in shown.items()}, extras

    def add_variables(
        self, encoded: Floats, allocation: Any, owner: Ints, shift: Any = None
    ) -> None:
        own, (x, *size) = self.likelihood, self.add_containers(encoded)
        predictor, by_row, _ = self.add_parameters(x, allocation)
        predictor = predictor if shift is None else predictor + own.unit * shift[:, 0]
        kind, *parameters = own.distribution(predictor, by_row, size[0] if size else 1.0)
        observe_cells(self.observed, kind, parameters, encoded[:, 0], own.is_discrete, own.filler)

    def _shown(self, theta: Floats) -> dict[str, Floats]:
        pairs = zip(self.likelihood.extras, np.moveaxis(self.split(theta)[1], -1, 0), strict=True)
        return self.likelihood.shown({e.name: TRANSFORMS[e.transform][0](own) for e, own in pairs})

    def report(self, theta: Floats) -> dict[str, Variable]:
        coef = Variable(("component", self.named("term")), self._to_user(self.split(theta)[0]))
        shown = {self.named(n): Variable(("component",), v) for n, v in self._shown(theta).items()}
        return {self.named("coef"): coef} | super().report(theta) | shown

    def ranges(self) -> dict[str, str | None]:
        return super().ranges() | {self.named("sigma"): "log"}

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        # Format version 1 has only sigma.
        sigma = posterior.get(self.named("sigma"), 1.0)
        derived: Any = {self.named("precision_raw"): (self.likelihood.unit / sigma) ** 2}
        theta = super().restore({**derived, **posterior})
        if self.matrix.scaling.mixing is not None and self.named("coef") in posterior:
            shown = (posterior[self.named("coef")] - self._shift) / self.likelihood.unit
            scaled = self.matrix.scaling.reconciled(self.split(theta)[0], shown)
            theta[..., self.places[:, : len(self.matrix.names)]] = scaled
        return theta

    def profile(self, theta: Floats) -> Profile:
        own, shown = self.likelihood, self._shown(theta)
        names = [*self._names, *(f"{name}({own.response})" for name in shown)]
        values = [self._to_user(self.split(theta)[0]), *(v[..., None] for v in shown.values())]
        return Profile(names, np.concatenate(values, axis=-1))

    @property
    def observed(self) -> Observed:
        return Observed(self.named("outcome"), ("obs",))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(self.likelihood.response, self.likelihood.outcome)]

    def outcome_variances(self, theta: Floats) -> Floats | None:
        found = self.likelihood.variance(self._shown(theta))
        return None if found is None else found[..., None]

    def expected(self, theta: Floats, encoded: Floats, shift: Any = 0.0) -> Floats:
        b, extras = self.split(theta)
        eta = ((b @ self.columns(encoded).T)[..., None] + shift)[..., 0]
        return self.likelihood.mean(eta, extras[:, None], encoded[:, -1])[..., None]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Any = 0.0,
    ) -> Floats:
        b, extras = (own[allocation] for own in self.split(theta))
        eta = np.vecdot(b, self.columns(encoded)) + np.ravel(shift)
        return self.likelihood.simulate(eta, extras, encoded[:, -1], rng)[:, None].astype(float)
