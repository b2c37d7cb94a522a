import numpy as np
import pytest

import pcefilt as pf


def exponential(s, t):
    return 0.25 * np.exp(-np.linalg.norm(s - t, axis=-1) / 0.5)


@pytest.mark.parametrize("count", [400, 1100])
def test_brownian_motion_has_its_known_modes_on_an_uneven_grid(count):
    edges = np.linspace(0, 1, count + 1) ** 2
    points, lengths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    field = pf.random_field(points, np.minimum, weights=lengths, variance_kept=0.945)
    frequencies = (np.arange(4) + 0.5) * np.pi  # four modes hold 0.950 of the variance, three 0.933
    modes = np.sqrt(2) * np.sin(points[:, None] * frequencies) / frequencies
    np.testing.assert_allclose(field.coefficients[:, 1:], modes, atol=1e-4)


def test_share_of_variance_in_two_dimensions():
    points = np.random.default_rng(0).random((60, 2))
    whole = pf.random_field(points, exponential, mean=points[:, 0], variance_kept=1)
    np.testing.assert_allclose(whole.cov(), exponential(points[:, None], points), atol=1e-12)
    np.testing.assert_array_equal(whole.mean(), points[:, 0])
    part = pf.random_field(points, exponential, variance_kept=0.8)
    assert np.sum(part.coefficients[:, :-1] ** 2) < 0.8 * 0.25 * 60 <= part.var().sum()


def test_lognormal_field():
    points = np.linspace(0, 1, 30)[:, None]
    logarithm = pf.random_field(points, exponential, mean=1.0, variance_kept=0.9)
    field = pf.random_field(points, exponential, mean=1.0, variance_kept=0.9, kind="lognormal")
    mean = np.exp(1 + logarithm.var() / 2)
    np.testing.assert_allclose(field.mean(), mean)
    np.testing.assert_allclose(field.cov(), np.outer(mean, mean) * np.expm1(logarithm.cov()), rtol=1e-4)
    np.testing.assert_allclose(field.sample(3, rng=0), np.exp(logarithm.sample(3, rng=0)))


@pytest.mark.parametrize(
    ("covariance", "options", "message"),
    [
        (lambda s, t: np.exp(-abs(s - t)), {}, "last axis"),
        (lambda s, t: np.linalg.norm(s - t, axis=-1), {}, "positive semidefinite"),
        (exponential, {"variance_kept": 95}, "share"),
        (exponential, {"kind": "gamma"}, "kind"),
        (exponential, {"mean": [1, 2]}, "each of the 5 points"),
        (exponential, {"weights": 0}, "positive"),
    ],
)
def test_bad_fields_are_named(covariance, options, message):
    with pytest.raises(pf.ModelError, match=message):
        pf.random_field(np.arange(10.0).reshape(5, 2), covariance, **options)


def test_points_on_a_line_take_a_covariance_written_for_any_dimension():
    points = np.linspace(0, 1, 30)
    general = pf.random_field(points, lambda s, t: np.exp(-np.linalg.norm(s - t, axis=-1)), variance_kept=1)
    np.testing.assert_allclose(general.cov(), np.exp(-np.abs(points - points[:, None])), atol=1e-10)
