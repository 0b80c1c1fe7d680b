import numpy as np
import pandas as pd
import pymc as pm

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.row_membership import answered_records


def test_everyone_counts_where_the_responses_are_in_the_users_own_graph():
    data = pd.DataFrame({"y": np.linspace(-2, 2, 20)})
    with pm.Model(coords={"component": range(2)}) as model:
        z = moe.Gate("z", data, "1")
        mu = pm.Normal("mu", dims="component")
        pm.Normal("y", mu[z], observed=data["y"].to_numpy(), dims="obs")
    assert answered_records(bound_model_of(model)).tolist() == [True] * 20
