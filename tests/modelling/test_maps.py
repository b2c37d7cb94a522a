"""A map with a `dt` is the map with unit steps on a scaled clock, in every entry point."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, k, t = sp.symbols("x k t")
DT = 0.1
STEPS = np.array([0, 1, 3, 7, 8])
READINGS = [0.4, 0.6, 0.5, 0.9, 0.8]
PRIOR = {x: pf.normal(0.5, 0.1), k: pf.normal(0.8, 0.05)}


def both(diffusion):
    """The same model twice, with the times of its rows."""
    unit = pf.Model.discrete({x: k * x + DT * t / 2}, time=t, diffusion={x: diffusion})
    scaled = pf.Model.discrete({x: k * x + t / 2}, time=t, diffusion={x: diffusion}, dt=DT)
    return (unit, STEPS), (scaled, STEPS / 10)


@pytest.mark.parametrize(
    ("diffusion", "run"),
    [
        (0.05, lambda model, data: model.simulate({x: 0.5, k: 0.8}, data.index, rng=0)),
        (0.05, lambda model, data: pf.propagate(model, PRIOR, data.index).std),
        (0.0, lambda model, data: pf.propagate(model, PRIOR, data.index, propagator=pf.AdaptiveBasis()).mean),
        (0.05, lambda model, data: pf.assimilate(model, PRIOR, data, noise_std=0.2).std),
        (0.05, lambda model, data: pf.assimilate(model, PRIOR, data, noise_std=0.2, method=pf.EnKF(50)).mean),
        (0.0, lambda model, data: pf.smooth(model, PRIOR, data, noise_std=0.2).mean),
    ],
)
@pytest.mark.slow
def test_only_the_clock_differs(diffusion, run):
    unit, scaled = (run(model, pd.DataFrame({"x": READINGS}, times)) for model, times in both(diffusion))
    np.testing.assert_allclose(scaled, unit, rtol=1e-6)


def test_a_diffusion_is_what_each_step_adds():
    walk = pf.Model.discrete({x: x}, diffusion={x: 0.5}, dt=DT)
    box = pf.BlackBox(lambda x, p, t0, t1: x, states=["x"], diffusion={"x": 0.5}, discrete=True, dt=DT)
    for model in (walk, box):
        assert pf.propagate(model, {x: 0.0}, [0, 0.9]).final[x].std() == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize("times", [[0, 1], [0, 0.3, 1], [0, 0.7, 1], np.arange(11) * DT])
def test_a_switch_at_a_step_does_not_depend_on_the_rows(times):
    counter = pf.Model.discrete({x: x + sp.Piecewise((1, (t < 0.8) | (t >= 0.9)), (0, True))}, time=t, dt=DT)
    assert counter.simulate({x: 0}, times)["x"].iloc[-1] == 9


def test_a_map_written_with_the_next_time():
    X, Y = sp.Function("x"), sp.Function("y")
    model = pf.Model.discrete([sp.Eq(X(t + 0.5), Y(t)), sp.Eq(Y(t), 2 * X(t))], dt=0.5)
    assert model.simulate({x: 1}, [0, 1]).loc[1].to_dict() == {"x": 4, "y": 8}
    assert "dt: 0.5" in repr(model)


def test_a_row_between_two_steps_is_refused():
    with pytest.raises(pf.DataError, match=r"every 0\.1"):
        pf.Model.discrete({x: x}, dt=DT).simulate({x: 1}, [0, 0.25])
