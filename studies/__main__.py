"""Rerun the paper's studies, then print their tables and draw their figures.

Each result is saved as it comes, and a second run does only what is missing. Delete a file of
results to run that study afresh.
"""

import argparse
import warnings
from concurrent.futures import as_completed
from pathlib import Path

from benchmarks.journal import saved, store
from pymc_moe.sampling.workers import available_cores, worker_pool
from studies.figures import draw
from studies.plan import STUDIES, collect, results_file, run
from studies.tables import tables


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument("studies", nargs="*", help=f"any of {', '.join(STUDIES)}; by default all")
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs/figures")
    parser.add_argument("--cores", type=int, default=available_cores())
    parser.add_argument(
        "--report-only", action="store_true", help="run nothing, and report what is saved"
    )
    options = parser.parse_args()
    if unknown := set(options.studies) - set(STUDIES):
        parser.error(f"no such study: {', '.join(unknown)}")
    options.results.mkdir(parents=True, exist_ok=True)
    with worker_pool(options.cores, "spawn") as pool:
        futures = {}
        for study in [] if options.report_only else options.studies or STUDIES:
            done = saved(results_file(options.results, study))
            futures |= {
                pool.submit(run, study, key): (study, key)
                for key in STUDIES[study][1]
                if key not in done
            }
        for count, future in enumerate(as_completed(futures), 1):
            study, key = futures[future]
            print(
                f"{count}/{len(futures)}", study, *key, repr(future.exception() or ""), flush=True
            )
            if not future.exception():
                store(results_file(options.results, study), key, future.result())
    results = collect(options.results)
    with warnings.catch_warnings(action="ignore"):
        print(*tables(results), sep="\n")
        chosen = options.studies or STUDIES
        draw({study: runs for study, runs in results.items() if study in chosen}, options.figures)


if __name__ == "__main__":
    main()
