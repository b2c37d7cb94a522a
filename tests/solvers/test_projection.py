"""What a projection says of itself: its method, its work, and the correlation of its noise germs."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE
from pcefilt.algebra.series.transforms import IDENTITY
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import can_project, projection_of
from pcefilt.solvers.solver import Interval

x, v = sp.symbols("x v")
OSCILLATOR = pf.Model({x: v, v: -x - x**3})
BLACK_BOX = pf.BlackBox(lambda states, parameters, t0, t1: states, states=["x", "v"])
SLIDING = pf.Model({x: v, v: -x - sp.sign(v)})
BOUNCING = pf.Model({x: v, v: -1}, events=[pf.Event({v: -v}, when=x < 0)])


def project(model, propagator=None, degree=2):
    basis = total_degree_basis((HERMITE, HERMITE), degree)
    expansion = np.zeros((2, basis.size))
    expansion[:, 0] = 1.0
    expansion[:, 1:3] = 0.01 * np.eye(2)
    return projection_of(Dynamics(model, {}), propagator, basis, [IDENTITY] * 2), expansion


def until(stop):
    return Interval(0.0, stop, np.zeros(0), np.zeros(0))


@pytest.mark.parametrize("model", [OSCILLATOR, BLACK_BOX, SLIDING, BOUNCING])
def test_the_method_is_what_really_runs(model):
    assert can_project(Dynamics(model, {})) == (model is OSCILLATOR)
    assert project(model)[0].method == ("Galerkin projection" if model is OSCILLATOR else "quadrature")
    assert project(model, pf.Regression())[0].method == "regression"


@pytest.mark.parametrize(("model", "cause"), [(BLACK_BOX, "black box"), (SLIDING, "slide"), (BOUNCING, "an event")])
def test_a_refused_galerkin_projection_names_its_cause(model, cause):
    with pytest.raises(pf.ModelError, match=f"no Galerkin system, as .*{cause}"):
        project(model, pf.Galerkin())


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
def test_work_grows_with_the_time_and_the_degree_and_stops_at_its_limit(propagator):
    def work(degree, stop):
        projection, expansion = project(OSCILLATOR, propagator, degree)
        projection.advance(expansion, until(stop))
        return projection.work

    assert 5 < work(2, 20.0) / work(2, 2.0) < 15
    assert work(4, 2.0) > 2 * work(2, 2.0)
    projection, expansion = project(OSCILLATOR, propagator)
    projection.work_limit = work(2, 2.0)
    with pytest.raises(pf.DivergenceError, match="limit of its work"):
        projection.advance(expansion, until(1e4))
    assert projection.work == pytest.approx(projection.work_limit, rel=0.05)
    projection.work_limit = np.inf
    assert np.isfinite(projection.advance(expansion, until(2.0))).all()


@pytest.mark.parametrize("propagator", [pf.Galerkin(), pf.Quadrature()])
@pytest.mark.parametrize("pieces", [0, 5])
@pytest.mark.parametrize("old_terms", [[[0.3, -0.2], [0.1, 0.4]], [[0.3, 0.6], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]]])
def test_the_noise_correlation_gives_the_covariance_between_two_times(old_terms, pieces, propagator):
    slopes = np.array([[-0.2, 1.0], [-2.0, -0.5]])
    model = pf.Model(dict(zip([x, v], slopes @ [x, v], strict=True)), diffusion={v: 0.7})
    projection, old = project(model, propagator)
    old[:, 1:3] = old_terms
    new = projection.advance(old, until(0.8), pieces=pieces)
    covariance = new[:, 1:3] @ projection.noise_correlation @ old[:, 1:3].T
    np.testing.assert_allclose(covariance, expm(0.8 * slopes) @ old[:, 1:3] @ old[:, 1:3].T, atol=1e-9)
