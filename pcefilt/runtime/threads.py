"""Shares compiled work among threads. The parts are fixed by the work, so any number of threads gives the same bits."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Part = TypeVar("Part")

_COUNT: ContextVar[int | None] = ContextVar("threads", default=None)


class _Stopped(Exception):
    pass


class _Helper(threading.Thread):
    failures: list[BaseException]


def thread_count() -> int:
    """Return the count of `using_threads`, or ``NUMBA_NUM_THREADS``, or else the cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _COUNT.get() or int(os.environ.get("NUMBA_NUM_THREADS") or cores)


@contextmanager
def using_threads(count: int | None) -> Iterator[None]:
    token = _COUNT.set(count or _COUNT.get())
    try:
        yield
    finally:
        _COUNT.reset(token)


def poll() -> None:
    """Let Ctrl-C into a long compiled loop, and stop a helper thread if another has failed."""
    thread = threading.current_thread()
    if isinstance(thread, _Helper) and thread.failures:
        raise _Stopped


def share(workers: Sequence[Callable[[Part], None]], parts: Sequence[Part]) -> None:
    """Give each part to the next worker that is free. The first runs in this thread, and the others in their own."""
    waiting = iter(parts)
    failures: list[BaseException] = []

    def work(worker: Callable[[Part], None]) -> None:
        try:
            for part in waiting:
                worker(part)
                if failures:
                    return
        except BaseException as failure:
            failures.append(failure)

    helpers = [_Helper(target=work, args=(worker,)) for worker in workers[1:]]
    try:
        for helper in helpers:
            helper.failures = failures
            helper.start()
        work(workers[0])
        for helper in helpers:
            if not failures:
                helper.join()
    except BaseException as interrupt:
        failures.insert(0, interrupt)
    if failures:
        raise failures[0]
