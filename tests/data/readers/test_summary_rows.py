"""Rows of statistics at the foot of a table are left out, and people never are."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe


def people(n=60):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": [f"P{number}" for number in range(n)],
            "age": rng.integers(18, 80, n),
            "bmi": rng.normal(26, 4, n).round(1),
            "smokes": rng.integers(0, 2, n),
        }
    )


def saved(path, table, foot, **options):
    rows = pd.DataFrame([*table.to_numpy().tolist(), *foot], columns=table.columns, dtype=object)
    if path.suffix == ".xlsx":
        rows.to_excel(path, index=False)
    else:
        rows.to_csv(path, index=False, **options)
    return path


def statistics(table, captions, decimals=12):
    numbers = table.drop(columns="id")
    return [
        [caption, *numbers.agg(name).round(decimals)] if name else [None] * table.shape[1]
        for name, caption in captions.items()
    ]


@pytest.mark.parametrize("ending", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    "captions",
    [
        {"": "", "mean": "M", "std": "SD", "count": "N"},
        {"mean": "Mittelwert", "std": "Standardabweichung"},
        {"min": "Min", "max": "Max", "mean": "Moyenne", "std": "Écart type"},
        {"min": "Lowest", "max": "Highest"},
        {"": "", "skew": "Skewness"},
        {"mean": None},
        {"sum": None},
    ],
)
def test_statistics_are_left_out(tmp_path, ending, captions):
    table = people()
    path = saved(tmp_path / f"a{ending}", table, statistics(table, captions, decimals=2))
    for columns in (list(table), ["smokes"]):
        with pytest.warns(moe.DataWarning, match="read as statistics"):
            frame = moe.read_data(path, columns)
        assert frame.to_numpy().tolist() == table[columns].to_numpy().tolist()


@pytest.mark.parametrize("n", [60, 11_000])
def test_statistics_with_decimal_commas_in_a_table_of_any_length(tmp_path, n):
    table = people(n)
    foot = statistics(table, {"mean": "Media", "std": "Desviación"}, decimals=4)
    path = saved(tmp_path / "a.csv", table, foot, sep=";")
    path.write_text(path.read_text("utf-8").replace(".", ","), "utf-8")
    with pytest.warns(moe.DataWarning, match=f"begin in row {n + 2}"):
        assert moe.read_data(path)["bmi"].tolist() == table["bmi"].tolist()


@pytest.mark.parametrize(
    "foot",
    [
        [["P60", 18, 26.0, 0]],
        [[None, 49, 26.3, 1]],
        [["unknown", 40, 22.5, 1]],
        [[None] * 4, ["P60", 30, 21.5, 1], ["P61", 35, 31.5, 0]],
    ],
)
def test_the_last_people_stay(tmp_path, foot):
    frame = moe.read_data(saved(tmp_path / "a.csv", people(), foot))
    assert len(frame) == 60 + sum(row[1] is not None for row in foot)


@pytest.mark.parametrize("gap", [False, True])
def test_a_table_of_counts_keeps_its_last_rows(tmp_path, gap):
    rng = np.random.default_rng(0)
    cells = np.indices((2,) * 5).reshape(5, -1).T
    for _ in range(15):
        table = pd.DataFrame(cells, columns=list("abcde")).assign(n=rng.geometric(0.04, 32))
        foot = [[None] * 6] * gap + table[20:].to_numpy().tolist()
        assert len(moe.read_data(saved(tmp_path / "a.csv", table[:20], foot))) == 32


def test_means_that_are_round_numbers(tmp_path):
    number = np.arange(60)
    table = pd.DataFrame({"id": number, "age": 20 + number, "a": number % 2, "b": number // 2 % 2})
    with pytest.warns(moe.DataWarning, match="begin in row 62"):
        assert len(moe.read_data(saved(tmp_path / "a.csv", table, [[None, 49.5, 0.5, 0.5]]))) == 60


def test_someone_who_gives_the_usual_answers_stays_above_the_means(tmp_path):
    items = pd.DataFrame(np.random.default_rng(1).binomial(1, 0.2, (80, 30))).add_prefix("q")
    items.iloc[-1] = 0
    table = items.rename_axis("id").reset_index()
    assert len(moe.read_data(saved(tmp_path / "a.csv", table, []))) == 80
    path = saved(tmp_path / "a.csv", table, statistics(table, {"mean": None}, decimals=2))
    with pytest.warns(moe.DataWarning, match="begin in row 82"):
        assert len(moe.read_data(path)) == 80
