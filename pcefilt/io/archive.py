"""The container of saved results: a zip of a JSON manifest and NumPy arrays, described in docs/saved-files.md."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple
from zipfile import ZIP_STORED, ZipFile, ZipInfo

import numpy as np

from pcefilt.io.files import open_file
from pcefilt.io.writing import atomic_write
from pcefilt.runtime.errors import DataError

FORMAT_VERSION = 3

_MANIFEST = "manifest.json"
_ARRAY_KINDS = "biufcmMSU"  # booleans, numbers, durations, dates and text
_SIGNATURE = b'manifest.json{\n "format": "pcefilt"'
_SIGNATURE_OFFSET = 30  # where a zip file has the name of its first member, followed by the content


class Archive(NamedTuple):
    """The contents of a saved file."""

    kind: str
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]


def write_archive(
    path: str | os.PathLike[str], kind: str, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
) -> None:
    """Save a JSON `header` and named `arrays` atomically. The same input gives the same bytes."""
    if is_foreign_file(path):
        raise DataError(
            f"{path} exists, and is not a file saved by pcefilt, so it was left as it is. "
            "Choose another name, such as one that ends in .pcefilt, or delete that file first."
        )
    manifest = {"format": "pcefilt", "version": FORMAT_VERSION, "kind": kind, "header": header, "arrays": list(arrays)}
    with atomic_write(path) as file, ZipFile(file, "w") as archive:
        # A ZipInfo is dated 1980, so the bytes do not depend on the clock.
        archive.writestr(ZipInfo(_MANIFEST), json.dumps(_to_json(manifest), indent=1))
        for number, (name, values) in enumerate(arrays.items()):
            array = np.asarray(values, order="C")
            if array.dtype.kind not in _ARRAY_KINDS:
                raise DataError(f"The array {name!r} cannot be saved: its type {array.dtype} needs pickle.")
            with archive.open(ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def is_foreign_file(path: str | os.PathLike[str]) -> bool:
    """Tell whether `path` is a file with content that pcefilt did not save. A truncated saved file is not foreign."""
    if not os.path.isfile(os.path.expanduser(path)):
        return False
    with open_file(path) as file:
        start = file.read(_SIGNATURE_OFFSET + len(_SIGNATURE))
    return bool(start) and not start.endswith(_SIGNATURE)


def read_archive(path: str | os.PathLike[str]) -> Archive:
    """Return what `write_archive` saved. Nothing in the file is executed."""
    with open_file(path) as file:
        if file.read(2) != b"PK":
            raise DataError(f"{path} is not a file saved by pcefilt. For measurements, use read_data.")
        try:
            with ZipFile(file) as archive:
                manifest = _read_manifest(archive, path, file_size=file.seek(0, os.SEEK_END))
                arrays = {name: _read_array(archive, number) for number, name in enumerate(manifest["arrays"])}
        except DataError:
            raise
        except Exception as error:  # zipfile, json and NumPy raise a dozen kinds of error for damaged bytes
            raise DataError(f"{path} is truncated or damaged ({error!s:.200}). Save or copy it again.") from error
    return Archive(manifest["kind"], manifest["header"], arrays)


def _read_manifest(archive: ZipFile, path: str | os.PathLike[str], file_size: int) -> dict[str, Any]:
    manifest = None
    if _MANIFEST in archive.namelist():
        _check_sizes(archive.infolist(), file_size)
        manifest = json.loads(archive.read(_MANIFEST), object_hook=_from_json)
    if not isinstance(manifest, dict) or manifest.get("format") != "pcefilt":
        raise DataError(f"{path} is a zip archive, but not one saved by pcefilt.")
    if manifest["version"] > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {manifest['version']}, newer than this pcefilt reads ({FORMAT_VERSION}). "
            "Upgrade pcefilt."
        )
    for key, expected in {"version": int, "kind": str, "header": dict, "arrays": list}.items():
        if type(manifest[key]) is not expected:
            raise ValueError(f"the manifest has no valid {key!r}")
    return manifest


def _check_sizes(members: list[ZipInfo], file_size: int) -> None:
    """Refuse members that would take more memory to load than the file has bytes."""
    if any(member.compress_type != ZIP_STORED for member in members):
        raise ValueError("it has compressed members, which pcefilt never writes")
    if sum(member.compress_size for member in members) > file_size:
        raise ValueError(f"its members claim more than its {file_size} bytes")


def _read_array(archive: ZipFile, number: int) -> np.ndarray:
    content = archive.read(f"{number}.npy")  # which verifies the checksum
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    if array.dtype.kind not in _ARRAY_KINDS or array.itemsize == 0:
        raise ValueError(f"an array has the type {array.dtype}, which is not allowed")
    return np.asarray(array, array.dtype.newbyteorder("="), order="C")


def _to_json(value: Any) -> Any:
    """Spell out the numbers that JSON lacks, and escape the keys that could be mistaken for that spelling."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_escaped(key): _to_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise DataError(f"{value!r:.80} cannot be saved: it is not a number, text, list or mapping.")


def _escaped(key: object) -> str:
    if not isinstance(key, str):
        raise DataError(f"Only text can be saved as a key, not {key!r}.")
    return f"${key}" if key.startswith("$") else key


def _from_json(mapping: dict[str, Any]) -> Any:
    if "$float" in mapping:
        return float(mapping["$float"])
    return {key.removeprefix("$"): item for key, item in mapping.items()}
