"""Shares independent calls among threads. No call depends on its thread, so any number of them gives the same bits."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

Output = TypeVar("Output")

_COUNT: ContextVar[int | None] = ContextVar("threads", default=None)


class _Stopped(Exception):
    pass


class _Helper(threading.Thread):
    failures: list[BaseException]


def thread_count() -> int:
    """Return the count of `using_threads`, or ``NUMBA_NUM_THREADS``, or else the cores that this process may use."""
    stated = _COUNT.get() or os.environ.get("NUMBA_NUM_THREADS")
    if stated:
        return int(stated)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


def map_on_threads(function: Callable[..., Output], calls: Sequence[tuple[Any, ...]]) -> list[Output]:
    """Return the value of a `function` for the arguments of each of the `calls`, which go to the next free thread.

    This thread takes part. The calls start no threads of their own, and the first error stops them all.
    """
    threads = min(thread_count(), len(calls))
    if threads <= 1:
        return [function(*call) for call in calls]
    outputs: list[Any] = [None] * len(calls)
    waiting = enumerate(calls)
    failures: list[BaseException] = []

    def work() -> None:
        try:
            with using_threads(1):
                for place, call in waiting:
                    outputs[place] = function(*call)
                    if failures:
                        return
        except BaseException as failure:
            failures.append(failure)

    # A copy of the context gives each helper the caller's settings, such as NumPy's `errstate`.
    helpers = [_Helper(target=copy_context().run, args=(work,)) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.failures = failures
            helper.start()
        work()
        for helper in helpers:
            if not failures:
                helper.join()
    except BaseException as interrupt:
        failures.insert(0, interrupt)
    if failures:
        raise failures[0]
    return outputs
