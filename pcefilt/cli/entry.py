"""Runs a command, and turns whatever goes wrong into one message and an exit code."""

from __future__ import annotations

import gc
import importlib
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from pcefilt.cli.arguments import build_parser
from pcefilt.cli.terminal import in_command_terms, note, place_in, plain_warnings
from pcefilt.runtime.errors import DataError, DivergenceError, PcefiltError
from pcefilt.runtime.interrupts import is_work_left_running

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
        with plain_warnings():
            # Imported only now, so that --help and a mistyped option answer at once.
            importlib.import_module(f"pcefilt.cli.{arguments.command}").execute(arguments)
            sys.stdout.flush()
    except KeyboardInterrupt:
        note("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:  # as in `pcefilt models | head`; Python would complain again when it flushes at exit
        _discard_output()
        return BROKEN_PIPE
    except Exception as error:
        place = place_in(getattr(arguments, "model", None), error)
        if not place and isinstance(error, OSError):  # a full disk, also under standard output
            place = f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}."
            try:
                sys.stdout.flush()
            except OSError:
                _discard_output()
        if not place and not isinstance(error, PcefiltError):
            raise
        message = place or in_command_terms(str(error), reader=isinstance(error, DataError))
        note(f"pcefilt: error: {message}")
        return DIVERGED if isinstance(error, DivergenceError) else MISTAKE
    return 0


def _discard_output() -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
