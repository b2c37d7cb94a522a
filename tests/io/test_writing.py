import csv
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pcefilt.io.reader.reading import read_data
from pcefilt.io.writing import atomic_write, scratch_folder, write_csv
from pcefilt.runtime.errors import DataError


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [item.read_text() for item in tmp_path.iterdir()] == ["old"]


def write(path, content):
    with atomic_write(path) as file:
        file.write(content)


WRITER = """
import sys
from pcefilt.io.writing import atomic_write
with atomic_write(sys.argv[1]) as file:
    print("writing", flush=True)
    sys.stdin.read()
"""


def test_the_draft_of_a_killed_process_is_removed_and_that_of_a_live_one_is_not(tmp_path):
    path = tmp_path / "a[1]"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", WRITER, path], **pipes) as writer:
        writer.stdout.readline()
        write(path, b"first")
        assert len(list(tmp_path.iterdir())) == 2
        writer.kill()
    assert path.read_bytes() == b"first"
    write(path, b"second")
    assert list(tmp_path.iterdir()) == [path]


def test_a_draft_from_before_this_process_with_its_id_is_removed(tmp_path):
    with scratch_folder(tmp_path / "a") as folder:
        os.utime(folder, (0, 0))
        write(tmp_path / "a", b"new")
        assert not Path(folder).exists()


def test_overlapping_writes_all_succeed_and_leave_one_whole(tmp_path):
    contents = [bytes([number]) * 10_000 for number in range(40)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda content: write(tmp_path / "a", content), contents))
    (path,) = tmp_path.iterdir()
    assert path.read_bytes() in contents


def test_permissions_are_those_of_an_ordinary_write(tmp_path):
    path, ordinary = tmp_path / "a", tmp_path / "b"
    ordinary.touch()
    for _ in ("new", "replaced"):
        with atomic_write(path) as file:
            file.write(b"new")
        assert path.stat().st_mode == ordinary.stat().st_mode
        path.chmod(0o600)
        ordinary.chmod(0o600)


def test_places_that_cannot_be_written(tmp_path):
    for path, message in (
        (tmp_path / "no" / "a", "does not exist"),
        (tmp_path, "is a folder"),
        (tmp_path / ("a" * 300), "Cannot write"),
    ):
        with pytest.raises(DataError, match=message), atomic_write(path):
            pass
    assert not list(tmp_path.iterdir())


def test_csv_comes_back_bit_for_bit(tmp_path):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(20, 5)) * 10.0 ** rng.integers(-300, 300, (20, 5))
    values[0, 1] = np.nan
    index = pd.Index(np.sort(rng.normal(size=20)), name="time")
    frame = pd.DataFrame(values, index, ["=1+1", "θ, rad", "'-x", "a;@b", 'say "x"'])
    write_csv(frame, tmp_path / "a.csv")
    pd.testing.assert_frame_equal(read_data(tmp_path / "a.csv"), frame, check_exact=True)


def test_text_cannot_act_as_a_formula(tmp_path):
    frame = pd.DataFrame({"@a": ["+1", " =B1", "x\r=1"], "b": [-1.5] * 3}, pd.Index(["-x", "y", "z"], name="=n"))
    write_csv(frame, tmp_path / "a.csv")
    with open(tmp_path / "a.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=n", "'@a", "b"],
            ["'-x", "'+1", "-1.5"],
            ["y", "' =B1", "-1.5"],
            ["z", "x\r=1", "-1.5"],
        ]
