"""Brief pulses and narrow bumps, in time and in the states, against their closed forms."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import special

import pcefilt as pf
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import can_project
from pcefilt.solvers.solver import solver_of

x, y, v, t, u, k, centre, width = sp.symbols("x y v t u k centre width")
ROOT_PI = math.sqrt(math.pi)


def when(condition):
    return sp.Piecewise((1, condition), (0, True))


def bump(argument):
    return sp.exp(-(((argument - centre) / width) ** 2))


def smooth_shapes(s):
    """Return functions of `s` with their integrals from 0 to 100, for a centre of 37 and a width of 0.02."""
    z = (s - centre) / width
    return [
        (bump(s), 0.02 * ROOT_PI),
        (sp.exp(-sp.expand(z**2)), 0.02 * ROOT_PI),
        (1 / (1 + z**2), 0.02 * (math.atan(1850) + math.atan(3150))),
        (1 / (1 + z**8), 0.02 * math.pi / 4 / math.sin(math.pi / 8)),
        (sp.sech(z), 0.02 * math.pi),
        (sp.tanh(z) - sp.tanh(z - 5), 0.2),
        (sp.erf(z) - sp.erf(z - 5), 0.2),
        (1 / (1 + sp.exp(-z)) - 1 / (1 + sp.exp(5 - z)), 0.1),
        (sp.sin(sp.pi * s / 25) ** 4000, 100 * special.beta(2000.5, 0.5) / math.pi),
        (s * sp.exp(-s / width), 0.02**2),
        (sp.cos(18 * sp.pi * s) ** 2, 50),  # every stage of a step of 100 or of 10 falls on a crest
    ]


def windows(s):
    return [
        (when((s > centre) & (s < centre + width)), 0.02),
        (sp.Heaviside(s - centre) - sp.Heaviside(s - centre - width), 0.02),
        (when(sp.Abs(s - centre) < width), 0.04),
        (sp.Max(0, 1 - sp.Abs(s - centre) / width), 0.02),
        (when(sp.Mod(s - centre, 25) < width), 0.08),
        (when(sp.Eq(sp.floor((s - centre) / width), 0)), 0.02),
        (pf.lookup(s - centre, [-1, 0, 0.02, 0.04, 1], [0, 0, 1, 0, 0]), 0.02),
    ]


@pytest.mark.parametrize(("rate", "area"), smooth_shapes(t) + smooth_shapes(x)[:3] + windows(x))
@pytest.mark.slow
def test_a_run_meets_every_shape(rate, area):
    model = pf.Model({x: 1, y: rate + k * centre * width}, time=t)
    final = model.simulate({x: 0, y: 0, k: 0, centre: 37, width: 0.02}, [0, 100])["y"].iloc[-1]
    assert final == pytest.approx(area, rel=2e-4)


@pytest.mark.parametrize("integrator", [pf.Adaptive(), pf.Implicit(tolerance=1e-7)])
@pytest.mark.parametrize("options", [{}, {"degree": 2}], ids=["points", "Galerkin"])
@pytest.mark.parametrize("argument", [t, x])
def test_a_bump_may_have_an_uncertain_centre_and_width(argument, options, integrator):
    model = pf.Model({x: 1, y: bump(argument)}, time=t)
    prior = {x: 0, y: 0, centre: pf.uniform(30, 40), width: pf.uniform(0.01, 0.03)}
    final = pf.propagate(model, prior, [0, 100], integrator=integrator, **options).final[y]
    assert [final.mean(), final.std()] == pytest.approx([0.02 * ROOT_PI, 0.02 * ROOT_PI / 12**0.5], rel=1e-3)


@pytest.mark.parametrize("options", [{}, {"degree": 3}])
def test_a_pulse_at_an_uncertain_time(options):
    model = pf.Model({x: 200 * when((t >= centre) & (t < centre + 0.5)) - 0.05 * x}, time=t)
    final = pf.propagate(model, {x: 0, centre: pf.uniform(4, 6)}, [0, 24], **options).final[x]
    assert [final.mean(), final.std()] == pytest.approx([39.178, 1.131], abs=1e-3)


@pytest.mark.parametrize(("rate", "area"), windows(t)[1:6])
@pytest.mark.slow
def test_every_kind_of_switch_is_met_at_an_uncertain_time(rate, area):
    prior = {y: 0, centre: pf.uniform(30, 40), width: 0.02}
    final = pf.propagate(pf.Model({y: rate}, time=t), prior, [0, 100], integrator=pf.RK4(100)).final[y]
    assert final.mean() == pytest.approx(area, rel=1e-8)


@pytest.mark.parametrize(("fit", "method"), [(pf.assimilate, None), (pf.assimilate, pf.Filter()), (pf.smooth, None)])
@pytest.mark.parametrize(("rate", "area"), [smooth_shapes(t)[0], smooth_shapes(x)[0], windows(t)[0], windows(x)[0]])
@pytest.mark.slow
def test_a_fit_learns_the_height_of_a_pulse(rate, area, fit, method):
    model = pf.Model({x: 1, y: k * rate / area}, time=t, observe={"y": y})
    prior = {x: 0, y: 0, k: pf.normal(0, 1), centre: pf.uniform(30, 40), width: 0.02}
    final = fit(model, prior, ([100.0], [[2.0]]), noise_std=1, t0=0, method=method).final[k]
    assert [final.mean(), final.std()] == pytest.approx([1, 0.5**0.5], abs=0.02)


def test_a_bump_in_an_interpolated_input():
    model = pf.Model({y: bump(u)}, inputs=[u], interpolation="linear")
    inputs = pd.DataFrame({"u": [0.0, 100.0]}, index=[0, 10])
    final = model.simulate({y: 0, centre: 37, width: 0.02}, [0, 10], inputs=inputs)["y"].iloc[-1]
    assert final == pytest.approx(0.002 * ROOT_PI, rel=1e-7)


def test_a_bump_in_the_diffusion():
    model = pf.Model({y: 0}, diffusion={y: bump(t)}, time=t)
    final = pf.propagate(model, {y: 0, centre: 37, width: 0.02}, [0, 100]).final[y]
    assert final.var() == pytest.approx(0.02 * ROOT_PI / 2**0.5, rel=1e-7)


def test_a_particle_bounces_off_a_narrow_barrier_unless_it_is_fast():
    model = pf.Model({x: v, v: -bump(x).diff(x)})
    for speed, final in [(1, -1), (2, 2)]:
        path = model.simulate({x: 0, v: speed, centre: 37, width: 0.02}, [0, 100])
        assert path["v"].iloc[-1] == pytest.approx(final, rel=1e-6)


def test_a_thrown_ball_is_briefly_above_a_level():
    model = pf.Model({x: v, v: -2, y: when(x > 25 - 1e-4)})
    assert model.simulate({x: 0, v: 10, y: 0}, [0, 13])["y"].iloc[-1] == pytest.approx(0.02, rel=1e-3)


def test_a_wave_that_has_died_away_does_not_hold_up_the_steps():
    model = pf.Model({y: sp.exp(-t) * sp.sin(10 * t)}, time=t)
    assert model.simulate({y: 0}, [0, 1e7])["y"].iloc[-1] == pytest.approx(10 / 101, rel=1e-7)


def test_smooth_forcing_keeps_its_galerkin_system_and_a_polynomial_is_not_watched():
    assert can_project(Dynamics(pf.Model({y: sp.sin(k * t) + sp.exp(-k * t)}, time=t), {}))
    assert can_project(Dynamics(pf.Model({y: k * when(t < 5) + bump(t)}, time=t), {}))
    assert not can_project(Dynamics(pf.Model({y: when(t < k)}, time=t), {}))
    bounded = pf.Model({x: k * x * (1 - x * y) ** 12, y: x * t}, time=t, bounds={x: (0, None)})
    assert not any(Dynamics(bounded, {}).equations.indicators)


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (lambda z: 1 / (1 + z**8), math.pi / 4 / math.sin(math.pi / 8)),
        (lambda z: sp.Max(0, 1 - z**2), 4 / 3),
        (lambda z: when((z > 0) & (z < 1)), 1),
    ],
)
def test_no_place_or_width_escapes_a_state_that_speeds_up_or_slows_down(shape, area):
    speed = 1 + k * x
    dynamics = Dynamics(pf.Model({x: speed, y: shape((x - centre) / width) * speed / width}), {}, precise=True)
    rng = np.random.default_rng(0)
    draws = {
        "centre": rng.uniform(5, 60, 500),
        "width": 10 ** rng.uniform(-5, -1, 500),
        "k": rng.uniform(-0.01, 0.03, 500),
    }
    parameters = np.array([draws[name] for name in dynamics.uncertain])
    rows = Rows(np.array([0.0, 100.0]), np.zeros((2, 0)), np.zeros((2, 0)))
    np.testing.assert_allclose(
        solver_of(dynamics).solve(np.zeros((2, 500)), parameters, rows).states[-1, 1], area, 1e-2
    )


def test_states_that_meet_at_a_kink_and_drift_on_together_are_not_held_up():
    flow = sp.Max(0, k * (x - y))
    model = pf.Model({x: 0.1 - flow, y: 0.1 + flow})
    final = pf.propagate(model, {x: 2, y: 1, k: pf.uniform(1, 2)}, [0, 1000], degree=3).final
    assert [final[x].mean(), final[y].mean()] == pytest.approx([101.5, 101.5], rel=1e-5)


@pytest.mark.parametrize("periods", [16, 160])
def test_a_term_that_a_wave_in_a_state_switches_on_and_off(periods):
    model = pf.Model({x: 1, y: when(sp.sin(k * x) > 0.5)})
    start = {x: 0, y: 0, k: 2 * math.pi * periods / 10}
    assert model.simulate(start, [0, 10])["y"].iloc[-1] == pytest.approx(10 / 3, rel=2e-3)
    assert pf.propagate(model, start, [0, 10]).mean["y"].iloc[-1] == pytest.approx(10 / 3, rel=2e-3)
