"""How much the classes' log odds differ from one group to another."""

import numpy as np
import pandas as pd

from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.tables import crossed
from pymc_moe.results.terms import other_classes


def spreads_of(bound: BoundModel, draws: Draws) -> tuple[Floats, pd.Index]:
    """Return the sd between groups of each class's log odds against the reference, and its index.

    The draws are (S, K − 1), or (S, 0) without groups. Each is √(σ²_k + σ²_reference).
    """
    others = other_classes(draws)
    if not bound.groups:
        return draws.x[:, :0], crossed(component=others, group=[])
    variance = draws.group_variances + draws.group_variances[:, [draws.reference]]
    spread = np.delete(variance, draws.reference, axis=1) ** 0.5
    return spread, crossed(component=others, group=[bound.groups.column])


def spreads_section(
    table: pd.DataFrame, captions: Captions, reference: str, level: float
) -> display.Section:
    """Return a table of the spreads, which has rows, as a section of the summary."""
    group = captions.variable(table.index.get_level_values("group")[0])
    note = (
        f"The standard deviation, from one {group} to another, of each class's log odds against "
        f"{reference}. The covariates' odds ratios are at equal intercepts."
    )
    formatted = pd.DataFrame(
        display.estimates(table, "{:.2f}"),
        index=table.index.get_level_values("component").rename("class"),
        columns=["spread", display.interval_words(level)],
    )
    return display.Section("Differences between groups", [note], formatted)
