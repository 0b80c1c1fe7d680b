from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from pymc_moe.output.report.findings import _marks
from pymc_moe.results.captions import Captions
from pymc_moe.results.display import ratio_with_interval
from pymc_moe.results.tables import crossed
from pymc_moe.results.transitions.sentences import stays


def marks(means, sds, withheld=()):
    index = crossed(component=range(len(means)), quantity=["y ~ t"])
    profiles = pd.DataFrame({"mean": means, "sd": sds}, index)
    return list(_marks(SimpleNamespace(profiles=profiles, captions=Captions({}, {})), withheld))


def test_a_class_that_ties_for_the_top_is_compared_with_one_that_it_clearly_passes():
    assert marks([-1.0, 0.5, 0.52], 0.1) == [
        "Class 0 has the lowest slope of y on t (-1).",
        "Class 1 has a higher slope of y on t than class 0 (0.50 against -1.00).",
        "Class 2 has a higher slope of y on t than class 0 (0.52 against -1.00).",
    ]


def test_the_highest_must_clearly_pass_even_the_least_certain():
    sentences = marks([0.0, 0.0, 0.0, 0.0, 0.9, 2.0], [0.01, 0.01, 0.01, 0.01, 0.8, 0.01])
    assert sentences[-1].startswith("Class 5 has a higher slope of y on t than class 0")


@pytest.mark.parametrize("means", [[0.0, 0.1], [0.0, 0.1, 0.05]])
def test_nothing_is_said_of_classes_that_do_not_clearly_differ(means):
    assert marks(means, 0.2) == []


def test_a_withheld_class_counts_in_the_ranks_but_is_not_quoted():
    assert marks([0.0, 4.0, 431.0], 0.1, withheld=[2]) == [
        "Class 0 has the lowest slope of y on t (0).",
        "Class 1 has a higher slope of y on t than class 0 (4.0 against 0.0).",
    ]


def test_moves_are_told_by_interval_and_without_unknown_rows():
    index = crossed(wave=[2010, 2020], origin=[0, 1], destination=[0, 1])
    chance = [0.9, 0.1, np.nan, np.nan, 0.6, 0.4, 0.2, 0.8]
    summary = SimpleNamespace(interval_matrices=pd.DataFrame({"mean": chance}, index))
    ((sentence, part),) = stays(summary)
    assert "60% to 90% stay" in sentence
    assert sentence.endswith("from class 0 to class 1, by 40%, on the way to wave 2020.")
    assert part == "interval matrices"


@pytest.mark.parametrize(("lower", "shown"), [(1.00003, "1.00003"), (1 + 1e-12, "1.00")])
def test_the_limits_of_an_interval_are_numbers(lower, shown):
    assert ratio_with_interval(1.4, lower, 1.95) == f"1.40 ({shown} to 1.95)"
