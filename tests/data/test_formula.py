import unicodedata

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_moe as moe
from pymc_moe.data.formula import StoredFormula, Version2Formula, parse_gate
from pymc_moe.data.model_matrix import ModelMatrix
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import ITEMS, fit, survey

DATA = survey(60).assign(wave=np.arange(60) % 3 + 1).assign(**{"net pay": lambda d: d["time"] ** 2})
NUMBERS = st.recursive(
    st.sampled_from(["x", "w", "time", "`net pay`"]),
    lambda inner: st.one_of(
        st.builds("{}({})".format, st.sampled_from(["np.tanh", "np.abs", "I", "-"]), inner),
        st.builds("({} {} {})".format, inner, st.sampled_from("+-*"), inner | st.just("2.5")),
        st.builds("np.where({} > 0.3, {}, 1)".format, inner, inner),
        st.builds("np.clip({}, -1, a_max=1) ** 2".format, inner),
    ),
    max_leaves=3,
)
FACTORS = st.one_of(
    st.sampled_from(["x", "`net pay`", "region", "C(region, contr.sum)", "{region == 'west'}"]),
    st.sampled_from(["C(region, Treatment('west'))", "C(w > 0)", "poly(x, 2)", "cr(w, df=3)"]),
    st.builds("{}({})".format, st.sampled_from(["I", "center", "np.square"]), NUMBERS),
    st.sampled_from(["bs(time, knots=[1.0, 1.5])", "np.log(Q('net pay'))"]),
)
FORMULAS = st.builds(
    "{}{}".format,
    st.sampled_from(["", "0 + ", "~ ", "2:w + "]),
    st.recursive(
        FACTORS,
        lambda inner: st.builds(
            "({} {} {})".format, inner, st.sampled_from([*"++*:/", "%in%"]), inner
        ),
        max_leaves=3,
    ),
)


def design_of(gate, data=DATA):
    design, x = ModelMatrix.learn(parse_gate(gate), data, standardize=False)
    return design, x


@pytest.mark.filterwarnings("ignore::pymc_moe.DataWarning")
@settings(max_examples=120)
@given(FORMULAS)
def test_the_interpreter_agrees_with_formulaics_own_evaluation(text):
    try:
        expected = formulaic.model_matrix(text, DATA, context={})
    except formulaic.errors.FormulaSyntaxError:
        with pytest.raises(ValueError, match="not a valid formula"):
            design_of(text)
        return
    design, x = design_of(Version2Formula(text))
    assert design.names == tuple(expected.columns)
    used = design.scaling.factor != 0
    np.testing.assert_allclose(x[used], expected.to_numpy(float).T[used], atol=1e-12)
    np.testing.assert_allclose(design.of(DATA[7:8]), x[:, 7:8], atol=1e-12)


@pytest.mark.filterwarnings("ignore::pymc_moe.DataWarning")
@settings(max_examples=40)
@given(FACTORS)
def test_a_term_in_pythons_spelling_has_formulaics_name_and_values(text):
    expected = formulaic.model_matrix(text, DATA, context={})
    design, _ = design_of(StoredFormula(text))
    assert design.names == tuple(expected.columns)
    found = design.term_columns(DATA, design.factors)
    np.testing.assert_allclose(found, expected.to_numpy(float).T[1:], atol=1e-12)


@pytest.mark.parametrize(
    ("term", "by_hand"),
    [
        ("I(x - x.mean())", lambda x: x - x.mean()),
        ("I(x / len(x) + np.pi)", lambda x: x / len(x) + np.pi),
        ("x.clip(upper=x.quantile(0.9))", lambda x: x.clip(upper=x.quantile(0.9))),
        ("I(x > np.median(x))", lambda x: x > x.median()),
        ("I(x / (x @ x))", lambda x: x / (x @ x)),
        ("I(center(x) * center(x))", lambda x: (x - x.mean()) ** 2),
        ("np.arctan(scale(x))", lambda x: np.arctan((x - x.mean()) / x.std())),
        ("x.apply(lambda x: max(x, 0))", lambda x: x.clip(lower=0)),
        ("exp10(x)", lambda x: 10**x),
    ],
)
def test_a_row_gets_the_same_value_alone_as_in_training(term, by_hand):
    design, _ = design_of(term)
    for rows in ([DATA["x"].idxmax()], [5, 3, 4]):
        np.testing.assert_allclose(design.of(DATA.loc[rows])[1], by_hand(DATA["x"])[rows])


@pytest.mark.parametrize(
    "term",
    ["x.rank()", "x.cumsum()", "I(x - x.groupby(region).transform('mean'))", "np.sort(x)"],
)
@pytest.mark.parametrize("in_gate", [True, False])
@pytest.mark.filterwarnings("ignore:The default of observed=False:FutureWarning")  # pandas 2
def test_a_term_that_reads_other_rows_fits_and_is_refused_on_others(term, in_gate):
    experts = [moe.Bernoulli(ITEMS), moe.LinearRegression("u ~ " + ("w" if in_gate else term))]
    model = moe.build_model(DATA, experts, term if in_gate else "w", 2)
    idata = fit(model, 5, tune=5, chains=1)
    pd.testing.assert_frame_equal(moe.membership(model, idata, DATA), moe.membership(model, idata))
    assert moe.expected_responses(model, idata).notna().all(axis=None)
    with pytest.raises(ValueError, match=r"depends on the other rows.*center\(\)") as caught:
        moe.membership(model, idata, DATA[:1])
    assert term in str(caught.value)
    if in_gate:
        with pytest.raises(ValueError, match="depends on the other rows"):
            moe.marginal_effects(model, idata)


def test_marginal_effects_see_through_a_mean_taken_by_hand():
    models = [moe.build_model(DATA, moe.Bernoulli(ITEMS), g, 2) for g in ("I(x - x.mean())", "x")]
    one, other = (moe.marginal_effects(model, fit(model, 200)) for model in models)
    assert one["mean"].iloc[1] > 0.1
    np.testing.assert_allclose(one["mean"], other["mean"], atol=0.02)


def test_a_column_is_a_factor_only_inside_c():
    design, x = design_of("C(wave) + wave:x + np.log(wave):w")
    assert design.names[1:] == ("C(wave)[T.2]", "C(wave)[T.3]", "wave:x", "np.log(wave):w")
    np.testing.assert_allclose(x[3:], [DATA["wave"] * DATA["x"], np.log(DATA["wave"]) * DATA["w"]])


def test_an_ordered_categorical_keeps_its_order(tmp_path):
    grade = pd.Categorical.from_codes(DATA["wave"], ["none", "low", "mid", "high"], ordered=True)
    gate = "I(grade > 'low') + x:as.numeric(grade > 'none')"
    model = moe.build_model(DATA.assign(grade=grade), moe.Bernoulli(ITEMS), gate, 2)
    moe.save(tmp_path / "fit.nc", model, fit(model, 5, tune=5))
    new = pd.DataFrame({"grade": ["low", "mid", "high"], "x": 1.0})
    for own in (model, moe.load(tmp_path / "fit.nc")[0]):
        np.testing.assert_allclose(np.diff(bound_model_of(own).matrix.of(new)[1]), [1, 0])


@pytest.mark.parametrize(
    ("gate", "message"),
    [
        ("x + (x | region)", "intercepts only"),
        ("(x + w + time) ** 999999", "too many terms"),
        (" * ".join(f"I(x + {n})" for n in range(40)), "too many terms"),
        (":".join(f"C(x > {n / 99})" for n in range(40)), "the limit is 5,000"),
        ("bs(x, df=10000000000)", "the limit is 5,000"),
        ("I(x + 9**9**9)", "not finite"),
        ("I(x.mean())", "does not give a value for each row"),
        ("x + 'w'", "cannot have"),
        ("I(" + "-" * 5000 + "x)", "not a valid formula"),
    ],
    ids=lambda text: text[:20],
)
def test_a_formula_that_cannot_work_is_refused_at_once(gate, message):
    with pytest.raises(ValueError, match=message):
        design_of(gate)


def test_infinity_written_as_text_is_no_reason_to_use_c():
    with pytest.raises(ValueError, match=r"'x' is infinite \(inf\) in 1 row\.$"):
        design_of("x", DATA.assign(x=DATA["x"].astype(object).mask(DATA.index < 1, "inf")))


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_unicode_forms_are_one_level_in_training_and_in_new_rows(dtype):
    forms = ["Québec", unicodedata.normalize("NFD", "Québec"), "Lyon", "Ｌｙｏｎ", "Ly\u00adon"]
    data = DATA.assign(town=pd.Series(forms * 12, dtype=dtype))
    design = bound_model_of(moe.build_model(data, moe.Bernoulli(ITEMS), "town", 2)).matrix
    assert len(design.names) == 2
    np.testing.assert_array_equal(design.of(data[:5])[1] > 0, [1, 1, 0, 0, 0])


@pytest.mark.parametrize(
    ("one", "other"), [("Lyon", "Lyon."), ("don't know", "dont know"), ("New York", "New-York")]
)
def test_levels_that_differ_in_punctuation_are_merged_aloud(one, other):
    data = DATA.assign(town=[one, one, other, "else"] * 15)
    with pytest.warns(moe.DataWarning, match=f"are read as one.*{one!r}, {other!r}"):
        model = moe.build_model(data, moe.Categorical(["town", *ITEMS]), "x", 2)
    assert model.coords["answer"][:3].count(f"town = {one}") == 1
    assert f"town = {other}" not in model.coords["answer"]


def test_punctuation_that_means_something_keeps_levels_apart():
    levels = ["A", "A+", "A-", "<5", ">5", "1-2", "1.2 l", "12 l", "2³", "x 23", "?", "-"]
    design, _ = design_of("grade", DATA.assign(grade=levels * 5))
    model = moe.build_model(DATA.assign(grade=levels * 5), moe.Bernoulli(ITEMS), "grade", 2)
    assert len(design.names) == len(model.coords["covariate"]) == len(levels)
