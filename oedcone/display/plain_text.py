"""Make plain text printable where Unicode is not, as in a file or a pipe on Windows.

`print` does not tell an object where its text is going. So our own notation is always spelt in
characters that Windows' code page cp1252 has, and our formulas in ASCII. Users' names stay as they
are, unless the encoding of standard output lacks one of their characters.
"""

import re
import sys
import unicodedata

PORTABLE_ENCODING = "cp1252"

_SPELLINGS = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("ᵀ‘’", "'"),
    **dict.fromkeys("“”", '"'),
    "≤": "<=",
    "≥": ">=",
    "≠": "!=",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "⁻": "^-",
    "²": "^2",
    "³": "^3",
    "∑": "sum",
    "√": "sqrt ",
    "∂": "d ",
    "∞": "inf",
    "°": "deg",
    "µ": "u",
    "ß": "ss",
    "λ": "lambda",  # Unicode spells its name "lamda".
    "Λ": "Lambda",
}
_GREEK_LETTER = re.compile(r"GREEK (?P<case>SMALL|CAPITAL) LETTER (?P<name>\w+)")
_QUOTED = re.compile(r"""((?<!\w)'[^']*'(?!\w)|"[^"]*"|`[^`]*`)""")


def in_encoding(text: str, encoding: str) -> str:
    """Spell out in ASCII each character that the encoding lacks: "θ ≥ 0" becomes "theta >= 0"."""
    if text.isascii():
        return text
    return "".join(char if _can_encode(char, encoding) else _spelling(char) for char in text)


def printable(text: str) -> str:
    """The text in characters that standard output can take."""
    return in_encoding(text, getattr(sys.stdout, "encoding", None) or "utf-8")


def portable_prose(text: str) -> str:
    """One of our sentences with its symbols spelt out. What it quotes is the user's, and stays."""
    parts = _QUOTED.split(text)
    parts[::2] = [_portable_symbols(part) for part in parts[::2]]
    return printable("".join(parts))


def _portable_symbols(text: str) -> str:
    """Spell out Greek and mathematics. Letters of other scripts can only be the user's."""
    text = text.replace("Φp", "Φ_p")  # As Phip, the subscript would run into the name.
    return "".join(
        in_encoding(char, PORTABLE_ENCODING) if char in _SPELLINGS or _greek_name(char) else char
        for char in text
    )


def _can_encode(char: str, encoding: str) -> bool:
    try:
        char.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True


def _greek_name(char: str) -> str | None:
    letter = _GREEK_LETTER.fullmatch(unicodedata.name(char, ""))
    if letter is None:
        return None
    return letter["name"].lower() if letter["case"] == "SMALL" else letter["name"].title()


def _spelling(char: str) -> str:
    """A symbol's usual spelling, a letter without its accent, or else Python's escape."""
    parts = unicodedata.normalize("NFKD", char)
    # A mark on a symbol can negate it, so only letters lose theirs.
    bare = "".join(part for part in parts if not (char.isalpha() and unicodedata.combining(part)))
    fallback = bare if bare.isascii() else char.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(char) or _greek_name(char) or fallback
