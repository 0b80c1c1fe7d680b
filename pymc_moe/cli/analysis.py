"""What ``fit`` does once its arguments are parsed: fit, resume, and write the results."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_moe.cli import outputs
from pymc_moe.cli.class_names import Named, with_names
from pymc_moe.cli.folder import (
    FIGURES,
    FIT,
    MEMBERSHIPS,
    REPORT,
    ResultsFolder,
    candidate_name,
    locked,
)
from pymc_moe.cli.messages import Messages, say
from pymc_moe.compat import groups_of
from pymc_moe.data.frames import require_columns, variable_labels
from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, build_candidates, classes_in, failure, in_words
from pymc_moe.fitting.candidate import Candidate, Recipe
from pymc_moe.fitting.race import race, result_line, within_memory
from pymc_moe.fitting.ranking import Fit, Selection
from pymc_moe.fitting.ratio_tests import ratio_tests
from pymc_moe.fitting.refine import MAX_TERMS, refined
from pymc_moe.fitting.sample import check_memory, sample
from pymc_moe.fitting.tasks import Finished, Workers
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import express
from pymc_moe.model.specification import Specification
from pymc_moe.output.report.content import Content
from pymc_moe.output.report.write import check_format, files_of, usual_description
from pymc_moe.output.saved.netcdf import save
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.classification import membership
from pymc_moe.results.display import as_text
from pymc_moe.results.distal.description import Description, describe_classes
from pymc_moe.results.distal.outcome import distal_outcome
from pymc_moe.results.distal.people import columns_of
from pymc_moe.results.distal.question import Question
from pymc_moe.results.draws import Draws
from pymc_moe.results.naming import check_names
from pymc_moe.results.summaries import summary
from pymc_moe.validation import treating_warnings

# The formats whose figures are files of their own.
_LINKING = (".tex", ".md")
# A column with more values than this is no factor, so no message names them without quotes.
_MOST_ANSWERS = 1000


class Running(NamedTuple):
    """The options that do not change the results."""

    folder: outputs.Folder
    overwrite: bool
    cores: int | None


class Reporting(NamedTuple):
    """The options that change only what is told of the fit.

    Attributes
    ----------
    data : the table that was read
    identifiers : its columns to copy to the memberships
    outcomes : each one's formula, and its kind if that was given
    slopes, names, formats, described, chosen, n_replicates, individuals : as the options say
    """

    data: pd.DataFrame
    identifiers: Sequence[str] = ()
    outcomes: Sequence[tuple[str, str | None]] = ()
    slopes: str | None = None
    names: Sequence[str] = ()
    formats: Sequence[str] = ()
    described: Sequence[str] = ()
    chosen: Key = None
    n_replicates: int = 0
    individuals: bool = False

    def users_texts(self) -> Iterator[object]:
        """Yield what a message may name without quotes: classes, columns, labels and answers."""
        yield from self.names
        yield from self.data.columns
        yield from variable_labels(self.data).values()
        for _, column in self.data.select_dtypes(exclude="number").items():
            yield from column.dropna().unique()[:_MOST_ANSWERS]

    def check(self, candidates: Mapping[Key, BoundModel]) -> None:
        """Raise now whatever would be raised after the fit."""
        require_columns(self.data, self.identifiers)
        check_names(list(self.names))
        if self.chosen is not None and self.chosen not in candidates:
            raise ValueError(
                f"--choose must be one of the models, not {in_words(self.chosen)}. They are "
                f"{joined(list(map(in_words, candidates)))}."
            )
        counts = map(classes_in, candidates if self.chosen is None else [self.chosen])
        if self.names and len(self.names) not in counts:
            option = "none of --classes" if self.chosen is None else "not the number of --choose"
            raise ValueError(f"--names has {len(self.names)} names, which is {option}.")
        largest = candidates[max(candidates, key=classes_in)]
        if self.described:
            with treating_warnings("ignore"):
                columns_of(largest, self.data, self.described, {})
        for name in self.formats:
            check_format(f".{name}")
        for formula, kind in self.outcomes:
            Question.read(largest, self.data, formula, kind, self.slopes, None)


@dataclass(frozen=True)
class Analysis:
    """One run of ``fit``.

    Attributes
    ----------
    candidates : for each number of classes, and any alternative
    rows : the table's rows for numbers that could not be built
    """

    title: str
    candidates: Mapping[Key, BoundModel]
    rows: Mapping[Key, dict[str, Any]]
    recipe: Recipe
    reporting: Reporting
    cores: int | None
    results: ResultsFolder
    messages: Messages

    @property
    def compares(self) -> bool:
        """Whether there are several numbers of classes."""
        return len(self.candidates) + len(self.rows) > 1

    @property
    def _reports(self) -> list[str]:
        """The names of the reports to write."""
        return list(dict.fromkeys([REPORT, *(f"report.{name}" for name in self.reporting.formats)]))

    def _fit_name(self, key: Key) -> str:
        return candidate_name(key) if self.compares else FIT

    def run(self) -> None:
        """Fit what is not yet fitted, write the results, and only then replace any earlier ones."""
        results = self.results
        marks = {k: outputs.fingerprint(bound, self.recipe) for k, bound in self.candidates.items()}
        done = self._resume(marks)
        rows = dict(self.rows)
        with closing(self._fit({k: found.row for k, found in done.items()})) as outcomes:
            for k, outcome in outcomes:
                done.pop(k, None)
                if isinstance(outcome, Candidate):
                    fit = outputs.stamp(outcome, marks[k]).fit(self.candidates[k])
                    done[k] = outcome._replace(groups=groups_of(fit.idata))
                    save(results.staging / self._fit_name(k), *fit)
                    say(result_line(k, outcome.row, "fitted and saved"))
                else:
                    rows[k] = failure(outcome)
                    say(result_line(k, rows[k]))
        if not done:
            raise RuntimeError("Every fit failed.")

        fits = {k: found.fit(self.candidates[k]) for k, found in done.items()}
        selection = self._compare(rows, done, fits) if self.compares else None
        chosen = self.reporting.chosen or (selection.best if selection else next(iter(fits)))
        if chosen not in fits:
            raise RuntimeError(f"--choose names {in_words(chosen)}, whose fit failed.")
        names = self.reporting.names
        fit = with_names(fits[chosen], names, Named.read(results.path / FIT) if names else None)
        if self.compares or names:
            save(results.staging / FIT, *fit)

        findings = self._findings(fit, selection)
        written = [FIT, *self._write(findings)]
        set_aside = results.publish(list(dict.fromkeys([*map(self._fit_name, done), *written])))
        self._print(findings)
        shown = dict.fromkeys(str(results.path / Path(name).parts[0]) for name in written)
        say(f"\nWrote {joined(list(shown))}")
        if set_aside:
            say(f"Set aside, as they may hold your own work: {joined(list(map(str, set_aside)))}")

    def _resume(self, marks: Mapping[Key, str]) -> dict[Key, Candidate]:
        """Return the saved fits with these fingerprints. Raise if other results are in the way."""
        places = (self.results.staging, self.results.path)
        done: dict[Key, Candidate] = {}
        reused: list[Path] = []
        for k, mark in marks.items():
            for path in (place / self._fit_name(k) for place in places):
                if found := outputs.finished(path, mark):
                    done.setdefault(k, found)
                    reused.append(path)
        if self.compares:
            # The copy of the chosen fit, from a run that was cut off before its report.
            copies = (place / FIT for place in places)
            reused += [path for path in copies if outputs.finished(path, *marks.values())]
        names = [*map(self._fit_name, marks), FIT, MEMBERSHIPS, *self._reports]
        if any(name.endswith(_LINKING) for name in self._reports):
            # How many figures there will be is not yet known.
            figures = (self.results.path / FIGURES).glob("figure-*.png")
            names += [f"{FIGURES}/{path.name}" for path in figures]
        self.results.begin(names, reused)
        for k in done:
            say(f"{in_words(k)} is already fitted to the same data and settings.")
        return done

    def _compare(
        self, rows: dict[Key, Any], done: Mapping[Key, Candidate], fits: dict[Key, Fit]
    ) -> Selection:
        """Rank the fits, after any bootstrap tests, which are saved with them."""
        rows, recipe = rows | {k: found.row for k, found in done.items()}, self.recipe
        if n := self.reporting.n_replicates:
            models = {k: recipe.compared(self.candidates[k]) for k in done}
            workers = Workers.of(cores=self.cores)
            for k, own in ratio_tests(models, rows, n, recipe.entropy, workers, True).items():
                rows[k] = rows[k] | own
                fits[k].idata.posterior.attrs[outputs.ROW] = json.dumps(rows[k])
                save(self.results.staging / candidate_name(k), *fits[k])
        names = [k[0] for k in (*self.candidates, *rows) if isinstance(k, tuple)]
        return Selection.rank(rows, fits, names)

    def _fit(self, known: Mapping[Key, Any]) -> Finished[Key]:
        recipe, wanted = self.recipe, [k for k in self.candidates if k not in known]
        if self.compares:
            if counts := ", ".join(map(str, sorted(set(map(classes_in, wanted))))):
                say(f"Fitting K = {counts}. Each is saved as it finishes.")
            workers = Workers.of(cores=self.cores)
            workers = within_memory(workers, self.candidates.values(), recipe)
            yield from race(self.candidates, recipe, workers, known, self.reporting.chosen)
            return
        for k in wanted:
            bound, draws = self.candidates[k], self._draw(self.candidates[k])
            if recipe.refine:
                say("Searching for pairs and direct effects.")
                rng = np.random.default_rng(recipe.entropy)
                draws = refined(bound, draws, MAX_TERMS, self._draw, rng)[1]
            yield k, Candidate(draws.groups, {})

    def _draw(self, bound: BoundModel) -> Draws:
        idata = sample(
            express(bound),
            **self.recipe.sampling,
            cores=self.cores,
            random_seed=self.recipe.entropy,
            compute_convergence_checks=False,
            two_step=self.recipe.two_step,
        )
        if idata.posterior.attrs.get("interrupted"):
            raise KeyboardInterrupt
        return Draws.read(bound, idata)

    def _findings(self, fit: Fit, selection: Selection | None) -> Content:
        asked = self.reporting
        outcomes = []
        for formula, kind in asked.outcomes:
            # They are printed with the results.
            with treating_warnings("ignore"):
                result = distal_outcome(*fit, asked.data, formula, kind=kind, slopes=asked.slopes)
            outcomes.append(result)
        description = self._description(fit)
        return Content(fit, summary(*fit), selection, description, outcomes, asked.individuals)

    def _write(self, findings: Content) -> list[str]:
        """Stage the memberships, the reports and their figures. Return their names."""
        staging = self.results.staging
        identifiers = self.reporting.data[list(dict.fromkeys(self.reporting.identifiers))]
        probabilities = membership(*findings.fit, max_draws=1000)
        files = {staging / MEMBERSHIPS: outputs.memberships(probabilities, identifiers)}
        document = findings.document(self.title, self.messages.about_the_data)
        document = document.with_advice(self.messages.reworded)
        for path in (staging / name for name in self._reports):
            files |= files_of(
                document, path, staging / FIGURES if path.suffix in _LINKING else None
            )
        outputs.write(files)
        return [path.relative_to(staging).as_posix() for path in files]

    def _print(self, findings: Content) -> None:
        for result in filter(None, (findings.selection, findings.summary, *findings.outcomes)):
            sections = (
                section.with_advice(self.messages.reworded) for section in result.sections()
            )
            print(as_text(sections), end="\n\n")

    def _description(self, fit: Fit) -> Description | None:
        if not (further := self.reporting.described):
            return usual_description(fit)
        names = [*bound_model_of(fit.model).specification.characteristics, *further]
        with treating_warnings("ignore"):
            return describe_classes(*fit, self.reporting.data, names)


def analyse(
    title: str,
    kinds: Mapping[Any, Specification],
    counts: list[int],
    recipe: Recipe,
    reporting: Reporting,
    messages: Messages,
    running: Running,
) -> None:
    """Build the models, check all that can be checked before sampling, and run."""
    messages.keep_as_given(reporting.users_texts())
    compares = len(counts) * len(kinds) > 1
    if not compares and (reporting.n_replicates or not recipe.evidence):
        raise ValueError("--blrt and --no-evidence belong to a range of --classes, such as 1-5.")
    check = partial(recipe.check, compares=compares, blrt=bool(reporting.n_replicates))
    candidates, rows = build_candidates(reporting.data, kinds, counts, check)
    reporting.check(candidates)
    jobs = len(candidates) if compares else recipe.chains
    processes = min(jobs, Workers.of(cores=running.cores).cores)
    check_memory(list(candidates.values()), recipe.chains * recipe.draws, processes)
    with locked(running.folder, running.overwrite) as results:
        Analysis(title, candidates, rows, recipe, reporting, running.cores, results, messages).run()
