"""What the sampler and the results ask about the part of a model that the user wrote.

Each function takes any mixture. If all its experts are built in, there is nothing to do or to tell.
"""

from collections.abc import Mapping

import numpy as np

from pymc_moe.data.wording import listed
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.mixture import Mixture
from pymc_moe.own_models.effects import ScaledEffects
from pymc_moe.own_models.experts import CustomExperts


def experts_of(mixture: Mixture) -> CustomExperts | None:
    """Return the family that stands for the user's part. A model that has it has no other."""
    for family in mixture.experts:
        if isinstance(family, CustomExperts):
            return family
    return None


# For the sampler


def hold_at(mixture: Mixture, point: Mapping[str, np.ndarray]) -> None:
    """Take from a PyMC point the variables that the experts' prior reads, but no move changes."""
    if experts := experts_of(mixture):
        graph = experts.graph
        graph.held = {value: np.array(point[value.name]) for value in graph.held}


def hold_at_start(mixture: Mixture) -> None:
    """Undo :func:`hold_at`: give those variables their values at the model's initial point."""
    if experts := experts_of(mixture):
        experts.graph.held = experts.graph.held_at_start


def check_rows(mixture: Mixture, x: Floats) -> None:
    """Raise if, at the parameters ``x``, one row's density turns out to read another's class."""
    if experts := experts_of(mixture):
        experts.check_rows(x[mixture.layout.experts])


def scaled_effects(mixture: Mixture) -> list[ScaledEffects]:
    """Return the non-centred effects, each with its spread, if the experts have a gradient."""
    experts = experts_of(mixture)
    return experts.scaled_effects if experts and experts.differentiable else []


# For the results


def variable_roles(mixture: Mixture) -> dict[str, str]:
    """Return whether each variable is in the "profile", a random "effect", or some "other"."""
    experts = experts_of(mixture)
    return experts.roles if experts else {}


def observed_values(mixture: Mixture) -> dict[str, np.ndarray]:
    """Return, by name, the data that define the classes."""
    experts = experts_of(mixture)
    return experts.graph.responses if experts else {}


def has_observed_variables(mixture: Mixture) -> bool:
    """Return whether the user's part has observed variables by class, which PyMC can simulate."""
    experts = experts_of(mixture)
    return experts is not None and experts.graph.has_responses


def check_new_data(mixture: Mixture) -> None:
    """Raise if the user's part can only be evaluated on the training rows."""
    experts = experts_of(mixture)
    if experts and experts.on_new_rows is None:
        raise ValueError(
            "This model can only be evaluated on the training rows, as it reads more of each "
            "row than numeric columns of the data as they are. For other rows, change its "
            "containers with pm.set_data and gate_data, and pass no data here."
        )


def check_pointwise(mixture: Mixture) -> None:
    """Raise if the user's part leaves a row with no log likelihood of its own."""
    experts = experts_of(mixture)
    if experts and experts.graph.free_by_class:
        raise ValueError(
            f"The free variable {listed(experts.graph.free_by_class)} depends on the class, so a "
            "row's log likelihood would need it integrated out. There is none for this model."
        )
