"""Continuous responses."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_moe.data.columns import location_and_spread, numbers
from pymc_moe.data.wording import joined
from pymc_moe.experts.base import ColumnFamily, Experts, Family, Observed, Outcome
from pymc_moe.experts.gaussian_prior import NormalWishart
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.experts.protocols import ClosedMarginal, Continuous, Remedied
from pymc_moe.experts.shiftable import Shiftable
from pymc_moe.experts.spread import WITHIN, TakesSd, prior_variances, spread_guesses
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
class Gaussian(ColumnFamily, Remedied, TakesSd):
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
        """Return ``scale`` as a matrix, (d, d). Raise unless it is positive definite."""
        d = len(self.responses())
        scale = np.asarray(self.scale, dtype=float)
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

    @property
    def leaves_sd_open(self) -> bool:
        return self.scale is None

    def in_words(self) -> str:
        structure = STRUCTURES[self.covariance]
        dof = self.dof or len(self.responses()) + 2
        return (
            f"normal distribution of {joined(self.responses())}, with {structure} covariance "
            f"matrix and a conjugate normal-inverse-Wishart prior with {dof:g} degrees of freedom"
        )

    def bind(self, frame: pd.DataFrame, n_classes: int, suffix: str) -> Experts:
        centre, unit = np.array([location_and_spread(frame[name]) for name in self.columns]).T
        d = len(centre)
        if self.mean is not None:
            centre = np.asarray(self.mean, dtype=float) * np.ones(d)
        within = prior_variances(self.sd, self.responses(), unit)
        scale = np.diag(within)
        if self.scale is not None:
            scale = self._scale_matrix() / np.outer(unit, unit)
        # The means' prior variance is Σ / weight, so tighter classes need a smaller weight.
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
    """Normal classes of d responses, which are standardised as (y − centre) / unit.

    ``theta`` holds the means and precisions on that scale, as :class:`NormalWishart` lays out.
    """

    columns: tuple[str, ...]
    centre: Floats
    unit: Floats
    prior: NormalWishart

    def declare(self) -> list[Parameter]:
        """PyMC has no inverse Wishart, so Σ comes from Bartlett's decomposition of Σ⁻¹."""
        names = self.columns
        shared = self.prior.is_shared
        pairs = [f"{names[a]}, {names[b]}" for a, b in zip(*self._below, strict=True)]
        parameters = [
            Parameter("mu", {"response": names}),
            Parameter("cov_diagonal", {"response": names}, "log", shared),
        ]
        if pairs:
            parameters.append(Parameter("cov_lower", {"response_pair": pairs}, shared=shared))
        return parameters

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
        """Draw μ and Σ. If rows have many individuals, save time by not drawing each one's gaps.

        The gaps' expected moments are used in that case.
        """
        if data.has_gaps and are_crowded(counts):
            return self.prior.draw(theta, data.moments(theta, counts), rng)
        return self.draw(theta, data, counts, variance, rng)

    def draws_each_individual(self, data: NormalRows) -> bool:
        return data.has_gaps

    def log_marginal(self, data: NormalRows, counts: Floats) -> float | None:
        if data.has_gaps:
            return None
        value = self.prior.log_marginal(data.moments(self.start(), counts))
        # The Jacobian of standardising takes the density back to the data's units.
        return value - float(counts.sum() * np.log(self.unit).sum())

    def gradient(self, theta: Floats, data: NormalRows, weight: Floats) -> Floats:
        """By Fisher's identity, it is the gradient of complete rows, averaged over the gaps."""
        moments = data.moments(theta, weight)
        _, gradient = normal.complete_log_density(theta, self.prior.index, moments)
        return gradient

    @property
    def shift_units(self) -> Floats:
        return self.unit

    @property
    def locations(self) -> Ints:
        return self.prior.index[:, -1]

    def shifted_density(self, theta: Floats, data: NormalRows, shift: Floats) -> Floats:
        return np.vstack([rows.log_density(theta) for rows, _ in data.shifted(shift)])

    def shifted_gradient(
        self, theta: Floats, data: NormalRows, shift: Floats, weight: Floats
    ) -> tuple[Floats, Floats]:
        parts = list(data.shifted(shift))
        moments = np.vstack([rows.moments(theta, weight[classes]) for rows, classes in parts])
        _, gradient = normal.complete_log_density(theta, self.prior.index, moments)
        by_shift = np.vstack([rows.pulls(theta) for rows, _ in parts]) * weight[:, None]
        return gradient, by_shift

    @property
    def _cov_dims(self) -> tuple[str, ...]:
        matrix = (self.named("response"), self.named("other_response"))
        return matrix if self.prior.is_shared else ("component", *matrix)

    @property
    def _below(self) -> tuple[Ints, Ints]:
        """The rows and columns of the factor's free entries below its diagonal."""
        rows, columns = self.prior.entries
        return rows[rows > columns], columns[rows > columns]

    def coords(self) -> dict[str, list[str]]:
        return super().coords() | {self.named("other_response"): list(self.columns)}

    def _add_covariance(self) -> TensorVariable:
        """Add Σ to the current model, by Bartlett's Σ⁻¹ = (LB)(LB)', and return it.

        L is ``prior.root``. B is lower triangular, with the roots of χ² variables on its diagonal
        and standard normals below it.
        """
        prior = self.prior
        diagonal = np.arange(prior.d)
        shape = (prior.d, prior.d) if prior.is_shared else (self.n_classes, prior.d, prior.d)
        squares = self.add_parameter("cov_diagonal", pm.Gamma, prior.chi_square_dof / 2, 0.5)
        bartlett = pt.zeros(shape)[..., diagonal, diagonal].set(pt.sqrt(squares))
        rows, columns = self._below
        if len(rows):
            bartlett = bartlett[..., rows, columns].set(self.add_parameter("cov_lower", pm.Normal))
        root = pt.linalg.inv(prior.root @ bartlett) * self.unit
        return pm.Deterministic(self.named("cov"), root.mT @ root, dims=self._cov_dims)

    def add_variables(
        self,
        encoded: Floats,
        allocation: TensorVariable,
        owner: Ints,
        shift: TensorVariable | None = None,
    ) -> None:
        cov = self._add_covariance()
        mu = self.add_parameter("mu", pm.MvNormal, self.centre, cov / self.prior.weight)
        row_mean = mu[allocation]
        if shift is not None:
            row_mean = row_mean + self.unit * shift
        row_cov = cov if self.prior.is_shared else cov[allocation]
        name, dims = self.observed
        if not np.isnan(encoded).any():
            pm.MvNormal(name, row_mean, row_cov, observed=encoded, dims=dims)
            return
        pm.CustomDist(
            name,
            row_mean,
            row_cov,
            dist=_normal,
            logp=_logp_with_gaps,
            signature="(d),(d,d)->(d)",
            # A tensor, because PyMC would impute the NaN of an array.
            observed=pt.constant(encoded),
            dims=dims,
        )

    def _as_in_model(self, by_class: Floats) -> Floats:
        """Return the classes' matrices, (..., K, d, d), or the one that they share, (..., d, d)."""
        return by_class[..., 0, :, :] if self.prior.is_shared else by_class

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        mean, factor = self.prior.unpack(theta)
        bartlett = np.linalg.solve(self.prior.root, self._as_in_model(factor))
        values: dict[str, Floats] = {
            "mu": self.centre + self.unit * mean,
            "cov_diagonal": 2.0 * np.log(_diagonals(bartlett)),
            "cov_lower": bartlett[..., *self._below],
        }
        return {self.named(name): value for name, value in values.items() if value.size}

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        roots = np.exp(0.5 * values[self.named("cov_diagonal")])
        bartlett = roots[..., None] * np.eye(self.prior.d)
        bartlett[..., *self._below] = values.get(self.named("cov_lower"), 0.0)
        mean = (values[self.named("mu")] - self.centre) / self.unit
        return self.prior.pack(mean, self.prior.root @ bartlett)

    def _mean_and_cov(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return μ, (..., K, d), and Σ, (..., K, d, d), in the data's units."""
        mean, factor = self.prior.unpack(theta)
        root = np.linalg.inv(factor) * self.unit
        return self.centre + self.unit * mean, root.mT @ root

    def report(self, theta: Floats) -> dict[str, Variable]:
        _, cov = self._mean_and_cov(theta)
        shown = Variable(self._cov_dims, self._as_in_model(cov))
        return super().report(theta) | {self.named("cov"): shown}

    def outcome_variances(self, theta: Floats) -> Floats:
        _, cov = self._mean_and_cov(theta)
        return _diagonals(cov)

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        cov = posterior[self.named("cov")] / np.outer(self.unit, self.unit)
        if self.prior.is_shared:
            cov = cov[..., None, :, :]
        mean = (posterior[self.named("mu")] - self.centre) / self.unit
        return self.prior.pack(mean, np.linalg.cholesky(np.linalg.inv(cov)))

    def profile(self, theta: Floats) -> Profile:
        mean, cov = self._mean_and_cov(theta)
        names = [f"{kind}({name})" for kind in ("mean", "sd") for name in self.columns]
        return Profile(names, np.concatenate([mean, np.sqrt(_diagonals(cov))], axis=-1))

    @property
    def observed(self) -> Observed:
        return Observed(self.named("measures"), ("obs", self.named("response")))

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(name, name) for name in self.columns]

    def expected(self, theta: Floats, encoded: Floats, shift: Floats | float = 0.0) -> Floats:
        mean, _ = self.prior.unpack(theta)
        return self.centre + self.unit * (mean[:, None] + shift)

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
        shift: Floats | float = 0.0,
    ) -> Floats:
        mean, factor = self.prior.unpack(theta)
        values = rng.standard_normal(encoded.shape)
        for k, root in enumerate(np.linalg.inv(factor)):
            values[allocation == k] = mean[k] + values[allocation == k] @ root
        return self.centre + self.unit * (values + shift)


def with_covariance(families: Iterable[Family], structure: str) -> list[Family] | None:
    """Return the families with this covariance in every Gaussian one; None if there is none."""
    families = list(families)
    if not any(isinstance(family, Gaussian) for family in families):
        return None
    return [
        replace(family, covariance=structure) if isinstance(family, Gaussian) else family
        for family in families
    ]


def _diagonals(matrices: Floats) -> Floats:
    return np.einsum("...ii->...i", matrices)


def _normal(mu: TensorVariable, cov: TensorVariable, size: TensorVariable) -> TensorVariable:
    return pm.MvNormal.dist(mu, cov, size=size)


def _logp_with_gaps(
    value: TensorVariable, mu: TensorVariable, cov: TensorVariable
) -> TensorVariable:
    """Return the normal log density of each row's responses that are not NaN.

    All rows keep one shape: each gap becomes an independent variable of variance 1 that lies at its
    mean. The density of those is then taken back out.
    """
    gap = pt.isnan(value)
    masked = pt.switch(gap[..., :, None] | gap[..., None, :], pt.eye(cov.shape[-1]), cov)
    logp = pm.logp(pm.MvNormal.dist(mu, masked), pt.switch(gap, mu, value))
    return logp + normal.LOG_ROOT_2PI * gap.sum(axis=-1)
