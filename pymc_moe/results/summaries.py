"""The tables that answer the user's questions."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data.wording import joined
from pymc_moe.model.first_step import TWO_STEP
from pymc_moe.results import display
from pymc_moe.results.added_terms import TermTables
from pymc_moe.results.captions import Captions
from pymc_moe.results.diagnostics import Diagnostics, diagnose
from pymc_moe.results.draws import read_fit
from pymc_moe.results.loadings import loadings_section, loadings_table
from pymc_moe.results.misfit.table import Misfit
from pymc_moe.results.moved_classes import moved_classes
from pymc_moe.results.parts.base import Wording
from pymc_moe.results.parts.kinds import KINDS, part_tables
from pymc_moe.results.refinement import Refinement, undecided
from pymc_moe.results.sample_design import (
    SampleDesign,
    design_effects,
    imputation_sentence,
    imputed_counts,
)
from pymc_moe.results.tables import (
    crossed,
    describe,
    gate_table,
    other_variables,
    profile_table,
    selected_pairs,
    term_table,
)
from pymc_moe.results.terms import term_rule
from pymc_moe.validation import check_probability


def _star(is_selected: bool, probability: float) -> str:
    """Return " * [0.977]" to follow a selected estimate, and nothing to follow any other."""
    return f" * [{display.probability(probability)}]" if is_selected else ""


@dataclass(frozen=True, eq=False, repr=False)
class Summary(display.Printable):
    """A fit in tables. Print it, or let a notebook show it.

    Tables have the posterior ``mean`` and ``sd``, and ``lower`` and ``upper`` bounds of an
    equal-tailed interval. Under a survey design they also have each ``design_effect``.

    Attributes
    ----------
    shares : pandas.DataFrame
        By component: the gate's probability of each class, averaged over the individuals.
    profiles : pandas.DataFrame
        By component and quantity: the experts' parameters. If a sparse prior shrinks some of
        them, also ``selected`` and ``probability``, by the gate's rule.
    gate : pandas.DataFrame
        By component and covariate: log odds against the reference class, in the data's units. Also
        ``odds_ratio`` (at the posterior median) with ``odds_lower`` and ``odds_upper``;
        ``selected``; and the ``probability`` behind that: of the effect's direction, under SSVS its
        ``inclusion``, and under GroupNormalGamma its term's.
    terms : pandas.DataFrame
        By component and term of the formula: the standard deviation over individuals of what the
        term adds to the log odds, its number of ``columns``, the ``agreement`` in direction between
        two draws of its effects, ``selected`` and its ``probability``. For a factor, also the
        ``pair`` of levels that differ most surely, its odds as above, and ``pair_probability``.
        A term that is part of a square or an interaction is selected on its effect on average over
        the other covariates, and its ``pair`` then says "on average".
    other_pairs : pandas.DataFrame
        The selected rows of ``terms`` whose odds are not in ``selected``: two levels of a factor,
        neither of which differs from the first, and average effects.
    other_variables : pandas.DataFrame
        By quantity: in a model of your own, those in no profile, such as a shared spread.
    pairs, direct : pandas.DataFrame
        By first and second item, or by item and covariate: the model's added terms, in the data's
        units, with ``selected`` and ``probability`` as in ``gate``. For an unordered item the row
        is the ``contrast`` of the two answers that differ most surely. A factor's rows all have
        the whole term's ``selected`` and ``probability``. A ``near_miss`` is never selected.
    direct_by_class : pandas.DataFrame
        The same by component too, and whether the effect ``differs`` between classes.
    loadings : pandas.DataFrame
        By item, with ``trait``: what one standard deviation of the trait adds to its log odds.
    groups : pandas.DataFrame
        By component and group: the standard deviation of the gate's random intercepts, in log odds
        against the reference class.
    transitions : pandas.DataFrame
        With ``time``, by origin, destination and covariate: log odds of the move against staying,
        with the columns of ``gate``. ``shares`` and ``gate`` are then those of the first wave.
    transition_matrix, wave_shares : pandas.DataFrame
        The overall :func:`transition_probabilities`; and by wave and component, the shares.
    interval_matrices : pandas.DataFrame
        Where the moves depend on the wave, each interval's probabilities, by wave of arrival,
        origin and destination; otherwise empty.
    misfit : Misfit
        The ``table`` of :func:`misfit`, or None, and a ``note`` on it.
    refinement : Refinement or None
        After :func:`refine`: the terms ``added``, the ``gate`` before and after, and ``sentences``.
    reference : a class
        The one against which odds are given.
    rule, term_rule : str
        How ``selected`` was decided in ``gate``, and in ``terms``.
    level : float
    diagnostics : Diagnostics
    n_individuals, n_rows, n_left_out : int
        With ``unit``, the individuals are the units.
    design : SampleDesign or None
        A survey's ``n_clusters``, ``n_strata``, ``df`` and ``effective_size``.
    n_imputed : int
        Individuals with an imputed covariate.
    imputed : pandas.Series
        By covariate, how many values were imputed.
    n_first_step : int
        With ``two_step``, the individuals who settled the classes; otherwise 0.
    baseline : a class
        The one against which the model was fitted.
    full : bool
        Whether to print every odds ratio.
    captions : Captions
        The words in which columns and terms are printed.
    """

    shares: pd.DataFrame
    profiles: pd.DataFrame
    gate: pd.DataFrame
    terms: pd.DataFrame
    reference: Any
    rule: str
    term_rule: str
    level: float
    diagnostics: Diagnostics
    n_individuals: int
    n_rows: int
    n_left_out: int
    design: SampleDesign | None
    n_imputed: int
    imputed: pd.Series
    baseline: Any
    full: bool
    captions: Captions
    other_pairs: pd.DataFrame
    other_variables: pd.DataFrame
    pairs: pd.DataFrame
    direct: pd.DataFrame
    direct_by_class: pd.DataFrame
    misfit: Misfit
    refinement: Refinement | None
    loadings: pd.DataFrame
    groups: pd.DataFrame
    n_first_step: int
    wave_shares: pd.DataFrame
    transition_matrix: pd.DataFrame
    transitions: pd.DataFrame
    interval_matrices: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def selected(self) -> pd.DataFrame:
        """The rows of ``gate`` for the covariates that matter."""
        return self.gate[self.gate["selected"]]

    def sections(self) -> list[display.Section]:
        """Return the summary as headings, sentences and formatted tables."""
        *estimates, checks = self.main_sections()
        return [*estimates, *self.added_sections().values(), checks]

    def added_sections(self) -> dict[str, display.Section]:
        """Return the sections on the model's optional parts and on refining, by attribute name."""
        added_terms = TermTables(self.pairs, self.direct, self.direct_by_class)
        sections: dict[str, display.Section] = {}
        for kind in KINDS:
            sections.update(kind.sections(vars(self), wording_of(self)))
        if len(self.loadings):
            sections["loadings"] = loadings_section(self.loadings, self.captions, self.level)
        sections.update(added_terms.sections(self.captions, self.level))
        if self.refinement:
            sections["refinement"] = self.refinement.sections()[0]
        return sections

    def main_sections(self) -> list[display.Section]:
        """Return the sections on the classes, the gate and the checks, in that order."""
        interval = display.interval_words(self.level)
        sections = [
            display.Section(self._heading(), self._about_sample(), self._class_table(interval))
        ]
        if len(self.other_variables):
            cells = display.estimates(self.other_variables, None)
            table = pd.DataFrame(cells, self.other_variables.index, ["mean", interval])
            sections.append(display.Section("Other variables", [], table))
        if len(self.gate) and set(self.gate.index.unique("covariate")) != {"Intercept"}:
            if self.terms["columns"].max() > 1:
                sections.append(self._term_section())
            sections.append(self._gate_section(interval))
            if self.full:
                sections.append(self._full_section(interval))
        sections.append(self._checks_section())
        return sections

    def _heading(self) -> str:
        """Return a line such as "3 classes, 500 individuals in 1,500 rows"."""
        n_classes = len(self.shares)
        noun = "classes" if n_classes > 1 else "class"
        heading = f"{n_classes} {noun}, {self.n_individuals:,} individuals"
        if self.n_rows != self.n_individuals:
            heading += f" in {self.n_rows:,} rows"
        if self.n_left_out:
            heading += f"; {self.n_left_out:,} rows left out"
        return heading

    def _class_table(self, interval: str) -> pd.DataFrame:
        """Return the shares and the profiles as text, with a column for each class."""
        shares = self.shares["mean"].map("{:.1%}".format)
        bounds = [f"{row.lower:.1%} to {row.upper:.1%}" for row in self.shares.itertuples()]
        table = pd.DataFrame({"share": shares, interval: bounds}).T
        if self.design and len(self.shares) > 1:
            table.loc["design effect"] = self.shares["design_effect"].map("{:.1f}".format)
        if len(self.profiles):
            means = self.profiles["mean"].unstack("component", sort=False)
            means = means.apply(display.row_of_numbers, axis=1)
            if "selected" in self.profiles:
                stars = map(_star, self.profiles["selected"], self.profiles["probability"])
                means += pd.Series(stars, self.profiles.index).unstack("component", sort=False)
            table = pd.concat([table, means.rename(self.captions.quantity)]).fillna("withheld")
        return table.rename(columns=display.class_label).rename_axis(index=None, columns=None)

    def _about_sample(self) -> list[str]:
        """Return the paragraphs that go above the table of classes."""
        paragraphs = []
        if "selected" in self.profiles:
            paragraphs.append("A star marks a selected slope, with the probability behind it.")
        if len(self.wave_shares):
            paragraphs.append(
                "The shares, and any odds of membership, are those of the first wave."
            )
        if self.n_first_step:
            paragraphs.append(
                f"Fitted in two steps: the responses of {self.n_first_step:,} individuals settled "
                "the classes before the covariates entered."
            )
        if self.design:
            sentences = self.design.sentences()
            if ranges := self._design_effect_ranges():
                sentences.append(f"Design effects are {', and '.join(ranges)}.")
            paragraphs.append(" ".join(sentences))
        if self.n_imputed:
            paragraphs.append(imputation_sentence(self.n_imputed, self.imputed))
        return paragraphs

    def _design_effect_ranges(self) -> list[str]:
        """Return a phrase on the design effects of the profiles, and one on those of the gate."""
        ranges = []
        for name, table in {"profiles": self.profiles, "gate's coefficients": self.gate}.items():
            effects = table["design_effect"].dropna()
            if len(effects):
                ranges.append(
                    f"{effects.min():.1f} to {effects.max():.1f} "
                    f"(median {effects.median():.1f}) for the {name}"
                )
        return ranges

    def _checks_section(self) -> display.Section:
        """Return the diagnostics' figures, and then each warning."""
        checks = self.diagnostics
        figures = (
            f"Largest R-hat {checks.rhat:.3f}; smallest effective sample size {checks.ess:,.0f}; "
            f"relative entropy {checks.entropy:.2f}"
        )
        if not np.isnan(checks.non_permutation_rate):
            figures += f"; non-permutation rate {checks.non_permutation_rate:.1%}."
        elif len(self.shares) > 1:
            figures += ". Relabelling is off: the classes keep the labels of the model."
        else:
            figures += "."
        if self.misfit.table is not None or self.misfit.is_partial:
            figures += f" {self.misfit.note}"
        warnings = [f"Warning: {warning}" for warning in checks.warnings]
        return display.Section("Checks", [figures, *warnings])

    def _term_section(self) -> display.Section:
        """Return the size of each whole term of the gate's formula, by class."""
        cells = self.terms["mean"].map("{:.2f}".format)
        cells += list(map(_star, self.terms["selected"], self.terms["probability"]))
        table = cells.unstack("component", sort=False).rename(columns=display.class_label)
        note = (
            "How far each term moves the log odds against "
            f"{display.class_label(self.reference)}, as a standard deviation over individuals. A "
            f"star marks those that are selected, with the probability behind it. {self.term_rule}"
        )
        table = table.rename(self.captions.variable).rename_axis(columns=None)
        return display.Section("Whole terms", [note], table)

    def _selected_odds(self) -> pd.DataFrame:
        """Return the rows of ``selected`` and ``other_pairs``, captioned and in order of class."""
        keys = [(k, self.captions.term(name).text) for k, name in self.selected.index]
        for (k, term), pair in self.other_pairs["pair"].items():
            keys.append((k, f"{self.captions.variable(term)}: {pair}"))
        pairs = self.other_pairs.assign(probability=self.other_pairs["pair_probability"])
        rows = pd.concat([self.selected, pairs])
        rows.index = pd.MultiIndex.from_tuples(keys, names=["class", "covariate"])
        class_positions = self.shares.index.get_indexer([k for k, _ in keys])
        return rows.iloc[np.argsort(class_positions, kind="stable")]

    def _about_probability(self) -> str:
        """Return a sentence on what the probability beside a selected odds ratio is of."""
        # The two rules are the same only under a prior that shrinks whole terms.
        if self.rule == self.term_rule:
            return "The probability is that of the whole term."
        if "inclusion" not in self.gate:
            return "The probability is that of the effect's direction."
        if len(self.other_pairs):
            return (
                "The probability is that of inclusion, or of the direction in which two levels "
                "differ."
            )
        return "The probability is that of inclusion."

    def _gate_section(self, interval: str) -> display.Section:
        """Return the selected odds ratios, with the rule that selected them."""
        selected = self._selected_odds()
        odds = selected[["odds_ratio", "odds_lower", "odds_upper"]].to_numpy()
        texts = [display.ratios(*row) for row in odds]
        table = pd.DataFrame(
            {
                "odds ratio": [median for median, _, _ in texts],
                interval: [f"{lower} to {upper}" for _, lower, upper in texts],
                "log odds": np.log(selected["odds_ratio"].clip(1e-300)).map(display.number),
                "probability": selected["probability"].map(display.probability),
            },
            selected.index,
        )
        lines = [
            f"Odds of each class against {display.class_label(self.reference)}, per unit of the "
            f"covariate, as posterior medians. {self.rule} {self._about_probability()}"
        ]
        unpredicted = [
            display.class_label(k)
            for k in self.gate.index.unique("component")
            if k not in selected.index.unique("class")
        ]
        if unpredicted:
            lines.append(f"No covariate is selected for {', '.join(unpredicted)}.")
        if self.baseline != self.reference and not np.isnan(self.diagnostics.baseline_rate):
            lines.append(f"The prior shrank contrasts with {display.class_label(self.baseline)}.")
        if self.diagnostics.baseline_rate < 0.95:
            lines.append(
                f"Class {self.baseline} was the baseline in {self.diagnostics.baseline_rate:.0%} "
                "of draws; in the others the prior shrank contrasts with another class."
            )
        return display.Section(
            "Covariates that predict membership", lines, table if len(table) else None
        )

    def _full_section(self, interval: str) -> display.Section:
        """Return every odds ratio, selected or not, with a column for each class."""
        cells = [
            display.ratio_with_interval(row.odds_ratio, row.odds_lower, row.odds_upper)
            + _star(row.selected, row.probability)
            for row in self.gate.itertuples()
        ]
        table = pd.Series(cells, self.gate.index).unstack("component", sort=False)
        table = table.drop("Intercept", errors="ignore").rename(columns=display.class_label)
        note = (
            f"Odds of each class against {display.class_label(self.reference)}, per unit of the "
            f"covariate, with {interval}s. A star marks those that are selected, with the "
            "probability behind it."
        )
        if self.rule == self.term_rule:
            note += " Both are those of the whole term, and not of one level."
        table = table.rename(lambda name: self.captions.term(name).text).rename_axis(columns=None)
        return display.Section("All odds ratios", [note], table)


def wording_of(summary: Summary) -> Wording:
    """Return what the text about a model's parts depends on, beside their tables."""
    return Wording(summary.captions, summary.rule, summary.level, summary.reference, summary.full)


def summary(
    model: pm.Model,
    idata: InferenceData,
    *,
    level: float = 0.95,
    reference: Any = None,
    full: bool = False,
) -> Summary:
    """Summarise a fit: class shares and profiles, the covariates that matter, and diagnostics.

    A covariate is selected for a class when the interval of its coefficient excludes zero. Under
    SSVS it is selected when its inclusion probability is above one half, and under
    GroupNormalGamma when its term is. A factor is selected when any two of its levels differ.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    level : float
        The probability inside each interval.
    reference : a class, optional
        Give the odds against this class. The fit, and so what the prior shrinks, stays as it is.
    full : bool
        Print every odds ratio, as well as the selected ones.
    """
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    against_reference = draws.against(reference)
    gate, rule = gate_table(bound, against_reference, level)
    shares = describe(draws.of("share"), crossed(component=draws.classes), level)
    profiles = profile_table(bound, draws, level)
    n_left_out = int((~bound.is_used).sum())
    design = SampleDesign.of(bound)
    if design:
        effects = design_effects(bound, draws, against_reference.reference)
        shares["design_effect"] = effects.shares
        profiles["design_effect"] = effects.profiles
        gate["design_effect"] = effects.gate
        # The design's own sentences count these rows.
        n_left_out -= design.n_outside
    n_imputed, imputed = imputed_counts(bound)
    terms = term_table(bound, against_reference, level)
    added_terms = TermTables.of(bound, draws, level)
    misfit = Misfit.of(bound, against_reference, gate)
    diagnostics = diagnose(bound, draws)
    captions = Captions.of(bound)

    warnings = [*diagnostics.warnings, *misfit.warnings, *moved_classes(bound, draws)]
    undecided_terms = [captions.variable(name) for name in undecided(bound, added_terms)]
    if undecided_terms:
        warnings.append(
            f"Most responses have direct effects of {joined(undecided_terms)}. The data can hardly "
            "tell that from an effect on the class, so the prior decides between the two."
        )
    return Summary(
        shares=shares,
        profiles=profiles,
        gate=gate,
        terms=terms,
        reference=draws.classes[against_reference.reference],
        rule=rule,
        term_rule=term_rule(bound, level),
        level=level,
        diagnostics=replace(diagnostics, warnings=tuple(warnings)),
        n_individuals=bound.arrays.design.n,
        n_rows=bound.n_records,
        n_left_out=n_left_out,
        design=design,
        n_imputed=n_imputed,
        imputed=imputed,
        baseline=draws.classes[draws.reference],
        full=full,
        captions=captions,
        other_pairs=selected_pairs(bound, gate, terms),
        other_variables=describe(*other_variables(bound, draws), level),
        **added_terms._asdict(),
        loadings=loadings_table(bound, draws, level),
        **part_tables(bound, against_reference, level),
        misfit=misfit,
        refinement=Refinement.of(bound, draws),
        n_first_step=int(draws.groups["posterior"].attrs.get(TWO_STEP, 0)),
    )
