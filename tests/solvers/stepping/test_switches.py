"""Known switching times, against closed forms and dense grids."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, y, t, k, u, period, offset = sp.symbols("x y t k u period offset")
INTEGRATORS = [pf.Adaptive(), pf.Implicit(), pf.RK4(1e3)]


def when(condition, rate=1):
    return sp.Piecewise((rate, condition), (0, True))


DAILY = pf.Model({x: when(sp.Mod(t - offset, period) < 0.5, 2), y: -k * y}, time=t)
BRIEF = 1e-5  # a millionth of the interval

# Each rate, with its integral from 0 to 10.
PULSES = [
    (when(t / 3 - sp.floor(t / 3) > 1 - BRIEF), 9 * BRIEF),
    (when(sp.ceiling(t) - t < BRIEF), 10 * BRIEF),
    (sp.Heaviside(sp.sin(7 * t) - sp.cos(BRIEF)), 11 * 2 * BRIEF / 7),
    (when((t - 5.3) ** 2 < BRIEF**2), 2 * BRIEF),
    (when(sp.Abs(t - 4.1) < BRIEF), 2 * BRIEF),
    (when((sp.sqrt(t) > 2.5) & (sp.exp(t) < sp.exp(6.25 + BRIEF))), BRIEF),
    (when((sp.Abs(t - 1.7) < BRIEF) | sp.Eq(sp.floor(t / BRIEF / 1e3), 777)), 1002 * BRIEF),
    (when(sp.Mod(sp.Mod(t, 4), 1.5) > 1.5 - BRIEF), 5 * BRIEF),
    (sp.Max(0, 1 - sp.Abs(t - 8.8) / BRIEF), BRIEF),
    (sp.Heaviside(sp.exp(-(((t - 2.2) / BRIEF) ** 2)) - sp.exp(-1)), 2 * BRIEF),
    (when(sp.tan(t) < -1 / sp.tan(BRIEF)), 3 * BRIEF),
]


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
@pytest.mark.parametrize("start", [0, 24 * 70_000_000, -240])
def test_a_daily_dose(integrator, propagator, start):
    prior = {x: 0, y: 0, k: pf.uniform(0, 0.01), period: 24, offset: 8}
    final = pf.propagate(DAILY, prior, [start + 168], t0=start, integrator=integrator, propagator=propagator).final
    assert final[x].mean() == pytest.approx(7, rel=1e-12)


@pytest.mark.parametrize("integrator", INTEGRATORS)
@pytest.mark.parametrize(("rate", "area"), PULSES)
def test_brief_pulses(rate, area, integrator):
    final = pf.Model({x: rate}, time=t).simulate({x: 0}, [0, 10], integrator=integrator)["x"].iloc[-1]
    assert final == pytest.approx(area, rel=1e-5)  # near its peak, rounding blurs the level of a sine


@pytest.mark.parametrize(
    "level",
    [
        t**2 - 10 * t + 24.99,
        sp.sin(3 * t) - sp.cos(t * t) * sp.sinc(t - 4),
        sp.loggamma(t + 0.1) + 0.12,
        sp.gamma(t / 2 - 2.6) - 2.4,
        sp.asin(sp.sin(t) / sp.cosh(t - 5)) + sp.atan2(t - 7, t - 9) / 9 + 0.9,
        sp.Piecewise((sp.sqrt(t - 6) - 0.1, t > 6), (sp.sec(2 * t) + 1.01, True)),
        sp.Max(t, 5) - t,  # zero throughout the second half, which no bounds can show
    ],
)
@pytest.mark.slow
def test_any_threshold_agrees_with_a_dense_grid(level):
    grid = (np.arange(2_000_000) + 0.5) / 200_000
    with np.errstate(invalid="ignore"):
        expected = np.sign(sp.lambdify(t, level, "scipy")(grid)).mean() * 10
    model = pf.Model({x: sp.sign(level)}, time=t)
    assert model.simulate({x: 0}, [0, 10], integrator=pf.RK4(10))["x"].iloc[-1] == pytest.approx(expected, abs=1e-4)


def test_very_many_periods():
    final = DAILY.simulate({x: 0, y: 0, k: 0, period: 24, offset: 8}, [0, 24 * 50_000], integrator=pf.RK4(24))
    assert final["x"].iloc[-1] == pytest.approx(50_000, rel=1e-12)


def test_switches_without_end_are_refused():
    with pytest.raises(pf.DivergenceError, match="switches with time over and over"):
        DAILY.simulate({x: 0, y: 0, k: 0, period: 1e-13, offset: 0}, [0, 1])


def test_the_period_may_be_a_held_input():
    model = pf.Model({x: when(sp.Mod(t, u) < 0.001)}, time=t, inputs=[u])
    inputs = pd.DataFrame({"u": [1.0, 0.25]}, index=[0, 5.5])
    assert model.simulate({x: 0}, [0, 10], inputs=inputs)["x"].iloc[-1] == pytest.approx(0.001 * (6 + 18), rel=1e-9)


def test_a_ramping_input_switches_too():
    model = pf.Model({x: when(sp.Abs(u - 0.37) < 1e-6)}, inputs=[u], interpolation="linear")
    inputs = pd.DataFrame({"u": [0.0, 1.0]}, index=[0, 10])
    assert model.simulate({x: 0}, [0, 10], inputs=inputs)["x"].iloc[-1] == pytest.approx(2e-5, rel=1e-8)


@pytest.mark.parametrize("integrator", INTEGRATORS)
def test_pulses_of_process_noise(integrator):
    model = pf.Model({x: 0}, diffusion={x: when(sp.Mod(t - 8, 24) < 0.5, 2)}, time=t)
    assert pf.propagate(model, {x: 0}, [0, 168], integrator=integrator).final[x].std() == pytest.approx(14**0.5)


@pytest.mark.parametrize("method", [None, pf.Filter()])
def test_the_filters_count_every_dose(method):
    model = pf.Model({x: when(sp.Mod(t - 8, 24) < 0.5, 2 * k)}, time=t)
    result = pf.assimilate(model, {x: 0, k: pf.normal(0, 1)}, ([168.0], [[21.0]]), noise_std=1, t0=0, method=method)
    assert result.final[k].mean() == pytest.approx(7 * 21 / 50)


@pytest.mark.parametrize("integrator", INTEGRATORS[:2])
@pytest.mark.parametrize("start", [0, 1e4, 1.7e9])
def test_a_ramp_from_rest(start, integrator):
    ramp = sp.Max(0, t - offset)
    model = pf.Model({x: ramp, y: x, u: 0}, diffusion={u: ramp}, time=t)
    prior = {x: 0, y: 0, u: 0, offset: start + 7}
    final = pf.propagate(model, prior, [start + 10], t0=start, integrator=integrator).final
    assert [final[x].mean(), final[y].mean(), final[u].std()] == pytest.approx([4.5, 4.5, 3], rel=1e-6)
