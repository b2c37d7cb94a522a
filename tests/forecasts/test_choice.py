"""Which method answers a forecast, and what its check covers."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import pcefilt as pf
from pcefilt.models import lorenz63, sir

x, k, tau = sp.symbols("x k tau")
GALERKIN = "Galerkin projection"
DECAY = pf.Model({x: -k * x})
BOX = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"])
PRIOR = {x: 1.0, k: pf.uniform(0, 2)}
WELLS = pf.Model({x: x - x**3})
CERTAIN = {("x", "y", "z"): [1.0, 1.0, 1.0], "sigma": 10, "rho": 28, "beta": 8 / 3}


@pytest.mark.parametrize(
    ("model", "options", "method"),
    [
        (DECAY, {}, GALERKIN),
        (DECAY, {"propagator": pf.Galerkin()}, GALERKIN),
        (DECAY, {"degree": 8}, GALERKIN),
        (DECAY, {"propagator": pf.Quadrature()}, "quadrature"),
        (DECAY, {"propagator": pf.Regression(), "degree": 8}, "regression"),
        (BOX, {}, "quadrature"),
    ],
)
def test_the_check_names_the_method(model, options, method):
    result = pf.propagate(model, PRIOR, 3, **options)
    assert (result.check.method, result.check.verified) == (method, True)
    assert method in str(result.check)
    assert result.mean[x][3] == pytest.approx((1 - np.exp(-6)) / 6, abs=0.01 * result.std[x][3])


def test_a_fit_is_carried_on_by_galerkin_projection():
    fit = pf.assimilate(
        DECAY, {x: pf.normal(10, 2), k: pf.lognormal(-1, 1)}, pd.DataFrame({"x": [10, 8.1]}), noise_std=0.1
    )
    assert fit.forecast([5]).check.method == GALERKIN


def test_nodes_take_over_where_no_series_holds_unless_galerkin_is_asked_for():
    prior = {x: pf.normal(0, 0.1)}
    assert pf.propagate(WELLS, prior, 8).check.method == "quasi-random nodes"
    with pytest.warns(pf.AccuracyWarning, match="No degree of Galerkin projection"):
        assert pf.propagate(WELLS, prior, 8, propagator=pf.Galerkin()).check.method == GALERKIN


def test_galerkin_is_refused_for_a_model_without_such_a_system():
    bouncing = pf.Model({x: -k}, events=[pf.Event({x: 1}, when=x < 0)])
    for model in (BOX, bouncing):
        with pytest.raises(pf.ModelError, match="no Galerkin system"):
            pf.propagate(model, PRIOR, 3, propagator=pf.Galerkin())
        with pytest.raises(pf.ModelError, match="no Galerkin system"):
            pf.assimilate(model, PRIOR, pd.DataFrame({"x": [1.0]}), noise_std=1, propagator=pf.Galerkin())


def test_chaos_from_a_certain_start_is_verified_only_as_long_as_it_can_be():
    def slopes(time, state):
        x, y, z = state
        return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z

    early = pf.propagate(lorenz63.model, CERTAIN, 15)
    exact = solve_ivp(slopes, (0, 15), [1, 1, 1], method="DOP853", rtol=1e-13, atol=1e-13).y[:, -1]
    assert early.check.verified
    np.testing.assert_allclose(early.mean.iloc[-1], exact, atol=1e-3)
    with pytest.warns(pf.AccuracyWarning, match="depends on the integrator"):
        late = pf.propagate(lorenz63.model, CERTAIN, 60)
    assert not late.check.verified


@pytest.mark.parametrize("prior", [{x: 1.0, k: 1.0}, {x: pf.normal(1, 0.1), k: 1.0}, {x: 1.0, k: pf.normal(1, 0.02)}])
def test_a_fixed_step_that_is_too_long_is_not_verified(prior):
    with pytest.warns(pf.AccuracyWarning, match="Shorten the step"):
        assert not pf.propagate(DECAY, prior, 4, integrator=pf.RK4(2.0)).check.verified
    assert pf.propagate(DECAY, prior, 4, integrator=pf.RK4(0.05)).check.verified


def test_the_sensitivities_of_a_path_are_named_by_the_prior():
    varied = {"infected": pf.uniform(1, 3), "beta": pf.normal(2, 0.1), "gamma": pf.normal(0.5, 0.03)}
    path = pf.propagate(sir.model, {"susceptible": 762, "N": 763} | varied, np.linspace(0, 10, 41))["infected"]
    table = path.sensitivity()
    assert set(table.index.get_level_values(-1)) == set(varied)
    assert path[1].sensitivity()["first"]["infected"] > 0.95


def test_a_burst_of_process_noise_is_not_stepped_over():
    t = sp.Symbol("t")
    model = pf.Model({x: -1e-3 * x**3}, diffusion={x: sp.exp(-(((t - 37) / 0.02) ** 2))}, time=t)
    assert pf.propagate(model, {x: 0.0}, 100).final[x].var() == pytest.approx(0.02 * np.sqrt(np.pi / 2), rel=0.02)
