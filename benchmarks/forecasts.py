"""How right `pf.propagate` is with its defaults, and how soon, against Monte Carlo and chaospy's quadrature.

python benchmarks/forecasts.py [--speed] [--beside CHECKOUT] [name ...]
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import chaospy
import numpy as np
import pandas as pd
from forecast_problems import PROBLEMS, REFERENCES, Problem, t
from timing import show_target

import pcefilt as pf
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of

TARGET, WRONG = 0.01, 0.03
SEEDS = 10  # of which Monte Carlo must reach the target in all but one
Moments = tuple[np.ndarray, np.ndarray]


def as_given(value: Any, library: str) -> Any:
    """One of SciPy's distributions, as a user of pcefilt or chaospy would state it."""
    if not hasattr(value, "ppf"):
        return value
    normal, uniform, lognormal = (
        (pf.normal, pf.uniform, pf.lognormal)
        if library == "pcefilt"
        else (chaospy.Normal, chaospy.Uniform, chaospy.LogNormal)
    )
    if value.dist.name == "lognorm":
        return lognormal(np.log(value.median()), value.args[0])
    return normal(*value.args) if value.dist.name == "norm" else uniform(*value.support())


class Case:
    def __init__(self, name: str) -> None:
        self.problem: Problem = PROBLEMS[name]
        stored = json.loads(REFERENCES.read_text(encoding="utf-8"))[name]
        self.means, self.stds, self.reference_error = (
            np.array(stored["means"]),
            np.array(stored["stds"]),
            stored["error"],
        )
        self.model = pf.Model(self.problem.equations, time=t)
        self.prior = {name: as_given(value, "pcefilt") for name, value in self.problem.prior.items()}

    def error(self, moments: Moments) -> float:
        """The largest over the times, the states, and mean and std, in standard deviations."""
        return float(np.max(np.abs(np.array(moments) - [self.means, self.stds]) / self.stds))

    def forecast(self) -> pf.Result:
        with warnings.catch_warnings(action="ignore", category=pf.AccuracyWarning):
            return pf.propagate(self.model, self.prior, self.problem.times)

    def moments_of(self, result: pf.Result) -> Moments:
        return result.mean.to_numpy()[1:, : self.means.shape[1]], result.std.to_numpy()[1:, : self.means.shape[1]]

    def solve(self, draws: np.ndarray) -> np.ndarray:
        """For the rivals: the compiled solver that pcefilt uses itself, at a tolerance that 1% can afford."""
        values = {str(name): value for name, value in self.problem.prior.items()}
        values |= dict(zip(map(str, self.problem.uncertain), draws, strict=True))
        known = {name: values[name] for name in self.model.parameters if np.ndim(values[name]) == 0}
        dynamics = Dynamics(self.model, known, pf.Adaptive(tolerance=1e-5))
        columns = np.array([np.broadcast_to(values[name], draws.shape[1]) for name in dynamics.variables], dtype=float)
        nothing = np.zeros((len(self.problem.times), 0))
        rows = Rows(self.problem.times, nothing, nothing)
        return solver_of(dynamics).solve(*np.split(columns, [len(self.model.states)]), rows).states[1:]

    def monte_carlo(self, count: int, seed: int = 0) -> Moments:
        rng = np.random.default_rng(seed)
        paths = self.solve(np.array([self.problem.prior[name].rvs(count, rng) for name in self.problem.uncertain]))
        return paths.mean(axis=-1), paths.std(axis=-1)

    def by_chaospy(self, order: int, expand: bool) -> Moments:
        """Its Gauss rule; then its expansion and that one's moments, or the weighted sums alone."""
        joint = chaospy.J(*(as_given(self.problem.prior[name], "chaospy") for name in self.problem.uncertain))
        nodes, weights = chaospy.generate_quadrature(order, joint, rule="gaussian")
        paths = self.solve(nodes)
        if not expand:
            return paths @ weights, np.sqrt((paths - (paths @ weights)[..., None]) ** 2 @ weights)
        polynomials, norms = chaospy.generate_expansion(order, joint, retall=True)
        _, series = chaospy.fit_quadrature(
            polynomials, nodes, weights, np.moveaxis(paths, -1, 0), retall=1, norms=norms
        )
        return series[0], np.sqrt(np.tensordot(norms[1:], series[1:] ** 2, 1))


def seconds(function: Callable[[], object], repeats: int = 5) -> float:
    """The least CPU time, which leaves out compiling."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        function()
        times.append(time.process_time() - started)
    return min(times)


def accuracy(name: str) -> dict[str, Any]:
    case = Case(name)
    result = case.forecast()
    error = case.error(case.moments_of(result))
    return {
        "kind": case.problem.kind,
        "method": result.check.method,
        "runs": result.check.model_runs,
        "claimed %": 100 * result.check.error,
        "error %": 100 * error,
        "reference ± %": 100 * case.reference_error,
        "seconds": seconds(case.forecast, 1),
        "outcome": "warned" if result.doubts else "right" if error <= WRONG else "SILENTLY WRONG",
    }


def speed(name: str) -> dict[str, Any]:
    """The rivals are told how many runs or what order reaches the target, and pay for no check."""
    case = Case(name)
    counts = (round(2 ** (power / 2)) for power in range(26, 45))
    misses = ((n, sum(case.error(case.monte_carlo(n, seed)) > TARGET for seed in range(SEEDS))) for n in counts)
    count = next(n for n, missed in misses if missed <= 1)
    ours = seconds(case.forecast, 20)
    row = {"ms": 1e3 * ours, "error %": 100 * case.error(case.moments_of(case.forecast())), "Monte Carlo runs": count}
    row["Monte Carlo ×"] = seconds(partial(case.monte_carlo, count)) / ours
    for label, expand in (("chaospy ×", True), ("its nodes alone ×", False)):
        order = next((n for n in range(1, 13) if case.error(case.by_chaospy(n, expand)) <= TARGET), None)
        row[label] = np.inf if order is None else seconds(partial(case.by_chaospy, order, expand), 3) / ours
    return row


def seconds_in(checkout: Path, name: str) -> float:
    """The warm time of the same forecast in another checkout, such as that of the last release."""
    program = f"from forecasts import Case, seconds; print(seconds(Case({name!r}).forecast, 20))"
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", program]
    return float(subprocess.check_output(command, cwd=checkout / "benchmarks", env=environment, text=True))


def beside(checkout: Path, name: str) -> dict[str, Any]:
    ours = seconds(Case(name).forecast, 20)
    return accuracy(name) | {"seconds": ours, "times the other": ours / seconds_in(checkout, name)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--speed", action="store_true", help="time the smooth problems against the rivals")
    parser.add_argument("--beside", type=Path, help="time the smooth problems against another checkout of pcefilt")
    options = parser.parse_args()
    is_timed = options.speed or options.beside
    names = options.names or [name for name, each in PROBLEMS.items() if each.kind == "smooth" or not is_timed]
    measure = speed if options.speed else partial(beside, options.beside) if options.beside else accuracy
    table = pd.DataFrame.from_dict({name: measure(name) for name in names}, "index")
    print(table.to_string(float_format="{:.3g}".format))
    if not options.speed:
        print(table["outcome"].value_counts().to_string())
    if not options.speed and not options.names:
        smooth = table[table["kind"] == "smooth"]
        share = (smooth["method"] == "Galerkin projection").mean()
        show_target("share of the smooth problems that Galerkin projection answers", share, at_least=0.8)
    if options.beside:
        show_target("median time, in those of the other checkout", table["times the other"].median(), at_most=3)
