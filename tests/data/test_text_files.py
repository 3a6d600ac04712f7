"""Text files as spreadsheets, Windows and statistical programs write them."""

import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayes_pblsgm.data.files.numerals import parse_numbers
from bayes_pblsgm.data.read import read_data
from bayes_pblsgm.errors import FitWarning, InputError

FORMS = {
    "plain": lambda f: f.to_csv(index=False),
    "row names": lambda f: f.to_csv(),
    "tabs": lambda f: f.to_csv(index=False, sep="\t"),
    "decimal commas": lambda f: f.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": lambda f: f.to_csv(index=False, decimal=","),
    "aligned": lambda f: f.to_string(index=False, na_rep="."),
    "NA": lambda f: f.to_csv(index=False, na_rep="NA"),
    "NaN": lambda f: f.to_csv(index=False, na_rep="NaN"),
    "title": lambda f: 'Scores in R and M by T, with "ID\n\n' + f.to_csv(index=False),
    "separator line": lambda f: "sep=;\n" + f.to_csv(index=False, sep=";"),
    "empty rows": lambda f: f.to_csv(index=False).replace("\n", "\n\n,,,\n  \n"),
    "CRLF": lambda f: f.to_csv(index=False, lineterminator="\r\n"),
    "CR": lambda f: f.to_csv(index=False, lineterminator="\r"),
    "spaces": lambda f: f.to_csv(index=False).replace(",", " , "),
    "spaces around quotes": lambda f: f.to_csv(index=False, quoting=1).replace(",", " , "),
    "trailing separators": lambda f: f.to_csv(index=False).replace("\n", ",\n").replace(",\n", "\n", 1),
    "lower case": lambda f: f.to_csv(index=False).lower(),
    "notes": lambda f: f.assign(note='said "no",\nthen left').to_csv(index=False),
}


def read_column(path, **options):
    return read_data(path, "R", "T", "ID", **options).values.ravel().tolist()


def column(cells, separator=";"):
    rows = [("ID", "T", "R"), *(("1", str(time), cell) for time, cell in enumerate(cells))]
    return "\n".join(separator.join(row) for row in rows)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_forms_of_text(study, write, form, layout):
    data = read_data(write(FORMS[form](getattr(study, layout))), ["R", "M"], "T", "ID")
    study.assert_read(data)
    assert data.notes == ()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(study, write, encoding):
    path = write(study.long.assign(town="Málaga").to_csv(index=False), encoding=encoding)
    study.assert_read(read_data(path, ["R", "M"], "T", "ID"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("word", ["Größe", "µg/l", "°C", "d’été", "€"])
def test_letters_beyond_ascii(write, encoding, word):
    data = read_data(write(f"ID,T,{word}\nZoë,0,3\nZoé,0,4\n", encoding=encoding), word, "T", "ID")
    assert data.ids == ("Zoé", "Zoë")
    assert ["--encoding" in note for note in data.notes] == [True] * (encoding == "cp1252")


@pytest.mark.parametrize(("encoding", "word"), [("cp1251", "рост"), ("cp932", "身長")])
def test_another_code_page_is_asked_for_when_it_matters(write, encoding, word):
    path = write(f"ID,T,R,{word}\n1,0,1,3\n2,0,2,4\n", encoding=encoding)
    assert read_column(path) == [1, 2]
    with pytest.raises(InputError, match="--encoding"):
        read_data(path, word, "T", "ID")
    assert read_data(path, word, "T", "ID", encoding=encoding).values.ravel().tolist() == [3, 4]
    with pytest.raises(InputError, match="is no known code page"):
        read_column(path, encoding="klingon")


def test_a_name_that_begins_with_a_tilde(write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("ID,T,R\n1,0,1\n1,1,3\n", "~draft.csv")
    assert read_column("~draft.csv") == [1, 3]


def test_gzip(study, write):
    path = write(gzip.compress(study.long.to_csv().encode()), "data.csv.gz")
    study.assert_read(read_data(path, ["R", "M"], "T", "ID"))


def test_an_mplus_file_without_a_header(study, write):
    path = write(study.wide.to_string(index=False, header=False, na_rep="*", float_format="%.3f"), "data.dat")
    study.assert_read(read_data(path, ["R", "M"], "T", "ID", column_names=list(study.wide)))
    with pytest.raises(InputError, match="--column-names"):
        read_data(path, ["R", "M"], "T", "ID")
    with pytest.raises(InputError, match="has 3 names, but the first line has 34"):
        read_data(path, "R", "T", column_names=["ID", "T", "R"])


def test_row_names_from_write_table(write):
    assert read_column(write('"ID" "T" "R"\n"1" 7 0 2.5\n"2" 7 1 3\n')) == [2.5, 3]


@pytest.mark.parametrize(
    ("cells", "separator", "decimal", "numbers"),
    [
        (["1,234", "2,5"], ";", None, [1.234, 2.5]),
        (["1.234,5", "2.000"], ";", None, [1234.5, 2000]),
        (["1,234.5", "2,000"], "\t", None, [1234.5, 2000]),
        (["1 234,5", "−2"], ";", None, [1234.5, -2]),
        (["1.234", "2.345"], ",", None, [1.234, 2.345]),
        (["1.234", "987"], ";", ",", [1234, 987]),
        (["1.234", "987"], ";", ".", [1.234, 987]),
        (["1,234", "987"], ";", ",", [1.234, 987]),
        (["1,234", "987"], ";", ".", [1234, 987]),
        (["+1e-3", ".5"], ";", None, [0.001, 0.5]),
    ],
)
def test_decimal_marks(write, cells, separator, decimal, numbers):
    assert read_column(write(column(cells, separator)), decimal=decimal) == numbers


@pytest.mark.parametrize("cells", [["1.234", "987"], ["1,234", "987"], ["1.5", "1,234"], ["1.5", "2,5"]])
@pytest.mark.parametrize("separator", [";", "\t"])
def test_a_doubtful_mark_is_refused(write, cells, separator):
    with pytest.raises(InputError, match=r"Column 'R' has .* for person 1.*--decimal"):
        read_column(write(column(cells, separator)))


def test_other_columns_confirm_a_decimal_mark_but_not_thousands(write):
    assert read_column(write("ID;T;R\n1;0,5;1,234\n1;1;2,345")) == [1.234, 2.345]
    with pytest.raises(InputError, match="--decimal"):
        read_column(write('ID,T,R\n1,"0,5",1.234\n1,1,2.345'))


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=5), st.sampled_from(".,"))
def test_numbers_survive_being_written(numbers, mark):
    text = pd.Series([repr(number).replace(".", mark) for number in numbers], dtype="str")
    assert parse_numbers(text, mark).tolist() == numbers


def test_short_rows_are_padded_with_a_warning(write):
    with pytest.warns(FitWarning, match=r"fewer than 4 cells \(line 3\)"):
        data = read_data(write("ID,T,R,M\n1,0,1,5\n1,1,2\n1,2,4,3\n"), ["R", "M"], "T", "ID")
    np.testing.assert_array_equal(data.values[0], [[1, 5], [2, np.nan], [4, 3]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("ID,T,R\n", "no rows"),
        (b"PK\x03\x04\x00\x01 not text at all", "not a text table"),
        ("ID,T,R\n1,0,2,5\n1,1,3,5\n", "Line 2, which begins with '1', has 4 cells where 3"),
        ("ID T R\n1 0 2\n1 3\n", "Line 3, which begins with '1', has 2 cells where 3"),
        ('ID,T,R,note\n1,0,1,"oops\n1,1,2,\n1,2,3,\n', "quotation marks"),
        ('ID,T,R,note\n1,0,1,"oops\n1,1,2,"again\n1,2,3,\n', "quotation marks"),
        ("ID,T,R,R\n1,0,1,2\n", "More than one column is called 'R'"),
        ("ID,T,R\n1,0,0x10\n1,1,2\n", "not a number"),
    ],
)
def test_broken_files(write, content, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_column(write(content))


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(InputError, match="There is no file"):
        read_column(tmp_path / "absent.csv")
