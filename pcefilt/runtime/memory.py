"""Refuses what cannot fit in memory, with the ways to shrink it."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from pcefilt.runtime.errors import ModelError, amount

Function = TypeVar("Function", bound=Callable[..., Any])


class OutOfMemoryError(ModelError, MemoryError):
    """The work needs more memory than this process can have."""


def _most_bytes() -> float:
    """Return the memory of the machine, or the limit of this process if that is lower."""
    with contextlib.suppress(ImportError):  # Windows has no such module, and refuses an allocation in good time
        import resource

        allowed = resource.getrlimit(resource.RLIMIT_AS)[0]
        return min(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), allowed if allowed > 0 else math.inf)
    return math.inf


def check_memory(numbers: int, what: str, remedy: str) -> None:
    """Refuse to hold so many `numbers` at once. Linux would grant them, and kill the process as it fills them."""
    if numbers <= 2**24:  # Any machine has 128 MB, so the system need not be asked.
        return
    most = _most_bytes()
    if 8 * numbers > most:
        raise OutOfMemoryError(
            f"{what} would take {amount(8 * numbers // 10**6)} MB, and there are {most / 1e6:,.0f} MB. {remedy}"
        )


def explains_memory(function: Function) -> Function:
    """Make an entry point name the remedies when it runs out of memory, which no single check can foresee."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except OutOfMemoryError:
            raise
        except MemoryError as error:
            raise OutOfMemoryError(
                f"{function.__name__} ran out of memory ({str(error) or 'in compiled code'}). Lower the degree, the "
                "nodes or the members, give more of the prior as numbers, or take fewer rows at a time."
            ) from error

    return cast(Function, call)
