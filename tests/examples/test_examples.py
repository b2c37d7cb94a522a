"""The example scripts in quick mode, and their finite-element models against known solutions."""

import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pcefilt as pf

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def examples_on_path(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)


@pytest.fixture
def skfem():
    return pytest.importorskip("skfem")


@pytest.fixture
def table_of(tmp_path, monkeypatch):
    def run(name, index):
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "new")])
        runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        assert (tmp_path / "new" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        return pd.read_csv(tmp_path / "new" / f"{name}.csv", index_col=index)

    return run


def assert_iterating_reaches_bayes(table):
    assert table.loc["iterated", "mean off Bayes, in its stds"] < 0.1
    assert table.loc["iterated", "std over Bayes"] == pytest.approx(1, abs=0.05)
    assert table.loc["iterated", "error"] < 2 * table.loc["iterated", "std"] < table.loc["prior", "std"] / 2


def test_two_sines(table_of):
    pytest.importorskip("pywt")
    table = table_of("two_sines", "sensor")
    assert table.loc["smoothing", "fine share of exact"] < table.loc["point", "fine share of exact"] / 10
    assert table.loc["smoothing", "share of trials improved"] > 0.9


def test_conductivity(skfem, table_of):
    assert_iterating_reaches_bayes(table_of("conductivity", "method"))


@pytest.mark.slow
def test_cooks_membrane(skfem, table_of):
    tables = table_of("cooks_membrane", ["material", "method"])
    for material in ("elastic", "plastic"):
        assert_iterating_reaches_bayes(tables.loc[material])
        assert tables.loc[material, "std"][["quadratic", "linear", "prior"]].is_monotonic_increasing
        distances = tables.loc[material, "mean off Bayes, in its stds"]
        assert distances[["iterated", "quadratic", "linear", "prior"]].is_monotonic_increasing


def test_the_reference_posterior_is_kalmans_even_from_a_poor_guess():
    prior = pf.multivariate_normal([1.0, 2.0], [[1.0, 0.6], [0.6, 2.0]])
    reference = import_module("common").BayesRule(lambda x: x[:1], prior, [2.0], 1.0, guess=prior, nodes=4096)
    np.testing.assert_allclose(reference.mean(), [1.5, 2.3], rtol=2e-3)
    np.testing.assert_allclose(reference.std() ** 2, [0.5, 1.82], rtol=1e-2)


def test_a_uniform_plate_has_the_temperature_of_the_fourier_series(skfem):
    odd = np.arange(1, 200, 2)
    signs = (-1.0) ** (odd // 2) / odd
    centre = 16 / np.pi**4 * np.sum(np.outer(signs, signs) / np.add.outer(odd**2, odd**2))
    temperatures = import_module("conductivity").Plate(20)(np.full(400, np.log(2.0)))
    assert temperatures[4] == pytest.approx(centre / 2, rel=3e-3)


def test_the_elastic_membrane_has_the_published_tip_displacement(skfem):
    """23.96 at (48, 52) in plane stress, for E = 1, ν = 1/3 and a unit force."""
    shear = lame = 3 / 8  # plane strain with λ = Eν / (1 − ν²) is plane stress
    membrane = import_module("cooks_membrane").Membrane(24, import_module("solid").Material(lame + 2 * shear / 3), 1.0)
    assert membrane(np.full(24**2, np.log(shear)))[0] == pytest.approx(23.96, abs=0.02)


@pytest.mark.parametrize("stress", [0.2, 0.5])
def test_simple_shear_follows_the_bilinear_law(skfem, stress):
    solid, shear, yield_stress, hardening = import_module("solid"), 80.0, 0.45, 20.0
    basis = skfem.Basis(skfem.MeshQuad().refined(1), solid.ELEMENT, intorder=4)
    load = skfem.LinearForm(lambda v, w: stress * (w.n[1] * v[0] + w.n[0] * v[1])).assemble(basis.boundary())
    bottom = basis.get_dofs(lambda x: np.isclose(x[1], 0)).all()
    body = solid.Solid(basis, solid.Material(164.0, yield_stress, hardening), bottom, load)
    displacement, plasticity = body.solve(np.full(4, shear))
    plastic_shear = 3 * max(stress - yield_stress / np.sqrt(3), 0) / hardening
    expected = [(stress / shear + plastic_shear) * basis.mesh.p[1], 0 * basis.mesh.p[1]]
    np.testing.assert_allclose(displacement[basis.nodal_dofs], expected, atol=1e-9)
    np.testing.assert_allclose(plasticity.accumulated, plastic_shear / np.sqrt(3), atol=1e-9)
