"""Whether a file's table is too large to train on, told from its start."""

from contextlib import suppress
from pathlib import Path

from fairminmax._support.memory import memory_limit
from fairminmax.data.files import content
from fairminmax.data.files.formats import binary_format, text_format
from fairminmax.errors import InputError

# Beside its text, a cell is at least an offset and a value, and is in a fit's matrix and its folds.
_BYTES_IN_CELL = 24
_SAMPLE_SHARE = 0.25  # Of the memory, by that least measure.


def check_fits_in_memory(path: Path) -> None:
    """Refuse a table that cannot be trained on. Any other fault is left for its reader to name."""
    rows = cells = size = 0.0
    with suppress(InputError):
        rows, cells, size = _estimate(path)
    needed, limit = size + _BYTES_IN_CELL * cells, memory_limit()
    if needed <= limit and size <= content.MAX_BYTES * content.ESTIMATE_MARGIN:
        return
    if needed > limit:
        cause = f"needs at least {needed / 1e9:.3g} GB of memory, and there are {limit / 1e9:.3g}"
    else:
        cause = f"means holding {size / 2**30:.3g} GiB, and the limit is {content.MAX_BYTES >> 30}"
    share = min(_SAMPLE_SHARE * limit / needed, 0.5 * content.MAX_BYTES / size)
    raise InputError(
        f"{path} has about {_rounded(rows)} rows. To train on them all {cause}. Train on a random "
        f"sample of up to {_rounded(rows * share)} rows, and then let the model learn from the "
        "rest with `fairminmax update RUN FILE`, which reads a file of any size."
    )


def _estimate(path: Path) -> tuple[float, float, float]:
    """The rows, the cells and the unpacked bytes of CSV or Parquet; zeros for anything else."""
    from fairminmax.data.files.arrow_formats import ParquetParts

    if not path.is_dir():
        if not path.is_file():  # A pipe can be read only once.
            return 0, 0, 0
        file = content.Content(path)
        kind = binary_format(start := next(file.blocks(), b""))
        if start and kind is None and text_format(start) == "a text file":
            lines = start.splitlines()
            # A separator in a quoted text would count too, but hardly in the shortest lines.
            counts = [sorted(line.count(mark) for line in lines[:1000]) for mark in b",;\t|"]
            rows, width = len(lines) / file.done, 1 + max(each[len(each) // 4] for each in counts)
            return rows, rows * width, len(start) / file.done
        if kind != "Parquet" or file.is_packed:
            return 0, 0, 0
    parts = ParquetParts.in_folder(path) if path.is_dir() else ParquetParts([path])
    return parts.rows, parts.rows * parts.width, parts.size


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
