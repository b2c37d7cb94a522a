"""How long a user waits: for the first answer on a machine, for each new model, and for a long file.

Each time is the CPU time of a new process, from its start to its end.
"""

import argparse
import resource
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from release import run_python, unpack_release
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.models import lorenz63

LYNX_HARE = """
import sympy as sp
import pcefilt as pf

hare, lynx, a, b, c, d = sp.symbols("hare lynx a b c d")
model = pf.Model(
    {hare: (a - b * lynx) * hare, lynx: (d * hare - c) * lynx},
    observe={"hare": pf.Sensor(hare, scale="log"), "lynx": pf.Sensor(lynx, scale="log")},
    bounds={hare: (0, None), lynx: (0, None)},
)
prior = {hare: pf.lognormal(2.3, 1), a: pf.lognormal(0, 0.5), b: pf.lognormal(-3, 0.8),
         lynx: pf.lognormal(2.3, 1), c: pf.lognormal(0, 0.5), d: pf.lognormal(-3, 0.8)}
data = pf.example_data("lynx_hare")
"""
FIRST_FILTER = LYNX_HARE + "print(pf.assimilate(model, prior, data, noise_std=0.25))"
FIRST_POSTERIOR = LYNX_HARE + "print(pf.smooth(model, prior, data))"

ROESSLER = """
import sympy as sp
import pcefilt as pf

x, y, z, a, b, c = sp.symbols("x y z a b c")
model = pf.Model({x: -y - z, y: x + a * y, z: b + z * (x - c)})
prior = {x: pf.normal(1, 1), y: pf.normal(1, 1), z: pf.normal(1, 0.1), a: pf.normal(0.2, 0.02), b: 0.2, c: 5.7}
pf.assimilate(model, prior, ([0.0, 0.1], [[1, 1, 1], [0.8, 1.1, 0.7]]), noise_std=0.5)
"""

LORENZ96 = """
import numpy as np
import pcefilt as pf
from pcefilt.models import lorenz96

pf.assimilate(lorenz96.model, lorenz96.prior, ([0.0, 0.05], np.zeros((2, 40))), noise_std=1.0)
"""


def process_seconds(*arguments, cache, release=None):
    """Return the CPU time of a new Python process. The arguments are those of `run_python`."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    run_python(*arguments, cache=cache, release=release)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_answer(name, code, share, repeats, folder, release):
    """Run `code` from an empty cache, in turn with the release. The first turn may also write bytecode."""
    ours = []
    theirs = []
    for _ in range(repeats):
        ours.append(process_seconds("-c", code, cache=tempfile.mkdtemp(dir=folder)))
        theirs.append(process_seconds("-c", code, cache=tempfile.mkdtemp(dir=folder), release=release))
    print(f"          {name}: {min(ours):.3g}; in the release {min(theirs):.3g}")
    show_target("as a share of that", min(ours) / min(theirs), at_most=share)


def commands(cache):
    seconds = partial(process_seconds, cache=cache)
    show_target("import pcefilt", seconds("-c", "import pcefilt"), at_most=1)
    show_target("pcefilt demo, the first time", seconds("-m", "pcefilt", "demo"), at_most=30)
    show_target("pcefilt demo, again", seconds("-m", "pcefilt", "demo"), at_most=4)


def new_models(cache):
    seconds = partial(process_seconds, "-c", cache=cache)
    seconds(FIRST_FILTER)
    for name, code in (("a new model of three states", ROESSLER), ("Lorenz-96 with 40 states", LORENZ96)):
        first = seconds(code)
        again = seconds(code)
        print(f"          compiling {name}: {first - again:.2g}")


def long_files(cache):
    times = 0.25 * np.arange(100_000)
    data = lorenz63.model.simulate(lorenz63.prior, times, noise_std=lorenz63.noise_std, rng=0)
    command = ["-m", "pcefilt", "run", "lorenz63", "long.csv", "--method", "gauss-newton", "-o", "fit", "--force"]
    rows = []
    for length in (20, 10_000, 100_000):
        record = data.iloc[:length]
        record.to_csv(cache / "long.csv")
        whole = min(process_seconds(*command, cache=cache) for _ in range(2))
        fit = partial(pf.assimilate, lorenz63.model, lorenz63.prior, record, noise_std=lorenz63.noise_std)
        rows.append({"rows": length, "command": whole, "fit": best_time(fit)})
    show("pcefilt run, in seconds. The shortest file shows the start-up", rows)
    start_up = rows[0]["command"]
    for row in rows[1:]:
        show_target(f"{row['rows']:,} rows, in fits", (row["command"] - start_up) / row["fit"], at_most=2)


def main(repeats=2, first_only=False):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        release = unpack_release(folder)
        print("\nWaiting, in seconds, from an empty cache")
        first_answer("the README's posterior", FIRST_POSTERIOR, 0.6, repeats, folder, release)
        first_answer("the first filter", FIRST_FILTER, 0.5, repeats, folder, release)
        if not first_only:
            commands(folder)
            new_models(folder)
            long_files(folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=2, help="how often to time each first answer")
    parser.add_argument("--first-only", action="store_true", help="stop after the first answers")
    main(**vars(parser.parse_args()))
