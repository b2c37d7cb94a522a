"""From the bytes of a text file to its lines."""

from __future__ import annotations

import codecs
import re

from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030", "cp949", "big5"]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
}


def decode_lines(content: bytes, encoding: str | None) -> tuple[list[str], str | None]:
    """Return the lines of a file, and the code page if one had to be guessed."""
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise DataError(f"It is {description}. Save it as plain CSV or .xlsx.")
    encoding = encoding or _unicode_encoding(content)
    guess = None if encoding else _code_page(content)
    try:
        text = content.decode(encoding) if encoding else content.decode(str(guess), "replace")
    except LookupError:
        raise DataError(f"encoding={encoding!r} is not known. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        raise DataError(f"It is not {encoding} text ({error}). State its encoding=.") from error
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", text[:4096])) > 8:
        raise DataError("It is not a text file. Save it as CSV or .xlsx, or state its encoding=.")
    for invisible in "\ufeff\u200b\u200e\u200f":
        text = text.replace(invisible, "")
    text = text.rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    check_size(rows=text.count("\n"))
    # Loggers leave NUL bytes between lines. One inside a line marks lost data, and stays to be reported.
    return [line.strip("\0") for line in text.split("\n")], guess


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, the wide encodings show in the zero bytes that pad digits.
    head = content[:4096]
    zero = tuple(2 * head[offset::4].count(0) > len(head[offset::4]) for offset in range(4))
    wide = {
        (0, 1, 0, 1): "utf-16-le",
        (1, 0, 1, 0): "utf-16-be",
        (0, 1, 1, 1): "utf-32-le",
        (1, 1, 1, 0): "utf-32-be",
    }
    for pattern, encoding in wide.items():
        if zero == pattern:
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(content: bytes) -> str:
    foreign = re.findall(r"[^\0-\x7f]", content[:1_000_000].decode("utf-8", "replace"))
    if 2 * foreign.count("\ufffd") <= len(foreign):
        return "utf-8"  # with a few damaged bytes
    # Western text has single accents among ASCII letters, too few for a statistical guess.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        return "cp1252"
    from charset_normalizer import from_bytes

    sample = b"\n".join(line for line in content[:1_000_000].splitlines() if not line.isascii())
    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "latin-1"
