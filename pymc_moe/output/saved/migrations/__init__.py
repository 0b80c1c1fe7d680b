"""Bring what an earlier format stored to today's, with the meaning that it was fitted with."""

from pymc_moe.output.saved.migrations import counts, designs, panels, subsets
from pymc_moe.output.saved.migrations.stored import Stored

# In order, each step with the last format version that needs it.
_STEPS = (
    (2, subsets.from_version_2),
    (3, subsets.from_version_3),
    (3, counts.from_version_3),
    (3, designs.from_version_3),
    (3, panels.from_version_3),
)


def migrated(stored: Stored, format_version: int) -> Stored:
    """Return a model that was stored in ``format_version`` as today's format would hold it."""
    for last_version, step in _STEPS:
        if format_version <= last_version:
            stored = step(stored)
    return stored
