"""`numba.njit` with the project's options and cache."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from pcefilt.compilation.cache import DiskCache
from pcefilt.compilation.deferred import DeferringCompiler

JIT_ENABLED: bool = not numba.config.DISABLE_JIT
"""False under ``NUMBA_DISABLE_JIT=1``, where every kernel runs as plain Python."""

# Sums may be reordered and fused, but NaN and infinity keep their meaning: the filters test for them.
_REORDERING = frozenset({"contract", "reassoc", "nsz"})


def _njit(function: Callable[..., Any], fastmath: frozenset[str] = _REORDERING, **options: Any) -> Any:
    return numba.njit(error_model="numpy", fastmath=set(fastmath), no_cfunc_wrapper=True, **options)(function)


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and keep its machine code on disk."""
    dispatcher = _njit(function, **options)
    dispatcher._cache = DiskCache(function)
    return dispatcher


def addressed(function: Callable[..., Any], **options: Any) -> Any:
    """Like `kernel`, for a function that compiled code calls by its address and Python never does."""
    return kernel(function, no_cpython_wrapper=True, **options)


def internal(function: Callable[..., Any]) -> Any:
    """For a function that only compiled code calls, by name. It becomes part of its callers' machine code."""
    return _njit(function, no_cpython_wrapper=True, pipeline_class=DeferringCompiler)
