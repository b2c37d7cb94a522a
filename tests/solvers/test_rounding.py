"""States that start at zero, under a forcing whose terms cancel there."""

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf

x, t, k, a = sp.symbols("x t k a")
SWING = pf.Model({x: a * (1 - sp.cos(t)) - k * x}, time=t)
SATURATING = pf.Model({x: k * (1 - sp.exp(-t) - x)}, time=t)


def swing(time):
    """The solution for a = k = 1."""
    return 1 - (np.cos(time) + np.sin(time) + np.exp(-time)) / 2


@pytest.mark.parametrize("integrator", [pf.Adaptive(), pf.Implicit()])
@pytest.mark.parametrize("size", [1e-12, 1, 1e9])
@pytest.mark.parametrize("times", [[0, 1], [0, 2 * np.pi], [0, 1e-5, 1e-3, 300]])
def test_a_rate_of_mere_rounding_error_is_integrated(times, size, integrator):
    final = SWING.simulate({x: 0, a: size, k: 1}, times, integrator=integrator)["x"].iloc[-1]
    assert final / size == pytest.approx(swing(times[-1]), rel=1e-8)


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
def test_so_it_is_with_an_uncertain_size(propagator):
    final = pf.propagate(SWING, {x: 0, a: pf.normal(2, 0.1), k: 1}, [0, 1], propagator=propagator).final[x]
    assert [final.mean(), final.std()] == pytest.approx([2 * swing(1), 0.1 * swing(1)], rel=1e-7)


@pytest.mark.parametrize("rate", [1e-3, 1, 1e6])
def test_a_state_comes_to_rest_under_a_forcing_that_does(rate):
    assert SATURATING.simulate({x: pf.steady(0, inputs={}), k: rate}, [0, 1])["x"].iloc[0] == pytest.approx(1, rel=1e-8)


def test_a_state_that_follows_a_growing_forcing_is_not_at_rest():
    with pytest.raises(pf.ModelError, match="does not come to rest"):
        pf.Model({x: t - x}, time=t).simulate({x: pf.steady(0, inputs={})}, [0, 1])
