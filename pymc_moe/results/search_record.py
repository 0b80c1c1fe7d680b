"""The record that a search for terms leaves in a posterior."""

import json
from collections.abc import Hashable, Mapping
from typing import Any

from pymc_moe.results.misfit.terms import Term

# The attribute of the posterior that holds the record, as JSON.
REFINEMENT = "refinement"
# How the error begins for a record that cannot be read.
DAMAGED = "The record of refine in these draws is damaged"


def stored_terms(attrs: Mapping[Hashable, Any]) -> dict[Term, bool]:
    """Return the terms that searches added, each with whether it was only a near miss.

    A near miss fell just short of the bar at which a term counts as needed.
    """
    try:
        added = json.loads(attrs.get(REFINEMENT, "{}")).get("added", ())
        # A row is the kind, first, second, statistic, df and near miss, in that order.
        return {Term(*row[:3]): bool(row[5]) for row in added}
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"{DAMAGED}: {error}.") from None
