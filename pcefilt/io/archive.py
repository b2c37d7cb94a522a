"""The container of saved results: a zip of a JSON manifest and NumPy arrays, described in docs/saved-files.md."""

from __future__ import annotations

import io
import json
import math
import os
import tokenize
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from pcefilt.io.files import open_file
from pcefilt.io.writing import atomic_write
from pcefilt.runtime.errors import DataError

FORMAT_NAME = "pcefilt"
FORMAT_VERSION = 2

_MANIFEST = "manifest.json"
_ARRAY_KINDS = "biufcmMSU"
_DAMAGE = (
    zipfile.BadZipFile,
    EOFError,
    KeyError,
    TypeError,
    ValueError,
    OverflowError,
    RuntimeError,
    OSError,
)


def write_archive(
    path: str | os.PathLike[str], kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Save a JSON `header` and named `arrays` atomically. The same input gives the same bytes."""
    manifest = {
        "format": FORMAT_NAME,
        "version": FORMAT_VERSION,
        "kind": kind,
        "header": _to_json(header),
        "arrays": list(arrays),
    }
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_member(_MANIFEST), json.dumps(manifest, indent=1, allow_nan=False))
        for number, (name, values) in enumerate(arrays.items()):
            array = np.asarray(values, order="C")
            if array.dtype.kind not in _ARRAY_KINDS:
                raise DataError(f"The array {name!r} cannot be saved: its type {array.dtype} needs pickle.")
            with archive.open(_member(f"{number}.npy"), "w", force_zip64=array.nbytes > 2**30) as member:
                np.lib.format.write_array(member, array, version=(1, 0), allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[str, dict[str, Any], dict[str, np.ndarray]]:
    """Return the kind, header and arrays that `write_archive` saved. Nothing in the file is executed."""
    with open_file(path) as file:
        if file.read(2) != b"PK":
            raise DataError(f"{path} is not a file saved by pcefilt. For measurements, use read_data.")
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = _read_manifest(archive, path, os.fstat(file.fileno()).st_size)
                arrays = {
                    name: _read_array(archive.read(f"{number}.npy")) for number, name in enumerate(manifest["arrays"])
                }
            return manifest["kind"], manifest["header"], arrays
        except DataError:
            raise
        except _DAMAGE as error:
            raise DataError(f"{path} is truncated or damaged ({error!s:.200}). Save or copy it again.") from error


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # dated 1980, so that the bytes do not depend on the clock
    member.create_system = 3
    member.external_attr = 0o644 << 16
    return member


def _to_json(value: Any) -> Any:
    """Spell out the numbers that JSON lacks, escaping keys that could be mistaken for that spelling."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise DataError(f"Only text can be saved as a key, but the keys are {list(value)}.")
        return {"$" * key.startswith("$") + key: _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataError(f"{value!r:.80} cannot be saved: it is not a number, text, list or mapping.")


def _from_json(mapping: dict[str, Any]) -> Any:
    if "$float" in mapping:
        return float(mapping["$float"])
    return {key.removeprefix("$"): item for key, item in mapping.items()}


def _read_manifest(archive: zipfile.ZipFile, path: str | os.PathLike[str], size: int) -> dict[str, Any]:
    foreign = DataError(f"{path} is a zip archive, but not one saved by pcefilt.")
    if _MANIFEST not in archive.namelist():
        raise foreign
    _check_sizes([archive.getinfo(_MANIFEST)], size)
    manifest = json.loads(archive.read(_MANIFEST), object_hook=_from_json)
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT_NAME:
        raise foreign
    for key, expected in (("version", int), ("kind", str), ("header", dict), ("arrays", list)):
        if type(manifest.get(key)) is not expected or manifest["version"] < 1:
            raise ValueError(f"the manifest has no valid {key!r}")
        if manifest["version"] > FORMAT_VERSION:
            raise DataError(
                f"{path} has format version {manifest['version']}, newer than this pcefilt reads "
                f"({FORMAT_VERSION}). Upgrade pcefilt."
            )
    _check_sizes(archive.infolist(), size)
    return manifest


def _check_sizes(members: list[zipfile.ZipInfo], size: int) -> None:
    """Hold the memory that loading needs to the size of the file."""
    if any(member.compress_type != zipfile.ZIP_STORED for member in members):
        raise ValueError("it has compressed members, which pcefilt never writes")
    claimed = sum(max(member.file_size, member.compress_size) for member in members)
    if claimed > size:
        raise ValueError(f"it claims to hold {claimed} bytes in {size}")


def _read_array(content: bytes) -> np.ndarray:
    stream = io.BytesIO(content)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in .npy format 1.0")
    try:
        shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(stream)
    except (SyntaxError, tokenize.TokenError) as error:
        raise ValueError("an array has an unreadable header") from error
    if dtype.kind not in _ARRAY_KINDS or dtype.itemsize == 0:
        raise ValueError(f"an array has the type {dtype}, which is not allowed")
    if math.prod(shape) * dtype.itemsize != len(content) - stream.tell():
        raise ValueError(f"an array claims the shape {shape} in {len(content)} bytes")
    array = np.frombuffer(content, dtype, offset=stream.tell())
    return array.reshape(shape, order="F" if fortran_order else "C").astype(dtype.newbyteorder("="), order="C")
