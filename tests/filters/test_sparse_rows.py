"""Rows so far apart that the forecast is far from Gaussian, and the iteration can find a wrong mode."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.models import lorenz63, lotka_volterra

CHAOS = {("x", "y", "z"): pf.normal([1.509, -1.531, 25.46], 2**0.5), "sigma": 10, "rho": 28, "beta": 8 / 3}


@pytest.mark.parametrize(("interval", "least_silent"), [(0.5, 4), (0.75, 1), (1.0, 0)])
@pytest.mark.slow
def test_lorenz63_is_tracked_better_than_by_an_ensemble(interval, least_silent):
    methods = {"filter": {}, "smoother": {"smooth": True}, "ensemble": pf.EnSRF(100, rotate=True)}
    options = {"noise_std": 2**0.5, "t0": 0.0, "integrator": pf.RK4(0.01), "seeds": 4}
    twin = pf.twin_experiment(lorenz63.model, CHAOS, interval * np.arange(1, 100), methods, **options)
    table, smoothed = twin.table, twin.by_run("smoother")
    assert not table["failed"].any()
    assert table["rmse_over_variables"][["smoother", "filter", "ensemble"]].is_monotonic_increasing
    assert table["coverage"]["filter"] > 0.88
    silent = smoothed["coverage"][smoothed["warning"] == ""]
    assert (silent > 0.88).all()
    assert len(silent) >= least_silent
    assert smoothed["coverage"].mean() > 0.8  # a warning excuses a run that is somewhat off, not any answer at all


def test_a_wide_prior_and_four_rows_a_cycle_give_honest_rates():
    rates = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
    options = {"truth": {"hare": 34, "lynx": 5.9, **rates}, "variables": list(rates), "after": 39, "seeds": 12}
    model, prior = lotka_volterra.model, lotka_volterra.prior
    twin = pf.twin_experiment(model, prior, np.arange(0, 41, 2.5), {"default": {}}, noise_std=0.25, **options)
    scores = twin.table.loc["default"]
    assert not scores["failed"]
    assert 0.3 < scores["nees"] < 2


def test_an_estimate_that_overflows_is_an_error_that_keeps_the_rows_before():
    x = sp.Symbol("x")
    model = pf.Model({x: x}, bounds={x: (0, None)})
    data = pd.DataFrame({"x": [1.0, np.nan, np.nan]}, [0, 1, 1000])
    with pytest.raises(pf.DivergenceError, match="time 1000") as caught:
        pf.assimilate(model, {x: pf.lognormal(0, 0.1)}, data, noise_std=0.1)
    assert np.isfinite(caught.value.result.std).all(axis=None)
    assert len(caught.value.result.std) == 2


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
@pytest.mark.slow
def test_a_smoother_that_runs_away_stops_early_and_says_so():
    stopped_early = 0
    for seed in range(8):
        data, truth = lorenz63.model.simulate(CHAOS, range(1, 41), t0=0, noise_std=1.4, rng=seed, return_truth=True)
        method = pf.GaussNewton() if seed else None  # The default ends in the same smoother, after a long search.
        result = pf.smooth(lorenz63.model, CHAOS, data, t0=0, noise_std=1.4, method=method)
        last_pass = result.diagnostics.iloc[-1]
        assert any("did not converge" in doubt for doubt in result.doubts) == (not last_pass["converged"])
        filtered = pf.assimilate(lorenz63.model, CHAOS, data, t0=0, noise_std=1.4, method=pf.GaussNewton())
        assert result.mean.shape == filtered.mean.shape == truth.shape == (40, 3)
        assert np.linalg.norm(result.mean - truth) < 1.2 * np.linalg.norm(filtered.mean - truth)  # the pass is undone
        stopped_early += not last_pass["converged"] and last_pass["iterations"] < 30
    assert stopped_early
