"""Dynamic problems for `pf.propagate`, and their references by SciPy alone.

python benchmarks/forecast_problems.py [name ...]    # remakes forecast_references.json, in a few minutes
"""

from __future__ import annotations

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp
from scipy import integrate, stats

REFERENCES = Path(__file__).with_name("forecast_references.json")
ROWS, SCRAMBLES = 21, 4

x, y, z, w, a, b, c, d, t = sp.symbols("x y z w a b c d t")


def normal(mean: float, std: float) -> Any:
    return stats.norm(mean, std)


def uniform(low: float, high: float) -> Any:
    return stats.uniform(low, high - low)


def lognormal(median: float, sigma: float) -> Any:
    return stats.lognorm(sigma, scale=median)


@dataclass(frozen=True)
class Problem:
    """`prior` has numbers and SciPy's distributions. The reference takes `points` from each scrambling."""

    kind: str
    equations: dict[sp.Symbol, Any]
    prior: dict[sp.Symbol, Any]
    end: float
    points: int = 2**12

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, self.end, ROWS)

    @property
    def uncertain(self) -> list[sp.Symbol]:
        return [name for name, value in self.prior.items() if hasattr(value, "ppf")]


RING = sp.symbols("u:8")
LORENZ = {x: 10 * (y - x), y: x * (a - z) - y, z: x * y - sp.Rational(8, 3) * z}
PROBLEMS = {
    "decay": Problem("smooth", {x: -a * x}, {x: 1, a: uniform(0, 2)}, 5),
    "decay, lognormal rate": Problem("smooth", {x: -a * x}, {x: normal(1, 0.1), a: lognormal(1, 0.5)}, 4, 2**15),
    "growth": Problem("smooth", {x: a * x}, {x: 1, a: normal(0.5, 0.2)}, 4, 2**16),
    "logistic": Problem(
        "smooth", {x: a * x * (1 - x / b)}, {x: lognormal(0.05, 0.3), a: normal(1, 0.15), b: uniform(0.8, 1.2)}, 10
    ),
    "oral dose": Problem(
        "smooth",
        {x: -a * x, y: a * x / c - b * y},
        {x: normal(100, 5), y: 0, a: lognormal(1, 0.3), b: lognormal(0.2, 0.3), c: lognormal(30, 0.2)},
        5,
        2**15,
    ),
    "enzyme": Problem("smooth", {x: -a * x / (b + x)}, {x: 10, a: lognormal(1, 0.2), b: lognormal(3, 0.3)}, 12),
    "SIR": Problem(
        "smooth",
        {x: -a * x * y, y: a * x * y - b * y},
        {x: 0.999, y: 0.001, a: uniform(0.2, 0.4), b: uniform(0.07, 0.13)},
        100,
    ),
    "SEIR": Problem(
        "smooth",
        {x: -a * x * z, y: a * x * z - b * y, z: b * y - c * z},
        {x: 0.99, y: 0.01, z: 0, a: lognormal(0.4, 0.15), b: uniform(0.15, 0.3), c: normal(0.12, 0.01)},
        100,
    ),
    "damped spring": Problem(
        "smooth",
        {x: y, y: -a * x - b * y},
        {x: normal(1, 0.1), y: normal(0, 0.1), a: normal(4, 0.2), b: uniform(0.2, 0.4)},
        10,
    ),
    "predator and prey": Problem(
        "smooth", {x: a * x - x * y, y: x * y - b * y}, {x: 2, y: 1, a: normal(1, 0.05), b: normal(1, 0.05)}, 15
    ),
    "bistable": Problem("bistable", {x: x - x**3}, {x: normal(0, 0.1)}, 5),
    "bistable, rare side": Problem("bistable", {x: x - x**3}, {x: normal(0.3, 0.1)}, 8, 2**17),
    "toggle switch": Problem(
        "bistable",
        {x: a / (1 + y**2) - x, y: 4 / (1 + x**2) - y},
        {x: lognormal(1, 0.3), y: lognormal(1, 0.3), a: normal(4, 0.2)},
        20,
        2**14,
    ),
    "Allee effect": Problem(
        "bistable", {x: x * (1 - x) * (x - a)}, {x: uniform(0.2, 0.6), a: normal(0.3, 0.03)}, 40, 2**14
    ),
    "pendulum": Problem("oscillator", {x: y, y: -sp.sin(x)}, {x: normal(0, 0.6), y: 0}, 20, 2**15),
    "spring, 50 periods": Problem("oscillator", {x: y, y: -a * x}, {x: 1, y: 0, a: uniform(0.8, 1.2)}, 317),
    "van der Pol, 15 periods": Problem(
        "oscillator", {x: y, y: a * (1 - x**2) * y - x}, {x: normal(2, 0.2), y: 0, a: uniform(0.5, 1.5)}, 100
    ),
    "Brusselator": Problem(
        "oscillator",
        {x: a + x**2 * y - (b + 1) * x, y: b * x - x**2 * y},
        {x: 1, y: 1, a: normal(1, 0.05), b: uniform(1.8, 3)},
        40,
        2**13,
    ),
    "Kepler orbit": Problem(
        "oscillator",
        {x: z, y: w, z: -x / (x**2 + y**2) ** 1.5, w: -y / (x**2 + y**2) ** 1.5},
        {x: normal(1, 0.01), y: 0, z: 0, w: normal(1.1, 0.01)},
        90,
    ),
    "Robertson": Problem(
        "stiff",
        {x: -a * x + c * y * z, y: a * x - c * y * z - b * y**2, z: b * y**2},
        {x: 1, y: 0, z: 0, a: lognormal(0.04, 0.2), b: lognormal(3e7, 0.2), c: lognormal(1e4, 0.2)},
        400,
    ),
    "fast binding": Problem(
        "stiff",
        {x: -a * x * (1 - y) + 500 * y, y: a * x * (1 - y) - (500 + b) * y},
        {x: normal(5, 0.3), y: 0, a: lognormal(1000, 0.3), b: lognormal(0.3, 0.2)},
        20,
    ),
    "flame": Problem("stiff", {x: x**2 - x**3}, {x: uniform(0.002, 0.004)}, 480),
    "Lorenz 63, short": Problem(
        "chaotic", LORENZ, {x: normal(1.5, 0.1), y: normal(-1.5, 0.1), z: normal(25, 0.1), a: 28}, 2, 2**14
    ),
    "Lorenz 63": Problem(
        "chaotic", LORENZ, {x: normal(1.5, 1), y: normal(-1.5, 1), z: normal(25, 1), a: normal(28, 1)}, 10, 2**16
    ),
    "Duffing": Problem(
        "chaotic", {x: y, y: x - x**3 - 0.25 * y + 0.3 * sp.cos(t)}, {x: normal(0.5, 0.1), y: normal(0, 0.1)}, 50, 2**16
    ),
    "Lorenz 96, 8 inputs": Problem(
        "chaotic",
        {u: (RING[(i + 1) % 8] - RING[i - 2]) * RING[i - 1] - u + 8 for i, u in enumerate(RING)},
        {u: normal(i % 3, 0.3) for i, u in enumerate(RING)},
        2,
        2**15,
    ),
    "draining tank": Problem(
        "kinked", {x: -a * sp.sqrt(sp.Max(x, 0))}, {x: uniform(0.8, 1.2), a: uniform(0.3, 0.7)}, 5
    ),
    "saturated control": Problem(
        "kinked", {x: y, y: sp.Max(-1, sp.Min(1, -a * x - y))}, {x: normal(2, 0.5), y: 0, a: uniform(1, 2)}, 8, 2**16
    ),
}


def solve(problem: Problem, levels: np.ndarray) -> np.ndarray:
    """The ``(rows, states, points)`` paths at these ``(uncertain, points)`` probabilities."""
    states, count = list(problem.equations), levels.shape[1]
    values = {name: np.full(count, value) for name, value in problem.prior.items() if name not in problem.uncertain}
    values |= {name: problem.prior[name].ppf(row) for name, row in zip(problem.uncertain, levels, strict=True)}
    others = [name for name in values if name not in states]
    slope = sp.lambdify([t, *states, *others], list(problem.equations.values()))

    def flat_slope(time: float, flat: np.ndarray) -> np.ndarray:
        return np.transpose(slope(time, *flat.reshape(count, -1).T, *(values[name] for name in others))).ravel()

    band = len(states) - 1
    method = {"method": "LSODA", "lband": band, "uband": band} if problem.kind == "stiff" else {"method": "DOP853"}
    start = np.transpose([values[name] for name in states]).ravel()
    rtol = 1e-6 if problem.kind == "chaotic" else 1e-8
    found = integrate.solve_ivp(
        flat_slope, (0, problem.end), start, t_eval=problem.times, rtol=rtol, atol=1e-4 * rtol, **method
    )
    assert found.success, found.message
    return found.y.reshape(count, len(states), -1).T


def reference(problem: Problem) -> dict[str, Any]:
    """The moments after the start, and their largest standard error in standard deviations."""
    samples = []
    for seed in range(SCRAMBLES):
        levels = stats.qmc.Sobol(len(problem.uncertain), seed=100 + seed).random(problem.points).T + 2.0**-31
        samples.append(np.dstack([solve(problem, part)[1:] for part in np.hsplit(levels, problem.points // 2**11)]))
    means, stds = np.dstack(samples).mean(axis=-1), np.dstack(samples).std(axis=-1)
    scatter = np.std([[each.mean(axis=-1), each.std(axis=-1)] for each in samples], axis=0, ddof=1)
    rounded = np.vectorize(lambda value: float(f"{value:.8g}"))
    error = float(f"{np.max(scatter / stds) / np.sqrt(SCRAMBLES):.2g}")
    return {"error": error, "means": rounded(means).tolist(), "stds": rounded(stds).tolist()}


if __name__ == "__main__":
    stored = json.loads(REFERENCES.read_text(encoding="utf-8")) if REFERENCES.exists() else {}
    for name in sys.argv[1:] or PROBLEMS:
        stored[name] = reference(PROBLEMS[name])
        print(f"{name}: standard error {stored[name]['error']:.2%}", flush=True)
        lines = [f"{json.dumps(name)}: {json.dumps(stored[name])}" for name in PROBLEMS if name in stored]
        REFERENCES.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
