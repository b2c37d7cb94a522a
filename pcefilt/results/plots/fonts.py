"""Names installed fonts for matplotlib to fall back on, where its own lacks a character of a user's name."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.text import Text


def choose_fonts(texts: Iterable[Text]) -> None:
    """Add to each text the font families that its characters need. The user's own families stay first."""
    from matplotlib.font_manager import findfont

    for text in texts:
        own_font = findfont(text.get_fontproperties())
        for character in text.get_text():
            if character.isascii() or _has_character(own_font, character):
                continue
            family = _family_with(character)
            if family is not None and family not in text.get_fontfamily():
                text.set_fontfamily([*text.get_fontfamily(), family])


@cache
def _family_with(character: str) -> str | None:
    """Return a font family that has `character`, and a sans serif one if possible."""
    from matplotlib.font_manager import fontManager

    for font in sorted(fontManager.ttflist, key=lambda font: ("Sans" not in font.name, font.name)):
        is_regular = font.style == "normal" and font.weight in (400, "normal")
        has_only_placeholders = "LastResort" in font.name.replace(" ", "")
        if is_regular and not has_only_placeholders and _has_character(font.fname, character):
            return font.name
    return None


def _has_character(font_file: str, character: str) -> bool:
    from matplotlib.font_manager import get_font

    with suppress(OSError, RuntimeError):  # the file may be gone since matplotlib listed it
        font = get_font(font_file)
        return font.scalable and font.get_char_index(ord(character)) != 0
    return False
