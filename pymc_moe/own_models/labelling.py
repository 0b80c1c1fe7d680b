"""Whether the classes of a user's model have identities of their own, and what follows."""

from collections.abc import Sequence
from itertools import compress

from pymc_moe.data.wording import listed
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.observations import UNKNOWN
from pymc_moe.own_models.experts import CustomExperts
from pymc_moe.own_models.user_part import experts_of


def are_names(components: Sequence[object]) -> bool:
    """Return whether the classes' coordinate holds names, which relabelling must not move."""
    return any(isinstance(component, str) for component in components)


def refusal_of_search(bound: BoundModel) -> str:
    """Return why a search for the classes may not start the chains, or "" if it may.

    Where only their names tell the classes apart, a search would deal the names out at random.
    """
    arrays = bound.arrays
    if not are_names(bound.components) or (arrays.observations.label != UNKNOWN).any():
        return ""
    experts = experts_of(arrays)
    if experts is None or not experts.width or not experts.is_symmetric(n_pinned=0):
        return ""
    return (
        f"The classes are named {listed(bound.components)}, but the model treats them alike, so "
        "nothing says which is which. Start each near its own values with initvals, or give them "
        "priors that differ. Or number them, as in "
        f"{{{bound.names.component!r}: range({arrays.n_classes})}}, and name them after the fit "
        "with name_classes."
    )


def missing_dimension_doubts(experts: CustomExperts, n_pinned: int, dim: str) -> tuple[str, ...]:
    """Return a warning if the classes could be relabelled, were some variables given ``dim``."""
    graph = experts.graph
    # Of the variables that lack the dimension, those that have an axis as long as it.
    axes = {}
    for variable, value in zip(graph.variables, graph.start, strict=True):
        if variable.name not in graph.seam.class_axes and experts.n_classes in value.shape:
            axes[variable.name] = value.shape.index(experts.n_classes)
    in_density = {variable.name for variable in compress(graph.variables, graph.in_density)}
    if not in_density & set(axes) or not experts.is_symmetric(n_pinned, axes):
        return ()
    return (
        f"Relabelling is off, as {listed(axes)} differs by class but lacks the dimension {dim!r}. "
        "The summary has no profile of it, and if the classes swap labels, their estimates are "
        f"blurred together. Give it dims={dim!r}.",
    )
