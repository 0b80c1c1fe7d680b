"""Keep the scales that a stored table of counts was fitted with."""

from dataclasses import replace

from pymc_moe.output.saved.migrations.stored import Stored


def from_version_3(stored: Stored) -> Stored:
    """Record that codings and priors were learnt from a row for each individual, however many."""
    if stored.specification.weights is None:
        return stored
    return stored._replace(specification=replace(stored.specification, repeats_rows=True))
