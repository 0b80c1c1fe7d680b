"""Time each sampler on one core, warm-up included, compilation apart."""

import contextlib
import time
from typing import Any

import arviz as az
import numpy as np
import xarray as xr

import pymc_moe as moe
from benchmarks import CAP, DRAWS, TUNE
from benchmarks.marginal import marginal_model
from benchmarks.problems import FEATURES, build
from pymc_moe.experts.gaussian import GaussianExperts
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.draws import Draws
from pymc_moe.results.transitions.tables import coefficients_of

# The usual four chains where NUTS can finish them within the cap, and otherwise one.
CHAINS = {"separated": 4, "high_sparsity": 1, "survey": 1} | dict.fromkeys(FEATURES, 1)


def smallest_ess(draws: np.ndarray) -> dict[str, float]:
    """Return that in the bulk, that in the tails, and the lesser. Chains and draws lead."""
    data = xr.Dataset({"x": (("chain", "draw", "place"), draws.reshape(*draws.shape[:2], -1))})
    bulk = float(az.ess(data)["x"].min())
    tail = float(az.ess(data, method="tail", prob=(0.05, 0.95))["x"].min())
    return {"ess": min(bulk, tail), "bulk": bulk, "tail": tail}


def _watched(beta: np.ndarray, profile: np.ndarray | None) -> np.ndarray:
    """Put the profiles or moves, where NUTS reports them, beside the gate's coefficients."""
    parts = [own for own in (beta, profile) if own is not None]
    # Not -1, which is ambiguous where a run was cut off before its first draw.
    flat = [own.reshape(*own.shape[:2], 1, np.prod(own.shape[2:])) for own in parts]
    return np.concatenate(flat, axis=3)


def _result(
    beta: np.ndarray, seconds: float, iterations: int | None = None, **extra: Any
) -> dict[str, Any]:
    """A run cut off before it kept 100 draws gets a bound: its pace, were draws independent."""
    whole = len(beta) * (TUNE + DRAWS)
    iterations = whole if iterations is None else iterations
    found: dict[str, Any] = smallest_ess(beta) if beta.shape[1] >= 100 else {"ess": None}
    rate = (found["ess"] or iterations * DRAWS / (TUNE + DRAWS)) / seconds
    return {
        **found,
        "seconds": seconds,
        "rate": rate,
        "iterations": iterations,
        "capped": iterations < whole,
        **extra,
    }


def _free_beta(idata: Any) -> np.ndarray:
    return (
        idata.posterior["beta"]
        .drop_isel(component=idata.posterior.attrs["reference_class"])
        .to_numpy()
    )


def ours(problem: str, seed: int, fast: bool = True) -> dict[str, Any]:
    """All of ``sample``: the search, relabelling and checks count too."""
    model, options = (
        build(problem),
        {
            "chains": CHAINS[problem],
            "cores": 1,
            "random_seed": seed,
            "fast": fast,
            "progressbar": False,
        },
    )
    moe.sample(model, 8, tune=8, **options)
    began = time.perf_counter()
    idata = moe.sample(model, DRAWS, tune=TUNE, **options)
    seconds, bound, profile = time.perf_counter() - began, bound_model_of(model), None
    if problem in set(FEATURES) - {"factors"}:
        draws = Draws.read(bound, idata)
        profile = (
            coefficients_of(bound, draws)[0]
            if bound.panel
            else bound.arrays.profile(draws.x).values
        )
        profile = profile.reshape(CHAINS[problem], DRAWS, -1)
    return _result(_watched(_free_beta(idata), profile), seconds)


def plain(problem: str, seed: int) -> dict[str, Any]:
    return ours(problem, seed, fast=False)


def nutpie(problem: str, seed: int) -> dict[str, Any]:
    import nutpie

    marginal, start = marginal_model(build(problem), seed)
    compiled = nutpie.compile_pymc_model(marginal, initial_points=start, jitter_rvs=set())
    latest: list[Any] = []
    began = time.perf_counter()
    running = nutpie.sample(
        compiled,
        draws=DRAWS,
        tune=TUNE,
        chains=CHAINS[problem],
        cores=1,
        seed=seed,
        blocking=False,
        progress_bar=False,
        progress_callback=lambda chains: latest.append(chains),
    )
    try:
        idata, iterations = running.wait(timeout=CAP), None
    except TimeoutError:
        idata, iterations = running.abort(), sum(chain.finished_draws for chain in latest[-1])
    seconds = time.perf_counter() - began
    profile = idata.posterior["profile"].to_numpy() if "profile" in idata.posterior else None
    beta = _watched(idata.posterior["beta"].to_numpy(), profile)
    return _result(
        beta, seconds, iterations, divergences=sum(chain.divergences for chain in latest[-1])
    )


def pymc(problem: str, seed: int) -> dict[str, Any]:
    """``pm.sample`` with its own NUTS and default settings."""
    import pymc as pm

    marginal, start = marginal_model(build(problem), seed)
    times, beta = [], []

    def watch(trace: Any, draw: Any) -> None:
        times.append(time.perf_counter())
        own = (trace.samples[name] for name in ("beta", "profile") if name in trace.samples)
        beta.append([np.concatenate([values[draw.draw_idx].ravel() for values in own])])
        if times[-1] - times[0] > CAP:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        pm.sample(
            DRAWS,
            tune=TUNE,
            chains=CHAINS[problem],
            cores=1,
            model=marginal,
            initvals=start,
            init="adapt_diag",
            nuts_sampler="pymc",
            random_seed=seed,
            callback=watch,
            progressbar=False,
            compute_convergence_checks=False,
        )
    by_chain = np.array(np.split(np.array(beta), CHAINS[problem]))
    return _result(by_chain[:, TUNE:], times[-1] - times[0], len(times))


def stepmix(problem: str, seed: int) -> dict[str, Any]:
    """Wall time of one EM run with default settings, which gives a point estimate."""
    from stepmix.stepmix import StepMix

    ours = bound_model_of(build(problem)).arrays
    seen, rows = ours.observations, ours.rows
    kind = "gaussian_full" if isinstance(ours.experts[0], GaussianExperts) else "binary"
    em = StepMix(
        n_components=4, measurement=kind, structural="covariate", random_state=seed, progress_bar=0
    )
    began = time.perf_counter()
    em.fit(seen.records[0], rows.x[int(ours.gate.has_intercept) :, rows.of_individual].T)
    return {
        "seconds": time.perf_counter() - began,
        "converged": bool(em.converged_),
        "capped": False,
    }


def defaults(problem: str, seed: int) -> dict[str, Any]:
    """``sample`` with its defaults, on all cores."""
    model = build(problem)
    moe.sample(model, 8, tune=8, chains=1, progressbar=False)
    began = time.perf_counter()
    idata = moe.sample(model, random_seed=seed, progressbar=False)
    seconds, beta = time.perf_counter() - began, _free_beta(idata)
    rhat = az.rhat(xr.Dataset({"beta": (("chain", "draw", "k", "p"), beta)}))["beta"].max()
    return {"seconds": seconds, **smallest_ess(beta), "rhat": float(rhat)}
