"""What a format declares is obeyed, and no row or cell of a sound file is lost."""

import csv
import gzip
import io

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

from fairminmax.data import read_table
from fairminmax.data.files import content
from fairminmax.errors import InputError


@pytest.mark.parametrize("closed", [True, False])
def test_a_quote_in_an_unquoted_tsv_is_a_character(read, closed):
    texts = [f"soup {n}, cold" for n in range(300)]
    texts[220], texts[221] = '"it starts', 'a pizza of 12"' if closed else '"Big" Al'
    rows = "".join(f"{text}\t{n}\n" for n, text in enumerate(texts))
    table = read(f"text\tn\n{rows}", as_written=["text"])
    assert table.frame["text"].tolist() == texts
    assert "quotes" in table.notes[0]


def test_a_quoted_tsv_keeps_its_line_ends_and_a_csv_names_rows_that_a_quote_joins(read):
    frame = pd.DataFrame({"text": ['a "b"\nc', "d\te"], "n": [1, 2]})
    table = read(frame.to_csv(sep="\t", index=False), as_written=["text"])
    assert (table.frame["text"].tolist(), table.notes) == (frame["text"].tolist(), [])
    (note,) = read('a,b,c,d\n"x,1,1,1\ny,2,2,2\nz",3,3,3\nw,4,4,4\n').notes
    assert "joins lines 2 to 4" in note


@pytest.mark.parametrize("form", ["soup {}; we left", "soup on day {}", "a|b {}, c"])
@pytest.mark.parametrize("expected", [["review"], None])
def test_one_column_of_texts_keeps_its_header(read, form, expected):
    frame = pd.DataFrame({"review": [form.format(n) for n in range(30)]})
    table = read(frame.to_csv(index=False), as_written=expected)
    assert table.cells.review.tolist() == frame.review.tolist()


def test_an_empty_text_in_one_column_is_a_row(read):
    table = read('review\n""\ngood\n""\n\n', as_written=["review"])
    assert table.cells.review.tolist() == ["", "good", ""]


def test_a_long_cell_is_read_and_pythons_limit_is_left_alone(read):
    limit, text = csv.field_size_limit(), "so, " * 50_000
    assert read(f'text,n\n"{text}",1\nb,2\n', as_written=["text"]).frame.text[0] == text
    assert csv.field_size_limit() == limit


def test_lists_stay_lists(read):
    frame = pd.DataFrame({"about": [["a", "b"], [], None], "n": [1, 2, 3]})
    for saved in frame.to_json(orient="records", lines=True), frame.to_parquet():
        assert read(saved).frame.about.tolist() == frame.about.tolist()


def test_merged_cells_hold_their_value(read):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    rows = [
        ["Loans"],
        ["region", "q1", "q2"],
        ["North", 1, 2],
        [None, 3],
        ["South", 5, 6],
        [None, 7],
    ]
    for row in rows:
        book.active.append(row)
    for cells in "A1:C1", "A3:A4", "B4:C4", "A5:A6":
        book.active.merge_cells(cells)
    book.save(saved)
    table = read(saved.getvalue())
    assert table.frame.region.tolist() == ["North", "North", "South", "South"]
    assert table.frame.q2.fillna(0).tolist() == [2, 3, 6, 0]
    assert "Merged" in table.notes[-1]


def test_arff_declares_dates_and_values(read):
    header = "@relation r\n@attribute d date \"MM.dd.yy 'at' HH\"\n@attribute c {NA,low}\n@data\n"
    frame = read(header + "'03.01.20 at 09',NA\n?,?\n'04.01.20 at 09',low\n").frame
    assert frame.d[0] == pd.Timestamp("2020-03-01 09:00")
    assert frame.isna().sum().tolist() == [1, 1]
    with pytest.raises(InputError, match=r"line 5, '13\.01\.20 at 09' in column 'd' is no date"):
        read(header + "'13.01.20 at 09',low\n")


@pytest.mark.parametrize(
    ("writer", "form", "count"),
    [
        ("write_dta", "%tdDD/NN/CCYY", 21915),
        ("write_dta", "%tcDDmonCCYY_HH:MM", 21915 * 86_400_000),
        ("write_dta", "%tw", 60 * 52),
        ("write_dta", "%tm", 60 * 12),
        ("write_dta", "%tq", 60 * 4),
        ("write_sav", "MOYR8", 13_797_216_000),
        ("write_xport", "MONYY7", 21915),
    ],
)
def test_any_display_format_of_dates_gives_dates(tmp_path, writer, form, count):
    frame = pd.DataFrame({"seen": [float(count), None], "n": [1, 2]})
    getattr(pyreadstat, writer)(frame, str(tmp_path / "t"), variable_format={"seen": form})
    assert read_table(tmp_path / "t").frame.seen.tolist() == [pd.Timestamp("2020-01-01"), pd.NaT]


@pytest.mark.parametrize("width", [1, 256, 1536])
def test_an_arrow_stream_of_any_width_is_read(read, width):
    table, sink = pa.table({f"feature_{j}": [0.5] for j in range(width)}), pa.BufferOutputStream()
    table = table.append_column("at", pa.array([90_000_000], pa.date64()))
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    assert read(sink.getvalue().to_pybytes()).frame["at"][0] == pd.Timestamp("1970-01-02 01:00")


def test_an_oversized_gzip_is_refused_by_its_start(read):
    member = gzip.compress(b"1,2\n" * 2**20)
    damaged_end = member * (2 * content.MAX_BYTES // 2**22) + b"never reached"
    with pytest.raises(InputError, match="Going by its start, the file holds more than 4 GiB"):
        read(damaged_end)
