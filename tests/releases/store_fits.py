"""Run in a release's own tree, this stores a fit of each kind with what that release read in it."""

import pickle
import sys
from itertools import cycle
from pathlib import Path

import numpy as np

import pymc_moe as moe
from tests.examples import FAMILIES, ITEMS, PRIORS, build_quietly, fit, survey


def settings():
    for (name, family), prior in zip(FAMILIES.items(), cycle(PRIORS.values())):
        yield name, family, {"prior": prior}
    yield "weighted", moe.Bernoulli(ITEMS), {"weights": "count", "baseline": None}
    if hasattr(moe, "Survey"):
        design = moe.Survey("time", strata="stratum", clusters="home")
        yield "survey", moe.Bernoulli(ITEMS), {"survey": design, "impute": True}
        yield "units", moe.LinearRegression("u ~ w"), {"unit": "person"}


def main(folder):
    assert Path(moe.__file__).is_relative_to(Path.cwd())
    rows = np.arange(120)
    data = survey(120, gaps=0.1).assign(
        count=1 + rows % 3, stratum=rows % 2, home=rows % 20, person=rows // 2
    )
    for name, family, options in settings():
        own = data.copy()
        if name == "survey":
            own.loc[::9, "x"] = np.nan
        if name == "units":
            own[["x", "region"]] = own.groupby("person")[["x", "region"]].transform("first")
        model = build_quietly(own, family, "x + region", 2, **options)
        idata = fit(model, 60)
        moe.save(folder / f"{name}.nc", model, idata)
        found = moe.summary(model, idata)
        tables = {table: getattr(found, table) for table in ("shares", "profiles", "gate")}
        draws = {name: value.to_numpy() for name, value in idata.posterior.data_vars.items()}
        read = tables, moe.membership(model, idata), draws
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(read))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
