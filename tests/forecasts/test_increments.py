import numpy as np
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.forecasts.increments import Increments


def test_a_path_far_in_a_tail_keeps_its_own_noise():
    count = 1024
    states = np.random.default_rng(0).normal(size=(1, count))
    states[0, 0] = 30.0
    increments = Increments(np.ones(count), [True], seed=0)
    draws = np.array([increments.draw(states, np.zeros((0, count)))[:, 0, 0] for _ in range(400)])
    assert draws.std() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_geometric_brownian_motion_has_the_std_of_its_lognormal_law():
    x = sp.Symbol("x")
    result = pf.propagate(pf.Model({x: 0}, diffusion={x: 0.65 * x}), {x: 1.0}, np.linspace(0, 2, 21))
    assert result.final[x].std() == pytest.approx(np.sqrt(np.expm1(2 * 0.65**2)), rel=0.01)
    assert result.final[x].quantile(0.5) == pytest.approx(np.exp(-(0.65**2)), rel=0.01)
