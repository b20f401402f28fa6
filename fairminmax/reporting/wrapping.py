"""Names broken into lines that fit beside a plot."""

import unicodedata

from fairminmax._support.text import printable

_LINE = 42


def short_name(name: str) -> str:
    """At most three lines. Longer names lose their middle: crossed groups differ at the ends."""
    lines, rest = [], printable(name).strip()
    while _width(rest) > _LINE:
        end = next(at for at in range(len(rest)) if _width(rest[: at + 1]) > _LINE)
        space = rest.rfind(" ", 0, end + 1)
        end = space if space > 0 else end
        lines.append(rest[:end].rstrip())
        rest = rest[end:].lstrip()
    lines.append(rest)
    return "\n".join(lines if len(lines) <= 3 else [f"{lines[0]} …", *lines[-2:]])


def _width(text: str) -> int:
    """In Latin letters, of which a Chinese or Japanese sign takes two and an accent none."""
    letters = (letter for letter in text[: 4 * _LINE] if not unicodedata.combining(letter))
    width = sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in letters)
    return width + max(len(text) - 4 * _LINE, 0)
