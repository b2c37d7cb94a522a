import numpy as np
import pytest
from scipy import stats

import pcefilt as pf
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.series.expansion import exact_values

CALLS = [
    lambda x: np.mean(x),
    lambda x: np.mean(x, axis=0, keepdims=True) + np.sum(x, 1, keepdims=True),
    lambda x: np.prod(x, axis=1),
    lambda x: np.std(x, ddof=1) + np.var(x, axis=0),
    lambda x: np.clip(x, 0.5, 1.2) + np.clip(x, None, x[0, 0]) + np.clip(1.0, x[0], 5),
    lambda x: np.where(x > 1, x**2, -1.0),
    lambda x: np.where([True, False, True], x, 7),
    lambda x: np.interp(x, [0, 1, 2], [5, 3, 4], right=9),
    lambda x: np.interp([0.5, 1.7], [0, 1, 2], x[0]),
    lambda x: np.dot(x, [1, 2, 3]) + np.dot(x[0], x[1]) + np.dot(2, x[:, 0]),
    lambda x: np.dot(np.ones((4, 2)), x) + np.outer([1, 2, 3, 4], x[0]) + np.inner(x[0], x[1]),
    lambda x: np.linalg.solve(x[:, :2] + 5 * np.eye(2), [1, 2]),
    lambda x: np.linalg.solve([[2, 1], [1, 3]], x),
    lambda x: np.linalg.solve(x[:, :2] + 5 * np.eye(2), x),
    lambda x: np.linalg.inv(x[:, :2] + 5 * np.eye(2)) * np.linalg.det(x[:, 1:]),
    lambda x: np.linalg.eigvalsh(x @ x.T),
    lambda x: np.linalg.norm(x, axis=0) + np.linalg.norm(x[0], 1),
    lambda x: np.max(x, axis=0) - np.min(x) + np.median(x) + np.sort(x),
    lambda x: np.cumsum(x, axis=1) + np.cumprod(x, axis=0) + np.trace(x),
    lambda x: np.diff(x[0], prepend=4) + np.trapezoid(x[0], dx=0.1) + np.average(x, 0, [1, 3]),
    lambda x: np.vstack([np.roll(x, 1), np.concatenate([x[0, :2], [3]]), np.diag(x[0])]),
    lambda x: np.stack([np.transpose(x), np.reshape(x, (3, 2))], axis=-1),
    lambda x: np.round(x, 1) + np.maximum.reduce(x),
    lambda x: np.where(np.logical_and(np.arange(3) < 2, ~(x > 1)) | (x > 1.8), 1, x),
    lambda x: np.sum(x, 1, where=[True, False, True]) + np.prod(x, where=np.eye(2, 3) > 0, initial=2),
    lambda x: np.mean(x, 1, where=[True, False, True]) + np.var(x, 1, where=[False, True, True], ddof=1),
    lambda x: np.max(x, 1, where=[True, False, True], initial=-np.inf) + np.min(x, initial=0.7) + np.ptp(x),
    lambda x: np.polyval([1, 2, 3], x[0, 0]),
]


@pytest.mark.parametrize("call", CALLS)
def test_functions_agree_with_numpy_at_every_point(call):
    u = pf.uniform(0.5, [1.5, 2.0])
    x = pf.stack([pf.stack([u[0], u[1], u[0] * u[1]]), pf.stack([np.sqrt(u[1]), 2 - u[0], 1.0])])
    points = np.random.default_rng(0).uniform(-1.7, 1.7, (2, 6))
    expected = [call(values) for values in np.moveaxis(exact_values(x, u.germs, points), -1, 0)]
    np.testing.assert_allclose(exact_values(call(x), u.germs, points), np.stack(expected, axis=-1), atol=1e-12)


@pytest.mark.parametrize("gap", [np.nan, np.inf])
@pytest.mark.parametrize("make", [pf.normal, lambda mean, std: pf.lognormal(np.log(mean) - std**2 / 2, std)])
def test_where_fills_the_gaps_of_data(gap, make):
    data = np.array([1, gap, 3])
    filled = np.where(np.isfinite(data), data, make([1, 2, 3], 0.1))
    assert filled.mean() == pytest.approx([1, 2, 3])
    assert list(filled.std() > 0) == [False, True, False]


def test_order_statistics_of_a_hundred_components():
    x = pf.normal(np.zeros(100), degree=1)
    points = np.random.default_rng(0).standard_normal((100, 3))
    for function in (np.min, np.median, np.ptp):
        assert exact_values(function(x), x.germs, points) == pytest.approx(function(points, axis=0))
    assert (np.max(x) < 3).probability() == pytest.approx(stats.norm.cdf(3) ** 100, rel=1e-3)


def test_the_maximum_of_a_random_walk_has_the_mean_that_kac_found():
    steps = np.arange(1, 151)
    walk = np.tri(151, 150, -1) @ pf.normal(np.zeros(150), degree=1)
    assert np.max(walk).mean() == pytest.approx(np.sum((2 * np.pi * steps) ** -0.5), rel=5e-3)


def test_a_function_of_a_long_path_lowers_its_degree():
    walk = np.tri(150) @ pf.normal(np.zeros(150), 0.1)
    assert np.exp(walk)[-1].mean() == pytest.approx(np.exp(0.75))


def test_a_path_is_evaluated_for_all_its_components_at_once():
    angles, calls = np.linspace(0, 2 * np.pi, 300), []

    def wave(points):
        calls.append(points.shape[1])
        return np.outer(np.cos(angles), points[0]) + np.outer(np.sin(angles), points[1])

    path = from_function(wave, pf.normal([0, 0]).germs, angles.shape)
    assert np.max(path).mean() == pytest.approx(stats.rayleigh.mean(), rel=1e-3)
    assert (path > 2).any().probability() == pytest.approx(stats.rayleigh.sf(2), rel=1e-2)
    assert sum(calls) < 250_000


def test_what_numpy_does_by_indexing_and_arithmetic_still_works():
    x = pf.normal([1.0, 2.0], 0.1)
    assert (np.shape(x), np.ndim(x), np.size(x)) == ((2,), 1, 2)
    assert pf.stack(np.append(x, 3.0)).mean() == pytest.approx([1, 2, 3])
    assert np.sum([x[0], x[1]]).mean() == 3


@pytest.mark.parametrize(
    "call", [np.isnan, np.argmax, np.fft.fft, np.unique, np.linalg.svd, lambda x: np.percentile(x, 50)]
)
def test_other_functions_point_to_apply(call):
    with pytest.raises(TypeError, match=r"pf\.apply"):
        call(pf.normal(np.ones((2, 2))))


class Metres:
    """As much of pint's Quantity as matters here: NumPy reads it as a bare number."""

    units = "m"

    def __init__(self, magnitude):
        self.magnitude = magnitude

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.magnitude, dtype=dtype)

    def __rmul__(self, other):
        return Metres(other * self.magnitude)


def test_a_unit_is_kept_or_refused():
    assert (pf.normal(2, 1) * Metres(3.0)).magnitude.mean() == 6
    with pytest.raises(TypeError):
        pf.normal() + Metres(3.0)
    with pytest.raises(pf.ModelError, match="has a unit"):
        pf.normal(Metres(3.0), 1)


@pytest.mark.parametrize("name", ["nansum", "nanmean", "nanprod", "nanvar", "nanstd", "nancumsum", "nancumprod"])
@pytest.mark.parametrize("axis", [None, 1])
def test_components_that_are_nan_are_left_out(name, axis):
    function = getattr(np, name)
    factors = np.array([[1, np.nan, 3], [2, 4, 7]])
    scale = pf.uniform(1, 2)
    found = function(scale * factors, axis=axis)
    np.testing.assert_allclose(found.quantile(0.5), function(1.5 * factors, axis=axis), rtol=1e-4)


@pytest.mark.parametrize("name", ["nanmax", "nanmin", "nanmedian", "nanargmax", "nanargmin", "nan_to_num"])
def test_the_other_functions_for_nan_are_refused(name):
    with pytest.raises(TypeError, match="does not take random variables"):
        getattr(np, name)(pf.normal(1, 0.1) * np.array([1, np.nan, 3]))


def test_the_differences_of_a_long_vector_need_no_matrix():
    ramp = pf.normal(1, 0.5) * np.arange(200_000.0) ** 2
    np.testing.assert_allclose(np.diff(ramp, 2).std(), 1.0)
