"""The rule of the choice, and which models could still change it."""

import math

import numpy as np
import pytest

from pymc_moe.fitting import contest
from pymc_moe.fitting.ranking import Selection


def bridged(log_evidence, headroom=0.3):
    return {"log_evidence": log_evidence, "mcse": 0.1, "headroom": headroom, "reliable": True}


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
    assert choice.formatted()["log evidence"].tolist() == ["≤ -115.0", "≥ -100.0"]
    assert "by at least 15.0 log units" in choice.reason
