"""Text files are read as they were written, however little of them lies outside ASCII."""

import warnings

import pytest

import pymc_moe as moe
from tests.data.readers.test_read import read

TOWNS = {
    "cp1252": ["Zürich", "Genève", "Bâle", "São Paulo"],
    "cp1250": ["Łódź", "Kraków", "Gdańsk", "Wrocław"],
    "cp1251": ["Москва", "Новосибирск", "Казань"],
    "mac-roman": ["Zürich", "Genève", "Bâle", "Köln"],
    "cp932": ["東京都", "さいたま市", "わからない"],
    "gb18030": ["北京", "上海", "不知道", "非常满意"],
}


def survey(towns):
    return "id,town,age\n" + "".join(f"{n},{town},{20 + n % 60}\n" for n, town in enumerate(towns))


@pytest.mark.parametrize("encoding", TOWNS)
def test_a_legacy_encoding_is_found_among_numbers_and_named(tmp_path, encoding):
    towns = ["other"] * 200 + TOWNS[encoding]
    content = survey(towns).encode(encoding)
    with pytest.warns(moe.DataWarning, match=f"read as {encoding}"):
        assert read(tmp_path, content)["town"].tolist() == towns
    assert read(tmp_path, content, encoding=encoding)["town"].tolist() == towns


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("towns", [["a"], ["Bern", "Zürich", "東京"]])
def test_unicode_needs_no_warning(tmp_path, encoding, towns):
    assert read(tmp_path, survey(towns).encode(encoding))["town"].tolist() == towns


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_one_accent_at_the_end_of_a_long_file(tmp_path, encoding):
    towns = ["a town with a long name " * 9 + "x"] * 3000 + ["Genève"]
    with warnings.catch_warnings(action="ignore"):
        assert read(tmp_path, survey(towns).encode(encoding))["town"].iloc[-1] == "Genève"


def test_an_unknown_encoding_is_refused(tmp_path):
    with pytest.raises(ValueError, match="no encoding called 'klingon'"):
        read(tmp_path, survey(["a"]), encoding="klingon")
