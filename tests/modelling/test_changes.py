"""A change to a model takes effect at its next use, and leaves earlier results alone."""

import math

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf

x, k, c = sp.symbols("x k c")
PRIOR = {x: pf.normal(1, 0.1), k: 0.5}


def forecast(model, prior=PRIOR):
    return pf.propagate(model, prior, [0, 1])


@pytest.mark.parametrize("in_place", [False, True])
def test_new_equations_bring_their_parameters(in_place):
    model = pf.Model({x: -k * x})
    before = forecast(model)
    assert before.model is model
    if in_place:
        model.equations[x] = -c * x
    else:
        model.equations = {"x": -c * x}
    assert forecast(model, {x: 1.0, c: 2.0}).final[x].mean() == pytest.approx(math.exp(-2))
    assert model.parameters == ("c",)
    assert before.model.parameters == ("k",)
    assert before.forecast([2]).final[x].mean() == pytest.approx(math.exp(-1))


@pytest.mark.slow
def test_sensors_diffusion_and_bounds_take_effect():
    model = pf.Model({x: -k * x})
    assert list(model.simulate({x: 1.0, k: 0.5}, [0])["x"]) == [1]
    model.sensors["x"] = 3 * x
    assert list(model.simulate({x: 1.0, k: 0.5}, [0])["x"]) == [3]
    model.diffusion["x"] = 0.2
    assert forecast(model).final[x].var() == pytest.approx(0.01 / math.e + 0.04 * (1 - 1 / math.e))
    model.bounds["k"] = (1, None)
    with pytest.raises(pf.ModelError, match="outside its bounds"):
        forecast(model)


def test_a_change_is_checked():
    model = pf.Model({x: -k * x})
    model.equations["x"] = sp.besselj(0, x)
    with pytest.raises(pf.ModelError, match="besselj"):
        forecast(model)


def test_a_black_box_takes_a_new_step():
    model = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"])
    before = forecast(model)
    model.step = lambda x, p, t0, t1: x + t1 - t0
    assert forecast(model).final[x].mean() == pytest.approx(2)
    assert before.forecast([2]).final[x].mean() == pytest.approx(math.exp(-1))


def test_a_new_output_reaches_the_equations_that_use_it():
    model = pf.Model({x: -c}, outputs={c: k * x})
    assert forecast(model).final[x].mean() == pytest.approx(math.exp(-0.5))
    model.outputs[c] = 2 * k * x
    assert forecast(model).final[x].mean() == pytest.approx(math.exp(-1))


def test_a_refused_change_can_be_mended():
    model = pf.Model({x: -k * x})
    equations = model.equations
    equations["x"] = "-x"
    with pytest.raises(pf.ModelError, match="SymPy expression"):
        repr(model)
    equations["x"] = -x
    assert "dx/dt = -x" in repr(model)
    assert model.equations is equations


def test_the_model_of_an_earlier_result_can_be_changed_without_changing_the_result():
    model = pf.Model({x: -k * x})
    before = forecast(model)
    model.equations["x"] = -c * x
    earlier = before.model
    earlier.equations["x"] = 0
    assert "dx/dt = 0" in repr(earlier)
    assert "dx/dt = -k*x" in repr(before.model)


def test_a_declared_parameter_stays_although_no_equation_uses_it():
    model = pf.Model({x: -k * x})
    model.parameters = ("k", "c")
    assert list(forecast(model, PRIOR | {c: pf.normal()}).final) == ["x", "c"]
    model.equations["x"] = -2 * k * x
    assert list(forecast(model, PRIOR | {c: pf.normal()}).final) == ["x", "c"]
