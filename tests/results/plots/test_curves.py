"""Between sparse rows a plot follows the model."""

import warnings

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from matplotlib import pyplot
from scipy import stats

import pcefilt as pf

x, v = sp.symbols("x v")
TIMES, NOISE = np.array([0.0, 2.0, 4.5, 7.0, 9.0]), 0.1
READINGS = np.cos(TIMES) + NOISE * np.array([1, -1, 0.5, 0, -2])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def exact(times):
    """The mean and std of x = a cos t + b sin t, by Bayesian regression."""
    design, wanted = (np.column_stack([np.cos(t), np.sin(t)]) for t in (TIMES, times))
    cov = np.linalg.inv(np.eye(2) + design.T @ design / NOISE**2)
    return wanted @ cov @ design.T @ READINGS / NOISE**2, np.sqrt(np.sum(wanted @ cov * wanted, axis=1))


def test_the_curve_the_band_of_the_readings_and_the_residuals():
    model, prior = pf.Model({x: v, v: -x}, observe=[x]), {x: pf.normal(), v: pf.normal()}
    fit, residuals = pf.smooth(model, prior, pd.DataFrame({"x": READINGS}, TIMES), noise_std=NOISE).plot(
        x, residuals=True
    )
    times, drawn = next(each for each in fit.lines if each.get_label() == "smoothed").get_data()
    assert np.diff(times).max() < 0.1
    np.testing.assert_allclose(drawn, exact(times)[0], atol=0.005)
    dashed = [each.get_data() for each in fit.lines if each.get_linestyle() == "--"]
    for (times, drawn), level in zip(dashed, (0.025, 0.975), strict=True):
        mean, std = exact(times)
        np.testing.assert_allclose(drawn, stats.norm.ppf(level, mean, np.hypot(std, NOISE)), atol=0.02)
    (misses,) = (each.get_ydata() for each in residuals.lines if len(each.get_ydata()) == len(TIMES))
    np.testing.assert_allclose(misses, (READINGS - exact(TIMES)[0]) / NOISE, atol=0.05)


def test_a_name_gets_a_font_that_has_its_characters():
    name = "ⓧ"  # matplotlib's default font lacks it, and another that ships with it has it
    model = pf.Model({sp.Symbol(name): 0})
    (ax,) = pf.assimilate(model, {name: pf.normal()}, pd.DataFrame({name: [0.1, 0.2]}), noise_std=1.0).plot()
    with warnings.catch_warnings(action="error"):
        ax.figure.canvas.draw()
    ax.yaxis.label.set_fontfamily("DejaVu Sans")
    with pytest.warns(UserWarning, match="missing from font"):
        ax.figure.canvas.draw()
