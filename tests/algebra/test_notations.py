import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure
from numpy.polynomial import hermite_e

import pcefilt as pf
from pcefilt.algebra.polynomials.basis import total_degree_basis
from pcefilt.algebra.polynomials.families import HERMITE, LEGENDRE, Family
from pcefilt.algebra.symbolic import basis_in_sympy

XI = sp.symbols("xi_1:5")


def test_a_basis_in_sympy_has_the_values_of_the_basis():
    basis = total_degree_basis((HERMITE, LEGENDRE, Family("laguerre", (3,)), Family("jacobi", (2, 4))), 3)
    point = [0.3, -1.1, 0.7, 1.2]
    found = [float(each.subs(dict(zip(XI, point, strict=True)))) for each in basis_in_sympy(basis, XI)]
    assert found == pytest.approx(basis.evaluate(np.array(point)[:, None])[:, 0])


def test_hermite_and_legendre_polynomials_are_exact():
    x = XI[0]
    assert basis_in_sympy(total_degree_basis((HERMITE,), 2), [x]) == [1, x, sp.expand((x**2 - 1) / sp.sqrt(2))]
    assert basis_in_sympy(total_degree_basis((LEGENDRE,), 2), [x]) == [1, x, sp.expand(sp.sqrt(5) * (x**2 - 1) / 2)]


def test_germs_are_numbered_in_the_order_of_creation():
    a, b = pf.normal(1, 2), pf.normal()
    x = b**2 * a
    assert sp.nsimplify(x.to_sympy(), tolerance=1e-12, rational=True) == sp.expand(XI[1] ** 2 * (1 + 2 * XI[0]))
    assert hermite_e.hermeval2d(0.3, 0.7, x.hermite_coefficients()) == pytest.approx(0.7**2 * 1.6)
    assert pf.stack([b, a, 0.0]).to_sympy() == sp.Matrix([1.0 * XI[1], 1.0 + 2.0 * XI[0], 0])
    assert [x.broadcast_to(shape).to_sympy().shape for shape in [(2, 3), (2, 1, 2)]] == [(2, 3), (2, 1, 2)]


def test_hermite_coefficients_undo_from_hermite():
    monic = np.array([[1.4, 0.7, 0.2, 0.0], [0.0, 1.0, 0.0, -0.1]])
    assert pf.RandomVariable.from_hermite(monic).hermite_coefficients() == pytest.approx(monic)
    with pytest.raises(pf.ModelError, match=r"Gaussian germs.*legendre"):
        (pf.normal() * pf.uniform()).hermite_coefficients()
    with pytest.raises(pf.ModelError, match="each of 100 germs"):
        pf.normal(np.zeros(100)).sum().hermite_coefficients()


def test_a_matrix_prints_in_columns():
    matrix = pf.normal([[1, -20.5], [300, 4]], [[0.1, 2], [0.25, 1]])
    assert repr(matrix).splitlines() == [
        "RandomVariable([[    1 ± 0.1 , -20.5 ± 2   ],",
        "                [  300 ± 0.25,     4 ± 1   ]], germs=4, terms=5)",
    ]
    assert matrix._repr_latex_().startswith(r"$\left[\begin{array}{ll} 1 + 0.1\,H_{1}(\xi_{1}) & -20.5 + 2\,H_{1}")


def test_long_arrays_are_elided():
    matrix = np.arange(900.0).reshape(30, 30) + pf.normal()
    assert "899 ± 1" in repr(matrix) and "shape=(30, 30)" in repr(matrix) and len(repr(matrix).splitlines()) == 7
    assert [matrix._repr_latex_().count(dots) for dots in (r"\vdots", r"\cdots", r"\ddots")] == [6, 6, 1]
    assert "29 + " in matrix[0]._repr_latex_()


def test_a_label_stays_text():
    axes = pf.normal().plot(axes=Figure().add_subplot(), label="cost $x_$ y")
    axes.figure.draw_without_rendering()
    assert axes.get_legend().get_texts()[0].get_text() == r"cost \$x_\$ y"
