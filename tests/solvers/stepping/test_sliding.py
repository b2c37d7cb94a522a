"""A state that both sides of a jump push towards stays on it, without chatter and without a warning."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf

x, v, w, t, k, mu = sp.symbols("x v w t k mu")
FRICTION = pf.Model({x: v, v: -k * x - mu * sp.sign(v)}, observe={"x": x})


def position(stiffness, friction, times):
    """From rest at 1: half swings about ±friction / stiffness, until one ends between those two."""
    rate, dead = np.sqrt(stiffness), friction / stiffness
    swing, last = np.floor(rate * times / np.pi), np.ceil((1 - dead) / (2 * dead))
    moving = (-1) ** swing * dead + (1 - (2 * swing + 1) * dead) * np.cos(rate * times)
    return np.where(swing < last, moving, (-1) ** last * (1 - 2 * last * dead))


@pytest.mark.parametrize("friction", [0.3, 0.7, 5.0])
@pytest.mark.parametrize("rows", [3, 2000])
def test_a_mass_sticks_where_it_should(friction, rows):
    times = np.linspace(0, 40, rows)
    path = FRICTION.simulate({x: 1, v: 0, k: 4, mu: friction}, times)
    np.testing.assert_allclose(path["x"], position(4, friction, times), atol=1e-3)


def test_a_growing_force_frees_the_mass():
    model = pf.Model({v: t - sp.Piecewise((2, v > 0), (-2, True))}, time=t)
    np.testing.assert_allclose(model.simulate({v: 0.5}, [0, 1, 1.9, 5])["v"], [0.5, 0, 0, 4.5], atol=1e-4)


def test_a_block_on_a_block_rests_on_two_jumps_at_once():
    model = pf.Model({x: v, v: -2 * sp.sign(v) + sp.sign(w - v), w: -sp.sign(w - v)})
    final = pf.propagate(model, {x: pf.normal(), v: 1, w: 3}, [0, 10]).final
    assert [final[each].mean() for each in (x, v, w)] == pytest.approx([0.5, 0, 0], abs=1e-4)


@pytest.mark.parametrize("friction", [0.1, 0.7])
def test_the_smoother_finds_the_friction(friction):
    times = np.linspace(0.2, 12, 60)
    values = position(4, friction, times) + np.random.default_rng(0).normal(0, 0.02, 60)
    prior = {x: 1.0, v: 0.0, k: pf.lognormal(1.2, 0.3), mu: pf.lognormal(-1, 1)}
    data = pd.DataFrame({"x": values}, index=times)
    final = pf.smooth(FRICTION, prior, data, t0=0, noise_std=0.02, method=pf.GaussNewton()).final

    grid = np.meshgrid(4 * np.exp(np.linspace(-0.05, 0.05, 101)), friction * np.exp(np.linspace(-0.3, 0.3, 101)))
    misfit = np.sum((position(grid[0][..., None], grid[1][..., None], times) - values) ** 2, axis=-1) / 0.02**2
    weights = np.exp(-(misfit + (np.log(grid[0]) - 1.2) ** 2 / 0.09 + (np.log(grid[1]) + 1) ** 2) / 2).ravel()
    for name, nodes in zip((k, mu), grid, strict=True):
        std = np.sqrt(np.cov(nodes.ravel(), aweights=weights, ddof=0))
        assert final[name].mean() == pytest.approx(np.average(nodes.ravel(), weights=weights), abs=0.2 * std)
        assert final[name].std() == pytest.approx(std, rel=0.1)


@pytest.mark.parametrize("stiffness", [1e6, 1e7])
def test_a_stiff_model_with_a_jump_changes_to_the_implicit_method(stiffness):
    """w follows its target so closely that v is the integral of that."""
    target = sp.cos(x) + sp.Piecewise((1, x > 5), (0, True))
    model = pf.Model({x: 1, w: k * (target - w), v: w})
    start = {x: 0.0, w: 1.0, v: 0.0, k: stiffness}
    assert model.simulate(start, [0, 10])["v"].iloc[-1] == pytest.approx(np.sin(10) + 5, rel=1e-4)
    final = pf.propagate(model, start | {x: pf.uniform(0, 1)}, [0, 10]).final[v]
    assert final.mean() == pytest.approx(np.cos(10) - np.cos(11) + np.cos(1) - 1 + 5.5, rel=1e-3)


def test_a_model_that_is_too_stiff_for_its_jump_is_named_as_such():
    model = pf.Model({x: 1.5 - 2 * sp.floor(x), w: k * (x - w)})
    with pytest.raises(pf.DivergenceError, match=r"too stiff for a jump.*tanh"):
        pf.propagate(model, {x: 0.0, w: 0.0, k: 1e6}, [0, 10])
