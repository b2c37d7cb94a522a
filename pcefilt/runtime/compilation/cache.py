"""The on-disk cache of machine code.

Numba's own cache writes beside the source, misses edits to a function's callees and fails on a damaged file.
Here an entry is one checksummed file, named by a hash of all that affects it and written atomically.
"""

from __future__ import annotations

import hashlib
import math
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs

from pcefilt import __version__

_CHECKSUM_BYTES = 32
_GENERATORS = ("runtime/compilation", "solvers/codegen", "algebra")
"""The folders whose sources shape machine code without being called by it."""


def cache_folder() -> Path:
    """Return ``PCEFILT_CACHE_DIR`` if it is set, else the user's cache folder."""
    return Path(os.environ.get("PCEFILT_CACHE_DIR") or platformdirs.user_cache_dir("pcefilt"))


def _check_private(folder: Path) -> None:
    """Raise `PermissionError` if another user may write to `folder`, since loading an entry runs its code."""
    if os.name != "posix":  # Windows reports neither an owner nor permissions through stat.
        return
    status = folder.stat()
    if status.st_uid not in (os.geteuid(), 0) or status.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
        raise PermissionError(f"Other users may write to the cache folder {folder}.")


def digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


@cache
def _file_digest(path: str) -> str:
    try:
        return digest(Path(path).read_bytes())
    except OSError:  # generated code has no file; its name carries the hash of its source
        return path


@cache
def _toolchain() -> str:
    package = Path(__file__).parents[2]
    sources = [_file_digest(str(path)) for name in _GENERATORS for path in sorted((package / name).rglob("*.py"))]
    options = (numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.USING_SVML)
    versions = (__version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return digest(versions, options, sources)


def _names(code: CodeType) -> list[str]:
    nested = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for inner in nested for name in _names(inner))]


def _contents(value: Any, names: list[str], seen: list[object]) -> Iterator[object]:
    """Yield all of `value` that can reach machine code which reads the attributes `names`."""
    if isinstance(value, np.ndarray | np.generic):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.dtype):
        yield value
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for member in value:
            yield from _contents(member, names, seen)
    elif isinstance(value, numba.types.Type):  # the name of a tuple's type omits those of its fields
        yield str(value), list(getattr(value, "fields", ()))
        yield from _contents((getattr(value, "types", None), getattr(value, "target", None)), names, seen)
        yield from _contents(getattr(value, "dtype", None), names, seen)
    elif isinstance(value, ModuleType | type):
        if value in (np, math):  # the versions stand for them
            return
        yield getattr(value, "_fields", None)
        for name in names:  # without the name that led here, as a module may hold itself
            yield from _contents(getattr(value, name, None), [other for other in names if other != name], seen)
    elif isinstance(value, FunctionType):
        yield from _contents(getattr(getattr(value, "signature", None), "args", None), names, seen)
    elif hasattr(value, "py_func") and value.py_func not in seen:
        yield from _sources(value.py_func, seen)


def _sources(function: FunctionType, seen: list[object]) -> Iterator[object]:
    """Yield a function's file and the constants that it reads, and the same for each function that it calls."""
    seen.append(function)
    names = _names(function.__code__)
    yield function.__qualname__, _file_digest(function.__code__.co_filename)
    enclosed = (cell.cell_contents for cell in function.__closure__ or ())
    yield from _contents((*map(function.__globals__.get, names), *enclosed, function.__defaults__), names, seen)


class Entries:
    """The files of one function: one for each signature and machine."""

    def __init__(self, function: FunctionType) -> None:
        self._function = function

    @cached_property
    def _key(self) -> str:
        return digest(_toolchain(), *_sources(self._function, []))

    def _path(self, signature: Any, machine: object) -> Path:
        arguments = _contents(tuple(getattr(signature, "args", signature)), [], [])
        return cache_folder() / f"{self._function.__name__}-{digest(self._key, machine, *arguments)}.bin"

    def read(self, signature: Any, machine: object) -> bytes:
        """Return an entry's payload. Raise `OSError` if it is missing or damaged, or its folder is not private."""
        path = self._path(signature, machine)
        _check_private(path.parent)
        entry = path.read_bytes()
        checksum = entry[:_CHECKSUM_BYTES]
        payload = entry[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            raise OSError("The checksum does not match.")
        return payload

    def write(self, signature: Any, machine: object, payload: bytes) -> None:
        path = self._path(signature, machine)
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        _check_private(path.parent)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
