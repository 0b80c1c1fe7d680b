"""The default choice of the number of classes, against peers that have the same cores.

A peer's fits are shared out among a process for each core, which is started before the clock is.
"""

import io
import resource
import shutil
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import redirect_stderr
from itertools import product
from statistics import median
from typing import Any

import numpy as np
import pandas as pd

import pymc_moe as moe
from benchmarks.journal import commit
from benchmarks.problems import reference
from benchmarks.surveys import nhanes_problem
from pymc_moe.kernels.arrays import Floats
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.sampling.workers import available_cores, worker_pool

_SURVEY_COUNTS = range(2, 7)
_PROFILE_COUNTS = range(1, 7)
_STEPMIX_STARTS = 20
# Our covariance structures by the peers' names for them.
_SCIKIT_LEARN = {"full": "full", "tied": "shared", "diag": "diagonal", "spherical": None}
_MCLUST = {"VVV": "full", "EEE": "shared", "VVI": "diagonal", "EEI": "shared_diagonal"}
# It prints its seconds and its choice, and then a line for each fit of those four structures.
_MCLUST_SCRIPT = """
suppressMessages(library(mclust))
y <- as.matrix(read.csv(file("stdin")))
invisible(Mclust(y, 1:2, verbose = FALSE))
seconds <- system.time(best <- Mclust(y, 1:6, verbose = FALSE))[["elapsed"]]
cat(seconds, best$G, "\\n")
for (name in intersect(c("VVV", "EEE", "VVI", "EEI"), colnames(best$BIC))) for (k in 2:6) {
  if (is.na(best$BIC[k, name])) next
  fit <- summary(best$BIC, y, G = k, modelNames = name)
  variances <- apply(fit$parameters$variance$sigma, 3, diag) / apply(y, 2, var)
  cat(name, k, format(fit$loglik, digits = 12), min(colSums(fit$z)), min(variances), "\\n")
}
"""

# The log likelihoods of a peer's sound maxima, by our name of the structure and the classes.
Maxima = dict[tuple[str, int], float]


def _clock() -> dict[str, float]:
    """Return the time, and the processor time of this process and its ended workers."""
    usages = map(resource.getrusage, (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN))
    processor = sum(usage.ru_utime + usage.ru_stime for usage in usages)
    return {"seconds": time.perf_counter(), "processor_seconds": processor}


def _since(began: dict[str, float]) -> dict[str, Any]:
    return {name: now - began[name] for name, now in _clock().items()}


class _Terminal(io.StringIO):
    """Stands in for the terminal, and notes when the table of the maxima appears."""

    shown_at = float("nan")

    def write(self, text: str) -> int:
        if "The maxima" in text:
            self.shown_at = time.perf_counter()
        return super().write(text)


def _choose(
    data: pd.DataFrame, experts: Any, gate: Any, counts: range, **options: Any
) -> tuple[dict[str, Any], pd.DataFrame]:
    """Return the times and the choice of ``select_classes`` on all cores, and its table."""
    began = _clock()
    with redirect_stderr(_Terminal()) as terminal:
        choice = moe.select_classes(data, experts, gate, counts, random_seed=1, **options)
    result = _since(began) | {
        "first_table_seconds": terminal.shown_at - began["seconds"],
        "best": str(choice.best),
        "n_sampled": len(choice.fits.sampled),
    }
    return result, choice.table


def _compile(data: pd.DataFrame, experts: Any, gate: Any, **options: Any) -> None:
    """Have the kernels compiled and cached on disk."""
    brief: dict[str, Any] = {"draws": 50, "tune": 20, "chains": 1, "max_steps": 0}
    moe.select_classes(data, experts, gate, [2], progressbar=False, **brief, **options)


def _on_all_cores(
    fit: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]
) -> tuple[float, list[Any]]:
    """Return how long a process for each core takes to do the jobs, and their results."""
    with worker_pool(available_cores(), None) as pool:
        pool.submit(int).result()
        began = time.perf_counter()
        results = list(pool.map(fit, *zip(*jobs, strict=True)))
        return time.perf_counter() - began, results


# The two surveys


def _problem(name: str) -> tuple[pd.DataFrame, Any, list[str]]:
    if name == "nhanes":
        return nhanes_problem()
    data = moe.datasets.load_gss().query("year >= 2010")
    items = moe.datasets.GSS_ITEMS
    return data, moe.Bernoulli(items), [column for column in data if column not in items]


def ours(problem: str, refine: bool) -> dict[str, Any]:
    """Time the choice among two to six classes of a survey, and return each one's maximum."""
    data, experts, gate = _problem(problem)
    _compile(data, experts, gate, refine=refine)
    result, table = _choose(data, experts, gate, _SURVEY_COUNTS, refine=refine)
    maxima = {f"maximum_{k}": float(value) for k, value in table["log_likelihood"].items()}
    return result | maxima | {"commit": commit()}


def _fit_stepmix(y: Floats, x: Floats, n_classes: int, seed: int) -> tuple[float, float]:
    """Return the log likelihood and BIC that StepMix reaches from one start."""
    from stepmix.stepmix import StepMix

    model = {"measurement": "binary_nan", "structural": "covariate"}
    fit = StepMix(n_classes, random_state=seed, progress_bar=0, **model).fit(y, x)
    return float(fit.score(y, x) * len(y)), float(fit.bic(y, x))


def stepmix(problem: str) -> dict[str, Any]:
    """Time StepMix on the same rows, items and model columns, with 20 starts for each K."""
    import stepmix.stepmix  # noqa: F401 (the workers inherit it)

    arrays = bound_model_of(moe.build_model(*_problem(problem), 2)).arrays
    y = arrays.observations.records[0]
    x = arrays.rows.x[1:, arrays.rows.of_individual].T
    settings = list(product(reversed(_SURVEY_COUNTS), range(_STEPMIX_STARTS)))
    seconds, fits = _on_all_cores(_fit_stepmix, [(y, x, k, seed) for k, seed in settings])
    by_start = pd.DataFrame(fits, [k for k, _ in settings], ["log_likelihood", "bic"])
    highest = by_start["log_likelihood"].groupby(level=0).max()
    maxima = {f"maximum_{k}": float(value) for k, value in highest.items()}
    return {"seconds": seconds, "best": str(by_start["bic"].idxmin()), **maxima, "commit": commit()}


# Real measures whose groups are known


def _is_sound(n_measures: int, smallest_class: float, least_variance: float) -> bool:
    """Return whether a maximum is not degenerate. Its variances are over those of the data."""
    return smallest_class >= 2 * (n_measures + 1) and least_variance > 1e-4


def _fit_scikit_learn(y: Floats, structure: str, n_classes: int) -> Any:
    from sklearn.mixture import GaussianMixture

    return GaussianMixture(n_classes, covariance_type=structure, n_init=10, random_state=1).fit(y)


def _scikit_learn(y: Floats) -> tuple[dict[str, Any], Maxima]:
    """Time the sweep of scikit-learn's four structures, with ten starts each."""
    from threadpoolctl import threadpool_limits

    jobs = [(y, structure, k) for k, structure in product(reversed(_PROFILE_COUNTS), _SCIKIT_LEARN)]
    _fit_scikit_learn(*jobs[-1])
    seconds, fits = _on_all_cores(_fit_scikit_learn, jobs)
    # A plain loop, as most would write it, leaves the cores to the library's own threads.
    with threadpool_limits(available_cores()):
        began = time.perf_counter()
        for job in jobs:
            _fit_scikit_learn(*job)
        loop_seconds = time.perf_counter() - began

    maxima = {}
    for fit in fits:
        if structure := _SCIKIT_LEARN[fit.covariance_type]:
            variances = fit.covariances_
            if structure != "diagonal":
                variances = np.einsum("...ii->...i", variances)
            least_variance = (variances / y.var(axis=0)).min()
            if _is_sound(y.shape[1], len(y) * fit.weights_.min(), least_variance):
                maxima[structure, fit.n_components] = fit.score(y) * len(y)
    best = min(fits, key=lambda fit: fit.bic(y)).n_components
    return {"seconds": seconds, "loop_seconds": loop_seconds, "best": best}, maxima


def _mclust(data: pd.DataFrame) -> tuple[dict[str, Any], Maxima]:
    """Time mclust's default choice, which has one start for each fit and uses one core."""
    printed = subprocess.run(
        ["Rscript", "-e", _MCLUST_SCRIPT.strip().replace("\n", "; ").replace("{;", "{")],
        input=data.to_csv(index=False),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout
    (seconds, best), *fits = (line.split() for line in printed.splitlines())
    maxima = {}
    for name, n_classes, log_likelihood, smallest_class, least_variance in fits:
        if _is_sound(data.shape[1], float(smallest_class), float(least_variance)):
            maxima[_MCLUST[name], int(n_classes)] = float(log_likelihood)
    return {"seconds": float(seconds), "best": int(best)}, maxima


def profiles(name: str) -> dict[str, Any]:
    """Time the choice among one to six profiles of one data set, here and in each peer.

    Ours is timed with the default covariance structure, and with all four. A peer's ``lead`` is the
    most by which one of its maxima is above ours, leaving aside degenerate ones.
    """
    data = reference(f"known_classes/{name}.csv").drop(columns="label").astype(float)
    measures = list(data)
    _compile(data, moe.Gaussian(measures), "1")
    result, _ = _choose(data, moe.Gaussian(measures), "1", _PROFILE_COUNTS)
    structures = {kind: moe.Gaussian(measures, kind) for kind in _MCLUST.values()}
    of_four, table = _choose(data, structures, "1", _PROFILE_COUNTS)
    result |= {f"four_{figure}": value for figure, value in of_four.items()}

    peers = {"scikit_learn": _scikit_learn(data.to_numpy())}
    if shutil.which("Rscript"):
        peers["mclust"] = _mclust(data)
    for peer, (figures, maxima) in peers.items():
        leads = pd.Series(maxima, dtype=float) - table["log_likelihood"][list(maxima)].to_numpy()
        figures["lead"] = max(float(leads.max()), 0.0) if len(leads) else 0.0
        result |= {f"{peer}_{figure}": value for figure, value in figures.items()}
    return result | {"commit": commit()}


def profile_table(results: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Yield the lines of a table of :func:`profiles`, given its results by data set."""
    yield (
        "| Data | Seconds | Chooses | With four structures | scikit-learn | Ours ÷ theirs | "
        "Its plain loop | mclust | A peer's higher maximum |"
    )
    yield "|---|--:|--:|--:|--:|--:|--:|--:|--:|"
    ratios = []
    for name, run in results.items():
        theirs = min(run["scikit_learn_seconds"], run["scikit_learn_loop_seconds"])
        ratios.append(run["seconds"] / theirs)
        lead = max(run["scikit_learn_lead"], run.get("mclust_lead", 0.0))
        yield (
            f"| {name} | {run['seconds']:.1f} | {run['best']} | {run['four_seconds']:.1f} | "
            f"{theirs:.1f} | {ratios[-1]:.1f} | {run['scikit_learn_loop_seconds']:.1f} | "
            f"{run.get('mclust_seconds', np.nan):.1f} | {lead:.1f} |"
        )
    yield f"\nOurs ÷ theirs: {median(ratios):.1f} in the median, and {max(ratios):.1f} at worst."
