"""The log-posterior as a function, and the comparison of models, against SciPy's densities."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, k, v = sp.symbols("x k v")
TIMES = np.arange(5.0)
DATA = pd.DataFrame({"x": [2.1, 1.2, 0.75, 0.44, 0.28]}, index=TIMES)
DECAY = pf.Model({x: -k * x})
LAWS = [stats.norm(1, 2), stats.lognorm(0.7), stats.uniform(0.1, 3), stats.gamma(3, scale=0.4), stats.beta(2, 5, 0, 4)]


def exact(start, rate, law):
    fit = stats.norm.logpdf(DATA["x"], start * np.exp(-rate * TIMES), 0.1).sum()
    return fit + law.logpdf(rate) + stats.norm.logpdf(start, 2, 0.5)


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.dist.name)
def test_the_density_has_all_its_constants_and_its_gradient(law):
    density = pf.log_density(DECAY, {x: pf.normal(2, 0.5), k: law}, DATA, noise_std=0.1)
    assert density.names == ("x", "k")
    points = np.random.default_rng(0).uniform([1.5, 0.2], [2.5, 1.5], (4, 2))
    assert density(points) == pytest.approx([exact(*point, law) for point in points], abs=2e-5)
    for point in points:
        slopes = [(exact(*point + step, law) - exact(*point - step, law)) / 2e-6 for step in 1e-6 * np.eye(2)]
        assert density.gradient(point) == pytest.approx(slopes, rel=1e-5, abs=1e-3)


def test_a_logarithmic_sensor_and_a_correlated_prior_keep_their_constants():
    covariance = [[0.3, 0.1], [0.1, 0.2]]
    model = pf.Model({x: -k * x}, observe={"x": pf.Sensor(x, scale="log")})
    density = pf.log_density(model, {(x, k): pf.multivariate_normal([2, 0.5], covariance)}, DATA, noise_std=0.1)
    fit = stats.lognorm.logpdf(DATA["x"], 0.1, scale=1.9 * np.exp(-0.45 * TIMES)).sum()
    assert density.log_likelihood({k: 0.45, x: 1.9}) == pytest.approx(fit, abs=1e-6)
    assert density([1.9, 0.45]) == pytest.approx(
        fit + stats.multivariate_normal.logpdf([1.9, 0.45], [2, 0.5], covariance)
    )


def test_outside_the_prior_it_is_minus_infinity_and_it_can_be_sent_to_a_process():
    density = pf.log_density(DECAY, {x: 2.0, k: pf.uniform(0, 1)}, DATA)
    assert density.names == ("k", "noise_std[x]")
    assert density([[1.5, 0.1], [0.5, -0.1], [np.nan, 0.1]]).tolist() == [-np.inf] * 3
    assert np.isnan(density.gradient([1.5, 0.1])).all()
    starts = density.prior_points(16)
    assert np.isfinite(density(starts)).all()
    assert pickle.loads(pickle.dumps(density))(starts) == pytest.approx(density(starts))


@pytest.mark.parametrize(("values", "message"), [([1.0], "a number for each of"), ({"k": 1.0}, "no entry for")])
def test_incomplete_values_are_refused(values, message):
    density = pf.log_density(DECAY, {x: pf.normal(2, 1), k: pf.uniform(0, 1)}, DATA, noise_std=0.1)
    with pytest.raises(pf.ModelError, match=message):
        density(values)


def test_compare_gives_the_exact_probabilities_of_linear_models():
    still = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 2)}, DATA, noise_std=0.6)
    moving = pf.smooth(pf.Model({x: v}), {x: pf.normal(0, 2), v: pf.normal(0, 1)}, DATA, noise_std=0.6)
    noise = 4 + 0.36 * np.eye(5)
    evidences = [stats.multivariate_normal.pdf(DATA["x"], cov=cov) for cov in (noise, noise + np.outer(TIMES, TIMES))]
    table = pf.compare({"still": still, "moving": moving})
    assert table["probability"][["still", "moving"]].tolist() == pytest.approx(evidences / np.sum(evidences))
    assert table["log_evidence"].is_monotonic_decreasing

    shorter = pf.smooth(pf.Model({x: 0}), {x: pf.normal(0, 2)}, DATA.iloc[:4], noise_std=0.6)
    with pytest.raises(pf.DataError, match="different readings"):
        pf.compare({"whole": still, "part": shorter})
    with pytest.raises(pf.ModelError, match="is a forecast"):
        pf.compare({"fit": still, "later": still.forecast([9])})
