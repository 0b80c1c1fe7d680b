"""The studies' tables, and the page that shows them."""

from pathlib import Path

import pandas as pd
import pytest

from benchmarks.journal import saved, store
from studies import tables
from studies.plan import STUDIES, collect

ROOT = Path(__file__).parents[1]
RESULTS = collect(ROOT / "studies/results")


@pytest.mark.parametrize("study", RESULTS)
def test_the_manual_shows_each_finished_study(study):
    assert len(RESULTS[study]) == len(STUDIES[study][1])
    (text,) = tables.tables({study: RESULTS[study]})
    manual = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/**/*.md"))
    assert text.split("\n\n")[1].strip() in manual


@pytest.mark.parametrize("part", [slice(1), slice(7), slice(-2, None)])
def test_unfinished_studies_are_reported_too(part):
    texts = list(tables.tables({study: runs.iloc[part] for study, runs in RESULTS.items()}))
    assert [text.count("\n| --- ") for text in texts] == [1] * len(RESULTS)


@pytest.mark.parametrize(
    ("reliable", "reciprocal", "mcse", "clear"),
    [(True, 5.0, 0.1, 1), (False, -1.0, 0.1, 1), (False, 5.0, 0.1, 0), (True, -3.0, 1.5, 0)],
)
def test_a_win_is_clear_only_beyond_the_rivals_doubt(reliable, reciprocal, mcse, clear):
    index = pd.MultiIndex.from_product([["separated"], ["ridge"], [1], range(2, 7)])
    runs = pd.DataFrame({"log_evidence": [-90.0, -40, 0, -3, -20]}, index)
    runs = runs.assign(mcse=0.1, reliable=True, reciprocal=runs["log_evidence"])
    runs.iloc[3, 1:] = mcse, reliable, reciprocal
    assert f"| 0 | 0 | 1 | 0 | 0 | {clear} |" in tables.choice(runs)


def test_a_study_resumes_after_a_line_cut_short(tmp_path):
    path = tmp_path / "choice.jsonl"
    store(path, ("a", 1), {"mcse": 0.5})
    with path.open("a") as file:
        file.write('[["a",2],{"mc')
    assert list(saved(path)) == [("a", 1)]
    store(path, ("a", 2), {"mcse": 0.25})
    assert saved(path) == {("a", 1): {"mcse": 0.5}, ("a", 2): {"mcse": 0.25}}
