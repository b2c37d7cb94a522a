"""Lets Ctrl-C through while a library is busy. Python sees a signal only in its main thread, between two calls."""

from __future__ import annotations

import atexit
import contextvars
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar

Output = TypeVar("Output")

_abandoned: set[threading.Thread] = set()


def aside(function: Callable[..., Output], *arguments: Any, **keywords: Any) -> Output:
    """Make a call on a helper thread, and wait for it. Ctrl-C ends the wait, and leaves the call to end by itself.

    So the call must release the GIL, and change nothing that the caller uses. Once left, it stops at its next `aside`.
    """
    if threading.current_thread() in _abandoned:
        raise KeyboardInterrupt
    if threading.current_thread() is not threading.main_thread():
        return function(*arguments, **keywords)
    outcome: Future[Output] = Future()

    def work() -> None:
        try:
            outcome.set_result(function(*arguments, **keywords))
        except BaseException as error:
            outcome.set_exception(error)

    helper = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
    try:
        helper.start()
        while not outcome.done():
            wait([outcome], 0.2)  # the signal may go to another thread, and then it ends no wait
    except BaseException:
        _abandoned.add(helper)
        raise
    return outcome.result()


def is_work_left_running() -> bool:
    return any(helper.is_alive() for helper in _abandoned)


@atexit.register
def _outlast_helpers() -> None:
    """A library crashes if it is unloaded in mid-call. An uncaught Ctrl-C kills the process before that."""
    if not isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) or hasattr(sys, "ps1"):
        for helper in filter(threading.Thread.is_alive, _abandoned):
            helper.join()
