import io
import json
import zipfile

import numpy as np
import pytest
from numpy.testing import assert_equal
from saved_samples import SAVED

from pcefilt.io.archive import read_archive, write_archive
from pcefilt.runtime.errors import DataError

HEADER = {
    "bounds": [-np.inf, np.inf, np.nan],
    "$float": "nan",
    "nested": {"θ": 0.1, "none": None, "on": True},
}
ARRAYS = {
    "../mean": np.arange(6.0).reshape(2, 3).T,
    "count": np.array(3),
    "empty": np.zeros((0, 2), bool),
    "dates": np.array(["2024-01-01"], "M8[us]"),
}
MANIFEST = {"format": "pcefilt", "version": 1, "kind": "result", "header": {}, "arrays": ["a"]}


@pytest.fixture
def saved(tmp_path):
    write_archive(tmp_path / "a", "result", HEADER, ARRAYS)
    return tmp_path / "a"


def test_round_trip(saved):
    kind, header, arrays = read_archive(saved)
    assert_equal((kind, header, arrays), ("result", HEADER, ARRAYS))
    for name, array in arrays.items():
        assert (array.dtype, array.shape) == (ARRAYS[name].dtype, ARRAYS[name].shape)
        assert array.flags.writeable


def test_saving_again_gives_the_same_bytes(saved, tmp_path):
    write_archive(tmp_path / "b", *read_archive(saved))
    assert (tmp_path / "b").read_bytes() == saved.read_bytes()
    with zipfile.ZipFile(saved) as archive:
        assert {member.date_time[0] for member in archive.infolist()} == {1980}


def test_numpy_and_json_alone_can_open_it(saved):
    with np.load(saved) as archive:
        manifest = json.loads(archive["manifest.json"], parse_constant=pytest.fail)
        assert_equal(archive[str(manifest["arrays"].index("../mean"))], ARRAYS["../mean"])


def test_truncation_is_refused(saved):
    content = saved.read_bytes()
    for size in range(2, len(content), 7):
        saved.write_bytes(content[:size])
        with pytest.raises(DataError, match="truncated"):
            read_archive(saved)


def test_no_damaged_byte_changes_the_content_unnoticed(saved):
    content = saved.read_bytes()
    for position in range(len(content)):
        damaged = bytearray(content)
        damaged[position] ^= 1 << position % 8
        saved.write_bytes(damaged)
        try:
            loaded = read_archive(saved)
        except DataError:
            continue
        assert_equal(loaded, ("result", HEADER, ARRAYS))


def npy(descr, shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "shape": shape, "fortran_order": False})
    return stream.getvalue() + bytes(8)


@pytest.mark.parametrize(
    ("changes", "array", "message"),
    [
        ({"version": 99, "arrays": None}, b"", "version 99.*Upgrade"),
        ({"format": "other"}, b"", "not one saved by pcefilt"),
        ({"header": []}, b"", "no valid 'header'"),
        ({}, npy("<f8", (10**6, 10**6)), "damaged"),
        ({}, npy("|O", (1,)), "Object arrays cannot be loaded"),
        ({}, npy("<f8", (2,)), "damaged"),
        ({}, npy("<f8", (10**30,)), "damaged"),
        ({}, npy("|V8", (1,)), "not allowed"),
    ],
)
def test_strange_contents_are_refused(tmp_path, changes, array, message):
    with zipfile.ZipFile(tmp_path / "a", "w") as archive:
        archive.writestr("manifest.json", json.dumps(MANIFEST | changes))
        archive.writestr("0.npy", array)
    with pytest.raises(DataError, match=message):
        read_archive(tmp_path / "a")


def test_foreign_files_are_refused(tmp_path):
    np.savez(tmp_path / "a.npz", x=1)
    (tmp_path / "a.csv").write_text("t,x\n0,1\n")
    for path in tmp_path.iterdir():
        with pytest.raises(DataError, match="saved by pcefilt"):
            read_archive(path)


def test_a_file_that_is_not_ours_is_never_replaced(tmp_path):
    np.savez(tmp_path / "arrays.npz", x=1)
    (tmp_path / "data.csv").write_text("t,x\n0,1\n")
    (tmp_path / "notes.pcefilt").write_text("PK")
    with zipfile.ZipFile(tmp_path / "extension.zip", "w") as archive:
        archive.writestr("manifest.json", json.dumps({"format": "other"}, indent=1))
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for path in before:
        with pytest.raises(DataError, match="exists, and is not a file saved by pcefilt"):
            write_archive(path, "result", HEADER, ARRAYS)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_our_own_file_is_replaced_even_if_it_is_old_cut_short_or_empty(saved):
    content = saved.read_bytes()
    for earlier in (content, content[:100], b"", (SAVED / "result-format-1.pcefilt").read_bytes()):
        saved.write_bytes(earlier)
        write_archive(saved, "result", HEADER, ARRAYS)
        assert saved.read_bytes() == content


def test_what_needs_pickle_is_not_saved(tmp_path):
    for header, arrays in (({"a": object()}, {}), ({1: 2}, {}), ({}, {"a": np.array([None])})):
        with pytest.raises(DataError, match="saved"):
            write_archive(tmp_path / "a", "result", header, arrays)
    assert not list(tmp_path.iterdir())
