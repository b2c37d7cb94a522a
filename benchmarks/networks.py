"""Stiff reaction networks, beside AMICI and libRoadRunner: one likelihood, one run, and the wait for the first.

    python benchmarks/networks.py [--peer-python PATH] [--builds FOLDER] [--build-large] [--only NAME ...]

All times are CPU time on one thread. Only `growth` runs where ``../shared/data`` is absent.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import libsbml
import numpy as np
import pandas as pd
import sympy as sp
from petab_problems import COLLECTION
from release import run_program
from scaling import timed_with_signals
from timing import show, show_target, timed_calls

import pcefilt as pf
from pcefilt.runtime.threads import using_threads

POINTS = 9  # Each call is timed at other values, so that no pre-equilibration can be used again.
BATCH = 128
EXACT = pf.Adaptive(tolerance=1e-11, max_steps=1_000_000)

FIRST_SIMULATION = """
import time
import pcefilt as pf
pf.read_petab({path!r}).simulate()
print(time.process_time())
"""


def path_of(name):
    (path,) = COLLECTION.glob(f"{name}_*/*.yaml")
    return path


def peer(options, name, **given):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "given.json")
        path.write_text(json.dumps(given, default=str))
        command = [options.peer_python, Path(__file__).with_name("network_peers.py").resolve(), name, path]
        finished = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    if finished.returncode:
        sys.exit(f"{finished.stderr[-3000:]}\n{name} failed. The peers come with: pip install '.[bench]'")
    return json.loads(finished.stdout.splitlines()[-1])


def amici(options, name, points):
    return peer(options, "amici", path=path_of(name), folder=options.builds.resolve() / name, points=points)


def density_of(problem, integrator=None):
    options = {"noise_std": problem.noise_std, "t0": problem.t0, "integrator": integrator}
    return pf.log_density(problem.model, problem.prior, problem.data, **options)


def near_nominal(problem, density, count):
    """Return rows of values that are about 2% off the nominal ones, and within the prior."""
    centre = np.array([problem.nominal[name] for name in density.names])
    spread = density.prior_points(4096)
    scattered = centre * np.exp(0.02 * np.random.default_rng(0).standard_normal((count, len(centre))))
    return np.clip(scattered, spread.min(axis=0), spread.max(axis=0))


def warm_calls(function, arguments):
    function(arguments[-1])
    return timed_calls(function, arguments)


def likelihoods(options):
    """AMICI gets the quicker of its two set-ups, unless some of the runs with that one fail."""
    for name in ("Fujita", "Brannmark", "Weber"):
        compare_likelihoods(options, name)


def compare_likelihoods(options, name):
    problem = pf.read_petab(path_of(name))
    density = density_of(problem)
    points = near_nominal(problem, density, POINTS)
    named = [problem.nominal | dict(zip(density.names, point, strict=True)) for point in points]
    exact = density_of(problem, EXACT)
    exact_values = [exact.log_likelihood(point) for point in points]
    exact_gradients = np.array([point * exact.likelihood_gradient(point) for point in points])

    def row(method, value_seconds, values, gradient_seconds, gradients):
        """The error of a gradient is that by the logarithms of the parameters, against its largest entry."""
        gradients = points * pd.DataFrame(gradients)[list(density.names)].to_numpy()
        errors = abs(gradients - exact_gradients).max(axis=1) / abs(exact_gradients).max(axis=1)
        return {
            "method": method,
            "value, ms": 1e3 * value_seconds,
            "its error": np.abs(np.subtract(values, exact_values)).max(),
            "gradient, ms": 1e3 * gradient_seconds,
            "its error ": errors.max(),
        }

    ours = [
        row("problem", *warm_calls(problem.log_likelihood, named), *warm_calls(problem.gradient, named)),
        row(
            "pf.log_density",
            warm_calls(density, points)[0],
            [density.log_likelihood(point) for point in points],
            warm_calls(density.gradient, points)[0],
            pd.DataFrame(map(density.likelihood_gradient, points), columns=density.names),
        ),
    ]
    theirs = [
        row(f"AMICI, atol={each['tolerance']:g}", *each["log-likelihood"], *each["gradient"])
        for each in amici(options, name, named)["setups"]
    ]
    batch_seconds, _ = warm_calls(density, np.split(near_nominal(problem, density, 3 * BATCH), 3))
    show(name, [*ours, {"method": "pf.log_density, in a batch", "value, ms": 1e3 * batch_seconds / BATCH}, *theirs])
    for time, error, target in (("value, ms", "its error", 1), ("gradient, ms", "its error ", 3)):
        quickest = min((each[time] for each in theirs if np.isfinite(each[error])), default=np.nan)
        for each in ours:
            title = f"times as fast as AMICI for the {time.removesuffix(', ms')} of {each['method']}"
            show_target(title, quickest / each[time], at_least=target)


def largest_error(table, simulations, exact):
    """Return the largest difference of two simulations, as a share of the observable's largest value."""
    sizes = table.assign(size=np.abs(exact)).groupby("observableId")["size"].transform("max")
    return (np.abs(np.subtract(simulations, exact)) / sizes).max()


def large(options):
    """Without --build-large, AMICI's build of Fujita's 9 states stands in for its far longer builds of these."""
    for name in ("Lang", "Smith"):
        path = path_of(name)
        with tempfile.TemporaryDirectory() as cache:
            first_seconds = float(run_program(FIRST_SIMULATION.format(path=str(path)), cache=cache))
        problem = pf.read_petab(path)
        seconds, (table, *_) = warm_calls(problem.simulate, [None] * 3)
        table = table.iloc[:: len(table) // 100 + 1]
        roadrunner = peer(options, "roadrunner", path=path, rows=table.index.tolist())
        exact = peer(options, "roadrunner", path=path, rows=table.index.tolist(), tolerance=1e-10)["simulations"]
        built = name if options.build_large else "Fujita"
        build_seconds = amici(options, built, points=[])["build"]
        error_of = partial(largest_error, table, exact=exact)
        rows = [
            ("pcefilt, from an empty cache", first_seconds, seconds, error_of(table["simulation"])),
            ("libRoadRunner", roadrunner["load"], roadrunner["run"], error_of(roadrunner["simulations"])),
            (f"AMICI's build of {built}", build_seconds, np.nan, np.nan),
        ]
        show(name, pd.DataFrame(rows, columns=["method", "first, s", "a run, s", "its error"]))
        show_target("first simulation, in times AMICI's build", first_seconds / build_seconds, at_most=1)
        show_target("a later one, in times libRoadRunner's run", seconds / roadrunner["run"], at_most=2)


def published_simulations(options):
    """The `simulatedData` of these two differ from pcefilt's simulation, so libRoadRunner is the judge."""
    rows = []
    for name in ("Fujita", "Perelson"):
        path = path_of(name)
        order = ["observableId", "time", "simulation"]  # The file may have its rows in another order.
        ours = pf.read_petab(path).simulate().sort_values(order)
        stated = pd.read_csv(next(path.parent.glob("simulatedData*")), sep="\t").sort_values(order)
        judge = peer(options, "roadrunner", path=path, rows=ours.index.tolist(), tolerance=1e-10)["simulations"]
        tables = {"pcefilt": ours, "simulatedData": stated}
        errors = {key: largest_error(ours, table["simulation"].to_numpy(), judge) for key, table in tables.items()}
        rows.append({"problem": name, **errors})
    show("The largest difference from libRoadRunner", rows)


def reactions_of(count):
    """Return the two reactants and the product of bindings among neighbours, each of which is also reversed."""
    rng = np.random.default_rng(count)
    species = count // 2
    return [(first + np.append(0, 1 + rng.choice(8, 2, replace=False))) % species for first in range(species)]


def rate_constants(count):
    """Return constants over six decades, which make the network stiff."""
    return {f"k{number}": 10.0 ** (3 * np.sin(number)) for number in range(count)}


def simulate_in_sympy(count, times):
    x = sp.symbols(f"x:{count // 2}")
    k = sp.symbols(f"k:{count}")
    rates = dict.fromkeys(x, 0)
    for number, (first, second, product) in enumerate(reactions_of(count)):
        flux = k[2 * number] * x[first] * x[second] - k[2 * number + 1] * x[product]
        rates[x[first]] -= flux
        rates[x[second]] -= flux
        rates[x[product]] += 2 * flux
    return pf.Model(rates).simulate(dict.fromkeys(x, 1.0) | rate_constants(count), times)


def write_sbml(count, path):
    document = libsbml.SBMLDocument(2, 4)
    model = document.createModel()
    cell = model.createCompartment()
    cell.setId("cell")
    cell.setSize(1.0)
    for number in range(count // 2):
        species = model.createSpecies()
        species.setId(f"x{number}")
        species.setCompartment("cell")
        species.setInitialConcentration(1.0)
    for name, value in rate_constants(count).items():
        parameter = model.createParameter()
        parameter.setId(name)
        parameter.setValue(value)
    for number, (first, second, product) in enumerate(reactions_of(count)):
        reaction = model.createReaction()
        reaction.setId(f"r{number}")
        for reactant in (first, second):
            reaction.addReactant(model.getSpecies(f"x{reactant}"))
        reaction.addProduct(model.getSpecies(f"x{product}"), 2.0)
        law = f"cell * (k{2 * number} * x{first} * x{second} - k{2 * number + 1} * x{product})"
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(law))
    libsbml.writeSBMLToFile(document, str(path))


def growth(options):
    """The first simulation of a new network. The integrators, which all models share, are compiled before that."""
    times = np.linspace(0, 100, 11)
    simulate_in_sympy(18, times)
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, PCEFILT_CACHE_DIR=folder):
        path = Path(folder, "network.xml")
        ways = {
            "pf.Model": lambda count: simulate_in_sympy(count, times),
            "pf.read_sbml": lambda count: pf.read_sbml(path).simulate(times),
        }
        for extra, (name, way) in enumerate(ways.items()):
            counts = [count + 2 * extra for count in (20, 200, 2000)]  # so that the two ways share no code
            timings = []
            for count in counts:
                write_sbml(count, path)
                timings.append(timed_with_signals(partial(way, count)))
            seconds = np.array([timing.seconds for timing in timings])
            show(f"The first simulation of a network by {name}", {"reactions": counts, "seconds": seconds})
            show_target("growth of the time at ten times the reactions", max(seconds[1:] / seconds[:-1]), at_most=12)
            show_target("seconds until Ctrl-C is heard", timings[-1].longest_without_signal, at_most=2)


PARTS = {each.__name__: each for each in (growth, likelihoods, large, published_simulations)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--peer-python", default=sys.executable, help="the Python that has the peers, if not this one")
    parser.add_argument("--builds", type=Path, help="a folder in which AMICI's builds are kept for the next time")
    parser.add_argument("--build-large", action="store_true", help="let AMICI build Lang and Smith too")
    parser.add_argument(
        "--only", nargs="+", choices=list(PARTS), default=list(PARTS) if COLLECTION.exists() else ["growth"]
    )
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as builds, using_threads(1):
        arguments.builds = arguments.builds or Path(builds)
        for part in arguments.only:
            PARTS[part](arguments)
