import numpy as np
import pandas as pd
import pytest

import pcefilt as pf
from pcefilt.filters.published.state_basis import StateBasis, divergence


def rotate(x, p, t0, t1):
    angle = p[0] * (t1 - t0)
    return [x[0] * np.cos(angle) - x[1] * np.sin(angle), x[0] * np.sin(angle) + x[1] * np.cos(angle)]


ROTATION = pf.BlackBox(rotate, states=["x", "y"], parameters=["w"])
PRIOR = {"x": 1.0, "y": 0.0, "w": pf.uniform(0, 2)}


@pytest.mark.parametrize("options", [{}, {"basis": "map"}], ids=str)
def test_a_random_frequency_is_followed_long_after_a_fixed_basis_fails(options):
    times = np.array([0.0, 1.0, 8.0])
    result = pf.propagate(ROTATION, PRIOR, times, propagator=pf.AdaptiveBasis(**options))
    mean = np.sinc(2 * times / np.pi)
    std = np.sqrt((1 + np.sinc(4 * times / np.pi)) / 2 - mean**2)
    np.testing.assert_allclose(result.mean["x"], mean, atol=0.01)
    np.testing.assert_allclose(result.std["x"], std, atol=0.01)
    np.testing.assert_allclose(result.final["w"].quantile([0.001, 0.25, 0.999]), [0.002, 0.5, 1.998], atol=0.002)
    assert result.diagnostics["iterations"].iloc[-1] > 0
    with pytest.warns(pf.AccuracyWarning):
        assert abs(pf.propagate(ROTATION, PRIOR, times, degree=3).mean["x"].iloc[-1] - mean[-1]) > 0.05


def test_without_resampling_the_draws_leave_a_thin_distribution_and_it_is_said():
    method = pf.AdaptiveBasis(resample=False)
    early = pf.propagate(ROTATION, PRIOR, [0, 1], propagator=method)
    assert early.mean["x"][1] == pytest.approx(np.sin(2) / 2, abs=1e-3)
    with pytest.warns(pf.AccuracyWarning, match="no longer follow the validation runs"):
        pf.propagate(ROTATION, PRIOR, [0, 1, 8], propagator=method)


def test_inputs_bounds_whole_steps_run_counts_and_saving(tmp_path):
    calls = []

    def grow(x, p, t0, t1, u):
        calls.append((t0, t1))
        return x * np.exp(u[0] * p[0] * (t1 - t0))

    model = pf.BlackBox(grow, states=["x"], parameters=["k"], inputs=["u"], bounds={"x": (0, None)}, discrete=True)
    prior, inputs = {"x": pf.lognormal(0, 0.3), "k": pf.normal(0.1, 0.1)}, pd.DataFrame({"u": [1, 0.5]}, [0, 2])
    result = pf.propagate(model, prior, [0, 6], inputs=inputs, propagator=pf.AdaptiveBasis())
    np.testing.assert_allclose(result.mean["x"], np.exp([0.045, 0.4 + 0.125]), rtol=2e-3)
    assert (result.model_runs, set(calls)) == (len(calls), {(0, 2), (2, 6)})
    result.save(tmp_path / "forecast")
    pd.testing.assert_frame_equal(pf.load(tmp_path / "forecast").std, result.std)


def test_a_step_that_no_basis_can_follow_is_an_error_with_the_rows_before():
    model = pf.BlackBox(lambda x, p, t0, t1: np.sin(50 * x), states=["x"], discrete=True)
    with pytest.raises(pf.DivergenceError, match="misses its validation runs") as caught:
        pf.propagate(model, {"x": pf.normal()}, [0, 5], propagator=pf.AdaptiveBasis())
    assert len(caught.value.result.mean) == 1


@pytest.mark.parametrize("estimate", [pf.assimilate, pf.smooth])
def test_estimation_refuses_it(estimate):
    with pytest.raises(pf.ModelError, match=r"pf\.propagate only"):
        estimate(ROTATION, PRIOR, pd.DataFrame({"x": [1.0], "y": [0.0]}), noise_std=1, propagator=pf.AdaptiveBasis())


def test_it_is_not_combined_with_the_prior():
    result = pf.propagate(ROTATION, PRIOR, [0, 0.1], propagator=pf.AdaptiveBasis())
    with pytest.raises(pf.ModelError, match="with the prior"):
        result.final["w"] - PRIOR["w"]


def test_process_noise_is_refused():
    model = pf.BlackBox(rotate, states=["x", "y"], parameters=["w"], diffusion={"x": 0.1})
    with pytest.raises(pf.ModelError, match="process noise"):
        pf.propagate(model, PRIOR, [0, 1], propagator=pf.AdaptiveBasis())


def test_gram_schmidt_is_orthonormal_and_drops_dependent_terms():
    first = np.random.default_rng(0).gamma(3.0, size=2000)
    cloud = np.array([first, first**2, np.ones(2000)])
    values = StateBasis.by_gram_schmidt(cloud, 2, 1.0).evaluate(cloud)
    np.testing.assert_allclose(values @ values.T / 2000, np.eye(5), atol=1e-9)


def test_the_divergence_of_a_shift_is_that_of_two_normals():
    runs = np.random.default_rng(0).normal(size=(1, 5000))
    assert divergence(runs, runs) == 0
    assert divergence(runs, runs + 0.1) == pytest.approx(0.005, rel=0.1)
