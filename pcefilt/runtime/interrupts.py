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

    The call must release the GIL, and change nothing that the caller uses. After Ctrl-C, it stops if it calls `aside`.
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
            wait([outcome], 0.2)  # A signal that goes to another thread would not end an endless wait.
    except BaseException:
        _abandoned.add(helper)
        raise
    return outcome.result()


def is_work_left_running() -> bool:
    """Tell whether a call that Ctrl-C has abandoned is still running."""
    return any(helper.is_alive() for helper in _abandoned)


@atexit.register
def _wait_for_abandoned_calls() -> None:
    """Wait at exit, because a library crashes if it is unloaded during a call."""
    is_interactive = hasattr(sys, "ps1")
    if isinstance(getattr(sys, "last_value", None), KeyboardInterrupt) and not is_interactive:
        return  # Python ends a script by the signal itself, which unloads nothing.
    for helper in _abandoned:
        if helper.is_alive():
            helper.join()
