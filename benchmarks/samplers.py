"""The posterior of lynx and hare beside the last release and NumPyro's NUTS, and its runs beside diffrax.

    python benchmarks/samplers.py [--peer-python PATH] [--only NAME ...]

Each side gets one core, and nothing is being compiled.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from published_posteriors import lynx_hare_problem
from release import ROOT, run_program, unpack_release
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.runtime.threads import using_threads
from pcefilt.solvers.discretisation import Discretisation

BATCH = 1024
ACCURACY = 1e-5  # of the median run of a batch

TIME_AGAIN = """
import timeit
data = pf.example_data("lynx_hare")
fit = lambda: pf.smooth(model, prior, data, method=pf.FullBayes(threads=1))
print(min(timeit.repeat(fit, number=1, repeat=8)), fit().check.effective_nodes, fit().check.model_runs)
"""


def peer(python, name, **arrays):
    """Return the rows that `sampler_peers.py` prints for these arrays."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "given.npz")
        np.savez(path, **arrays)
        command = [python, Path(__file__).with_name("sampler_peers.py").resolve(), name, path]
        finished = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if finished.returncode:
        sys.exit(f"{finished.stderr[-3000:]}\n{name} failed. The peers come with: pip install '.[bench]'")
    return json.loads(finished.stdout.splitlines()[-1])


def release(python):
    """Time the README's posterior on this checkout and on the last release."""
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
    example = next(block for block in blocks if "lynx" in block)
    program = example.partition("result =")[0] + TIME_AGAIN
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, path in [("pcefilt", None), ("the last release", unpack_release(folder))]:
            cache = Path(folder, name)
            cache.mkdir()
            seconds, effective, runs = map(float, run_program(program, cache=cache, release=path).split())
            rows.append({"method": name, "seconds": seconds, "effective nodes": round(effective), "runs": round(runs)})
    show("The README's posterior, warm", rows)
    show_target("share of the release's time", rows[0]["seconds"] / rows[1]["seconds"], at_most=0.5)


def nuts(python):
    """Compare the time for each effective draw, under Stan's priors."""
    model, prior, data, noise = lynx_hare_problem()
    rows = []
    for nodes in (2000, 20_000):

        def fit(nodes=nodes):
            return pf.smooth(model, prior, data, noise_std=noise, method=pf.FullBayes(nodes=nodes, threads=1))

        check = fit().check
        assert check.verified
        rows.append(
            {"method": f"pcefilt, nodes={nodes}", "seconds": best_time(fit), "effective": check.effective_nodes}
        )
    rows += peer(python, "nuts", data=data)
    costs = [1e3 * row["seconds"] / row["effective"] for row in rows]
    show("Lynx and hare, warm", [row | {"ms for each": cost} for row, cost in zip(rows, costs, strict=True)])
    show_target("times as fast as NUTS with a dense mass matrix, by default", costs[-1] / costs[0], at_least=50)


def diffrax(python):
    """Time runs at nodes of the posterior. Each side takes the loosest tolerance that is accurate enough."""
    model, prior, data, noise = lynx_hare_problem()
    posterior = pf.smooth(model, prior, data, noise_std=noise).initial
    problem = Problem.read(model, prior, 1.0, None, Discretisation(), None, None, "row")
    names = problem.dynamics.variables
    values = np.ascontiguousarray(pf.stack([posterior[name] for name in names]).sample(BATCH, rng=0).T)
    runs = RunLikelihood(problem, Record.read(problem, prior, data, Timing()).rows, np.ones(len(model.sensors)))

    def paths(tolerance):
        runs.solver.tolerance = tolerance
        return runs.solver.in_own_units(runs.paths(values)).swapaxes(0, 1)

    exact = paths(1e-11)
    for tolerance in 10.0 ** -np.arange(1, 10, 0.25):
        errors = abs(paths(tolerance) - exact) / abs(exact).max(axis=1, keepdims=True)
        error = np.median(errors.max(axis=(0, 1)))
        if error <= ACCURACY:
            break
    with using_threads(1):
        ours = {"method": "pcefilt", "µs": 1e6 * best_time(lambda: runs.paths(values)) / BATCH, "error": error}
    theirs = peer(python, "diffrax", names=names, values=values, times=data.index, exact=exact, accuracy=ACCURACY)
    show("A run of lynx and hare, in a batch", [ours, *theirs])
    show_target("times as fast for a run", min(row["µs"] for row in theirs) / ours["µs"], at_least=2)


RACES = {each.__name__: each for each in (release, nuts, diffrax)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    parser.add_argument("--only", nargs="+", choices=list(RACES), default=list(RACES))
    arguments = parser.parse_args()
    for race in arguments.only:
        RACES[race](arguments.peer_python)
