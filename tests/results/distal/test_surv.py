"""``Surv`` means what it means in R, or is refused."""

import numpy as np
import pandas as pd
import pytest

from pymc_moe import DataWarning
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
    asked = (2 - died).mask(data.index % 10 == 0, 8)
    data = data.assign(
        first_date=data["first_day"].dt.date,
        last_text=data["last_day"].dt.strftime("%Y-%m-%d"),
        last_local=data["last_day"].dt.strftime("%d/%m/%Y"),
        last_or_never=data["last_day"].dt.strftime("%Y-%m-%d").where(died == 1, "9999-12-31"),
        span=data["last_day"] - data["first_day"],
        asked=labelled(asked, {1: "Yes", 2: "No", 8: "Don't know"}),
        asked_words=asked.map({1: "Dead", 2: "Living", 8: "Don't know"}),
        cause=labelled(data["status"], {0: "Not applicable", 1: "Other", 2: "Cancer"}),
        rating=labelled(data.index.to_series() % 4 + 1, {1: "Low", 2: "Mid", 3: "High", 4: "DK"}),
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
        "Surv((last_text - first_date) / 10, died)",
        "Surv(as.numeric(last_day - first_date) / 10, died)",
        "Surv((as.numeric(last_text) - as.numeric(first_day)) / 10, died)",
        "Surv((pmin(last_text, last_day) - first_day) / 10, died)",
        "Surv(as.numeric(span) / 10, died)",
    ],
)
def test_each_way_of_writing_it_gives_the_same_times_and_events(cohort, formula):
    hazards = read(cohort, formula)
    data = cohort[0]
    np.testing.assert_array_equal(hazards.has_event, data["died"] == 1)
    np.testing.assert_allclose(hazards.time, data["years"], atol=1e-9)
    assert len(np.unique(hazards.time)) == data["years"].nunique()


@pytest.mark.parametrize("event", ["asked", "asked == 1", "asked != 2", "asked_words == 'Dead'"])
def test_those_who_do_not_know_are_left_out_and_not_censored(cohort, event):
    with pytest.warns(DataWarning, match="in 30 rows.*is read as missing"):
        hazards = read(cohort, f"Surv(years, {event})")
    died = cohort[0]["died"]
    np.testing.assert_array_equal(hazards.has_event, died[died.index % 10 > 0] == 1)


def test_a_cause_that_does_not_apply_can_be_declared_censored(cohort):
    data, bound = cohort
    question = Question.read(bound, data, "Surv(years, cause == 2)", None, None, {"cause": []})
    np.testing.assert_array_equal(question.regressions.has_event, data["died"] == 1)


@pytest.mark.parametrize(
    ("formula", "kind"),
    [("rating", "continuous"), ("rating", "count"), ("w ~ as.numeric(rating)", None)],
)
def test_dont_know_is_no_point_of_an_outcomes_scale(cohort, formula, kind):
    data, bound = cohort
    with pytest.warns(DataWarning, match="is read as missing"):
        question = Question.read(bound, data, formula, kind, None, None)
    np.testing.assert_array_equal(question.people.position, data.index[data.index % 4 < 3])
    if kind:
        assert question.outcome.values.mean() == 2.0
    assert len(Question.read(bound, data, "rating", None, None, None).outcome.levels) == 4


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
        ("Surv(years, died) ~ strata(region)", "cannot give strata their own baseline hazards"),
        ("Surv(years, died) ~ w + cluster(region)", "clusters of the model's survey design"),
        ("Surv(years, cause == 'Cancer')", "may mean that there was no event"),
        ("Surv(last_text, died)", "must be a length of time"),
        ("Surv(as.numeric(last_day) / 365, died)", "must be a length of time"),
        ("Surv(last_local - first_day, died)", "year first"),
        ("Surv(last_or_never - first_day, died)", "has the date 9999-12-31"),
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
