import csv

import numpy as np
import pandas as pd
import pytest

from pcefilt.io.reader.reading import read_data
from pcefilt.io.writing import atomic_write, write_csv
from pcefilt.runtime.errors import DataError


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [item.read_text() for item in tmp_path.iterdir()] == ["old"]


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
