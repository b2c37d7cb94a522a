"""The on-disk cache of machine code.

Numba's own cache writes beside the source, misses edits to a function's callees and fails on a damaged file.
Here an entry is one checksummed file, named by a hash of all that affects it and written atomically.
"""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize

from pcefilt import __version__

_CHECKSUM_BYTES = 32
_GENERATORS = ("compilation", "codegen", "algebra")  # they shape machine code without being called by it


def cache_folder() -> Path:
    """``PCEFILT_CACHE_DIR`` if it is set, else the user's cache folder."""
    return Path(os.environ.get("PCEFILT_CACHE_DIR") or platformdirs.user_cache_dir("pcefilt"))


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
    package = Path(__file__).parents[1]
    sources = [_file_digest(str(path)) for name in _GENERATORS for path in sorted((package / name).rglob("*.py"))]
    settings = (numba.config.OPT, numba.config.BOUNDSCHECK, numba.config.USING_SVML)
    versions = (__version__, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    return digest(versions, settings, sources)


def _fingerprint(root: Any) -> str:
    """A hash of a function's file, of the constants it reads and, likewise, of the functions it calls."""
    functions, parts = [root], []
    for function in functions:
        parts += [function.__qualname__, _file_digest(function.__code__.co_filename)]
        for value in map(function.__globals__.get, function.__code__.co_names):
            callee = getattr(value, "__wrapped__", None)
            if hasattr(callee, "__code__") and callee not in functions:
                functions.append(callee)
            elif isinstance(value, np.ndarray):
                parts.append(value.tobytes())
            elif isinstance(value, int | float | tuple | np.dtype):
                parts.append(value)
            elif isinstance(value, type):
                parts.append(getattr(value, "_fields", None))
    return digest(*parts)


class DiskCache(caching.NullCache):
    """The cache of one function, as numba's dispatcher uses it. Any trouble on disk counts as a miss."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _key(self) -> str:
        return digest(_toolchain(), _fingerprint(self._function))

    def _path(self, signature: Any, codegen: Any) -> Path:
        arguments = getattr(signature, "args", signature)
        layouts = [getattr(argument, "_fields", getattr(argument, "fields", None)) for argument in arguments]
        name = digest(self._key, str(arguments), str(layouts), codegen.magic_tuple())
        return cache_folder() / f"{self._function.__name__}-{name}.bin"

    def load_overload(self, signature: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            entry = self._path(signature, target_context.codegen()).read_bytes()
        except OSError:
            return None
        checksum, payload = entry[:_CHECKSUM_BYTES], entry[_CHECKSUM_BYTES:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            return
        path = self._path(signature, result.codegen)
        payload = serialize.dumps(result._reduce())
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                draft = Path(folder, path.name)
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
