"""Finds installed fonts for the characters of a name that matplotlib's own font lacks."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.text import Text


def choose_fonts(texts: Iterable[Text]) -> None:
    """Give each text the further families that it needs. The user's own stay first."""
    from matplotlib.font_manager import findfont

    for text in texts:
        if not text.get_text().isascii():
            own, families = findfont(text.get_fontproperties()), list(text.get_fontfamily())
            needed = [_family_with(character) for character in text.get_text() if not _has(own, character)]
            text.set_fontfamily(list(dict.fromkeys([*families, *filter(None, needed)])))


def _has(path: str, character: str) -> bool:
    from matplotlib.font_manager import get_font

    try:
        font = get_font(path)
        return font.scalable and bool(font.get_char_index(ord(character)))
    except (OSError, RuntimeError, ValueError):  # removed since matplotlib listed it, or not an outline font
        return False


@cache
def _family_with(character: str) -> str | None:
    return next((family for family, path in _installed() if _has(path, character)), None)


def _installed() -> Iterator[tuple[str, str]]:
    """Plain fonts first. Matplotlib lists the fonts only once, so those installed since then come last."""
    from matplotlib.font_manager import findSystemFonts, fontManager

    def from_place(first: int) -> list[tuple[str, str]]:
        upright = [
            font for font in fontManager.ttflist[first:] if font.style == "normal" and font.weight in (400, "normal")
        ]
        # These have a placeholder for every character.
        real = [font for font in upright if "lastresort" not in font.name.lower().replace(" ", "")]
        return [(font.name, font.fname) for font in sorted(real, key=lambda font: ("Sans" not in font.name, font.name))]

    yield from from_place(0)
    listed = len(fontManager.ttflist)
    for path in sorted(set(findSystemFonts()) - {font.fname for font in fontManager.ttflist}):
        with contextlib.suppress(OSError, RuntimeError, ValueError):
            fontManager.addfont(path)
    yield from from_place(listed)
