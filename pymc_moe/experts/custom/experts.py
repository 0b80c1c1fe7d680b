"""The experts that are derived from a user's family.

Shapes: K classes, P parameters, J responses, C predictors, N rows of a frame, and U distinct ones.
A *gap* is a missing response.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.tensor import TensorVariable

from pymc_moe.data.columns import numbers, read_counts
from pymc_moe.data.wording import listed, rows_text
from pymc_moe.experts.base import Experts, Observed, Outcome
from pymc_moe.experts.custom.graph import FamilyGraph, Rows
from pymc_moe.experts.custom.priors import broadcast_logp
from pymc_moe.experts.observed import OwnLogDensity, observe_cells
from pymc_moe.experts.parameters import Parameter, Profile, Variable
from pymc_moe.experts.protocols import Containers
from pymc_moe.experts.updates import ascend, given_classes
from pymc_moe.kernels.arrays import Flags, Floats, Ints
from pymc_moe.kernels.membership.logit import EXCLUDED
from pymc_moe.kernels.updates.hamiltonian import curvature

# The step of a central difference, in a parameter's unit.
_STEP = 1e-4


@dataclass(frozen=True)
class _Cells(OwnLogDensity):
    """The user's distribution, made to look like one of PyMC's classes of distributions.

    Its arguments are the family's parameters, and then its predictors.
    """

    graph: FamilyGraph

    def dist(self, *arguments: TensorVariable, **options: object) -> TensorVariable:
        """Return the distribution outside a model. Its parameters already have any ``size``."""
        n_parameters = len(self.graph.priors)
        return self.graph.distribution_of(arguments[:n_parameters], arguments[n_parameters:])

    def __call__(
        self, name: str, /, *arguments: TensorVariable, **options: object
    ) -> TensorVariable:
        model = pm.modelcontext(None)
        return model.register_rv(self.dist(*arguments), name, **options)

    def log_density(self, value: TensorVariable, *arguments: TensorVariable) -> TensorVariable:
        return broadcast_logp(self.dist(*arguments), value)


@dataclass(frozen=True, eq=False)
class DerivedExperts(Experts[Rows], Containers):
    """An encoded row is the J responses, and then the predictors.

    The numbers that PyMC samples are ``x = centre + unit * theta``. The sampler's first steps
    assume that a row tells about one unit of information on each entry of ``theta``, and a user's
    parameters may be in any units.

    Attributes
    ----------
    stem : what the names of the variables begin with
    centre, unit : (P, J), for each parameter and response
    filler : a possible value of each response, (J,), to stand in its gaps
    magnitude : (J,), the lower quartile of each response's absolute values that are not zero
    probes : the log prior and the log likelihood at fixed points, by which draws and saved fits
        know that the user's class still defines the same model
    uses_differences : whether gradients are central differences, because PyTensor's are wrong
    """

    stem: str
    graph: FamilyGraph
    centre: Floats
    unit: Floats
    filler: Floats
    magnitude: Floats
    probes: tuple[float, ...] = ()
    uses_differences: bool = False

    @classmethod
    def learn(
        cls, n_classes: int, suffix: str, stem: str, graph: FamilyGraph, data: pd.DataFrame
    ) -> Self:
        """Check the family on its training ``data``, and centre it at the fit of one class."""
        responses = data[list(graph.responses)]
        magnitude = responses.abs().replace(0.0, np.nan).quantile(0.25).fillna(1.0)
        one_class = cls(
            n_classes=1,
            suffix=suffix,
            stem=stem,
            graph=graph,
            centre=np.array([prior.typical for prior in graph.priors]),
            unit=np.array([prior.spread for prior in graph.priors]),
            filler=responses.min().to_numpy(float),
            magnitude=magnitude.to_numpy(float),
        )
        rows = one_class.prepare(one_class._columns(data))
        one_class._check_priors()
        one_class._check_rows_are_apart(rows)
        one_class._check_possible(rows)
        probes = one_class._probe(rows)
        scaled = one_class._scaled_to(rows)
        if not scaled._has_right_gradients(rows):
            scaled = replace(one_class, uses_differences=True)._scaled_to(rows)
        scaled._check_prediction(rows)
        return replace(scaled, n_classes=n_classes, probes=probes)

    # Checks and scaling, by experts with one class

    def _around_centre(self) -> Floats:
        """Return x at the centre and at a point on either side of it, (3, P, J)."""
        steps = 0.1 * np.arange(1, len(self.centre) + 1)[:, None]
        return np.array([self.centre, self.centre + steps, self.centre - steps])

    def _check_priors(self) -> None:
        log_prior, _ = self.graph.log_prior(self.centre[None])
        for prior, values in zip(self.graph.priors, log_prior[0], strict=True):
            if not np.isfinite(values).all():
                raise ValueError(
                    f"{self.graph.title}'s prior for {prior.name!r} has arguments that are not "
                    "finite, or not allowed."
                )

    def _check_rows_are_apart(self, rows: Rows) -> None:
        """Raise if one class's density of one row changes with the other classes or rows."""
        complaint = (
            f"{self.graph.title}.distribution must treat each parameter and predictor as a single "
            "number: with no sum or mean over them, no array with a value for each row, no shape "
            "or size, and no random argument."
        )
        x = self._around_centre()
        every_other = Rows(*(values[::2].copy() for values in rows))
        # The function is compiled outside the ``try``, so that a fault there keeps its own message.
        log_density = self.graph.log_density
        try:
            with np.errstate(all="ignore"):
                whole = log_density(x, *rows)
                part = log_density(x[1:2], *every_other)
        except (ValueError, AssertionError, IndexError) as error:
            raise ValueError(complaint) from error
        expected = whole[1:2, ::2]
        is_same = part.shape == expected.shape and np.allclose(part, expected, equal_nan=True)
        # One class with arguments out of range spoils them all, which is another fault.
        if not (is_same or np.isneginf(whole).all()):
            raise ValueError(complaint)

    def _check_possible(self, rows: Rows) -> None:
        """Raise if a response has no finite density at the centre, or has one there alone."""
        centre, above, below = (self._raw_density(x[None], rows)[0] for x in self._around_centre())
        is_impossible = ~np.isfinite(centre) | ~(np.isfinite(above) | np.isfinite(below))
        if is_impossible[rows.is_present.any(axis=1)].all():
            raise ValueError(
                f"{self.graph.title}.distribution gives no row a finite density at the priors' "
                "central values. Check that the priors keep its arguments within their ranges."
            )
        self._refuse_rows(rows, is_impossible)

    def _refuse_rows(self, rows: Rows, is_impossible: Flags) -> None:
        """Raise if any row ``is_impossible``, and name the first response that makes it so."""
        if not is_impossible.any():
            return
        suspects = Rows(*(values[is_impossible] for values in rows))
        for j, name in enumerate(self.graph.responses):
            is_column = np.arange(len(self.graph.responses)) == j
            alone = suspects._replace(is_present=suspects.is_present * is_column)
            is_bad = ~np.isfinite(self._raw_density(self._around_centre(), alone)).all(axis=0)
            if is_bad.any():
                raise ValueError(
                    f"Column {name!r} has {listed(np.unique(alone.responses[is_bad, j]), 3)} in "
                    f"{rows_text(int(is_bad.sum()))}, where {self.graph.title}.distribution has no "
                    "finite density. Choose a distribution that allows them, or declare them in "
                    "missing=."
                )

    def _check_prediction(self, rows: Rows) -> None:
        """Raise now, and not after the fit, if the family has no mean or no forward draw."""
        self.graph.expected(self.centre[None], rows.predictors[:1])
        try:
            self.graph.try_draw(self.centre, rows.predictors[0])
        except NotImplementedError as error:
            raise ValueError(
                f"{self.graph.title}.distribution cannot be drawn from, as predictions need. Give "
                "pm.CustomDist.dist a dist= or a random=."
            ) from error
        except TypeError as error:
            raise ValueError(
                f"{self.graph.title}.distribution cannot be drawn from, as predictions need. A "
                "number of trials must be a whole number, or a predictor that holds only such."
            ) from error

    def _has_right_gradients(self, rows: Rows) -> bool:
        """Return whether PyTensor's gradients agree with central differences near the centre.

        They are NaN where a branch that is not taken overflows, as under a far limit of censoring.
        A wrong one would leave the chains all but still.
        """
        rng = np.random.default_rng(0)
        # Two classes, and unequal weights, also show a sum over the wrong axis.
        x = self.centre + self.unit * rng.uniform(-0.3, 0.3, (2, *self.centre.shape))
        weight = rng.uniform(0.5, 1.5, (2, len(rows.responses)))
        with np.errstate(all="ignore"):
            gradient = self.graph.gradient(x, *rows, weight)
            _, prior_slopes = self.graph.log_prior(x)
            differences = self._prior_differences(x)
            if not np.allclose(prior_slopes, differences, rtol=1e-3, atol=1e-5 / self.unit):
                return False
            for p, step in enumerate(self._steps()):
                change = self._raw_density(x + step, rows) - self._raw_density(x - step, rows)
                by_row = weight * change / (2 * _STEP)
                error = gradient[:, p] @ self.unit[p] - by_row.sum(axis=1)
                tolerance = 1e-3 * np.abs(by_row).sum(axis=1) + 1e-5
                # A point at which some row is impossible has no slope to compare.
                is_judged = np.isfinite(tolerance)
                if not (np.abs(error) <= tolerance)[is_judged].all():
                    return False
        return True

    def _probe(self, rows: Rows) -> tuple[float, ...]:
        """Return the total log prior at three points, and then the total log likelihood."""
        x = self._around_centre()
        log_prior, _ = self.graph.log_prior(x)
        log_density = self._raw_density(x, rows)
        by_point = (log_prior.reshape(len(x), -1), log_density)
        totals = [np.where(np.isfinite(terms), terms, 0.0).sum(axis=1) for terms in by_point]
        return tuple(np.concatenate(totals).tolist())

    def _scaled_to(self, rows: Rows) -> Self:
        """Return the experts with the centre and the units that suit these rows."""
        scaled = self
        # A round cannot go far in units that are much too large, but it finds better ones.
        for _ in range(2):
            scaled = scaled._with_units_from(rows)._centred_on(rows)
        return scaled

    def _with_units_from(self, rows: Rows) -> Self:
        """Shrink ``unit`` wherever a row's information on an entry of ``theta`` is above one."""
        counts = np.ones((1, len(rows.responses)))
        target = given_classes(self, rows, counts, np.full(self.size, np.inf))
        information = curvature(target, self.start(), np.full(self.size, 1e-6)).diagonal()
        per_row = np.abs(information[self._places[0]]) / counts.size
        return replace(self, unit=self.unit / np.sqrt(np.clip(per_row, 1.0, 1e16)))

    def _centred_on(self, rows: Rows) -> Self:
        """Move the centre to the posterior mode of one class."""
        counts = np.ones((1, len(rows.responses)))
        theta = ascend(self, self.start(), rows, counts, np.full(self.size, np.inf), n_steps=50)
        return replace(self, centre=self._x(theta)[0])

    # The parameters

    def named(self, name: str) -> str:
        return f"{self.stem}_{name}{self.suffix}"

    def declare(self) -> list[Parameter]:
        coords = {"response": self.graph.responses}
        return [
            Parameter(prior.name, coords, prior.transform, prior.is_shared)
            for prior in self.graph.priors
        ]

    @cached_property
    def _places(self) -> Ints:
        """Where each entry of x lies in ``theta``, (K, P, J). The classes' shared ones coincide."""
        shape = (self.n_classes, len(self.graph.responses))
        places = [np.broadcast_to(block.places, shape) for block in self.declared.values()]
        return np.stack(places, axis=1)

    def _flat(self, values: Floats) -> Floats:
        """Return values that broadcast to (K, P, J) in the order of ``theta``, shared ones once."""
        flat = np.empty(self.size)
        flat[self._places] = values
        return flat

    @cached_property
    def _flat_unit(self) -> Floats:
        return self._flat(self.unit)

    @cached_property
    def _log_jacobian(self) -> float:
        return float(np.log(self._flat_unit).sum())

    def _x(self, theta: Floats) -> Floats:
        """Return the parameters on the scale on which PyMC samples them, (..., K, P, J)."""
        return self.centre + self.unit * theta[..., self._places]

    def to_values(self, theta: Floats) -> dict[str, Floats]:
        return super().to_values(self._flat(self.centre) + self._flat_unit * theta)

    def from_values(self, values: Mapping[str, Floats]) -> Floats:
        return (super().from_values(values) - self._flat(self.centre)) / self._flat_unit

    def report(self, theta: Floats) -> dict[str, Variable]:
        values = self.to_values(theta)
        return {
            name: Variable(block.dims, prior.constrained(values[name]))
            for prior, (name, block) in zip(self.graph.priors, self.declared.items(), strict=True)
        }

    def restore(self, posterior: Mapping[str, Floats]) -> Floats:
        by_name = zip(self.declared, self.graph.priors, strict=True)
        return self.from_values(
            {name: prior.unconstrained(posterior[name]) for name, prior in by_name}
        )

    def ranges(self) -> dict[str, str | None]:
        # A prior's bounds may be any numbers, and a transform's name stands for 0 and 1.
        return dict.fromkeys(self.declared)

    @cached_property
    def _captions(self) -> dict[int, str]:
        """What a profile calls each parameter, by its index. One that is the mean is left out."""
        x = self.centre + self.unit * np.random.default_rng(0).uniform(-1, 1, (3, *self.unit.shape))
        # Readers, and the plot of the classes' means, take these words for the expected response.
        words_for_mean = ("mean", "rate") if self.graph.predictors else ("mean",)
        captions = {}
        for p, prior in enumerate(self.graph.priors):
            values = prior.constrained(x[:, p])
            if self.graph.predictors or not np.allclose(values, self._means(x), atol=0.0):
                is_misleading = prior.name in words_for_mean
                captions[p] = f"{self.stem}_{prior.name}" if is_misleading else prior.name
        return captions

    def _means(self, x: Floats) -> Floats:
        """Return the means, (..., J), at x, (..., P, J), of a family that has no predictors."""
        means = self.graph.expected(x.reshape(-1, *self.centre.shape), np.empty((1, 0)))
        return means.reshape(*x.shape[:-2], -1)

    def profile(self, theta: Floats) -> Profile:
        """Return each class's mean, unless it depends on predictors, and every other parameter."""
        x = self._x(theta)
        shown = {}
        if not self.graph.predictors:
            shown["mean"] = self._means(x)
        for p, caption in self._captions.items():
            shown[caption] = self.graph.priors[p].constrained(x[..., p, :])
        names = [f"{name}({response})" for name in shown for response in self.graph.responses]
        return Profile(names, np.concatenate(list(shown.values()), axis=-1))

    # Data

    def _columns(self, frame: pd.DataFrame) -> Floats:
        """Return the encoded rows, (N, J + C), without checking that their density is finite."""
        read_response = read_counts if self.graph.is_discrete else numbers
        responses = [read_response(frame[name]) for name in self.graph.responses]
        predictors = [
            read_counts(frame[name]) if name in self.graph.counts else numbers(frame[name])
            for name in self.graph.predictors
        ]
        return np.column_stack([*responses, *predictors])

    def _split(self, encoded: Floats) -> list[Floats]:
        """Return the responses, (N, J), and the predictors, (N, C)."""
        return np.hsplit(encoded, [len(self.graph.responses)])

    def encode(self, frame: pd.DataFrame) -> Floats:
        encoded = self._columns(frame)
        rows = self.prepare(encoded)
        if rows.is_present.any():
            is_possible = np.isfinite(self._raw_density(self._around_centre(), rows)).any(axis=0)
            has_predictors = np.isfinite(rows.predictors).all(axis=1)
            self._refuse_rows(rows, np.asarray(has_predictors & ~is_possible))
        return encoded

    def prepare(self, encoded: Floats) -> Rows:
        responses, predictors = self._split(encoded)
        is_gap = np.isnan(responses)
        parts = (np.where(is_gap, self.filler, responses), ~is_gap, predictors)
        return Rows(*(np.array(part, dtype=float, order="C") for part in parts))

    def clusterable(self, encoded: Floats) -> Floats:
        """Return the responses on a nearly logarithmic scale, and the predictors.

        Otherwise the few rows in a long tail would become the centres of all the first clusters.
        """
        responses, predictors = self._split(encoded)
        return np.hstack([np.arcsinh(responses / self.magnitude), predictors])

    # The density and the prior

    def _raw_density(self, x: Floats, rows: Rows) -> Floats:
        """Return the log density at x, (K, U), which may be infinite or NaN."""
        with np.errstate(all="ignore"):
            return self.graph.log_density(x, *rows)

    def log_density(self, theta: Floats, data: Rows) -> Floats:
        log_density = self._raw_density(self._x(theta), data)
        # Far out in the priors' tails the arithmetic overflows, in either direction.
        log_density = np.where(np.isfinite(log_density), log_density, EXCLUDED)
        return np.maximum(log_density, EXCLUDED, order="C")

    def _finite_gradient(self, in_x: Floats) -> Floats:
        """Turn a gradient in x, laid out as ``theta``, into a finite gradient in ``theta``."""
        # A Metropolis test keeps a move exact whatever slope stands in for an undefined one.
        return np.where(np.isfinite(in_x), in_x, 0.0) * self._flat_unit

    def _steps(self) -> Floats:
        """Return P small changes of x, (P, P, J). Each moves one parameter of every response."""
        return _STEP * np.eye(len(self.unit))[:, :, None] * self.unit

    def _density_differences(self, x: Floats, rows: Rows, weight: Floats) -> Floats:
        """Return the slopes in x, (K, P, J), of Σ_ku weight_ku log f_k(y_u), by differences."""
        by_cell = self.graph.cell_log_density
        changes = np.empty(x.shape)
        for p, step in enumerate(self._steps()):
            change = by_cell(x + step, *rows) - by_cell(x - step, *rows)
            # A row that is impossible in a class has no weight there, and must not spoil the sum.
            change[~np.isfinite(change)] = 0.0
            changes[:, p] = np.einsum("ku,kuj->kj", weight, change)
        return changes / (2 * _STEP * self.unit)

    def _prior_differences(self, x: Floats) -> Floats:
        """Return the slopes in x, (K, P, J), of the log prior, by differences."""
        step = _STEP * self.unit
        above, _ = self.graph.log_prior(x + step)
        below, _ = self.graph.log_prior(x - step)
        return (above - below) / (2 * step)

    def gradient(self, theta: Floats, data: Rows, weight: Floats) -> Floats:
        x = self._x(theta)
        with np.errstate(all="ignore"):
            if self.uses_differences:
                by_class = self._density_differences(x, data, weight)
            else:
                by_class = self.graph.gradient(x, *data, np.asarray(weight, dtype=float))
        summed = np.bincount(self._places.ravel(), by_class.ravel())
        return self._finite_gradient(np.asarray(summed, dtype=float))

    def log_prior(self, theta: Floats) -> tuple[float, Floats]:
        x = self._x(theta)
        with np.errstate(all="ignore"):
            by_entry, slopes = self.graph.log_prior(x)
            if self.uses_differences:
                slopes = self._prior_differences(x)
            total = float(self._flat(by_entry).sum()) + self._log_jacobian
        if not np.isfinite(total):
            total = -np.inf
        return total, self._finite_gradient(self._flat(slopes))

    # The PyMC model

    def containers(self, encoded: Floats) -> dict[str, Floats]:
        _, predictors = self._split(encoded)
        return {self.named("predictors"): predictors} if self.graph.predictors else {}

    def add_variables(self, encoded: Floats, allocation: TensorVariable, owner: Ints) -> None:
        model = pm.modelcontext(None)
        arguments = []
        for prior, (name, block) in zip(self.graph.priors, self.declared.items(), strict=True):
            distribution = change_dist_size(prior.distribution, block.places.shape)
            variable = model.register_rv(distribution, name, dims=block.dims)
            by_class = pt.stack([variable] * self.n_classes) if prior.is_shared else variable
            arguments.append(by_class[allocation])
        if self.graph.predictors:
            (table,) = self.add_containers(encoded)
            arguments += [table[:, c, None] for c in range(len(self.graph.predictors))]
        responses, _ = self._split(encoded)
        is_discrete = self.graph.is_discrete
        filler = self.filler.astype(np.int64) if is_discrete else self.filler
        observe_cells(self.observed, _Cells(self.graph), arguments, responses, is_discrete, filler)

    @property
    def observed(self) -> Observed:
        return Observed(self.named("observed"), ("obs", self.named("response")))

    # Prediction

    def simulate(
        self,
        theta: Floats,
        encoded: Floats,
        allocation: Ints,
        owner: Ints,
        rng: np.random.Generator,
    ) -> Floats:
        _, predictors = self._split(encoded)
        return self.graph.simulate(self._x(theta)[allocation], predictors, rng)

    @property
    def outcomes(self) -> list[Outcome]:
        return [Outcome(name, name) for name in self.graph.responses]

    def expected(self, theta: Floats, encoded: Floats) -> Floats:
        _, predictors = self._split(encoded if self.graph.predictors else encoded[:1])
        return self.graph.expected(self._x(theta), predictors)


def probes_of(experts: Iterable[Experts]) -> list[float]:
    """Return the ``probes`` of all users' families, which change if a family is redefined."""
    derived = [family for family in experts if isinstance(family, DerivedExperts)]
    return [value for family in derived for value in family.probes]
