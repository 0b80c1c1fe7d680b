"""Keep the transitions with which a stored panel was fitted."""

from dataclasses import replace

from pymc_moe.data import times
from pymc_moe.data.waves import Waves
from pymc_moe.output.saved.migrations.stored import Stored


def from_version_3(stored: Stored) -> Stored:
    """Record that all intervals shared one matrix, whatever their lengths."""
    frame, spec, doubts = stored
    if spec.time is None or spec.time in spec.transition_terms.columns:
        return stored
    if times.are_equal(Waves.learn(frame[spec.time]).gaps):
        return stored
    if spec.n_classes != 1:
        doubts = [
            *doubts,
            f"The intervals of {spec.time!r} differ in length, but this fit gave them one "
            "transition matrix, and keeps it. Fit the model again for a matrix for each.",
        ]
    return Stored(frame, replace(spec, equal_intervals=True), doubts)
