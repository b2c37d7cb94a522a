"""Collects accuracy warnings thread by thread."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pcefilt.runtime.errors import AccuracyWarning

# Python's warning filters belong to the whole process. So they are changed when the first thread begins to record, and
# restored when the last one ends.
_lock = threading.Lock()
_open_recordings = 0
_restore_filters = ExitStack()
_this_thread = threading.local()


def _route_warnings() -> None:
    """Send each accuracy warning to the list of the thread that issues it, if that thread is recording."""
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        messages = getattr(_this_thread, "messages", None)
        if messages is not None and issubclass(category, AccuracyWarning):
            messages.append(str(message))
        else:
            show(message, category, *place, **more)

    _restore_filters.enter_context(warnings.catch_warnings(action="always", category=AccuracyWarning))
    warnings.showwarning = route


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's accuracy warnings and show none. `warnings.catch_warnings` alone would mix up threads."""
    global _open_recordings
    outer = getattr(_this_thread, "messages", None)
    with _lock:
        if not _open_recordings:
            _route_warnings()
        _open_recordings += 1
    messages: list[str] = []
    _this_thread.messages = messages
    try:
        yield messages
    finally:
        _this_thread.messages = outer
        with _lock:
            _open_recordings -= 1
            if not _open_recordings:
                _restore_filters.close()
