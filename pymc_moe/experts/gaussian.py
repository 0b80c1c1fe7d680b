"""Continuous responses."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_moe.data.columns import location_and_spread, numbers
from pymc_moe.data.wording import joined
from pymc_moe.experts.base import ColumnFamily, Experts, Observed, Outcome
from pymc_moe.experts.gaussian_prior import NormalWishart
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.experts.protocols import ClosedMarginal, Continuous, Remedied
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.experts.spread import WITHIN, prior_variances, spread_guesses
from pymc_moe.experts.updates import OwnUpdate
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.membership.rows import are_crowded
from pymc_moe.kernels.responses import normal
from pymc_moe.kernels.responses.normal_rows import NormalRows
from pymc_moe.validation import check_choice, check_positive

STRUCTURES = {
    "full": "a full",
    "diagonal": "a diagonal",
    "shared": "one shared",
    "shared_diagonal": "one shared diagonal",
}


@dataclass(frozen=True)
class Gaussian(ColumnFamily, Remedied):
    """Multivariate normal responses, y ~ N(μ_k, Σ_k), with a conjugate prior:

        Σ_k ~ InverseWishart(dof, scale),   μ_k | Σ_k ~ N(mean, Σ_k / mean_weight).

    The posterior gains ``mu`` (component, response) and ``cov`` (component, response,
    other_response). A shared ``cov`` has no component dimension.

    Parameters
    ----------
    columns : list of str
    covariance : {"full", "diagonal", "shared", "shared_diagonal"}
        A matrix for each class, variances only, one matrix for all classes, or one set of variances
        for all. The last is the default of Mplus and tidyLPA.
    mean : array of shape (d,), optional
        In the data's units. By default the responses' means.
    mean_weight : float
        How many observations the prior mean is worth.
    scale : array of shape (d, d) or its diagonal, optional
        In the data's units, squared. By default a tenth of each response's variance.
    dof : float, optional
        Above d − 1. By default d + 2, which makes ``scale`` the prior mean of Σ_k.
    sd : float, or dict by column, optional
        A guess of the standard deviation within a class, for classes much tighter than the data as
        a whole. It sets ``scale``, and lowers ``mean_weight`` so that the means stay as free.
    """

    covariance: str = "full"
    mean: ArrayLike | None = None
    mean_weight: float = 0.02
    scale: ArrayLike | None = None
    dof: float | None = None
    sd: float | Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(tuple(STRUCTURES), covariance=self.covariance)
        check_positive(mean_weight=self.mean_weight)
        d = len(self.responses())
        if self.dof is not None:
            check_positive(dof=self.dof)
            if self.dof <= d - 1:
                raise ValueError(f"dof must be above {d - 1} for {d} responses, not {self.dof}.")
        if self.mean is not None:
            mean = np.asarray(self.mean, dtype=float)
            if mean.shape not in ((), (d,)) or not np.isfinite(mean).all():
                raise ValueError(f"mean must be {d} finite numbers, not {self.mean!r}.")
        if self.scale is not None:
            self._scale_matrix()
        object.__setattr__(self, "sd", spread_guesses(self.sd, self.scale, self.responses()))

    def _scale_matrix(self) -> Floats:
        d, scale = len(self.responses()), np.asarray(self.scale, dtype=float)
        if scale.shape in ((), (d,)):
            scale = scale * np.eye(d)
        if scale.shape == (d, d) and np.isfinite(scale).all() and (scale.diagonal() > 0).all():
            correlation = scale / np.sqrt(np.outer(scale.diagonal(), scale.diagonal()))
            if np.allclose(correlation, correlation.T) and np.linalg.eigvalsh(correlation)[0] > 0:
                return scale
        raise ValueError(
            f"scale must be {d} positive numbers or a positive definite {d} × {d} matrix."
        )

    def scales(self) -> tuple[str, ...]:
        return self.responses()

    def remedy(self, unit: str | None) -> str:
        lacks_correlations = self.covariance.endswith("diagonal") and len(self.responses()) > 1
        return "covariance='full'" if lacks_correlations else ""

    def in_words(self) -> str:
        spread = STRUCTURES[self.covariance]
        dof = self.dof or len(self.responses()) + 2
        return (
            f"normal distribution of {joined(self.responses())}, with {spread} covariance matrix "
            f"and a conjugate normal-inverse-Wishart prior with {dof:g} degrees of freedom"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        centre, unit = np.array([location_and_spread(frame[name]) for name in self.columns]).T
        d = len(centre)
        if self.mean is not None:
            centre = np.asarray(self.mean, dtype=float) * np.ones(d)
        within = prior_variances(self.sd, self.responses(), unit)
        scale = (
            np.diag(within) if self.scale is None else self._scale_matrix() / np.outer(unit, unit)
        )
        weight = self.mean_weight * min(1.0, float(within.min()) / WITHIN)
        if self.covariance.endswith("diagonal"):
            scale = scale * np.eye(d)
        dof = float(d + 2 if self.dof is None else self.dof)
        prior = NormalWishart(n_classes, self.covariance, float(weight), dof, scale)
        return GaussianExperts(n_classes, suffix, self.responses(), centre, unit, prior)


@dataclass(frozen=True, eq=False)
class GaussianExperts(
    Experts[NormalRows], OwnUpdate[NormalRows], ClosedMarginal[NormalRows], Continuous, Shiftable
):
    """``theta`` is as in :class:`NormalWishart`, for (y − centre) / unit."""

    columns: tuple[str, ...]
    centre: Floats
    unit: Floats
    prior: NormalWishart

    def declare(self) -> list[Parameter]:
        """PyMC has no inverse Wishart, so Σ comes from Bartlett's decomposition of Σ⁻¹."""
        names, shared = self.columns, not self._factor_dims
        pairs = [f"{names[a]}, {names[b]}" for a, b in zip(*self._below, strict=True)]
        return [
            Parameter("mu", {"response": names}),
            Parameter("cov_diagonal", {"response": names}, "log", shared),
            *[Parameter("cov_lower", {"response_pair": pairs}, None, shared)] * bool(pairs),
        ]

    def encode(self, frame: pd.DataFrame) -> Floats:
        return np.column_stack([numbers(frame[name]) for name in self.columns])

    def prepare(self, encoded: Floats) -> NormalRows:
        return NormalRows(encoded, self.centre, self.unit, self.prior.index)

    def log_density(self, theta: Floats, data: NormalRows) -> Floats:
        return data.log_density(theta)

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        return self.prior.log_density(theta)

    def draw(
        self,
        theta: Floats,
        data: NormalRows,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw the gaps from their conditional normal, then μ and Σ given the completed rows."""
        return self.prior.draw(theta, data.moments(theta, counts, rng), rng)

    def approach(
        self,
        theta: Floats,
        data: NormalRows,
        counts: Floats,
        variance: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """With many individuals to a row, the gaps' expected moments serve for their draws."""
        if data.has_gaps and are_crowded(counts):
            return self.prior.draw(theta, data.moments(theta, counts), rng)
        return self.draw(theta, data, counts, variance, rng)

    def draws_each_individual(self, data: NormalRows) -> bool:
        return data.has_gaps

    def log_marginal(self, data: NormalRows, counts: Floats) -> float | None:
        if data.has_gaps:
            return None
        value = self.prior.log_marginal(data.moments(self.start(), counts))
        return value - float(counts.sum() * np.log(self.unit).sum())

    def gradient(self, theta: Floats, data: NormalRows, weight: Floats) -> Floats:
        """By Fisher's identity, the expected gradient of the completed rows."""
        return normal.complete_log_density(theta, self.prior.index, data.moments(theta, weight))[1]

    shift_units = property(lambda self: self.unit)
    locations = property(lambda self: self.prior.index[:, -1])

    def shifted_density(self, theta: Floats, data: NormalRows, shift: Floats) -> Floats:
        return np.vstack([own.log_density(theta) for own, _ in data.shifted(shift)])

    def shifted_gradient(
        self, theta: Floats, data: NormalRows, shift: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        parts = list(data.shifted(shift))
        sums = np.vstack([own.moments(theta, weight[classes]) for own, classes in parts])
        slope = np.vstack([own.pulls(theta) for own, _ in parts]) * weight[:, None]
        return normal.complete_log_density(theta, self.prior.index, sums)[1], slope

    @property
    def _factor_dims(self) -> tuple[str, ...]:
        return () if self.prior.is_shared else ("component",)

    @property
    def _below(self) -> tuple[Ints, Ints]:
        rows, columns = self.prior.entries
        return rows[rows > columns], columns[rows > columns]

    def coords(self) -> dict[str, list[str]]:
        return super().coords() | {self.named("other_response"): list(self.columns)}

    def add_variables(
        self, encoded: Floats, allocation: Any, owner: Ints, shift: Any = None
    ) -> None:
        prior, s, lead = self.prior, self.suffix, self._factor_dims
        response, diagonal = "response" + s, np.arange(prior.d)
        squares = self.add_parameter("cov_diagonal", pm.Gamma, prior.chi_square_dof / 2, 0.5)
        bartlett = pt.zeros((*[self.n_classes] * len(lead), prior.d, prior.d))
        bartlett = bartlett[..., diagonal, diagonal].set(pt.sqrt(squares))
        if len(self._below[0]):
            bartlett = bartlett[..., *self._below].set(self.add_parameter("cov_lower", pm.Normal))
        root = pt.linalg.inv(prior.root @ bartlett) * self.unit
        cov = pm.Deterministic(
            "cov" + s, root.mT @ root, dims=(*lead, response, "other_response" + s)
        )
        mu = self.add_parameter("mu", pm.MvNormal, self.centre, cov / prior.weight)
        mu, cov = mu[allocation], cov[allocation] if lead else cov
        mu, (name, dims) = mu if shift is None else mu + self.unit * shift, self.observed
        if np.isnan(encoded).any():
            gaps = {"dist": _normal, "logp": _logp_with_gaps, "signature": "(d),(d,d)->(d)"}
            pm.CustomDist(name, mu, cov, observed=pt.constant(encoded), dims=dims, **gaps)
        else:
            pm.MvNormal(name, mu, cov, observed=encoded, dims=dims)

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        mean, factor = self.prior.unpack(theta)
        bartlett = np.linalg.solve(
            self.prior.root, factor if self._factor_dims else factor[..., 0, :, :]
        )
        values = {
            "mu": self.centre + self.unit * mean,
            "cov_diagonal": 2.0 * np.log(np.einsum("...ii->...i", bartlett)),
            "cov_lower": bartlett[..., *self._below],
        }
        return {name + self.suffix: value for name, value in values.items() if value.size}

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        roots = np.exp(0.5 * values["cov_diagonal" + self.suffix])
        bartlett = roots[..., None] * np.eye(self.prior.d)
        bartlett[..., *self._below] = values.get("cov_lower" + self.suffix, 0.0)
        mean = (values["mu" + self.suffix] - self.centre) / self.unit
        return self.prior.pack(mean, self.prior.root @ bartlett)

    def _mean_and_cov(self, theta: Floats) -> tuple[Floats, Floats]:
        mean, factor = self.prior.unpack(theta)
        root = np.linalg.inv(factor) * self.unit
        return self.centre + self.unit * mean, root.swapaxes(-1, -2) @ root

    def report(self, theta: Floats) -> dict[str, Variable]:
        cov, lead = self._mean_and_cov(theta)[1], self._factor_dims
        dims = (*lead, self.named("response"), self.named("other_response"))
        own = {self.named("cov"): Variable(dims, cov if lead else cov[..., 0, :, :])}
        return super().report(theta) | own

    def outcome_variances(self, theta: Floats) -> Floats:
        return np.einsum("...ii->...i", self._mean_and_cov(theta)[1])

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        cov = posterior["cov" + self.suffix] / np.outer(self.unit, self.unit)
        factor = np.linalg.cholesky(
            np.linalg.inv(cov if self._factor_dims else cov[..., None, :, :])
        )
        return self.prior.pack((posterior["mu" + self.suffix] - self.centre) / self.unit, factor)

    def profile(self, theta: Floats) -> Profile:
        mean, cov = self._mean_and_cov(theta)
        names = [f"{kind}({name})" for kind in ("mean", "sd") for name in self.columns]
        return Profile(
            names, np.concatenate([mean, np.sqrt(np.einsum("...ii->...i", cov))], axis=-1)
        )

    @property
    def observed(self) -> Observed:
        return Observed("measures" + self.suffix, ("obs", "response" + self.suffix))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(name, name) for name in self.columns]

    def expected(self, theta: Floats, encoded: Floats, shift: Any = 0.0) -> Floats:
        return self.centre + self.unit * (self.prior.unpack(theta)[0][:, None] + shift)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Any = 0.0,
    ) -> Floats:
        mean, factor = self.prior.unpack(theta)
        values = rng.standard_normal(encoded.shape)
        for k, root in enumerate(np.linalg.inv(factor)):
            values[allocation == k] = mean[k] + values[allocation == k] @ root
        return self.centre + self.unit * (values + shift)


def _normal(mu: Any, cov: Any, size: Any) -> Any:
    return pm.MvNormal.dist(mu, cov, size=size)


def _logp_with_gaps(value: Any, mu: Any, cov: Any) -> Any:
    """Put an independent standard normal at its mode in each gap, and take its density back out."""
    gap = pt.isnan(value)
    masked = pt.switch(gap[..., :, None] | gap[..., None, :], pt.eye(cov.shape[-1]), cov)
    logp = pm.logp(pm.MvNormal.dist(mu, masked), pt.switch(gap, mu, value))
    return logp + normal.LOG_ROOT_2PI * gap.sum(axis=-1)
