"""On a linear-Gaussian model every method is the exact Kalman filter, or smoother."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case

import pcefilt as pf
from pcefilt.filters.problem import Problem
from pcefilt.models import random_walk

# The data are arbitrary numbers, so the fit is rightly doubted.
pytestmark = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")

METHODS = [
    pf.GaussNewton(),
    pf.Filter(),
    pf.Filter(rebase=None),
    pf.Filter(pf.LinearUpdate()),
    pf.Filter(pf.SquareRootUpdate(form="gain")),
]


@pytest.mark.parametrize("method", METHODS, ids=repr)
@pytest.mark.parametrize("seed", range(4))
def test_filters_equal_kalman(method, seed):
    case = random_case(seed, noisy=seed % 2 == 0, correlated=seed < 2)
    result = pf.assimilate(case.model, case.prior, case.data, method=method, **case.options)
    assert_matches(result, case.filtered)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)


@pytest.mark.parametrize("lag", [None, 1, 3, 50])
@pytest.mark.parametrize("iterations", [1, 2, 7])
@pytest.mark.parametrize("noisy", [True, False])
def test_any_lag_and_iteration_count_equal_kalman_without_the_linear_shortcut(lag, iterations, noisy, monkeypatch):
    monkeypatch.setattr(Problem, "is_linear", False)
    case, method = (
        random_case(9, noisy=noisy),
        pf.GaussNewton(lag=lag, iterations=iterations, tolerance=1e-12),
    )
    result = pf.assimilate(case.model, case.prior, case.data, method=method, **case.options)
    assert result.diagnostics["iterations"].max() >= (1 if lag == 1 else min(iterations, 2))
    assert_matches(result, case.filtered)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)


@pytest.mark.parametrize("options", [{"propagator": pf.Quadrature()}, {"integrator": pf.Implicit()}], ids=repr)
def test_other_propagators_and_integrators_equal_kalman(options):
    case = random_case(5)
    assert_matches(pf.assimilate(case.model, case.prior, case.data, **case.options, **options), case.filtered)


@pytest.mark.parametrize("seed", range(4))
def test_smooth_equals_rts(seed):
    case = random_case(seed, noisy=seed > 0, rows=8 if seed == 0 else 30)
    result = pf.smooth(case.model, case.prior, case.data, **case.options)
    assert_matches(result, case.smoothed)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)


def test_nile_matches_durbin_and_koopman():
    arguments = (random_walk.model, random_walk.prior, pf.example_data("nile"))
    result = pf.assimilate(*arguments, noise_std=random_walk.noise_std)
    np.testing.assert_allclose(result.mean["level"][[1871, 1970]], [1103.34065938, 798.37029261], rtol=1e-8)
    np.testing.assert_allclose(result.std["level"][[1871, 1970]] ** 2, [14874.41126432, 4032.15794181], rtol=1e-8)
    assert result.log_likelihood == pytest.approx(-640.989753, rel=1e-8)
    assert result.diagnostics["log_likelihood"].iloc[1:].sum() == pytest.approx(-632.537695048, rel=1e-8)
    assert result.doubts == []
    first = pf.smooth(*arguments, noise_std=random_walk.noise_std).at(1871)["level"]
    np.testing.assert_allclose([first.mean(), first.var()], [1107.20389814, 4015.96493689], rtol=1e-8)


@pytest.mark.parametrize("method", [pf.GaussNewton(), pf.Filter()], ids=repr)
def test_discrete_map_with_gaps_equals_the_scalar_recursion(method):
    x, a = sp.symbols("x a")
    model = pf.Model.discrete({x: a * x + 1}, diffusion={x: 0.5})
    data = pd.DataFrame({"x": [1.0, 2.5, 3.0]}, index=[1, 2, 5])
    result = pf.assimilate(model, {x: pf.normal(0, 2), a: 0.8}, data, noise_std=0.3, t0=0, method=method)
    mean, variance = 0.0, 4.0
    for step in range(1, 6):
        mean, variance = 0.8 * mean + 1, 0.64 * variance + 0.25
        if step in data.index:
            gain = variance / (variance + 0.09)
            mean, variance = mean + gain * (data["x"][step] - mean), (1 - gain) * variance
    np.testing.assert_allclose([result.final[x].mean(), result.final[x].var()], [mean, variance], rtol=1e-12)


@pytest.mark.parametrize("method", [pf.GaussNewton(), pf.Filter()], ids=repr)
def test_perfect_sensor_and_very_wide_prior(method):
    x, v = sp.symbols("x v")
    data = pd.DataFrame({"x": [1.0, 4.0, 7.0]}, index=[0, 1, 2])
    prior = {x: pf.normal(0, 1e6), v: pf.normal(0, 1e6)}
    result = pf.assimilate(pf.Model({x: v}), prior, data, noise_std=0.0, method=method)
    np.testing.assert_allclose(result.mean.iloc[-1], [7.0, 3.0], rtol=1e-8)
    assert result.std.iloc[-1].max() < 1e-6
