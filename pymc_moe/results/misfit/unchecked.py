"""The responses on which the tests of misfit are silent."""

from pymc_moe.data.wording import listed
from pymc_moe.model.bound_model import BoundModel


def unchecked_note(bound: BoundModel) -> str:
    """Return a sentence that names the responses of users' own families, or "" if there are none.

    Such a family has no predictor of the package's to which a term could be added.
    """
    families = bound.specification.experts
    responses = [name for family in families for name in family.unchecked_responses()]
    if not responses:
        return ""
    return (
        f"Pairs and direct effects were not checked for {listed(responses)}, whose family is your "
        "own. local_independence checks the pairs of all responses."
    )
