"""`problem.smooth()`, `problem.optimize()` or `problem.gradient()` with its defaults, on published PEtab problems.

    python benchmarks/petab_problems.py [--optimize | --gradient] [problem.yaml ...]

Without files it takes those of the benchmark collection (Hass et al. 2019) in ``../shared/data/petab/benchmarks``,
except the two that are there for their size. The gradient is also checked on the cases of PEtab's conformance suite.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pcefilt as pf

COLLECTION = Path(__file__).resolve().parents[2] / "shared" / "data" / "petab" / "benchmarks"


def best_run(problem, result, draws=4096):
    """The highest log-likelihood among draws of the posterior, which ArviZ's pointwise terms give in one go."""
    found = result.to_arviz(draws=draws)
    best = found.log_likelihood["readings"].values[0].sum(axis=1).argmax()
    return problem.log_likelihood({name: found.posterior[name].values[0, best] for name in problem.estimated})


def measure(path):
    problem, started = pf.read_petab(path), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        result = problem.smooth()
    seconds, check = time.process_time() - started, result.check
    best = best_run(problem, result)
    print(f"{path.stem}: {best:.1f} in {seconds:.0f} s. {check}", *result.doubts, sep="\n    ", flush=True)
    return {
        "unknowns": len(problem.estimated),
        "best": best,
        "nominal": problem.log_likelihood(),
        "log-evidence": result.log_likelihood,
        "effective nodes": check.effective_nodes or np.nan,
        "runs": check.model_runs,
        "verified": check.verified,
        "seconds": seconds,
    }


def measure_best_fit(path):
    problem = pf.read_petab(path)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        best = problem.optimize()
    seconds = time.process_time() - started
    print(f"{path.stem}: {best.log_likelihood:.2f} in {seconds:.0f} s", flush=True)
    return {
        "unknowns": len(problem.estimated),
        "best": best.log_likelihood,
        "nominal": problem.log_likelihood(),
        "starts": len(best.starts),
        "hits": best.hits,
        "CPU seconds": seconds,
    }


def density_around(problem, values, integrator=None):
    """The density with priors that reach beyond the bounds, so that differences can be taken on them."""
    prior = problem.prior | {name: pf.normal(value, 0.1 * abs(value)) for name, value in values.items()}
    options = {"noise_std": problem.noise_std, "t0": problem.t0, "integrator": integrator}
    return pf.log_density(problem.model, prior, problem.data, **options)


def richardson_gradient(function, point, share=3e-4):
    """Central differences with two steps, extrapolated to a step of zero."""
    steps = share * np.abs(point)
    shifts = np.multiply.outer([1, -1, 0.5, -0.5], np.diag(steps)).transpose(1, 0, 2)
    far_above, far_below, above, below = function(point + shifts).T
    return (8 * (above - below) - (far_above - far_below)) / (6 * steps)


def milliseconds(function, *arguments):
    function(*arguments)
    started = time.process_time()
    for _ in range(3):
        function(*arguments)
    return (time.process_time() - started) / 3 * 1e3


def measure_gradient(path):
    """Compare the gradient with differences, a little off the nominal values, as it vanishes at a best fit."""
    problem = pf.read_petab(path)
    moved = enumerate(problem.estimated, 1)
    values = {name: (problem.nominal[name] or 0.1) * (1 - 0.02 * np.sin(place)) for place, name in moved}
    precise = density_around(problem, values, pf.Adaptive(tolerance=1e-12, max_steps=1_000_000))
    point = np.array([values[name] for name in precise.names])
    expected = point * richardson_gradient(precise.log_likelihood, point)

    started = time.process_time()
    gradient = problem.gradient(values)
    first_seconds = time.process_time() - started
    found = point * [gradient[name] for name in precise.names]
    error = np.abs(found - expected).max() / (np.abs(expected).max() or 1.0)
    print(f"{path}: {error:.1e}", flush=True)
    return {
        "unknowns": len(point),
        "error of the largest entry": f"{error:.0e}",
        "first call, s": first_seconds,
        "problem.gradient, ms": milliseconds(problem.gradient, values),
        "density.gradient, ms": milliseconds(density_around(problem, values).gradient, point),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimize", action="store_true")
    parser.add_argument("--gradient", action="store_true")
    parser.add_argument("paths", nargs="*", type=Path)
    arguments = parser.parse_args()
    collection = [path for path in sorted(COLLECTION.glob("*/*.yaml")) if not path.stem.startswith(("Lang", "Smith"))]
    measured = measure_best_fit if arguments.optimize else measure
    if arguments.gradient:
        measured = measure_gradient
        collection += sorted(COLLECTION.parent.glob("test-suite/v*/*/_????.yaml"))
    rows = {"/".join(path.parts[-3:-1]): measured(path) for path in arguments.paths or collection}
    print(pd.DataFrame.from_dict(rows, "index").round(1).to_string())
