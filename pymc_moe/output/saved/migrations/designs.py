"""Keep the variances with which a stored survey design was fitted."""

from pymc_moe.output.saved.migrations.stored import Stored


def from_version_3(stored: Stored) -> Stored:
    """Return the model as format 4 holds it."""
    return stored
