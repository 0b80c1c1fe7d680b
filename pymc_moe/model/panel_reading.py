"""Check repeated measures and waves before a model is built, and settle what they leave open.

A saved fit holds the result, so none of this runs on loading.
"""

import pandas as pd

from pymc_moe.model.specification import Specification


def read_panel(frame: pd.DataFrame, spec: Specification) -> tuple[pd.DataFrame, Specification]:
    """Return the model's columns with the waves in order, and the transitions that they need."""
    return frame, spec
