"""Stiff networks on sparse factors, against the matrix exponential."""

import numpy as np
import pytest
import sympy as sp
from scipy.linalg import expm

import pcefilt as pf
from pcefilt.modelling.rows import Rows
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.solver import solver_of
from pcefilt.solvers.stepping.sparse_lu import pattern_of_factors

SIZE = 30
TIMES = np.array([0.0, 0.1, 1.0, 10.0])


def conversions():
    """The matrix of a ring of conversions with shortcuts, whose rates span six decades."""
    matrix = np.zeros((SIZE, SIZE))
    for source in range(SIZE):
        for target in ((source + 1) % SIZE, (7 * source + 3) % SIZE):
            rate = 10.0 ** (2 + 3 * np.sin(source + 2 * target))
            matrix[target, source] += rate
            matrix[source, source] -= rate
    return matrix


MATRIX = conversions()
STATES = sp.Matrix(sp.symbols(f"x:{SIZE}"))
MODEL = pf.Model.from_matrices(STATES, sp.Symbol("k") * sp.Matrix(MATRIX) * STATES)
START = np.eye(SIZE)[0]


def test_a_species_that_reacts_with_all_others_fills_in_nothing():
    entries = tuple(entry for other in range(1, SIZE) for entry in [(0, other), (other, 0)])
    assert len(pattern_of_factors(SIZE, entries).columns) == len(entries) + SIZE


@pytest.mark.parametrize("count", [1, 37])
def test_points_in_groups_of_any_width(count):
    speeds = np.linspace(1, 2, count)
    rows = Rows(TIMES, np.zeros((4, 0)), np.zeros((4, 0)))
    solver = solver_of(Dynamics(MODEL, {}, pf.Adaptive(tolerance=1e-7)))
    paths = solver.solve(np.tile(START[:, None], count), speeds[None], rows).states
    expected = expm(np.multiply.outer(np.outer(TIMES, speeds), MATRIX)) @ START
    np.testing.assert_allclose(paths, expected.swapaxes(1, 2), rtol=1e-7, atol=1e-12)


def test_a_simulation_by_default():
    found = MODEL.simulate(dict(zip(STATES, START, strict=True)) | {"k": 1.0}, TIMES)
    np.testing.assert_allclose(found, expm(np.multiply.outer(TIMES, MATRIX)) @ START, rtol=1e-7, atol=1e-12)


def test_a_stiff_path_reaches_an_event_at_a_jump_of_its_rate():
    x = sp.Symbol("x")
    model = pf.Model({x: sp.Piecewise((1, x <= 500), (0, True))}, events=pf.Event({x: x + 1000}, when=x >= 500))
    rows = Rows(np.array([0.0, 100.0, 1000.0]), np.zeros((3, 0)), np.zeros((3, 0)))
    solver = solver_of(Dynamics(model, {}, pf.Implicit(tolerance=3e-7)))
    paths = solver.solve(np.linspace(0.25, 10, 40)[None], np.zeros((0, 40)), rows).states
    np.testing.assert_allclose(paths[-1], 1500)
