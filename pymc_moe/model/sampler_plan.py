"""Which of the sampler's moves a model allows."""

from typing import NamedTuple

from pymc_moe import limits
from pymc_moe.designs.base import Design
from pymc_moe.experts import updates
from pymc_moe.experts.protocols import has_whole_gradient, is_sampled_by_pymc
from pymc_moe.model.layout import MixtureLayout


class SamplerPlan(NamedTuple):
    """Which parameters are in the joint move: the Hamiltonian one, with the classes summed out.

    Attributes
    ----------
    n_joint : how many of the first parameters move jointly: all up to the end of the experts', the
        gate's alone, or none
    n_dense : how many of those have a dense mass matrix; the others have a diagonal one
    moves_whole : whether the experts' parameters are among those that move jointly
    draw_rate : the share of sweeps in which the experts' own update runs beside the joint move
    """

    n_joint: int
    n_dense: int
    moves_whole: bool
    draw_rate: float

    @classmethod
    def of(cls, layout: MixtureLayout, design: Design) -> "SamplerPlan":
        """Choose by the model's size.

        A model that is too large for a dense mass matrix has so many responses that everyone's
        class is nearly certain. The experts are then nearly independent of the gate and of each
        other, so their own update is as good as the joint move.
        """
        families = layout.families
        most_dense = limits.MOST_DENSE_PARAMETERS
        n_whole = layout.experts.stop
        n_gate = layout.leading[0].all_places.size
        latent_has_parameters = layout.n_leading > n_gate

        n_joint = n_whole
        # The mass matrix is dense for the longest of these leading parts that is within the limit.
        n_dense = next(n for n in (n_whole, layout.n_leading, n_gate, 0) if n <= most_dense)
        lacks_gradient = not all(has_whole_gradient(family) for family in families)
        # A user's own variables have NUTS, which does better than a diagonal mass in a few steps.
        is_left_to_nuts = n_whole > most_dense and any(
            is_sampled_by_pymc(family) for family in families
        )
        needs_whole = (
            design.is_survey
            or latent_has_parameters
            or any(family.shrinkages or updates.climbs(family) for family in families)
        )
        if lacks_gradient or is_left_to_nuts:
            n_joint = n_dense = 0
        elif n_dense and not needs_whole:
            n_joint = n_dense

        moves_whole = n_joint == n_whole
        draw_rate = 1.0
        if moves_whole and families:
            draw_rate = min(updates.draw_rate(family) for family in families)
        if latent_has_parameters and n_joint:
            # The experts' own update first needs a draw of everyone's latent variables.
            draw_rate = min(draw_rate, 0.25)
        return cls(n_joint, n_dense, moves_whole, draw_rate)
