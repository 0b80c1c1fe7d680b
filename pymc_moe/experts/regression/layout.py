"""A regression's parameters: where they lie, their priors, and how they are shown."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.tensor import TensorVariable

from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.experts.base import Experts
from pymc_moe.experts.parameters import TRANSFORMS, Parameter, Profile, Variable
from pymc_moe.experts.regression.gaussian import PRECISION
from pymc_moe.experts.regression.likelihood import Extra, Likelihood, Tensors, Values
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.responses.prior_form import log_prior_form
from pymc_moe.priors.base import INTERCEPT_VARIANCE, Prior, log_normal
from pymc_moe.priors.shrinkage import ALL_CLASSES, Shrinkage, add_prior_sd


class _CoefficientBlock(NamedTuple):
    """The coefficients of some model ``columns``: each class's own, or the common ones.

    Attributes
    ----------
    dim : the name of the columns' dimension
    terms : how many columns each shrunk term has, by its name
    """

    is_common: bool
    dim: str
    columns: Ints
    terms: dict[str, int]

    @property
    def stem(self) -> str:
        """What its variables' names begin with."""
        return "common_" if self.is_common else ""


class ParameterGraph(NamedTuple):
    """A regression's parameters in the PyMC model.

    Attributes
    ----------
    predictor : each row's, on the scale of the link, (N,)
    shown : what a reader sees of the likelihood's extras, for each row, (N,)
    extras : all extras, with a first axis for the classes
    """

    predictor: TensorVariable
    shown: Tensors
    extras: Tensors


@dataclass(frozen=True, eq=False)
class RegressionLayout(Experts):
    """The parameters of K regressions.

    *In full*, a class has Q coefficients of the standardised columns, and then its *extras*, which
    are all its other parameters. ``theta`` holds only once what the classes share, so it can be
    shorter than K such rows.

    Attributes
    ----------
    prior : that of the slopes
    size_from : the column of the rows' exposures or trials, or the trials of every row
    common : the model columns whose coefficients the classes share
    shared : the names of the extras that they share
    """

    likelihood: Likelihood
    matrix: ModelMatrix
    prior: Prior
    size_from: str | int | None = None
    common: tuple[int, ...] = ()
    shared: tuple[str, ...] = ()

    @property
    def extras(self) -> tuple[Extra, ...]:
        """The parameters beside the coefficients."""
        return self.likelihood.extras

    # Places

    @cached_property
    def _blocks(self) -> list[_CoefficientBlock]:
        """The block of each class's own coefficients, then the common block; no empty ones."""
        every = np.arange(len(self.matrix.names))
        blocks = []
        for is_common in (False, True):
            columns = every[np.isin(every, self.common) == is_common]
            if len(columns) == 0:
                continue
            dim = "term"
            if self.common:
                dim = "common_term" if is_common else "own_term"
            terms = {}
            first_column = int(self.matrix.has_intercept)
            for name, size in self.matrix.shrunk.items():
                if first_column in columns:
                    terms[name] = size
                first_column += size
            blocks.append(_CoefficientBlock(is_common, dim, columns, terms))
        return blocks

    def declare(self) -> list[Parameter]:
        parameters = []
        for block in self._blocks:
            coords = {block.dim: [self.matrix.names[column] for column in block.columns]}
            parameters.append(Parameter(block.stem + "coef_raw", coords, shared=block.is_common))
        for extra in self.extras:
            is_shared = extra.name in self.shared
            parameters.append(
                Parameter(extra.name, extra.coords, extra.transform, is_shared, extra.identifies)
            )
        return parameters

    def named(self, name: str) -> str:
        return self.likelihood.stem + name + self.suffix

    def coords(self) -> dict[str, list[str]]:
        coords = {self.named("term"): list(self.matrix.names)} | super().coords()
        for block in self._blocks:
            coords[self.named(block.stem + "shrunk_term")] = list(block.terms)
        if self.common:
            coords[ALL_CLASSES] = ["all"]
        return coords

    def _is_shared(self, name: str) -> bool:
        return "component" not in self.declared[self.named(name)].dims

    def _places_of(self, name: str) -> Ints:
        """Return where each class finds a parameter in ``theta``, (K, its size)."""
        places = self.declared[self.named(name)].places
        places = places.reshape(1 if self._is_shared(name) else self.n_classes, -1)
        return np.broadcast_to(places, (self.n_classes, places.shape[1]))

    @cached_property
    def _order(self) -> Ints:
        """Each model column's place among the blocks' columns, (Q,)."""
        return np.argsort(np.concatenate([block.columns for block in self._blocks]))

    @cached_property
    def places(self) -> Ints:
        """Where each class's parameters lie in ``theta``, in full, (K, any)."""
        coefficients = np.hstack(
            [self._places_of(block.stem + "coef_raw") for block in self._blocks]
        )
        extras = [self._places_of(extra.name) for extra in self.extras]
        return np.hstack([coefficients[:, self._order], *extras])

    def in_full(self, theta: Floats) -> Floats:
        """Return each class's parameters, (..., K, any): a view, if none is shared."""
        return theta[..., self.places] if self.n_shared else self.by_class(theta)

    def gathered(self, full: Floats) -> Floats:
        """Turn a gradient in :meth:`in_full` into one in ``theta``."""
        if not self.n_shared:
            return full.ravel()
        return np.asarray(np.bincount(self.places.ravel(), full.ravel()), float)

    def split(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the standardised coefficients, (..., K, Q), and the likelihood's extras."""
        full = self.in_full(theta)
        n_columns = len(self.matrix.names)
        return full[..., :n_columns], full[..., n_columns : n_columns + len(self.likelihood.extras)]

    # The prior

    def _shrinkage_of(self, block: _CoefficientBlock) -> Shrinkage | None:
        """Return the prior of a block's slopes, if it has any."""
        slopes = block.columns[block.columns >= int(self.matrix.has_intercept)]
        if len(slopes) == 0:
            return None
        if block.is_common:
            class_dim = ALL_CLASSES
            classes = None
            index = self.places[:1, slopes]
        else:
            class_dim = "component"
            classes = np.arange(self.n_classes)
            index = self.places[:, slopes]
        prefix = self.named(block.stem + "coef") + "_prior_"
        dims = (class_dim, self.named(block.stem + "shrunk_term"))
        sizes = np.array(list(block.terms.values()))
        names = tuple(self._coefficient_names[column] for column in slopes)
        return Shrinkage(self.prior, prefix, dims, classes, index, sizes, names)

    @cached_property
    def shrinkages(self) -> tuple[Shrinkage, ...]:
        return tuple(filter(None, map(self._shrinkage_of, self._blocks)))

    @cached_property
    def class_prior(self) -> Floats:
        """The prior of a class's intercept and extras, in full, as ``log_prior_form``'s table."""
        # Row 0 of that table is the log density's constant, and row 2 multiplies minus the square.
        form = np.zeros((5, len(self.matrix.names)))
        if self.matrix.has_intercept:
            form[0, :1] = log_normal(np.zeros(1), INTERCEPT_VARIANCE)
            form[2, :1] = 0.5 / INTERCEPT_VARIANCE
        return np.hstack([form, *(extra.form for extra in self.extras)])

    @cached_property
    def _whole_prior(self) -> Floats:
        """The prior of ``theta`` outside the slopes, as ``log_prior_form``'s table."""
        form = np.empty((5, self.size))
        form[:, self.places] = self.class_prior[:, None]
        return form

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        value, gradient = log_prior_form(self._whole_prior, np.ascontiguousarray(theta)[None])
        return float(value[0]), gradient[0]

    # The PyMC model

    def _add_by_class(
        self, name: str, distribution: type[pm.Distribution], *arguments: ArrayLike | TensorVariable
    ) -> TensorVariable:
        """Add a parameter to the current model. Return it with a first axis for the classes."""
        variable = self.add_parameter(name, distribution, *arguments)
        return pt.stack([variable] * self.n_classes) if self._is_shared(name) else variable

    def _add_coefficients(self) -> TensorVariable:
        """Add the coefficients to the current model. Return the standardised ones, (K, Q)."""
        parts = []
        for block in self._blocks:
            n_rows = 1 if block.is_common else self.n_classes
            sd = add_prior_sd(self._shrinkage_of(block), (n_rows, len(block.columns)))
            if block.is_common:
                sd = sd[0]
            parts.append(self._add_by_class(block.stem + "coef_raw", pm.Normal, 0.0, sd))
        raw = pt.concatenate(parts, axis=1)[:, self._order] if self.common else parts[0]
        dims = ("component", self.named("term"))
        pm.Deterministic(self.named("coef"), self._to_user(raw), dims=dims)
        return raw

    def add_parameters(self, x: TensorVariable, allocation: TensorVariable) -> ParameterGraph:
        """Add all parameters to the current model, for rows with columns ``x``, (N, Q)."""
        likelihood = self.likelihood
        raw = self._add_coefficients()
        extras = {
            extra.name: self._add_by_class(
                extra.name, extra.distribution, np.float64(extra.a), np.float64(extra.b)
            )
            for extra in self.extras
        }
        shown = likelihood.shown({extra.name: extras[extra.name] for extra in likelihood.extras})
        by_row = {}
        for name, value in shown.items():
            if name not in extras:
                value = pm.Deterministic(self.named(name), value, dims="component")
            by_row[name] = value[allocation]
        predictor = likelihood.centre + likelihood.unit * (raw[allocation] * x).sum(axis=1)
        return ParameterGraph(predictor, by_row, extras)

    # The posterior

    @property
    def _centring(self) -> Floats:
        """What undoes the response's centring, (Q,): its centre for the intercept, else zero."""
        return self.likelihood.centre * np.eye(1, len(self.matrix.names))[0]

    def _to_user(self, coefficients: Values) -> Values:
        """Return standardised coefficients, (..., Q), in the data's units."""
        return self.likelihood.unit * self.matrix.scaling.to_user(coefficients) + self._centring

    @property
    def _coefficient_names(self) -> list[str]:
        left_side = self.likelihood.link + self.likelihood.outcome
        return [f"{left_side} ~ {name}" for name in self.matrix.names]

    def shown_extras(self, theta: Floats) -> dict[str, Floats]:
        """Return what a reader sees of the likelihood's extras, each (..., K), by name."""
        _, extras = self.split(theta)
        constrained = {}
        for place, extra in enumerate(self.likelihood.extras):
            constrain, _ = TRANSFORMS[extra.transform]
            constrained[extra.name] = constrain(extras[..., place])
        return self.likelihood.shown(constrained)

    def report(self, theta: Floats) -> dict[str, Variable]:
        coefficients, _ = self.split(theta)
        coef = Variable(("component", self.named("term")), self._to_user(coefficients))
        variables = {self.named("coef"): coef} | super().report(theta)
        for name, values in self.shown_extras(theta).items():
            variables[self.named(name)] = Variable(("component",), values)
        return variables

    def ranges(self) -> dict[str, str | None]:
        return super().ranges() | {self.named("sigma"): "log"}

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        variables = dict(posterior)
        if self.named("sigma") in posterior:
            # Format version 1 has only sigma.
            precision = (self.likelihood.unit / posterior[self.named("sigma")]) ** 2
            variables.setdefault(self.named(PRECISION), precision)
        theta = super().restore(variables)
        if self.matrix.scaling.mixing is not None and self.named("coef") in posterior:
            shown = (posterior[self.named("coef")] - self._centring) / self.likelihood.unit
            coefficients, _ = self.split(theta)
            places = self.places[:, : len(self.matrix.names)]
            theta[..., places] = self.matrix.scaling.reconciled(coefficients, shown)
        return theta

    def profile(self, theta: Floats) -> Profile:
        coefficients, _ = self.split(theta)
        names = self._coefficient_names
        parts = [self._to_user(coefficients)]
        for name, values in self.shown_extras(theta).items():
            names.append(f"{name}({self.likelihood.response})")
            parts.append(values[..., None])
        return Profile(names, np.concatenate(parts, axis=-1))
