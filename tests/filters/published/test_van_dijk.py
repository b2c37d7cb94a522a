"""van Dijk's algorithms against the Kalman filter, and against their equations worked by quadrature."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case

import pcefilt as pf
from pcefilt.models import lorenz84

x = sp.Symbol("x")
VARIANTS = [{}, {"iterations": 1}, {"linearise": False}]

# The data of the random cases are not drawn from their models.
pytestmark = pytest.mark.filterwarnings("ignore:The data miss their forecasts")


def run(case, data=None, **options):
    data = case.data if data is None else data
    return pf.assimilate(case.model, case.prior, data, **case.options | options)


@pytest.mark.parametrize("variant", VARIANTS)
def test_filter_is_the_kalman_filter(variant):
    case = random_case(0)
    result = run(case, method=pf.VanDijk(smoother=False, **variant))
    assert_matches(result, case.filtered)
    assert result.log_likelihood == pytest.approx(case.log_likelihood)


@pytest.mark.parametrize("variant", VARIANTS)
def test_smoother_without_its_second_update_is_the_kalman_filter(variant):
    case = random_case(1, noisy=False)
    result = run(case, method=pf.VanDijk(second_update=False, **variant))
    assert_matches(result, case.filtered)
    assert result.log_likelihood == pytest.approx(case.log_likelihood)


@pytest.mark.parametrize("variant", VARIANTS)
def test_second_update_is_the_kalman_filter_with_half_the_noise_variance(variant):
    case = random_case(2, noisy=False)
    data = case.data[~case.data.index.duplicated()]
    exact = run(case, data, method=pf.KalmanFilter(), noise_cov=case.options["noise_cov"] / 2)
    result = run(case, data, method=pf.VanDijk(**variant))
    np.testing.assert_allclose(result.mean, exact.mean, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(result.std, exact.std, rtol=1e-7)


def by_quadrature(function, mean, std, z, noise_std, iterations):
    """Eqs. 13 to 19 for a Gaussian scalar."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    weights, point, spread = weights / weights.sum(), mean, std
    for _ in range(iterations):
        y = function(point + spread * nodes)
        slope = weights @ (y * nodes) / spread
        gain = std**2 * slope / (slope**2 * std**2 + noise_std**2)
        point, spread = mean + gain * (z - slope * (mean - point) - weights @ y), std * np.sqrt(1 - gain * slope)
    return point, spread


SQUARING = pf.Model.discrete({x: x**2}, observe={"cube": x**3})


@pytest.mark.parametrize("iterations", [1, 2, 100])
@pytest.mark.filterwarnings("ignore:The iteration did not converge")
def test_filter_follows_its_equations_under_a_cubic_sensor(iterations):
    method = pf.VanDijk(smoother=False, iterations=iterations, tolerance=1e-12)
    data = pd.DataFrame({"cube": [3.0]}, index=[0])
    result = pf.assimilate(SQUARING, {x: pf.normal(1.0, 0.4)}, data, noise_std=0.3, degree=6, method=method)
    expected = by_quadrature(lambda q: q**3, 1.0, 0.4, 3.0, 0.3, iterations)
    np.testing.assert_allclose([result.final[x].mean(), result.final[x].std()], expected, rtol=1e-9)
    assert result.diagnostics["converged"].item() == (iterations != 2)


@pytest.mark.parametrize("iterations", [1, 100])
def test_smoother_linearises_the_model_and_the_sensor_together(iterations):
    method = pf.VanDijk(second_update=False, iterations=iterations, tolerance=1e-12)
    data = pd.DataFrame({"cube": [3.0]}, index=[1])
    result = pf.assimilate(SQUARING, {x: pf.normal(1.0, 0.2)}, data, noise_std=0.3, t0=0, degree=6, method=method)
    mean, std = by_quadrature(lambda q: q**6, 1.0, 0.2, 3.0, 0.3, iterations)
    assert result.final[x].mean() == pytest.approx(mean**2 + std**2, rel=1e-9)
    assert result.final[x].var() == pytest.approx(4 * mean**2 * std**2 + 2 * std**4, rel=1e-9)


def test_without_linearisation_the_curvature_counts_as_spread():
    data, method = pd.DataFrame({"cube": [2.0]}, index=[0]), pf.VanDijk(linearise=False)
    result = pf.assimilate(SQUARING, {x: pf.normal()}, data, noise_std=1.0, degree=6, method=method)
    # For a standard normal, cov(x, x³) = 3 and var(x³) = 15. At the prior's time there is no row before.
    assert (result.final[x].mean(), result.final[x].var()) == pytest.approx((2 * 3 / 16, 1 - 9 / 16))


def test_a_perfect_sensor_stays_in_force_while_iterating():
    case = random_case(3)
    options = {"noise_cov": np.diag([0.0, 0.2]), "data": case.data.iloc[:5]}
    result, exact = (run(case, method=method, **options) for method in (pf.VanDijk(smoother=False), pf.KalmanFilter()))
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-7)
    np.testing.assert_allclose(result.std, exact.std, atol=1e-7)
    assert result.diagnostics["converged"].all()


def test_tracker_equals_assimilate_across_a_save(tmp_path):
    case, method = random_case(4, noisy=False), pf.VanDijk(iterations=7)
    tracker = pf.Tracker(case.model, case.prior, method=method, **case.options)
    for time, row in case.data.iterrows():
        tracker.step(time, row.to_dict())
        tracker.save(tmp_path / "tracker")
        tracker = pf.load(tmp_path / "tracker")
    np.testing.assert_array_equal(tracker.state.coefficients, run(case, method=method).final.coefficients)


def test_the_gate_leaves_out_an_outlier():
    case = random_case(0)
    spoilt, missing = case.data.copy(), case.data.copy()
    spoilt.iloc[-1, :2], missing.iloc[-1, :2] = 1e3, np.nan
    method = pf.VanDijk(smoother=False)
    gated, without = run(case, spoilt, method=method, gate=1 - 1e-12), run(case, missing, method=method)
    pd.testing.assert_frame_equal(gated.mean, without.mean)


def test_a_blow_up_is_a_divergence_with_the_rows_before_it():
    """The first step lands beyond x = 1, from where x′ = x² is infinite within one unit of time."""
    data = pd.DataFrame({"x": [np.nan, 30.0]}, index=[0.0, 1.0])
    with pytest.raises(pf.DivergenceError, match=r"at time 1\. An iterate .* default method") as caught:
        pf.assimilate(pf.Model({x: x**2}), {x: pf.normal(0.3, 0.1)}, data, noise_std=0.01, method=pf.VanDijk())
    assert len(caught.value.result.mean) == 1


def test_a_twin_experiment_counts_blow_ups_on_lorenz84():
    """The first iterates overshoot to where fixed steps are unstable. The default method retreats from there."""
    methods = {"published": pf.VanDijk(), "default": {}}
    options = {"noise_std": 0.1, "t0": 0, "degree": 3, "integrator": pf.RK4(0.05)}
    twin = pf.twin_experiment(lorenz84.model, lorenz84.prior, [0.5, 1.0], methods, **options)
    assert twin.table.loc["default", "failed"] == 0 < twin.table.loc["published", "failed"]
    assert all(isinstance(error, pf.DivergenceError) for error in twin.failures.values())


@pytest.mark.parametrize(
    "options", [{"iterations": 0}, {"tolerance": -1.0}, {"smoother": "yes"}, {"linearise": None}, {"second_update": 2}]
)
def test_bad_options_are_named(options):
    with pytest.raises(pf.ModelError, match=next(iter(options))):
        pf.VanDijk(**options)


def test_the_smoother_refuses_process_noise():
    with pytest.raises(pf.ModelError, match="smoother=False"):
        run(random_case(0), method=pf.VanDijk())
