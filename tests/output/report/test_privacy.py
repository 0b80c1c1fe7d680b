import re
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.fitting.fits import Fit
from pymc_moe.output.report.content import Content
from pymc_moe.output.saved.migrations.doubts import without_individuals
from tests.examples import ITEMS, build_quietly, fit, survey


@cache
def growth():
    """Sixty simulated people at times 0 to 3, of whom one is seen again at 9."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat(range(60), 4), "t": np.tile(range(4), 60)})
    level = rng.normal(size=60) + 8 * (np.arange(60) < 25)
    data["y"] = rng.normal(level[data["id"]])
    data.loc[len(data)] = [0, 9, 12.5]
    model = build_quietly(data, moe.LinearRegression("y ~ t + (1 | id)"), "1", 2, unit="id")
    return Fit(model, fit(model, 30, chains=1))


def drawn_lines(individuals):
    content = Content(growth(), moe.summary(*growth()), None, None, [], individuals)
    ax = content.document("").parts[0].figures[-1].draw()
    plt.close(ax.figure)
    points = (line.get_xydata() for line in ax.lines)
    return [line[np.isfinite(line[:, 1])] for line in points]


def test_no_ones_curve_point_or_last_visit_is_drawn():
    lines = drawn_lines(individuals=False)
    # Each class has its curve, and a dot at each time at which many were seen.
    assert list(map(len, lines)) == [40, 4, 40, 4]
    assert np.vstack(lines)[:, 0].max() == 3


def test_they_are_drawn_when_asked_for():
    lines = drawn_lines(individuals=True)
    assert len(lines) == 4 + 60
    assert [9, 12.5] in np.vstack(lines).tolist()


def test_a_class_of_one_is_withheld_from_every_table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(60, 3)), columns=["y", "x", "income"])
    data.loc[7] = [431.7, 2.0, 8765.0]
    model = build_quietly(data, moe.Gaussian(["y"]), "x", 2)
    idata = fit(model, 30, chains=1)
    with pytest.warns((moe.DataWarning, moe.FitWarning)):
        outcome = moe.distal_outcome(model, idata, data, "income", max_draws=5)

    def document(individuals):
        content = Content(
            Fit(model, idata), moe.summary(model, idata), None, None, [outcome], individuals
        )
        return content.document("")

    def large_numbers(report):
        texts = [*report.warnings, str(report.opening())]
        tables = [part for part in report.parts if re.match("classes|outcome", part.name)]
        texts += [part.section.table.to_csv(sep=" ") for part in tables]
        texts += [part.numbers.filter(["mean"]).to_csv(sep=" ") for part in tables]
        numbers = re.findall(r"\d+\.?\d*", " ".join(texts).replace(",", ""))
        return [number for number in map(float, numbers) if number > 300]

    hidden = document(individuals=False)
    assert large_numbers(hidden) == []
    assert "Fewer than 5 individuals are in class 1" in hidden.warnings[-1]
    assert not hidden.parts[0].figures
    assert large_numbers(document(individuals=True))


@pytest.mark.filterwarnings("ignore::pymc_moe.FitWarning")
def test_a_variable_that_three_people_have_is_withheld():
    data = survey(120).assign(rare=pd.Series([31000.0, 31338.0, 31676.0]))
    model = build_quietly(data, moe.Bernoulli(ITEMS), "x", 2)
    fitted = Fit(model, fit(model, 20, chains=1))
    description = moe.describe_classes(*fitted, data, ["x", "rare"], max_draws=3)
    outcome = moe.distal_outcome(*fitted, data, "rare", max_draws=3)

    def document(individuals):
        content = Content(fitted, moe.summary(*fitted), None, description, [outcome], individuals)
        report = content.document("")
        return report, {part.name: part for part in report.parts}

    report, parts = document(individuals=False)
    assert "Fewer than 5 individuals have 'rare'" in report.warnings[-1]
    assert "outcome 1" not in parts
    assert list(parts["covariates"].numbers.index.unique("variable")) == ["x"]
    assert "rare" not in parts["covariates"].section.table.to_csv()
    _, parts = document(individuals=True)
    assert "outcome 1" in parts
    assert parts["covariates"].section.table["all"]["rare", ""] == "31,338"


@pytest.mark.parametrize(
    ("stored", "repeated"),
    [
        (
            "Column 'pay' has -70, 431.7 in 2 rows, while its other values run from -3.1 to 1e+02. "
            "Taken as real, they distort. Correct them, transform the column, or declare them "
            "with missing={'pay': [-70, 431.7]}.",
            "Column 'pay' has gross outliers in 2 rows. Taken as real, they distort. Correct them, "
            "transform the column, or declare them missing.",
        ),
        (
            "Column 'age' has 999 in 8 rows, while its other values run from 18 to 104. That looks",
            "Column 'age' has 999 in 8 rows. That looks",
        ),
        (
            "but holds decimal numbers such as 12.1, 13.4, among which 1.1 and 1.10 are one.",
            "but holds decimal numbers, among which 1.1 and 1.10 are one.",
        ),
        (
            "Column 'born' holds dates or times, such as '1931-05-02', and each of the 40 gets",
            "Column 'born' holds dates or times, and each of the 40 gets",
        ),
    ],
)
def test_warnings_that_earlier_formats_stored_lose_their_individuals(stored, repeated):
    assert without_individuals(stored) == repeated
