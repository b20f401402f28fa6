"""The `fairminmax` command. Its parts import pandas and scikit-learn only once they run."""

import contextlib
import os
import signal
import sys
from typing import Annotated, Any, NoReturn

import typer

from fairminmax._support.advice import command_running
from fairminmax._version import __version__
from fairminmax.cli.audit import audit
from fairminmax.cli.datasets import datasets
from fairminmax.cli.output import tell
from fairminmax.cli.predict import predict
from fairminmax.cli.train import train
from fairminmax.cli.update import update
from fairminmax.errors import InputError

_HELP_FLAGS = ["-h", "--help"]
_SETTINGS: dict[str, Any] = {"help_option_names": _HELP_FLAGS, "max_content_width": 100}

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings=_SETTINGS,
)
for command in (train, predict, update, audit, datasets):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"fairminmax {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Train classifiers to serve their worst-off group.

    \b
    Examples:
      fairminmax train adult --out runs/adult
      fairminmax train loans.csv --target repaid --group sex --out runs/loans
      fairminmax predict runs/loans new.csv --out scored.csv
      fairminmax update runs/loans later.csv
      fairminmax audit scored.csv --target repaid --prediction prediction --group sex
    """


def main(arguments: list[str] | None = None) -> None:
    """Exit with 2 for a user's mistake, 1 if the system fails, and 130 when interrupted."""
    # Like Ctrl-C, a polite kill unwinds the stack, so that scratch files are removed.
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    words, commands = sys.argv[1:] if arguments is None else arguments, typer.main.get_command(app)
    stack = contextlib.ExitStack()
    try:
        flags = _flags(commands)
        if words and words[0] in flags:
            stack.enter_context(command_running(words[0], flags))
        _run(commands, words)
    except InputError as error:
        _fail(str(error), 2)
    except BrokenPipeError:  # The reader, such as `head`, has what it wanted.
        with contextlib.suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except OSError as error:
        _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}.", 1)
    except MemoryError:
        _fail(
            "There is not enough memory for this table. Use fewer rows or columns. A model that "
            "was trained on a sample can learn from the rest with `fairminmax update`.",
            1,
        )
    finally:
        stack.close()
        signal.signal(signal.SIGTERM, previous)


def _flags(commands: Any) -> dict[str, list[str]]:
    return {
        name: [flag for option in each.params for flag in (*option.opts, *option.secondary_opts)]
        for name, each in commands.commands.items()
    }


def _run(chosen: Any, words: list[str]) -> None:
    """As `app(words)`, but help and a mistyped flag are answered before any value is converted.

    typer loads pydantic to convert one, even that of --version, which nearly doubles their time.
    """
    name = "fairminmax"
    if words and words[0] in chosen.commands:
        chosen, name, words = chosen.commands[words[0]], f"{name} {words[0]}", words[1:]
    if len(words) == 1 and words[0] in _HELP_FLAGS:
        print(chosen.context_class(chosen, info_name=name, **_SETTINGS).get_help())
        sys.exit(0)
    chosen.main(words, prog_name=name, **_SETTINGS)


def _fail(message: str, code: int) -> NoReturn:
    tell(f"Error: {message}")
    sys.exit(code)
