"""Pauses Python's search for garbage where it would find next to none."""

from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def without_collection() -> Iterator[None]:
    """Turn off the garbage collector, which takes a tenth of the time while imports or the compiler make objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def promote_objects() -> None:
    """Move all objects to the oldest generation, which spares them the two searches on their way there."""
    if not gc.get_freeze_count():  # Otherwise the user has frozen some, and they must stay so.
        gc.freeze()
        gc.unfreeze()
