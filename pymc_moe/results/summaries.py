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
from pymc_moe.results.added_terms import AddedTerms
from pymc_moe.results.captions import Captions
from pymc_moe.results.degrees import Degrees
from pymc_moe.results.diagnostics import Diagnostics, diagnose
from pymc_moe.results.draws import read_fit
from pymc_moe.results.misfit.table import Misfit
from pymc_moe.results.moved_classes import moved_classes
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
from pymc_moe.results.transitions import Transitions
from pymc_moe.validation import check_probability


def _star(is_selected: bool, probability: float) -> str:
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
        is the ``contrast`` of the two answers that differ most surely.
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
    captions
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

    @property
    def _meaning(self) -> str:
        """A sentence on the ``probability`` in ``gate``."""
        if self.rule == self.term_rule:
            return "The probability is that of the whole term."
        kind = "inclusion" if "inclusion" in self.gate else "the effect's direction"
        pairs = ", or of the direction in which two levels differ" * len(self.other_pairs[:1])
        return f"The probability is that of {kind}{pairs * ('inclusion' in self.gate)}."

    def sections(self) -> list[display.Section]:
        """Return the summary as headings, sentences and formatted tables."""
        *first, checks = self.main_sections()
        return [*first, *self.added_sections().values(), checks]

    def added_sections(self) -> dict[str, display.Section]:
        """Return those on the model's optional parts and refining, by their attributes' names."""
        terms = AddedTerms(self.pairs, self.direct, self.direct_by_class)
        given = self.captions, display.class_label(self.reference), self.level
        moves = Transitions(*(getattr(self, name) for name in Transitions._fields))
        found = dict(moves.sections(self.captions, self.rule, self.level, self.full))
        found |= Degrees(self.loadings, self.groups).sections(*given)
        found |= terms.sections(self.captions, self.level)
        return found | ({"refinement": self.refinement.sections()[0]} if self.refinement else {})

    def main_sections(self) -> list[display.Section]:
        """Return the others: the classes first, and the checks last."""
        checks, interval = self.diagnostics, display.interval_words(self.level)
        left_out = f" in {self.n_rows:,} rows" * (self.n_rows != self.n_individuals)
        left_out += f"; {self.n_left_out:,} rows left out" if self.n_left_out else ""
        classes = pd.DataFrame(
            {
                "share": self.shares["mean"].map("{:.1%}".format),
                interval: [
                    f"{row.lower:.1%} to {row.upper:.1%}" for row in self.shares.itertuples()
                ],
            }
        ).T
        if self.design and len(self.shares) > 1:
            classes.loc["design effect"] = self.shares["design_effect"].map("{:.1f}".format)
        if len(self.profiles):
            means = self.profiles["mean"].unstack("component", sort=False)
            means = means.apply(display.row_of_numbers, axis=1)
            if "selected" in (own := self.profiles):
                stars = pd.Series(map(_star, own["selected"], own["probability"]), own.index)
                means += stars.unstack("component", sort=False)
            classes = pd.concat([classes, means.rename(self.captions.quantity)]).fillna("withheld")
        classes = classes.rename(columns=display.class_label).rename_axis(index=None, columns=None)
        n_classes = f"{len(self.shares)} class" + ("es" if len(self.shares) > 1 else "")
        sections = [
            display.Section(
                f"{n_classes}, {self.n_individuals:,} individuals{left_out}",
                self._about_sample(),
                classes,
            )
        ]
        if len(self.other_variables):
            cells = display.estimates(self.other_variables, None)
            table = pd.DataFrame(cells, self.other_variables.index, ["mean", interval])
            sections.append(display.Section("Other variables", [], table))
        if len(self.gate) and set(self.gate.index.unique("covariate")) != {"Intercept"}:
            sections += [self._term_section()] if self.terms["columns"].max() > 1 else []
            sections.append(self._gate_section(interval))
            sections += [self._full_section(interval)] if self.full else []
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
        if self.misfit.table is not None:
            figures += f" {self.misfit.note}"
        return [
            *sections,
            display.Section("Checks", [figures, *(f"Warning: {w}" for w in checks.warnings)]),
        ]

    def _about_sample(self) -> list[str]:
        lines = ["A star marks a selected slope, with the probability behind it."]
        lines *= "selected" in self.profiles
        if len(self.wave_shares):
            lines.append("The shares, and any odds of membership, are those of the first wave.")
        if self.n_first_step:
            lines.append(
                f"Fitted in two steps: the responses of {self.n_first_step:,} individuals settled "
                "the classes before the covariates entered."
            )
        if self.design:
            tables = {"profiles": self.profiles, "gate's coefficients": self.gate}
            ranges = [
                f"{own.min():.1f} to {own.max():.1f} (median {own.median():.1f}) for the {name}"
                for name, table in tables.items()
                if len(own := table["design_effect"].dropna())
            ]
            effects = [f"Design effects are {', and '.join(ranges)}."] * bool(ranges)
            lines.append(" ".join(self.design.sentences() + effects))
        return lines + [imputation_sentence(self.n_imputed, self.imputed)] * bool(self.n_imputed)

    def _term_section(self) -> display.Section:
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

    def _gate_section(self, interval: str) -> display.Section:
        pairs, words = self.other_pairs, self.captions
        named = [(k, words.term(name).text) for k, name in self.selected.index]
        named += [(k, f"{words.variable(term)}: {two}") for (k, term), two in pairs["pair"].items()]
        chosen = pd.concat([self.selected, pairs.assign(probability=pairs["pair_probability"])])
        chosen.index = pd.MultiIndex.from_tuples(named, names=["class", "covariate"])
        chosen = chosen.iloc[
            np.argsort(self.shares.index.get_indexer([k for k, _ in named]), kind="stable")
        ]
        odds = chosen[["odds_ratio", "odds_lower", "odds_upper"]].to_numpy()
        texts = [display.ratios(*row) for row in odds]
        table = pd.DataFrame(
            {
                "odds ratio": [middle for middle, _, _ in texts],
                interval: [f"{low} to {high}" for _, low, high in texts],
                "log odds": np.log(chosen["odds_ratio"].clip(1e-300)).map(display.number),
                "probability": chosen["probability"].map(display.probability),
            },
            chosen.index,
        )
        lines = [
            f"Odds of each class against {display.class_label(self.reference)}, per unit of the "
            f"covariate, as posterior medians. {self.rule} {self._meaning}"
        ]
        if none := [
            display.class_label(k)
            for k in self.gate.index.unique("component")
            if k not in chosen.index.unique("class")
        ]:
            lines.append(f"No covariate is selected for {', '.join(none)}.")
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
        table = table.rename(lambda name: self.captions.term(name).text).rename_axis(columns=None)
        return display.Section("All odds ratios", [note], table)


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
    shown = draws.against(reference)
    gate, rule = gate_table(bound, shown, level)
    share = draws.of("share")
    shares = describe(share, crossed(component=draws.classes), level)
    profiles = profile_table(bound, draws, level)
    if design := SampleDesign.of(bound):
        effects = design_effects(bound, draws, shown.reference)
        shares["design_effect"], profiles["design_effect"], gate["design_effect"] = effects
    (n_imputed, imputed), terms = imputed_counts(bound), term_table(bound, shown, level)
    added, lacking = AddedTerms.of(bound, draws, level), Misfit.of(bound, shown, gate)
    checks, captions = diagnose(bound, draws), Captions.of(bound)
    doubts = [*checks.warnings, *lacking.warnings, *moved_classes(bound, draws)]
    if unclear := list(map(captions.variable, undecided(bound, added))):
        doubts.append(
            f"Most responses have direct effects of {joined(unclear)}. The data can hardly tell "
            "that from an effect on the class, so the prior decides between the two."
        )
    return Summary(
        shares=shares,
        profiles=profiles,
        gate=gate,
        terms=terms,
        reference=draws.classes[shown.reference],
        rule=rule,
        term_rule=term_rule(bound, level),
        level=level,
        diagnostics=replace(checks, warnings=tuple(doubts)),
        n_individuals=bound.arrays.design.n,
        n_rows=bound.n_records,
        n_left_out=int((~bound.is_used).sum()) - (design.n_outside if design else 0),
        design=design,
        n_imputed=n_imputed,
        imputed=imputed,
        baseline=draws.classes[draws.reference],
        full=full,
        captions=captions,
        other_pairs=selected_pairs(bound, gate, terms),
        other_variables=describe(*other_variables(bound, draws), level),
        **added._asdict(),
        **Degrees.of(bound, shown, level)._asdict(),
        **Transitions.of(bound, draws, level)._asdict(),
        misfit=lacking,
        refinement=Refinement.of(bound, draws),
        n_first_step=int(draws.groups["posterior"].attrs.get(TWO_STEP, 0)),
    )
