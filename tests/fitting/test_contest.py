"""The rule of the choice, and which models could still change it."""

import math
from types import SimpleNamespace

import numpy as np
import pytest

from pymc_moe import plot_evidence
from pymc_moe.cli.advice import in_the_commands_words
from pymc_moe.fitting import candidate, contest
from pymc_moe.fitting.comparison import result_line
from pymc_moe.fitting.ranking import Selection


def bridged(log_evidence, headroom=0.3):
    estimate = {"log_evidence": log_evidence, "mcse": 0.1, "headroom": headroom}
    return estimate | {"reliable": True, "sampled": True}


def climbed(ceiling, **more):
    return {"approximation": ceiling - 2.0, "ceiling": ceiling, "reliable": True} | more


@pytest.mark.parametrize(("gain", "best"), [(-1.0, 2), (2.9, 2), (3.1, 3)])
def test_a_further_class_needs_strong_evidence(gain, best):
    choice = Selection.rank({1: bridged(-150), 2: bridged(-100), 3: bridged(-100 + gain)}, {})
    assert choice.best == best
    assert choice.table["log_bayes_factor"][best] == 0
    assert any("Monte Carlo error" in text for text in choice.warnings()) == (gain > 0)


def test_small_gains_add_up():
    assert contest.fewest_within_margin({1: 0.0, 2: 2.0, 3: 4.0, 4: 6.0}) == 3


def test_among_kinds_with_as_many_classes_the_highest_wins():
    log_evidence = {("equal", 2): -1.0, ("free", 2): 0.0, ("equal", 3): 1.0}
    assert contest.fewest_within_margin(log_evidence) == ("free", 2)


def test_a_bound_includes_the_evidence_of_one_class_fewer():
    bounds = contest.upper_bounds({2: bridged(-100), 3: climbed(-99.7), 4: climbed(-200)})
    assert list(bounds.values()) == pytest.approx([-99.7, *[-99.7 + math.log(2)] * 2])


def test_a_surplus_model_with_no_smaller_neighbour_has_no_bound():
    rows = {2: bridged(-100), 6: climbed(-200, has_surplus=True)}
    assert contest.rivals(rows, 2) == [6]


@pytest.mark.parametrize(
    ("key", "row", "is_rival"),
    [
        (1, climbed(-104), False),
        (1, climbed(-102), True),
        (3, climbed(-98), False),
        (3, climbed(-96), True),
        (3, climbed(math.inf), True),
        (3, bridged(-99), False),
        (3, bridged(-130, headroom=40), True),
        (3, bridged(-130, headroom=np.nan), True),
        (3, climbed(-110) | bridged(-130, headroom=40), False),
    ],
)
def test_a_rival_is_a_model_whose_bound_could_win(key, row, is_rival):
    assert contest.rivals({2: bridged(-100), key: row}, 2) == ([key] if is_rival else [])


def test_ceilings_rise_by_as_much_as_the_leaders_proved_too_low():
    rows = {2: climbed(-110) | bridged(-100), 3: climbed(-105)}
    assert contest.rivals(rows, 2) == [3]
    assert contest.rivals(rows | {2: climbed(-99) | bridged(-100)}, 2) == []


def test_a_model_that_only_contains_a_rival_waits():
    assert contest.rivals({2: bridged(-100), 3: climbed(-90), 4: climbed(-120)}, 2) == [3]


def test_a_rough_estimate_is_shown_as_the_bound_that_the_choice_rests_on():
    rough = {"is_bound": True}
    choice = Selection.rank({1: bridged(-120, 5) | rough, 2: bridged(-100, 5) | rough}, {})
    assert choice.formatted()["log evidence"].tolist() == ["≤ -115.0", "≥ -100.2"]
    assert "by at least 14.8 log units" in choice.reason


def unsound(log_evidence, headroom):
    doubts = {"is_bound": True, "brief": True, "reliable": False, "evidence_reliable": True}
    return bridged(log_evidence, headroom) | doubts


def test_a_rival_with_the_highest_unsound_estimate_is_dismissed_by_its_upper_bound():
    choice = Selection.rank({2: bridged(-100), 3: unsound(-99, 1.5)}, {})
    assert choice.formatted()["log BF"].tolist() == ["0.0", "≤ 2.6"]
    assert "more classes do not beat it" in choice.reason
    assert not list(choice.warnings())


@pytest.mark.parametrize(("headroom", "shown"), [(1.3, "≤ 3.6"), (math.inf, "≥ 2.1")])
def test_a_rival_that_no_bound_dismisses_is_named(headroom, shown):
    choice = Selection.rank({2: bridged(-100), 3: unsound(-97.7, headroom)}, {})
    assert choice.formatted()["log BF"][3] == shown
    assert "not settled whether K = 3 beats it" in choice.reason
    (warning,) = choice.warnings()
    assert in_the_commands_words(warning).endswith("To settle that, give --draws 1000.")


def test_fewer_classes_are_not_dismissed_by_an_upper_bound_on_the_highest():
    choice = Selection.rank({1: bridged(-102), 2: bridged(-100), 3: unsound(-98, 0.5)}, {})
    assert choice.best == 2
    assert "the bounds do not rule out fewer classes" in choice.reason


def test_against_a_lower_bound_every_bayes_factor_is_an_upper_bound():
    choice = Selection.rank({1: bridged(-120), 2: unsound(-100, 5)}, {})
    assert choice.formatted()["log BF"].tolist() == ["≤ -19.8", "0.0"]
    assert "±" not in result_line(2, unsound(-100, 5))


@pytest.mark.parametrize("has_surplus", [False, True])
def test_the_modes_do_not_confirm_an_estimate_with_a_surplus_class(has_surplus):
    evidence = SimpleNamespace(log_evidence=-464.1, mcse=1.4, reciprocal=-463.0, reliable=False)
    row = {"approximation": -463.5, "has_surplus": has_surplus, "note": ""}
    row |= candidate._evidence_columns(evidence, row, is_rough=True)
    table = Selection.rank({4: bridged(-457.6), 5: row}, {}).table
    assert row["is_bound"] == has_surplus
    # With an empty class, five have nearly the evidence of four.
    assert (table["log_evidence"][5] > -457.6) == has_surplus


def test_probabilities_are_given_only_if_the_bounds_cannot_move_them():
    rows = {1: climbed(-120), 2: bridged(-100), 3: bridged(-100)}
    probability = Selection.rank(rows, {}).table["probability"]
    assert probability.tolist() == pytest.approx([0, 0.5, 0.5], abs=1e-6)
    for rival in (climbed(-99), unsound(-99, math.inf)):
        assert Selection.rank(rows | {3: rival}, {}).table["probability"].isna().all()


def test_the_reason_names_a_near_tie_and_the_models_that_the_bounds_leave_near():
    rows = {1: climbed(-120), 2: bridged(-100), 3: climbed(-99), 4: bridged(-98.7)}
    assert Selection.rank(rows, {}).reason.endswith(
        "It is a near tie with K = 4, whose log evidence is 1.3 higher. It is not strong evidence "
        "against K = 4. The bounds leave open whether K = 3 is about as good."
    )


def test_the_table_and_the_plot_tell_how_far_each_model_was_sampled():
    brief = bridged(-99) | {"brief": True, "reliable": False, "evidence_reliable": True}
    choice = Selection.rank({1: climbed(-120), 2: bridged(-100), 3: brief}, {})
    assert choice.formatted()["reliable"].tolist() == ["not sampled", "yes", "brief run"]
    assert choice.table["brief"].tolist() == [False, False, True]
    ax = plot_evidence(choice)
    assert ax.get_legend_handles_labels()[1] == ["upper bound", "reliable", "brief run"]
    assert np.isnan(ax.lines[0].get_ydata().astype(float)).tolist() == [True, False, False]
    assert ax.get_ylabel().endswith("against the chosen model")
