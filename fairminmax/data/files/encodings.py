"""A text file's bytes, turned into UTF-8."""

import codecs
import re
from collections.abc import Callable, Iterator
from itertools import chain, dropwhile, islice
from typing import Any

from fairminmax.errors import InputError

Blocks = Callable[[], Iterator[bytes]]  # Goes through a file from its start, at each call.
_STRAYS_AS_CP1252 = "fairminmax.cp1252"
_CELL = re.compile(rb'[^,;\t\r\n"]+')
_TELLING_CELLS = 50_000
_MARKS = {  # UTF-32's mark starts like UTF-16's, so it comes first.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_UTF8_LETTER = re.compile("[^\x00-\x7f\udc80-\udcff]")
# What the wrong code page makes of a letter: nothing, or a symbol in the middle of a word.
_GARBLED = re.compile(r"\ufffd|[a-zA-Z][\xa1-\xa9\xac\xaf\xb1\xb3\xb6\xb8\xb9\xbc-\xbf][a-z]")
_BINARY = re.compile(rb"[\x01-\x08\x0e-\x19]")
# Syllables that make up most of any Korean text, and a tenth of all that the code page has.
_COMMON_HANGUL = frozenset(
    "가각간감강개거건검것게결경계고공과관광교구국군권그금급기김나남내녀년노는니다단당대더데도독동되된"
    "드등라래러력로록료류를른름리마만매면명모목무문물미민바박반발방배번법별병보복본부북분불비사산상생"
    "서석선설성세소속수순습시식신실심아안않알야약양어없업었에여역연영예오온완외요용우운울원월위유육으"
    "은을음의이인일임입있자작장재저적전점정제조족종주준중지직진차창책천청체초최추출충치타태택터통트파"
    "판평포표품프하학한할합항해했행험현형호혼화환활회후흡"
)


def as_utf8(
    blocks: Blocks, encoding: str | None, earlier: str | None, notes: list[str]
) -> tuple[Blocks, str | None]:
    """The text in UTF-8 with no byte-order mark, and its code page if it was given or guessed.

    Args:
        blocks: The file.
        encoding: The encoding that the user named.
        earlier: The code page of a like file, which is preferred to a guess.
        notes: Gets a sentence on any guess.
    """
    start, page, errors = next(blocks(), b"")[:4096], encoding, "strict"
    if not (encoding := encoding or _marked_encoding(start)):
        if len(_BINARY.findall(start)) > max(2, len(start) // 50):
            raise InputError(
                "This is not a table in a known format. Save it as CSV, Excel or Parquet."
            )
        if fault := _first_fault(blocks, "utf-8"):
            page = _legacy_page(blocks, fault[0], earlier, notes)
            encoding, errors = (page, errors) if page else ("utf-8", _STRAYS_AS_CP1252)
    elif re.fullmatch("utf.?16", encoding.lower()):  # Only a mark lets it be read in blocks.
        encoding = _marked_encoding(start) or "utf-16-le"
    if encoding and errors == "strict" and (fault := _first_fault(blocks, encoding)):
        raise InputError(
            f"Line {fault[0]} is not valid {encoding} (the byte 0x{fault[1]:02X}). Name the right "
            "encoding with --encoding."
        )

    def recoded() -> Iterator[bytes]:
        parts = blocks()
        if encoding:
            texts = codecs.iterdecode(parts, encoding, errors)
            parts = (text.encode(errors="replace") for text in texts)
        held = next(parts, b"").removeprefix(codecs.BOM_UTF8)
        for part in parts:
            yield held.replace(b"\x00", b"")
            held = part
        yield held.replace(b"\x00", b"").removesuffix(b"\x1a")

    return recoded, None if page and codecs.lookup(page).name.startswith("utf") else page


def _as_cp1252(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_STRAYS_AS_CP1252, _as_cp1252)


def _marked_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a Latin letter, digit or separator is zero.
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > max(len(content[:2000]) / 8, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_fault(blocks: Blocks, encoding: str) -> tuple[int, int] | None:
    """The line and the value of the first byte that `encoding` cannot read."""
    try:
        "a".encode(encoding)  # Refuses codecs such as base64 too.
        decoder = codecs.getincrementaldecoder(encoding)()
    except LookupError:
        raise InputError(
            f"There is no encoding {encoding!r}. Give --encoding a name such as utf-8 or cp1252."
        ) from None
    line = 1
    for block in chain(blocks(), [b""]):
        try:
            decoder.decode(block, final=not block)
        except UnicodeDecodeError as error:
            return line + _line_ends(error.object[: error.start]), error.object[error.start]
        except UnicodeError:  # UTF-32 with no mark.
            return line, block[0]
        line += _line_ends(block)
    return None


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except (UnicodeDecodeError, LookupError):
        return False
    return True


def _line_ends(content: bytes) -> int:
    return content.count(b"\n") or content.count(b"\r")


def _legacy_page(blocks: Blocks, line: int, earlier: str | None, notes: list[str]) -> str | None:
    """The code page of a file whose `line` is not UTF-8; None if the rest of it is UTF-8."""
    marked = next(blocks()).startswith(codecs.BOM_UTF8)
    if earlier and not marked and not _first_fault(blocks, earlier):
        notes.append(f"The file is not UTF-8 and was read as {earlier}, as in training.")
        return earlier
    # Digits and plain words say nothing about the code page, and only dilute the evidence.
    cells = (cell for block in blocks() if not block.isascii() for cell in _CELL.findall(block))
    foreign = list(islice((cell for cell in cells if not cell.isascii()), _TELLING_CELLS))
    text = b" ".join(foreign).decode(errors="surrogateescape")
    if marked or len(_UTF8_LETTER.findall(text)) >= max(len(_STRAY_BYTE.findall(text)), 1):
        notes.append(f"The file is UTF-8 but for some bytes, first on line {line}, read as cp1252.")
        return None
    telling = list(dict.fromkeys(dropwhile(lambda cell: _decodes(cell, "utf-8"), foreign)))
    page = _code_page(b" ".join(telling[:500])) if telling else None
    if page is None:
        raise InputError(
            f"Line {line} is not UTF-8, and its code page is unclear. Name it with --encoding, "
            "such as cp1252, or save the file as UTF-8."
        )
    notes.append(
        f"The file is not UTF-8 and was read as {page}, which gives "
        f"{telling[0].decode(page, 'replace')[:40]!r} on line {line}. If that is wrong, name the "
        "encoding with --encoding."
    )
    return page


def _code_page(sample: bytes) -> str | None:
    # A few accented words are too little for statistics, so the commonest page gets the first try.
    western = sample.decode("cp1252", "replace")
    letters = re.findall(r"[^\W\d]", western)
    mostly_plain = sum(letter.isascii() for letter in letters) >= len(letters) / 2
    if mostly_plain and not _GARBLED.search(western) and not re.search(r"[^\0-\x7f]{4}", western):
        return "cp1252"
    # Korean and Chinese share their bytes, and each reads as rare characters of the other.
    if _decodes(sample, "cp949"):
        wide = [letter for letter in sample.decode("cp949") if not letter.isascii()]
        if sum(letter in _COMMON_HANGUL for letter in wide) > 0.6 * len(wide):
            return "cp949"
    if _decodes(sample, "gbk"):
        wide = [letter for letter in sample.decode("gbk") if not letter.isascii()]
        common = (re.fullmatch(rb"[\xa1\xa3\xb0-\xd7][\xa1-\xfe]", w.encode("gbk")) for w in wide)
        if sum(map(bool, common)) > 0.9 * len(wide):
            return "gb18030"
    from charset_normalizer import from_bytes

    guesses = from_bytes(sample, cp_isolation=_CODE_PAGES, threshold=0.5)
    return next((guess.encoding for guess in guesses if not _GARBLED.search(str(guess))), None)
