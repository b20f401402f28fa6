"""Advice that names only the options of the entry point in use.

Code that serves both the commands and Python words a remedy for both, as in `--numeric age (in
Python, numeric=['age'])` or `min_group_size (--min-group-size)`, in a sentence of its own.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

_QUOTED = r"""'[^']*'|"[^"]*\""""
_WORD = rf"""(?:{_QUOTED}|[^\s'"()])+"""
_FLAG = r"(?<![\w'\"-])--[a-z]+(?:-[a-z]+)*"
_FOR_BOTH = re.compile(
    rf"(?P<flag>{_FLAG}(?: {_WORD})?) \(in Python, (?P<python>(?:{_QUOTED}|[^()])*)\)"
    rf"|(?P<name>\b[a-z_]+(?:={_WORD})?) \((?P<its_flag>{_FLAG}(?: {_WORD})??)(?: in a command)?\)"
)
_NEXT_SENTENCE = re.compile(r"(?<=[.?]) (?=[A-Z]|--)")
_running: list[tuple[set[str], re.Pattern[str]]] = []  # Its threads see it too.


@contextmanager
def command_running(name: str, flags: Mapping[str, Collection[str]]) -> Iterator[None]:
    """Within the block, word advice for the command `name`. `flags` has those of each command."""
    absent = {flag for of_one in flags.values() for flag in of_one} - set(flags[name])
    others = "|".join(other for other in flags if other != name)
    _running.append((absent, re.compile(rf"(fairminmax |`)({others})\b|\b({others}) (with )?--")))
    try:
        yield
    finally:
        _running.pop()


def worded(message: str) -> str:
    """The message for the running command, or else for Python.

    >>> note = "Words were found. Give --numeric 'net pay' (in Python, numeric=['net pay'])."
    >>> worded(note)
    "Words were found. Give numeric=['net pay']."
    >>> for command in "train", "audit":
    ...     with command_running(command, {"train": ["--numeric"], "audit": []}):
    ...         print(worded(note))
    Words were found. Give --numeric 'net pay'.
    Words were found.
    """
    if "--" not in message:
        return message
    if not _running:
        return _FOR_BOTH.sub(lambda found: found["python"] or found["name"], message)
    absent, other_command = _running[-1]
    message = _FOR_BOTH.sub(lambda found: found["flag"] or found["its_flag"], message)
    finding, *rest = _NEXT_SENTENCE.split(message)
    kept = (s for s in rest if absent.isdisjoint(re.findall(_FLAG, s)) or other_command.search(s))
    return " ".join([finding, *kept])
