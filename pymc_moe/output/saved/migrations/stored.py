"""What a migration takes and returns."""

from typing import NamedTuple

import pandas as pd

from pymc_moe.model.specification import Specification


class Stored(NamedTuple):
    """A saved model's columns and specification, and what its reader should be told of them."""

    frame: pd.DataFrame
    specification: Specification
    doubts: list[str]
