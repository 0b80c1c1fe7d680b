"""Which remedies a model can take, so that advice names only those."""

from pymc_moe.data.wording import joined
from pymc_moe.experts.gaussian import Gaussian
from pymc_moe.experts.protocols import answers_per_item, is_by_unit
from pymc_moe.experts.regression.families import RegressionFamily
from pymc_moe.experts.trait import loaded_items
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.specification import Specification


def _with_added_terms(spec: Specification) -> set[str]:
    """Return the responses that are in a pair, or have direct effects."""
    paired = {name for pair in spec.pairs or () for name in pair}
    return paired.union(spec.direct or {}, spec.direct_by_class or {})


def _has_repeats(bound: BoundModel) -> bool:
    """Return whether individuals may have several rows."""
    return bound.arrays.observations.members is not None


def trait_items(bound: BoundModel) -> list[str]:
    """Return the items that would load on a trait; none, if the model cannot be given one."""
    items = loaded_items(bound.arrays.experts)
    is_identified = len(items) >= 3 or _has_repeats(bound)
    return items if is_identified and not bound.specification.trait else []


def can_refine(bound: BoundModel) -> bool:
    """Return whether ``refine`` takes the model, and has some term to search among."""
    arrays = bound.arrays
    if arrays.needs_pymc or not arrays.is_differentiable or not bound.arrays.latent.keeps_class:
        return False
    if any(is_by_unit(family) for family in arrays.experts):
        return False
    n_items = sum(len(answers_per_item(family) or ()) for family in arrays.experts)
    return n_items > 1 or bool(bound.matrix.slopes_by_term)


def _lacks_random_effects(bound: BoundModel) -> bool:
    """Return whether a regression on repeated rows could have random effects, and has none."""
    spec = bound.specification
    if not bound.arrays.latent.keeps_class or not _has_repeats(bound):
        return False
    return any(
        isinstance(family, RegressionFamily)
        and family.formulas()[0].grouping is None
        and _with_added_terms(spec).isdisjoint(family.responses())
        for family in spec.experts
    )


def _lacks_correlations(spec: Specification) -> bool:
    """Return whether a Gaussian of several responses has a diagonal covariance."""
    return any(
        isinstance(family, Gaussian)
        and family.covariance.endswith("diagonal")
        and len(family.responses()) > 1
        for family in spec.experts
    )


def dependence_advice(bound: BoundModel) -> str:
    """Name the ways in which a model could allow for dependence within its classes, if any."""
    remedies = []
    if can_refine(bound):
        remedies.append("with refine=True")
    if trait_items(bound):
        remedies.append("with trait=True")
    if _lacks_correlations(bound.specification):
        remedies.append("with covariance='full'")
    if _lacks_random_effects(bound):
        unit = str(bound.specification.unit)
        unit = unit if unit.isidentifier() else f"`{unit}`"
        remedies.append(f"with (1 | {unit}) in the regression")
    if not remedies:
        return ""
    return (
        "Further classes may only stand in for dependence within the classes. Compare "
        f"{joined(remedies)}."
    )
