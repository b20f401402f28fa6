import bz2
import csv
import datetime
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from fairminmax.data import read_table
from fairminmax.errors import InputError

CLEAN = """\
id,city,sex,age,income,joined,plan,paid
007,Zürich,F,34,12691.51,2024-01-15,None,yes
008,"Paris, 5e",M,51,980.25,2024-02-03,Basic,no
009,Zürich,M,,45000.5,2023-11-28,Basic,yes
010,Málaga,F,29,-1200.75,2024-03-09,None,no
"""
ROWS = list(csv.reader(io.StringIO(CLEAN)))
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "008", "009", "010"],
        "city": ["Zürich", "Paris, 5e", "Zürich", "Málaga"],
        "sex": ["F", "M", "M", "F"],
        "age": [34, 51, np.nan, 29],
        "income": [12691.51, 980.25, 45000.5, -1200.75],
        "joined": np.array(["2024-01-15", "2024-02-03", "2023-11-28", "2024-03-09"], "M8[s]"),
        "plan": ["None", "Basic", "Basic", "None"],
        "paid": ["yes", "no", "yes", "no"],
    }
)


def saved(delimiter=",", quoting=csv.QUOTE_MINIMAL, **columns):
    rows = pd.DataFrame(ROWS[1:], columns=ROWS[0]).assign(**columns)
    return rows.to_csv(index=False, sep=delimiter, quoting=quoting, lineterminator="\n")


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def old_workbook(rows):
    book, stream = xlwt.Workbook(), io.BytesIO()
    sheet, date = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YY")
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, *[date] * isinstance(cell, datetime.date))
    book.save(stream)
    return stream.getvalue()


def zipped(*names):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name in names:
            archive.writestr(name, CLEAN)
    return stream.getvalue()


TYPED = [ROWS[0], *EXPECTED.astype(object).where(EXPECTED.notna(), None).to_numpy().tolist()]
SAME = {
    "clean": CLEAN,
    "semicolons": saved(";"),
    "tabs": saved("\t"),
    "bars": saved("|"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "spaces after commas": CLEAN.replace(",", ", "),
    "spaces in the header": CLEAN.replace("id,city,", " id ,city\xa0,"),
    "separator hint": "sep=;\n" + saved(";"),
    "decimal commas": saved(";", income=["12.691,51", "980,25", "45.000,5", "-1.200,75"]),
    "thousands commas": saved(income=["12,691.51", "980.25", "45,000.5", "(1,200.75)"]),
    "thousands spaces": saved(";", income=["12\xa0691,51", "980,25", "45 000,5", "1 200,75-"]),
    "currency": saved(income=["$12'691.51", "980.25 €", "4.50005E4", "\u2212$1200.75"]),
    "day first": saved(joined=["15/01/2024", "03/02/2024", "28/11/2023", "09/03/2024"]),
    "month first": saved(joined=["1/15/2024", "2/3/2024", "11/28/2023", "3/9/24"]),
    "dotted dates": saved(joined=["15.01.2024", "3.2.2024", "28.11.23", "09.03.2024"]),
    "named months": saved(joined=["15 Jan 2024", "Feb 3, 2024", "28-Nov-23", "9 March 2024"]),
    "spellings": saved(sex=["F", "M ", " M", "F"], paid=["yes", "no", "YES", "no."]),
    "loose accents": CLEAN.replace("ü", "u\u0308", 1),
    **{
        f"missing as {word}": saved(age=["34", "51.0", word, "29"])
        for word in ("?", "NA", "N/A", " ", "-", "NULL", "#DIV/0!")
    },
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.encode("cp1252"),
    "one cp1252 byte": CLEAN.encode().replace("á".encode(), b"\xe1"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r").rstrip(),
    "title": "Loans, 2024\n\n" + CLEAN,
    "padded title": "Loans;;;;;;;\nExported;2024-05-01;;;;;;\n;;;;;;;\n" + saved(";"),
    "grouped header": "who,who,who,who,money,,,result\n" + CLEAN,
    "units": CLEAN.replace("paid\n", "paid\n,,,years,EUR,,,\n"),
    "empty rows": CLEAN.replace("\n", "\n \n,,,,,,,\n"),
    "empty last column": CLEAN.replace("\n", ",\n"),
    "totals and a remark": CLEAN + "Total,,,114,57471.51,,,\n\nSource: the ledger\n",
    "header repeated": CLEAN.replace("009", CLEAN.splitlines()[0] + "\n009"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zip": zipped("loans.csv"),
    "xlsx": workbook(data=TYPED),
    "xlsx of text": workbook(data=ROWS),
    "xlsx with a title": workbook(about=[["Read me"]], data=[["Loans"], [], *TYPED]),
    "xlsx gzipped": gzip.compress(workbook(data=TYPED)),
    "xls": old_workbook(TYPED),
    "parquet": EXPECTED.to_parquet(),
    "parquet with an index": EXPECTED.astype({"sex": "category"})
    .set_axis([7, 1, 5, 2])
    .to_parquet(),
}


@pytest.mark.parametrize("form", SAME)
def test_every_way_of_saving_gives_the_same_frame(read, form):
    table = read(SAME[form])
    pd.testing.assert_frame_equal(table.frame, EXPECTED, check_exact=True)
    assert table.cells.shape == EXPECTED.shape


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("title", "header is on line 3"),
        ("units", "Line 2 gives units"),
        ("totals and a remark", "Line 6 holds totals"),
        ("header repeated", "from line 4, repeat the header"),
        ("cp1252", "read as cp1252, which gives 'Zürich' on line 2"),
        ("spellings", "'YES' with 'yes'"),
        ("xlsx with a title", "sheet 'data'"),
    ],
)
def test_what_was_guessed_or_skipped_is_noted(read, form, note):
    assert note in " ".join(read(SAME[form]).notes)
    assert read(CLEAN).notes == []


def test_cells_are_kept_as_typed(read):
    cells = read(SAME["decimal commas"].replace("yes", "Yes ", 1)).cells
    assert cells.iloc[0].tolist()[::4] == ["007", "12.691,51"]
    assert cells["paid"].tolist() == ["Yes ", "no", "yes", "no"]


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("cp1252", ["São Paulo", "Besançon", "Ålesund", "£5", "it\u2019s"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk", "Białystok", "Częstochowa"]),
        ("cp1251", ["Москва", "Новосибирск", "женщина", "мужчина", "Казань"]),
        ("cp1253", ["Αθήνα", "Θεσσαλονίκη", "γυναίκα", "άνδρας", "Πάτρα"]),
        ("cp932", ["東京都", "おおさか", "女性です", "男性です", "さっぽろ"]),
    ],
)
def test_windows_code_pages_are_recognised(read, page, words):
    content = ("word,n\n" + "".join(f"{word},1\n" for word in words)).encode(page)
    assert read(content).frame["word"].tolist() == words
    named = read(content, encoding=page)
    assert (named.frame["word"].tolist(), named.notes) == (words, [])


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("x;y\n1.234;a\n", {"decimal": ","}, 1234),
        ("x;y\n1.234;a\n", {"decimal": "."}, 1.234),
        ("x;y\n1.234;0,5\n", {}, 1234),
        ("x;y\n1,234;0,5\n", {}, 1.234),
        ("x;y\n1,234;0.5\n", {}, 1234),
        ("x;y\n1.234;a\n1.5;b\n", {}, 1.234),
        ("x;y\n1.234;a\n1.234.567;b\n", {}, 1234),
        ("x,y\n1.234,a\n", {}, 1.234),
        ("x,y\n12.3%,a\n", {}, 0.123),
        ("x,y\n9007199254740993,a\n", {}, 9007199254740993),
        ("x,y\nTRUE,a\nfalse,b\n", {}, True),
        ("x,y\n0x10,a\n5,b\n", {}, "0x10"),
        ("x,y\n3.1.12,a\n", {}, "3.1.12"),
        ('x,y\n"two\nlines, too",a\n', {}, "two lines, too"),
        ('x,y\n"Big" Al,a\n', {}, "Big Al"),
        ("x y\n5  a\n", {"delimiter": "space"}, 5),
        ("x,y\n01/02/2024,a\n", {"date_order": "dmy"}, pd.Timestamp("2024-02-01")),
        ("x,y\n01/02/2024,a\n", {"date_order": "mdy"}, pd.Timestamp("2024-01-02")),
        ("x,y\n01/02/2024,13/02/2024\n", {}, pd.Timestamp("2024-02-01")),
        ("x,y\n2024-01-02T03:00:00+01:00,a\n", {}, pd.Timestamp("2024-01-02 02:00Z")),
        ("made by,me\nx,y\n5,a\n", {"header_row": 2}, 5),
        pytest.param(workbook(a=[["x", "y"], [1.234, "0,5"]]), {}, 1.234, id="stored number"),
        pytest.param(workbook(a=ROWS, b=[["x", "y"], [5, 6]]), {"sheet": "B"}, 5, id="sheet"),
    ],
)
def test_an_option_or_the_rest_of_the_file_settles_a_value(read, content, options, value):
    assert read(content, **options).frame["x"].tolist()[0] == value


def test_a_convention_proved_late_in_a_long_file_still_counts(read):
    frame = read("x;y\n" + "1.234;7\n" * 3000 + "1.234;0,5\n").frame
    assert (set(frame["x"]), frame["y"].iloc[-1]) == ({1234}, 0.5)


def test_spellings_do_not_depend_on_the_order_of_rows(read):
    rows = ["Yes,1\n", "yes,2\n", "no,3\n"]
    for order in (rows, rows[::-1]):
        assert set(read("x,y\n" + "".join(order)).frame["x"]) == {"yes", "no"}


def test_a_word_among_numbers_is_kept_and_noted(read):
    table = read("x;y\n1,5;a\n2,5;b\n3+;c\n")
    assert table.frame["x"].tolist() == ["1.5", "2.5", "3+"]
    assert table.notes[0].startswith("In column 'x', '3+' is not a number")


def test_columns_get_names_of_their_own(read):
    assert list(read(",a,a\n0,x,y\n1,x,z\n").frame) == ["Unnamed: 0", "a", "a (2)"]
    assert read("5,a\n6,a\n", header_row=0).frame["column_1"].tolist() == [5, 6]
    assert list(read("land,2020,2021\nNL,5,6\nBE,7,8\n").frame) == ["land", "2020", "2021"]


def test_sparse_and_short_rows_are_kept(read):
    table = read("a,b,c\n1,,\n2,x,y\n3,x\n4,,\n")
    assert table.frame["a"].tolist() == [1, 2, 3, 4]
    assert "from line 4, have fewer cells" in table.notes[0]


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        ("", {}, "is empty"),
        ("\n ,\n", {}, "is empty"),
        ("a,b\n", {}, "no rows"),
        ("a;b\n5;x\n1.234;y\n", {}, r"line 3, '1\.234' in column 'a'.*--decimal"),
        ('a,b\n"1,234",x\n', {}, "line 2, '1,234'.*--decimal"),
        ("a,b\n01/02/2024,x\n", {}, "line 2, '01/02/2024'.*--date-order"),
        ("a,b\n1,x\n2,y\n2,5,y\n", {}, "Line 4 has 3 cells but the header has 2"),
        ('a,b\n1,x\n"2,y\n3,z\n', {}, "Line 3 opens a quote"),
        ("39,Private,no\n50,Private,no\n", {}, "Line 1 looks like data.*--header-row 0"),
        (b"a,b\n\xfc,1\n", {"encoding": "utf-8"}, "Line 2 is not valid utf-8"),
        ("a,b\n1,2\n", {"encoding": "klingon"}, "no encoding 'klingon'"),
        ("a,b\n1,2\n", {"delimiter": "::"}, "one character"),
        ("a,b\n1,2\n", {"decimal": "x"}, "--decimal must be"),
        ("a,b\n1,2\n", {"sheet": "data"}, "--sheet has no effect"),
        ("<html><table>", {}, "This is HTML"),
        (bytes(range(256)), {}, "not a table"),
        ("a," * 20_001, {}, "limit is 20,000"),
        (SAME["gzip"][:50], {}, "cut short"),
        (SAME["xlsx"][:500], {}, "cut short"),
        (SAME["xls"][:500], {}, "cannot be opened"),
        (SAME["parquet"][:500], {}, "Parquet file is damaged"),
        (zipped("a.csv", "b.csv"), {}, "holds 2 files"),
        (workbook(), {}, "is empty"),
        (workbook(a=ROWS, b=ROWS), {}, r"\['a', 'b'\]. Choose one with --sheet"),
        (SAME["xlsx"], {"sheet": "nope"}, "no sheet 'nope'"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_unclear_or_broken_file_gets_a_message(read, content, options, cause):
    with pytest.raises(InputError, match=cause):
        read(content, **options)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_a_file_over_the_limit_is_refused_packed_or_not(read, monkeypatch, pack):
    monkeypatch.setattr("fairminmax.data.files.content.MAX_BYTES", 1000)
    with pytest.raises(InputError, match="which is the limit"):
        read(pack(b"a,b\n" * 1000))


def test_a_path_that_is_no_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"typo\.csv: There is no such file"):
        read_table(tmp_path / "typo.csv")
    with pytest.raises(InputError, match="is a folder"):
        read_table(tmp_path)
