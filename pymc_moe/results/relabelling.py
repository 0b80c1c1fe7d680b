"""Undo label switching.

The likelihood is the same under any order of the classes, so a chain may swap them. Here a
*component* is a class as the sampler numbered it in one draw, and a *class* has its final label.
The *baseline* is the component whose coefficients the sampler held at zero, and the *reference* is
the class against which they are reported.

Shapes: S draws, with the chains end to end, and K classes.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr

from pymc_moe.compat import InferenceData, from_groups, groups_of
from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.kernels.posterior.matching import cluster_draws, reorder
from pymc_moe.kernels.posterior.signs import main_axis
from pymc_moe.model.latents.kinds import LABELLINGS
from pymc_moe.model.names import BLIND, MIRRORED, GateNames, name_code
from pymc_moe.own_models.deterministics import FIXED_LABELS, STATISTIC, Recomputer, find_recomputer
from pymc_moe.validation import FitWarning, warn

_GATE_VARIABLES = ("beta", "share")


def relabel(idata: InferenceData, *, drop: bool = False) -> InferenceData:
    """Give each class one label in every draw of every chain.

    The experts' parameters of all components of all draws are clustered by k-means, and each draw
    is reordered to match. Classes are numbered by falling share; those with known labels keep them.
    ``beta`` becomes contrasts with the reference class, whose row is zero. Your own deterministics
    that read the classes are computed again, for which their model must still be in memory.
    Where your own model does not treat its classes alike, or names them, they keep their labels,
    and the rate below is NaN. A trait's loadings get the sign under which their sum is positive.

    Parameters
    ----------
    idata : inference data
        From ``pm.sample``. What ``sample`` returns is relabelled already.
    drop : bool
        A draw is no permutation if two of its components are nearest to the same class. By default
        it gets the best one-to-one match, and ``sample_stats.is_permutation`` is false. With
        ``drop`` such draws are removed, as in the paper, and chains are cut to equal length.

    Returns
    -------
    inference data
        New data; the argument is not changed. ``posterior.attrs`` has ``non_permutation_rate`` and
        ``reference_class``. ``sample_stats.permutation`` holds the raw component that each class
        came from, and ``sample_stats.baseline_class`` the class that was the draw's baseline.
    """
    groups = relabel_groups(groups_of(idata))
    return from_groups(_drop_non_permutations(groups) if drop else groups)


def free_rows(baseline: Ints, reference: int, n_classes: int) -> Ints:
    """Return the class that each row of a ``free_component`` variable belongs to, (S, K − 1).

    The rows are the classes other than the reference. In a draw whose baseline is another class,
    that class's row holds the reference's values: both describe the contrast between the two.
    """
    rows = np.delete(np.arange(n_classes), reference)
    return np.where(rows == baseline[:, None], reference, rows)


def _by_draw(array: xr.DataArray, dim: str) -> np.ndarray:
    """Return a variable with the chains end to end and ``dim`` next, (S, K, ...)."""
    values = array.transpose("chain", "draw", dim, ...).to_numpy()
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _gates(groups: Mapping[str, xr.Dataset]) -> list[GateNames]:
    """Return the names of each gate's variables, or raise if the posterior lacks some.

    With no model at hand, a gate is recognised by a constant that the model stored, or by a
    statistic that its step recorded. If there is neither, the default names are taken.
    """
    allocations = []
    for name in map(str, groups.get("constant_data", ())):
        if name.rpartition("::")[2] == "baseline_rank":
            allocations.append(name.removesuffix("baseline_rank") + "allocation")
    for name in map(str, groups.get("sample_stats", ())):
        if name.endswith(FIXED_LABELS):
            allocations.append(name.removesuffix(FIXED_LABELS))
    # Where both tell of one gate, the step's name for the allocation counts.
    by_prefix = {GateNames(name).prefix: GateNames(name) for name in allocations}

    posterior = groups["posterior"]
    gates = []
    for names in list(by_prefix.values()) or [GateNames()]:
        for name in map(names, _GATE_VARIABLES):
            if name not in posterior:
                raise ValueError(
                    f"The posterior has no {name!r}: keep it in pm.sample's var_names, and do not "
                    "let pm.do prune it."
                )
        gates.append(replace(names, component=str(posterior[names("beta")].dims[-2])))
    return gates


def _features(posterior: xr.Dataset, names: GateNames, variables: list[str]) -> Floats:
    """Return the F numbers by which each component is matched to a class, (S, K, F).

    They are the ``variables`` that have no axis of observations or, with none such, the shares.
    """
    share = _by_draw(posterior[names("share")], names.component)
    parts = [
        _by_draw(posterior[name], names.component).reshape(*share.shape, -1)
        for name in variables
        if "obs" not in posterior[name].dims
    ]
    return np.concatenate(parts, axis=2).astype(float) if parts else share[..., None]


def _choose_reference(share: Floats, baseline: Ints, rank: int) -> int:
    """Return the reference class: the one whose share has this ``rank``, where 0 is the largest.

    The class that was most often the baseline is taken instead if its share is within two standard
    deviations of that one's, or if ``rank`` is negative. ``share``, (S, K), has the classes by
    falling share, and ``baseline``, (S,), is the class that was each draw's baseline.
    """
    usual = int(np.bincount(baseline).argmax())
    if rank < 0:
        return usual
    gap = share[:, usual] - share[:, rank]
    return usual if abs(gap.mean()) <= 2.0 * gap.std() else rank


def _reordered(array: xr.DataArray, dim: str, order: Ints) -> xr.DataArray:
    """Return a variable with its axis ``dim`` in each draw's ``order``, (S, K)."""
    transposed = array.transpose("chain", "draw", dim, ...)
    values = reorder(_by_draw(array, dim), order).reshape(transposed.shape)
    return transposed.copy(data=values).transpose(*array.dims)


def _relabel_gate(
    groups: Mapping[str, xr.Dataset], names: GateNames, by_class: list[str], derived: list[str]
) -> dict[str, xr.Dataset]:
    """Return the groups with one gate's classes reordered in every draw.

    ``by_class`` names the variables that have this gate's axis of classes. Those that are
    ``derived`` will be computed again, and do not guide the matching.
    """
    posterior = groups["posterior"].copy()
    constants = groups.get("constant_data", {})
    sample_stats = groups.get("sample_stats", xr.Dataset())
    dim = names.component
    free_dim = names("free_component")
    labels = posterior[dim].to_numpy()
    n_classes = len(labels)
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])
    rank = int(np.ravel(constants.get(names("baseline_rank"), 0))[0])
    # The first classes keep their labels. A step's statistic overrides the model's count of them.
    n_labelled = constants.get(names("n_labelled_classes"), 0)
    n_pinned = int(np.max(sample_stats.get(names.allocation + FIXED_LABELS, n_labelled)))

    # Match each draw's components to classes: order[s, k] is the component that becomes class k.
    # The "blind" variables, by default the gate's own, are no guide to which class is which.
    blind = np.ravel(constants.get(names(BLIND), [name_code(name) for name in _GATE_VARIABLES]))
    guides = [
        name
        for name in by_class
        if name not in derived and name_code(name.removeprefix(names.prefix)) not in blind
    ]
    features = _features(posterior, names, guides)
    order, is_permutation = cluster_draws(features, n_pinned).match_all(features)

    # Number the classes that are not pinned by falling share.
    mean_share = reorder(_by_draw(posterior[names("share")], dim), order).mean(axis=0)
    order[:, n_pinned:] = order[:, n_pinned + np.argsort(-mean_share[n_pinned:], kind="stable")]
    class_of_component = np.argsort(order, axis=1)
    share = reorder(_by_draw(posterior[names("share")], dim), order)
    stats = {
        "is_permutation": (("chain", "draw"), is_permutation.reshape(shape)),
        "permutation": (("chain", "draw", dim), order.reshape(*shape, n_classes)),
    }

    # The raw baseline is the class whose coefficients are zero throughout.
    zero_components = np.flatnonzero(~_by_draw(posterior[names("beta")], dim).any(axis=(0, 2)))
    free_order = order
    free_names = labels
    reference = int(share.mean(axis=0).argmax())
    if len(zero_components):
        raw_baseline = zero_components[0]
        baseline = class_of_component[:, raw_baseline]
        reference = _choose_reference(share, baseline, -1 if n_pinned else rank)
        components = np.take_along_axis(order, free_rows(baseline, reference, n_classes), axis=1)
        # The raw baseline has no free row, so the components after it are one row earlier.
        free_order = np.where(components > raw_baseline, components - 1, components)
        free_names = np.delete(labels, reference)
        stats["baseline_class"] = (("chain", "draw"), baseline.reshape(shape))

    # Only a built-in model has a latent, and its gate's names have no prefix.
    latents = [kind for kind in LABELLINGS if kind.marker in posterior and not names.prefix]
    latent_axes = {axis: rule for kind in latents for axis, rule in kind.axes.items()}
    later_classes = tuple(kind.allocation_prefix for kind in latents)
    for name, array in groups["posterior"].data_vars.items():
        if axes := [axis for axis in latent_axes if axis in array.dims]:
            for axis in axes:
                posterior[name] = _reordered(posterior[name], axis, latent_axes[axis](order))
        elif name in by_class:
            posterior[name] = _reordered(array, dim, order)
        elif free_dim in array.dims:
            posterior[name] = _reordered(array, free_dim, free_order)
        elif name == names.allocation or str(name).startswith(later_classes):
            # These hold classes as their values, and have no axis of classes.
            raw_classes = array.to_numpy().reshape(len(order), -1)
            values = reorder(class_of_component.astype(array.dtype), raw_classes)
            posterior[name] = array.copy(data=values.reshape(array.shape))
    beta = posterior[names("beta")]
    posterior[names("beta")] = beta - beta.isel({dim: reference}, drop=True)
    if free_dim in posterior.dims:
        posterior = posterior.assign_coords({free_dim: free_names})
    # If every class is pinned, no draw could fail to be a permutation, so the rate means nothing.
    rate = np.nan if n_pinned == n_classes > 1 else float(1 - is_permutation.mean())
    attrs = {names("reference_class"): reference, names("non_permutation_rate"): rate}
    coords = {name: posterior[name] for name in ("chain", "draw", dim)}
    added = xr.Dataset({names(name): value for name, value in stats.items()}, coords)
    return {
        **groups,
        "posterior": posterior.assign_attrs(attrs),
        "sample_stats": sample_stats.assign(added),
    }


def _oriented(groups: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Return the posterior, with the signs of a trait's loadings made to agree between draws.

    The loadings λ and −λ fit equally well. Each draw takes the sign that points along the draws'
    main axis, whose elements have a positive sum.
    """
    posterior = groups["posterior"]
    mirrored = np.ravel(groups.get("constant_data", {}).get(MIRRORED, ()))
    for name in groups["posterior"]:
        if name_code(str(name)) in mirrored:
            loadings = posterior[name].transpose("chain", "draw", ...)
            values = loadings.to_numpy()
            side = values @ main_axis(values.reshape(-1, values.shape[2]))
            sign = np.where(side < 0, -1.0, 1.0)
            posterior = posterior.assign({name: loadings * sign[..., None]})
    return posterior


def relabel_groups(
    groups: Mapping[str, xr.Dataset], model: pm.Model | None = None
) -> dict[str, xr.Dataset]:
    """Do the work of :func:`relabel` on groups, unless they are relabelled already."""
    posterior = groups["posterior"]
    if any(name.endswith("reference_class") for name in posterior.attrs):
        return dict(groups)
    gates = _gates(groups)
    recompute = find_recomputer(posterior) if model is None else Recomputer(model, posterior)
    for names in gates:
        by_class = [
            str(name)
            for name, array in posterior.data_vars.items()
            if names.class_axis(str(name), array.dims, gates) is not None
        ]
        groups = _relabel_gate(groups, names, by_class, recompute.names if recompute else [])
    posterior = _oriented(groups)
    if recompute:
        posterior = recompute(posterior)
        if recompute.lost:
            warn(
                f"{listed(recompute.lost)} is left out, as it cannot be computed for the new "
                "labels. Keep the variables that it reads in pm.sample's var_names.",
                FitWarning,
            )
    elif np.any(groups["sample_stats"].get(gates[0](STATISTIC), 0)):
        warn(
            "The model has deterministics that read the classes, and any that were stored still "
            "follow the old labels. Build the model again with them, then relabel the raw draws.",
            FitWarning,
        )
    return {**groups, "posterior": posterior}


def _drop_non_permutations(groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
    """Keep the draws that are permutations for every gate, and cut the chains to equal length."""
    by_gate = [groups["sample_stats"][names("is_permutation")] for names in _gates(groups)]
    is_permutation = np.all(by_gate, axis=0)
    n_chains, n_draws = is_permutation.shape
    length = int(is_permutation.sum(axis=1).min())
    if length == 0:
        raise ValueError(
            "A chain has no draw that is a permutation. Use fewer classes, or drop=False."
        )
    if length < n_draws / 2:
        warn(f"Only {length:,} of {n_draws:,} draws are left in each chain.", FitWarning)
    kept = xr.DataArray(
        [np.flatnonzero(chain)[:length] for chain in is_permutation], dims=("chain", "draw")
    )
    result = dict(groups)
    for name, group in groups.items():
        has_draws = group.sizes.get("chain") == n_chains and group.sizes.get("draw") == n_draws
        if has_draws and not name.startswith("warmup"):
            shortened = group.drop_vars("draw").isel(draw=kept)
            result[name] = shortened.assign_coords(draw=np.arange(length))
    return result
