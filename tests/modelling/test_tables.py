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
        ((t, [0, 1], np.ma.array([1, 2], mask=[0, 1])), r"values\[1\] is masked"),
        ((t, np.ma.array([0, 1], mask=[1, 0]), [x, 2]), r"points\[0\] is masked"),
        ((t, [0, 1], [x, np.ma.masked]), r"values\[1\] is masked"),
        ((t, np.array([0, 1], "m8[ns]"), [1, 2]), "finite numbers"),
        ((t, [0, delay], [1, 2]), "read it at an expression"),
        ((t, [0, 1], [pf.normal(0, 1), 2]), "give it a prior"),
        ((t, [0, 1], pf.normal([0, 0], 1)), "give it a prior"),
        ((t, [0, 1], np.array([1j, 2])), "finite numbers"),
        ((t, [0, 1], [[1, 2], [3, 4]]), "finite numbers"),
        ((t, [0, 1], x), "a list of finite numbers"),
        ((t, [0, 1], [x, x, x]), "a value for each"),
    ],
)
def test_bad_tables_are_named(arguments, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.lookup(*arguments)


a, b = sp.symbols("a b")
KNOTS = np.array([0.0, 1.0, 2.5, 3.0, 4.0])
TIMES = np.linspace(0.25, 4.75, 10)
GAUSSIAN = {x: 0.0, a: pf.normal(1, 1), b: pf.normal(0, 2)}


def heights(a, b):
    return [a, 0.5, b, 2 * a - b + 1, 0]


def inflow(kind):
    return pf.Model({x: pf.lookup(t, KNOTS, heights(a, b), kind=kind)}, time=t)


def volumes(kind, a, b):
    curve = reference(kind, KNOTS, heights(a, b))
    return np.array([quad(curve, 0, end, points=KNOTS[end > KNOTS])[0] for end in TIMES])


def volume_readings(kind, seed):
    noise = 0.1 * np.random.default_rng(seed).standard_normal(len(TIMES))
    return pd.DataFrame({"x": volumes(kind, 2, -1) + noise}, TIMES)


def exact_posterior(kind, *tables):
    """The volumes are linear in a and b, so the posterior is Gaussian."""
    offset = volumes(kind, 0, 0)
    design = np.column_stack([volumes(kind, 1, 0) - offset, volumes(kind, 0, 1) - offset])
    cov = np.linalg.inv(np.diag([1, 0.25]) + len(tables) * design.T @ design / 0.1**2)
    information = [1, 0] + sum(design.T @ (table["x"] - offset) for table in tables) / 0.1**2
    return cov @ information, np.sqrt(np.diag(cov))


@KINDS
@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
def test_unknown_values_are_propagated(kind, propagator):
    result = pf.propagate(inflow(kind), GAUSSIAN, [0, *TIMES], propagator=propagator)
    mean = volumes(kind, 1, 0)
    np.testing.assert_allclose(result.mean["x"].iloc[1:], mean, rtol=1e-9)
    std = np.hypot(volumes(kind, 2, 0) - mean, volumes(kind, 1, 2) - mean)
    np.testing.assert_allclose(result.std["x"].iloc[1:], std, rtol=1e-9)


@KINDS
def test_one_step_for_each_piece_is_exact_so_the_integrator_stops_at_the_points(kind):
    table = inflow(kind).simulate({x: 0, a: 2, b: -1}, [0, TIMES[-1]], integrator=pf.RK4(100))
    assert table["x"].iloc[-1] == pytest.approx(volumes(kind, 2, -1)[-1], rel=1e-9)


@KINDS
def test_unknown_values_are_fitted_and_saved(kind, tmp_path):
    model, data = inflow(kind), volume_readings(kind, 0)
    tracker = pf.Tracker(model, GAUSSIAN, noise_std=0.1, t0=0)
    for time, row in data.iterrows():
        tracker.step(time, row)
    fits = [fit(model, GAUSSIAN, data, noise_std=0.1, t0=0) for fit in (pf.assimilate, pf.smooth)]
    fits[1].save(tmp_path / "saved")
    loaded = pf.load(tmp_path / "saved")
    assert loaded.model.equations == model.equations
    mean, std = exact_posterior(kind, data)
    for state in (tracker.state, fits[0].final, fits[1].final, loaded.final):
        np.testing.assert_allclose([state[a].mean(), state[b].mean()], mean, rtol=1e-6)
        np.testing.assert_allclose([state[a].std(), state[b].std()], std, rtol=1e-6)


def test_experiments_share_unknown_values():
    tables = {name: volume_readings("cubic", seed) for seed, name in enumerate("AB")}
    result = pf.smooth(inflow("cubic"), GAUSSIAN, tables, noise_std=0.1, t0=0)
    mean, std = exact_posterior("cubic", *tables.values())
    np.testing.assert_allclose([result.final[a].mean(), result.final[b].mean()], mean, atol=0.02 * std.min())
    np.testing.assert_allclose([result.final[a].std(), result.final[b].std()], std, rtol=0.02)


def test_a_value_is_tuned():
    data, offset = volume_readings("linear", 0), volumes("linear", 2, 0)
    (best,), *_ = np.linalg.lstsq((volumes("linear", 2, 1) - offset)[:, None], data["x"] - offset)
    tuned = pf.tune(
        inflow("linear"),
        {x: pf.normal(0, 1e-6), a: 2.0, b: -0.5},
        data,
        noise_std=0.1,
        t0=0,
        parameters=[b],
        fixed="noise_std",
    )
    assert tuned.values["b"] == pytest.approx(best, abs=1e-3)


@KINDS
def test_unknown_values_in_a_table_of_a_state(kind):
    curve = pf.lookup(x, KNOTS, sp.Matrix(heights(a, sp.exp(b))), kind=kind)
    model = pf.Model({x: 1}, observe={"y": curve})
    table = model.simulate({x: -1, a: 2, b: 0.3}, np.arange(13) / 2 + 0.1 * (np.arange(13) > 0))
    np.testing.assert_allclose(table["y"], reference(kind, KNOTS, heights(2, np.exp(0.3)))(table.index - 1), atol=1e-9)


def test_a_threshold_on_a_spline_is_met_between_its_points():
    spline = CubicSpline(KNOTS, heights(2, -1))
    turns = spline.derivative().roots(extrapolate=False)
    level = spline(turns).max() - 1e-8
    first, last = spline.solve(level, extrapolate=False)
    above = sp.Heaviside(pf.lookup(t, KNOTS, heights(2, -1), kind="cubic") - level)
    final = pf.Model({x: above}, time=t).simulate({x: 0}, [0, 5])["x"].iloc[-1]
    assert final == pytest.approx(last - first, rel=1e-4)


def test_an_unknown_value_is_printed_with_its_point():
    model = pf.Model({x: pf.lookup(x, [0, 0.5], [a, b]) + pf.lookup(t, [0, 1], [2, 3]) ** 2}, time=t)
    assert "a*linear_weight(x, 0) + b*linear_weight(x, 0.5)" in repr(model)
    assert r"b \operatorname{linear}_{0.5}\left(x\right)" in model.latex()
    assert r"\operatorname{lookup}\left(t, \text{2 points}\right)^{2}" in model.latex()


def test_the_noise_of_a_black_box_may_be_a_table():
    box = pf.BlackBox(lambda state, parameters, start, stop: state, states=[x], parameters=[a])
    noise = {"x": pf.lookup(a, [0, 2], [1, 3])}
    result = pf.assimilate(box, {x: pf.normal(0, 2), a: 1}, ([0.0], [[3.0]]), noise_std=noise)
    assert [result.final[x].mean(), result.final[x].var()] == pytest.approx([1.5, 2])
