"""Feeds a record to a run in blocks, with a progress bar."""

from __future__ import annotations

import time
from collections.abc import Callable

from pcefilt.forecasts.estimates import Estimates
from pcefilt.forecasts.history import History
from pcefilt.modelling.rows import Rows
from pcefilt.runtime.errors import DivergenceError
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.wording import worded

_SECONDS_PER_BLOCK = 0.2
"""A block is sized to take about this long, so that the progress bar keeps moving."""

_FIRST_BLOCK_ROWS = 8
_MOST_BLOCK_NUMBERS = 2**18


def fill(history: History, process: Callable[[Rows, Estimates], None], rows: Rows, progress: bool | None) -> None:
    """Have `process` write the estimates of all `rows`, and add them to `history`."""

    def take(block: Rows) -> None:
        shape = (len(block.times), len(history.transforms), history.basis.size, rows.values.shape[1])
        estimates = Estimates.empty(*shape)
        try:
            process(block, estimates)
        finally:
            history.add(estimates)

    in_blocks(history, take, rows, progress)


def in_blocks(history: History, take: Callable[[Rows], None], rows: Rows, progress: bool | None) -> None:
    """Have `take` add all `rows` to `history`. The size of the blocks changes no result."""
    most = max(1, _MOST_BLOCK_NUMBERS // (len(history.transforms) * history.basis.size))
    size = min(_FIRST_BLOCK_ROWS, most)
    with progress_bar(len(rows.times), progress, "row") as advance:
        while history.done < len(rows.times):
            started = time.perf_counter()
            block = rows.part(history.done, history.done + size)
            take(block)
            advance(len(block.times))
            seconds = time.perf_counter() - started + 1e-9
            size = int(min(max(size * _SECONDS_PER_BLOCK / seconds, 1), most))


def located(error: DivergenceError, advice: str = "") -> DivergenceError:
    """Return `error` with its time in the message."""
    place = "" if error.time is None else f" at time {error.time:.12g}"
    error.args = (f"Diverged{place}. {error}{advice}",)
    return error


def located_in_a_fit(error: DivergenceError) -> DivergenceError:
    """Return `error` with its time, and with the way to see the rows before it."""
    remedy = worded(python="pf.assimilate returns", command="A filter, such as --method gauss-newton, writes")
    return located(error, f" {remedy} the rows up to there.")
