"""Collects accuracy warnings thread by thread."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any

from pcefilt.runtime.errors import AccuracyWarning


class _Shared:
    """A change to the whole process that lasts from the first thread's entry to the last one's exit."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock = threading.Lock()
        self._users = 0
        self._undo = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo.enter_context(self._change())
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_recording = threading.local()


@contextmanager
def _route_warnings() -> Iterator[None]:
    show = warnings.showwarning

    def route(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        messages = getattr(_recording, "messages", None)
        if messages is not None and issubclass(category, AccuracyWarning):
            messages.append(str(message))
        else:
            show(message, category, *place, **more)

    with warnings.catch_warnings(action="always", category=AccuracyWarning):
        warnings.showwarning = route
        yield


_routed_warnings = _Shared(_route_warnings)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect this thread's accuracy warnings and show none. `warnings.catch_warnings` alone would mix up threads."""
    outer = getattr(_recording, "messages", None)
    messages: list[str] = []
    _recording.messages = messages
    try:
        with _routed_warnings():
            yield messages
    finally:
        _recording.messages = outer
