import gzip

import numpy as np
import pandas as pd
import pytest

from fairminmax.data import read_table
from fairminmax.data.files.chunks import read_chunks
from fairminmax.errors import InputError

ROWS = 600


def late_surprises():
    """Each column's last rows change how its first are read."""

    def column(usual, *last):
        return [*map(str, usual[: ROWS - len(last)]), *last]

    count = np.random.default_rng(0).permutation(5000)
    times = [f"0{1 + n % 9}/0{1 + n % 7}/2024 {n % 24}:{n % 60:02}" for n in count]
    return pd.DataFrame(
        {
            "day": column(times, "13/02/2024 1:00"),
            "amount": column([f"{1 + n % 9}.{n % 1000:03}" for n in count], "1.234,5"),
            "whole": column(count, "2,5", ""),
            "code": column(count, "007"),
            "age": column(18 + count % 60, "999", "999"),
            "pay": column(count, "refused"),
            "sex": column(["male"] * 100 + ["Male", "F", "Male"] * 200, "MALE"),
            "flag": column(["true", "false"] * ROWS, ""),
            "note": column(["a\nb; c", "café"] * ROWS),
            "": column([""] * ROWS, "x"),
        }
    )


def joined(path, rows_at_once=64, **options):
    with read_chunks(path, rows_at_once=rows_at_once, **options) as table:
        chunks = list(table)
        assert max(len(chunk.frame) for chunk in chunks) == min(rows_at_once, table.rows)
        assert len({tuple(chunk.frame.dtypes) for chunk in chunks}) == 1
    return table, pd.concat(c.frame for c in chunks), pd.concat(c.cells for c in chunks)


@pytest.mark.parametrize(("tallied", "encoding"), [(999, "utf-16"), (120, "cp1252"), (120, "utf8")])
def test_chunks_are_the_whole_table(tmp_path, monkeypatch, tallied, encoding):
    monkeypatch.setattr("fairminmax.data.files.chunks._TALLIED_IN_COLUMN", (tallied, tallied))
    text = "Loans\r\n\r\n" + late_surprises().to_csv(sep=";", index=False, lineterminator="\r\n")
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(text.encode(encoding)))
    whole = read_table(path)
    monkeypatch.setattr("fairminmax.data.files.content._BLOCK", 1001)
    table, frame, cells = joined(path)
    pd.testing.assert_frame_equal(frame, whole.frame)
    pd.testing.assert_frame_equal(cells, whole.cells)
    assert (table.notes, table.reading, table.rows) == (whole.notes, whole.reading, ROWS)
    assert frame.amount[0] > 1000
    assert set(frame.sex) == {"Male", "F"}


def test_a_fault_on_the_last_line_is_refused_before_any_chunk(tmp_path):
    (path := tmp_path / "t.csv").write_text("a,b\n" + "1,2\n" * 400 + "1,2,3\n")
    with pytest.raises(InputError, match=r"t\.csv: Line 402 has 3 cells"):
        read_chunks(path, rows_at_once=64).__enter__()


def test_a_folder_of_parts_is_one_table(tmp_path):
    frame = pd.DataFrame({"x": np.arange(120), "branch": pd.Categorical([3, 7, 9] * 40)})
    frame["tags"] = [["a", "b"], [], None] * 40
    for part in range(12):
        (folder := tmp_path / f"year={2020 + part // 11}").mkdir(exist_ok=True)
        some = frame[10 * part : 10 * part + 10]
        some.astype({"x": float if part == 5 else int}).to_parquet(folder / f"part.{part}.parquet")
    (tmp_path / "_SUCCESS").touch()
    table, read, _ = joined(tmp_path, 25)
    pd.testing.assert_frame_equal(read, read_table(tmp_path).frame)
    assert read.x.tolist() == list(range(120))
    assert read.year.tolist() == [2020] * 110 + [2021] * 10
    assert read.tags.tolist() == frame.tags.tolist()
    assert table.reading.columns["branch"].category

    frame.drop(columns="x").to_parquet(folder / "other.parquet")
    with pytest.raises(InputError, match="not of one table: only one has 'x'"):
        joined(tmp_path)


def test_other_formats_are_one_chunk_and_progress_is_for_several(tmp_path):
    heard = []
    frame = pd.DataFrame({"x": range(300), "y": 1})
    frame.to_json(tmp_path / "t.json", orient="records")
    frame.to_csv(tmp_path / "t.csv", index=False)
    for name, chunks in ("t.json", 1), ("t.csv", 3):
        assert not heard
        options = {"rows_at_once": 100, "progress": lambda *told: heard.append(told)}
        with read_chunks(tmp_path / name, stage="Scoring", **options) as table:
            assert len(list(table)) == len(list(table)) == chunks
    assert heard[-1] == ("Scoring", 1.0)
