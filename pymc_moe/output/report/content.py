"""The parts of a report, in order."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.fitting.ranking import BIC, EVIDENCE, Fit, Selection
from pymc_moe.output.plots.classes import plot_certainty, plot_point_process, plot_profiles
from pymc_moe.output.plots.evidence import plot_criteria, plot_evidence
from pymc_moe.output.plots.flows import plot_flows
from pymc_moe.output.plots.gate import plot_class_probability, plot_gate
from pymc_moe.output.plots.lines import are_measures
from pymc_moe.output.plots.misfit import draw_misfit
from pymc_moe.output.plots.outcome import plot_outcome
from pymc_moe.output.plots.trajectories import PEOPLE, plot_trajectories, trajectories_of
from pymc_moe.output.privacy import FEWEST_INDIVIDUALS, without_classes
from pymc_moe.output.report.document import Document, Figure, Part
from pymc_moe.output.report.findings import findings
from pymc_moe.output.report.methods import methods, references
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.classification import classification_table
from pymc_moe.results.display import Section, class_label, interval_words
from pymc_moe.results.distal.description import Description
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.refinement import Refinement
from pymc_moe.results.summaries import Summary

# What the table of each optional part of the summary shows.
_ADDED = {
    "wave_shares": "each class's share at each wave",
    "transition_matrix": "the probabilities of moving between classes",
    "interval_matrices": "the probabilities of moving between classes in each interval",
    "transitions": "the odds ratios of the covariates that predict moves",
    "loadings": "the items' loadings on the trait",
    "groups": "how much membership varies between groups",
    "pairs": "the items that go together within a class",
    "direct": "the covariates' direct effects on the responses",
    "direct_by_class": "the direct effects in each class",
    "refinement": "the covariates' effects before and after refining",
}


@dataclass(frozen=True)
class Findings:
    """All that a report tells, and whether it may show ``individuals``."""

    fit: Fit
    summary: Summary
    selection: Selection | None
    description: Description | None
    outcomes: Sequence[DistalOutcome]
    individuals: bool = False

    def document(self, title: str, notes: Sequence[str] = ()) -> Document:
        """Return the report. ``notes`` are further warnings, to put before the results' own."""
        doubts = [*notes, *(self.selection.warnings() if self.selection else ())]
        doubts += self.summary.diagnostics.warnings
        for result in filter(None, (self.description, *self.outcomes)):
            doubts += result.warnings
        if self._withheld:
            doubts.append(
                f"Fewer than {FEWEST_INDIVIDUALS} individuals are in "
                f"{joined(list(map(class_label, self._withheld)))}. Its responses, covariates and "
                "outcomes would be theirs, so they are left out, with the figures that show them. "
                "To show them, give individuals=True."
            )
        opening = findings(self.fit, self.summary, self.selection, self.outcomes, self._withheld)
        return Document(title, list(dict.fromkeys(doubts)), list(self._parts()), list(opening))

    @cached_property
    def _classification(self) -> pd.DataFrame:
        return classification_table(*self.fit)

    @cached_property
    def _withheld(self) -> list[Any]:
        """The classes that have members, but so few that their estimates tell of each."""
        summary = self.summary
        if self.individuals or summary.profiles.empty:
            return []
        sizes = self._classification.iloc[:, -1]
        if len(summary.wave_shares):
            largest = summary.wave_shares["mean"].groupby(level="component").max()
            sizes = (largest * summary.n_individuals).round()
        return list(sizes.index[sizes.between(1, FEWEST_INDIVIDUALS - 1)])

    def _shown(self, table: pd.DataFrame) -> pd.DataFrame:
        return without_classes(table, self._withheld)

    @property
    def _intervals(self) -> str:
        return f"{interval_words(self.summary.level)}s"

    def _noted(self, section: Section, *notes: str, n: int = 0) -> Section:
        """Add to a table's notes, and end them with the sample, so that they stand alone."""
        weighted = ", weighted by the survey's design" * bool(self.summary.design)
        last = f"N = {n or self.summary.n_individuals:,} individuals{weighted}."
        extra = [*notes, last] if section.table is not None else []
        return section._replace(paragraphs=[*section.paragraphs, *extra])

    def _parts(self) -> Iterator[Part]:
        fit = self.fit
        summary = replace(self.summary, profiles=self._shown(self.summary.profiles))
        classes, *gate, checks = replace(summary, full=True).main_sections()
        common = [gate.pop(0)] if len(summary.other_variables) else []
        if self.selection:
            yield self._comparison(self.selection)
        shares = pd.concat({"share": summary.shares}, names=["quantity"]).swaplevel()
        numbers = pd.concat([shares, summary.profiles.rename(summary.captions.quantity, level=1)])
        note = "Estimates are posterior means."
        note += " P is the probability of an answer." * any(
            name.startswith("P(") for _, name in summary.profiles.index
        )
        note += " Rows with ~ are a regression's coefficients." * any(
            " ~ " in name for _, name in summary.profiles.index
        )
        shows = "each class's share" + " and responses" * bool(len(summary.profiles))
        yield Part("classes", self._noted(classes, note), numbers, shows, [*self._profiles()])
        for section in map(self._noted, common):
            shows = "the model's other variables"
            yield Part("other variables", section, summary.other_variables, shows)
        if len(summary.shares) > 1 and not len(summary.wave_shares):
            yield self._sample()
        if len(gate) > 2:
            numbers = summary.terms.rename(summary.captions.variable, level=1)
            yield Part("terms", self._noted(gate[0]), numbers, "the effect of each whole term")
        if gate:
            yield from self._gate_parts(*map(self._noted, gate[-2:]))
        yield from self._dependence_parts()
        for numbered in enumerate(self.outcomes, 1):
            yield from self._outcome_parts(*numbered)
        if len(summary.shares) > 1 and len(summary.profiles):
            yield self._clarity()
        guide = "R-hat should be about 1.01 or less, and the effective sample size in the hundreds."
        yield Part("checks", checks._replace(paragraphs=[checks.paragraphs[0], guide]))
        text = methods(fit, summary, self.selection, bool(self.description), self.outcomes)
        yield Part("methods", Section("Methods", text))
        yield Part("references", Section("References", references(text)))

    def _comparison(self, selection: Selection) -> Part:
        figures = []
        if selection.criterion != BIC:
            shows, note = (
                (
                    "the evidence for each model",
                    "A log Bayes factor below −3 is strong evidence against it.",
                )
                if selection.criterion == EVIDENCE
                else ("how well each model predicts held-out clusters", "Higher is better.")
            )
            note += " Bars are two standard errors."
            figures.append(Figure(shows, note, partial(plot_evidence, selection)))
        if "bic" in selection.table and selection.table["bic"].notna().any():
            note = "Lower is better. A ring marks each one's lowest."
            figures.append(Figure("the criteria of fit", note, partial(plot_criteria, selection)))
        section = Section("Number of classes", selection.notes(), selection.formatted())
        shows = "the fit of each number of classes"
        return Part(
            "number of classes", section, selection.table, shows, figures, selection.findings()
        )

    def _profiles(self) -> Iterator[Figure]:
        bound, summary = bound_model_of(self.fit.model), self.summary
        if self._withheld:
            return
        draw = partial(plot_profiles, *self.fit, level=summary.level)
        if are_measures(bound):
            note = f"Means in standard deviations from the whole sample's, with {self._intervals}."
            yield Figure("each class's profile", note, partial(draw, lines=True, standardize=True))
        elif len(summary.profiles):
            yield Figure("how each class responds", "Shares are in the legend or the labels.", draw)
        pairs = trajectories_of(bound) if bound.specification.unit and not bound.panel else []
        for response, time in {y: x for x, y in reversed(pairs)}.items():
            note = (
                f"Bands are {self._intervals}. Any dots are observed means, of at least "
                f"{FEWEST_INDIVIDUALS} individuals."
            )
            if self.individuals:
                note += " Thin lines are some individuals, in the colour of their likeliest class."
            people = PEOPLE if self.individuals else 0
            yield Figure(
                f"each class's course of {summary.captions.variable(response)}",
                note,
                partial(
                    plot_trajectories, *self.fit, time, response, level=summary.level, people=people
                ),
            )

    def _sample(self) -> Part:
        shares, about, n = self.summary.shares["mean"], self.description, self.summary.n_individuals
        sizes = self._classification.iloc[:, -1]
        top = pd.DataFrame(
            [["100%", *shares.map("{:.1%}".format)], [f"{n:,}", *sizes.map("{:,}".format)]],
            pd.MultiIndex.from_product(
                [["share", "likeliest class"], [""]], names=["variable", "level"]
            ),
            ["all", *map(class_label, shares.index)],
        )
        note = "Likeliest class counts the individuals whose most probable class it is, unweighted."
        section, numbers = Section("Who is in each class", [], top), sizes.to_frame("n")
        if about and len(means := self._shown(about.means)):
            about = replace(about, means=means)
            top = top.iloc[:, [True, *~shares.index.isin(self._withheld)]]
            (section,) = replace(about, warnings=()).sections()
            assert section.table is not None
            top = top.assign(**{" ": "", "  ": ""}).set_axis(section.table.columns, axis=1)
            section = section._replace(table=pd.concat([top, section.table]))
            numbers = about.means.join(about.tests[["n", "p_value"]], on="variable")
            numbers = numbers.rename(about.captions.variable, level="variable")
        return Part("covariates", self._noted(section, note), numbers, "the sample, by class")

    def _gate_parts(self, selected: Section, every: Section) -> Iterator[Part]:
        summary, matrix = self.summary, bound_model_of(self.fit.model).matrix
        words = [summary.captions.term(name) for name in summary.gate.index.get_level_values(1)]
        numbers = pd.DataFrame(words, summary.gate.index).join(summary.gate)
        numbers = numbers.droplevel(1).set_index(["variable", "level", "reference"], append=True)
        numbers = numbers.rename(columns={"mean": "log_odds_mean"})
        numbers.insert(0, "log_odds", np.log(numbers["odds_ratio"].clip(1e-300)))
        figures = [
            Figure(
                "every covariate's effect on membership",
                f"Right of zero, a class is likelier against {class_label(summary.reference)}. "
                f"Bars are {self._intervals}, and selected effects are in colour.",
                partial(plot_gate, *self.fit, level=summary.level, reference=summary.reference),
            )
        ]
        clarity = (summary.selected["mean"].abs() / summary.selected["sd"]).sort_values()[::-1]
        behind = [matrix.names[matrix.slopes_by_term[t][0]] for _, t in summary.other_pairs.index]
        behind = [*clarity.index.get_level_values(1), *behind]
        columns = (column for name in behind for column in matrix.columns_behind(name))
        note = (
            "Each is the share of a class if everyone had this value, other things as they are, "
            f"with {self._intervals}."
        )
        for name in list(dict.fromkeys(columns))[:3]:
            draw = partial(plot_class_probability, *self.fit, name, level=summary.level)
            figures.append(Figure(f"membership by {summary.captions.variable(name)}", note, draw))
        shows = "the odds ratios of the covariates that predict membership"
        yield Part("selected odds", selected, numbers[numbers["selected"]], shows, figures)
        yield Part("odds", every, numbers, "every covariate's odds ratio of membership")

    def _dependence_parts(self) -> Iterator[Part]:
        bound = bound_model_of(self.fit.model)
        summary = replace(self.summary, direct_by_class=self._shown(self.summary.direct_by_class))
        for name, section in summary.added_sections().items():
            if isinstance(numbers := getattr(summary, name), Refinement):
                numbers = numbers.gate.set_axis(list(map(" ".join, numbers.gate.columns)), axis=1)
            prose, section = (
                (section.paragraphs[:-1], section._replace(paragraphs=section.paragraphs[-1:]))
                if name == "refinement"
                else ((), section)
            )
            numbers, section = numbers if len(numbers) else None, self._noted(section)
            note = "A band is as wide as the share who make that move, and has its origin's colour."
            figures = [Figure("the flows between classes", note, partial(plot_flows, *self.fit))]
            if name not in ("transition_matrix", "interval_matrices"):
                figures = []
            yield Part(name.replace("_", " "), section, numbers, _ADDED[name], figures, prose)
        if bound.arrays.experts:
            table, (heading, (verdict, *notes), cells) = (
                summary.misfit.table,
                summary.misfit.section(summary.captions),
            )
            figure = Figure(
                "how strongly the data call for each term that the model lacks",
                "A cell is an item with another item, or with a covariate. Darker is stronger.",
                partial(draw_misfit, bound, table),
            )
            section, figures = Section(heading, notes, cells), [figure] * (table is not None)
            shows = "the strongest terms that the model lacks"
            yield Part("misfit", self._noted(section), table, shows, figures, [verdict])

    def _outcome_parts(self, place: int, result: DistalOutcome) -> Iterator[Part]:
        result = replace(
            result,
            means=self._shown(result.means),
            differences=self._shown(result.differences),
            coefficients=self._shown(result.coefficients),
        )
        if result.means.empty:
            return
        name, compared = result.title, "hazard ratios" if result.event else "differences"
        coefficients = result.coefficients.rename(
            lambda term: result.captions.term(term).text, level="term"
        )
        tables = [
            ("", result.means, f"the outcome {name}, by class"),
            (" differences", result.differences, f"the {compared} between classes in {name}"),
            (" regression", coefficients, f"the regression of {name} on its covariates"),
        ]
        note = "Estimates are corrected for errors of classification"
        figure = Figure(
            f"the classes compared in {name}",
            f"{note}, with {interval_words(result.level)}s.",
            partial(plot_outcome, result),
        )
        sections = replace(result, warnings=()).sections()
        for section, (kind, numbers, shows) in zip(
            sections, (own for own in tables if len(own[1])), strict=False
        ):
            is_said = "errors of classification" in " ".join(section.paragraphs)
            section = self._noted(section, *[f"{note}."] * (not is_said), n=result.n_individuals)
            yield Part(f"outcome {place}{kind}", section, numbers, shows, [figure] * (not kind))

    def _clarity(self) -> Part:
        table = self._classification
        shown = table.map("{:.2f}".format).rename(columns=class_label).rename_axis(columns=None)
        shown.isetitem(-1, table.iloc[:, -1].map("{:,}".format))
        sentence = (
            "Each row holds those whose likeliest class it is, and their average probability of "
            "every class."
        ) + " The averages are weighted, and n is not." * bool(self.summary.design)
        sentence += " These are the classes at the first wave." * bool(
            len(self.summary.wave_shares)
        )
        figures = [
            Figure(
                "how sure membership is",
                "The longer a class's curve stays high, the surer are those whose likeliest it is.",
                partial(plot_certainty, *self.fit),
            ),
            Figure(
                "the posterior draws of each class",
                "The axes are the two parameters that best tell the classes apart. Separate clouds "
                "mean distinct classes.",
                partial(plot_point_process, *self.fit),
            ),
        ]
        if self._withheld:
            # The draws of a class's parameters would show what its estimates do.
            figures.pop()
        section = Section("How clear the classes are", [sentence], shown.rename(class_label))
        shows = "the mean probabilities of membership, by likeliest class"
        return Part("classification", self._noted(section), table, shows, figures)
