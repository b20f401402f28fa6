"""A command's way through a table in chunks: its notes, its progress bar and its warnings."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairminmax._support.progress import progress_bars
from fairminmax.cli import options, output

if TYPE_CHECKING:
    from fairminmax.data.files.chunks import ChunkedTable


@contextmanager
def read_file_in_chunks(
    path: Path, stage: str, missing: Sequence[str] | None = None, **flags: Any
) -> Iterator["ChunkedTable"]:
    """As `options.read_file`, but by `read_chunks`. Several chunks get a bar, called `stage`."""
    from fairminmax.data.files.chunks import read_chunks

    with ExitStack() as stack:
        bars: list[Any] = []

        def advance(name: str, done: float) -> None:
            if not bars:
                bars.append(stack.enter_context(progress_bars()))
            bars[0](name, done)

        markers = options.missing_values(missing)
        table = stack.enter_context(
            read_chunks(path, progress=advance, stage=stage, missing=markers, **flags)
        )
        options.tell_notes(table.notes)
        yield table


class ChunkWarnings:
    """Our warnings over many chunks. Those that differ only in their figures are told once."""

    def __init__(self, table: "ChunkedTable") -> None:
        self._rows = table.rows
        self._found: dict[str, list[tuple[str, range]]] = {}

    @contextmanager
    def of_rows(self, index: Any) -> Iterator[None]:
        """Gather the warnings about the chunk whose frame has this index."""
        with output.collected_warnings() as warned:
            yield
        rows = range(index[0], index[-1] + 1)
        for sentence in dict.fromkeys(warned):
            kind = re.sub(r"such as '.*?'|(?<![\w'])\d[\d,.]*", "", sentence)
            key = sentence if len(rows) == self._rows else kind
            self._found.setdefault(key, []).append((sentence, rows))

    def sentences(self) -> list[str]:
        return [
            sentence
            if len(rows) == self._rows
            else f"In rows {rows.start + 1:,} to {rows.stop:,}"
            + f", and likewise in {len(later):,} later stretch(es)" * bool(later)
            + f": {sentence}"
            for (sentence, rows), *later in self._found.values()
        ]
