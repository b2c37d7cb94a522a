"""Experiments on x' = -k x, read as y = gain · x, and their posterior: closed in the gains, else on a grid."""

import numpy as np
import pandas as pd
import sympy as sp
from scipy import stats

import pcefilt as pf

x, k, gain = sp.symbols("x k gain")
MODEL = pf.Model({x: -k * x}, observe={"y": gain * x, "x": x})
RATE, GAIN = pf.lognormal(0, 1), pf.normal(1, 0.3)


def experiments(count, spread=0.3, noise=0.05, seed=0):
    """The tables, each with times of its own, and the known starts."""
    rng, data, starts = np.random.default_rng(seed), {}, {}
    for number in range(count):
        times, starts[f"e{number}"] = np.append(0, np.sort(rng.uniform(0, 4, 3 + number % 3))), 1.0 + number % 3
        values = rng.normal(1, spread) * starts[f"e{number}"] * np.exp(-0.5 * times)
        data[f"e{number}"] = pd.DataFrame({"y": values + rng.normal(0, noise, len(times))}, times)
    return data, starts


def exact(data, starts, spread=0.3, noise=0.05):
    """The mean and std by name, and the log-evidence. A noise of None has the prior lognormal(-3, 1)."""
    logs, levels = np.linspace(-1.6, 0.2, 721)[:, None], np.linspace(-5.5, -0.5, 201)
    rates, variance = np.exp(logs), np.exp(2 * levels) if noise is None else np.array([noise**2])
    density = stats.norm.logpdf(logs) + np.log(0.0025) + 0 * variance
    if noise is None:
        density += stats.norm.logpdf(levels, -3, 1) + np.log(0.025)
    given = {"k": (rates, 0), "noise_std[y]": (np.sqrt(variance), 0)}
    for name, table in data.items():
        shape = starts[name] * np.exp(-rates * table.index.to_numpy())
        misses = table["y"].to_numpy() - shape
        ss, sm, mm = (np.sum(a * b, 1, keepdims=True) for a, b in [(shape, shape), (shape, misses), (misses, misses)])
        left = spread**2 / (1 + spread**2 * ss / variance)
        density -= 0.5 * (mm / variance - left * (sm / variance) ** 2 + np.log1p(spread**2 * ss / variance))
        density -= 0.5 * len(table) * np.log(2 * np.pi * variance)
        given[f"gain[{name}]"], given[f"x[{name}]"] = (1 + left * sm / variance, left), (shape[:, -1:], 0)
    weights = np.exp(density - density.max())
    evidence, weights = density.max() + np.log(weights.sum()), weights / weights.sum()
    means = {name: np.sum(weights * mean) for name, (mean, _) in given.items()}
    stds = {name: np.sum(weights * ((mean - means[name]) ** 2 + rest)) ** 0.5 for name, (mean, rest) in given.items()}
    return pd.DataFrame({"mean": means, "std": stds}), evidence


def assert_close(summary, reference, within):
    """Each mean and std, in stds."""
    reference = reference.loc[summary.index]
    errors = (summary[["mean", "std"]] - reference).div(reference["std"], axis=0).abs()
    assert errors.max(axis=None, skipna=False) < within, errors
