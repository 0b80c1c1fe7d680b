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
    yield "squares", moe.LinearRegression("u ~ w * x + I(w**2)"), {"gate": "x * region + I(x**2)"}
    yield "conditions", moe.Bernoulli(ITEMS), {"gate": "I((x > 0) + (x > 1)) + w**2 + w:I(x > 0)"}
    yield "stored square", moe.Bernoulli(ITEMS), {"gate": ["x", "x_squared"]}
    yield "large counts", moe.Gaussian(["u"]), {"weights": "crowd"}
    if hasattr(moe, "long_format"):
        yield from settings_of_format_3()


def settings_of_format_3():
    items = moe.Bernoulli(ITEMS)
    waves = {"unit": "triple", "time": "month", "transitions": "w + I(w**2)"}
    yield "unequal intervals", items, waves
    yield "direct square", items, {"direct": {"a": "x * w + I(x**2)"}}
    jackknife = moe.Survey("time", replicates=[f"r{r}" for r in range(20)], method="jackknife")
    yield "jackknife", items, {"survey": jackknife}
    yield "subset", items, {"survey": moe.Survey(subset="!(rating %in% c(1, 2))")}
    yield "floor", moe.Regression("single ~ w", censored=(0.1, None)), {}
    yield "code", items, {"gate": "children"}


def main(folder):
    assert Path(moe.__file__).is_relative_to(Path.cwd())
    rows = np.arange(120)
    data = survey(120, gaps=0.1).assign(
        count=1 + rows % 3, stratum=rows % 2, home=rows % 20, person=rows // 2
    )
    data = data.assign(crowd=1000 + rows**2 % 997, triple=rows // 3, month=[0, 1, 12] * 40)
    data["x_squared"] = data["x"] ** 2
    data["single"] = data["u"].clip(0.1).astype("float32")
    data["children"] = np.where(rows % 15 == 0, 99, rows % 4)
    for r in range(20):
        data[f"r{r}"] = data["time"] * (data["home"] != r) * 20 / 19 * (1 + 0.02 * np.sin(r * rows))
    for name, family, options in settings():
        own = data.copy()
        if name == "survey":
            own.loc[::9, "x"] = np.nan
        if name == "units":
            own[["x", "region"]] = own.groupby("person")[["x", "region"]].transform("first")
        model = build_quietly(own, family, n_classes=2, **{"gate": "x + region"} | options)
        idata = fit(model, 60)
        moe.save(folder / f"{name}.nc", model, idata)
        found = moe.summary(model, idata)
        tables = {table: getattr(found, table) for table in ("shares", "profiles", "gate")}
        draws = {name: value.to_numpy() for name, value in idata.posterior.data_vars.items()}
        read = tables, moe.membership(model, idata), draws
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(read))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
