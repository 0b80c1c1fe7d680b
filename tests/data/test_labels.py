"""Labelled columns keep their codes, from the file to the saved fit."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymc_moe as moe
from pymc_moe.data.non_answers import non_answers
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, build_quietly, fit, survey

TRUST = {1: "Not at all", 2: "A little", 3: "Somewhat", 4: "A lot"}
WORK = {1: "Employed", 2: "Seeking", 3: "Retired", 7: "Student"}
CODES = survey(120).assign(trust=lambda d: d.index % 4 + 1, work=lambda d: d.index % 3 + 1)


@pytest.fixture(params=[".sav", ".dta"])
def stored(request, tmp_path):
    def stored(data, labels, **options):
        write = pyreadstat.write_sav if request.param == ".sav" else pyreadstat.write_dta
        write(data, path := tmp_path / f"poll{request.param}", variable_value_labels=labels)
        return moe.read_data(path, **options)

    return stored


def scale(data, levels=None, **options):
    model = moe.build_model(data, moe.Ordinal(["trust"], levels), "1", 1, **options)
    return [name.removeprefix("trust = ") for name in model.coords["rating"]]


def with_code(code):
    return CODES.assign(trust=CODES["trust"].mask(CODES.index < 12, code))


@pytest.mark.parametrize(("code", "label"), [(8, "Don't know"), (-9, "-9. Refused"), (0, "IAP")])
def test_a_non_answer_leaves_the_scale_with_a_warning(stored, code, label):
    data = stored(with_code(code).rename(columns={"trust": "q"}), {"q": TRUST | {code: label}})
    data = (
        data.rename(columns={"q": "trust"}).query("x < 99").merge(pd.DataFrame({"k": [1]}), "cross")
    )
    with pytest.warns(moe.DataWarning, match=rf"\(code {code}\) in 12 rows.*read as missing"):
        assert scale(data) == list(TRUST.values())
    for missing in ([code], [str(code)], [label.upper()]):
        assert scale(data, missing=missing) == list(TRUST.values())
    assert label in scale(data, missing={"trust": []})
    assert len(moe.build_model(data, moe.Categorical(["trust"]), "1", 1).coords["answer"]) == 5


def test_a_detached_code_is_named_in_any_language(stored):
    data = stored(with_code(9), {"trust": TRUST | {9: "Sijui"}})
    with pytest.raises(ValueError, match=r"'Sijui' \(code 9\).*missing=\{'trust': \[9\]"):
        scale(data)
    assert scale(data, missing={"trust": []})[-1] == "Sijui"


def test_only_an_end_of_a_scale_can_be_no_opinion():
    assert non_answers(["Agree", "No opinion", "Disagree", "Missing teeth"]) == []
    assert non_answers(["Agree", "Disagree", "No opinion", "N/A", "Refused"]) == [
        "No opinion",
        "N/A",
        "Refused",
    ]


def test_a_number_with_a_labelled_non_answer(stored):
    data = CODES.assign(age=np.where(CODES.index < 5, 98, 20 + CODES.index % 78))
    with pytest.warns(moe.DataWarning, match="'age' is read as numbers"):
        data = stored(data, {"age": {98: "Don't know"}, "trust": {1: "None", 4: "Complete"}})
    model = build_quietly(data, moe.Bernoulli(ITEMS), "age + trust", 2)
    assert len(bound_model_of(model).individuals) == 115
    with pytest.warns(moe.DataWarning, match="5 of 120 rows lack a covariate"):
        moe.build_model(data, moe.Bernoulli(ITEMS), "age", 2, missing={"age": ["don't know"]})


@pytest.mark.parametrize(
    ("inner", "shown"),
    [("-", ["- (2)", "- (3)"]), ("", ["2", "3"]), ("low", ["low (2)", "low (3)"])],
)
def test_codes_that_share_a_label_stay_apart(stored, inner, shown):
    data = stored(CODES, {"trust": TRUST | {2: inner, 3: inner}})
    assert scale(data) == ["Not at all", *shown, "A lot"]
    assert scale(data, missing=[2]) == ["Not at all", shown[1], "A lot"]
    if inner:
        assert scale(data, missing=[inner]) == ["Not at all", "A lot"]


def test_order_positive_and_formulas_take_codes_or_labels(stored):
    data = stored(CODES.assign(a=CODES["a"] + 1), {"trust": TRUST, "a": {1: "Yes", 2: "No"}})
    words = list(TRUST.values())[::-1]
    for levels in (words, [4, 3, 2, 1], ["4", "3", "2", "1"]):
        assert scale(data, levels) == words
    model = moe.build_model(data, moe.Bernoulli(["a"], positive=2), "1", 1)
    assert bound_model_of(model).arrays.experts[0].outcomes[0].name == "P(a = No)"
    gate = "I(trust > 2) + np.log(trust) + I(trust == 'A lot')"
    model = moe.build_model(data, moe.Bernoulli(ITEMS), gate, 2, standardize=False)
    trust = CODES["trust"]
    expected = [trust * 0 + 1, trust > 2, np.log(trust), trust == 4]
    np.testing.assert_allclose(bound_model_of(model).matrix.of(data), expected)
    counts = moe.build_model(data, moe.Poisson(["trust"]), "1", 1)
    assert bound_model_of(counts).arrays.observations.records[0][:, 0].tolist() == trust.tolist()


def test_a_saved_fit_keeps_the_codes_and_predicts_from_them(stored, tmp_path):
    data = stored(with_code(8), {"trust": TRUST | {8: "Refused"}, "work": WORK})
    options = {"survey": moe.Survey(subset="work != 3 & work != 7"), "reference": {"work": 2}}
    experts = [moe.Bernoulli(ITEMS), moe.Ordinal(["trust"])]
    model = build_quietly(pickle.loads(pickle.dumps(data)), experts, "work", 2, **options)
    assert model.coords["covariate"] == ("Intercept", "work[T.Employed]")
    moe.save(tmp_path / "fit.nc", model, idata := fit(model, 10, tune=10))
    again, draws = moe.load(tmp_path / "fit.nc")
    inside = CODES["work"] != 3
    expected = moe.membership(model, idata, data[inside])
    for rows in (data[inside], with_code(8)[inside]):
        pd.testing.assert_frame_equal(moe.membership(again, draws, rows), expected)
    assert moe.summary(model, draws).n_individuals == 80


def test_a_code_for_words_that_have_lost_theirs_is_named():
    data = CODES.assign(trust=pd.Categorical(CODES["trust"].map(TRUST), TRUST.values(), True))
    with pytest.raises(ValueError, match="code 8 is declared missing, but matches nothing"):
        scale(data, missing=[8])
    assert len(scale(data, missing=[8, "Don't know"])) == 4


@pytest.mark.parametrize(
    ("reference", "message"),
    [
        ({"region": "east"}, "no level of 'region'. It has 'north', 'south', 'west'"),
        ({"x": 1}, r"holds numbers.*C\(x\)"),
        ({"w": 1}, "none of the covariates"),
        ({"work": 1}, "sets its own coding"),
    ],
)
def test_a_bad_reference_is_named(reference, message):
    with pytest.raises(ValueError, match=message):
        moe.build_model(
            CODES, moe.Bernoulli(ITEMS), "x + region + C(work, Sum)", 2, reference=reference
        )


def test_a_reference_serves_the_gate_regressions_and_outcomes():
    experts = [moe.Bernoulli(ITEMS), moe.LinearRegression("u ~ region")]
    model = moe.build_model(CODES, experts, "region", 2, reference={"region": "West"})
    names = ("Intercept", "region[T.north]", "region[T.south]")
    assert model.coords["covariate"] == model.coords["term"] == names
    found = moe.distal_outcome(model, fit(model, 20), CODES, "w ~ region")
    assert tuple(found.coefficients.index.unique("term")) == names
