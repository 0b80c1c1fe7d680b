"""Convert between the sampler's arrays and inference data.

Shapes: S draws, with the chains end to end, of D parameters; and K classes.
"""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_moe.compat import InferenceData, from_groups, groups_of
from pymc_moe.data.wording import listed
from pymc_moe.experts.parameters import Variable
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.draws import evenly
from pymc_moe.kernels.posterior.matching import reorder
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.fingerprint import FINGERPRINT, difference
from pymc_moe.model.graph import coords_of
from pymc_moe.model.mixture import State
from pymc_moe.model.names import GateNames
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.priors.base import Scales
from pymc_moe.results.relabelling import free_rows, relabel_groups
from pymc_moe.validation import check_whole

SAMPLE_DIMS = ("chain", "draw")
# The attribute of a posterior that was drawn under a survey design.
DESIGN_MARK = "survey_design"
# The attribute that holds the user's names for the classes, as JSON.
CLASS_NAMES = "class_names"


def dataset(variables: dict[str, Variable], coords: dict[str, Any]) -> xr.Dataset:
    """Return variables that have leading axes (chain, draw) as a group of inference data."""
    group = xr.Dataset(
        {name: ((*SAMPLE_DIMS, *dims), values) for name, (dims, values) in variables.items()}
    )
    coords = {dim: np.arange(group.sizes[dim]) for dim in SAMPLE_DIMS} | coords
    used = {dim: values for dim, values in coords.items() if dim in group.dims}
    return group.assign_coords(used)


def posterior_of(
    bound: BoundModel, x: Floats, scales: Sequence[Scales], share: Floats
) -> xr.Dataset:
    """Return the raw posterior group, from arrays with leading axes (chain, draw)."""
    variables = bound.arrays.layout.report(x, scales)
    shown_first = {"beta": variables["beta"], "share": Variable(("component",), share)}
    return dataset(shown_first | variables, coords_of(bound))


@dataclass(frozen=True, eq=False)
class Draws:
    """A relabelled posterior as the sampler's arrays, with the chains end to end.

    Attributes
    ----------
    x : (S, D)
        The parameters. Each draw's own baseline has zero coefficients.
    scales : list of Scales
        The draws of each shrinkage prior's scales. Those of the gate's prior have a row for each
        class other than the draw's baseline.
    baseline : (S,) or None
        Each draw's baseline class, if the model has one.
    reference : int
        The class against which ``beta`` is reported.
    groups : dict
        The relabelled inference data.
    names : GateNames
        What the gate's variables are called in ``groups``.
    classes : list
        What a reader calls each class.
    n_term_priors : int
        How many of the last ``scales`` belong to the gate's terms.
    """

    x: Floats
    scales: list[Scales]
    baseline: Ints | None
    reference: int
    groups: dict[str, xr.Dataset]
    names: GateNames
    classes: list[Any]
    n_term_priors: int

    @classmethod
    def read(cls, bound: BoundModel, idata: InferenceData) -> "Draws":
        """Read the result of ``sample``, or of ``pm.sample``, which is relabelled first."""
        groups = groups_of(idata)
        arrays = bound.arrays
        _check_match(bound, groups["posterior"])
        _check_fingerprint(bound, groups.get("constant_data", xr.Dataset()))
        groups = relabel_groups(groups)
        posterior = groups["posterior"]
        names = bound.names
        values = {
            str(name): flat(array)
            for name, array in posterior.data_vars.items()
            if name != names.allocation
        }
        gate_values = names.unprefixed(values)
        reference = int(posterior.attrs[names("reference_class")])
        n_draws = len(gate_values["share"])
        baseline = None
        # The class to which each stored row of the gate's coefficients belongs, in each draw.
        rows = np.tile(arrays.gate.free_classes, (n_draws, 1))
        if arrays.gate.baseline is not None:
            baseline = flat(groups["sample_stats"][names("baseline_class")])
            if len(baseline) != n_draws:
                raise ValueError("The posterior and sample_stats groups hold different draws.")
            rows = free_rows(baseline, reference, arrays.n_classes)
        try:
            x, scales = arrays.layout.restore(gate_values, values, n_draws)
        except KeyError as error:
            raise ValueError(
                f"The posterior has no variable {error}, which this model needs."
            ) from None
        # Each draw's rows of coefficients go to the classes that they belong to in that draw.
        beta = arrays.gate.beta(x)
        stored = beta[:, arrays.gate.free_classes]
        beta[:] = 0.0
        beta[np.arange(n_draws)[:, None], rows] = stored
        _reconcile(bound, x, gate_values, baseline)
        if arrays.gate.shrinkage:
            # The scales' rows follow the coefficients', into the order of the classes.
            order = np.argsort(rows, axis=1)
            scales[0] = Scales(reorder(scales[0].local, order), reorder(scales[0].hyper, order))
        classes = _classes(bound, posterior)
        n_term_priors = len(arrays.shrinkages) - arrays.layout.expert_scales.stop
        return cls(x, scales, baseline, reference, groups, names, classes, n_term_priors)

    def place(self, name: Any, argument: str) -> int:
        """Return where a class is, given its name or its coordinate.

        ``argument`` is what an error calls the user's input.
        """
        coordinate = self.groups["posterior"][self.names.component].to_numpy().tolist()
        for known in (self.classes, coordinate):
            if not isinstance(name, bool) and np.ndim(name) == 0 and name in known:
                return known.index(name)
        raise ValueError(
            f"{argument} must be one of the classes, {listed(self.classes, 20)}, not {name!r}."
        )

    def against(self, reference: Any) -> "Draws":
        """Return the draws with another ``reference`` class, unless that is None."""
        if reference is None:
            return self
        return replace(self, reference=self.place(reference, "reference"))

    def of(self, name: str, group: str = "posterior") -> np.ndarray:
        """Return one of the gate's variables or statistics, (S, ...)."""
        return flat(self.groups[group][self.names(name)])

    def state(self, draw: int) -> State:
        """Return one draw as a state."""
        scales = [Scales(local[draw], hyper[draw]) for local, hyper in self.scales]
        return State(self.x[draw].copy(), scales)

    def thinned(self, most: int | None) -> Floats:
        """Return at most so many rows of ``x``, evenly spaced."""
        if most is not None:
            check_whole(1, max_draws=most)
        if most is None or most >= len(self.x):
            return self.x
        return self.x[evenly(most, len(self.x))]

    @property
    def term_variances(self) -> Floats:
        """The prior variances of the parameters of the gate's terms, side by side, (S, any)."""
        of_terms = self.scales[len(self.scales) - self.n_term_priors :]
        variances = [scales.local.reshape(len(scales.local), -1) for scales in of_terms]
        return np.hstack(variances) if variances else self.x[:, :0]

    def for_new_rows(self, most: int | None) -> Floats:
        """Return :meth:`thinned`, with any ``term_variances`` as further columns.

        ``BoundModel.predicting_gate`` needs those, to average over the intercept of a new group.
        """
        x = self.thinned(most)
        variances = self.term_variances
        if not variances.size:
            return x
        return np.hstack([x, replace(self, x=variances).thinned(most)])


def read_fit(model: Any, idata: InferenceData) -> tuple[BoundModel, Draws]:
    """Return the bound model and the relabelled draws, from which every result is made."""
    bound = bound_model_of(model)
    return bound, Draws.read(bound, idata)


def flat(array: xr.DataArray) -> np.ndarray:
    """Return a variable's values with the chains end to end, (S, ...)."""
    values = array.transpose(*SAMPLE_DIMS, ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _classes(bound: BoundModel, posterior: xr.Dataset) -> list[Any]:
    """Return the names that the user gave the classes, or else the model's labels."""
    stored = posterior.attrs.get(bound.names(CLASS_NAMES))
    if stored is None:
        return bound.components
    with suppress(ValueError, TypeError, RecursionError):
        names = [str(name) for name in json.loads(stored)]
        if len(set(names)) == len(names) == len(bound.components):
            return names
    raise ValueError("The classes' names are damaged: they are not one for each class.")


def _check_match(bound: BoundModel, posterior: xr.Dataset) -> None:
    """Raise unless the posterior and the model agree in their design and their coordinates."""
    drawn_under_design = DESIGN_MARK in posterior.attrs
    if bound.specification.survey and not drawn_under_design:
        raise ValueError(
            "These draws ignore the model's survey design: pm.sample fits the unweighted rows. "
            "Use pymc_moe.sample."
        )
    if drawn_under_design and not bound.specification.survey:
        raise ValueError(
            "These draws are not from this model: they have a survey design, and it has none."
        )
    for name, expected in coords_of(bound).items():
        dim = bound.names(name)
        # Relabelling chooses the reference, and so which classes are free.
        if name == "free_component":
            continue
        if dim not in posterior.dims and name not in ("component", "covariate"):
            continue
        labels = posterior[dim].to_numpy().tolist() if dim in posterior.dims else []
        if labels != list(expected):
            raise ValueError(
                f"These draws are not from this model: their {dim!r} is {labels[:8]}, "
                f"and the model's is {list(expected)[:8]}."
            )


def _check_fingerprint(bound: BoundModel, constants: xr.Dataset) -> None:
    """Raise if the fingerprint that is stored with the draws is that of another model."""
    stored = np.ravel(constants.get(bound.names(FINGERPRINT), ()))
    if part := difference(bound.fingerprint, stored.tolist()):
        raise ValueError(
            f"These draws are not from this model, but from one with other {part}. Use the model "
            "that was fitted; to predict, give it the new rows as data."
        )


def _reconcile(
    bound: BoundModel, x: Floats, values: Mapping[str, Floats], baseline: Ints | None
) -> None:
    """Make the gate's coefficients in ``x`` agree with those in the user's units, or raise.

    The posterior's ``values`` hold the coefficients twice: scaled, and in the user's units. If the
    model's scaling does not map one to the other, the draws are from other rows, which shows even
    where they have no fingerprint. ``x``, (S, D), is changed in place, also in any further blocks
    of coefficients, such as the transitions'.
    """
    scaling = bound.matrix.scaling
    beta = bound.arrays.gate.beta(x)
    # Only contrasts count, so both are taken against each draw's own baseline.
    each_draw = np.arange(len(x))
    zero_class = 0 if baseline is None else baseline
    shown = values["beta"] - values["beta"][each_draw, zero_class][:, None]
    scaled = beta - beta[each_draw, zero_class][:, None]
    beta += scaling.reconciled(scaled, shown) - scaled
    if not scaling.agrees(beta[-1] - beta[-1, 0], shown[-1] - shown[-1, 0]):
        raise ValueError(
            "These draws are not from this model: their covariates were scaled on other rows."
        )
    _, *others = bound.arrays.layout.blocks
    for block in others:
        units = block.user_units
        if units and units.name in values:
            shown = values[units.name][:, units.has_row]
            block.write(x, units.scaling.reconciled(block.read(x), shown))


def with_every_variable(bound: BoundModel, groups: dict[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Add to the posterior any of the experts' free variables that it lacks.

    Fits that were saved in format 1 lack some, which PyMC's predictive sampling would then draw
    from their prior.
    """
    posterior = groups["posterior"]
    x = Draws.read(bound, from_groups(groups)).x
    x = x.reshape(posterior.sizes["chain"], posterior.sizes["draw"], -1)
    variables = {}
    for family, places, _ in bound.arrays.families():
        for name, variable in family.report(x[..., places]).items():
            if name not in posterior:
                variables[name] = variable
    if not variables:
        return groups
    coords = coords_of(bound) | {dim: posterior[dim] for dim in SAMPLE_DIMS}
    return groups | {"posterior": posterior.assign(dataset(variables, coords))}
