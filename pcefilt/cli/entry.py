"""Runs a command, and turns whatever goes wrong into one message and an exit code."""

from __future__ import annotations

import gc
import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from pcefilt.cli.arguments import build_parser
from pcefilt.cli.terminal import message_with_line, note, plain_warnings
from pcefilt.runtime.errors import DivergenceError, PcefiltError
from pcefilt.runtime.interrupts import is_work_left_running
from pcefilt.runtime.wording import for_command_line

MISTAKE = 2
DIVERGED = 3
INTERRUPTED = 130
BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv` (by default that of the process), and return its exit code."""
    parser = build_parser()
    try:
        arguments = parser.parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    if arguments.command is None:
        parser.print_help()
        return 0
    if argv is not None:
        return _execute(arguments)
    # The libraries' objects live as long as the process. Searching them for garbage took a quarter of the demo's time.
    gc.set_threshold(200_000)
    code = _execute(arguments)
    gc.freeze()
    if is_work_left_running():  # after Ctrl-C, where Python would wait for it
        sys.stdout.flush()
        os._exit(code)
    return code


def _execute(arguments: Namespace) -> int:
    try:
        with for_command_line(), plain_warnings():
            # It is imported only now, so that --help and a mistyped option answer at once.
            importlib.import_module(f"pcefilt.cli.{arguments.command}").execute(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        note("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # This happens in `pcefilt models | head`.
        _discard_output()
        return BROKEN_PIPE
    except Exception as error:
        message = message_with_line(getattr(arguments, "model", None), error) or _message_of(error)
        if message is None:
            raise
        note(f"pcefilt: error: {message}")
        try:
            sys.stdout.flush()
        except OSError:  # The disk under standard output is full.
            _discard_output()
        return DIVERGED if isinstance(error, DivergenceError) else MISTAKE
    return 0


def _message_of(error: Exception) -> str | None:
    """Return the message for an error that the user can mend, or None for one that needs its traceback."""
    if isinstance(error, PcefiltError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
    return None


def _discard_output() -> None:
    """Send standard output nowhere, or Python would report the same error again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
