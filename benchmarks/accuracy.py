"""Accuracy, coverage and warning rates on the benchmark problems, against their targets.

Run ``python benchmarks/accuracy.py``. It exits with 1 if a target is missed; ``--quick`` makes a few runs and judges
nothing.
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import reduce

import cases
import numpy as np
from contenders import lorenz63_interval

import pcefilt as pf

METHODS = {
    "default": {},
    "Filter()": pf.Filter(),
    "EnSRF(1000)": pf.EnSRF(1000),
    "rotated": pf.EnSRF(1000, rotate=True),
}
COLUMNS = ["rmse", "rmse_over_runs", "rmse_over_variables", "coverage", "nees", "seconds", "warned", "failed"]
SOUND = {"coverage": (0.93, 0.97), "failed": (0, 0)}

# The problem, the methods, and the range that each of the default method's scores must lie in.
BENCHMARKS = {
    "A": (cases.A, METHODS, {"rmse": (0, 0.4975), "warned": (0, 5), **SOUND}),
    "B": (cases.B, METHODS, {"rmse": (0, 0.69), "nees": (0, 1.2), **SOUND}),
    "B-precise": (cases.B_PRECISE, METHODS, {"rmse": (0, 0.0505), **SOUND}),
    "L63": (cases.L63, METHODS, {"rmse_over_variables": (0, 0.2755), **SOUND}),
    "A-understated-noise": (cases.A, {"default": {"noise_std": cases.A["noise_std"] / 5}}, {"warned": (95, 100)}),
}


def jacobians_along(truth):
    """Return the Jacobian of each interval of Lorenz-63 along a path, by differences."""
    starts = truth[:-1].T[..., None] + 1e-6 * np.eye(3, 4, 1)[:, None]
    ends = lorenz63_interval(starts, np.array, lambda step, count, x: reduce(lambda x, _: step(x), range(count), x))
    return np.moveaxis(ends[..., 1:] - ends[..., :1], 0, 1) / 1e-6


def limit_of_l63(seeds):
    """Return the score of a Kalman filter that is linearised about the true path, which no real filter knows.

    Its errors obey a linear equation, so a hundred draws of the noise go at once.
    """
    case = cases.L63
    twin = pf.twin_experiment(**case | {"seeds": seeds}, methods={"": pf.Filter()})
    noise_cov = case["noise_std"] ** 2 * np.eye(3)
    scores = []
    for seed in range(seeds):
        rng = np.random.default_rng(seed)
        cov = 2 * np.eye(3)
        errors = rng.normal(0, np.sqrt(2), (3, 100))
        sizes = []
        for jacobian in jacobians_along(twin.truths("").loc[seed].to_numpy()[:, :3]):
            cov = jacobian @ cov @ jacobian.T
            errors = jacobian @ errors
            gain = np.linalg.solve(cov + noise_cov, cov).T
            cov = gain @ noise_cov
            cov = (cov + cov.T) / 2
            errors += gain @ (rng.normal(0, case["noise_std"], errors.shape) - errors)
            sizes.append(np.sqrt(np.mean(errors**2, axis=0)).mean())
        scores.append(np.mean(sizes, where=case["times"][1:] > case["after"]))
    return np.mean(scores)


def judge(scores, targets):
    """Print a line per target, and return whether all are met."""
    met = {column: lowest <= scores[column] <= highest for column, (lowest, highest) in targets.items()}
    for column, (lowest, highest) in targets.items():
        print(f"  {column} {scores[column]:.4g}, target {lowest} to {highest}: {'met' if met[column] else 'MISSED'}")
    return all(met.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(BENCHMARKS), default=list(BENCHMARKS))
    parser.add_argument("--quick", action="store_true", help="two runs of each")
    parser.add_argument("--workers", type=int, default=1, help="the number of processes")
    arguments = parser.parse_args()
    all_met = True
    with ProcessPoolExecutor(arguments.workers) if arguments.workers > 1 else nullcontext() as executor:
        for name in arguments.only:
            case, methods, targets = BENCHMARKS[name]
            seeds = 2 if arguments.quick else case["seeds"]
            table = pf.twin_experiment(**case | {"seeds": seeds}, methods=methods, executor=executor).table
            print(f"\n{name}, {seeds} runs\n{table[COLUMNS].to_string(float_format='{:.3f}'.format)}", flush=True)
            if name == "L63":
                print(f"  The limit, a Kalman filter about the true path: {limit_of_l63(seeds):.3f}")
            if not arguments.quick:
                all_met &= judge(table.loc["default"], targets)
    return 0 if all_met else 1


if __name__ == "__main__":
    sys.exit(main())
