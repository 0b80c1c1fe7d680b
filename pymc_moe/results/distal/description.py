"""Describe each class by its covariates: the first table of a paper.

Shapes: N people, K classes, and C columns of a variable: one, or one for each level.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_moe.compat import InferenceData
from pymc_moe.data import frames
from pymc_moe.data.wording import listed
from pymc_moe.experts.base import column_names
from pymc_moe.kernels.arrays import Floats
from pymc_moe.kernels.distal.correction import Correction
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.results import display
from pymc_moe.results.captions import Captions
from pymc_moe.results.distal.people import People, columns_of
from pymc_moe.results.distal.pooling import Pool, fill_pools
from pymc_moe.results.distal.possible import NOT_ESTIMABLE, ClassMeans, unknown_warning
from pymc_moe.results.distal.variable import Coded
from pymc_moe.results.draws import read_fit
from pymc_moe.results.origin import Origin
from pymc_moe.results.tables import crossed
from pymc_moe.validation import FitWarning, check_probability, warn


def _cells(by_class: pd.DataFrame, is_number: bool) -> list[str]:
    """Format a mean or a percentage: overall, and then in each class with its standard error."""
    known = by_class.dropna()
    if not is_number:
        form = "{:.1%}"
    elif len(known):
        form = display.form_for(known["mean"], known["sd"])
    else:
        overall = by_class["overall"]
        form = display.form_for(overall, overall.abs() / 100)
    cells = [form.format(by_class["overall"].iloc[0])]
    for mean, sd in zip(by_class["mean"], by_class["sd"], strict=True):
        error = form.format(sd).rstrip("%")
        cells.append(NOT_ESTIMABLE if np.isnan(mean) else f"{form.format(mean)} ({error})")
    return cells


@dataclass(frozen=True, eq=False, repr=False)
class Description(display.Printable):
    """The classes' covariates. Print it, or let a notebook show it.

    Attributes
    ----------
    means : pandas.DataFrame
        By variable, level and component: the ``mean`` or the level's probability, its standard
        error ``sd``, ``lower`` and ``upper``, and the ``overall`` value. A number's level is "".
        A class that is too small or too unclear for an estimate has NaN.
    tests : pandas.DataFrame
        By variable: the ``n`` who have it, and an F test that the classes are alike in it.
    warnings : tuple of str
    captions, origin
    """

    means: pd.DataFrame
    tests: pd.DataFrame
    warnings: tuple[str, ...]
    captions: Captions
    origin: Origin

    def sections(self) -> list[display.Section]:
        """Return the table with its heading and notes."""
        rows = {}
        classes = self.means.index.unique("component")
        for start in range(0, len(self.means), len(classes)):
            by_class = self.means.iloc[start : start + len(classes)]
            name, level, _ = by_class.index[0]
            cells = _cells(by_class, is_number=level == "")
            is_first_level = start == 0 or self.means.index[start - 1][0] != name
            if is_first_level:
                cells += [
                    display.p_value(self.tests["p_value"][name]),
                    f"{self.tests['n'][name]:,}",
                ]
            else:
                cells += ["", ""]
            rows[self.captions.variable(name), str(level)] = cells
        table = pd.DataFrame(
            rows.values(),
            pd.MultiIndex.from_tuples(rows, names=["variable", "level"]),
            ["all", *map(display.class_label, classes), "p", "n"],
        )
        lines = [
            "Means and percentages among the n who have each variable, with standard errors, "
            "corrected for errors of classification. p is of a test that the classes are alike, "
            "with no other variable held fixed.",
            *(f"Warning: {text}" for text in self.warnings),
        ]
        return [display.Section("Who is in each class", lines, table)]


def _means(values: Floats, weight: Floats, correction: Correction) -> tuple[Floats, Floats]:
    """Return the classes' corrected means of ``values``, (N, C), and each person's influence.

    The means are (K × C,), and the influence on them is (N, K × C).
    """
    centre = np.average(values, axis=0, weights=weight)
    sizes = correction.sizes + 1e-300
    means = centre + (correction.weights.T * weight) @ (values - centre) / sizes[:, None]
    influence = [correction.influence(k, values - mean) / sizes[k] for k, mean in enumerate(means)]
    return means.ravel(), np.hstack(influence)


def _coded(bound: BoundModel, column: pd.Series, people: People) -> Coded:
    """Code these people's values of a column.

    If the gate treats it as a factor, it is categorical, unless it has just two values.
    """
    is_factor = column.name in bound.matrix.levels and column.nunique() != 2
    return Coded.read(column.iloc[people.position], "categorical" if is_factor else None)


class Variable(NamedTuple):
    """A column to describe: the ``people`` who have it, and their ``coded`` values."""

    people: People
    coded: Coded


def read_variables(
    bound: BoundModel, data: Any, names: Sequence[str], missing: Any = None
) -> tuple[dict[str, Variable], Captions]:
    """Check and code the columns to describe, and find their captions. This needs no draws."""
    frame = columns_of(bound, data, names, frames.missing_codes(missing, names))
    # Variables with the same gaps share their People, and so one correction in each draw.
    people_by_gaps: dict[bytes, People] = {}
    variables = {}
    for name in names:
        is_present = frame[name].notna().to_numpy()
        people = people_by_gaps.setdefault(is_present.tobytes(), People.of(bound, is_present))
        if people.design.df < 1:
            raise ValueError(f"Too few fitted rows or clusters have {name!r} to describe it.")
        variables[name] = Variable(people, _coded(bound, frame[name], people))
    return variables, Captions.of(bound, frame)


def _shown_values(variable: Coded) -> Floats:
    """Return the columns, (N, C), whose means are shown. Of two levels, that is the second."""
    return variable.values[:, 1:] if variable.kind == "binary" else variable.values


def _variable_table(
    name: str,
    variable: Coded,
    means: ClassMeans,
    weight: Floats,
    classes: list[Hashable],
    level: float,
) -> pd.DataFrame:
    """Return one variable's rows of ``Description.means``: by level, and then by class."""
    shown = variable.levels or ("",)
    if variable.kind == "binary":
        shown = shown[1:]
    by_class = means.table(crossed(variable=[name], component=classes, level=shown), level)
    # Turn the order of the rows from class and then level, to level and then class.
    order = np.arange(len(by_class)).reshape(-1, len(shown)).T.ravel()
    table = by_class.iloc[order].set_axis(crossed(variable=[name], level=shown, component=classes))
    overall = np.average(_shown_values(variable), axis=0, weights=weight)
    return table.assign(overall=overall.repeat(len(classes)))


def describe_classes(
    model: pm.Model,
    idata: InferenceData,
    data: Any = None,
    columns: Iterable[str] | None = None,
    *,
    missing: Any = None,
    level: float = 0.95,
    max_draws: int | None = 100,
) -> Description:
    """Describe each class by means and percentages, corrected as in :func:`distal_outcome`.

    Parameters
    ----------
    model : pymc.Model
    idata : inference data
    data : data frame, optional
        The rows that the model was built from. It is needed for columns that the model lacks.
    columns : list of str, optional
        By default the model's covariates; with ``unit``, the gate's.
    missing : list or dict, optional
        Codes for no answer, in all of these columns or by column.
    level, max_draws
        As in :func:`distal_outcome`.
    """
    check_probability(level=level)
    bound, draws = read_fit(model, idata)
    if columns is None:
        names = bound.specification.characteristics
        if not names:
            raise ValueError("The model has no covariates. Give data, and the columns to describe.")
    else:
        names = list(dict.fromkeys(column_names(columns)))
    variables, captions = read_variables(bound, data, names, missing)

    pools: dict[str, Pool] = {}
    for name, (people, coded) in variables.items():
        estimator = partial(_means, _shown_values(coded), people.design.weight)
        pools[name] = Pool(people, estimator)
    fill_pools(bound, draws, list(pools.values()), max_draws)

    tables = []
    tests = []
    notes: list[str] = []
    # The variables that share each set of known classes, so that one warning names them all.
    by_known: dict[tuple[bool, ...], list[str]] = {}
    for name, pool in pools.items():
        variable = variables[name].coded
        means = ClassMeans.of(pool.estimates, variable, pool.is_resolved)
        weight = pool.people.design.weight
        tables.append(_variable_table(name, variable, means, weight, draws.classes, level))
        test = pool.test(pool.estimates, variable, means.is_known)
        tests.append({"n": pool.people.design.n, **test._asdict()})
        notes += means.warnings(name)
        by_known.setdefault(tuple(means.is_known), []).append(name)

    labels = [display.class_label(name) for name in draws.classes]
    for is_known, alike in by_known.items():
        notes += unknown_warning(labels, np.array(is_known), listed(alike))
    scarcest = min(names, key=lambda name: pools[name].people.design.n)
    notes += pools[scarcest].warnings(labels, repr(scarcest))
    for note in notes:
        warn(note, FitWarning)
    return Description(
        means=pd.concat(tables),
        tests=pd.DataFrame(tests, pd.Index(names, name="variable")),
        warnings=tuple(notes),
        captions=captions,
        origin=Origin.of(bound, draws),
    )
