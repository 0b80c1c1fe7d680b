"""A subset that was stored under earlier rules keeps its rows."""

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.specification import Specification
from pymc_moe.output.saved.migrations import migrated
from pymc_moe.output.saved.migrations.stored import Stored

FRAME = pd.DataFrame(
    {"x": [1, 2, 3, np.nan], "sex": ["Male", "Female", "Male", "Male"], "a": [0, 1, 0, 1]}
)


@pytest.mark.filterwarnings("ignore:This fit was made:pymc_moe.DataWarning")
@pytest.mark.parametrize(
    ("subset", "rows", "has_changed"),
    [
        ("x > 1 & sex == 'male'", [2], False),
        ("x %in% c(1, 2) | is.na(x)", [0, 1, 3], False),
        ("a", [1, 3], False),
        ("!(x %in% c(1, 2))", [2], True),
        ("!inrange(x, 1, 2)", [2], True),
        ("(x > 1) ^ (a == 0)", [0, 1], True),
        ("(x > 2 | a == 1) + a >= 2", [1], True),
        ("a + 1 %in% c(2)", [1, 3], False),
        ("x + 1 %in% c(2) | a > 1", [0], True),
    ],
)
def test_a_subset_of_format_3_keeps_its_rows(subset, rows, has_changed):
    spec = Specification(moe.Bernoulli(["a"]), "1", 2, survey=moe.Survey(subset=subset))
    frame, spec, doubts = migrated(Stored(FRAME, spec, []), 3)
    assert np.flatnonzero(spec.survey.in_subset(frame, quiet=True)).tolist() == rows
    assert any("picked other rows" in doubt for doubt in doubts) == has_changed
