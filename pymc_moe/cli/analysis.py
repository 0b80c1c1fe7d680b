"""What ``fit`` does once its arguments are parsed: fit, resume, and write the results.

A model's *key* is its number of classes, with its alternative's name if there are several. Its
*row* is its entry in the table that compares the models. Its *fingerprint* is a checksum of its
data and settings, by which a later run knows that it need not be fitted again.
"""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymc_moe.cli import outputs
from pymc_moe.cli.class_names import NamedFit, with_names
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
from pymc_moe.cli.reporting import Reporting
from pymc_moe.compat import groups_of
from pymc_moe.data.wording import joined
from pymc_moe.fitting.alternatives import Key, build_candidates, classes_in, in_words
from pymc_moe.fitting.candidate import Candidate
from pymc_moe.fitting.comparison import Comparison, result_line
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.memory import check_memory
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.ratio_tests import ratio_tests
from pymc_moe.fitting.recipe import Recipe
from pymc_moe.fitting.refine import MAX_TERMS, refined
from pymc_moe.fitting.sample import sample
from pymc_moe.fitting.scores import Row
from pymc_moe.fitting.tasks import Workers
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.graph import express
from pymc_moe.model.specification import Specification
from pymc_moe.output.report.content import Content
from pymc_moe.output.report.write import files_of
from pymc_moe.output.saved.netcdf import save
from pymc_moe.results.classification import membership
from pymc_moe.results.display import Printable, as_text
from pymc_moe.results.draws import Draws

# The formats whose figures are files of their own.
_LINKING_FORMATS = (".tex", ".md")
# The entry of a saved row that holds all models' bootstrap tests, by their fingerprints.
_TESTS = "tests"


class Running(NamedTuple):
    """The options that do not change the results."""

    folder: outputs.Folder
    overwrite: bool
    cores: int | None


@dataclass(frozen=True)
class Analysis:
    """One run of ``fit``.

    Attributes
    ----------
    title : of the report
    models : one for each number of classes, and any alternative
    unbuilt_rows : the comparison's rows for the models that could not be built
    recipe : how each is fitted
    reporting : what to tell of the fit
    cores : how many processes to use, or None for as many as help
    results : the folder that this run has locked
    messages : the warnings so far
    """

    title: str
    models: Mapping[Key, BoundModel]
    unbuilt_rows: Mapping[Key, Row]
    recipe: Recipe
    reporting: Reporting
    cores: int | None
    results: ResultsFolder
    messages: Messages

    @property
    def compares(self) -> bool:
        """Whether several models were asked for."""
        return len(self.models) + len(self.unbuilt_rows) > 1

    @property
    def _report_names(self) -> list[str]:
        """The names of the reports to write."""
        further = [f"report.{suffix}" for suffix in self.reporting.formats]
        return list(dict.fromkeys([REPORT, *further]))

    def _fit_name(self, key: Key) -> str:
        """Return the name of the file that holds one model's fit."""
        return candidate_name(key) if self.compares else FIT

    def run(self) -> None:
        """Fit what is not yet fitted, write the results, and only then replace any earlier ones."""
        fingerprints = {
            key: outputs.fingerprint(bound, self.recipe) for key, bound in self.models.items()
        }
        fitted = self._resume(fingerprints)
        selection = None
        if self.compares:
            selection = self._compare(fitted, fingerprints)
            fits = selection.fits.sampled
        else:
            ((key, bound),) = self.models.items()
            if key not in fitted:
                fitted[key] = self._keep(key, self._fit_alone(bound), fingerprints[key])
            fits = {key: fitted[key].fit(bound)}
        content = self.reporting.content(self._reported_fit(fits, selection), selection)
        written = [FIT, *self._write(content)]
        fit_names = [self._fit_name(key) for key in fits]
        set_aside = self.results.publish(list(dict.fromkeys([*fit_names, *written])))

        self._print(content)
        # The figures are named by their folder.
        paths = dict.fromkeys(str(self.results.path / Path(name).parts[0]) for name in written)
        say(f"\nWrote {joined(list(paths))}")
        if set_aside:
            say(f"Set aside, as they may hold your own work: {joined(list(map(str, set_aside)))}")

    def _keep(self, key: Key, candidate: Candidate, fingerprint: str) -> Candidate:
        """Save a new fit, and return it as a later run would read it."""
        outputs.stamp(candidate, fingerprint)
        fit = candidate.fit(self.models[key])
        self._save(self._fit_name(key), fit)
        say(result_line(key, candidate.row, "fitted and saved"))
        return candidate._replace(groups=groups_of(fit.idata))

    def _save(self, name: str, fit: Fit) -> None:
        save(self.results.staging / name, fit.model, fit.idata)

    def _resume(self, fingerprints: Mapping[Key, str]) -> dict[Key, Candidate]:
        """Return the saved fits with these fingerprints. Raise if other results are in the way."""
        folders = [self.results.staging, self.results.path]
        fitted: dict[Key, Candidate] = {}
        reused: list[Path] = []
        for key, fingerprint in fingerprints.items():
            for folder in folders:
                path = folder / self._fit_name(key)
                if candidate := outputs.saved_candidate(path, [fingerprint]):
                    fitted.setdefault(key, candidate)
                    reused.append(path)
        if self.compares:
            # The copy of the chosen fit, from a run that was cut off before its report.
            for folder in folders:
                if outputs.saved_candidate(folder / FIT, fingerprints.values()):
                    reused.append(folder / FIT)

        names = [*map(self._fit_name, fingerprints), FIT, MEMBERSHIPS, *self._report_names]
        if any(name.endswith(_LINKING_FORMATS) for name in self._report_names):
            # How many figures there will be is not yet known.
            figures = (self.results.path / FIGURES).glob("figure-*.png")
            names += [f"{FIGURES}/{path.name}" for path in figures]
        self.results.begin(names, reused)
        for key in fitted:
            say(f"{in_words(key)} is already fitted to the same data and settings.")
        return fitted

    def _fit_alone(self, bound: BoundModel) -> Candidate:
        """Fit the one model that was asked for."""
        draws = self._draw(bound)
        if self.recipe.refine:
            say("Searching for pairs and direct effects.")
            rng = np.random.default_rng(self.recipe.entropy)
            _, draws = refined(bound, draws, MAX_TERMS, self._draw, rng)
        return Candidate(draws.groups, row={})

    def _draw(self, bound: BoundModel) -> Draws:
        """Sample one model. An interrupted run is not kept."""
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

    def _compare(
        self, fitted: Mapping[Key, Candidate], fingerprints: Mapping[Key, str]
    ) -> Selection:
        """Compare the models, given those that are ``fitted``, and save each further fit."""
        workers = Workers.of(cores=self.cores)
        comparison = Comparison(self.models, self.unbuilt_rows, self.recipe, workers, fitted)
        if len(fitted) < len(self.models):
            class_counts = ", ".join(map(str, sorted(set(map(classes_in, self.models)))))
            say(f"Comparing K = {class_counts}. Each fit is saved as it finishes.")
        with closing(comparison.run(self.reporting.chosen)) as all_news:
            for text, key in all_news:
                if key in comparison.fitted:
                    candidate = comparison.fitted[key]
                    comparison.fitted[key] = self._keep(key, candidate, fingerprints[key])
                else:
                    say(text)
        if not comparison.fitted:
            raise RuntimeError("Every fit failed.")
        if self.reporting.n_replicates:
            self._add_tests(comparison, fingerprints)
        return comparison.selection()

    def _add_tests(self, comparison: Comparison, fingerprints: Mapping[Key, str]) -> None:
        """Add the bootstrap likelihood ratio tests to the comparison's rows.

        Every saved fit stores all models' tests, as a model that was not sampled has no file.
        """
        rows = comparison.rows
        saved: dict[str, Row] = {}
        for row in rows.values():
            saved |= row.get(_TESTS, {})
        for key in comparison.solved:
            rows[key] = rows[key] | saved.get(fingerprints[key], {})
        tests = ratio_tests(
            comparison.solved,
            rows,
            self.reporting.n_replicates,
            self.recipe.entropy,
            Workers.of(cores=self.cores),
            show=True,
        )
        for key, test in tests.items():
            rows[key] = rows[key] | test
            saved[fingerprints[key]] = test
        for key, candidate in comparison.fitted.items():
            if candidate.row.get(_TESTS) != saved:
                candidate = candidate._replace(row=rows[key] | {_TESTS: saved})
                outputs.stamp(candidate, fingerprints[key])
                self._save(candidate_name(key), candidate.fit(self.models[key]))

    def _reported_fit(self, fits: dict[Key, Fit], selection: Selection | None) -> Fit:
        """Return the chosen fit or else the best, with its classes named, and stage it as FIT."""
        if self.reporting.chosen:
            key = self.reporting.chosen
        elif selection:
            key = selection.best
        else:
            (key,) = fits
        if key not in fits:
            raise RuntimeError(f"--choose names {in_words(key)}, whose fit failed.")
        fit = fits[key]
        names = self.reporting.names
        if names:
            fit = with_names(fit, list(names), earlier=NamedFit.read(self.results.path / FIT))
        # A lone fit with no names is already saved as it is.
        if self.compares or names:
            self._save(FIT, fit)
        return fit

    def _write(self, content: Content) -> list[str]:
        """Stage the memberships, the reports and their figures. Return their names."""
        staging = self.results.staging
        identifiers = self.reporting.data[list(dict.fromkeys(self.reporting.identifiers))]
        probabilities = membership(content.fit.model, content.fit.idata, max_draws=1000)
        files = {staging / MEMBERSHIPS: outputs.memberships(probabilities, identifiers)}
        document = content.document(self.title, self.messages.about_the_data)
        document = document.with_advice(self.messages.reworded)
        for name in self._report_names:
            figures = staging / FIGURES if name.endswith(_LINKING_FORMATS) else None
            files |= files_of(document, staging / name, figures)
        outputs.write(files)
        return [path.relative_to(staging).as_posix() for path in files]

    def _print(self, content: Content) -> None:
        """Print any comparison, the summary and the outcomes, with advice as options."""
        results: list[Printable] = [content.summary, *content.outcomes]
        if content.selection:
            results.insert(0, content.selection)
        reword = self.messages.reworded
        for result in results:
            print(as_text(section.with_advice(reword) for section in result.sections()), end="\n\n")


def analyse(
    title: str,
    alternatives: Mapping[str | None, Specification],
    class_counts: list[int],
    recipe: Recipe,
    reporting: Reporting,
    messages: Messages,
    running: Running,
) -> None:
    """Build the models, check all that can be checked before sampling, and run.

    There is a model for each of the ``alternatives`` with each number of classes.
    """
    messages.keep_as_given(reporting.users_texts())
    compares = len(class_counts) * len(alternatives) > 1
    if not compares and (reporting.n_replicates or not recipe.evidence):
        raise ValueError("--blrt and --no-evidence belong to a range of --classes, such as 1-5.")
    check = partial(recipe.check, compares=compares, blrt=bool(reporting.n_replicates))
    models, unbuilt_rows = build_candidates(reporting.data, alternatives, class_counts, check)
    reporting.check(models)
    n_jobs = len(models) if compares else recipe.chains
    n_processes = min(n_jobs, Workers.of(cores=running.cores).cores)
    check_memory(list(models.values()), recipe.chains * recipe.draws, n_processes)
    with locked(running.folder, running.overwrite) as results:
        analysis = Analysis(
            title=title,
            models=models,
            unbuilt_rows=unbuilt_rows,
            recipe=recipe,
            reporting=reporting,
            cores=running.cores,
            results=results,
            messages=messages,
        )
        analysis.run()
