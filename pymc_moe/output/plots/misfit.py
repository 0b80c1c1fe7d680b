"""A map of the terms that a model lacks."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import log_ndtr, ndtri_exp

from pymc_moe.compat import InferenceData
from pymc_moe.experts.dependence.terms import PAIR
from pymc_moe.kernels.arrays import Floats
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.output.plots import style
from pymc_moe.output.plots.style import Axes
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.captions import Captions
from pymc_moe.results.misfit.table import misfit

_MOST_RESPONSES = 24
_MOST_COVARIATES = 16


class _Grid(NamedTuple):
    """The rows and columns of the map.

    Attributes
    ----------
    responses : the rows
    items : the columns on the left, for pairs
    covariates : the columns on the right, for direct effects
    is_cut : whether some responses or covariates had to be left out
    """

    responses: list[str]
    items: list[str]
    covariates: list[str]
    is_cut: bool

    @classmethod
    def of(cls, bound: BoundModel, terms: pd.DataFrame) -> "_Grid":
        """Choose the rows and columns that show the strongest ``terms``, which are listed first."""
        in_terms = []
        in_pairs = set()
        in_direct_effects = []
        for kind, first, second in terms[["kind", "first", "second"]].itertuples(index=False):
            if kind == PAIR:
                in_terms += [first, second]
                in_pairs.update([first, second])
            else:
                in_terms.append(first)
                in_direct_effects.append(second)
        by_strength = list(dict.fromkeys(in_terms))
        covariates = list(dict.fromkeys(in_direct_effects))
        strongest = by_strength[:_MOST_RESPONSES]
        responses = [name for name in bound.specification.responses if name in strongest]
        return cls(
            responses,
            items=[name for name in responses if name in in_pairs],
            covariates=covariates[:_MOST_COVARIATES],
            is_cut=len(by_strength) > _MOST_RESPONSES or len(covariates) > _MOST_COVARIATES,
        )

    @property
    def columns(self) -> list[str]:
        """The items and the covariates, with a blank column between them if there are both."""
        if self.items and self.covariates:
            return [*self.items, "", *self.covariates]
        return [*self.items, *self.covariates]

    def cells(self, terms: pd.DataFrame, quantity: str) -> Floats:
        """Return one column of ``terms`` as (responses, columns), with NaN where there is none."""
        pairs = terms[terms["kind"] == PAIR]
        mirrored = pairs.rename(columns={"first": "second", "second": "first"})
        table = pd.concat([terms, mirrored]).pivot(index="first", columns="second", values=quantity)
        return table.reindex(index=self.responses, columns=self.columns).to_numpy(float)


def _as_z(table: pd.DataFrame) -> pd.Series:
    """Return the |z| whose two-sided p-value is that of each χ² statistic.

    With one degree of freedom that is √χ². With ν of them it rests on Wilson and Hilferty's
    approximation, by which (χ² / ν)^(1/3) is normal with mean 1 − 2 / (9ν) and variance 2 / (9ν).
    """
    statistic = table["statistic"]
    df = table["df"].clip(lower=1)
    one_sided = ((statistic / df) ** (1 / 3) - 1 + 2 / (9 * df)) * np.sqrt(4.5 * df)
    # In logarithms, as a p-value can be too small for a float.
    two_sided = -ndtri_exp(log_ndtr(-one_sided) - np.log(2))
    return np.sqrt(statistic).where(df == 1, two_sided)


def draw_misfit(bound: BoundModel, table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw the ``table`` that :func:`misfit` returned as a map, darker where |z| is larger."""
    if len(table) == 0:
        raise ValueError(
            "This model lacks no pair of items and no direct effect, so there is no plot."
        )
    terms = table.assign(z=_as_z(table)).reset_index()
    grid = _Grid.of(bound, terms)
    z = grid.cells(terms, "z")
    n_rows, n_columns = z.shape

    ax = style.axes(ax, height=2.3 + 0.27 * n_rows, width=min(4.0 + 0.3 * n_columns, 13.0))
    darkest = float(np.clip(np.nanmax(z), 6.0, 15.0))
    image = ax.imshow(z, cmap="Blues", vmin=0.0, vmax=darkest, aspect="auto")
    # The background shows through the cells that have no term.
    ax.set_facecolor("#d9d9d9")
    if grid.items and grid.covariates:
        blank = len(grid.items)
        ax.axvspan(blank - 0.5, blank + 0.5, color="white", linewidth=0)
    for row, column in np.argwhere(grid.cells(terms, "needed") == 1):
        value = z[row, column]
        ink = "white" if value > 0.55 * darkest else "black"
        ax.text(column, row, f"{value:.0f}", ha="center", va="center", color=ink, fontsize=8)
    _label_axes(ax, grid, Captions.of(bound))
    ax.figure.colorbar(image, ax=ax, label="|z|", extend="max", fraction=0.04)
    return ax


def _label_axes(ax: Axes, grid: _Grid, captions: Captions) -> None:
    """Name the rows and columns, put a title over each half, and say how to read the map."""
    columns = [style.literal(captions.variable(name), 26) for name in grid.columns]
    rows = [style.literal(captions.variable(name), 26) for name in grid.responses]
    ax.set_xticks(
        range(len(columns)), columns, rotation=55, ha="right", rotation_mode="anchor", fontsize=8
    )
    ax.set_yticks(range(len(rows)), rows, fontsize=8)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    if grid.items:
        middle = (len(grid.items) - 1) / 2
        ax.text(middle, -0.7, "pairs", ha="center", fontsize=10)
    if grid.covariates:
        middle = len(columns) - (len(grid.covariates) + 1) / 2
        ax.text(middle, -0.7, "direct effects", ha="center", fontsize=10)
    note = "Numbers mark needed terms; grey ones are no candidates."
    if grid.is_cut:
        note += " The strongest are shown."
    ax.set_xlabel(note, fontsize=9)


def plot_misfit(model: pm.Model, idata: InferenceData, *, ax: Axes | None = None) -> Axes:
    """Plot the tests of :func:`misfit`: items against items, and responses against covariates.

    A cell is grey where the model has the term, or cannot have it. Of more than 24 responses or 16
    covariates, those with the strongest terms are shown.
    """
    return draw_misfit(bound_model_of(model), misfit(model, idata), ax)
