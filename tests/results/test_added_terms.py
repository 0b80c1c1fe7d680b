"""What the tables and warnings say of pairs and direct effects."""

import json

import numpy as np
import pytest

import pymc_moe as moe
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.added_terms import TermTables
from pymc_moe.results.captions import Captions
from pymc_moe.results.draws import read_fit
from tests.examples import ITEMS, build_quietly, fit, survey
from tests.results.test_misfit_of_latents import problem


def test_each_part_of_a_model_names_its_own_reference_level():
    data, arguments = problem("transitions", 60)
    data = data[data.groupby("id")["wave"].transform("size") == 3].copy()
    # No one is at the level "a" after the first wave, and no one at "b" before the last.
    data["job"] = np.where(data["id"] % 2, "d", "c")
    data.loc[(data["wave"] == 0) & (data["id"] % 3 == 0), "job"] = "a"
    data.loc[(data["wave"] == 2) & (data["id"] % 3 == 0), "job"] = "b"
    arguments |= {"gate": "job", "transitions": "C(wave) + job", "direct": {"a": "C(wave)"}}
    captions = Captions.of(bound_model_of(build_quietly(data, **arguments)))
    assert captions.direct_term("C(wave)[T.2]").text == "wave: 2 vs 0"
    assert captions.move_term("C(wave)[T.2]").text == "wave: 2 vs 1"
    assert captions.term("job[T.d]").text == "job: d vs a"
    assert captions.move_term("job[T.d]").text == "job: d vs b"


@pytest.mark.thorough
def test_a_factor_has_its_star_as_a_whole_and_a_near_miss_is_called_one():
    data, arguments = problem("transitions", 400)
    data["d"] = data["d"].mask((data["wave"] == 2) & (data["id"] % 3 > 0), 0)
    direct = {"d": "C(wave)", "c": "w"}
    model = build_quietly(data, **arguments, transitions="C(wave)", direct=direct)
    bound, draws = read_fit(model, fit(model, 60, chains=1))
    added = [["direct", "c", "w", 7.0, 1, True]]
    draws.groups["posterior"].attrs["refinement"] = json.dumps({"added": added})
    ((_, section),) = TermTables.of(bound, draws, 0.95).sections(Captions.of(bound), 0.95)
    drift = section.table.loc["d"]
    assert list(drift.index) == ["wave, as a whole", "wave: 1 vs 0", "wave: 2 vs 0"]
    assert ["*" in cell for cell in drift["effect"]] == [True, False, False]
    assert list(drift["probability"]) == [">0.999", "", ""]
    assert section.table.loc[("c", "w"), "probability"] == "near miss"
    assert "A near miss fell short" in section.paragraphs[0]


def test_items_that_avoid_each_other_are_not_said_to_go_together():
    data = survey(600)
    data["b"] = np.where(data.index % 10 == 0, data["b"], 1 - data["a"])
    model = build_quietly(data, moe.Bernoulli(ITEMS), "1", 1)
    (warning,) = moe.summary(model, fit(model, 40, chains=1)).misfit.warnings
    assert "a and b go opposite ways within a class" in warning
