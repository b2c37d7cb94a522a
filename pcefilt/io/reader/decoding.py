"""Decodes the bytes of a text file into lines."""

from __future__ import annotations

import re

from charset_normalizer import from_bytes

from pcefilt.io.reader.limits import check_size
from pcefilt.runtime.errors import DataError
from pcefilt.runtime.wording import option

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "cp1252"]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF": "a PDF document",
}


def decode_lines(content: bytes, encoding: str | None) -> list[str]:
    """Return the lines of a file, without the invisible signs that editors and loggers leave."""
    for signature, description in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise DataError(f"It is {description}. Save it as plain CSV or .xlsx.")
    try:
        text = content.decode(encoding or _encoding_of(content))
    except (LookupError, UnicodeError) as error:
        raise DataError(
            f"It cannot be read with {option('encoding', encoding)} ({error}). Try 'utf-8' or 'cp1252'."
        ) from error
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", text).rstrip("\x1a\0")
    lines = re.sub("\r\r?\n|\r", "\n", text).split("\n")
    check_size(rows=len(lines))
    # Loggers leave NUL bytes between lines. One inside a line marks lost data, and stays to be reported.
    return [line.strip("\0") for line in lines]


def _encoding_of(content: bytes) -> str:
    # The library prefers whatever looks most like prose, and would read the UTF-8 of "20°C" as "20Â°C".
    if not re.search("\ufffd|\0.\0.\0|\0\0\0\\d", content.decode("utf-8", "replace")):
        return "utf-8"
    match = from_bytes(content, cp_isolation=_ENCODINGS, threshold=1).best()
    if match is None:
        raise DataError(
            f"It is not text in Unicode or Windows-1252. State its {option('encoding')}, or save it as CSV or .xlsx."
        )
    return match.encoding
