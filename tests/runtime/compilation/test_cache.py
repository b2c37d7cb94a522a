import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pcefilt

CALLEE = "from pcefilt.runtime.compilation import internal\n@internal\ndef scaled(x):\n    return {} * x\n"
CALLER = """
from callee import scaled
from pcefilt.runtime.compilation import kernel
@kernel
def f(x):
    return scaled(x) + 1
print(f(2.0), "hit" if f.stats.cache_hits else "miss")
"""


@pytest.fixture
def start(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(3))
    (tmp_path / "caller.py").write_text(CALLER)

    def start(cache=tmp_path / "cache"):
        environment = os.environ | {"PCEFILT_CACHE_DIR": str(cache), "PYTHONDONTWRITEBYTECODE": "1"}
        return subprocess.Popen(
            [sys.executable, tmp_path / "caller.py"], stdout=subprocess.PIPE, text=True, env=environment
        )

    return start


def output(process):
    return process.communicate()[0].strip()


def test_survives_two_writers_and_damage_and_notices_an_edited_callee(start, tmp_path):
    assert [output(process)[:3] for process in [start(), start()]] == ["7.0", "7.0"]
    assert output(start()) == "7.0 hit"
    for entry in (tmp_path / "cache").iterdir():
        entry.write_bytes(entry.read_bytes()[:-100] + bytes(100))
    assert output(start()) == "7.0 miss"
    assert output(start()) == "7.0 hit"
    (tmp_path / "callee.py").write_text(CALLEE.format(4))
    assert output(start()) == "9.0 miss"


def test_works_where_nothing_can_be_written(start, tmp_path):
    assert output(start(tmp_path / "caller.py" / "below-a-file")) == "7.0 miss"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o770, 0o1707], ids=["group", "others"])
def test_a_folder_that_others_may_write_to_is_neither_read_nor_written(start, tmp_path, mode):
    assert output(start()) == "7.0 miss"
    (entry,) = (tmp_path / "cache").iterdir()
    written = entry.stat().st_ino
    entry.parent.chmod(mode)
    assert output(start()) == "7.0 miss"
    assert entry.stat().st_ino == written
    entry.parent.chmod(0o755)
    assert output(start()) == "7.0 hit"


def test_an_entry_that_cannot_be_unpickled_is_a_miss(start, tmp_path):
    assert output(start()) == "7.0 miss"
    (entry,) = (tmp_path / "cache").iterdir()
    payload = b"cno_such_module\nthing\n."
    entry.write_bytes(hashlib.sha256(payload).digest() + payload)
    assert [output(start()), output(start())] == ["7.0 miss", "7.0 hit"]


def test_a_new_version_or_an_edit_to_the_algebra_misses(start, tmp_path):
    package = shutil.copytree(Path(pcefilt.__file__).parent, tmp_path / "pcefilt")  # found first, beside the script
    assert [output(start()), output(start())] == ["7.0 miss", "7.0 hit"]
    for file, line in [("algebra/polynomials/triples.py", "# edited"), ("__init__.py", "__version__ = '99'")]:
        (package / file).write_text(f"{(package / file).read_text()}\n{line}\n")
        assert output(start()) == "7.0 miss"


LAYOUTS = """
from collections import namedtuple
import numpy as np
LEVEL = {level}
Pair = namedtuple("Pair", "{pair}")
ROWS = np.array([(1.0, 2.0)], [(name, float) for name in "{record}"])
"""
READER = """
import layouts
from pcefilt.runtime.compilation import kernel
@kernel
def f(nested):
    return nested[0].a + 10 * nested[1][0].a + 100 * layouts.LEVEL
print(f((layouts.Pair(1.0, 2.0), layouts.ROWS)))
"""


def test_layouts_and_constants_from_other_files_are_in_the_key(start, tmp_path):
    (tmp_path / "caller.py").write_text(READER)
    values = {"level": 1, "pair": "a b", "record": "ab"}
    for change, expected in [({}, 111), ({"pair": "b a"}, 112), ({"record": "ba"}, 122), ({"level": 2}, 222)]:
        values |= change
        (tmp_path / "layouts.py").write_text(LAYOUTS.format(**values))
        assert float(output(start())) == expected
