"""Where a model is undefined, the error names the operation and the value."""

import pytest
import sympy as sp

import pcefilt as pf

x, y, t = sp.symbols("x y t")
ROOT = sp.sqrt(y)


@pytest.mark.parametrize(
    "rate",
    [
        sp.Heaviside(ROOT - 1),
        sp.sign(ROOT - 1),
        sp.floor(ROOT),
        sp.Max(ROOT, 1),
        sp.Piecewise((1, ROOT > 1), (0, True)),
        sp.Piecewise((1, sp.Ne(ROOT + x, 1)), (0, True)),
        sp.Piecewise((1, (ROOT > 1) | (x > 5)), (0, True)) + sp.Piecewise((x, ROOT > 1), (2, True)),
    ],
)
def test_a_step_does_not_swallow_a_nan(rate):
    with pytest.raises(pf.DivergenceError, match=r"'x' takes a root of -1 in sqrt\(y\), at y = -1"):
        pf.Model({x: rate}).simulate({x: 0, y: -1}, [0, 1])


@pytest.mark.parametrize(
    "rate",
    [
        sp.Piecewise((ROOT, y > 0), (3, True)),
        sp.Piecewise((3, y <= 0), (1, ROOT > 1), (0, True)),
        sp.Piecewise((1, (y > 0) & (ROOT > 1)), (3, True)),
        sp.Piecewise((3, (y < 0) | (ROOT > 1)), (1, True)),
    ],
)
def test_guarded_roots_are_fine(rate):
    assert pf.Model({x: rate}).simulate({x: 0, y: -1}, [0, 1])["x"].iloc[-1] == pytest.approx(3)


@pytest.mark.parametrize("integrator", [None, pf.Implicit(), pf.RK4(0.1)])
@pytest.mark.parametrize("propagator", [None, pf.Quadrature()])
@pytest.mark.parametrize(
    ("rates", "message"),
    [
        ({x: sp.Piecewise((1, t < 1)), y: 0}, "no branch applies at t = 1"),
        ({x: sp.Mod(t, sp.floor(t)), y: 0}, "divides by zero in Mod"),
        ({x: sp.Heaviside(sp.log(y) + 3), y: -1}, "takes the logarithm of -"),
    ],
)
def test_a_fault_on_the_way_is_named_and_the_prior_is_not_blamed(rates, message, integrator, propagator):
    prior = {x: 0, y: pf.normal(1, 0.01)}
    with pytest.raises(pf.DivergenceError, match=message) as caught:
        pf.propagate(pf.Model(rates, time=t), prior, [0, 2], integrator=integrator, propagator=propagator)
    assert "prior is wide" not in str(caught.value)


def test_maps_sensors_and_filters_name_it_too():
    with pytest.raises(pf.DivergenceError, match=r"takes asin of 1\.5"):
        pf.Model.discrete({x: x + 1, y: sp.asin(x)}).simulate({x: -0.5, y: 0}, [0, 9])
    with pytest.raises(pf.DivergenceError, match="sensor 'z' takes the logarithm of -1"):
        pf.Model({x: -1}, observe={"z": pf.Sensor(x, scale="log")}).simulate({x: 1}, [0, 2])
    with pytest.raises(pf.DivergenceError, match="no branch applies"):
        model = pf.Model({x: sp.Piecewise((1, t < 1))}, time=t)
        pf.assimilate(model, {x: pf.normal(0, 1)}, ([0.0, 2.0], [[0.0], [1.0]]), noise_std=1)
