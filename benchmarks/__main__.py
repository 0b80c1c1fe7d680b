"""Run the benchmarks, each in a new process, and print their tables.

Results are saved as they come, and a second run does only what is missing.
"""

import argparse
import importlib
import json
import os
import statistics
import subprocess
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import CAP, DRAWS, TUNE
from benchmarks.journal import saved, store

SEEDS = (1, 2, 3)
RELEASE = "ebc6f67"
RELEASE_TASKS = {"compilation": 3, "memory": 1, "survey": 3, "weak_classes": 8, "selection": 1}
PROBLEMS = ("separated", "high_sparsity", "survey")
FEATURES = ("factors", "gss_factors", "ordinal", "counts", "biochemists", "units")
GROWTH = ("growth", "wage_growth")
DIMENSIONS = ("none", "rows", "covariates", "items", "classes")
PANELS = ("panel", "psid")
KNOWN_CLASSES = (
    *("athletes", "banknote", "crabs", "diabetes", "hawks", "iris", "penguins", "thyroid", "wdbc"),
    *("one_benign", "one_firms", "one_trees", "one_wages"),
)
GROUPS = {
    "peers": [
        ("samplers", sampler, problem, seed)
        for problem in PROBLEMS
        # The samplers take turns, so that a drift in the machine's speed hits all alike.
        for seed in SEEDS
        for sampler in ("nutpie", "ours", "pymc", "plain", "stepmix")
    ],
    "features": [
        ("samplers", sampler, problem, seed)
        for problem in FEATURES
        for seed in SEEDS
        for sampler in ("nutpie", "ours", "pymc")[: 3 if seed == 1 else 2]
    ],
    "growth": [
        *(
            ("samplers", sampler, problem, seed)
            for problem in GROWTH
            for seed in SEEDS
            for sampler in ("nutpie", "ours", "pymc")
        ),
        *(("degrees", "fit", "growth", n) for n in (500, 5000, 50_000)),
        ("degrees", "sweeps"),
    ],
    "panels": [
        *(
            ("samplers", sampler, problem, seed)
            for problem in PANELS
            for seed in SEEDS
            for sampler in ("nutpie", "ours", "pymc")[: 3 if seed == 1 else 2]
        ),
        *(("degrees", "fit", "panel", *size) for size in ((600, 4), (6000, 4), (600, 31))),
    ],
    "defaults": [
        ("samplers", "defaults", problem, 1)
        for problem in ("survey-1", "survey-2", "gss-3", "gss-4")
    ],
    "costs": [
        ("costs", "floor"),
        ("costs", "scaling", False),
        ("costs", "scaling", True),
        ("costs", "counts"),
        ("costs", "startup"),
        ("memory", "short_chain", 120_000),
        ("memory", "short_chain", 1_000_000),
    ],
    "choice": [
        ("choice", *job)
        for problem in ("nhanes", "gss")
        for job in (("ours", problem, False), ("stepmix", problem))
    ],
    "refined_choice": [("choice", "ours", problem, True) for problem in ("nhanes", "gss")],
    "profiles": [("choice", "profiles", name) for name in KNOWN_CLASSES],
    "size": [("size", "converges", problem) for problem in ("moves", "gate", "items")],
    "surveys": [("surveys", "nhanes", *job) for job in (("plain", 1), ("whole", 1), ("whole", 10))],
    "outcomes": [("outcomes", "cost", problem) for problem in ("small", "survey", "nhanes")],
    "bootstrap": [("bootstrap", "ratio_tests", problem) for problem in ("simulated", "gss")],
    "dependence": [("dependence", "cost", own) for own in ("direct", "pairs", "wide", "nhanes")],
    "gate": [
        ("gate", sampler, problem, seed)
        for problem in ("schools", "two_responses", "logistic")
        for seed in SEEDS
        for sampler in ("ours", "nutpie", "pymc")
    ],
    "held_out": [
        ("held_out", "held_out", problem, seed)
        for problem in ("high_sparsity", "gss")
        for seed in SEEDS
    ],
    "release": [
        ("release", "compare", task, RELEASE, seed)
        for task, n in RELEASE_TASKS.items()
        for seed in range(1, n + 1)
    ],
    "release_chains": [
        ("release", "compare", f"chain:{problem}", RELEASE, seed)
        for seed in SEEDS
        for problem in (*PROBLEMS, *FEATURES, *GROWTH, *PANELS)
    ],
    "operations": [
        ("operations", "costs", kind, dimension)
        for kind in ("files", "items", "growth", "panel")
        for dimension in DIMENSIONS
    ],
}
NEED_REFERENCE = (
    "choice",
    "refined_choice",
    "profiles",
    "features",
    "panels",
    "surveys",
    "outcomes",
    "dependence",
    "gate",
    "release",
    "release_chains",
)
COMPARED = {"peers": PROBLEMS, "features": FEATURES, "growth": GROWTH, "panels": PANELS}
Results = dict[tuple[Any, ...], dict[str, Any]]


def run(job: tuple[Any, ...]) -> dict[str, Any]:
    """Run one job in a new process, with every library held to one thread."""
    threads = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
    )
    command = [sys.executable, "-m", "benchmarks", "--job", json.dumps(job)]
    done = subprocess.run(
        command, env=os.environ | threads, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def peer_table(results: Results, problems: tuple[str, ...]) -> Iterator[str]:
    """Yield the lines of the comparison, with medians over the seeds."""
    yield "| Problem | Sampler | Seeds | Seconds | Smallest ESS | ESS per second | Ours ÷ theirs |"
    yield "|---|---|--:|--:|--:|--:|--:|"
    for problem in problems:
        best = None
        for sampler in ("ours", "plain", "nutpie", "pymc", "stepmix"):
            runs = [result for job, result in results.items() if job[1:3] == (sampler, problem)]
            if not runs:
                continue
            seconds, ess, rate = (
                statistics.median(run.get(key) or 0 for run in runs)
                for key in ("seconds", "ess", "rate")
            )
            cells = [str(len(runs)), f"{seconds:.1f}", f"{ess:.0f}" if ess else "", "", ""]
            if runs[0]["capped"]:
                # Credit it with the ESS of all its draws, in no more than the time that it had.
                rate *= DRAWS / (runs[0]["iterations"] - TUNE) if ess else 1.0
                cells[1] += f", cut off at iteration {runs[0]['iterations']}"
                cells[3:] = "< ", "> "
            if rate:
                best = best or rate
                cells[3:] = f"{cells[3]}{rate:.3g}", f"{cells[4]}{best / rate:,.0f}"
            yield "| " + " | ".join([problem, sampler, *cells]) + " |"


def growth_table(results: Results) -> Iterator[str]:
    """Yield the lines of a table of each operation's seconds, and of how many times they grow."""
    yield "| Operation | Seconds | Rows | Covariates | Items | Classes |"
    yield "|---|--:|--:|--:|--:|--:|"
    for kind in dict.fromkeys(job[2] for job in GROUPS["operations"]):
        small, *larger = (results["operations", "costs", kind, each] for each in DIMENSIONS)
        for name, seconds in small.items():
            ratios = " | ".join(f"{timings[name] / seconds:.1f}" for timings in larger)
            yield f"| {name} | {seconds:.2f} | {ratios} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}; by default all")
    parser.add_argument("--results", type=Path, default=Path("build/benchmarks.jsonl"))
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        module, function, *arguments = json.loads(options.job)
        warnings.simplefilter("ignore")
        print(
            json.dumps(
                getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)
            )
        )
        return
    if unknown := set(options.groups) - set(GROUPS):
        parser.error(f"no such group: {', '.join(unknown)}")
    options.results.parent.mkdir(parents=True, exist_ok=True)
    options.results.touch()
    results = saved(options.results)
    for group in options.groups or GROUPS:
        if group in NEED_REFERENCE and "PYMC_MOE_REFERENCE" not in os.environ:
            print(f"Skipping {group}: PYMC_MOE_REFERENCE does not name a folder of reference data.")
            continue
        for job in GROUPS[group]:
            first = results.get((*job[:-1], SEEDS[0]), {})
            # A peer that hits the cap, or comes near it, is run once.
            if job not in results and first.get("seconds", 0) < 0.9 * CAP:
                results[job] = run(job)
                store(options.results, job, results[job])
            if job in results:
                figures = ", ".join(
                    f"{name} {value if isinstance(value, str) else format(value, '.7g')}"
                    for name, value in results[job].items()
                    if value
                )
                print(*job[1:], "|", figures, flush=True)
        if problems := COMPARED.get(group):
            print("", *peer_table(results, problems), "", sep="\n")
        if group == "profiles":
            from benchmarks.choice import profile_table

            by_name = {job[2]: results[job] for job in GROUPS[group]}
            print("", *profile_table(by_name), "", sep="\n")
        if group == "operations":
            print("", *growth_table(results), "", sep="\n")


if __name__ == "__main__":
    main()
