"""Which remedies a model can take, so that advice names only those."""

from pymc_moe.data.wording import joined
from pymc_moe.experts.protocols import answers_per_item, remedy
from pymc_moe.experts.trait import loaded_items
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results.misfit.score_tests import is_testable


def _has_repeats(bound: BoundModel) -> bool:
    """Return whether individuals may have several rows."""
    return bound.arrays.observations.members is not None


def trait_items(bound: BoundModel) -> list[str]:
    """Return the items that would load on a trait; none, if the model cannot be given one."""
    items = loaded_items(bound.arrays.experts)
    # Loadings are identified by three items, or by repeated answers to fewer.
    is_identified = len(items) >= 3 or _has_repeats(bound)
    return items if is_identified and not bound.specification.trait else []


def can_refine(bound: BoundModel) -> bool:
    """Return whether ``refine`` takes the model, and has some term to search among."""
    arrays = bound.arrays
    if not is_testable(arrays):
        return False
    # A direct effect needs a covariate that is read from each record, or one of the gate's. With
    # waves the gate's do not serve, as they hold only for the first.
    changing = bound.changing_covariates
    has_covariates = bool(changing and changing.sides)
    if bound.specification.time is None and bound.matrix.slopes_by_term:
        has_covariates = True
    n_items = sum(len(answers_per_item(family)) for family in arrays.experts)
    return n_items > 1 or (has_covariates and bool(arrays.experts))


def dependence_advice(bound: BoundModel) -> str:
    """Name the ways in which a model could allow for dependence within its classes, if any."""
    spec = bound.specification
    remedies = []
    if can_refine(bound):
        remedies.append("refine=True")
    if trait_items(bound):
        remedies.append("trait=True")
    unit = spec.unit if _has_repeats(bound) and bound.arrays.latent.keeps_class else None
    remedies += [remedy(family, unit) for family in spec.experts]
    remedies = [f"with {text}" for text in dict.fromkeys(remedies) if text]
    if not remedies:
        return ""
    return (
        "Further classes may only stand in for dependence within the classes. Compare "
        f"{joined(remedies)}."
    )
