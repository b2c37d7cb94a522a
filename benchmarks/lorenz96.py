"""Lorenz-96: the score, time and memory at 40 and at 400 states.

The set-up is Sakov and Oke's (2008), as DAPPER has it: F = 8, RK4 steps of 0.05, and every state measured after each
of 1001 steps with unit noise. The score is the RMS error over the states, averaged over t > 20.

    python benchmarks/lorenz96.py [--quick]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import cache
from multiprocessing import get_context
from typing import Any

import numpy as np
import pandas as pd
from timing import peak_megabytes

import pcefilt as pf
from pcefilt.models import lorenz96

STEP = 0.05
ROWS = 1001
BURN_IN_ROWS = 400
build = cache(lorenz96.build)


def adaptive_filter() -> pf.Filter:
    return pf.Filter(inflation="adaptive")


def local_filter(size: int) -> pf.Filter:
    """Return a filter with twenty germs, which corrects each state by the sensors near it."""
    update = pf.SquareRootUpdate(localisation=pf.GaspariCohn(20, period=size))
    return pf.Filter(update, inflation="adaptive", rank=20)


@dataclass(frozen=True)
class Case:
    """A simulated record with its truth, both indexed by time with a column per state."""

    data: pd.DataFrame
    truth: pd.DataFrame

    def assimilate(self, method: Any = None, rows: int | None = None) -> pf.Result:
        """Run `method`, by default the adaptive filter, on the first `rows`. A `Filter` gets degree 1."""
        method = method or adaptive_filter()
        return pf.assimilate(
            *build(self.data.shape[1]),
            self.data.iloc[:rows],
            noise_std=lorenz96.noise_std,
            t0=0.0,
            degree=1 if isinstance(method, pf.Filter) else None,
            method=method,
            integrator=pf.RK4(STEP),
            store_expansions=False,
        )

    def errors(self, mean: Any) -> np.ndarray:
        """Return the errors of an estimate with a row per time, after the burn-in."""
        return (np.asarray(mean) - self.truth.to_numpy())[burn_in(len(self.truth)) :]

    def score(self, mean: Any) -> float:
        return float(np.sqrt(np.mean(self.errors(mean) ** 2, axis=1)).mean())

    def coverage(self, result: pf.Result) -> float:
        return float(np.mean(np.abs(self.errors(result.mean)) < 1.96 * result.std.iloc[burn_in(len(self.truth)) :]))


def burn_in(rows: int) -> int:
    return min(BURN_IN_ROWS, rows // 2)


def case(seed: int, *, size: int = 40, rows: int = ROWS) -> Case:
    model, prior = build(size)
    times = STEP * np.arange(1, rows + 1)
    options = {"noise_std": lorenz96.noise_std, "t0": 0.0, "integrator": pf.RK4(STEP)}
    return Case(*model.simulate(prior, times, rng=seed, return_truth=True, **options))


def measure(size: int, method: Any, seeds: int, rows: int) -> dict[str, Any]:
    """Times are CPU seconds. The first call, on two rows, holds the compilation or its loading from the cache."""
    cases = [case(seed, size=size, rows=rows) for seed in range(seeds)]
    started = time.process_time()
    cases[0].assimilate(method, rows=2)
    compiled = time.process_time()
    results = [each.assimilate(method) for each in cases]
    finished = time.process_time()
    scores = [each.score(result.mean) for each, result in zip(cases, results, strict=True)]
    return {
        "score": np.mean(scores),
        "worst": max(scores),
        "coverage": np.mean([each.coverage(result) for each, result in zip(cases, results, strict=True)]),
        "inflation": np.mean([result.diagnostics["inflation"].mean() for result in results]),
        "first call, s": compiled - started,
        "run, s": (finished - compiled) / seeds,
        "peak MB": peak_megabytes(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="records of 100 rows")
    arguments = parser.parse_args()
    runs = {
        "40 states, the default, 4 seeds": (40, pf.GaussianSum(), 4),
        "40 states, adaptive inflation, 4 seeds": (40, adaptive_filter(), 4),
        "400 states, rank 20, localised": (400, local_filter(400), 1),
    }
    table = {}
    for name, run in runs.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as fresh:  # so that each has its own peak of memory
            table[name] = fresh.submit(measure, *run, 100 if arguments.quick else ROWS).result()
    print(pd.DataFrame(table).T.to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
