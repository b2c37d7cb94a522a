"""Process noise together with uncertain parameters or a black box, against exact answers."""

import numpy as np
import pytest
import sympy as sp
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import pcefilt as pf

x, k = sp.symbols("x k")
PRIOR = {x: pf.normal(0, 0.7), k: pf.lognormal(0, 0.5)}
DECAY = pf.Model({x: -k * x}, diffusion={x: 1.0})
GAIN = pf.Model({x: -x}, diffusion={x: 1.0}, observe={"x": k * x})
STEP, LOGS = 0.3, np.linspace(-2.5, 2.5, 600)


def exact_posterior(values, noise_std, rate, gain):
    """The mean and std of k, and the log-evidence, from a Kalman filter for each k on a grid."""
    decay, mean, variance = np.exp(-rate * STEP), 0.0, 0.49
    density = stats.norm(0, 0.5).logpdf(LOGS)
    for value in values:
        spread, innovation = gain**2 * variance + noise_std**2, value - gain * mean
        density = density - 0.5 * (np.log(2 * np.pi * spread) + innovation**2 / spread)
        mean = decay * (mean + variance * gain / spread * innovation)
        variance = decay**2 * variance * noise_std**2 / spread + (1 - decay**2) / (2 * rate)
    weights = np.exp(density - density.max())
    centre = np.average(np.exp(LOGS), weights=weights)
    std = np.sqrt(np.average((np.exp(LOGS) - centre) ** 2, weights=weights))
    return centre, std, density.max() + np.log(weights.sum() * (LOGS[1] - LOGS[0]))


@pytest.mark.parametrize("estimate", [pf.assimilate, pf.smooth])
@pytest.mark.parametrize(
    ("model", "noise_std", "rate", "gain"),
    [(DECAY, 1.0, np.exp(LOGS), 1.0), (GAIN, 0.7, 1.0, np.exp(LOGS))],
    ids=["rate", "gain"],
)
@pytest.mark.slow
def test_a_parameter_is_unbiased_on_long_records(model, noise_std, rate, gain, estimate):
    scores = []
    for seed in range(6):
        data = model.simulate({**PRIOR, k: 1.0}, STEP * np.arange(1500), noise_std=noise_std, rng=seed)
        mean, std, evidence = exact_posterior(data["x"], noise_std, rate, gain)
        result = estimate(model, PRIOR, data, noise_std=noise_std, method=pf.GaussNewton())
        found = result.final[k]
        scores.append([(found.mean() - mean) / found.std(), found.std() / std, result.log_likelihood - evidence])
    bias, width, evidence_error = np.mean(scores, axis=0)
    assert abs(bias) < 0.5  # the joint mode of states and parameter is 8 stds off
    assert 1 < width < 2
    assert abs(evidence_error) < 2


def test_a_basis_that_cannot_correct_the_bias_is_doubted():
    data = DECAY.simulate({**PRIOR, k: 1.0}, STEP * np.arange(50), noise_std=1.0, rng=0)
    with pytest.warns(pf.AccuracyWarning, match="biases the parameters"):
        pf.assimilate(DECAY, PRIOR, data, noise_std=1.0, degree=1)


@pytest.mark.parametrize("degree", [2, 5])
@pytest.mark.parametrize("rows", [2, 101])
@pytest.mark.slow
def test_the_stationary_spread_under_an_uncertain_rate_depends_on_neither_rows_nor_degree(rows, degree):
    forecast = pf.propagate(DECAY, {**PRIOR, x: 0.0}, np.linspace(0, 50, rows), degree=degree)
    assert forecast.final[x].std() == pytest.approx(np.sqrt(np.exp(0.5**2 / 2) / 2), rel=0.02)


@pytest.mark.parametrize("time", [0.1, 8.0, 50.0])
@pytest.mark.parametrize(
    "slopes",
    [[[-10, 0], [1, -0.1]], [[0, 2 * np.pi], [-2 * np.pi, 0]], [[0, 0], [1, 0]]],
    ids=["stiff", "period 1", "integrator"],
)
def test_noise_in_a_linear_black_box_solves_the_lyapunov_equation(slopes, time):
    A, rates = np.array(slopes, float), np.diag([0.25, 0.0])
    box = pf.BlackBox(lambda y, p, t0, t1: expm(A * (t1 - t0)) @ y, states=["x", "v"], diffusion={"x": 0.5})

    def lyapunov(_, flat):
        return (A @ flat.reshape(2, 2) + flat.reshape(2, 2) @ A.T + rates).ravel()

    exact = solve_ivp(lyapunov, (0, time), np.zeros(4), rtol=1e-10, atol=1e-13).y[:, -1].reshape(2, 2)
    found = pf.propagate(box, {"x": 1.0, "v": 0.0}, [0, time]).final.cov()
    np.testing.assert_allclose(found, exact, atol=1e-5 * exact.max())
