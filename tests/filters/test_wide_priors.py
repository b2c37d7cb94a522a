"""Priors much wider than the posterior give the right answer, or a warning that names them."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, k = sp.symbols("x k")
DECAY = pf.Model({x: -k * x})
DATA = DECAY.simulate({x: 10, k: 0.3}, np.arange(11.0), noise_std=0.2, rng=0)


def fit(rate, estimate=pf.assimilate, **options):
    return estimate(DECAY, {x: pf.normal(10, 5), k: rate}, DATA, noise_std=0.2, **options)


def exact_rate():
    start, rate = np.meshgrid(np.linspace(9, 11, 200), np.linspace(0.25, 0.35, 200))
    misfit = sum((start * np.exp(-rate * time) - value) ** 2 for time, value in DATA["x"].items())
    return np.average(rate, weights=np.exp(-misfit / 0.08))


@pytest.mark.parametrize("estimate", [pf.assimilate, pf.smooth])
@pytest.mark.parametrize(
    "make",
    [
        lambda: pf.lognormal(0, 2),
        lambda: stats.lognorm(2),
        lambda: stats.loguniform(1e-3, 10),
        lambda: stats.halfcauchy(),
        lambda: pf.normal(0, 10),
        lambda: pf.uniform(0, 10),
    ],
)
def test_a_vague_prior_fits_without_a_warning(make, estimate):
    assert fit(make(), estimate).final[k].mean() == pytest.approx(exact_rate(), abs=0.002)


@pytest.mark.parametrize(
    ("rate", "method", "message"),
    [
        (pf.uniform(0, 100), None, "prior of 'k' is probably far too wide"),
        (pf.normal(0, 50), pf.GaussNewton(), "model explodes"),
        (pf.normal(0, 100), pf.GaussNewton(), "model explodes"),
    ],
)
def test_a_prior_that_is_too_wide_is_named(rate, method, message):
    with pytest.warns(pf.AccuracyWarning, match=message):
        fit(rate, method=method)


@pytest.mark.parametrize("rate", [pf.uniform(0, 1000), pf.normal(0, 50), pf.normal(0, 100)])
def test_a_prior_that_is_thousands_of_times_too_wide_is_split(rate):
    assert fit(rate).final[k].mean() == pytest.approx(exact_rate(), abs=0.002)


def test_a_prior_for_an_earlier_time_is_pointed_to_t0():
    with pytest.warns(pf.AccuracyWarning, match="t0"):
        pf.assimilate(DECAY, {x: pf.normal(10, 0.01), k: pf.lognormal(-1, 0.5)}, DATA.iloc[2:], noise_std=0.2)


def test_a_state_that_decays_onto_its_bound_is_named():
    bounded = pf.Model({x: -k * x}, bounds={x: (0, None)})
    data = pd.DataFrame({"x": [1.0, 0.0, 0.0, 0.0]}, index=[0, 1, 10, 100])
    with pytest.raises(pf.DivergenceError, match="drop that bound"):
        pf.assimilate(bounded, {x: pf.lognormal(0, 0.1), k: pf.lognormal(2, 0.3)}, data, noise_std=0.1)


def test_draws_and_covariances_of_a_state_agree():
    state = fit(pf.lognormal(0, 1)).final
    draws = state.sample(100_000, rng=0)
    np.testing.assert_allclose(draws.mean(), state.summary()["mean"], rtol=2e-3)
    np.testing.assert_allclose(draws.cov(), state.cov(), rtol=0.02)
    assert state.corr().loc["x", "k"] == pytest.approx(draws["x"].corr(draws["k"]), abs=0.005)


@pytest.mark.parametrize(
    "use",
    [
        lambda prior: pf.assimilate(DECAY, prior, DATA[:1], noise_std=0.2, method=pf.Filter()),
        lambda prior: pf.assimilate(DECAY, prior, DATA[:1], noise_std=0.2, method=pf.EnSRF(50)),
        lambda prior: pf.Tracker(DECAY, prior, noise_std=0.2).step(0, {"x": 10}),
        lambda prior: pf.propagate(DECAY, prior, [0]),
        lambda prior: pf.tune(DECAY, prior, DATA),
        lambda prior: DECAY.simulate(prior, [0, 1], rng=0),
        lambda prior: pf.twin_experiment(DECAY, prior, [0], noise_std=0.2, seeds=2),
    ],
)
def test_no_use_of_a_prior_reads_its_truncated_series(use, recwarn):
    use({x: pf.normal(10, 5), k: (rate := pf.lognormal(-1, 2))})
    assert not [warning for warning in recwarn if "series" in str(warning.message)]
    with pytest.warns(pf.AccuracyWarning, match="series"):  # as a use that did read it would say
        pf.update(rate, rate, 1.0, noise_std=1.0, method=pf.SquareRootUpdate())


@pytest.mark.parametrize(("noise_std", "times"), [(0.0, np.arange(8.0)), ({"x": 0.05 * x}, np.arange(40.0))])
def test_forecasts_that_become_very_sharp_are_no_explosion(noise_std, times):
    prior = {x: pf.normal(10, 1), k: 1.0}
    data = DECAY.simulate(prior, times, noise_std=noise_std, rng=0)
    assert not pf.assimilate(DECAY, prior, data, noise_std=noise_std).doubts
