import csv
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from fairminmax.data.files.tables import read_table
from fairminmax.data.files.writing import table_writer, write_table
from fairminmax.errors import InputError


def written(frame, path, **options):
    write_table(frame, path)
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.reader(stream, **options))


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", " =A1", "\uff1dA1", "-A1"])
@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_formulas_in_cells_and_headers_become_text(tmp_path, text, dtype):
    frame = pd.DataFrame({text: [text]}, dtype=dtype)
    assert written(frame, tmp_path / "out.csv") == [[f"'{text}"]] * 2


@pytest.mark.parametrize("text", ["a;=A1", "a\t=A1", "a\r=A1", "\t=A1", "-1;=A1"])
def test_no_formula_appears_when_a_spreadsheet_splits_on_another_separator(tmp_path, text):
    for delimiter in ",;\t":
        rows = written(
            pd.DataFrame({"n": [1], "x": [text]}), tmp_path / "o.csv", delimiter=delimiter
        )
        assert not any(cell.lstrip().startswith("=") for row in rows for cell in row)


def test_numbers_and_plain_text_are_untouched(tmp_path):
    texts = ["-5", "-1.200,75", "+3e-4", "-12%", "-", "a-b", "a; -5", "Zoë", "007"]
    rows = written(pd.DataFrame({"text": texts, "number": -1.5}), tmp_path / "out.csv")
    assert rows[1:] == [[text, "-1.5"] for text in texts]


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz"])
def test_cells_written_back_read_as_before(tmp_path, name):
    (tmp_path / "in.csv").write_text("id;=sum;sign\n007;1.200,5;-ve\n008;?;+ve\n")
    table = read_table(tmp_path / "in.csv")
    write_table(table.cells, tmp_path / name)
    pd.testing.assert_frame_equal(read_table(tmp_path / name).frame, table.frame)


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.csv.zip"])
def test_an_interrupted_write_leaves_the_old_file(tmp_path, name):
    def interrupted():
        with table_writer(tmp_path / name) as write:
            write(pa.table({"a": [1]}))
            raise KeyboardInterrupt

    (tmp_path / name).write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(
    ("name", "reader"),
    [
        ("o.csv.bz2", pd.read_csv),
        ("o.CSV.zip", pd.read_csv),
        ("o.tsv.xz", pd.read_table),
        ("o.jsonl.gz", lambda path: pd.read_json(path, lines=True)),
        ("o.json", pd.read_json),
        ("o.parquet", pd.read_parquet),
        ("o.feather", pd.read_feather),
    ],
)
def test_the_name_decides_the_format(tmp_path, name, reader):
    frame = pd.DataFrame({"n": [1, 2, 3], "x": [0.5, None, 2.0], "t": ['a,"b"', "c\nd", "é\t"]})
    with table_writer(tmp_path / name) as write:
        write(pa.Table.from_pandas(frame[:1]))
        write(pa.Table.from_pandas(frame[1:]))
    pd.testing.assert_frame_equal(reader(tmp_path / name), frame)
    if name.endswith("zip"):
        with zipfile.ZipFile(tmp_path / name) as archive:
            assert archive.namelist() == ["o.CSV"]


@pytest.mark.parametrize("name", ["o.xlsx", "o.dta", "o.csv.zst", "o.csv.tar.gz", "o.parquet.gz"])
def test_a_format_that_is_not_written_is_refused(tmp_path, name):
    with pytest.raises(InputError, match="End its name in"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
    assert not list(tmp_path.iterdir())


def test_a_place_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / "file" / "out.csv")
