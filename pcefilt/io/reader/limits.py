"""The largest tables that `read_data` takes."""

from __future__ import annotations

from pcefilt.runtime.errors import DataError

LIMITS = {"bytes": 100_000_000, "rows": 2_000_000, "columns": 16_384, "cells": 10_000_000}


def check_size(**counts: int) -> None:
    """Refuse a file with too many bytes, rows, columns or cells."""
    for what, count in counts.items():
        if count > LIMITS[what]:
            raise DataError(
                f"It holds at least {count:,} {what}, and the limit is {LIMITS[what]:,}. Split or thin it, "
                "or load it with pandas and pass the DataFrame."
            )
