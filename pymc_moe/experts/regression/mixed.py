"""What regressions with random effects share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.dependence.residuals import OwnResiduals, Records, Residual, shift_residuals
from pymc_moe.experts.observed import GAP
from pymc_moe.experts.parameters import Profile, Variable
from pymc_moe.experts.protocols import RandomSlopes
from pymc_moe.experts.regression.covariance import PARTIAL, VARIANCE, Covariance
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.likelihood import Extra, RowDistribution
from pymc_moe.experts.unit_effects import UnitEffects
from pymc_moe.kernels.arrays import Floats, Ints

# For each variable that shows D: its dimension, and its name in a profile.
_DIMS = {"effect_sd": "effect", "effect_correlation": "effect_pair"}
_WORDS = {"effect_sd": "sd", "effect_correlation": "cor"}
# From what the effects add to the rows' predictors, to the rows' distribution.
GivenShift = Callable[[TensorVariable], RowDistribution]


@dataclass(frozen=True, eq=False)
class MixedExperts(UnitEffects, RegressionExperts, RandomSlopes, OwnResiduals):  # type: ignore[misc]
    """A row's linear predictor η gains z'b, where its unit has q effects b ~ N(0, D).

    An encoded row is the response, the model columns, z, and the size. A class's parameters end
    with those of D.
    """

    covariance: Covariance = field(kw_only=True)

    @property
    def extras(self) -> tuple[Extra, ...]:
        return *self.likelihood.extras, *self.covariance.extras

    @property
    def effect_names(self) -> list[str]:
        return [f"{self.likelihood.response}: {name}" for name in self.covariance.matrix.names]

    @property
    def effect_matrix(self) -> ModelMatrix:
        return self.covariance.matrix

    def spreads(self, theta: Floats) -> Floats:
        """Return each class's parameters of D, (..., K, any)."""
        return self.in_full(theta)[..., len(self.matrix.names) + len(self.likelihood.extras) :]

    def factors(self, theta: Floats) -> Floats:
        """Return each class's Cholesky factor of D, (..., K, q, q)."""
        return self.covariance.factor(self.spreads(theta))

    def effect_columns(self, encoded: Floats) -> Floats:
        """Return the columns z of the q effects, (N, q)."""
        return encoded[:, 1 + len(self.matrix.names) : -1]

    def encode(self, frame: pd.DataFrame) -> Floats:
        plain = super().encode(frame)
        return np.column_stack([plain[:, :-1], self.covariance.of(frame), plain[:, -1]])

    def clusterable(self, encoded: Floats) -> Floats:
        """Return y · z, (N, q), whose mean over a unit's rows is about its level and slopes."""
        return super().clusterable(encoded)[:, :1] * self.effect_columns(encoded)

    def shown_effects(self, effects: Floats) -> Floats:
        return self.likelihood.unit * effects @ self.covariance.to_user

    def _shown_spreads(self, theta: Floats) -> dict[str, Floats]:
        return self.covariance.shown(self.factors(theta), self.likelihood.unit)

    def report(self, theta: Floats) -> dict[str, Variable]:
        return super().report(theta) | {
            self.named(name): Variable(("component", self.named(_DIMS[name])), values)
            for name, values in self._shown_spreads(theta).items()
        }

    def ranges(self) -> dict[str, str | None]:
        return super().ranges() | {self.named("effect_sd"): "log"}

    def profile(self, theta: Floats) -> Profile:
        names, values = super().profile(theta)
        shown = self._shown_spreads(theta)
        for name in shown:
            labels = self.coords()[self.named(_DIMS[name])]
            names += [f"{_WORDS[name]}({self.likelihood.response}: {label})" for label in labels]
        return Profile(names, np.concatenate([values, *shown.values()], axis=-1))

    def squared_scales(self, theta: Floats) -> Floats | None:
        """The effects add to the spread within a class, so σ² alone is no measure of it."""
        return self.outcome_variances(theta)

    def given_effects(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        effects: Floats,
        rng: np.random.Generator | None,
    ) -> Floats:
        shift = np.vecdot(effects, self.effect_columns(encoded))
        if rng is not None:
            owner = np.arange(len(encoded))
            return RegressionExperts.simulate(self, theta, encoded, allocation, owner, rng, shift)
        means = RegressionExperts.expected(self, theta, encoded, shift[:, None])
        return means[allocation, np.arange(len(shift))]

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Floats | float = 0.0,
    ) -> Floats:
        noise = rng.standard_normal((owner.max() + 1, 1, len(self.effect_names)))
        effects = np.vecdot(self.factors(theta)[allocation], noise[owner])
        shift = np.ravel(shift) + np.vecdot(effects, self.effect_columns(encoded))
        return RegressionExperts.simulate(self, theta, encoded, allocation, owner, rng, shift)

    # Further terms

    @abstractmethod
    def mean_slopes(self, theta: Floats, records: Records) -> Floats:
        """Return the slope of each occasion's log density in its η, (K, F), zero in a gap.

        It is averaged over the unit's effects, given the class and all of the unit's responses.
        """

    def residuals(self, theta: Floats, records: Records) -> list[Residual]:
        slopes = self.mean_slopes(theta, records)
        return shift_residuals(self, slopes[:, None], is_by_occasion=True)

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        of_effects = {self.named("effect_design"): self.effect_columns(encoded)}
        return super().containers(encoded) | of_effects

    @abstractmethod
    def unit_logp(
        self,
        value: TensorVariable,
        has: TensorVariable,
        owner: Ints,
        loading: TensorVariable,
        given: GivenShift,
    ) -> TensorVariable:
        """Return the graph of each unit's log density, (units,).

        A row's predictor gains its ``loading``, (q,), times its unit's standard normals.
        ``value`` is the responses, (N,), and ``has`` says which of them were observed. ``given``
        returns the rows' distribution for what the effects add to their predictors.
        """

    def _add_inputs(
        self, encoded: Floats, allocation: TensorVariable, owner: Ints, shift: TensorVariable | None
    ) -> tuple["_ResponsesOfUnits", list[TensorVariable]]:
        """Add the parameters to the current model. Return the responses' distribution and inputs.

        ``shift``, (N, 1) or None, is added to η.
        """
        unit = self.likelihood.unit
        # There is a container of sizes only if the regression has an exposure or trials.
        x, *size, z = self.add_containers(encoded)
        predictor, shown, extras = self.add_parameters(x, allocation)
        if shift is not None:
            predictor = predictor + unit * shift[:, 0]
        chance = extras.get(PARTIAL, pt.zeros((self.n_classes, 0)))
        factor = self.covariance.factor_of(extras[VARIANCE], chance, pt)
        for name, value in self.covariance.shown(factor, unit).items():
            pm.Deterministic(self.named(name), value, dims=("component", self.named(_DIMS[name])))
        loading = unit * (z[:, :, None] * factor[allocation]).sum(axis=1)
        sizes = size[0] if size else pt.as_tensor(encoded[:, -1])
        inputs = [loading, predictor, sizes, *shown.values()]
        return _ResponsesOfUnits(self, owner, list(shown)), inputs

    def _coded(self, encoded: Floats) -> TensorVariable:
        """Return the responses as PyMC holds them, (N,): a discrete gap has a code."""
        y = encoded[:, 0]
        if self.likelihood.is_discrete:
            return pt.constant(np.nan_to_num(y, nan=GAP).astype(int))
        return pt.constant(y)

    def add_variables(
        self,
        encoded: Floats,
        allocation: TensorVariable,
        owner: Ints,
        shift: TensorVariable | None = None,
    ) -> None:
        responses, inputs = self._add_inputs(encoded, allocation, owner, shift)
        variable = pm.CustomDist(
            self.observed.name,
            *inputs,
            dist=responses.dist,
            logp=responses.logp,
            observed=self._coded(encoded),
            signature="(n,q)" + ",(n)" * (len(inputs) - 1) + "->(n)",
            dims=("obs",),
        )
        variable.tag.has_coded_gaps = self.likelihood.is_discrete

    def add_unit_log_density(
        self,
        encoded: Floats,
        allocation: TensorVariable,
        owner: Ints,
        shift: TensorVariable | None = None,
    ) -> TensorVariable:
        """Add the parameters to the current model. Return each unit's log density in them."""
        responses, inputs = self._add_inputs(encoded, allocation, owner, shift)
        return responses.logp_by_unit(self._coded(encoded), *inputs)


@dataclass(frozen=True, eq=False)
class _ResponsesOfUnits:
    """The distribution of N rows' responses, with their units' effects integrated out.

    Its inputs are each row's ``loading`` on its unit's standard normals, (N, q); and then, each
    (N,), its predictor, its size, and the likelihood's extras that have ``extra_names``.
    """

    experts: MixedExperts
    owner: Ints
    extra_names: list[str]

    def _given(
        self,
        shift: TensorVariable,
        predictor: TensorVariable,
        size: TensorVariable,
        *extras: TensorVariable,
    ) -> RowDistribution:
        """Return the rows' distribution, given the effects' ``shift``."""
        by_name = dict(zip(self.extra_names, extras, strict=True))
        return self.experts.likelihood.distribution(predictor + shift, by_name, size)

    def dist(self, loading: TensorVariable, *inputs: TensorVariable) -> TensorVariable:
        """Return a forward draw. PyMC passes a size after the inputs, which is not needed."""
        noise = pm.Normal.dist(shape=(int(self.owner.max()) + 1, len(self.experts.effect_names)))
        shift = (loading * noise[self.owner]).sum(axis=1)
        distribution, parameters = self._given(shift, *inputs[:-1])
        return distribution.dist(*parameters)

    def logp_by_unit(
        self, value: TensorVariable, loading: TensorVariable, *inputs: TensorVariable
    ) -> TensorVariable:
        """Return each unit's log density, (units,)."""
        likelihood = self.experts.likelihood
        has = pt.neq(value, GAP) if likelihood.is_discrete else ~pt.isnan(value)
        value = pt.switch(has, value, likelihood.filler)
        return self.experts.unit_logp(
            value, has, self.owner, loading, lambda shift: self._given(shift, *inputs)
        )

    def logp(
        self, value: TensorVariable, loading: TensorVariable, *inputs: TensorVariable
    ) -> TensorVariable:
        """Return the log density of all units."""
        return self.logp_by_unit(value, loading, *inputs).sum()
