"""Sound files build without a warning, also after a round trip through SPSS, Stata and Excel."""

import pandas as pd
import pyreadstat
import pytest

import pymc_moe as moe
from pymc_moe.datasets import GSS_ITEMS, SURVEY_GATE, SURVEY_ITEMS
from pymc_moe.own_models.discovery import bound_model_of
from tests.examples import reference

B = moe.Bernoulli
DESIGN = moe.Survey("weight", "stratum", "psu")
BRR = moe.Survey("finalwgt", replicates="brr_1-brr_32", method="brr")
FAY = moe.Survey("weight", replicates="BRRWT1-BRRWT96", method="fay", fay=0.5)
KNOWN_CLASSES = (
    "athletes banknote crabs diabetes hawks iris one_benign one_firms one_trees one_wages penguins "
    "thyroid wdbc"
)
_HEALTH = ["Poor", "Fair", "Good", "Vgood", "Excellent"]


def nhanes(c):
    levels = {
        "health": _HEALTH,
        **dict.fromkeys(["interest", "mood"], ("Never", "Several", "Most")),
    }
    return (
        [B(c[3:11]), moe.Ordinal(c[24:27], levels), moe.Gaussian(c[27:])],
        c[11:24],
        {"survey": DESIGN},
    )


# From a file's columns to its experts, gate and options.
MODELS = {
    "ais.csv": lambda c: (moe.Gaussian(c[2:7]), ["sex", "sport", *c[7:]], {}),
    "alcohol.csv": lambda c: (moe.Ordinal(c[:3]), c[4:], {}),
    "biochemists.csv": lambda c: (moe.PoissonRegression("art ~ " + "+".join(c[1:])), c[1:], {}),
    "carcinoma.csv": lambda c: (B(c), "1", {}),
    "cheating.csv": lambda c: (B(c[:4]), "GPA", {}),
    "co2.csv": lambda c: (moe.LinearRegression("CO2 ~ GNP"), "GNP", {}),
    "dentistry.csv": lambda c: (B(c[:5]), "1", {"weights": "freq"}),
    "dependent_items.csv": lambda c: (B(c[:30]), "1", {}),
    "dmft.csv": lambda c: (moe.Poisson(c[:2]), c[2:], {}),
    "election.csv": lambda c: (moe.Categorical(c[:12]), c[12:], {}),
    "els.csv.gz": lambda c: (B(c[3:11]), c[11:], {"survey": DESIGN}),
    "engagement.csv": lambda c: (moe.Gaussian(c[:3]), c[3:], {}),
    "lsay.csv": lambda c: (B(c[:5]), c[5:], {}),
    "lsay_science.csv.gz": lambda c: (moe.LinearRegression("sci ~ time"), c[1:3], {"unit": "id"}),
    "lsay_waves.csv.gz": lambda c: (B(c[4:]), c[2:4], {"unit": "id", "time": "grade"}),
    "nhanes.csv.gz": nhanes,
    "nhanes_2011.csv.gz": nhanes,
    "nhanes2_brr.csv.gz": lambda c: (B(c[6:10]), c[:6], {"survey": BRR}),
    "nyts.csv": lambda c: (B(c[:5]), "SEX + SCH_LEV + (1 | SCH_ID)", {}),
    "paquid.csv": lambda c: (moe.LinearRegression("normMMSE ~ age65"), c[4:], {"unit": "id"}),
    "paquid_dementia.csv": lambda c: (
        moe.LinearRegression("normMMSE ~ age65 + CEP + (1 + age65 | id)"),
        c[4:6],
        {"unit": "id"},
    ),
    "pisa.csv": lambda c: (moe.Gaussian(c), "1", {}),
    "psid.csv.gz": lambda c: (B(c[2:4]), c[4:], {"unit": "id", "time": "time"}),
    "recs.csv.gz": lambda c: (B(c[4:9]), [*c[:4], *c[9:11]], {"survey": FAY}),
    "schizophrenia.csv": lambda c: (
        moe.LinearRegression("severity ~ np.sqrt(week) + (1 + np.sqrt(week) | id)"),
        "drug",
        {"unit": "id"},
    ),
    "self_rated_health.csv.gz": lambda c: (
        moe.Ordinal(["srhs"]),
        c[2:6],
        {"unit": "id", "time": "t"},
    ),
    "survey_simulated.csv.gz": lambda c: (B(c[18:28]), c[:18], {}),
    **{
        f"known_classes/{name}.csv": lambda c: (moe.Gaussian(c[:-1]), "1", {})
        for name in KNOWN_CLASSES.split()
    },
    "gss": lambda c: (B(GSS_ITEMS), "year + age + educ + pid + sex + race", {}),
    "survey": lambda c: (B(SURVEY_ITEMS), SURVEY_GATE, {}),
    "mixture": lambda c: (moe.Gaussian(["y1", "y2"]), c[:20], {}),
    "logit": lambda c: (None, c[:20], {"labels": "label"}),
}
BUNDLED = {
    "gss": lambda: moe.datasets.load_gss()[::8],
    "survey": lambda: moe.datasets.simulate_survey(3000, random_seed=1),
    "mixture": lambda: moe.datasets.simulate_mixture(random_seed=1),
    "logit": lambda: moe.datasets.simulate_logit(random_seed=1),
}


def write_labelled(data, path):
    """Store words as labelled codes, label 0/1 columns, and label the ends of short scales."""
    data = data.reset_index(drop=True)
    labels = {}
    for name, column in data.items():
        values = sorted(column.dropna().unique())
        if column.dtype.kind == "O":
            values = _HEALTH if set(values) == set(_HEALTH) else values
            labels[name] = dict(enumerate(values, 1))
            data[name] = column.map({word: code for code, word in labels[name].items()})
        elif values == [0, 1]:
            labels[name] = {0: "No", 1: "Yes"}
        elif 2 < len(values) < 12 and all(value % 1 == 0 for value in values):
            labels[name] = {int(values[0]): "Lowest", int(values[-1]): "Highest"}
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    write(data.astype(float), path, variable_value_labels=labels)
    return path


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.thorough
def test_no_false_warning(tmp_path, name):
    data = BUNDLED[name]() if name in BUNDLED else moe.read_data(reference(f"data/{name}"))
    experts, gate, options = MODELS[name](list(data))
    files = (moe.read_data(write_labelled(data, tmp_path / end)) for end in ("a.sav", "a.dta"))
    models = (
        moe.build_model(frame, experts, gate, 4, impute=True, **options) for frame in (data, *files)
    )
    shapes = [(len(b.records), b.arrays.size) for b in map(bound_model_of, models)]
    assert shapes == [shapes[0]] * 3


@pytest.mark.parametrize("name", [name for name in MODELS if name not in BUNDLED])
@pytest.mark.slow
def test_other_ways_to_save_a_file_give_the_same_frame(tmp_path, name):
    data = moe.read_data(reference(f"data/{name}")).head(2000).reset_index(drop=True)
    data.to_excel(tmp_path / "a.xlsx", index=False, engine="openpyxl")
    data.to_csv(tmp_path / "a.csv", index=False, sep=";", decimal=",", encoding="utf-8-sig")
    data.to_csv(tmp_path / "a.txt", index=False, sep="\t", encoding="utf-16", na_rep=" ")
    for saved in ("a.xlsx", "a.csv", "a.txt"):
        found = moe.read_data(tmp_path / saved).reset_index(drop=True)
        pd.testing.assert_frame_equal(found, data, check_dtype=False, rtol=1e-14, atol=0)
