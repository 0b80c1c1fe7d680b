"""The parts of a report, in order: which tables and figures it has, and their notes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.fitting.fits import Fit
from pymc_moe.fitting.ranking import Selection
from pymc_moe.fitting.table import EVIDENCE, HELD_OUT
from pymc_moe.model.bound_model import BoundModel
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
from pymc_moe.output.report.methods import methods
from pymc_moe.output.report.references import references
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.classification import classification_table
from pymc_moe.results.display import Section, class_label, interval_words
from pymc_moe.results.distal.description import Description
from pymc_moe.results.distal.result import DistalOutcome
from pymc_moe.results.parts.kinds import KINDS
from pymc_moe.results.refinement import Refinement
from pymc_moe.results.summaries import Summary

# What each optional table of a summary shows, by the name of its attribute.
_OPTIONAL_TABLES = {
    "loadings": "the items' loadings on the trait",
    "pairs": "the items that depend on each other within a class",
    "direct": "the covariates' direct effects on the responses",
    "direct_by_class": "the direct effects in each class",
    "refinement": "the covariates' effects before and after refining",
} | {name: shows for kind in KINDS for name, shows in kind.shows.items()}
# How many covariates get a figure of their own.
_MOST_COVARIATE_FIGURES = 3


@dataclass(frozen=True)
class Content:
    """The results that a report tells of.

    Attributes
    ----------
    fit, summary : the reported model
    selection : the comparison that it was part of, if any
    description : the classes' covariates, if they were described
    outcomes
    individuals : whether the report may show what rests on very few individuals
    """

    fit: Fit
    summary: Summary
    selection: Selection | None
    description: Description | None
    outcomes: Sequence[DistalOutcome]
    individuals: bool = False

    def document(self, title: str, earlier_warnings: Sequence[str] = ()) -> Document:
        """Return the report. The ``earlier_warnings`` come before those of the results."""
        scarce = self._scarce_variables
        shown = self._without_variables(scarce)
        warnings = [*earlier_warnings, *shown._warnings()]
        if scarce:
            names = joined([repr(name) for name in scarce])
            warnings.append(
                f"Fewer than {FEWEST_INDIVIDUALS} individuals have {names}. The results would be "
                "theirs, so they are left out. To show them, give individuals=True."
            )
        opening = findings(self.fit, self.summary, self.selection, shown.outcomes, self._withheld)
        return Document(
            title,
            warnings=list(dict.fromkeys(warnings)),
            parts=list(shown._parts()),
            findings=list(opening),
        )

    @property
    def _scarce_variables(self) -> list[str]:
        """The described variables and outcomes that under five individuals have a value of.

        Their means would give those individuals' values away.
        """
        if self.individuals:
            return []
        sizes = [(outcome.outcome, outcome.n_individuals) for outcome in self.outcomes]
        if self.description:
            sizes += self.description.tests["n"].items()
        return list(dict.fromkeys(name for name, n in sizes if n < FEWEST_INDIVIDUALS))

    def _without_variables(self, names: Sequence[str]) -> "Content":
        """Return the content without these outcomes and described variables."""
        if not names:
            return self
        description = self.description
        if description:
            is_named = description.means.index.isin(names, level="variable")
            description = replace(description, means=description.means[~is_named])
        outcomes = [outcome for outcome in self.outcomes if outcome.outcome not in names]
        return replace(self, description=description, outcomes=outcomes)

    def _warnings(self) -> Iterator[str]:
        of_comparison = list(self.selection.warnings()) if self.selection else []
        yield from of_comparison
        for warning in self.summary.diagnostics.warnings:
            # The comparison may have quoted it already, under the model's name.
            if not any(warning in text for text in of_comparison):
                yield warning
        if self.description:
            yield from self.description.warnings
        for outcome in self.outcomes:
            yield from outcome.warnings
        if self._withheld:
            classes = joined([class_label(name) for name in self._withheld])
            yield (
                f"Fewer than {FEWEST_INDIVIDUALS} individuals are in {classes}. Its responses, "
                "covariates and outcomes would be theirs, so they are left out, with the figures "
                "that show them. To show them, give individuals=True."
            )

    def _parts(self) -> Iterator[Part]:
        summary = replace(self.summary, profiles=self._without_withheld(self.summary.profiles))
        has_several_classes = len(summary.shares) > 1
        # Between the classes and the checks come any other variables, and then the gate's tables.
        class_section, *middle_sections, check_section = replace(summary, full=True).main_sections()

        if self.selection:
            yield _comparison_part(self.selection)
        yield self._class_part(class_section, summary.profiles)
        if len(summary.other_variables):
            yield Part(
                "other variables",
                self._with_notes(middle_sections.pop(0)),
                numbers=summary.other_variables,
                shows="the model's other variables",
            )
        # Only a model with transitions has shares by wave, and there no one has a single class.
        if has_several_classes and not len(summary.wave_shares):
            yield self._sample_part()
        if middle_sections:
            yield from self._gate_parts(middle_sections)
        for name, section in self._optional_summary.added_sections().items():
            yield self._optional_part(name, section)
        if self._bound.arrays.experts:
            yield self._misfit_part()
        for number, outcome in enumerate(self.outcomes, 1):
            yield from self._outcome_parts(number, outcome)
        if has_several_classes and len(summary.profiles):
            yield self._classification_part()

        # The section's further paragraphs are warnings, with which the report has opened.
        diagnostics = check_section.paragraphs[0]
        guide = "R-hat should be about 1.01 or less, and the effective sample size in the hundreds."
        yield Part("checks", check_section._replace(paragraphs=[diagnostics, guide]))
        has_description = self.description is not None
        paragraphs = methods(self.fit, summary, self.selection, has_description, self.outcomes)
        yield Part("methods", Section("Methods", paragraphs))
        yield Part("references", Section("References", references(paragraphs)))

    @cached_property
    def _bound(self) -> BoundModel:
        return bound_model_of(self.fit.model)

    @cached_property
    def _classification(self) -> pd.DataFrame:
        """By likeliest class, the mean probability of each class, and in a last column the size."""
        return classification_table(self.fit.model, self.fit.idata)

    @property
    def _class_sizes(self) -> pd.Series:
        """How many individuals have each class as their likeliest."""
        return self._classification.iloc[:, -1]

    @cached_property
    def _withheld(self) -> list[int | str]:
        """The classes of one to four members, whose estimates would give their values away."""
        summary = self.summary
        if self.individuals or summary.profiles.empty:
            return []
        if len(summary.wave_shares):
            largest_shares = summary.wave_shares["mean"].groupby(level="component").max()
            sizes = (largest_shares * summary.n_individuals).round()
        else:
            sizes = self._class_sizes
        return list(sizes.index[sizes.between(1, FEWEST_INDIVIDUALS - 1)])

    def _without_withheld(self, table: pd.DataFrame) -> pd.DataFrame:
        return without_classes(table, self._withheld)

    @property
    def _intervals(self) -> str:
        """Such as "95% intervals"."""
        return f"{interval_words(self.summary.level)}s"

    def _with_notes(self, section: Section, *notes: str, n_individuals: int = 0) -> Section:
        """Add to a table's notes, and end them with the sample's size, so that they stand alone.

        The size is the fit's unless it is given. A section with no table gets no notes.
        """
        if section.table is None:
            return section
        sample = f"N = {n_individuals or self.summary.n_individuals:,} individuals"
        if self.summary.design:
            sample += ", weighted by the survey's design"
        return section._replace(paragraphs=[*section.paragraphs, *notes, f"{sample}."])

    def _class_part(self, section: Section, profiles: pd.DataFrame) -> Part:
        """Return the table of the classes' shares, and of the ``profiles`` that may be shown."""
        shares = pd.concat({"share": self.summary.shares}, names=["quantity"]).swaplevel()
        numbers = pd.concat([shares, profiles.rename(self.summary.captions.quantity, level=1)])
        quantities = [quantity for _, quantity in profiles.index]
        note = "Estimates are posterior means."
        if any(quantity.startswith("P(") for quantity in quantities):
            note += " P is the probability of an answer."
        if any(" ~ " in quantity for quantity in quantities):
            note += " Rows with ~ are a regression's coefficients."
        shows = "each class's share and responses" if quantities else "each class's share"
        figures = []
        if not self._withheld:
            figures = [*self._profile_figures(), *self._trajectory_figures()]
        return Part("classes", self._with_notes(section, note), numbers, shows, figures)

    def _profile_figures(self) -> Iterator[Figure]:
        draw = partial(plot_profiles, self.fit.model, self.fit.idata, level=self.summary.level)
        if are_measures(self._bound):
            note = f"Means in standard deviations from the whole sample's, with {self._intervals}."
            yield Figure("each class's profile", note, partial(draw, lines=True, standardize=True))
        elif len(self.summary.profiles):
            yield Figure("how each class responds", "Shares are in the legend or the labels.", draw)

    def _trajectory_figures(self) -> Iterator[Figure]:
        """Yield a figure for each regression of repeated measures, along its first predictor."""
        if not self._bound.specification.unit or not self._bound.arrays.latent.keeps_class:
            return
        note = (
            f"Bands are {self._intervals}. Any dots are observed means, of at least "
            f"{FEWEST_INDIVIDUALS} individuals."
        )
        if self.individuals:
            note += " Thin lines are some individuals, in the colour of their likeliest class."
        # In reverse, so that a response's first predictor overwrites its others.
        time_of = {response: time for time, response in reversed(trajectories_of(self._bound))}
        for response, time in time_of.items():
            draw = partial(
                plot_trajectories,
                self.fit.model,
                self.fit.idata,
                time=time,
                response=response,
                level=self.summary.level,
                people=PEOPLE if self.individuals else 0,
            )
            shows = f"each class's course of {self.summary.captions.variable(response)}"
            yield Figure(shows, note, draw)

    def _sample_part(self) -> Part:
        """Return the table of the classes' sizes, and under them any described covariates."""
        shares = self.summary.shares["mean"]
        sizes = pd.DataFrame(
            [
                ["100%", *shares.map("{:.1%}".format)],
                [f"{self.summary.n_individuals:,}", *self._class_sizes.map("{:,}".format)],
            ],
            index=pd.MultiIndex.from_product(
                [["share", "likeliest class"], [""]], names=["variable", "level"]
            ),
            columns=["all", *map(class_label, shares.index)],
        )
        section = Section("Who is in each class", [], sizes)
        numbers = self._class_sizes.to_frame("n")
        if self.description:
            means = self._without_withheld(self.description.means)
            if len(means):
                description = replace(self.description, means=means, warnings=())
                # The first column is that of all classes together.
                is_shown = [True, *~shares.index.isin(self._withheld)]
                section = _description_under(sizes.iloc[:, is_shown], description)
                numbers = means.join(description.tests[["n", "p_value"]], on="variable")
                numbers = numbers.rename(description.captions.variable, level="variable")
        note = "Likeliest class counts the individuals whose most probable class it is, unweighted."
        return Part("covariates", self._with_notes(section, note), numbers, "the sample, by class")

    def _gate_parts(self, sections: Sequence[Section]) -> Iterator[Part]:
        """Yield the gate's tables: any of whole terms, then the selected odds, then all odds."""
        summary = self.summary
        *term_sections, selected_section, full_section = map(self._with_notes, sections)
        if term_sections:
            terms = summary.terms.rename(summary.captions.variable, level=1)
            yield Part("terms", term_sections[0], terms, "the effect of each whole term")
        odds = _gate_numbers(summary)
        yield Part(
            "selected odds",
            selected_section,
            numbers=odds[odds["selected"]],
            shows="the odds ratios of the covariates that predict membership",
            figures=list(self._gate_figures()),
        )
        yield Part("odds", full_section, odds, "every covariate's odds ratio of membership")

    def _gate_figures(self) -> Iterator[Figure]:
        summary = self.summary
        model, idata = self.fit
        yield Figure(
            "every covariate's effect on membership",
            f"Right of zero, a class is likelier against {class_label(summary.reference)}. "
            f"Bars are {self._intervals}, and selected effects are in colour.",
            partial(plot_gate, model, idata, level=summary.level, reference=summary.reference),
        )
        for column in self._clearest_covariates()[:_MOST_COVARIATE_FIGURES]:
            yield Figure(
                f"membership by {summary.captions.variable(column)}",
                "Each is the share of a class if everyone had this value, other things as they "
                f"are, with {self._intervals}.",
                partial(plot_class_probability, model, idata, column, level=summary.level),
            )

    def _clearest_covariates(self) -> list[str]:
        """Return the data's columns that predict membership.

        Those with a selected slope come first, by its |z|. Then come those that tell only other
        pairs of classes apart.
        """
        matrix = self._bound.matrix
        selected = self.summary.selected
        z_scores = (selected["mean"].abs() / selected["sd"]).sort_values()[::-1]
        slopes = list(z_scores.index.get_level_values(1))
        for _, term in self.summary.other_pairs.index:
            first_slope = matrix.slopes_by_term[term][0]
            slopes.append(matrix.names[first_slope])
        columns = (column for slope in slopes for column in matrix.columns_behind(slope))
        return list(dict.fromkeys(columns))

    @cached_property
    def _optional_summary(self) -> Summary:
        """The summary without the direct effects in the classes that are too small to show."""
        direct_by_class = self._without_withheld(self.summary.direct_by_class)
        return replace(self.summary, direct_by_class=direct_by_class)

    def _optional_part(self, name: str, section: Section) -> Part:
        """Return the part for the summary's attribute of this name, such as "pairs"."""
        numbers = getattr(self._optional_summary, name)
        prose: Sequence[str] = ()
        if isinstance(numbers, Refinement):
            flat_columns = [" ".join(levels) for levels in numbers.gate.columns]
            numbers = numbers.gate.set_axis(flat_columns, axis=1)
            # Only the last paragraph is a note on the table.
            prose = section.paragraphs[:-1]
            section = section._replace(paragraphs=section.paragraphs[-1:])
        figures = []
        if name in ("transition_matrix", "interval_matrices"):
            note = "A band is as wide as the share who make that move, and has its origin's colour."
            draw = partial(plot_flows, self.fit.model, self.fit.idata)
            figures.append(Figure("the flows between classes", note, draw))
        return Part(
            name.replace("_", " "),
            self._with_notes(section),
            numbers=numbers if len(numbers) else None,
            shows=_OPTIONAL_TABLES[name],
            figures=figures,
            prose=prose,
        )

    def _misfit_part(self) -> Part:
        misfit = self.summary.misfit
        section = misfit.section(self.summary.captions)
        verdict, *notes = section.paragraphs
        figures = []
        if misfit.table is not None:
            figure = Figure(
                "how strongly the data call for each term that the model lacks",
                "A cell is an item with another item, or with a covariate. Darker is stronger.",
                partial(draw_misfit, self._bound, misfit.table),
            )
            figures.append(figure)
        return Part(
            "misfit",
            self._with_notes(section._replace(paragraphs=notes)),
            numbers=misfit.table,
            shows="the strongest terms that the model lacks",
            figures=figures,
            prose=[verdict],
        )

    def _outcome_parts(self, number: int, outcome: DistalOutcome) -> Iterator[Part]:
        """Yield an outcome's means by class, and any differences and regression."""
        outcome = replace(
            outcome,
            means=self._without_withheld(outcome.means),
            differences=self._without_withheld(outcome.differences),
            coefficients=self._without_withheld(outcome.coefficients),
        )
        if outcome.means.empty:
            return
        title = outcome.title
        correction = "Estimates are corrected for errors of classification"

        # Its sections are those of the means, any differences and any regression, in this order.
        sections = []
        for section in replace(outcome, warnings=()).sections():
            is_said = "errors of classification" in " ".join(section.paragraphs)
            notes = [] if is_said else [f"{correction}."]
            sections.append(self._with_notes(section, *notes, n_individuals=outcome.n_individuals))

        figure = Figure(
            f"the classes compared in {title}",
            f"{correction}, with {interval_words(outcome.level)}s.",
            partial(plot_outcome, outcome),
        )
        shows = f"the outcome {title}, by class"
        yield Part(f"outcome {number}", sections.pop(0), outcome.means, shows, [figure])
        if len(outcome.differences):
            contrasts = "hazard ratios" if outcome.event else "differences"
            shows = f"the {contrasts} between classes in {title}"
            yield Part(f"outcome {number} differences", sections.pop(0), outcome.differences, shows)
        if outcome.adjusted_for and len(outcome.coefficients):
            coefficients = outcome.coefficients.rename(
                lambda term: outcome.captions.term(term).text, level="term"
            )
            shows = f"the regression of {title} on its covariates"
            yield Part(f"outcome {number} regression", sections.pop(0), coefficients, shows)

    def _classification_part(self) -> Part:
        cells = self._classification.map("{:.2f}".format)
        cells = cells.rename(columns=class_label).rename_axis(columns=None)
        cells.isetitem(-1, self._class_sizes.map("{:,}".format))
        note = (
            "Each row holds those whose likeliest class it is, and their average probability of "
            "every class."
        )
        if self.summary.design:
            note += " The averages are weighted, and n is not."
        if len(self.summary.wave_shares):
            note += " These are the classes at the first wave."
        certainty = Figure(
            "how sure membership is",
            "The longer a class's curve stays high, the surer are those whose likeliest it is.",
            partial(plot_certainty, self.fit.model, self.fit.idata),
        )
        clouds = Figure(
            "the posterior draws of each class",
            "The axes are the two parameters that best tell the classes apart. Separate clouds "
            "mean distinct classes.",
            partial(plot_point_process, self.fit.model, self.fit.idata),
        )
        section = Section("How clear the classes are", [note], cells.rename(class_label))
        return Part(
            "classification",
            self._with_notes(section),
            numbers=self._classification,
            shows="the mean probabilities of membership, by likeliest class",
            # The draws of a withheld class's parameters would show what its estimates do.
            figures=[certainty] if self._withheld else [certainty, clouds],
        )


def _comparison_part(selection: Selection) -> Part:
    """Return the table that compares the numbers of classes, with the criteria's figures."""
    figures = []
    bars = "Bars are two standard errors."
    draw_evidence = partial(plot_evidence, selection)
    if selection.criterion == EVIDENCE:
        note = f"Below −3 is strong evidence against a model, and above 3 for it. {bars}"
        figures.append(Figure("the evidence for each model", note, draw_evidence))
    elif selection.criterion == HELD_OUT:
        shows = "how well each model predicts held-out clusters"
        figures.append(Figure(shows, f"Higher is better. {bars}", draw_evidence))
    if "bic" in selection.table and selection.table["bic"].notna().any():
        note = "Lower is better. A ring marks each one's lowest."
        figures.append(Figure("the criteria of fit", note, partial(plot_criteria, selection)))
    return Part(
        "number of classes",
        Section("Number of classes", selection.notes(), selection.formatted()),
        numbers=selection.table,
        shows="the fit of each number of classes",
        figures=figures,
        prose=selection.findings(),
    )


def _description_under(sizes: pd.DataFrame, description: Description) -> Section:
    """Return the description's section, with the rows of the classes' ``sizes`` on top."""
    (section,) = description.sections()
    assert section.table is not None
    # The description's table has two more columns, which these rows leave blank.
    padded = sizes.assign(**{" ": "", "  ": ""}).set_axis(section.table.columns, axis=1)
    return section._replace(table=pd.concat([padded, section.table]))


def _gate_numbers(summary: Summary) -> pd.DataFrame:
    """Return the gate's table, indexed by class and each slope's variable, level and reference."""
    gate = summary.gate
    captions = [summary.captions.term(name) for name in gate.index.get_level_values(1)]
    numbers = pd.DataFrame(captions, index=gate.index).join(gate)
    numbers = numbers.droplevel(1).set_index(["variable", "level", "reference"], append=True)
    numbers = numbers.rename(columns={"mean": "log_odds_mean"})
    numbers.insert(0, "log_odds", np.log(numbers["odds_ratio"].clip(lower=1e-300)))
    return numbers
