"""A model without states gives the answers of the equivalent differential equation, and shows no state."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

a, k, t, u = sp.symbols("a k t u")
CURVE = pf.Model({}, time=t, observe={"y": a * sp.exp(-k * t)})
DATA = pd.DataFrame({"y": [6.9, 4.4, 2.1, 0.8]}, index=[1.0, 2.0, 4.0, 6.0])


def prior():
    return {a: pf.normal(10, 2), k: pf.lognormal(-1, 0.3)}


@pytest.fixture(scope="module")
def grid():
    """The posterior's means and standard deviations of a and k."""
    heights, rates = np.meshgrid(np.linspace(6, 15, 600), np.linspace(0.2, 0.7, 600))
    weights = stats.norm.pdf(heights, 10, 2) * stats.lognorm.pdf(rates, 0.3, scale=np.exp(-1))
    for time, reading in DATA["y"].items():
        weights *= stats.norm.pdf(reading, heights * np.exp(-rates * time), 0.2)
    values = np.array([heights.ravel(), rates.ravel()])
    means = np.average(values, axis=1, weights=weights.ravel())
    return means, np.sqrt(np.diag(np.cov(values, aweights=weights.ravel(), ddof=0)))


@pytest.mark.parametrize(("estimate", "tolerance"), [(pf.smooth, 0.03), (pf.assimilate, 0.1)])
def test_a_fit_matches_a_dense_grid(grid, estimate, tolerance, tmp_path):
    means, stds = grid
    result = estimate(CURVE, prior(), DATA, noise_std=0.2)
    result.save(tmp_path / "fit")
    for each in (result, pf.load(tmp_path / "fit")):
        assert list(each.mean) == list(each.final) == list(each.initial) == list(each.final.cov()) == ["a", "k"]
        np.testing.assert_array_less(np.abs(each.summary()["mean"] - means), tolerance * stds)
        np.testing.assert_allclose(each.summary()["std"], stds, rtol=tolerance)
    assert list(result.modes()) == ["probability", "a", "k"]
    assert [ax.get_ylabel() for ax in result.plot()] == ["y"]


def test_the_evidence_and_the_bands_are_those_of_the_differential_equation():
    x = sp.Symbol("x")
    decay = pf.smooth(pf.Model({x: -k * x}, observe={"y": x}), {**prior(), x: a}, DATA, noise_std=0.2, t0=0)
    curve = pf.smooth(CURVE, prior(), DATA, noise_std=0.2)
    assert curve.log_likelihood == pytest.approx(decay.log_likelihood, abs=0.02)
    pd.testing.assert_frame_equal(curve.predictive([3, 8]), decay.predictive([3, 8]), atol=0.01)


def test_simulation_and_forecast():
    data, truth = CURVE.simulate({a: 10, k: 0.4}, [1, 2], return_truth=True)
    np.testing.assert_allclose(data["y"], 10 * np.exp([-0.4, -0.8]))
    assert list(truth) == []
    line = pf.Model({}, time=t, inputs=[u], outputs={"y": a * t + u})
    result = pf.propagate(line, {a: pf.normal(2, 0.5)}, [1, 4], inputs={u: 3})
    assert list(result.mean) == ["a", "y"]
    np.testing.assert_allclose(result.mean["y"], [5, 11])
    np.testing.assert_allclose(result.std["y"], [0.5, 2])
