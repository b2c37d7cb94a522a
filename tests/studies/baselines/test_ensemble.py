import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case

import pcefilt as pf
from pcefilt.studies.baselines.ensemble import exact_draws

x, y, k = sp.symbols("x y k")
PAIR = pf.Model({x: 0, y: 0})
arbitrary_data = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")


def run(case, method):
    return pf.assimilate(case.model, case.prior, case.data, method=method, **case.options)


@pytest.mark.parametrize("count", [2, 3, 4, 50])
def test_draws_have_exact_moments(count):
    rng = np.random.default_rng(count)
    root = rng.normal(size=(3, 3))
    draws = exact_draws(root, count, rng)
    np.testing.assert_allclose(draws.mean(axis=1), 0, atol=1e-12)
    checked = np.ones((3, 3)) if count > 3 else np.eye(3)
    np.testing.assert_allclose(checked * np.cov(draws), checked * (root @ root.T), atol=1e-12)


@arbitrary_data
@pytest.mark.parametrize("method", [pf.EnSRF(4), pf.EnSRF(4, rotate=True), pf.EnSRF(30, rotate=True, seed=3)])
def test_square_root_filter_is_exact_without_process_noise(method):
    case = random_case(1, noisy=False)
    result = run(case, method)
    assert_matches(result, case.filtered)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)


@arbitrary_data
@pytest.mark.parametrize("kind", [pf.EnKF, pf.EnSRF])
def test_many_members_approach_the_kalman_filter(kind):
    case, members = random_case(0), 20_000
    result, (means, covs) = run(case, kind(members)), case.filtered
    stds = np.sqrt(np.diagonal(covs, axis1=1, axis2=2))
    assert np.abs((result.mean - means) / stds).max(axis=None) < 15 / np.sqrt(members)
    np.testing.assert_allclose(result.std, stds, rtol=4 / np.sqrt(members))


@arbitrary_data
@pytest.mark.parametrize("method", [pf.EnKF(8, inflation=1.05), pf.EnSRF(3, rotate=True), pf.KalmanFilter()])
def test_a_tracker_equals_assimilate_across_saving_and_pickling(method, tmp_path):
    case = random_case(2)
    tracker = pf.Tracker(case.model, case.prior, method=method, **case.options)
    for time, row in case.data.iterrows():
        tracker.step(time, row)
        tracker.save(tmp_path / "tracker")
        tracker = pickle.loads(pickle.dumps(pf.load(tmp_path / "tracker")))
    np.testing.assert_array_equal(tracker.state.coefficients, run(case, method).final.coefficients)


@arbitrary_data
def test_ensembles_are_the_members_behind_the_result_and_follow_the_seed():
    case = random_case(0, rows=8)
    case.data = case.data[~case.data.index.duplicated()]
    members = pf.EnKF(10).ensembles(case.model, case.prior, case.data, **case.options).groupby(level=0)
    result = run(case, pf.EnKF(10))
    np.testing.assert_allclose(members.mean(), result.mean, atol=1e-12)
    np.testing.assert_allclose(members.std(), result.std, atol=1e-12)
    assert not np.allclose(run(case, pf.EnKF(10, seed=1)).mean, result.mean)


def test_inflation_widens_only_forecasts_that_are_used():
    data = pd.DataFrame({"x": [np.nan, 100.0, 0.0], "y": np.nan}, index=[1, 2, 3])
    prior, method = {x: pf.normal(), y: pf.normal()}, pf.EnSRF(5, inflation=2.0)
    result = pf.assimilate(PAIR, prior, data, noise_std=1.0, t0=0, gate=0.999, method=method)
    np.testing.assert_allclose(result.std**2, [[1, 1], [1, 1], [0.8, 4]])
    assert result.diagnostics["inflation"].tolist() == [1, 1, 2]


@pytest.mark.parametrize("kind", [pf.EnKF, pf.EnSRF])
def test_localisation_cuts_distant_correlations(kind):
    prior = {(x, y): pf.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])}
    data = pd.DataFrame({"x": [np.nan], "y": [1.0]}, index=[0.0])
    for localisation, expected in ((None, [0.45, 0.5]), (pf.GaspariCohn(0.1), [0.0, 0.5])):
        result = pf.assimilate(PAIR, prior, data, noise_std=1.0, method=kind(6, localisation=localisation))
        np.testing.assert_allclose(result.mean.iloc[0], expected, atol=1e-12)


def test_a_bounded_black_box_stays_in_bounds_and_finds_its_rate():
    model = pf.BlackBox(
        lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"], bounds={"x": (0, None)}
    )
    times, prior = np.arange(8) / 2, {"x": pf.uniform(0.5, 2), "k": pf.lognormal(-0.5, 0.5)}
    data = pd.DataFrame({"x": np.exp(-0.5 * times)}, times)
    members = pf.EnKF(60).ensembles(model, prior, data, noise_std=0.03)
    assert (members > 0).all(axis=None)
    assert members.loc[0.0, "x"].between(0.5, 2).all()
    assert members.loc[3.5, "k"].mean() == pytest.approx(0.5, abs=0.05)


def test_noise_acts_through_nonlinear_dynamics():
    """dx = −x³ dt + dW settles at the density exp(−x⁴/2), whose variance is √2·Γ(3/4)/Γ(1/4)."""
    data = pd.DataFrame({"x": [np.nan] * 5 + [0.0]}, index=np.arange(1.0, 7.0))
    model = pf.Model({x: -(x**3)}, diffusion={x: 1.0})
    result = pf.assimilate(model, {x: 0.0}, data, noise_std=1.0, t0=0, method=pf.EnKF(5000))
    assert result.std["x"].iloc[-2] ** 2 == pytest.approx(0.477989, rel=0.05)


def test_divergence_has_its_time_and_the_rows_so_far():
    data = pd.DataFrame({"x": [1.0, 1.0]}, index=[0.0, 50.0])
    with pytest.raises(pf.DivergenceError) as caught:
        pf.assimilate(
            pf.Model({x: -k * x}),
            {x: pf.normal(1, 1), k: -50},
            data,
            noise_std=1.0,
            integrator=pf.RK4(0.01),
            method=pf.EnKF(5),
        )
    assert (caught.value.time, len(caught.value.result.mean)) == (50.0, 1)


@pytest.mark.parametrize(
    "options", [{"members": 1}, {"members": 2.5}, {"inflation": 0.02}, {"seed": None}, {"localisation": 3}]
)
def test_bad_options_are_named(options):
    with pytest.raises(pf.ModelError, match=next(iter(options))):
        pf.EnSRF(**{"members": 5} | options)
