"""Lets a message name an option as its reader would type it, in Python or at the command line."""

from __future__ import annotations

import numbers
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_IS_COMMAND_LINE: ContextVar[bool] = ContextVar("is_command_line", default=False)


@contextmanager
def for_command_line(is_command_line: bool = True) -> Iterator[None]:
    """Word the messages that are made within this for the command line, or with False for Python."""
    token = _IS_COMMAND_LINE.set(is_command_line)
    try:
        yield
    finally:
        _IS_COMMAND_LINE.reset(token)


def worded(*, python: str, command: str) -> str:
    """Choose between two wordings, where the command line has another remedy than Python has."""
    return command if _IS_COMMAND_LINE.get() else python


def option(name: str, value: Any = ...) -> str:
    """Spell an option with or without a `value`, as ``time_unit='h'`` in Python and as ``--time-unit=h`` in a shell.

    In a shell, the items of a tuple follow one flag, and the flag is repeated for each item of a list or a dict.
    """
    flag = "--" + name.replace("_", "-")
    if value is ...:
        return worded(python=f"{name}=", command=flag)
    if not _IS_COMMAND_LINE.get():
        return f"{name}={_in_python(value)}"
    if isinstance(value, tuple):
        return " ".join([flag, *map(_in_shell, value)])
    if isinstance(value, dict):
        return " ".join([f"{flag} {_in_shell(key)}={_in_shell(new) if new else ''}" for key, new in value.items()])
    items = value if isinstance(value, list) else [value]
    return " ".join([f"{flag}={_in_shell(item)}" for item in items or [""]])


def _in_python(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_in_python, value))}]"
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return f"{float(value):.15g}" if is_number else repr(value)


def _in_shell(value: Any) -> str:
    return shlex.quote(value if isinstance(value, str) else _in_python(value))
