"""Results go to standard output; notes, progress and errors to standard error."""

import io
import json
import os
import shlex
import shutil
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fairminmax._support.advice import worded
from fairminmax._support.text import printable
from fairminmax.errors import FairMinMaxWarning, InputError

if TYPE_CHECKING:
    from fairminmax.reporting.report import Report

REPORT_FILES = "report.json", "report.html"
HOW_TO_OVERWRITE = "pass --overwrite to replace them"


def say(text: str, *, aside: bool = False) -> None:
    """One line, in which users' text cannot act on the terminal."""
    stream = sys.stderr if aside else sys.stdout
    encoding = stream.encoding or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def tell(text: str) -> None:
    say(worded(text), aside=True)


def print_json(content: Any) -> None:
    print(json.dumps(content, indent=1, allow_nan=False))


def quoted(path: Path) -> str:
    return shlex.quote(str(path))


def command(name: str) -> str:
    """How to call a program of this environment, which may not be activated."""
    found = Path(sys.executable).with_name(name)
    if not found.exists() or shutil.which(name) == str(found):
        return name
    return quoted(found.relative_to(Path.cwd()) if Path.cwd() in found.parents[1:] else found)


def is_first_process() -> bool:
    """False in all but one of the processes that `torchrun` starts."""
    return os.environ.get("WORLD_SIZE", "1") == "1" or os.environ.get("RANK", "0") == "0"


@contextmanager
def silenced() -> Iterator[None]:
    """Print nothing within the block. An error is still shown, since it leaves the block."""
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()):
        yield


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather our own warnings as sentences; others are shown as usual."""
    sentences: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", FairMinMaxWarning)
        show = warnings.showwarning

        def collect(message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
            if issubclass(category, FairMinMaxWarning):
                sentences.append(str(message))
            else:
                show(message, category, *rest, **more)

        warnings.showwarning = collect
        yield sentences


def _worded(report: "Report") -> "Report":
    caveats, warned = (
        list(map(worded, each)) for each in (report.data.caveats, report.extra_warnings)
    )
    return replace(report, data=replace(report.data, caveats=caveats), extra_warnings=warned)


def write_report(report: "Report", folder: Path) -> None:
    from fairminmax.reporting import write_html, write_json

    report = _worded(report)
    write_json(report, folder / "report.json")
    write_html(report, folder / "report.html")


def show_report(report: "Report", as_json: bool) -> None:
    from fairminmax.reporting import print_report

    report = _worded(report)
    if as_json:
        print_json(report.to_dict())
    else:
        print_report(report)
        print()


def check_table_target(path: Path, overwrite: bool) -> None:
    from fairminmax.data.files.writing import OutputFormat

    if path.is_dir():
        raise InputError(f"{path} is a folder. Name a file, such as {path / 'out.csv'}.")
    if path.is_file() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or pass --overwrite to replace it.")
    OutputFormat.of(path)
