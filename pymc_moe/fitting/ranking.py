"""The table that compares numbers of classes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.results import display

_COLUMNS = {
    "log_evidence": ("log evidence", "{:,.1f}"),
    "mcse": ("±", "{:.2f}"),
    "log_bayes_factor": ("log BF", "{:,.1f}"),
    "probability": ("probability", "{:.3f}"),
    "reliable": ("reliable", "{}"),
    "loo": ("LOO", "{:,.1f}"),
    "loo_se": None,
    "log_likelihood": None,
    "bic": ("BIC", "{:,.1f}"),
    "entropy": ("entropy", "{:.2f}"),
    "non_permutation_rate": ("non-perm.", "{:.0%}"),
    "smallest_share": ("smallest", "{:.1%}"),
    "note": None,
}


class Fit(NamedTuple):
    """A model and its draws."""

    model: pm.Model
    idata: InferenceData


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """Fits with several numbers of classes, compared.

    Attributes
    ----------
    table : pandas.DataFrame
        By ``n_classes``: ``log_evidence`` and its ``mcse``; ``log_bayes_factor`` against the best;
        ``probability``, if all are equally likely beforehand; ``reliable``; the leave-one-out log
        density ``loo`` and ``loo_se``; the maximised ``log_likelihood`` and ``bic``; relative
        ``entropy``; ``non_permutation_rate``; ``smallest_share``; and a ``note`` that says why an
        estimate is unreliable or a fit failed.
    fits : dict
        For each number of classes that was fitted, its ``(model, idata)``.
    best : int
        The number with the highest evidence.
    """

    table: pd.DataFrame
    fits: dict[int, Fit]
    best: int

    @classmethod
    def rank(cls, rows: Mapping[int, Mapping[str, Any]], fits: dict[int, Fit]) -> "Selection":
        """Compare rows, of which a failed fit's has only its note."""
        index = pd.Index(sorted(rows), name="n_classes")
        table = pd.DataFrame([{"reliable": False, **rows[k]} for k in index], index, list(_COLUMNS))
        table["log_bayes_factor"] = table["log_evidence"] - table["log_evidence"].max()
        table["probability"] = (
            np.exp(table["log_bayes_factor"]) / np.exp(table["log_bayes_factor"]).sum()
        )
        return cls(table, dict(sorted(fits.items())), int(table["log_evidence"].idxmax()))

    def warnings(self) -> Iterator[str]:
        """Yield each reason to doubt the ranking."""
        table = self.table
        for k, row in table[~table["reliable"]].iterrows():
            yield (
                f"K = {k} "
                + ("is ranked on unreliable evidence. " if k in self.fits else "")
                + row["note"]
            )
        close = -table["log_bayes_factor"] < 2 * np.hypot(table["mcse"], table["mcse"][self.best])
        if rivals := [str(k) for k in table.index[close] if k != self.best]:
            yield (
                f"K = {self.best} leads K = {', '.join(rivals)} by less than the Monte Carlo error."
            )

    def sections(self) -> list[display.Section]:
        """Return the comparison as a heading, sentences and a formatted table."""
        shown = {
            form[0]: self.table[name].map(form[1].format).where(self.table[name].notna(), "")
            for name, form in _COLUMNS.items()
            if form
        }
        lines = [f"The evidence favours K = {self.best}."]
        if self.best == max(self.fits) and len(self.fits) > 1:
            lines[0] += " That is the most that was fitted, so more classes may do better still."
        near = self.table.index[self.table["log_bayes_factor"] > -3].drop(self.best)
        if len(near):
            lines[0] += f" It is not strong evidence against K = {', '.join(map(str, near))}."
        lines += [f"Warning: {text}" for text in self.warnings()]
        return [display.Section("Number of classes", lines, pd.DataFrame(shown).rename_axis("K"))]

    def __repr__(self) -> str:
        return display.as_text(self.sections())

    def _repr_html_(self) -> str:
        return display.as_html(self.sections())
