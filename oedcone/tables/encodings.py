"""Find out how a text file is encoded, or say which readings there are to choose from."""

import codecs
import re

from oedcone.display.wording import listing
from oedcone.errors import SpecificationError

BYTES_PER_NUL = 8
"""More than one NUL in this many bytes means UTF-16, where each ASCII character has one."""

SUGGESTED_ENCODINGS = 3
EXCERPT_LENGTH = 20
"""To keep an error short, it shows this many of charset-normalizer's guesses at this length."""

GUESSED_BYTES = 1 << 20
"""The guesses only word an error, so they are made on the start of a long file."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WESTERN_LETTERS = set("àáâäçèéêëíîïñóôöúûüßÀÁÂÄÇÈÉÊËÍÎÏÑÓÔÖÚÛÜåøæãõÅØÆ")
_WESTERN_SIGNS = set("°µ²³±×·‰€£§–—‘’“”…\u00a0")


def as_utf8(data: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, without a byte-order mark. Plain ASCII is not even copied."""
    if encoding is None and data.isascii() and b"\0" not in data:
        return data
    text = _decode(data, encoding).lstrip("\ufeff")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise SpecificationError(f"Line {line} has a NUL character: it is damaged, or not text.")
    return text.encode(errors="replace")


def _decode(data: bytes, encoding: str | None) -> str:
    """Trust a byte-order mark, then valid UTF-8, then Windows-1252 where that reads as words."""
    chosen = encoding or next(
        (name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None
    )
    if chosen is None and data.count(0) > len(data) // BYTES_PER_NUL:
        chosen = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise SpecificationError(f"There is no encoding {encoding!r}.") from None
    except UnicodeError as error:
        if chosen is not None:
            raise SpecificationError(
                f"It is not {chosen} text ({error}). Pass encoding=."
            ) from None
    cells = (cell for cell in re.split(rb"[,;\t\r\n]", data) if not cell.isascii())
    strange = next(
        (cell for cell in cells if not _is_western(cell.decode("cp1252", "replace"))), None
    )
    if strange is None:
        return data.decode("cp1252")
    from charset_normalizer import from_bytes

    readings: dict[str, str] = {}
    guesses = [match.encoding for match in from_bytes(data[:GUESSED_BYTES])][:SUGGESTED_ENCODINGS]
    for name in [*guesses, "cp1252", "cp1250", "cp1251"]:
        readings.setdefault(strange.decode(name, "replace")[:EXCERPT_LENGTH], name)
    raise SpecificationError(
        "It is not UTF-8, and its code page is unclear. Pass encoding=: one cell reads "
        + listing(f"{word!r} with {name!r}" for word, name in readings.items())
        + "."
    )


def _is_western(cell: str) -> bool:
    """Whether text that was decoded as Windows-1252 looks like Western European words.

    In those, accented letters sit among plain ones. Other code pages, misread, give runs of them.
    """
    non_ascii = {character for character in cell if not character.isascii()}
    shapes = "".join(
        "x" if c in _WESTERN_LETTERS else "a" if c.isalpha() else " " for c in cell
    ).split()
    inner_sign = re.search(r"[^\W\d²³][²³£§][^\W\d²³]", cell)
    runs = any("xxx" in shape or shape == "xx" for shape in shapes)
    return non_ascii <= _WESTERN_LETTERS | _WESTERN_SIGNS and not runs and not inner_sign
