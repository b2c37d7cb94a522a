"""Rosić (2019) on Lorenz-84: smoothing from one late measurement, its bias, adaptive bases, and sparse recovery.

The set-up is that of the paper's appendix: a standard normal prior, the truth from (1, 0, −0.75), and a measurement
of all three states with a standard deviation of 10% of each. The references are computed here, without pcefilt.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.models import lorenz84
from reproductions.common import STATES, Experiment, report, without_doubts

HOURS_PER_UNIT = 120
PRIOR = {**{name: pf.normal(0.0, 1.0) for name in STATES}, "a": 0.25, "b": 4.0, "F": 0.25 * 8, "G": 1.0}
TRUTH = np.array([1.0, 0.0, -0.75])
PSEUDO_STEP = 6 / HOURS_PER_UNIT


def _rates(values: np.ndarray) -> np.ndarray:
    """Of the states, and in a fourth row of the logarithm of volume."""
    x, y, z, _ = values
    return np.array([2 - x / 4 - y * y - z * z, (x - 1) * y - 4 * x * z + 1, (x - 1) * z + 4 * x * y, 2 * x - 2.25])


def _integrate(values: np.ndarray, hours: float) -> np.ndarray:
    """Classical Runge-Kutta in steps of an hour, forwards or backwards."""
    dt = np.sign(hours) / HOURS_PER_UNIT
    for _ in range(round(abs(hours))):
        first = _rates(values)
        second = _rates(values + dt / 2 * first)
        third = _rates(values + dt / 2 * second)
        values = values + dt / 6 * (first + 2 * (second + third) + _rates(values + dt * third))
    return values


class _Twin(NamedTuple):
    """One measurement after `hours`, in a record with an empty row every six hours before it."""

    hours: int
    measured: np.ndarray
    noise_std: np.ndarray

    @classmethod
    def draw(cls, hours: int, seed: int) -> _Twin:
        truth = _integrate(np.append(TRUTH, 0.0), hours)[:3]
        return cls(hours, truth * (1 + 0.1 * np.random.default_rng(seed).normal(size=3)), 0.1 * np.abs(truth))

    def smooth(self, method: Any, every: int) -> pf.Result:
        data = pd.DataFrame(np.nan, np.arange(0, self.hours + 1, every) / HOURS_PER_UNIT, STATES)
        data.iloc[-1] = self.measured
        with without_doubts():
            return pf.smooth(lorenz84.model, PRIOR, data, noise_std=self.noise_std, degree=4, method=method)

    def exact(self, every: int) -> tuple[np.ndarray, np.ndarray]:
        """The posterior mean and std at the rows: the likelihood's draws run backwards, weighted by the prior."""
        ends = self.measured + self.noise_std * np.random.default_rng(0).normal(size=(20_000, 3))
        path = [np.vstack([ends.T, np.zeros(len(ends))])]
        for _ in range(self.hours // every):
            path.append(_integrate(path[-1], -every))
        weights = np.exp(path[-1][3] - np.sum(path[-1][:3] ** 2, axis=0) / 2)
        states = np.array(path[::-1])[:, :3]
        mean = np.average(states, axis=2, weights=weights)
        return mean, np.sqrt(np.average((states - mean[..., None]) ** 2, axis=2, weights=weights))


def _worst_ratios(ratios: np.ndarray) -> np.ndarray:
    """In each row, the one that is furthest from 1."""
    return ratios[np.arange(len(ratios)), np.abs(np.log(ratios)).argmax(axis=1)]


def _initial_state_score(twin: _Twin, method: Any, mean: np.ndarray, std: np.ndarray) -> dict[str, float]:
    try:
        result = twin.smooth(method, twin.hours)
    except pf.DivergenceError:
        return {"recovered": False, "settled": False}
    error, diagnostics = np.max(np.abs(result.mean.iloc[0] - mean) / std), result.diagnostics.iloc[0]
    return {
        "recovered": diagnostics["converged"] and error < 1,
        "settled": diagnostics["converged"],
        "iterations": np.nan
        if isinstance(method, pf.GaussNewton)
        else diagnostics["iterations"],  # it counts another way
        "error": error,
        "std ratio": _worst_ratios(result.std.to_numpy()[:1] / std)[0],
    }


def smoothing(quick: bool, folder: Path) -> None:
    """Figures 4, 11 and 12: the initial state from one measurement, directly and in pseudo-time."""
    methods = {
        "direct": pf.DirectSmoother(),
        "direct, Jacobian": pf.DirectSmoother(linearisation="jacobian"),
        "direct, error counted": pf.DirectSmoother(linearisation_error=True),
        "pseudo-time": pf.PseudoTimeSmoother(step=PSEUDO_STEP),
        "pseudo-time, Jacobian": pf.PseudoTimeSmoother(step=PSEUDO_STEP, linearisation="jacobian"),
        "pseudo-time, regression": pf.PseudoTimeSmoother(
            step=PSEUDO_STEP, linearisation="regression", gain="regression"
        ),
        "default": pf.GaussNewton(),
    }
    if quick:
        methods = {name: methods[name] for name in ("direct", "pseudo-time")}
    scores = []
    for hours in [96] if quick else [24, 48, 96, 144]:
        for seed in range(1 if quick else 6):
            twin = _Twin.draw(hours, seed)
            mean, std = twin.exact(hours)
            for name, method in methods.items():
                scores.append({"hours": hours, "method": name, **_initial_state_score(twin, method, mean[0], std[0])})
    summaries = {"recovered": "sum", "settled": "sum", "iterations": "median", "error": "median", "std ratio": "median"}
    report(
        pd.DataFrame(scores).groupby(["hours", "method"], sort=False).agg(summaries),
        f"The initial state, over {seed + 1} noise draws: counts, and medians. The error is in exact posterior stds.",
        folder / "rosic-smoothing.csv",
    )
    _plot_smoothing({name: methods[name] for name in ("direct", "pseudo-time")}, 24 if quick else 6, folder)


def _plot_smoothing(methods: dict[str, Any], every: int, folder: Path) -> None:
    twin, figure = _Twin.draw(96, 0), Figure(figsize=(10, 6.5), layout="constrained")
    *panels, counts = figure.subplots(2, 2, sharex=True).flat
    hours, (mean, std) = np.arange(0, 97, every), twin.exact(every)
    for panel, name, centre, spread in zip(panels, STATES, mean.T, std.T, strict=True):
        panel.fill_between(hours, centre - 2 * spread, centre + 2 * spread, color="0.85", label="exact, ± 2 std")
        panel.set(ylabel=name)
    for shift, (label, method) in zip((-0.6, 0.6), methods.items(), strict=True):
        result = twin.smooth(method, every)
        for panel, name in zip(panels, STATES, strict=True):
            panel.errorbar(hours + shift, result.mean[name], 2 * result.std[name], fmt=".", label=label)
        counts.semilogy(hours, result.diagnostics["iterations"], "o-")
    counts.set(ylabel="iterations")
    panels[0].legend()
    figure.supxlabel("hours; the measurement is at 96")
    figure.savefig(folder / "rosic-smoothing.png", dpi=120)


def bias(quick: bool, folder: Path) -> None:
    """Figures 7, 9, 10 and 13: the Gaussian pseudo-measurement with and without the corrector."""
    twin, every = _Twin.draw(96, 0), 24 if quick else 12
    hours, (mean, std) = np.arange(0, 97, every), twin.exact(every)
    variants: dict[str, dict[str, Any]] = {
        "Gaussian": {"measurement": "gaussian", "corrector": False},
        "Gaussian, corrected": {"measurement": "gaussian"},
        "random variable": {},
    }
    figure, rows = Figure(figsize=(10, 4), layout="constrained"), {}
    errors, ratios = figure.subplots(1, 2)
    for step in [6] if quick else [12, 6, 3]:
        for name, options in variants.items():
            result = twin.smooth(pf.PseudoTimeSmoother(step=step / HOURS_PER_UNIT, **options), every)
            error, ratio = (np.abs(result.mean - mean) / std).max(axis=1), _worst_ratios(result.std.to_numpy() / std)
            rows[step, name] = {"error": error.iloc[0], "std ratio": ratio[0]}
            if step == 6:
                errors.semilogy(hours, error, "o-", label=name)
                ratios.plot(hours, ratio, "o-")
    errors.set(xlabel="hours", ylabel="error of the mean, in exact stds")
    ratios.set(xlabel="hours", ylabel="std over the exact std, in the worst state")
    errors.legend()
    figure.savefig(folder / "rosic-bias.png", dpi=120)
    table = pd.DataFrame(rows).T.rename_axis(["step, hours", "pseudo-measurement"])
    report(table, "The initial state from a measurement at 96 hours, against the exact one.", folder / "rosic-bias.csv")


def _monte_carlo(days: int, blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean and std at the end of each day, from blocks of 10,000 runs."""
    rng, moments = np.random.default_rng(0), np.zeros((2, days, 3))
    for _ in range(blocks):
        values = rng.normal(size=(4, 10_000))
        for day in range(days):
            values = _integrate(values, 24)
            moments[:, day] += np.array([values[:3].mean(axis=1), (values[:3] ** 2).mean(axis=1)]) / blocks
    return moments[0], np.sqrt(moments[1] - moments[0] ** 2)


def _forecast(propagator: Any, degree: int, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The means and stds, NaN from where it fails; and the renewals of the basis."""
    # The paper fits its fixed basis to whole trajectories, so each time is reached in one interval.
    groups = times[:, None] if isinstance(propagator, pf.Regression) else [times]
    results = []
    with without_doubts():
        for group in groups:
            try:
                results.append(pf.propagate(lorenz84.model, PRIOR, group, t0=0, degree=degree, propagator=propagator))
            except pf.DivergenceError as error:
                results.append(error.result)
    mean, std = (pd.concat([getattr(each, name) for each in results]).reindex(times) for name in ("mean", "std"))
    return mean.to_numpy(), std.to_numpy(), sum(each.diagnostics["iterations"].sum() for each in results)


def propagation(quick: bool, folder: Path) -> None:
    """Figures 14, 16 and 20: a fixed basis, Gram-Schmidt and the nonlinear map, from 120 trajectories each."""
    days = np.arange(1, 3 if quick else 13)
    mean, std = _monte_carlo(len(days), 5 if quick else 100)
    propagators = {
        "fixed basis, Galerkin": pf.Galerkin(),
        "fixed basis": pf.Regression(runs=120, sparse=True),
        "Gram-Schmidt": pf.AdaptiveBasis(runs=100, resample=False),
        "nonlinear map": pf.AdaptiveBasis(runs=100, resample=False, basis="map"),
        "Gram-Schmidt, resampled": pf.AdaptiveBasis(runs=100),
        "nonlinear map, resampled": pf.AdaptiveBasis(runs=100, basis="map"),
    }
    degrees, rows, figure = [3] if quick else [3, 4], {}, Figure(figsize=(10, 4), layout="constrained")
    for degree, panel in zip(degrees, figure.subplots(1, len(degrees), sharey=True, squeeze=False).flat, strict=True):
        for name, propagator in propagators.items():
            means, stds, renewals = _forecast(propagator, degree, days * 24 / HOURS_PER_UNIT)
            error = np.max(np.maximum(np.abs(means - mean), np.abs(stds - std)) / std, axis=1)
            rows[degree, name] = {**{f"day {day}": error[day - 1] for day in days[1::2]}, "renewals": renewals}
            panel.semilogy(days, error, "o-", label=name)
        panel.set(title=f"degree {degree}", xlabel="days")
    figure.axes[0].set(ylabel="largest error of a mean or std, in stds")
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(folder / "rosic-propagation.png", dpi=120)
    table = pd.DataFrame(rows).T.rename_axis(["degree", "basis"])
    report(table, "The largest error of a mean or std against Monte Carlo, in stds.", folder / "rosic-propagation.csv")


def sparse_recovery(quick: bool, folder: Path) -> None:
    """§7.2: ten Hermite terms among the 286 of degree 3 in ten germs, from fewer runs than that."""
    x, rows = pf.normal(np.zeros(10), 1.0), []
    basis = total_degree_basis(x.basis.families, 3)
    for runs in [100] if quick else [40, 60, 80, 100]:
        for seed in range(3 if quick else 50):
            rng, truth = np.random.default_rng(seed), np.zeros(basis.size)
            truth[rng.choice(basis.size, 10, replace=False)] = rng.normal(size=10)
            samples = x.sample(runs, rng=rng)
            with without_doubts():
                fitted, validation = pf.sparse_expansion(x, samples, truth @ basis.evaluate(samples.T))
            error = np.abs(fitted.coefficients - truth).max()
            rows.append({"runs": runs, "trials": 1, "recovered": error < 1e-8, "validated": validation < 1e-8})
    table = pd.DataFrame(rows).groupby("runs").sum()
    report(table, "Trials with all coefficients, and the validation error, within 1e-8.", folder / "rosic-sparse.csv")


EXPERIMENTS: dict[str, Experiment] = {
    "rosic-smoothing": smoothing,
    "rosic-bias": bias,
    "rosic-propagation": propagation,
    "rosic-sparse": sparse_recovery,
}
