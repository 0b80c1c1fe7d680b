"""Classes that change: what moves people, and how many classes there are."""

from typing import Any

import numpy as np
from scipy.special import expit

import pymc_moe as moe
from benchmarks.problems import (
    DEPENDENT_PROFILES,
    PANEL_COVARIATES,
    PANEL_MOVES,
    panel_model,
    panel_sample,
)
from studies.dependence import ITEMS, RUN, choosing
from studies.surveys import covers


def transitions(seed: int) -> dict[str, float]:
    """Fit the three true classes, and score the moves' intervals and their selection."""
    model = panel_model(seed=seed)
    found = moe.summary(model, moe.sample(model, random_seed=seed, **RUN))
    fitted, table = found.profiles["mean"].to_numpy().reshape(3, -1), found.transitions
    order = np.abs(fitted[:, None] - expit(DEPENDENT_PROFILES)).sum(axis=2).argmin(axis=1)
    truth = PANEL_MOVES[order][:, order][~np.eye(3, dtype=bool)].ravel()
    is_slope = table.index.get_level_values("covariate") != "Intercept"
    kinds = {"null": truth == 0, "intercept": ~is_slope}
    kinds |= {
        name: is_slope & (abs(truth) == size) for name, size in (("weak", 0.5), ("strong", 0.8))
    }
    scores = {"covers": covers(table, truth), "selected": table["selected"]}
    scores["error"] = (table["mean"] - truth) * np.where(truth < 0, -1, 1)
    return {
        f"{k} {s}": float(own[at].mean()) for k, at in kinds.items() for s, own in scores.items()
    }


def transition_choice(seed: int) -> dict[str, Any]:
    """Choose among two to four classes, with short runs and no tempering."""
    given = (
        panel_sample(600, 4, 1000 + seed),
        moe.Bernoulli(ITEMS),
        PANEL_COVARIATES[:10],
        (2, 3, 4),
    )
    panel = {"unit": "id", "time": "wave", "transitions": PANEL_COVARIATES}
    effort = choosing() | {"draws": 300, "tune": 150, "max_steps": 0}
    found = moe.select_classes(*given, random_seed=seed, **panel, **effort)
    table = found.table
    by_others = {"loo": int(table["loo"].idxmax()), "bic": int(table["bic"].idxmin())}
    return by_others | {"best": found.best, "reliable": table["evidence_reliable"].tolist()}
