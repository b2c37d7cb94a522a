"""`numba.njit` with the project's options and cache. Every function that it makes can also be run by Python."""

from __future__ import annotations

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import lower_builtin, type_callable

from pcefilt.runtime.compilation.numba_internals import AS_DRAFT, AS_KERNEL, cache_on_disk, jit

JIT_ENABLED: bool = not numba.config.DISABLE_JIT
"""False under ``NUMBA_DISABLE_JIT=1``, where every kernel runs as plain Python."""

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and fused, but NaN and infinity keep their meaning: the filters test for them.
_REORDERING = frozenset({"contract", "reassoc", "nsz"})

AS_WRITTEN: frozenset[str] = frozenset()
"""The `fastmath` of a user's expressions. A fused multiply-add would keep a·x − a·x from being zero."""


def _quiet(function: Function) -> Function:
    """Return `function` without NumPy's warnings of overflow and NaN, which machine code does not give either."""

    @wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **keywords)

    return cast(Function, run)


def _compiled(
    function: Function, python_form: Callable[..., Any] | None, fastmath: frozenset[str] = _REORDERING, **options: Any
) -> Function:
    if not JIT_ENABLED:
        return cast(Function, _quiet(python_form or function))
    if python_form is not None:
        python_form = _quiet(python_form)
    return cast(Function, jit(function, python_form, error_model="numpy", fastmath=set(fastmath), **options))


def _cached(dispatcher: Function) -> Function:
    if JIT_ENABLED:
        cache_on_disk(dispatcher)
    return dispatcher


def kernel(function: Function, **options: Any) -> Function:
    """Compile a function on first use, and keep its machine code on disk."""
    return _cached(_compiled(function, None, **(AS_KERNEL | options)))


def addressed(function: Function, **options: Any) -> Function:
    """Do as `kernel` does, for a function that compiled code calls by its address. Python runs its source."""
    return _cached(_compiled(function, function, **(AS_KERNEL | options)))


def internal(function: Function, **options: Any) -> Function:
    """Make a function part of the machine code of each kernel that calls it. Python runs its source."""
    return _compiled(function, function, **AS_DRAFT, **options)


def internal_or(numpy_form: Callable[..., Any]) -> Callable[[Function], Function]:
    """Do as `internal` does, for loops that are too slow in Python, which runs `numpy_form` in their place."""
    return lambda function: _compiled(function, numpy_form, **AS_DRAFT)


def compiled_as(signature: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """Give a plain function a compiled form: the instructions of ``emit(target, builder, signature, values)``.

    `signature` is numba's, or a function that gives it for the types of the arguments.
    """

    def register(function: Function) -> Function:
        @wraps(function)
        def signature_for(*types: Any) -> Any:
            return signature if hasattr(signature, "return_type") else signature(*types)

        type_callable(function)(lambda _: signature_for)
        lower_builtin(function, numba.types.VarArg(numba.types.Any))(emit)
        vars(function)["signature"] = signature  # for the key of the cache
        return function

    return register
