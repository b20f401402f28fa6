"""Each guess is right, announced, saved, the same for a DataFrame, and can be overruled."""

import ast
import json
import re
import shlex

import numpy as np
import pandas as pd
import pytest

from fairminmax.cli.options import read_file
from fairminmax.data import read_table
from fairminmax.encoders.table.cells.partial_dates import guess_latest_year
from fairminmax.encoders.table.cells.reading import RELEASE_0_1
from fairminmax.encoders.table.schema import TableSchema
from fairminmax.errors import FairMinMaxWarning, InputError
from fairminmax.groups.group_coder import GroupCoder
from fairminmax.groups.spellings import value_text

MANY = [str(number) for number in range(20, 60)]
DAY = pd.Timestamp
# A column's name and cells, what its first cell means, and a part of the note on that.
GUESSES = {
    "century": ("born", ["03/15/50", "03/15/99"], DAY("1950-03-15"), "1950 to 1999"),
    "month name": ("dob", ["16-Mar-39", "21-Jan-56"], DAY("1939-03-16"), "1939 to 1956"),
    "serial": ("start date", ["45323", "45400", "NA"], DAY("2024-02-01"), "day numbers"),
    "compact": ("date", ["20240201", "20231231"], DAY("2024-02-01"), "YYYYMMDD"),
    "year-month": ("x", ["2019-04", "2020-11"], DAY("2019-04-01"), "months or quarters"),
    "named month": ("x", ["Dec-2011", "May-2005"], DAY("2011-12-01"), "months or quarters"),
    "quarter": ("x", ["2019Q2", "2020 Q1"], DAY("2019-04-01"), "months or quarters"),
    "real": ("x", ["R$ 1.120,50", "R$ 7,25"], 1120.5, "without the 'R$'"),
    "code": ("x", ["-300 USD", "5 USD"], -300, "without the 'USD'"),
    "unit": ("x", ["70kg", "81.5 kg"], 70, "without the 'kg'"),
    "plural": ("x", ["1 year", "2 years", "3 years"], 1, "without the 'years'"),
    "percent": ("x", ["5%", "7.5%"], 0.05, "5% is 0.05"),
    "sentinel": ("x", ["999", "999", *MANY], np.nan, "999 cannot belong"),
    "negative": ("x", ["-9", "-9", *MANY], np.nan, "-9 cannot belong"),
    "no answer": ("x", ["unknown", "1", "2"], np.nan, "'unknown' stood among numbers"),
    "letter": ("x", ["N", *MANY * 5], np.nan, "'N' stood among numbers"),
    "missing word": ("x", ["NA", "YES", "NO"], np.nan, "'NA' was read as a missing value"),
    "full stop": ("x", [".", "F", "M"], np.nan, "'.' was read as a missing value"),
    "region": ("x", ["NA", "EU", "SA"], "NA", "read as one of them"),
}


@pytest.fixture
def file(tmp_path):
    def file(columns, encoding="utf-8"):
        frame = pd.DataFrame(columns).assign(other=lambda rows: np.arange(len(rows)) + 0.5)
        frame.to_csv(tmp_path / "t.csv", index=False, encoding=encoding)
        return tmp_path / "t.csv"

    return file


def same(value, expected):
    return value == expected or (pd.isna(value) and pd.isna(expected))


def saved(schema):
    return TableSchema.from_dict(json.loads(json.dumps(schema.to_dict(), allow_nan=False)))


def python_remedy(sentence):
    option, value = re.search(r"in Python, (\w+)=([\[{].*?)\)", sentence).groups()
    return {option: ast.literal_eval(value)}


@pytest.mark.parametrize("guess", GUESSES)
def test_a_guess_is_announced_saved_and_alike_for_a_dataframe(file, guess):
    name, cells, first, note = GUESSES[guess]
    table = read_table(path := file({name: cells}))
    assert same(table.frame[name][0], first)
    assert [note in each for each in table.notes] == [True]

    raw = pd.read_csv(path, keep_default_na=False)
    from_file, from_frame = saved(TableSchema.fit(table.frame)), saved(TableSchema.fit(raw))
    assert table.notes[0] in (*from_frame.guesses, *from_frame.warnings)
    expected = from_file.transform(table.frame)
    for schema in (from_file, from_frame):
        np.testing.assert_array_equal(schema.transform(raw), expected)
        np.testing.assert_array_equal(schema.transform(raw[:1]), expected[:1])
        # One row alone proves nothing, so only the saved reading can give its meaning.
        alone = read_table(file({name: cells[:1]}), like=schema.reading)
        assert same(alone.frame[name][0], first)
        assert alone.notes == []


@pytest.mark.parametrize("guess", [g for g in GUESSES if g not in ("century", "month name")])
def test_the_remedy_in_a_note_overrules_the_guess(file, guess):
    name, cells, first, _ = GUESSES[guess]
    (note,) = read_table(path := file({name: cells})).notes
    flag, value = shlex.split(re.search(r"give --(.*) \(in Python", note)[1])
    table = read_file(path, **{flag: [value]})
    assert not same(table.frame[name][0], first)
    assert guess == "region" or value_text(table.frame[name][0]).strip('"') == cells[0]

    raw = pd.read_csv(path, keep_default_na=False)
    by_flag, in_python = TableSchema.fit(table.frame), TableSchema.fit(raw, **python_remedy(note))
    assert by_flag.columns == in_python.columns
    assert in_python.warnings == ()
    np.testing.assert_array_equal(in_python.transform(raw), by_flag.transform(table.frame))


@pytest.mark.parametrize(
    ("name", "years", "span"),
    [
        ("born", range(18, 88), (1918, 1987)),
        ("born", [50, 85, 20], (1950, 2020)),
        ("birth date", range(100), (1926, 2025)),
        ("due", range(20, 45), (2020, 2044)),
        ("expires", [27, 30], (2027, 2030)),
        ("sold", [98, 99, 0, 3], (1998, 2003)),
        ("built", range(20, 90), (1920, 1989)),
    ],
)
def test_two_digit_years_get_the_likeliest_century(name, years, span):
    latest = guess_latest_year(name, years, now=2025)
    full = [latest - (latest - year) % 100 for year in years]
    assert (min(full), max(full)) == span


def test_the_century_can_be_chosen_and_is_kept(file):
    table = read_table(file({"x": ["03/15/05", "03/15/10"]}), latest_year=1950)
    assert (table.frame["x"][0].year, table.notes) == (1905, [])
    assert read_table(file({"x": ["01/02/20"]}), like=table.reading).frame["x"][0] == DAY(
        "1920-01-02"
    )


def test_saved_conventions_settle_new_values_unless_the_new_file_proves_others(file):
    reading = read_table(file({"a": ["1,5"], "b": ["13/01/2024"], "c": ["14/01/2024"]})).reading
    new = {"a": ["1,234"], "b": ["01/02/2024"]}
    like = read_table(file(new), like=reading).frame
    assert (like["a"][0], like["b"][0].month) == (1.234, 2)
    assert read_table(file(new | {"c": ["01/31/2024"]}), like=reading).frame["b"][0].month == 1


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("gbk", ["男", "女"]),
        ("gbk", ["北京", "本科", "高中", "广东"]),
        ("gbk", ["已婚", "未婚", "上海市", "工程师"]),
        ("cp949", ["남", "여"]),
        ("cp949", ["서울특별시", "부산", "대학교 졸업", "회사원"]),
    ],
)
def test_chinese_and_korean_are_told_apart(file, page, words):
    assert read_table(file({"x": words}, page)).frame["x"].tolist() == words


def test_the_code_page_is_saved_for_files_too_short_to_show_it(file):
    frame = read_table(
        file({"x": ["Łódź", "Wrocław", "Gdańsk"]}, "cp1250"), encoding="cp1250"
    ).frame
    reading = saved(TableSchema.fit(frame[:2])).reading
    assert read_table(file({"x": ["Gdańsk"]}, "cp1250"), like=reading).frame["x"][0] == "Gdańsk"


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("x", ["A11", "A12"]),
        ("x", ["1st", "2nd", "3rd"]),
        ("x", ["< 1 year", "2 years", "3 years", "4 years", "10+ years"]),
        ("x", ["500", "5k", "7k"]),
        ("x", ["735-739", "715-719"]),
        ("x", ["2011-12", "2012-13"]),
        ("paid to date", [45323, 45400]),
        ("birth weight", [3100, 3900]),
        ("x", [0, 4000, 41310, 99999, 99999]),
        ("x", [-1, -1, 0, 1, 2, 3]),
        ("zip", [10001, 10002, 10003, 99999, 99999]),
    ],
)
def test_what_only_resembles_a_guess_is_left_as_it_is(file, name, cells):
    assert read_table(file({name: cells})).frame[name].tolist() == cells


def test_mixed_or_changed_units_are_never_taken_as_one():
    mixed = pd.DataFrame({"x": [f"{n} {'kg' if n % 3 else 'lb'}" for n in range(40)] * 5})
    assert "'kg', 'lb' are mixed" in TableSchema.fit(mixed).warnings[0]
    schema = TableSchema.fit(pd.DataFrame({"x": ["70 kg", "80 kg"], "y": ["$5", "$6"]}))
    new = pd.DataFrame({"x": ["154 lb"], "y": ["€5"]})
    with pytest.warns(FairMinMaxWarning, match="'154 lb'"):
        assert np.isnan(schema.transform(new)[0, 0])
    assert "was in $ in training" in schema.drift(new)[0]


def test_a_short_word_among_few_numbers_is_missing_only_if_many_columns_have_it(file):
    cells = ["N", "1", "2"]
    assert read_table(file({"a": cells})).frame["a"].tolist() == cells
    table = read_table(file(dict.fromkeys("abc", cells)))
    assert table.frame.iloc[0, :3].isna().all()
    assert [note[:24] for note in table.notes] == ["In columns 'a', 'b', 'c'"]


def test_a_region_called_na_is_a_group_unless_it_is_said_to_be_missing(file):
    path = file({"region": ["NA", "EU", None, "SA"]})
    names = ["region=EU", "region=NA", "region=SA", "region missing"]
    assert GroupCoder.fit(read_table(path).frame["region"]).names == names
    assert "region=NA" not in GroupCoder.fit(read_table(path, missing=["NA"]).frame["region"]).names


def test_a_row_of_questions_is_not_data(tmp_path):
    rows = "".join(f"{n},{'FM'[n % 2]},{n % 2}\n" for n in range(9))
    ids = ",".join(f'"{{""ImportId"":""Q{n}""}}"' for n in range(3))
    (path := tmp_path / "t").write_text(f"age,sex,y\nYour age,Your sex,Did you buy?\n{ids}\n{rows}")
    table = read_table(path)
    assert table.frame["age"].tolist() == list(range(9))
    assert table.notes[0].startswith("Line 2 describes the columns")
    path.write_text(f"age,sex,y\nunknown,F,refused\n{rows}")
    assert len(read_table(path).frame) == 10


def test_a_column_can_be_left_exactly_as_written(file):
    texts = ["NA", "Great.", "great", "two  spaces\nand a line", "007", "01/02/2024"]
    assert (
        read_table(file({"Review": texts}), as_written=["review"]).frame["Review"].tolist() == texts
    )


def test_a_schema_of_release_0_1_guesses_nothing_new(file):
    columns = {"a": ["70 kg", "80 kg"], "b": ["2019-04", "2019-05"], "c": ["NA", "EU"]}
    frame = read_table(file(columns | {"d": ["3/15/50", "3/15/99"]}), like=RELEASE_0_1).frame
    assert frame.iloc[0].fillna("missing").tolist()[:4] == [
        "70 kg",
        "2019-04",
        "missing",
        DAY("2050-03-15"),
    ]
    column = {"kind": "category", "name": "a", "levels": ["70 kg", "80 kg"], "pooled": []}
    note = {"column": "a", "kind": "category", "action": "used as a category with 2 values"}
    schema = TableSchema.from_dict({"columns": [column], "notes": [note], "named": True})
    assert saved(schema).transform(frame).tolist() == [[0], [1]]


def test_a_reading_is_forgotten_for_a_column_that_was_converted_since(file):
    frame = read_table(file({"when": ["2019-04", "2029-05"]})).frame
    frame["when"] = [4000, 7000]
    assert TableSchema.fit(frame).transform(frame)[:, 0].tolist() == [4000, 7000]


def test_an_array_takes_overrides_by_position():
    X = np.array([[1, -5.0], [3, 2.5], [7, 4]])
    schema = saved(TableSchema.fit(X, categorical=[0], missing=[-5]))
    np.testing.assert_array_equal(schema.transform(X), [[0, np.nan], [1, 2.5], [2, 4]])


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"categorical": "jbo"}, "Did you mean 'job'"),
        ({"categorical": ["job"], "numeric": ["Job"]}, "both categorical and numeric"),
        ({"numeric": ["job"]}, "'cook' in column 'job' is not a number"),
        ({"categorical": [True]}, "not as a mask"),
    ],
)
def test_an_override_that_cannot_hold_is_refused(overrides, cause):
    with pytest.raises(InputError, match=cause):
        TableSchema.fit(pd.DataFrame({"job": ["cook", "nurse"]}), **overrides)


ROWS = np.arange(400)
SERIALS = 700_000_001 + ROWS * 99_991


@pytest.mark.parametrize(
    ("name", "values", "kind", "shared"),
    [
        ("patient_id", ROWS // 8, "id", True),
        ("Subject", [f"S{n}" for n in ROWS // 10], "id", True),
        ("Subject", [f"S{n}" for n in ROWS // 20], "category", False),
        ("shop_id", ROWS // 8, "id", True),
        ("CLIENTNUM", SERIALS, "id", False),
        ("anything", SERIALS, "id", False),
        ("Last Name", [f"name {n}" for n in ROWS // 8], "name", False),
        ("shop_id", ROWS // 80, "category", False),
        ("product name", [f"name {n}" for n in ROWS // 8], "category", False),
        ("page number", ROWS // 8, "number", False),
        ("seconds", SERIALS + 10**9, "number", False),
        ("price index", ROWS * 97, "number", False),
        ("income", SERIALS, "number", False),
        ("arrival", [f"{n // 60:02}:{n % 60:02}" for n in ROWS * 3], "number", False),
        ("paid", [f"{'about ' * (n < 30)}{n}.25" for n in range(400)], "number", False),
        ("Last Name", pd.Categorical([f"name {n}" for n in ROWS // 8]), "category", False),
        ("race", ROWS % 5, "number", False),
    ],
)
def test_ids_and_names_are_left_out_unless_asked_for(name, values, kind, shared):
    rows = pd.DataFrame({name: values, "other": ROWS / 7})
    schema = TableSchema.fit(rows)
    assert schema.notes[0].kind == kind
    assert [f"--split-by {name}" in each for each in schema.warnings] == [shared] * (kind == "id")
    if kind in ("id", "name") or name == "race":
        (sentence,) = (*schema.warnings, *schema.guesses)
        overruled = TableSchema.fit(rows, **python_remedy(sentence)).notes[0]
        assert overruled.used
        assert overruled.kind != kind


def test_a_dataframe_is_not_stopped_by_an_ambiguous_value_but_warned_of():
    rows = pd.DataFrame({"a": ["1,234", "2,500"], "b": ["01/02/2024", "01/03/2024"]})
    schema = TableSchema.fit(rows)
    assert schema.transform(rows)[:, :2].tolist() == [[1234, 0], [2500, 1]]
    assert [sentence[:14] for sentence in schema.warnings] == ["In column 'a',", "In column 'b',"]
    typed = TableSchema.fit(rows.assign(a=[1234, 2500], b=pd.to_datetime(rows["b"])))
    assert typed.drift(rows) == list(schema.warnings)


def test_pythons_own_numbers_ignore_the_decimal_mark_of_text():
    rows = pd.DataFrame({"a": ["1,5", "2,5"], "b": [1.234, 2.345]}, dtype=object)
    schema = TableSchema.fit(rows)
    assert schema.transform(rows.assign(a=rows["b"]))[0].tolist() == pytest.approx([1.234] * 2)


def test_day_numbers_among_dates_are_dates(file):
    frame = read_table(file({"x": ["45323", "2024-02-02"]})).frame
    assert frame["x"].tolist() == [DAY("2024-02-01"), DAY("2024-02-02")]


@pytest.mark.parametrize(
    ("form", "flag"), [("cats/{}.JPG", "--image x"), ("这家店的汤很好喝第{}天", "--text x")]
)
def test_images_and_texts_without_spaces_are_no_ids(form, flag):
    schema = TableSchema.fit(pd.DataFrame({"x": map(form.format, ROWS), "other": ROWS / 7}))
    assert (flag in schema.guesses[0], schema.warnings) == (True, ())
