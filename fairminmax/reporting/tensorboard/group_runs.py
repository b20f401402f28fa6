"""A run for each group, since TensorBoard colours a line by its run and by nothing else."""

import math
import os
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray
from tensorboard.compat.proto.event_pb2 import Event

from fairminmax.reporting.tensorboard import summaries
from fairminmax.reporting.tensorboard.events import EventFile, own_files

# TensorBoard has seven colours, so more groups than that are spread over two charts.
COLOURS = 7
MOST_GROUPS = 2 * COLOURS
# A file name holds 255 bytes, and on Windows a whole path may hold no more.
_NAME_BYTES = 80 if os.name == "nt" else 240
_FORBIDDEN = re.compile(r'[/\\<>:"|?*]|[. ]$' if os.name == "nt" else "/")
_LOOK_ALIKES = {"/": "\u2215", ".": "\u2024", " ": "\u2423"}


class GroupRuns:
    """Writes the curves of group k to the folder `groups/k name` within `folder`."""

    def __init__(self, folder: str, names: Sequence[str]) -> None:
        self._folder = Path(folder, "groups").absolute()
        self.charts = math.ceil(len(names) / COLOURS)
        self._numbers = {name: number for number, name in enumerate(names, 1)}
        self._files: dict[str, EventFile] = {}
        self._logged_at: dict[tuple[str, str], int] = {}

    def start_at(self, step: int) -> None:
        """Have readers drop what any group, of this run or an earlier one, logged from `step`."""
        self._files.clear()
        self._logged_at.clear()
        for run in self._folder.glob("*"):
            if own_files(run):
                EventFile(run).discard_from(step)

    def write(
        self,
        step: int,
        names: Sequence[str],
        defined: NDArray[Any],
        series: Mapping[str, NDArray[Any]],
    ) -> None:
        """Log each of `series` for the `defined` ones of `names`, once a step."""
        # Validation may have groups of its own, and may even change them.
        runs = len(self._numbers.keys() | names)
        if len(names) > COLOURS * self.charts or runs > 2 * MOST_GROUPS:
            return
        on_one_chart = math.ceil(len(names) / self.charts)
        for k, name in enumerate(names):
            self._numbers.setdefault(name, len(self._numbers) + 1)
            values = {
                summaries.coloured_tag(tag, k // on_one_chart): numbers[k]
                for tag, numbers in series.items()
                if defined[k] and self._logged_at.get((name, tag)) != step
            }
            if values:
                self._logged_at |= {(name, tag): step for tag in series}
                summary = {"value": summaries.scalars(values)}
                self._file(name).write(Event(wall_time=time.time(), step=step, summary=summary))

    def _file(self, name: str) -> EventFile:
        if name not in self._files:
            # The number keeps folders apart and in order, which is the order of the colours.
            title = f"{self._numbers[name]:02} {_FORBIDDEN.sub(_look_alike, name)}"
            self._files[name] = EventFile(self._folder / _shortened(title))
        return self._files[name]


def _shortened(title: str) -> str:
    """Cut from the middle, since the cells of one group differ only at the end."""
    if len(encoded := title.encode()) <= _NAME_BYTES:
        return title
    ends = encoded[: _NAME_BYTES // 2], encoded[-_NAME_BYTES // 2 :]
    return "\u2026".join(end.decode(errors="ignore") for end in ends)


def _look_alike(found: re.Match[str]) -> str:
    """A character that a file name may hold in place of this one: by default its wide form."""
    return _LOOK_ALIKES.get(found[0], chr(ord(found[0]) + 0xFEE0))
