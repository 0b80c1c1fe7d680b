"""Which of the sampler's moves a model allows."""

from typing import NamedTuple

from pymc_moe import limits
from pymc_moe.designs.base import Design
from pymc_moe.experts.base import Experts
from pymc_moe.model.membership.base import Membership


class SamplerPlan(NamedTuple):
    """What the moves need to know before they start.

    Attributes
    ----------
    n_joint : how many of the first parameters move jointly: all but the gate's tail, the
        gate's alone, or none
    n_dense : how many of those have a dense mass matrix; the others have a diagonal one
    moves_whole : whether all move jointly
    draw_rate : how often the experts' own update is worth its cost beside the joint move
    """

    n_joint: int
    n_dense: int
    moves_whole: bool
    draw_rate: float

    @classmethod
    def of(cls, gate: Membership, experts: tuple[Experts, ...], design: Design) -> "SamplerPlan":
        """Choose by the model's size.

        Too many responses for a dense matrix leave little doubt of anyone's class. The information
        then hardly ties the experts to the gate or to each other, and their own update is as good.
        """
        size, most = gate.size + sum(f.size for f in experts), limits.MOST_DENSE_PARAMETERS
        has_moves = gate.size > gate.index.size
        is_tied = design.is_survey or has_moves or any(f.shrinkages or f.climbs for f in experts)
        n_joint, n_dense = size, next(n for n in (size, gate.size, gate.index.size, 0) if n <= most)
        # A user's own variables have NUTS, which does better than a diagonal mass in a few steps.
        if any(not f.differentiable or (f.sampled_by_pymc and size > most) for f in experts):
            n_joint = n_dense = 0
        elif n_dense and not is_tied:
            n_joint = n_dense
        rate = min((f.draw_rate for f in experts if n_joint == size), default=1.0)
        # In a panel the experts' update needs a draw of everyone's path.
        rate = min(rate, 0.25) if has_moves and n_joint else rate
        return cls(n_joint, n_dense, n_joint == size, rate)
