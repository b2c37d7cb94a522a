import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, interp1d

import pcefilt as pf

x, t, delay = sp.symbols("x t delay")
POINTS = np.sort(np.random.default_rng(0).uniform(1, 9, 40))
VALUES = np.random.default_rng(1).uniform(1, 2, 40)
KINDS = pytest.mark.parametrize("kind", ["linear", "hold", "cubic"])


def reference(kind, points=POINTS, values=VALUES):
    inside = (
        CubicSpline(points, values) if kind == "cubic" else interp1d(points, values, kind.replace("hold", "previous"))
    )
    return lambda at: inside(np.clip(at, points[0], points[-1]))


@KINDS
def test_table_of_time(kind):
    table = pf.lookup(t, POINTS, VALUES, kind=kind)
    data = pf.Model({x: table}, time=t, observe={"x": x, "table": table}).simulate({x: 0.0}, [0, 4, 10])
    areas = [quad(reference(kind), 0, end, points=POINTS[end > POINTS], limit=200)[0] for end in (4, 10)]
    np.testing.assert_allclose(data["x"], [0, *areas], rtol=1e-9)
    np.testing.assert_allclose(data["table"], reference(kind)(data.index), rtol=1e-12)
    assert float(table.subs(t, 4)) == pytest.approx(reference(kind)(4))
    assert pickle.loads(pickle.dumps(table)) == table


@KINDS
def test_table_of_a_state(kind):
    points, values = np.arange(6.0), [1, 2, 1.5, 3, 2, 1]
    end = quad(lambda at: 1 / reference(kind, points, values)(at), -1, 7, points=points)[0]
    model = pf.Model({x: pf.lookup(x, points, values, kind=kind)})
    for integrator in (pf.Adaptive(tolerance=1e-9), pf.Implicit(tolerance=1e-9)):
        assert model.simulate({x: -1.0}, [0, end], integrator=integrator)["x"].iloc[-1] == pytest.approx(7, abs=1e-5)


def test_a_spike_in_a_long_table_is_met_at_any_delay():
    points = np.arange(50_000) / 100
    values = np.where(points == 300, 100.0, 0.0)
    model = pf.Model({x: pf.lookup(t - delay, points, values) - 0.01 * x}, time=t)
    result = pf.propagate(model, {x: 0.0, delay: pf.uniform(0, 50)}, [0, 400])
    assert result.final["x"].mean() == pytest.approx(2 * np.exp(-1) * np.expm1(0.5), rel=1e-4)


def test_dead_time_matches_a_grid(tmp_path):
    points, values, times = np.array([0, 1, 3, 4.0]), np.array([0, 1, -1, 0.0]), np.arange(0, 8, 0.25)

    def response(lag):
        return -np.expm1(-np.maximum(np.subtract.outer(times - lag, points[1:]), 0)) @ np.diff(values)

    data = pd.DataFrame({"x": response(0.63) + 0.02 * np.random.default_rng(0).standard_normal(len(times))}, times)
    lags = np.linspace(0.5, 0.8, 2001)
    weights = np.exp([-0.5 * np.sum((data["x"] - response(lag)) ** 2) / 0.02**2 for lag in lags])
    mean = np.average(lags, weights=weights)
    std = np.sqrt(np.average((lags - mean) ** 2, weights=weights))
    model = pf.Model({x: pf.lookup(t - delay, points, values, kind="hold") - x}, time=t)
    for fit in (pf.assimilate, pf.smooth):
        result = fit(model, {x: 0.0, delay: pf.uniform(0, 2)}, data, noise_std=0.02)
        assert result.final["delay"].mean() == pytest.approx(mean, abs=0.25 * std)
        assert result.final["delay"].std() == pytest.approx(std, rel=0.1)
    result.save(tmp_path / "saved")
    assert pf.load(tmp_path / "saved").model.equations == model.equations


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((t, [0, 1], [1]), "a value for each"),
        ((t, [0, 2, 1], [1, 2, 3]), "1 follows 2"),
        ((t, [0, 1], [1, np.nan]), "finite numbers"),
        ((t, pd.date_range("2020", periods=2), [1, 2]), "finite numbers"),
        (([0, 1], [0, 1], t), "is read at"),
    ],
)
def test_bad_tables_are_named(arguments, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.lookup(*arguments)
