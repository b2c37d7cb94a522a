"""The progress bar of long runs."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(total: int | None, progress: bool | None, unit: str) -> Iterator[Callable[[int], object]]:
    """Yield a function that advances a bar. If `progress` is None, it shows only on a terminal, after a second."""
    is_shown = progress
    if progress is None:
        is_shown = sys.stderr is not None and sys.stderr.isatty()
    if not is_shown:
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=unit, leave=bool(progress), delay=0 if progress else 1.0) as bar:
        yield bar.update
