"""Time every public operation on a small input, and with one of its sizes ten times as large.

Run ``python -m benchmarks operations``. The data are simulated, and the figures are processor
seconds, with the kernels compiled.
"""

import contextlib
import io
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pymc_moe as moe
from pymc_moe.cli.app import app

# Calls an operation, records its time under a name, and returns its result.
Timer = Callable[..., object]

# Every fit has the same length, so that only the cost of a sweep can grow.
FIT = {
    "draws": 250,
    "tune": 100,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
}


@dataclass(frozen=True)
class Size:
    """How large an input is. The defaults are the small input's."""

    rows: int = 1000
    covariates: int = 8
    items: int = 12
    classes: int = 2

    @property
    def gate(self) -> list[str]:
        return [f"x{p}" for p in range(self.covariates)]

    @property
    def responses(self) -> list[str]:
        return [f"y{j}" for j in range(self.items)]


def simulate(size: Size, n_waves: int = 1) -> pd.DataFrame:
    """Simulate classes that x0 predicts, with yes/no items, a growth curve and outcomes."""
    rng = np.random.default_rng(25)
    covariates = pd.DataFrame(rng.standard_normal((size.rows, size.covariates)), columns=size.gate)
    profiles = 2.0 * rng.choice([-1, 1], (size.classes, size.items))
    logits = np.outer(covariates["x0"], np.linspace(-0.7, 0.7, size.classes))
    first = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    level = 3.0 * first + rng.standard_normal(size.rows)
    waves = []
    current = first
    for wave in range(n_waves):
        items = pd.DataFrame(1 * (rng.logistic(profiles[current]) > 0), columns=size.responses)
        others = {
            "id": np.arange(size.rows),
            "wave": wave + 1,
            "score": rng.normal(level + wave * (first % 2), 0.7),
            "years": rng.exponential(1.0 + first % 2),
            "died": 1 * (rng.random(size.rows) < 0.7),
        }
        waves.append(items.join(covariates).assign(**others))
        moves = rng.random(size.rows) < 0.2
        current = np.where(moves, rng.integers(size.classes, size=size.rows), current)
    return pd.concat(waves, ignore_index=True)


def _files(size: Size, folder: Path, timed: Timer) -> None:
    data = simulate(size)
    writers = {
        "csv": lambda path: data.to_csv(path, index=False),
        "xlsx": lambda path: data.to_excel(path, index=False),
        "dta": lambda path: data.to_stata(path, write_index=False),
        "parquet": data.to_parquet,
    }
    for suffix, write in writers.items():
        path = folder / f"data.{suffix}"
        write(path)
        timed(moe.read_data, path, name=f"read_data, {suffix}")


def _items(size: Size, folder: Path, timed: Timer) -> None:
    data = simulate(size)
    model = timed(moe.build_model, data, moe.Bernoulli(size.responses), size.gate, size.classes)
    idata = timed(moe.sample, model, **FIT)
    fit = (model, idata)
    timed(moe.relabel, idata)
    timed(lambda: str(moe.summary(*fit)), name="summary")
    for operation in (
        moe.misfit,
        moe.membership,
        moe.class_probabilities,
        moe.marginal_effects,
        moe.expected_responses,
        moe.posterior_predictive,
        moe.compute_log_likelihood,
        moe.describe_classes,
        moe.classification_table,
        moe.local_independence,
        moe.plot_profiles,
        moe.plot_gate,
        moe.plot_point_process,
        moe.plot_certainty,
        moe.plot_misfit,
    ):
        timed(operation, *fit)
    timed(moe.plot_class_probability, *fit, "x0")
    timed(moe.log_predictive_density, *fit, data)
    outcome = timed(moe.distal_outcome, *fit, data, "score ~ x1")
    timed(moe.plot_outcome, outcome)
    timed(moe.distal_outcome, *fit, data, "Surv(years, died) ~ x1", name="distal_outcome, Surv")
    timed(moe.name_classes, *fit, [f"Kind {k}" for k in range(size.classes)])
    timed(moe.bridge_sampling, *fit, target_mcse=0.5, random_seed=1)
    for suffix in ("html", "docx", "xlsx"):
        timed(moe.report, *fit, folder / f"report.{suffix}", name=f"report, {suffix}")
    timed(moe.save, folder / "fit.nc", *fit)
    timed(moe.load, folder / "fit.nc")

    data.to_csv(folder / "new.csv", index=False)
    arguments = ["predict", f"{folder}/fit.nc", f"{folder}/new.csv", "--out", f"{folder}/out.csv"]
    with contextlib.redirect_stderr(io.StringIO()):
        timed(app, arguments, standalone_mode=False, name="pymc-moe predict")


def _growth(size: Size, folder: Path, timed: Timer) -> None:
    data = simulate(size, n_waves=4)
    curve = moe.LinearRegression("score ~ wave + (1 | id)")
    model = timed(
        moe.build_model, data, curve, size.gate, size.classes, unit="id", name="build_model, growth"
    )
    idata = timed(moe.sample, model, **FIT, name="sample, growth")
    for operation in (moe.individual_curves, moe.individual_effects, moe.plot_trajectories):
        timed(operation, model, idata)


def _panel(size: Size, folder: Path, timed: Timer) -> None:
    data = simulate(size, n_waves=3)
    wide = data.pivot(index="id", columns="wave", values=size.responses)
    wide.columns = [f"{item}_{wave}" for item, wave in wide.columns]
    timed(moe.long_format, wide.reset_index())
    has_died = (data["id"] % 10 == 0) & (data["wave"] == 3)
    timed(moe.carry_forward, data.assign(state=1 * has_died), {"state": 1})
    model = timed(
        moe.build_model,
        data,
        moe.Bernoulli(size.responses),
        size.gate,
        size.classes,
        unit="id",
        time="wave",
        name="build_model, panel",
    )
    idata = timed(moe.sample, model, **FIT, name="sample, panel")
    for operation in (moe.transition_probabilities, moe.class_paths, moe.plot_flows):
        timed(operation, model, idata)


KINDS = {"files": _files, "items": _items, "growth": _growth, "panel": _panel}


def _seconds(kind: str, size: Size) -> dict[str, float]:
    seconds = {}

    def timed(operation: Callable, *arguments: object, name: str = "", **options: object) -> object:
        began = time.process_time()
        result = operation(*arguments, **options)
        for number in plt.get_fignums():
            plt.figure(number).canvas.draw()
        seconds[name or operation.__name__] = time.process_time() - began
        plt.close("all")
        return result

    with tempfile.TemporaryDirectory() as folder:
        KINDS[kind](size, Path(folder), timed)
    return seconds


def costs(kind: str, dimension: str) -> dict[str, float]:
    """Return each operation's seconds, with a field of ``Size`` ten times as large, or "none"."""
    plt.switch_backend("agg")
    size = Size()
    if dimension != "none":
        size = replace(size, **{dimension: 10 * getattr(size, dimension)})
    # A tiny run first, which imports and compiles.
    _seconds(kind, Size(rows=200, covariates=2, items=6))
    return _seconds(kind, size)
