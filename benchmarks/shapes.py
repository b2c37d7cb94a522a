"""`pf.smooth` with its defaults on posteriors with modes, ridges, funnels and frequencies, beside the exact ones.

    python benchmarks/shapes.py [fits] [seed]

Each truth is drawn from the prior. The readings are linear in the normal unknowns, so those are integrated out in
closed form, and the one or two lognormal unknowns on a grid that is refined where the mass is. A fit's distance is how
far its worst 2.5%, 50% or 97.5% point lies outside the exact bracket, in exact stds (of the logarithm, if lognormal).
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import cycle, islice, product

import numpy as np
import pandas as pd
import sympy as sp
from everyday_problems import BRACKETS
from scipy.special import ndtr

import pcefilt as pf

POINTS = {"2.5%": 0.025, "50%": 0.5, "97.5%": 0.975}
NOISE = "noise_std[y]"
REACH = 5.5  # of the grid, in stds of the prior
NEGLIGIBLE = 25.0
HEAVIEST_CELL = 2e-3
MOST_CELLS = 150_000

t, x, v, g, a, b, k, ka, w, d, tau = sp.symbols("t x v g a b k ka w d tau")
effects = sp.symbols("z0:4")


@dataclass
class Shape:
    """`columns` takes the times and the lognormal unknowns, and returns the readings' factor for each normal one."""

    model: pf.Model
    times: np.ndarray
    normals: dict  # the mean and the std
    lognormals: dict  # the median and the std of the logarithm
    columns: Callable
    cells: tuple
    noise: float | None = None
    known: dict | None = None

    def readings_of(self, values):
        """Return the ``(cells, rows, normals)`` design matrices, and the noise, for ``(lognormals, cells)`` values."""
        named = dict(zip(self.lognormals, values[..., None], strict=True))
        noise = named.pop(NOISE)[:, 0] if self.noise is None else np.full(values.shape[1], self.noise)
        return np.stack(np.broadcast_arrays(*self.columns(self.times, **named)), axis=-1), noise

    def lognormal_values(self, scores):
        medians, spreads = np.transpose(list(self.lognormals.values()))
        return medians[:, None] * np.exp(spreads[:, None] * scores)

    def simulate(self, rng):
        design, noise = self.readings_of(self.lognormal_values(rng.standard_normal((len(self.lognormals), 1))))
        return design[0] @ rng.normal(*np.transpose(list(self.normals.values()))) + rng.normal(
            0, noise, len(self.times)
        )

    def fit(self, readings):
        prior = {name: pf.normal(*law) for name, law in self.normals.items()}
        prior |= {name: pf.lognormal(np.log(median), spread) for name, (median, spread) in self.lognormals.items()}
        noise = prior.pop(NOISE, self.noise)
        data = pd.DataFrame({"y": readings}, self.times)
        return pf.smooth(self.model, prior | (self.known or {}), data, noise_std=noise, t0=0)


def formula(reading):
    return pf.Model({}, time=t, observe={"y": reading})


def grouped(times, tau):
    return [np.ones_like(tau * times), *(tau * (times == place) for place in range(len(effects)))]


def damped(times, w, d):
    return [np.exp(-d * times) * np.cos(w * times), np.exp(-d * times) * np.sin(w * times)]


SHAPES = {
    "modes: oral dose": Shape(
        pf.Model({g: -ka * g, x: ka * g - k * x}, observe={"y": x}),
        np.array([0.5, 1, 2, 3, 4, 6, 9, 12]),
        {"g": (10, 4)},
        {"ka": (0.8, 0.9), "k": (0.3, 0.9)},
        lambda times, ka, k: [ka * (np.exp(-k * times) - np.exp(-ka * times)) / (ka - k)],
        cells=(120, 121),
        noise=0.15,
        known={"x": 0.0},
    ),
    "modes: two decays": Shape(
        formula(a * sp.exp(-k * t) + b * sp.exp(-ka * t)),
        np.geomspace(0.1, 12, 12),
        {"a": (3, 2), "b": (2, 2)},
        {"k": (0.3, 1.0), "ka": (1.0, 1.0)},
        lambda times, k, ka: [np.exp(-k * times), np.exp(-ka * times)],
        cells=(120, 121),
        noise=0.05,
    ),
    "ridge: saturation": Shape(
        formula(a * t / (k + t)),
        np.arange(1.0, 11),
        {"a": (20, 8)},
        {"k": (20, 1.2), NOISE: (0.1, 0.8)},
        lambda times, k: [times / (k + times)],
        cells=(200, 40),
    ),
    "ridge: sum of rates": Shape(
        pf.Model({x: -(k + ka) * x}, observe={"y": x}),
        np.arange(1.0, 9),
        {"x": (10, 3)},
        {"k": (0.1, 1.0), "ka": (0.15, 1.0)},
        lambda times, k, ka: [np.exp(-(k + ka) * times)],
        cells=(200, 200),
        noise=0.2,
    ),
    "funnel: four groups": Shape(
        formula(a + tau * sp.Piecewise(*[(z, t < place + 0.5) for place, z in enumerate(effects)], (0, True))),
        np.arange(4.0),
        {"a": (0, 3)} | {z.name: (0, 1) for z in effects},
        {"tau": (1, 1)},
        grouped,
        cells=(2000,),
        noise=0.1,
    ),
    "funnel: faint transient": Shape(
        pf.Model({x: -k * x}, observe={"y": x + b}),
        np.arange(0.5, 8, 0.5),
        {"x": (0, 0.7), "b": (1, 1)},
        {"k": (0.5, 1.5), NOISE: (0.1, 0.7)},
        lambda times, k: [np.exp(-k * times), np.ones_like(k * times)],
        cells=(150, 40),
    ),
    "frequency: spring": Shape(
        pf.Model({x: v, v: -(w**2) * x}, observe={"y": x}),
        np.arange(0.25, 15.1, 0.25),
        {"x": (0, 1), "v": (0, 1)},
        {"w": (1.5, 0.7), NOISE: (0.3, 0.5)},
        lambda times, w: [np.cos(w * times), np.sin(w * times) / w],
        cells=(1500, 12),
    ),
    "frequency: damped, irregular": Shape(
        formula(sp.exp(-d * t) * (a * sp.cos(w * t) + b * sp.sin(w * t))),
        np.sort(np.random.default_rng(0).uniform(0, 20, 20)),
        {"a": (0, 1), "b": (0, 1)},
        {"w": (1.5, 0.8), "d": (0.08, 0.8)},
        damped,
        cells=(1500, 20),
        noise=0.2,
    ),
}


def given_lognormals(shape, readings, scores):
    """Return the log-density of each cell, and there the means and the stds of the normal unknowns."""
    design, noise = shape.readings_of(shape.lognormal_values(scores))
    centres, scales = np.transpose(list(shape.normals.values()))
    residuals = (readings - design @ centres) / noise[:, None]
    whitened = design * scales / noise[:, None, None]
    precisions = whitened.mT @ whitened + np.eye(len(scales))
    covariances = np.linalg.inv(precisions)
    projections = np.einsum("crn,cr->cn", whitened, residuals)
    shifts = np.einsum("cnm,cm->cn", covariances, projections)
    squares = np.sum(residuals**2, axis=1) - np.sum(shifts * projections, axis=1) + np.sum(scores**2, axis=0)
    logs = -0.5 * (squares + np.linalg.slogdet(precisions)[1]) - len(readings) * np.log(noise)
    return logs, centres + scales * shifts, scales * np.sqrt(np.diagonal(covariances, 0, 1, 2))


def exact_marginals(shape, readings):
    """Return each unknown's marginal as a mixture of normals: the weights, and by name the means and the stds."""
    widths = 2 * REACH / np.array(shape.cells)
    axes = [(np.arange(count) + 0.5) * width - REACH for count, width in zip(shape.cells, widths, strict=True)]
    scores = np.array([each.ravel() for each in np.meshgrid(*axes)])
    thirds = np.array(list(product([-1, 0, 1], repeat=len(widths)))).T
    while True:
        logs, means, stds = given_lognormals(shape, readings, scores)
        weights = np.exp(logs - logs.max())
        weights /= weights.sum()
        kept = logs > logs.max() - NEGLIGIBLE
        if weights.max() < HEAVIEST_CELL or kept.sum() * thirds.shape[1] > MOST_CELLS:
            break
        widths = widths / 3
        scores = (scores[:, kept, None] + (widths[:, None] * thirds)[:, None]).reshape(len(widths), -1)
    kept = weights > 1e-8
    marginals = {name: (means[kept, place], stds[kept, place]) for place, name in enumerate(shape.normals)}
    logarithms = np.log(shape.lognormal_values(scores[:, kept]))
    for (name, (_, spread)), row, width in zip(shape.lognormals.items(), logarithms, widths, strict=True):
        marginals[name] = (row, np.full(len(row), 0.4 * spread * width))
    return weights[kept], marginals


def distance(result, shape, readings):
    weights, marginals = exact_marginals(shape, readings)
    worst = 0.0
    for name, (means, stds) in marginals.items():
        std = np.sqrt(weights @ (stds**2 + (means - weights @ means) ** 2))
        points = result.initial[name].quantile(list(POINTS.values()))
        for point, (low, high) in zip(
            np.log(points) if name in shape.lognormals else points, BRACKETS.values(), strict=True
        ):
            # The distance is that to the nearest value whose probability lies in the bracket.
            while (
                weights @ ndtr((point + worst * std - means) / stds) < low
                or weights @ ndtr((point - worst * std - means) / stds) > high
            ):
                worst = max(worst + 0.02, 1.1 * worst)
    return worst


def records(count, seed):
    rng = np.random.default_rng(seed)
    return [(title, shape, shape.simulate(rng)) for title, shape in islice(cycle(SHAPES.items()), count)]


def measure(shape, readings):
    started = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = shape.fit(readings)
    seconds = time.process_time() - started
    with warnings.catch_warnings(action="ignore"):
        far = distance(result, shape, readings)
    return {"verified": result.check.verified, "warned": bool(caught), "distance": far, "seconds": seconds}


def main(count=1000, seed=0):
    rows = []
    for number, (title, shape, readings) in enumerate(records(count, seed)):
        row = measure(shape, readings)
        if not row["verified"] or row["distance"] > 0.5:
            print(number, title, row, flush=True)
        rows.append({"model": title, **row})
    table = pd.DataFrame(rows)
    table["distance if verified"] = table.distance.where(table.verified)
    how = {"verified": "mean", "warned": "mean", "distance if verified": "max", "seconds": ["median", "max"]}
    print(table.groupby("model", sort=False).agg(how).round(2).to_string())
    wrong = (table["distance if verified"] > 0.5).sum()
    print(f"{count} fits: {table.verified.mean():.1%} are verified, and {wrong} of those are more than 0.5 stds off.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
