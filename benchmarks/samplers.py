"""Posteriors and runs of a model, beside NumPyro, pyPESTO and diffrax; and on two threads.

    python benchmarks/samplers.py [--peer-python PATH] [--only NAME ...]

Each side gets one core. Those on Boehm's problem are skipped where ``../shared/data`` is absent.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from petab_problems import COLLECTION
from published_posteriors import lynx_hare_problem
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.runtime.threads import using_threads
from pcefilt.solvers.discretisation import Discretisation

BOEHM = COLLECTION / "Boehm_JProteomeRes2014" / "Boehm_JProteomeRes2014.yaml"
ONE_THREAD, NODES, ACCURACY = pf.FullBayes(threads=1), 1024, 1e-5


def peer(python, name, **arrays):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "given.npz"), **arrays)
        command = [python, Path(__file__).with_name("sampler_peers.py").resolve(), name, path]
        finished = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if finished.returncode:
        sys.exit(f"{finished.stderr[-3000:]}\n{name} failed. The peers come with: pip install '.[bench]'")
    return json.loads(finished.stdout.splitlines()[-1])


def compare_posteriors(title, seconds, result, theirs, target):
    rows = [{"method": "pcefilt", "seconds": seconds, "effective": result.check.effective_nodes}, *theirs]
    costs = [row["seconds"] / row["effective"] for row in rows]
    show(title, [row | {"ms for each": 1e3 * cost} for row, cost in zip(rows, costs, strict=True)])
    for row, cost in zip(theirs, costs[1:], strict=True):
        show_target(f"times as fast as {row['method']}", result.check.verified * cost / costs[0], at_least=target)


def nuts(python):
    *problem, noise = lynx_hare_problem()
    result = pf.smooth(*problem, noise_std=noise, method=ONE_THREAD)
    seconds = best_time(lambda: pf.smooth(*problem, noise_std=noise, method=ONE_THREAD))
    compare_posteriors("Lynx and hare, warm", seconds, result, peer(python, "nuts", data=problem[2]), 100)


def pypesto(python):
    """The machine code is cached on both sides."""
    pf.read_petab(BOEHM).smooth(method=ONE_THREAD)
    started = time.perf_counter()
    result = pf.read_petab(BOEHM).smooth(method=ONE_THREAD)
    seconds = time.perf_counter() - started
    compare_posteriors("Boehm, from the files", seconds, result, peer(python, "pypesto", path=str(BOEHM)), 30)


def compare_runs(title, problem, noise, python, name, target, **given):
    """At nodes of the posterior. Each side takes the loosest tolerance at which its median run is accurate enough."""
    model, prior, data = problem
    posterior = pf.smooth(*problem, noise_std=noise).initial
    fixed = Problem.read(model, prior, 1.0, None, Discretisation(), None, None, "row")
    names = fixed.dynamics.variables
    values = np.ascontiguousarray(pf.stack([posterior[name] for name in names]).sample(NODES, rng=0).T)
    runs = RunLikelihood(fixed, Record.read(fixed, prior, data, Timing()).rows, np.ones(len(model.sensors)))

    def paths(tolerance):
        runs.solver.tolerance = tolerance
        found = runs.paths(values)
        return np.array([link(each) for link, each in zip(runs.solver.links, found.swapaxes(0, 1), strict=True)])

    exact = paths(1e-11)
    for tolerance in 10.0 ** -np.arange(1, 10, 0.25):
        error = np.median((abs(paths(tolerance) - exact) / abs(exact).max(axis=1, keepdims=True)).max(axis=(0, 1)))
        if error <= ACCURACY:
            break
    with using_threads(1):
        ours = {"method": "pcefilt", "µs": 1e6 * best_time(lambda: runs.paths(values)) / NODES, "error": error}
    theirs = peer(python, name, names=names, values=values, times=data.index, exact=exact, accuracy=ACCURACY, **given)
    show(title, [ours, *theirs])
    show_target("times as fast for a run", min(row["µs"] for row in theirs) / ours["µs"], at_least=target)


def diffrax(python):
    *problem, noise = lynx_hare_problem()
    compare_runs("A run of lynx and hare, in a batch", problem, noise, python, "diffrax", 2)


def threads(python):
    problem, rows, summaries = pf.read_petab(BOEHM), [], []
    for count in (1, 2):
        method = pf.FullBayes(threads=count)
        seconds = best_time(lambda: summaries.append(problem.smooth(method=method).summary()), repeats=2, budget=60)  # noqa: B023
        rows.append({"threads": count, "seconds": seconds})
    show("Boehm's posterior", rows)
    show_target("times as fast on two threads", rows[0]["seconds"] / rows[1]["seconds"], at_least=1.7)
    show_target("answers that differ in a bit", sum(not each.equals(summaries[0]) for each in summaries), at_most=0)


RACES = {each.__name__: each for each in (nuts, diffrax, pypesto, threads)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    parser.add_argument("--only", nargs="+", choices=list(RACES), default=list(RACES)[: 4 if BOEHM.exists() else 2])
    arguments = parser.parse_args()
    for race in arguments.only:
        RACES[race](arguments.peer_python)
