"""`problem.smooth()` or `problem.optimize()` with its defaults, on published PEtab problems.

    python benchmarks/petab_problems.py [--optimize] [problem.yaml ...]

Without files it takes those of the benchmark collection (Hass et al. 2019) in ``../shared/data/petab/benchmarks``,
except the two that are there for their size.
"""

import argparse
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import pcefilt as pf

COLLECTION = Path(__file__).resolve().parents[2] / "shared" / "data" / "petab" / "benchmarks"


def best_run(problem, result, draws=4096):
    """The highest log-likelihood among draws of the posterior, which ArviZ's pointwise terms give in one go."""
    found = result.to_arviz(draws=draws)
    for best in np.argsort(-found.log_likelihood["readings"].values[0].sum(axis=1))[:10]:
        with suppress(pf.ModelError):  # at a tighter tolerance, a draw may not come to rest
            return problem.log_likelihood({name: found.posterior[name].values[0, best] for name in problem.estimated})
    return np.nan


def measure(path):
    problem, started = pf.read_petab(path), time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = problem.smooth()
    seconds, check = time.perf_counter() - started, result.check
    print(f"{path.stem}: {check}", *result.doubts, sep="\n    ", flush=True)
    return {
        "unknowns": len(problem.estimated),
        "best": best_run(problem, result),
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--optimize", action="store_true")
    parser.add_argument("paths", nargs="*", type=Path)
    arguments = parser.parse_args()
    collection = [path for path in sorted(COLLECTION.glob("*/*.yaml")) if not path.stem.startswith(("Lang", "Smith"))]
    measured = measure_best_fit if arguments.optimize else measure
    rows = {path.stem: measured(path) for path in arguments.paths or collection}
    print(pd.DataFrame.from_dict(rows, "index").round(1).to_string())
