import numpy as np
import pandas as pd
import pytest
import sympy as sp
from linear_gaussian import assert_matches, random_case
from scipy.integrate import solve_ivp

import pcefilt as pf
from pcefilt.filters.problem import Problem
from pcefilt.models import lorenz84

arbitrary_data = pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
LINEARISATIONS = ["projection", "jacobian", "regression"]


def smoothed(case, method):
    return pf.smooth(case.model, case.prior, case.data, method=method, **case.options)


@arbitrary_data
@pytest.mark.parametrize("linearisation", LINEARISATIONS)
@pytest.mark.parametrize(("seed", "step"), [(0, 0.3), (1, None)])
def test_random_variable_pseudo_measurements_equal_rts(seed, step, linearisation):
    case = random_case(seed)
    result = smoothed(case, pf.PseudoTimeSmoother(step=step, linearisation=linearisation))
    assert_matches(result, case.smoothed)
    assert result.log_likelihood == pytest.approx(case.log_likelihood, rel=1e-8)


@arbitrary_data
@pytest.mark.parametrize("method", [pf.DirectSmoother(), pf.PseudoTimeSmoother(linearisation_error=True)], ids=type)
def test_iterating_on_a_linear_model_stays_at_rts(method, monkeypatch):
    monkeypatch.setattr(Problem, "is_linear", False)
    case = random_case(0, noisy=False, rows=8)
    result = smoothed(case, method)
    assert_matches(result, case.smoothed)
    assert result.diagnostics["iterations"].max() == 2


@arbitrary_data
@pytest.mark.parametrize("noisy", [True, False])
def test_the_corrector_removes_the_bias_of_gaussian_pseudo_measurements(noisy):
    case = random_case(0, noisy=noisy, rows=8)
    means, stds = case.smoothed[0], np.sqrt(np.diagonal(case.smoothed[1], 0, 1, 2))
    biased, corrected = (smoothed(case, pf.PseudoTimeSmoother(measurement="gaussian", corrector=c)) for c in (0, 1))
    assert (abs(biased.mean - means) / stds).max(axis=None) > 0.1
    np.testing.assert_allclose(corrected.mean, means, rtol=1e-8, atol=1e-8)


@arbitrary_data
def test_a_regressed_gain_is_close():
    case = random_case(0)
    result, stds = (
        smoothed(case, pf.PseudoTimeSmoother(gain="regression")),
        np.sqrt(np.diagonal(case.smoothed[1], 0, 1, 2)),
    )
    assert 1e-6 < (abs(result.mean - case.smoothed[0]) / stds).max(axis=None) < 0.2
    np.testing.assert_allclose(result.std, stds, rtol=0.02)


x, k = sp.symbols("x k")
GROWTH = pf.Model.discrete({x: k * x / (1 + x)}, observe={"y": pf.Sensor(x, scale="log")}, bounds={x: (0, None)})


@pytest.mark.parametrize("linearisation", LINEARISATIONS)
@pytest.mark.parametrize("smoother", [pf.DirectSmoother, pf.PseudoTimeSmoother])
def test_a_bounded_nonlinear_map_matches_bayes_on_a_grid(smoother, linearisation):
    data = pd.DataFrame({"y": [0.5, 1.0, np.nan]}, index=[1, 3, 5])
    first, second = np.meshgrid(*[np.linspace(-6, 6, 801)] * 2)
    start, rate = np.exp(-1 + 0.1 * first), np.exp(0.8 + 0.05 * second)
    log_density, state = -(first**2 + second**2) / 2, start
    for time in (1, 2, 3):
        state = rate * state / (1 + state)
        log_density -= np.log(state / data["y"][time]) ** 2 / (2 * 0.05**2) if time in data.index else 0.0
    prior, method = {x: pf.lognormal(-1, 0.1), k: pf.lognormal(0.8, 0.05)}, smoother(linearisation=linearisation)
    initial = pf.smooth(GROWTH, prior, data, noise_std=0.05, t0=0, method=method).initial
    for name, values in ((x, start), (k, rate)):
        mean = np.average(values, weights=np.exp(log_density))
        std = np.sqrt(np.average((values - mean) ** 2, weights=np.exp(log_density)))
        assert abs(initial[name].mean() - mean) < 0.1 * std
        assert initial[name].std() == pytest.approx(std, rel=0.05)


def lorenz_after_96_hours(method):
    known = {"a": 0.25, "b": 4.0, "F": 2.0, "G": 1.0}
    data = lorenz84.model.simulate({"x": 1.0, "y": 0.0, "z": -0.75, **known}, [0, 0.8])
    noise_std, data.iloc[0] = 0.1 * data.iloc[1].abs().to_numpy(), np.nan
    prior = {name: pf.normal() for name in "xyz"} | known
    return pf.smooth(lorenz84.model, prior, data, noise_std=noise_std, method=method, propagator=pf.Quadrature())


def exact_lorenz_start(measured):
    """Draws of the likelihood, run backwards with the logarithm of their volume, and weighted by the prior."""

    def rates(time, values):
        x, y, z, _ = values.reshape(4, -1)
        return np.ravel([2 - x / 4 - y**2 - z**2, (x - 1) * y - 4 * x * z + 1, (x - 1) * z + 4 * x * y, 2 * x - 2.25])

    ends = measured[:, None] * (1 + 0.1 * np.random.default_rng(0).normal(size=(3, 5000)))
    *start, volume = solve_ivp(rates, (0.8, 0), np.append(ends, np.zeros(5000)), rtol=1e-6).y[:, -1].reshape(4, -1)
    weights = np.exp(volume - np.sum(np.square(start), axis=0) / 2)
    return np.average(start, axis=1, weights=weights), np.sqrt(np.diag(np.cov(start, aweights=weights)))


def test_pseudo_time_recovers_the_lorenz_84_state_where_direct_smoothing_warns():
    result = lorenz_after_96_hours(pf.PseudoTimeSmoother(step=0.05))
    mean, std = exact_lorenz_start(result.data.iloc[1].to_numpy())
    np.testing.assert_array_less(abs(result.mean.iloc[0] - mean), 0.25 * std)
    # The spread of z comes from the bend of the posterior, which affine steps cannot give it.
    np.testing.assert_allclose(result.std.iloc[0, :2], std[:2], rtol=0.25)
    assert 1 < result.diagnostics["iterations"].iloc[0] <= 10
    with pytest.warns(pf.AccuracyWarning) as caught:
        assert not lorenz_after_96_hours(pf.DirectSmoother(iterations=10)).diagnostics["converged"].iloc[0]
    assert "had not settled after 10 iterations" in str(caught[0].message)


def halve(x, p, t0, t1):
    return x * 0.5 ** (t1 - t0)


@pytest.mark.parametrize("method", [pf.DirectSmoother(), pf.PseudoTimeSmoother(step=0.5)], ids=type)
def test_a_black_box_with_a_perfect_sensor_and_a_gated_outlier(method):
    calls = []
    model = pf.BlackBox(lambda *arguments: calls.append(1) or halve(*arguments), states=["x"])
    data = pd.DataFrame({"x": [100.0, 0.5]}, index=[1, 2])
    result = pf.smooth(model, {"x": pf.normal(1, 1)}, data, noise_std=0.0, t0=0, method=method, gate=0.999)
    assert result.initial["x"].mean() == pytest.approx(2.0)
    assert result.initial["x"].std() < 1e-6
    assert result.model_runs == len(calls)


@pytest.mark.parametrize(
    ("smoother", "options", "message"),
    [
        (pf.DirectSmoother, {}, "no process noise"),
        (pf.PseudoTimeSmoother, {"linearisation": "jacobian"}, "no symbolic Jacobian"),
        (pf.PseudoTimeSmoother, {"linearisation": "jacobian", "linearisation_error": True}, "its own error"),
        (pf.PseudoTimeSmoother, {"gain": "jacobian"}, "gain must be one of"),
        (pf.PseudoTimeSmoother, {"measurement": "rv"}, "measurement must be one of"),
        (pf.PseudoTimeSmoother, {"step": 0}, "step must be a positive"),
    ],
)
def test_what_cannot_work_is_refused(smoother, options, message):
    model, data = pf.BlackBox(halve, states=["x"], diffusion={"x": 0.1}), pd.DataFrame({"x": [1.0]})
    with pytest.raises(pf.ModelError, match=message):
        pf.smooth(model, {"x": pf.normal()}, data, noise_std=1.0, method=smoother(**options))
