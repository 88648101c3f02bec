"""Turns the bytes of a text file into text."""

import codecs
import re

from pyestim.support.errors import ArgumentError, DataError, warn
from pyestim.tables.grid import shortened

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp850", "mac_roman"),
    *("cp932", "gb18030", "cp949", "big5"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Signs that the Windows code pages share, and powers where they cannot be letters.
_UNIT_SIGNS = re.compile(r"(?<![^\x00-\x7f])(?:[°µ±·–—‰\xa0]+|(?<=[ms])[²³]\b)(?![^\x00-\x7f])")
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[^\x00-\x7fÀ-ÿ°µ±·–—‰\xa0²³€‘’“”ºª©®]|[²³][a-z]")


def decode(raw: bytes, encoding: str | None, source: str) -> str:
    """The text of a file, with every line ending as a newline."""
    encoding = encoding or _unicode_encoding(raw)
    text = _decode_as(raw, encoding, source) if encoding else _decode_legacy(raw, source)
    # Loggers pad with NULs, DOS ends with Ctrl-Z, and joined files have marks inside.
    text = text.rstrip("\x00\x1a").replace("\ufeff", "")
    _refuse_binary(text, source)
    return re.sub("\r\r\n|\r\n?|[\x85\u2028]", "\n", text)


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Tables are mostly ASCII, so wide encodings leave zero bytes in a fixed pattern.
    head = raw[:4096].rstrip(b"\0")
    zeros = tuple(head[start::4].count(0) > len(head) / 10 for start in range(4))
    if any(zeros) and not all(zeros):
        return f"utf-{32 if sum(zeros) == 3 else 16}-{'be' if zeros[0] else 'le'}"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # UTF-8 with a stray byte is reported as such, not garbled as a code page.
        text = raw.decode("utf-8", "replace")
        broken = text.count("\ufffd")
        intact = len(text) - len(text.encode("ascii", "ignore")) - broken
        return "utf-8" if intact > broken else None
    return "utf-8"


def _decode_as(raw: bytes, encoding: str, source: str) -> str:
    try:
        return raw.decode(encoding)
    except LookupError:
        raise ArgumentError(
            f"{source}: encoding={encoding!r} is unknown. Use a name such as 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].decode(encoding, "replace").count("\n") + 1
        raise DataError(
            f"{source}, line {line}: the byte 0x{raw[error.start]:02x} is not {encoding} text. "
            "Correct the line, or pass the file's encoding, such as encoding='cp1252'."
        ) from None


def _decode_legacy(raw: bytes, source: str) -> str:
    encoding, text = "cp1252", raw.decode("cp1252", "replace")
    _refuse_binary(text.rstrip("\x00\x1a"), source)
    if _UNIT_SIGNS.sub("", text).isascii():
        return text
    # Statistical detection is unreliable on a few accents, so it is the second choice.
    if _NOT_WESTERN.search(text):
        from charset_normalizer import from_bytes

        words = b"\n".join([line for line in raw.splitlines() if not line.isascii()][:200])
        match = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        encoding = match.encoding if match else encoding
        text = _decode_as(raw, encoding, source)
    lines = enumerate(text.splitlines(), 1)
    number, line = next(((n, line) for n, line in lines if not line.isascii()), (1, ""))
    warn(
        f"{source} does not state its encoding. As {encoding}, line {number} reads "
        f"{shortened(line)!r}. Pass encoding={encoding!r} if that is right, or else the "
        "file's encoding."
    )
    return text


def _refuse_binary(text: str, source: str) -> None:
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise DataError(
            f"{source} is binary or damaged: line {line} holds the control character "
            f"{control.group()!r}. Export it as CSV or xlsx, or pass encoding= if it is text."
        )
