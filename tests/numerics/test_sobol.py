import numpy as np
import pytest
from scipy.stats import qmc

from pcefilt.numerics import sobol


@pytest.mark.parametrize(("dimensions", "seed"), [(1, 0), (2, 1), (9, 0), (300, 7)])
@pytest.mark.parametrize("has_table", [True, False])
def test_the_points_are_scipys_from_any_place_on(dimensions, seed, has_table, monkeypatch, tmp_path):
    if not has_table:
        monkeypatch.setattr(sobol, "_TABLE", tmp_path / "missing.npz")
    expected = qmc.Sobol(dimensions, seed=seed).random(1024)
    for first, count in [(0, 1024), (0, 1), (0, 0), (1, 6), (700, 101)]:
        points = sobol.sobol_points(dimensions, first, count, seed)
        np.testing.assert_array_equal(points, expected[first : first + count])
