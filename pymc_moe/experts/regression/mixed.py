"""What regressions with random effects share."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.observed import GAP
from pymc_moe.experts.parameters import Profile, Variable
from pymc_moe.experts.protocols import RandomSlopes
from pymc_moe.experts.regression.covariance import PARTIAL, VARIANCE, Covariance
from pymc_moe.experts.regression.experts import RegressionExperts
from pymc_moe.experts.regression.likelihood import Extra
from pymc_moe.experts.unit_effects import UnitEffects
from pymc_moe.kernels.arrays import Floats, Ints

_DIMS = {"effect_sd": "effect", "effect_correlation": "effect_pair"}


@dataclass(frozen=True, eq=False)
class MixedExperts(UnitEffects, RegressionExperts, RandomSlopes):  # type: ignore[misc]
    """A row's η gains z'b, where its unit has b ~ N(0, D).

    An encoded row has z before its size. A class's parameters end with those of D.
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
        """Return z, (N, q)."""
        return encoded[:, 1 + len(self.matrix.names) : -1]

    def encode(self, frame: pd.DataFrame) -> Floats:
        plain = super().encode(frame)
        return np.column_stack([plain[:, :-1], self.covariance.of(frame), plain[:, -1]])

    def clusterable(self, encoded: Floats) -> Floats:
        """Averaged over a unit's rows, these are about its level and slopes."""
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
        (names, values), shown = super().profile(theta), self._shown_spreads(theta)
        for (name, dim), word in zip(_DIMS.items(), ("sd", "cor"), strict=True):
            labels = self.coords()[self.named(dim)] if name in shown else []
            names += [f"{word}({self.likelihood.response}: {label})" for label in labels]
        return Profile(names, np.concatenate([values, *shown.values()], axis=-1))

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

    def simulate(  # type: ignore[override]
        self, theta: Floats, encoded: Floats, allocation: Ints, owner: Ints, rng: Any
    ) -> Floats:
        noise = rng.standard_normal((owner.max() + 1, 1, len(self.effect_names)))
        effects = np.vecdot(self.factors(theta)[allocation], noise[owner])
        return self.given_effects(theta, encoded, allocation, effects, rng)

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        own = {self.named("effect_design"): self.effect_columns(encoded)}
        return super().containers(encoded) | own

    @abstractmethod
    def unit_logp(
        self, value: Any, has: Any, owner: Ints, loading: Any, given: Callable[[Any], Any]
    ) -> Any:
        """Return the graph of all units' log density.

        A row's predictor gains its ``loading``, (q,), times its unit's standard normals.
        ``given(shift)`` is the rows' PyMC distribution and its parameters.
        """

    def add_variables(self, encoded: Floats, allocation: Any, owner: Ints) -> None:  # type: ignore[override]
        own, (x, *size, z) = self.likelihood, self.add_containers(encoded)
        predictor, shown, extras = self.add_parameters(x, allocation)
        chance = extras.get(PARTIAL, pt.zeros((self.n_classes, 0)))
        factor = self.covariance.factor_of(extras[VARIANCE], chance, pt)
        for name, value in self.covariance.shown(factor, own.unit).items():
            pm.Deterministic(self.named(name), value, dims=("component", self.named(_DIMS[name])))
        loading = own.unit * (z[:, :, None] * factor[allocation]).sum(axis=1)

        def given(shift: Any, predictor: Any, size: Any, *others: Any) -> Any:
            return own.distribution(predictor + shift, dict(zip(shown, others, strict=True)), size)

        def dist(loading: Any, *parameters: Any) -> Any:
            noise = pm.Normal.dist(shape=(int(owner.max()) + 1, len(self.effect_names)))
            kind, *arguments = given((loading * noise[owner]).sum(axis=1), *parameters[:-1])
            return kind.dist(*arguments)

        def logp(value: Any, loading: Any, *parameters: Any) -> Any:
            has = pt.neq(value, GAP) if own.is_discrete else ~pt.isnan(value)
            value = pt.switch(has, value, own.filler)
            return self.unit_logp(value, has, owner, loading, lambda by: given(by, *parameters))

        y = np.nan_to_num(encoded[:, 0], nan=GAP).astype(int) if own.is_discrete else encoded[:, 0]
        parameters = predictor, size[0] if size else pt.as_tensor(encoded[:, -1]), *shown.values()
        options = {"signature": "(n,q)" + ",(n)" * len(parameters) + "->(n)", "dims": ("obs",)}
        found = pm.CustomDist(
            self.observed.name,
            loading,
            *parameters,
            dist=dist,
            logp=logp,
            observed=pt.constant(y),
            **options,
        )
        found.tag.has_coded_gaps = own.is_discrete
