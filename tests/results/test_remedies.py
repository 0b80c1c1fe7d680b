import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pymc_moe as moe
from pymc_moe.model.bound_model import BoundModel
from pymc_moe.own_models.discovery import bound_model_of
from pymc_moe.results.misfit.candidates import Candidates
from pymc_moe.results.misfit.score_tests import check_testable
from pymc_moe.results.misfit.scored_model import ScoredModel
from pymc_moe.results.misfit.spread import trait_advice
from pymc_moe.results.remedies import dependence_advice
from tests.examples import ITEMS, build_quietly, cohort, panel, survey

REFINE = "refine=True"
TRAIT = "trait=True"
FULL = "covariance='full'"
EFFECTS = "(1 | id)"


def bound(data, experts, gate="1", **options):
    return bound_model_of(build_quietly(data, experts, gate, 2, **options))


@pytest.mark.parametrize(
    ("data", "experts", "options", "expected"),
    [
        (survey, moe.Bernoulli(ITEMS), {}, [REFINE, TRAIT]),
        (survey, moe.Bernoulli(ITEMS), {"pairs": [("a", "b")]}, [REFINE, TRAIT]),
        (survey, moe.Bernoulli(ITEMS), {"trait": True}, [REFINE]),
        (survey, moe.Bernoulli(["a", "b"]), {}, [REFINE]),
        (survey, moe.Gaussian(["u", "v"]), {}, []),
        (survey, moe.Gaussian(["u", "v"], "diagonal"), {"gate": "x"}, [REFINE, FULL]),
        (cohort, moe.LinearRegression("y ~ t"), {"unit": "id"}, [EFFECTS]),
        (cohort, moe.LinearRegression("y ~ t + (1 + t | id)"), {"unit": "id"}, []),
        (cohort, moe.LinearRegression("y ~ t + (1 | id)"), {"unit": "id", "gate": "x"}, [REFINE]),
        (cohort, moe.LinearRegression("y ~ t"), {"unit": "id", "direct": "w"}, [EFFECTS]),
        (panel, moe.Bernoulli(["a"]), {"unit": "id", "time": "wave"}, [REFINE, TRAIT]),
    ],
)
def test_the_model_takes_each_remedy_that_is_advised(data, experts, options, expected):
    model = bound(data(60), experts, **options)
    advice = dependence_advice(model)
    assert re.findall(r"with (\(.*?\)|[\w=']+)", advice) == expected
    if REFINE in expected:
        check_testable(model)
        assert len(Candidates(ScoredModel.of(model), model.arrays.start().x))
    if TRAIT in expected:
        BoundModel.of_frame(model.frame, replace(model.specification, trait=True))
    if EFFECTS in expected:
        bound(data(60), moe.LinearRegression(f"{experts.formula} + {EFFECTS}"), **options)


def test_misfit_suggests_a_trait_also_beside_pairs():
    first, second = np.triu_indices(len(ITEMS), 1)
    index = pd.MultiIndex.from_arrays([np.take(ITEMS, first), np.take(ITEMS, second)])
    table = pd.DataFrame({"kind": "pair", "estimate": 1.0, "statistic": 50.0}, index)
    assert TRAIT in trait_advice(bound(survey(60), moe.Bernoulli(ITEMS)), table)
    paired = bound(survey(60), moe.Bernoulli(ITEMS), pairs=[("a", "b")])
    assert TRAIT in trait_advice(paired, table)
