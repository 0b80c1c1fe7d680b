"""The tables that answer the user's questions."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.model.discovery import bound_model_of
from pymc_moe.results import display
from pymc_moe.results.diagnostics import Diagnostics, diagnose
from pymc_moe.results.draws import Draws
from pymc_moe.results.sample_design import (
    SampleDesign,
    design_effects,
    imputation_sentence,
    imputed_counts,
)
from pymc_moe.results.tables import by_component, describe, gate_table
from pymc_moe.validation import check_probability


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A fit in tables. Print it, or let a notebook show it.

    Tables have the posterior ``mean`` and ``sd``, and ``lower`` and ``upper`` bounds of an
    equal-tailed interval. Under a survey design they also have each ``design_effect``.

    Attributes
    ----------
    shares : pandas.DataFrame
        By component: the gate's probability of each class, averaged over the individuals.
    profiles : pandas.DataFrame
        By component and quantity: the experts' parameters.
    gate : pandas.DataFrame
        By component and covariate: log odds against the reference class, in the data's units. Also
        ``odds_ratio`` (at the posterior median) with ``odds_lower`` and ``odds_upper``,
        ``selected``, and under SSVS ``inclusion``.
    reference : the reference class
    rule : str
        How ``selected`` was decided.
    level : float
    diagnostics : Diagnostics
    n_individuals, n_left_out : int
    design : SampleDesign or None
        A survey's ``n_clusters``, ``n_strata``, ``df`` and ``effective_size``.
    n_imputed : int
        Individuals with an imputed covariate.
    imputed : pandas.Series
        By covariate, how many values were imputed.
    """

    shares: pd.DataFrame
    profiles: pd.DataFrame
    gate: pd.DataFrame
    reference: Any
    rule: str
    level: float
    diagnostics: Diagnostics
    n_individuals: int
    n_left_out: int
    design: SampleDesign | None
    n_imputed: int
    imputed: pd.Series

    @property
    def selected(self) -> pd.DataFrame:
        """The rows of ``gate`` for the covariates that matter."""
        return self.gate[self.gate["selected"]]

    def sections(self) -> list[display.Section]:
        """Return the summary as headings, sentences and formatted tables."""
        checks, interval = self.diagnostics, f"{self.level * 100:g}% interval"
        left_out = f"; {self.n_left_out:,} rows left out" if self.n_left_out else ""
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
            classes = pd.concat([classes, means.apply(display.row_of_numbers, axis=1)])
        classes = classes.rename(columns="class {}".format).rename_axis(index=None, columns=None)
        n_classes = f"{len(self.shares)} class" + ("es" if len(self.shares) > 1 else "")
        sections = [
            display.Section(
                f"{n_classes}, {self.n_individuals:,} individuals{left_out}",
                self._about_sample(),
                classes,
            )
        ]
        if len(self.gate) and set(self.gate.index.unique("covariate")) != {"Intercept"}:
            sections.append(self._gate_section(interval))
        figures = (
            f"Largest R-hat {checks.rhat:.3f}; smallest effective sample size {checks.ess:,.0f}; "
            f"relative entropy {checks.entropy:.2f}; non-permutation rate "
            f"{checks.non_permutation_rate:.1%}."
        )
        return [
            *sections,
            display.Section("Checks", [figures, *(f"Warning: {w}" for w in checks.warnings)]),
        ]

    def _about_sample(self) -> list[str]:
        lines = []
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

    def _gate_section(self, interval: str) -> display.Section:
        chosen = self.selected
        odds = chosen[["odds_ratio", "odds_lower", "odds_upper"]].to_numpy()
        texts = [display.ratios(*row) for row in odds]
        table = pd.DataFrame(
            {
                "odds ratio": [middle for middle, _, _ in texts],
                interval: [f"{low} to {high}" for _, low, high in texts],
                "log odds": chosen["mean"].map(display.number),
            }
        )
        if "inclusion" in chosen:
            table["inclusion"] = chosen["inclusion"].map("{:.2f}".format)
        lines = [
            f"Odds of each class against class {self.reference}, per unit of the covariate. "
            f"{self.rule}"
        ]
        if none := [
            str(k)
            for k in self.gate.index.unique("component")
            if k not in chosen.index.unique("component")
        ]:
            lines.append(f"No covariate is selected for class {', '.join(none)}.")
        if self.diagnostics.baseline_rate < 0.95:
            lines.append(
                f"Class {self.reference} was the baseline in {self.diagnostics.baseline_rate:.0%} "
                "of draws; in the others the prior shrank contrasts with another class."
            )
        table = table.rename_axis(["class", "covariate"])
        return display.Section(
            "Covariates that predict membership", lines, table if len(table) else None
        )

    def __repr__(self) -> str:
        return display.as_text(self.sections())

    def _repr_html_(self) -> str:
        return display.as_html(self.sections())


def summary(model: pm.Model, idata: InferenceData, *, level: float = 0.95) -> Summary:
    """Summarise a fit: class shares and profiles, the covariates that matter, and diagnostics.

    A covariate is selected for a class when the interval of its coefficient excludes zero. Under
    SSVS it is selected when its inclusion probability is above one half.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    level : float
        The probability inside each interval.
    """
    check_probability(level=level)
    bound = bound_model_of(model)
    draws = Draws.read(bound, idata)
    names, values = bound.arrays.profile(draws.x)
    gate, rule = gate_table(bound, draws, level)
    share = draws.of("share")
    shares = describe(share, pd.Index(bound.components, name="component"), level)
    profiles = describe(values, by_component(bound.components, names, "quantity"), level)
    if design := SampleDesign.of(bound):
        effects = design_effects(bound, draws)
        shares["design_effect"], profiles["design_effect"], gate["design_effect"] = effects
    n_imputed, imputed = imputed_counts(bound)
    return Summary(
        shares=shares,
        profiles=profiles,
        gate=gate,
        reference=bound.components[draws.reference],
        rule=rule,
        level=level,
        diagnostics=diagnose(bound, draws),
        n_individuals=len(bound.individuals),
        n_left_out=int((~bound.is_used).sum()) - (design.n_outside if design else 0),
        design=design,
        n_imputed=n_imputed,
        imputed=imputed,
    )
