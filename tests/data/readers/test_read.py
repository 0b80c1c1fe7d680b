import gzip
import re
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_moe as moe

CLEAN = pd.DataFrame(
    {
        "région": ["Zürich", "Genève, ville", "Bâle", "Zürich", "Bâle", "Genève, ville"],
        "agrees": ["yes", "no", None, "no", "yes", "yes"],
        "income": [1234.5, 20.25, np.nan, -3.0, 0.5, 7.75],
        "age": [31, 45, 999, 28, 60, 52],
    }
)
CSV = CLEAN.to_csv(index=False)
SEMICOLONS = CLEAN.to_csv(index=False, sep=";", decimal=",")


def read(folder, content, name="data.csv", **options):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return moe.read_data(folder / name, **options)


def assert_clean(frame, expected=CLEAN):
    assert list(frame.columns) == list(expected.columns)
    for name in expected:
        assert frame[name].dtype.kind == expected[name].dtype.kind
        assert frame[name].isna().tolist() == expected[name].isna().tolist()
        assert frame[name].dropna().tolist() == expected[name].dropna().tolist()


SAVED_AS = {
    "plain": CSV,
    "bom": CSV.encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf-16 without a mark": CSV.encode("utf-16-le"),
    "decimal commas": SEMICOLONS,
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=","),
    "thousands": SEMICOLONS.replace("1234,5", "1.234,5"),
    "pipes": CLEAN.to_csv(index=False, sep="|"),
    "sep line": "sep=;\r\n" + SEMICOLONS,
    "windows": CSV.replace("\n", "\r\n"),
    "old mac": CSV.replace("\n", "\r"),
    "title": "Survey of 2020, wave 2\nExported on Monday\n\n" + CSV,
    "padded title": "Survey;;;\n;;;\n" + SEMICOLONS,
    "empty rows": CSV.replace("\n", "\n,,,\n\n"),
    "empty columns": SEMICOLONS.replace("\n", ";;\n"),
    "spaces": SEMICOLONS.replace(";", " ; "),
    "repeated header": CSV.replace("Zürich,no", CSV.splitlines()[0] + "\nZürich,no"),
    "gaps in words": CSV.replace(",,,999", ",,#N/A,999"),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_files_as_people_save_them(tmp_path, form):
    assert_clean(read(tmp_path, SAVED_AS[form]))


@pytest.mark.parametrize("footer", ["Source: the national office\n", "Total,,1259,1215\n"])
def test_a_footer_is_left_out_with_a_warning(tmp_path, footer):
    with pytest.warns(moe.DataWarning, match=r"read as notes.*in row 8"):
        assert_clean(read(tmp_path, CSV + footer))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1,234;2\n5,678;3\n", "Column 'a' has '1,234'.*decimal mark"),
        ("a;b\n1,5;2\n2.5;3\n", "Column 'a' mixes"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Row 3 has more cells"),
        ('a,b,c\n1,"x,3\n4,y,6\n7,z,9\n', "Row 2 has a quotation mark"),
        ("1,1,2\n1,2,2\n2,2,1\n", "should name the columns"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
        (b"a,b\n1,2\n3,\x00\n4,5\n" + b"6,7\n" * 50, "not a text file"),
    ],
)
def test_an_ambiguous_or_broken_file_gets_its_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=r"data\.csv.*" + message):
        read(tmp_path, content)


def test_question_texts_below_the_names_are_left_out_with_a_warning(tmp_path):
    rows = "agree,no,1\ndisagree,yes,2\n" * 10
    headings = 'Do you agree?,Did you vote?,Wave\n"{""Id"":1}","{""Id"":2}","{""Id"":3}"\n'
    with pytest.warns(moe.DataWarning, match="Row 2, 3 is read as part of the headings"):
        frame = read(tmp_path, "q1,q2,q3\n" + headings + rows)
    assert frame.equals(read(tmp_path, "q1,q2,q3\n\n\n" + rows))
    assert len(read(tmp_path, "q1,q2,q3\nunsure,maybe,1\n" + rows)) == 21


def test_wanted_columns_match_in_any_letter_case_unless_that_is_ambiguous(tmp_path):
    frame = read(tmp_path, "AGE,sex,Sex\n1,2,3\n4,5,6\n", columns=["age", "SEX"])
    assert list(frame.columns) == ["age", "sex", "Sex"]


def test_a_function_may_choose_the_columns(tmp_path):
    content = "ID,sad1,sad2,x\n1,2,3,4\n5,6,7,8\n"
    frame = read(tmp_path, content, columns=lambda name: "sad" in name, identifiers=["id", "wave"])
    assert list(frame.columns) == ["id", "sad1", "sad2"]


def test_options_settle_what_is_ambiguous(tmp_path):
    text = "a;b\n1,234;2\n5,678;9\n"
    assert read(tmp_path, text, decimal=",")["a"].tolist() == [1.234, 5.678]
    assert read(tmp_path, text, decimal=".")["a"].tolist() == [1234, 5678]
    assert read(tmp_path, text, columns=["b"], missing=[9])["b"].isna().tolist() == [False, True]


def test_codes_with_leading_zeros_stay_text_and_rows_keep_their_numbers(tmp_path):
    frame = read(tmp_path, "Title\n\nzip,n,m\n01234,1,1\n\n1234,2,2\n")
    assert frame["zip"].to_dict() == {4: "01234", 6: "1234"}


@given(
    st.lists(st.tuples(*[st.integers(-(10**6), 10**6)] * 2), min_size=2, max_size=8),
    st.sampled_from([",.", ";,", ";.", "\t,", "\t."]),
)
def test_numbers_are_never_misread(tmp_path_factory, rows, marks):
    frame = pd.DataFrame(rows, columns=["a", "b"]) / [1, 1000]
    text = frame.astype({"a": int}).to_csv(index=False, sep=marks[0], decimal=marks[1])
    found, refusal = frame, "decimal mark"
    try:
        found = read(tmp_path_factory.getbasetemp(), text)
    except ValueError as error:
        refusal = str(error)
    assert "decimal mark" in refusal
    np.testing.assert_array_equal(found, frame)


def test_gzip_parquet_and_excel(tmp_path):
    assert_clean(read(tmp_path, gzip.compress(CSV.encode()), "data.csv.gz"))
    assert_clean(read(tmp_path, CLEAN.to_parquet(), "data.parquet"))
    with pd.ExcelWriter(tmp_path / "data.xlsx") as book:
        pd.DataFrame([["A title"]]).to_excel(book, sheet_name="one", header=False, index=False)
        CLEAN.to_excel(book, sheet_name="one", index=False, startrow=2)
        CLEAN[::-1].to_excel(book, sheet_name="two", index=False)
    with pytest.raises(ValueError, match="which sheet to read: 'one', 'two'"):
        moe.read_data(tmp_path / "data.xlsx")
    assert_clean(moe.read_data(tmp_path / "data.xlsx", sheet="one"))


@pytest.mark.parametrize("suffix", [".sav", ".dta"])
def test_value_labels_and_declared_missing_codes(tmp_path, suffix):
    path, gap = tmp_path / f"data{suffix}", 9 if suffix == ".sav" else "a"
    frame = pd.DataFrame({"q": [2, 1, gap, 8, 1], "age": [30.0, 41.0, 999.0, 25.0, 60.0]})
    labels = {"q": {1: "Never", 2: "Often", 8: "Refused", gap: "Not asked"}, "age": {999: "Old"}}
    if suffix == ".sav":
        pyreadstat.write_sav(frame, path, variable_value_labels=labels, missing_ranges={"q": [9]})
    else:
        gaps = {"q": ["a"]}
        pyreadstat.write_dta(frame, path, variable_value_labels=labels, missing_user_values=gaps)
    with pytest.warns(moe.DataWarning, match=r"'age' is read as numbers.*'Old' \(code 999"):
        assert list(moe.read_data(path)["q"].cat.categories) == ["Never", "Often", "Refused"]
    with warnings.catch_warnings(action="error"):
        found = moe.read_data(path, missing={"q": ["refused"], "age": [999]})
    assert found["q"].cat.codes.tolist() == [1, 0, -1, -1, 0]
    assert found["age"].isna().tolist() == [False, False, True, False, False]


@pytest.mark.parametrize("suffix", [".sav", ".dta", ".xlsx", ".xls", ".parquet", ".gz"])
def test_a_file_that_is_not_what_its_name_says(tmp_path, suffix):
    with pytest.raises(ValueError, match="Cannot read"):
        read(tmp_path, CSV, "data" + suffix)


def workbook(folder, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for area in merged:
        book.active.merge_cells(area)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


ROWS = [["who", "a", "b"], ["x", 1, 2], ["x", 3, 4], ["y", 5, 6]]


def test_cells_that_look_filled_in_excel_but_are_not_are_named(tmp_path):
    path = workbook(tmp_path, [*ROWS, ["y", 7, "=B5+1"], ["z", 8, 9]], ["A2:A3"])
    with pytest.warns(moe.DataWarning) as caught:
        assert moe.read_data(path).isna().sum().tolist() == [1, 0, 1]
    assert re.search("hold formulas.*'C5'", str(caught[0].message))
    assert re.search("are merged.*'A2:A3'", str(caught[1].message))
    assert moe.read_data(path, ["a"])["a"].tolist() == [1, 3, 5, 7, 8]


@pytest.mark.parametrize(
    ("title", "merged"),
    [(["Title"], "A1:B1"), (["Details", "Values"], "B1:C1"), (["Wave 1", None, "Wave 2"], "A1:B1")],
)
def test_a_merged_title_loses_no_column(tmp_path, title, merged):
    frame = moe.read_data(workbook(tmp_path, [title, *ROWS], [merged]))
    assert [list(frame.columns), *frame.to_numpy().tolist()] == ROWS


def test_a_last_column_with_no_name_is_kept(tmp_path):
    frame = moe.read_data(workbook(tmp_path, [["who", "a"], *ROWS[1:]]))
    assert frame["column 3"].tolist() == [2, 4, 6]


@pytest.mark.parametrize(("rows", "message"), [([], "is empty"), (ROWS[:1], "header but no rows")])
def test_a_sheet_without_data_says_so(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        moe.read_data(workbook(tmp_path, rows))


def test_spreadsheet_errors_and_other_ways_to_write_numbers(tmp_path):
    text = 'n,w\n(3.5),#N/A\n3.5-,yes\n１２．５,no\n#DIV/0!,no\n#VALUE!,#REF!\n"(1,200.5)",#1\n'
    frame = read(tmp_path, text)
    np.testing.assert_array_equal(frame["n"], [-3.5, -3.5, 12.5, np.nan, np.nan, -1200.5])
    assert frame["w"].dropna().tolist() == ["yes", "no", "no", "#1"]


def test_a_label_that_reads_like_a_missing_code_is_kept(tmp_path):
    frame = pd.DataFrame({"q": [1, 3, 9, 3], "t": ["a", "", "b", "a"]})
    labels = {"q": {1: "8", 3: "9", 9: "Refused"}, "t": {"a": "Apple", "b": "Pear"}}
    pyreadstat.write_sav(frame, tmp_path / "data.sav", variable_value_labels=labels)
    found = moe.read_data(tmp_path / "data.sav", missing=[9])
    assert found["q"].dropna().tolist() == ["8", "9", "9"]
    assert found["t"].dropna().tolist() == ["Apple", "Pear", "Apple"]
    model = moe.build_model(found, moe.Categorical(["q"]), "1", 1, missing=[9])
    assert model.coords["answer"] == ("q = 8", "q = 9")


def test_codes_for_a_column_that_the_file_lacks(tmp_path):
    with pytest.raises(ValueError, match=r"'AGE'.*Did you mean 'age'"):
        read(tmp_path, CSV, missing={"AGE": [999]})
    with pytest.warns(moe.DataWarning, match=r"'ages'.*Did you mean 'age'"):
        read(tmp_path, CSV, missing={"ages": [999]})


def test_a_column_stored_as_the_index_can_be_used(tmp_path):
    content = CLEAN.set_index("income").to_parquet()
    frame = read(tmp_path, content, "data.parquet")
    assert (frame.index.name, len(frame.columns)) == ("income", 3)
    with pytest.warns(moe.DataWarning, match=r"'income' \(1\)"):
        model = moe.build_model(frame, moe.Bernoulli(["agrees"]), "income", 1)
    assert model.coords["covariate"] == ("Intercept", "income")
    assert list(read(tmp_path, content, "data.parquet", columns=["income"])) == ["income"]


def test_units_below_the_numeric_columns_only_are_left_out(tmp_path):
    rows = "yes,no,1.5,30\nno,no,2.5,41\n" * 8
    with pytest.warns(moe.DataWarning, match="Row 2 is read as part of the headings"):
        assert read(tmp_path, "a,b,pay,age\n,,-,years\n" + rows)["age"].dtype.kind == "i"
    with pytest.warns(moe.DataWarning, match="Row 2 is read as part of the headings"):
        assert len(read(tmp_path, "id,pay,age\n,-,years\n" + "1,2.5,30\n" * 8)) == 8


@pytest.mark.parametrize("form", ["%12.6f", "%.4e", "%d"])
def test_a_file_with_no_header_needs_names(tmp_path, form):
    values = np.random.default_rng(0).normal(50, 10, size=(30, 3))
    np.savetxt(path := tmp_path / "mplus.dat", values, fmt=form)
    with pytest.raises(ValueError, match=r"should name the columns.*names="):
        moe.read_data(path)
    np.testing.assert_array_equal(moe.read_data(path, names=[*"abc"]), np.loadtxt(path))
    with pytest.raises(ValueError, match="has 3 columns, and names= has 2"):
        moe.read_data(path, names=["a", "b"])


def test_years_are_names_and_a_star_is_a_gap(tmp_path):
    frame = read(tmp_path, "2001,2002,2003\n2000,*,2004\n1990,2010,2000\n")
    assert frame.isna().sum().to_dict() == {"2001": 0, "2002": 1, "2003": 0}


@pytest.mark.parametrize("other", ["1.5", "7"])
def test_several_choices_in_a_cell_are_no_number(tmp_path, other):
    text = "media,n\n" + "".join(f'"{cell}",{other}\n' for cell in ("1", "3", "1,3", ""))
    with pytest.warns(moe.DataWarning, match=r"'media' has cells with commas.*'1,3'"):
        assert read(tmp_path, text)["media"].dropna().tolist() == ["1", "3", "1,3"]
    assert read(tmp_path, text, columns=["media"], decimal=",")["media"].iloc[2] == 1.3
    assert read(tmp_path, "grade;n\n1;2\n3;2\n1,3;2\n")["grade"].iloc[2] == 1.3


def test_sas_transport_files(tmp_path):
    data = pd.DataFrame({"visits": [0.0, 2.0, np.nan], "town": ["a", "b", "a"]})
    pyreadstat.write_xport(
        data, path := tmp_path / "exam.xpt", column_labels=["Visits", None], file_format_version=5
    )
    found = moe.read_data(path)
    assert_clean(found, data)
    assert found.attrs["column_names_to_labels"] == {"visits": "Visits"}
    model = moe.build_model(pd.DataFrame({"n": [16.0**-65, 1, 2]}), moe.Poisson(["n"]), "1", 1)
    assert model.rvs_to_values[model.observed_RVs[0]].eval().ravel().tolist() == [0, 1, 2]
    for ending in (".xpt", ".sas7bdat"):
        with pytest.raises(ValueError, match="damaged, or no SAS"):
            read(tmp_path, CSV, "data" + ending)


def test_a_labelled_file_takes_an_encoding(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"town": ["Zürich", "Bâle"], "n": [1, 2]}), path := tmp_path / "a.sav"
    )
    path.write_bytes(
        path.read_bytes().replace("ü".encode(), b"\xfc\xfc").replace("â".encode(), b"\xe2\xe2")
    )
    assert moe.read_data(path, encoding="latin-1")["town"].tolist() == ["Züürich", "Bââle"]
    with pytest.raises(ValueError, match="Give its encoding"):
        moe.read_data(path)
    assert moe.read_data(path, ["n"])["n"].tolist() == [1, 2]


def test_faults_in_other_columns_do_not_matter(tmp_path):
    content = "town,note\nZürich,a\n".encode() + b"Bern,\x81\xff\n"
    towns = read(tmp_path, content, columns=["town"], encoding="utf-8")["town"]
    assert towns.tolist() == ["Zürich", "Bern"]
    with pytest.raises(ValueError, match="Column 'note' is not utf-8 text"):
        read(tmp_path, content, encoding="utf-8")
    data = pd.DataFrame({"when": [1e15, 0.0], "n": [1, 2]})
    pyreadstat.write_sav(data, path := tmp_path / "a.sav", variable_format={"when": "DATE11"})
    assert moe.read_data(path, ["n"])["n"].tolist() == [1, 2]
    with pytest.raises(ValueError, match="impossible date"):
        moe.read_data(path)


def test_a_workbook_of_no_bytes_says_so(tmp_path):
    with pytest.raises(ValueError, match=r"data\.xlsx'\. It is empty"):
        read(tmp_path, b"", "data.xlsx")


def test_an_answer_of_several_lines_may_have_many_commas(tmp_path):
    answer = "Cost, time, noise, traffic.\nThat is all"
    frame = read(tmp_path, f'id,why,age\n1,none,30\n2,"{answer}",40\n3,none,50\n')
    assert frame["why"].tolist() == ["none", answer, "none"]
