import numpy as np
import pytest

import pcefilt as pf
from pcefilt.modelling.additive_noise import Noise


def low_rank_field(points, rank, seed=0):
    return np.random.default_rng(seed).normal(size=(points, rank)) @ pf.normal(np.zeros(rank), 1.0)


def test_weights_follow_the_published_polynomials():
    r = np.array([0.0, 0.4, 1.0, 1.5, 2.0, 3.0])
    inner = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    outer = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * np.maximum(r, 1))
    weights = pf.GaspariCohn(2.0, states=r, sensors=[0.0]).weights(6, 1)[:, 0]
    np.testing.assert_allclose(weights, np.select([r <= 1, r <= 2], [inner, outer]), atol=1e-14)


def test_only_the_periodic_axis_wraps():
    taper = pf.GaspariCohn(2.0, states=[[9, 0], [0, 9], [21, 0]], sensors=[[0, 0]], period=[10, np.inf])
    np.testing.assert_allclose(taper.weights(3, 1)[:, 0], [5 / 24, 0, 5 / 24])


@pytest.mark.parametrize("rank", [3, 12])
@pytest.mark.parametrize("noise", ["diagonal", "correlated", "perfect", "precise"])
def test_each_state_gets_the_kalman_update_of_its_weighted_sensors(rank, noise):
    x, z = low_rank_field(141, rank), np.random.default_rng(1).normal(size=70)
    y, noise_cov = x[:140:2], np.diag(np.linspace(0.5, 2, 70))
    if noise == "correlated":
        noise_cov += 0.2
    elif noise != "diagonal":
        noise_cov[3, 3] = 0.0 if noise == "perfect" else 1e-14
    taper = pf.GaspariCohn(6, states=[*range(140), np.nan], sensors=range(0, 140, 2), period=140)
    posterior = pf.update(x, y, z, noise_cov=noise_cov, method=pf.SquareRootUpdate(localisation=taper))
    cross_cov, cov = pf.cov(x, y), y.cov()
    for row, weights in enumerate(taper.weights(141, 70)):
        near = weights > 0
        local = (cov + noise_cov / np.sqrt(np.outer(weights, weights) + 1e-300))[np.ix_(near, near)]
        gain = np.linalg.solve(local, cross_cov[row, near])
        assert posterior.mean()[row] == pytest.approx(gain @ z[near], abs=1e-9)
        assert posterior.var()[row] == pytest.approx(x.var()[row] - gain @ cross_cov[row, near], abs=1e-9)


@pytest.mark.parametrize("form", ["transform", "gain", "linear"])
def test_missing_sensors_keep_their_places_and_far_states_stay(form):
    def method(localisation):
        if form == "linear":
            return pf.LinearUpdate(localisation=localisation)
        return pf.SquareRootUpdate(form, localisation=localisation)

    x, z = low_rank_field(200, 4), np.full(200, np.nan)
    z[199] = 1.0
    posterior = pf.update(x, x, z, noise_std=1.0, method=method(pf.GaspariCohn(3, period=200)))
    np.testing.assert_array_equal(np.flatnonzero((posterior - x).std() > 1e-12), [0, 1, 197, 198, 199])
    assert posterior.mean()[199] == pytest.approx(x.var()[199] / (x.var()[199] + 1))

    everywhere = pf.update(x, x, z, noise_std=1.0, method=method(pf.GaspariCohn(1e9)))
    assert (everywhere - pf.update(x, x, z, noise_std=1.0, method=method(None))).mean() == pytest.approx(0)


def lorenz96_step(states, dt=0.05):
    def slope(x):
        return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + 8

    k1 = slope(states)
    k2 = slope(states + dt / 2 * k1)
    k3 = slope(states + dt / 2 * k2)
    return states + dt / 6 * (k1 + 2 * k2 + 2 * k3 + slope(states + dt * k3))


def lorenz96_error(method, size=100, terms=20, steps=200, inflation=1.04):
    """A first-order filter: the coefficients follow the tangent of the model."""
    rng = np.random.default_rng(0)
    truth = rng.normal(size=size)
    for _ in range(200):
        truth = lorenz96_step(truth)
    mean, anomalies = truth + rng.normal(size=size), rng.normal(size=(size, terms)) / np.sqrt(terms)
    noise, errors = Noise.from_variances(np.ones(size)), []
    for _ in range(steps):
        moved = lorenz96_step(mean[:, None] + 1e-20j * anomalies)
        truth, mean, anomalies = lorenz96_step(truth), moved[:, 0].real, inflation * moved.imag * 1e20
        shift, anomalies = method.analyse(anomalies, anomalies, truth + rng.normal(size=size) - mean, noise)
        mean = mean + shift
        errors.append(np.sqrt(np.mean((mean - truth) ** 2)))
    return np.mean(errors[steps // 2 :])


def test_localisation_lets_twenty_terms_track_a_hundred_chaotic_states():
    assert lorenz96_error(pf.SquareRootUpdate()) > 1.0
    assert lorenz96_error(pf.SquareRootUpdate(localisation=pf.GaspariCohn(15, period=100))) < 0.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"radius": 0}, "positive distance, got 0"),
        ({"radius": 2, "period": -1}, "period must be positive"),
        ({"radius": 2, "sensors": [0, np.nan]}, "needs a position"),
        ({"radius": 2}, "5 sensor positions for 2 sensors"),
        ({"radius": 2, "states": [0, 1]}, "2 state positions for 5"),
        ({"radius": 2, "sensors": [[0, 0], [1, 1]]}, "same space"),
    ],
)
def test_bad_geometry_is_named(options, message):
    x = low_rank_field(5, 2)
    with pytest.raises(pf.ModelError, match=message):
        method = pf.SquareRootUpdate(localisation=pf.GaspariCohn(**options))
        pf.update(x, x[:2], [0.0, 0.0], noise_std=1.0, method=method)


def test_a_missing_sensor_does_not_hide_missing_positions():
    x, method = low_rank_field(5, 2), pf.SquareRootUpdate(localisation=pf.GaspariCohn(2))
    with pytest.raises(pf.ModelError, match="positions for"):
        pf.update(x, x[:2], [0.0, np.nan], noise_std=1.0, method=method)


class TestWavelets:
    @pytest.fixture(autouse=True)
    def needs_pywavelets(self):
        pytest.importorskip("pywt")

    def test_filtering_improves_a_small_ensemble_in_the_two_sine_example(self):
        grid, rng = np.linspace(0, 1, 100)[:, None], np.random.default_rng(0)
        sensor = np.exp(-(((grid.T - 0.5) / 0.02) ** 2) / 2)

        def cross_cov(members):
            a1, a2, b1, b2 = rng.uniform(size=(4, members))
            signals = np.sin((10 + 3 * b1) * (grid - a1)) + (0.3 + 0.2 * b2) * np.sin(200 * (grid - a2))
            return np.cov(signals, sensor / sensor.sum() @ signals)[:100, 100:]

        exact, rough = cross_cov(10_000), np.hstack([cross_cov(10) for _ in range(100)])
        filtered, _ = pf.WaveletLocalisation(2).localise(rough, np.eye(100))
        # An error at large scales stays, so single ensembles can lose a little; the fine-scale error goes.
        assert np.linalg.norm(filtered - exact) < np.linalg.norm(rough - exact)
        roughness = [np.linalg.norm(np.diff(estimate - exact, 2, axis=0)) for estimate in (filtered, rough)]
        assert roughness[0] < 0.2 * roughness[1]

    @pytest.mark.parametrize("method", [pf.SquareRootUpdate, pf.LinearUpdate])
    def test_coarse_scales_are_updated_and_fine_scales_stay(self, method):
        x = low_rank_field(17, 6)
        localisation = pf.WaveletLocalisation(1, wavelet="haar", shape=(4, 4))
        plain = pf.update(x, x[:2], [1, 2], noise_std=1.0, method=method())
        local = pf.update(x, x[:2], [1, 2], noise_std=1.0, method=method(localisation=localisation))
        blocks = plain.mean()[:16].reshape(2, 2, 2, 2).mean(axis=(1, 3))
        np.testing.assert_allclose(local.mean()[:16].reshape(4, 4), np.kron(blocks, np.ones((2, 2))))
        assert (local[0] - local[5]).var() == pytest.approx((x[0] - x[5]).var())
        assert local[:8].sum().var() == pytest.approx(plain[:8].sum().var())
        assert local[16].var() == pytest.approx(plain[16].var())

    def test_levels_follow_their_sensors(self):
        x = low_rank_field(33, 6)
        method = pf.SquareRootUpdate(localisation=pf.WaveletLocalisation([2, 0]))
        local = pf.update(x, x[:2], [np.nan, 2.0], noise_std=1.0, method=method)
        np.testing.assert_allclose(local.mean(), pf.update(x, x[1], 2.0, noise_std=1.0).mean())

    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"drop": -1}, "whole number"),
            ({"drop": 1, "wavelet": "db99"}, "db99"),
            ({"drop": 3}, "has 1 levels"),
            ({"drop": [1, 1]}, "2 entries for 1"),
            ({"drop": 1, "shape": (4, 4)}, "does not fit in 12"),
        ],
    )
    def test_bad_options_are_named(self, options, message):
        with pytest.raises(pf.ModelError, match=message):
            pf.WaveletLocalisation(**options).localise(np.ones((12, 1)), np.eye(1))
