import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case

import pcefilt as pf

x, k = sp.symbols("x k")
KALMAN = pf.KalmanFilter()
arbitrary_data = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")


@arbitrary_data
@pytest.mark.parametrize("noisy", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_filter_and_smoother_match_matrix_exponentials(seed, noisy):
    case = random_case(seed, noisy=noisy)
    filtered = pf.assimilate(case.model, case.prior, case.data, method=KALMAN, **case.options)
    assert_matches(filtered, case.filtered)
    assert filtered.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)
    if noisy:  # without noise the reference inverts a nearly singular forecast
        assert_matches(pf.smooth(case.model, case.prior, case.data, method=KALMAN, **case.options), case.smoothed)


def test_a_map_gathers_noise_at_each_step_from_a_known_start():
    model = pf.Model.discrete({x: k * x}, diffusion={x: 1.0})
    data = pd.DataFrame({"x": [1.0]}, index=[3])
    result = pf.smooth(model, {x: 8.0, k: 0.5}, data, noise_std=1.0, t0=0, method=KALMAN)
    variance = 1 + 0.25 + 0.0625
    assert result.mean["x"].item() == pytest.approx(1.0)
    assert result.std["x"].item() ** 2 == pytest.approx(variance / (1 + variance))
    assert result.initial["x"].std() == 0


@pytest.mark.parametrize(
    ("prior", "cause"),
    [({x: pf.normal(), k: pf.normal()}, "nonlinear in x, k"), ({x: pf.lognormal(0, 1), k: 1}, "'x' is bounded or not")],
)
def test_refuses_what_is_not_linear_and_gaussian(prior, cause):
    with pytest.raises(pf.ModelError, match=cause):
        pf.assimilate(pf.Model({x: -k * x}), prior, pd.DataFrame({"x": [1.0]}), noise_std=1.0, t0=0, method=KALMAN)


@pytest.mark.parametrize("method", [KALMAN, pf.EnSRF(4)])
def test_angles_wrap_and_outliers_are_gated(method):
    model = pf.Model({x: 0}, observe={"angle": pf.Sensor(x, period=2 * np.pi)})
    data = pd.DataFrame({"angle": [0.1 + 4 * np.pi, 3.0]}, index=[0.0, 1.0])
    result = pf.assimilate(model, {x: pf.normal(0, 0.1)}, data, noise_std=0.1, gate=0.999, method=method)
    np.testing.assert_allclose(result.mean["x"], 0.05)
    assert result.diagnostics["rejected"].tolist() == [False, True]
