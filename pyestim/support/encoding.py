"""Keeps text printable where the output has no Greek letters, as on Windows when redirected."""

import sys
import unicodedata

_SPELLINGS = {
    **{"²": "^2", "³": "^3", "±": "+/-", "×": "x", "·": "*", "−": "-", "–": "-", "—": "-"},
    **{"→": "->", "≤": "<=", "≥": ">=", "≈": "~", "√": "sqrt", "∞": "inf", "…": "...", "°": "deg"},
}


def printable(text: str) -> str:
    """The text, with a spelling in place of each letter that `print` would fail on."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or _fits(text, encoding):
        return text
    return "".join(letter if _fits(letter, encoding) else _spelled(letter) for letter in text)


def _fits(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except (UnicodeError, LookupError):
        return False
    return True


def _spelled(letter: str) -> str:
    name = unicodedata.name(letter, "")
    if name.startswith("GREEK") and " LETTER " in name:
        word = name.split(" LETTER ")[1].split()[0].replace("LAMDA", "LAMBDA")
        return word.capitalize() if "CAPITAL" in name else word.lower()
    plain = unicodedata.normalize("NFKD", letter).replace("−", "-").encode("ascii", "ignore")
    return _SPELLINGS.get(letter) or plain.decode() or ascii(letter)[1:-1]
