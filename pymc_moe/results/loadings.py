"""The table of the items' loadings on a trait."""

import pandas as pd

from pymc_moe.experts.trait import loaded_items
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import Draws
from pymc_moe.results.tables import describe


def loadings_table(bound: BoundModel, draws: Draws, level: float) -> pd.DataFrame:
    """Return a row for each item's loading; none, if the model has no trait."""
    items = loaded_items(bound.arrays.experts) if bound.specification.trait else []
    return describe(draws.x[:, bound.arrays.mirrored], pd.Index(items, name="item"), level)


def loadings_section(table: pd.DataFrame, captions: Captions, level: float) -> display.Section:
    """Return a :func:`loadings_table` that has rows as a section of the summary."""
    note = (
        "Within a class, people also differ on a standard normal trait. A loading is what one "
        "standard deviation of it adds to the log odds of a yes, or of a higher rating. The "
        "classes' probabilities are averages over the trait."
    )
    formatted = pd.DataFrame(
        display.estimates(table, "{:.2f}"),
        index=table.index.map(captions.variable),
        columns=["loading", display.interval_words(level)],
    )
    return display.Section("The trait", [note], formatted)
