"""Readings that are written as ``<0.1`` or ``>5``. A table holds the number, and the sign in a column of its own."""

from __future__ import annotations

import re

SIGNS = {"<": -1.0, ">": 1.0, "<=": -2.0, "≤": -2.0, ">=": 2.0, "≥": 2.0}
"""The code of each sign. It is doubled if the limit itself is included, which matters for a count."""

_SIGNED = re.compile(r"\s*([<>]=?|[≤≥])\s*([-+−]?[.,]?\d.*)")


def sign_column(name: str) -> str:
    """Return the name of the column that holds the signs of the readings in the column `name`."""
    return f"censored_{name}"


def split_sign(cell: str) -> tuple[float, str]:
    """Return the code of a cell's sign, or zero, and the rest of the cell."""
    found = _SIGNED.fullmatch(cell)
    return (SIGNS[found[1]], found[2]) if found else (0.0, cell)
