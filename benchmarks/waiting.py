"""How long a user waits: for the import, for the first compilation, for each new model, and for a long file."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from timing import best_time, show, show_target

import pcefilt as pf

ROOT, FIRST_RELEASE = Path(__file__).resolve().parents[1], "2c7803ea3cd9f63112b2875cb85f5ebe7e042e57"

NEW_MODEL = """
import sympy as sp, pcefilt as pf
x, y, z, a, b, c = sp.symbols("x y z a b c")
model = pf.Model({x: -y - z, y: x + a * y, z: b + z * (x - c)})
prior = {x: pf.normal(1, 1), y: pf.normal(1, 1), z: pf.normal(1, 0.1), a: pf.normal(0.2, 0.02), b: 0.2, c: 5.7}
pf.assimilate(model, prior, ([0.0, 0.1], [[1, 1, 1], [0.8, 1.1, 0.7]]), noise_std=0.5)
"""

LORENZ96 = """
import numpy as np, pcefilt as pf
from pcefilt.models import lorenz96
pf.assimilate(lorenz96.model, lorenz96.prior, ([0.0, 0.05], np.zeros((2, 40))), noise_std=1.0)
"""


def seconds(folder, *arguments, **variables):
    """Of a new Python process, whose cache is in `folder`."""
    environment = os.environ | {"PCEFILT_CACHE_DIR": str(folder), "MPLBACKEND": "Agg", "PYTHONDONTWRITEBYTECODE": ""}
    command, start = [sys.executable, *arguments], time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, cwd=folder, env=environment | variables)
    return time.perf_counter() - start


def first_example(root, **variables):
    """The README's example from an empty cache; the second time, so that Python's own bytecode is there."""
    blocks = re.findall(r"```python\n(.*?)```", (root / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    code = next(block for block in blocks if "lynx" in block)
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        return min(seconds(folder, "-c", code, **variables) for folder in (first, second))


def beside_the_first_release(folder):
    subprocess.run(["git", "archive", "-o", folder / "release.zip", FIRST_RELEASE], check=True, cwd=ROOT)
    shutil.unpack_archive(folder / "release.zip", release := folder / "release")
    (release / "models").rename(release / "pcefilt" / "models")
    now, then = first_example(ROOT), first_example(release, PYTHONPATH=str(release))
    print(f"          the README's example: {now:.3g}; in the first release {then:.3g}")
    show_target("as a share of that", now / then, at_most=0.25)


def long_files(folder):
    from pcefilt.models.lorenz63 import model, noise_std, prior

    data, rows = model.simulate(prior, 0.25 * np.arange(100_000), noise_std=noise_std, rng=0), []
    for length in (20, 10_000, 100_000):
        data.iloc[:length].to_csv(folder / "long.csv")
        command = "-m", "pcefilt", "run", "lorenz63", "long.csv", "--method", "gauss-newton", "-o", "fit", "--force"
        whole = min(seconds(folder, *command) for _ in range(2))
        fit = best_time(lambda length=length: pf.assimilate(model, prior, data.iloc[:length], noise_std=noise_std))
        rows.append({"rows": length, "command": whole, "fit": fit})
    show("pcefilt run, in seconds. The shortest file shows the start-up", rows)
    for row in rows[1:]:
        show_target(f"{row['rows']:,} rows, in fits", (row["command"] - rows[0]["command"]) / row["fit"], at_most=2)


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print("\nWaiting, in seconds, from an empty cache")
        beside_the_first_release(folder)
        show_target("import pcefilt", seconds(folder, "-c", "import pcefilt"), at_most=1)
        show_target("pcefilt demo, the first time", seconds(folder, "-m", "pcefilt", "demo"), at_most=30)
        show_target("pcefilt demo, again", seconds(folder, "-m", "pcefilt", "demo"), at_most=4)
        print(f"          the first filter: {seconds(folder, '-c', NEW_MODEL.replace('-y - z', '-y')):.3g}")
        for what, code in (("a new three-state model", NEW_MODEL), ("Lorenz-96 with 40 states", LORENZ96)):
            print(f"          compiling {what}: {seconds(folder, '-c', code) - seconds(folder, '-c', code):.3g}")
        long_files(folder)


if __name__ == "__main__":
    main()
