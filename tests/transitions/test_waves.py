"""What is checked and settled of a panel's waves before its model is built."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.data.labels import categories, distinct_labels
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.model.specification import Specification
from tests.examples import ITEMS, reference
from tests.transitions.panels import panel

DATA = panel(120, 4)


def at(times, data=DATA):
    """Return the panel with these four times."""
    return data.assign(wave=pd.Series(times).array.take((data["wave"] - 2001) // 2))


def bound(data, experts=None, **options):
    options = {"unit": "id", "time": "wave"} | options
    return BoundModel.build(data, Specification(experts or moe.Bernoulli(ITEMS), "1", 2, **options))


def labelled(book):
    return pd.Categorical.from_codes(range(len(book)), categories(distinct_labels(book).values()))


def ordered(*names):
    return pd.Categorical(names, names, ordered=True)


@pytest.mark.parametrize(
    ("times", "n_matrices"),
    [
        ([0, 1, 6, 12], 3),
        ([0, 7, 30, 90], 3),
        ([0, 0.083, 0.167, 0.25], 1),
        (pd.date_range("2019-01-01", periods=4, freq="MS"), 1),
        (pd.period_range("2019", periods=4, freq="Y"), 1),
        ([date(2019, 3, 1), date(2020, 3, 1), date(2021, 3, 1), date(2024, 3, 1)], 3),
        (pd.to_datetime(["2019-01-01", "2019-02-01", "2019-03-01", "2020-03-01"]), 3),
        (["w8", "w9", "w10", "w11"], 1),
        (["1 month", "3 months", "6 months", "12 months"], 3),
        (ordered("pre", "post", "later", "last"), 1),
        (ordered("96", "98", "00", "02"), 1),
        (ordered("Baseline", "Wave 2", "Wave 3", "Wave 4"), 1),
        (labelled({1: "Baseline", 2: "Month 6", 3: "Month 12", 4: "Month 36"}), 3),
        (labelled({0: "Start", 1: "Soon", 6: "Later", 24: "End"}), 3),
    ],
)
def test_unequal_gaps_get_a_matrix_each(times, n_matrices):
    found = bound(at(times))
    assert found.panel.n_fixed == n_matrices
    np.testing.assert_array_equal(
        found.arrays.observations.histories.wave, np.arange(4).repeat(120)
    )


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({"transitions": "w"}, ["C(t w)", "C(t w)", "w"]),
        ({"transitions": ["w"]}, ["C(t w)", "C(t w)", "w"]),
        ({"transitions": "`t w`"}, ["t w"]),
        ({"transitions": "w", "equal_intervals": True}, ["w"]),
    ],
)
def test_what_the_user_says_of_time_is_kept(options, columns):
    data = at([0, 1, 6, 12]).rename(columns={"wave": "t w"})
    names = bound(data, time="t w", **options).panel.matrix.names
    assert [name.partition("[")[0].replace("`", "") for name in names[1:]] == columns


@pytest.mark.parametrize(
    "times",
    [
        [96, 98, 0, 2],
        ["80", "90", "00", "10"],
        ["pre", "post", "later", "last"],
        ["t-3", "t-2", "t-1", "t-0"],
        pd.Categorical(["w8", "w9", "w10", "w11"], ordered=True),
    ],
)
def test_a_doubtful_order_is_refused_until_it_is_listed(times):
    with pytest.raises(ValueError, match=r"order.*waves="):
        bound(at(times))
    found = bound(at(times), waves=list(map(str, times)))
    assert found.panel.waves.names == list(times)
    assert found.panel.n_fixed == 1


@pytest.mark.parametrize("stray", [1999, 2004, 2070])
def test_a_stray_time_is_refused_until_it_is_listed(stray):
    data = DATA.assign(wave=DATA["wave"].mask(DATA.index == 130, stray))
    with pytest.raises(ValueError, match=f"has {stray} in only 1 row"):
        bound(data)
    with pytest.raises(ValueError, match=f"has {stray} in 1 row, which is not in waves"):
        bound(data, waves=[2001, 2003, 2005, 2007])
    assert stray in bound(data, waves=sorted(set(data["wave"]))).panel.waves.names


@pytest.mark.parametrize("code", [-99, 99])
def test_a_code_for_an_unknown_time_is_no_wave(code):
    data = at([1, 2, 3, 4])
    with pytest.raises(ValueError, match=f"has {code} in only 12 rows"):
        bound(data.assign(wave=data["wave"].mask(data.index < 12, code)))


def test_a_panel_may_thin_out_but_a_wave_needs_an_answer():
    assert len(bound(DATA[:361]).panel.waves.names) == 4
    data = DATA.copy()
    data.loc[data["wave"] == 2003, ITEMS] = np.nan
    with pytest.raises(ValueError, match="No one has a response to fit at 'wave' = 2003"):
        bound(data)


def test_too_many_waves_are_refused():
    data = pd.DataFrame({"id": np.arange(4002) % 2, "wave": np.arange(4002) // 2, "a": 1})
    with pytest.raises(ValueError, match="2,001 waves, and the limit is 2,000"):
        bound(data, moe.Bernoulli(["a"]))
    with pytest.raises(ValueError, match=r"59 intervals.*equal_intervals=True"):
        bound(data[:120].eval("wave = wave ** 2"), moe.Bernoulli(["a"]))


@pytest.mark.parametrize(
    ("recode", "message"),
    [
        (lambda a: a + 1, "'a' seems to be coded anew at wave 2005"),
        (lambda a: a.map({0: "no", 1: "yes"}), "'a' seems to be coded anew at wave 2005"),
        (lambda a: 1 - a, "'a' seems to be coded the other way round"),
    ],
)
def test_a_coding_that_changes_is_refused_until_it_is_accepted(recode, message):
    data = panel(300)
    data["a"] = data["a"].astype(object).mask(data["wave"] > 2004, recode(data["a"]))
    data["a"] = data["a"].infer_objects()
    with pytest.raises(ValueError, match=message):
        bound(data, moe.Categorical(ITEMS))
    assert bound(data, moe.Categorical(ITEMS), accept="codings").panel


def lives():
    """Return 90 people's states at four waves. A third die at the second, a third at the third."""
    data = pd.DataFrame({"id": np.arange(360) // 4, "wave": np.arange(360) % 4})
    is_dead = data["wave"] >= np.array([1, 2, 9])[data["id"] % 3]
    return data.assign(state=np.where(is_dead, "dead", "well"), age=data["id"] + 30)


def test_an_answer_that_ends_the_rows_is_refused_until_it_is_carried_forward():
    whole = lives()
    is_after = whole.groupby("id")["state"].shift() == "dead"
    for data in (whole[~is_after][::-1], whole.assign(state=whole["state"].mask(is_after))):
        with pytest.raises(ValueError, match=r"seen after 'state' is 'dead', as it is for 60"):
            bound(data, moe.Categorical(["state"]))
        assert bound(data, moe.Categorical(["state"]), accept=["endings"]).panel
        carried = moe.carry_forward(data, {"state": "dead"})
        pd.testing.assert_frame_equal(carried.sort_values(["id", "wave"], ignore_index=True), whole)
    assert bound(whole, moe.Categorical(["state"])).panel
    with pytest.raises(ValueError, match="has 7 in only 1 row"):
        moe.carry_forward(
            whole.assign(wave=whole["wave"].mask(whole.index == 3, 7)), {"state": "dead"}
        )
    for absorbing, message in (({"state": "well"}, "do not last"), ({"state": "gone"}, "no row")):
        with pytest.raises(ValueError, match=message):
            moe.carry_forward(whole, absorbing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"equal_intervals": True, "transitions": "C(wave)"}, "Leave out one of the two"),
        ({"waves": [2001, 2003, 2005, 2007, 2009]}, "has 2009, but no row"),
        ({"waves": [2001, "2001"]}, "each wave once"),
        ({"waves": [2001], "time": None}, "waves needs time="),
        ({"accept": "all"}, "accept must be one of"),
    ],
)
def test_the_options_are_checked(options, message):
    with pytest.raises(ValueError, match=message):
        bound(DATA, **options)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("file", "time", "columns", "family", "n_matrices"),
    [
        ("lsay_waves.csv.gz", "grade", slice(4, None), moe.Bernoulli, 2),
        ("psid.csv.gz", "time", slice(2, 4), moe.Bernoulli, 1),
        ("self_rated_health.csv.gz", "t", slice(6, None), moe.Categorical, 1),
        ("schizophrenia.csv", "week", slice(2, 3), moe.Gaussian, 1),
        ("lsay_science.csv.gz", "time", slice(4, None), moe.Gaussian, 1),
    ],
)
def test_sound_panels_pass(file, time, columns, family, n_matrices):
    data = pd.read_csv(reference(f"data/{file}"))
    experts = family(data.columns[columns])
    assert bound(data, experts, time=time).panel.n_fixed == n_matrices
    assert bound(data, experts, time=None).panel is None
