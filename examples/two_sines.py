"""Wavelet localisation on a sum of two sines (Pajonk's thesis, chapter 5, Eq. 5.1 and Figs. 5.1 to 5.6).

A smoothing sensor cannot see the short wave, so whatever a small sample shows of their covariance at that scale is
error. Dropping the two finest wavelet levels removes it. A point sensor does see the short wave, and must keep them.
"""

import numpy as np
import pandas as pd
from common import run
from matplotlib.figure import Figure

import pcefilt as pf

GRID = np.linspace(0, 1, 100)
BELL = np.exp(-(((GRID - 0.5) / 0.02) ** 2) / 2)
SENSORS = {"point": np.eye(len(GRID))[50], "smoothing": BELL / BELL.sum()}


def signals(draws: int, rng: np.random.Generator) -> np.ndarray:
    a1, a2, b1, b2 = rng.uniform(size=(4, draws, 1))
    return np.sin((10 + 3 * b1) * (GRID - a1)) + (0.3 + 0.2 * b2) * np.sin(200 * (GRID - a2))


def without_fine_scales(cross_cov: np.ndarray) -> np.ndarray:
    return pf.WaveletLocalisation(2, wavelet="db3").localise(cross_cov, np.eye(cross_cov.shape[1]))[0]


def example(quick: bool) -> tuple[pd.DataFrame, Figure]:
    rng = np.random.default_rng(0)
    rows = {}
    exact_cov = np.cov(signals(10_000, rng).T)
    rough_covs = np.array([np.cov(signals(10, rng).T) for _ in range(50 if quick else 1000)])
    figure = Figure(figsize=(8, 8), layout="constrained")
    top, *panels = figure.subplots(3, sharex=True)
    top.plot(GRID, signals(2, rng).T)
    top.set(title="Two signals", ylabel="s(x)")
    for axes, (name, sensor) in zip(panels, SENSORS.items(), strict=True):
        exact = (exact_cov @ sensor)[:, None]
        rough = (rough_covs @ sensor).T
        filtered = without_fine_scales(rough)
        before, after = (np.linalg.norm(estimates - exact, axis=0) for estimates in (rough, filtered))
        rows[name] = {
            "fine share of exact": np.linalg.norm(exact - without_fine_scales(exact)) / np.linalg.norm(exact),
            "error of 10 draws": before.mean(),
            "error when filtered": after.mean(),
            "share of trials improved": np.mean(after < before),
        }
        axes.plot(GRID, rough[:, 0], color="silver", label="10 draws")
        axes.plot(GRID, filtered[:, 0], color="tab:red", label="10 draws, filtered")
        axes.plot(GRID, exact, "k--", linewidth=1, label="10,000 draws")
        axes.set(title=f"A {name} sensor at x = 0.5", ylabel="covariance with s(x)")
    panels[-1].set_xlabel("x")
    figure.legend(*panels[-1].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return pd.DataFrame(rows).T.rename_axis("sensor"), figure


if __name__ == "__main__":
    run(example, __file__, __doc__)
