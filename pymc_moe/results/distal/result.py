"""How the classes differ in an outcome, in tables."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_moe.data.wording import joined
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.distal.estimates import Test
from pymc_moe.results.distal.possible import NOT_ESTIMABLE
from pymc_moe.results.distal.survival import round_times
from pymc_moe.results.distal.variable import SURVIVAL
from pymc_moe.results.origin import Origin

# For each kind of outcome, what its coefficients are the logarithm of.
_SCALES = {
    "continuous": "",
    "binary": "odds",
    "categorical": "odds",
    "count": "rate",
    SURVIVAL: "hazard ratio",
}


def _ratio_cells(table: pd.DataFrame) -> list[str]:
    """Format each row's ratio with its interval."""
    rows = table[["ratio", "ratio_lower", "ratio_upper"]].to_numpy()
    return [
        NOT_ESTIMABLE if np.isnan(row[0]) else display.ratio_with_interval(*row) for row in rows
    ]


@dataclass(frozen=True, eq=False, repr=False)
class DistalOutcome(display.Printable):
    """How the classes differ in an outcome. Print it, or let a notebook show it.

    Tables have the estimate ``mean``, its standard error ``sd``, and ``lower`` and ``upper``
    bounds. For a categorical outcome each has a last index, ``level``. A class that is too small or
    too unclear for an estimate has NaN, and is left out of the test.

    For the time to an event, ``means`` has the share of each class that is still free of it, by
    round ``time``: NaN where too few are left. ``differences`` and ``coefficients`` are log hazard
    ratios, ``ratio`` is the hazard ratio, and the ``test`` is the log-rank (score) test.

    Attributes
    ----------
    means : pandas.DataFrame
        By component: the mean, or an answer's probability. With covariates it is what everyone
        would average if they were in that class.
    differences : pandas.DataFrame
        By ``component`` and ``against``: the first's mean less the second's, with its ``p_value``.
        Unless the outcome is continuous, also the odds or rate ``ratio`` at the mean covariates,
        with ``ratio_lower``, ``ratio_upper`` and ``ratio_p_value``. A categorical level's odds are
        against all other levels. Where a rate is about zero, the bounds are 0 and infinity.
    coefficients : pandas.DataFrame
        By component and term, in the data's units: as they are, as log odds against the
        first level, or as log rates.
    test : ``statistic``, ``df``, ``error_df`` and ``p_value``
        An F test that all classes have the same ``means``. Under a survey design, that of a
        binary or categorical outcome is Rao and Scott's.
    outcome, kind, slopes : str
    levels : tuple
        A categorical outcome's answers; of a binary one's two, ``means`` is about the second.
    n_individuals, n_left_out : int
        Of those fitted, how many have the outcome and its covariates, and how many do not.
    level : float
    warnings : tuple of str
    captions, origin
    event : str or None
        For the time to an event, its column or condition. Of its ``levels``, the last is the event.
    n_events : int
    """

    means: pd.DataFrame
    differences: pd.DataFrame
    coefficients: pd.DataFrame
    test: Test
    outcome: str
    kind: str
    slopes: str
    levels: tuple[Hashable, ...]
    n_individuals: int
    n_left_out: int
    level: float
    warnings: tuple[str, ...]
    captions: Captions
    origin: Origin
    event: str | None = None
    n_events: int = 0

    @property
    def title(self) -> str:
        """What ``means`` are of."""
        name = self.captions.variable(self.outcome)
        if self.event:
            title = f"{name} until {self.captions.variable(self.event)}"
            answer = self.levels[-1]
            # Where 1 or "yes" marks the event, that goes without saying.
            return title if answer in (1, "yes") else f"{title} = {answer}"
        return f"{name} = {self.levels[1]}" if self.kind == "binary" else name

    @property
    def adjusted_for(self) -> list[str]:
        """The covariates, as a reader sees them."""
        terms = self.coefficients.index.unique("term")[1:]
        return list(dict.fromkeys(self.captions.term(term).variable for term in terms))

    def _shown(self, table: pd.DataFrame, heading: str, form: str | None) -> pd.DataFrame:
        """Format a table's estimates under ``heading``, with any p-values and ratios."""
        is_known = table["mean"].notna().to_numpy()
        cells = np.full((len(table), 2), [NOT_ESTIMABLE, ""], dtype=object)
        cells[is_known] = np.reshape(display.estimates(table[is_known], form), (-1, 2))
        shown = pd.DataFrame(cells, table.index, [heading, display.interval_words(self.level)])
        if "p_value" in table:
            shown["p"] = table["p_value"].map(display.p_value)
        if "ratio" in table:
            words = f"{_SCALES[self.kind]} ratio ({self.level * 100:g}%)"
            shown[words] = _ratio_cells(table)
            shown["ratio's p"] = table["ratio_p_value"].map(display.p_value)
        return shown.rename_axis(index={"component": "class"})

    def _about(self) -> list[str]:
        """Return sentences on the method and the sample, the test, and any warnings."""
        method = "Corrected for errors of classification"
        if self.adjusted_for:
            method += f", adjusted for {joined(self.adjusted_for)}"
        sample = f"{self.n_individuals:,} individuals"
        if self.event:
            sample += f", with {self.n_events:,} events"
        if self.n_left_out:
            sample += f"; {self.n_left_out:,} with a missing value are left out"
        lines = [f"{method}. {sample}."]
        test = self.test
        if test.df and test.error_df:
            df = f"{test.df:.1f}".removesuffix(".0")
            error_df = f"{test.error_df:.1f}".removesuffix(".0")
            lines.append(
                f"Test that the classes are alike: F({df}, {error_df}) = "
                f"{test.statistic:.2f}, p {display.p_value(test.p_value, equals='= ')}."
            )
        return lines + [f"Warning: {text}" for text in self.warnings]

    def _curve_section(self) -> display.Section:
        """Return each class's share that is free of the event, at a few round times."""
        times = round_times(self.means.index.unique("time").to_numpy())
        rows = self.means[self.means.index.isin(times, level="time")]
        cells = [f"{r.mean:.1%} ({r.lower:.1%} to {r.upper:.1%})" for r in rows.itertuples()]
        table = pd.Series(cells, rows.index).where(rows["mean"].notna(), "too few left")
        table = table.unstack("component", sort=False).rename("{:,.5g}".format)
        table = table.rename(columns=display.class_label).rename_axis(columns=None)
        table = table.rename_axis(self.captions.variable(self.outcome))
        note = (
            "The share of each class that is still free of the event, by Kaplan and Meier's method "
            f"corrected for errors of classification, with {display.interval_words(self.level)}s."
        )
        if self.adjusted_for:
            note += " These are not adjusted for covariates."
        return display.Section(f"{self.title}, by class", [note], table)

    def _hazard_ratio_section(self) -> display.Section:
        """Return the hazard ratio of each pair of classes."""
        table = self.differences["ratio_p_value"].map(display.p_value).to_frame("p")
        table.insert(0, f"hazard ratio ({self.level * 100:g}%)", _ratio_cells(self.differences))
        table = table.rename_axis(index={"component": "class"})
        note = (
            "Ratios are from Cox's model. Where the curves cross, they are averages over time. "
            "Intervals and p-values are not adjusted for the number of pairs."
        )
        return display.Section(f"{self.title}: hazard ratios", [*self._about(), note], table)

    def sections(self) -> list[display.Section]:
        """Return the result as headings, sentences and formatted tables."""
        regression = [self._coefficient_section()] if self.adjusted_for else []
        if self.event:
            ratios = [self._hazard_ratio_section()] if len(self.differences) else []
            return [self._curve_section(), *ratios, *regression]
        known = self.means.dropna()
        form = "{:.1%}" if self.levels else None
        if form is None and len(known):
            form = display.form_for(known["mean"], known["sd"])
        means = self._shown(self.means, "probability" if self.levels else "mean", form)
        sections = [display.Section(f"{self.title}, by class", self._about(), means)]
        if len(self.differences):
            table = self._shown(self.differences, "difference", form)
            note = "Intervals and p-values are not adjusted for the number of pairs."
            if self.kind == "categorical":
                note += " Odds are those of each level against all the others."
            sections.append(display.Section(f"{self.title}: differences", [note], table))
        return sections + regression

    def _coefficient_section(self) -> display.Section:
        """Return the regression's table, in which slopes that the classes share come once."""
        heading = f"log {_SCALES[self.kind]}" if _SCALES[self.kind] else "coefficient"
        table = self._shown(self.coefficients, heading, None).reset_index()
        if self.slopes == "common":
            is_slope = table["term"] != table["term"].iloc[0]
            shared = table[is_slope & (table["class"] == table["class"].iloc[0])]
            table = pd.concat([table[~is_slope], shared.assign(**{"class": "all"})])
        if self.event:
            table = table[table["term"] != "Intercept"]
        table["term"] = [self.captions.term(term).text for term in table["term"]]
        table = table.set_index(list(table.columns[: self.coefficients.index.nlevels]))
        note = [f"Odds are against {self.levels[0]}."] if self.kind == "categorical" else []
        return display.Section(f"{self.title}: regression", note, table)
