"""The evidence for too many classes, against an estimate from far longer and independent runs."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

import pymc_moe as moe
from benchmarks.problems import two_classes
from pymc_moe import datasets
from pymc_moe.evidence.effort import settle
from pymc_moe.evidence.exploration import regions_of
from pymc_moe.evidence.region_evidence import RegionEvidence
from pymc_moe.kernels.arrays import Floats, Ints
from pymc_moe.model.mixture import Mixture, State
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.moves.conditional import PolyaGammaMove, draw_experts
from pymc_moe.sampling.moves.sweep import Sweep

# The number of classes that is fitted. The data have four, four and two.
SCENARIOS = {"separated": 5, "overlapping": 6, "items": 5}
_N_CHAINS, _TUNE, _DRAWS = 100, 100, 300


def _problem(scenario: str, replication: int) -> tuple[pd.DataFrame, Any, str, dict[str, Any]]:
    if scenario != "items":
        data = datasets.simulate_mixture(scenario, 300, replication)
        return data, moe.Gaussian(["y1", "y2"]), data.attrs["gate"], {"standardize": False}
    data = two_classes(400, 2, rng := np.random.default_rng([25, replication]))
    items = pd.DataFrame(1 * (rng.random((400, 6)) < 0.2 + 0.6 * data[["z"]].to_numpy()))
    data = data.rename(columns={"z": "label"}).join(items := items.add_prefix("y"))
    return data, moe.Bernoulli(list(items)), "x + noise", {}


def surplus(scenario: str, replication: int, seed: int) -> dict[str, Any]:
    """The evidence that ``select_classes`` gives after a whole run. Seed 0 is the reference."""
    if not seed:
        return _reference(scenario, replication)
    (*given, options), k = _problem(scenario, replication), SCENARIOS[scenario]
    running = {"executor": ThreadPoolExecutor(1), "progressbar": False}
    found = moe.select_classes(*given, [k], random_seed=seed, **options, **running)
    row = found.table.loc[k]
    return {
        "log_evidence": float(row["log_evidence"]),
        "mcse": float(row["mcse"]),
        "reliable": bool(row["evidence_reliable"]),
        "note": row["note"],
    }


def _labels(truth: Ints, y: Floats, x: Floats, n_classes: int, rng: np.random.Generator) -> Ints:
    """Give each surplus class somebody's neighbours, or part of a class; and shuffle labels."""
    z = truth.copy()
    for k in range(truth.max() + 1, n_classes):
        centre, kind = rng.integers(len(z)), rng.random()
        if kind < 0.5:
            distance = ((y - y[centre]) ** 2).sum(axis=1) + 1e-6 * rng.random(len(z))
            z[np.argsort(distance)[: round(math.exp(rng.uniform(0.5, 3.5)))]] = k
            continue
        side = y @ rng.standard_normal(y.shape[1]) if kind < 0.8 else x[rng.integers(len(x))]
        side, is_own = side * rng.choice([-1, 1]) + 1e-6 * rng.random(len(z)), z == z[centre]
        z[is_own & (side > np.quantile(side[is_own], rng.uniform(0.5, 0.9)))] = k
    return rng.permutation(n_classes)[z]


def _chain(arrays: Mixture, z: Ints, rng: np.random.Generator) -> list[State]:
    state = replace(arrays.start(), counts=(counts := arrays.rows.count(z, arrays.n_classes)))
    draw_experts(arrays, state, arrays.rows.by_pattern(counts), rng)
    gate, sweep, kept = PolyaGammaMove(arrays), Sweep(arrays, permute=False), []
    for _ in range(20):
        gate(state, rng, False)
    for turn in range(_TUNE + _DRAWS):
        sweep(state, rng, turn < _TUNE)
        kept.append(replace(state.copy(), counts=None))
    return kept[_TUNE::2]


def _reference(scenario: str, replication: int) -> dict[str, Any]:
    """Bridge over what many chains find. They start from the true classes, and from no search."""
    (*given, options), k = _problem(scenario, replication), SCENARIOS[scenario]
    arrays = bound_model_of(moe.build_model(*given, k, **options)).arrays
    rng, truth = np.random.default_rng([25, replication, k]), given[0]["label"].to_numpy()
    y, x = given[0].filter(regex="^y").to_numpy(), arrays.rows.x[1:, arrays.rows.of_individual]
    chains = [_chain(arrays, _labels(truth, y, x, k, rng), rng) for _ in range(_N_CHAINS)]
    regions = regions_of(arrays, chains[0], 1, [s for own in chains[1:] for s in own], 8 * k)
    evidences = [RegionEvidence(region, "tempered", 50) for region in regions]
    error = settle(evidences, 0.12, rng).total
    values = np.array([evidence.estimate.value for evidence in evidences])
    return {
        "log_evidence": float(logsumexp(values) + math.lgamma(k)),
        "mcse": error,
        "n_regions": len(regions),
    }
