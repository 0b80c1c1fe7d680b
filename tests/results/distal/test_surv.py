"""``Surv`` means what it means in R, or is refused."""

import numpy as np
import pandas as pd
import pytest

from pymc_moe.data.labels import VALUE_LABELS, categories, distinct_labels
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.distal.question import Question
from tests.results.distal.test_survival import known, outcome


def labelled(codes, wordings):
    labels = distinct_labels(wordings)
    return pd.Categorical(codes.map(labels), categories(labels.values()))


@pytest.fixture(scope="module")
def cohort():
    data, model, _ = known()
    died = data["died"]
    entry = np.random.default_rng(0).uniform(50, 70, len(data)).round(1)
    first_day = pd.Timestamp("2010-01-01") + pd.to_timedelta(data.index, "D")
    data = data.assign(
        one_two=died + 1,
        truth=died == 1,
        answer=died.map({0: "No", 1: "Yes"}),
        yes_first=labelled(2 - died, {1: "Yes", 2: "No"}),
        vital=labelled(2 - died, {1: "Dead", 2: "Alive"}),
        coded=2 - died,
        words=died.map({0: "Living", 1: "Deceased"}),
        status=np.where(died, 2, data.index % 2),
        nine=died.map({0: 9, 1: 1}),
        censor=1 - died,
        ticked=died.where(died == 1),
        until_death=data["years"].where(died == 1),
        entry=entry,
        exit=(entry + data["years"]).round(1),
        first_day=first_day,
        last_day=first_day + pd.to_timedelta((10 * data["years"]).round(), "D"),
        only_with_status=data["w"].where(np.where(died, 2, data.index % 2) > 0),
    )
    data.attrs[VALUE_LABELS] = {"coded": {1: "Dead", 2: "Alive"}}
    return data, bound_model_of(model)


def read(cohort, formula):
    data, bound = cohort
    return Question.read(bound, data, formula, None, None, None).regressions


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(years, one_two)",
        "Surv(years, truth)",
        "Surv(years, answer)",
        "Surv(years, yes_first)",
        "Surv(years, vital == 'Dead')",
        "Surv(years, coded == 1)",
        "Surv(years, words != 'Living') ~ 1",
        "Surv(years, status == 2)",
        "Surv(years, status %in% c(2, 3))",
        "Surv(years, !censor)",
        "Surv(years, 1 - censor)",
        "Surv(years, !is.na(ticked))",
        "Surv(event = died, time = years)",
        "survival::Surv(years, event = status == 2, type = 'right')",
        "Surv(exit - entry, died) ~ entry",
        "Surv((last_day - first_day) / 10, died)",
    ],
)
def test_each_way_of_writing_it_gives_the_same_times_and_events(cohort, formula):
    hazards = read(cohort, formula)
    data = cohort[0]
    np.testing.assert_array_equal(hazards.has_event, data["died"] == 1)
    np.testing.assert_allclose(hazards.time, data["years"], atol=1e-9)
    assert len(np.unique(hazards.time)) == data["years"].nunique()


def test_with_no_event_everyone_had_it(cohort):
    assert read(cohort, "Surv(years)").has_event.all()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("Surv(years, words)", "words == 'Deceased'"),
        ("Surv(years, vital)", "Say which is the event"),
        ("Surv(years, coded)", "coded == 'Dead'"),
        ("Surv(years, nine)", "nine == 9"),
        ("Surv(years, status) ~ only_with_status", "All others then count as censored"),
        ("Surv(years, censor)", r"Surv\(time, censor == 0\) or"),
        ("Surv(until_death, died)", "missing for 100% of those without the event"),
        ("Surv(years, ticked)", "only the events would be left"),
        ("Surv(years, words == 'Dead')", "'Dead' is no level"),
        ("Surv(years, status = 2)", "write two signs"),
        ("Surv(entry, exit, event = died)", "Late entry"),
        ("Surv(years, died, type = 'left')", "but on the right"),
        ("Surv(years, died", "lacks the bracket"),
        ("Surv(years, died) + w", "must have '~'"),
        ("Surv(years.cumsum(), died)", "must be a column, or arithmetic"),
        ("Surv(years, died) ~ strata(region)", "strata"),
    ],
)
def test_what_is_in_doubt_is_refused(cohort, formula, message):
    with pytest.raises(ValueError, match=message):
        read(cohort, formula)


def test_curves_are_at_round_times_and_at_no_ones_own():
    data, *fit = known()
    exact = data["years"] + np.random.default_rng(0).uniform(0.001, 0.099, len(data))
    found = outcome(data.assign(years=exact), *fit, "Surv(years, died == 1)")
    times = found.means.index.unique("time")
    np.testing.assert_array_equal(times, np.round(times, 1))
    assert found.title == "years until died == 1"
    in_first = data["z"] == 0
    order = np.argsort(exact[in_first].to_numpy())
    at_risk = np.arange(in_first.sum(), 0, -1)
    factors = 1 - data["died"][in_first].to_numpy()[order] / at_risk
    expected = factors[np.sort(exact[in_first]) <= 1.0].prod()
    assert found.means["mean"][0, 1.0] == pytest.approx(expected)
