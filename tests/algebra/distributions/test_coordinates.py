import math

import numpy as np
import pytest
from scipy import integrate, stats

import pcefilt as pf
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.expansion import exact_values
from pcefilt.algebra.series.transforms import IDENTITY, KNOTS, Transform

FREE = (-math.inf, math.inf)
LOG, LOGISTIC = Transform(lower=0), Transform(1, 3)
SCORES = np.linspace(-3.9, 3.9, 21)


def correlated(germs, components=3):
    rng = np.random.default_rng(germs)
    root = 0.8 * rng.standard_normal((components, germs)) / math.sqrt(germs)
    return rng.standard_normal(components) + root @ pf.normal(np.zeros(germs), degree=2)


def coordinates(*variables):
    return gaussian_coordinates(variables, [FREE] * len(variables))


@pytest.mark.parametrize("germs", [1, 3, 20, 400])
def test_transformed_has_the_exact_moments_in_any_number_of_germs(germs):
    latent = correlated(germs)
    x = transformed(latent, [IDENTITY, LOG, LOGISTIC])
    mean, std = latent.mean(), latent.std()
    u = np.linspace(-10, 10, 2001)
    logistic = LOGISTIC(mean[2] + std[2] * u)
    first, second = (integrate.simpson(logistic**n * stats.norm.pdf(u), x=u) for n in (1, 2))
    lognormal = stats.lognorm(std[1], scale=math.exp(mean[1]))
    assert x.mean() == pytest.approx([mean[0], lognormal.mean(), first], rel=1e-10)
    assert x.var() == pytest.approx([std[0] ** 2, lognormal.var(), second - first**2], rel=1e-9)
    assert x.quantile(LEVELS := [0, 0.01, 0.9])[:, 1] == pytest.approx(lognormal.ppf(LEVELS))
    assert x.basis.size <= 1100
    assert pf.cov(x[1], latent) == pytest.approx(lognormal.mean() * latent.cov()[1], rel=1e-9 if germs < 400 else 0.25)
    points = np.random.default_rng(0).standard_normal((germs, 4))
    np.testing.assert_allclose(exact_values(x[1], x.germs[::-1], points[::-1]), np.exp(latent[1].evaluate(points)))


@pytest.mark.parametrize(("germs", "tolerance"), [(2, 1e-8), (8, 5e-3)])
def test_transformed_skewed_latent(germs, tolerance):
    v = pf.normal(np.zeros(germs))
    x = transformed(-0.05 * (v @ v), [LOG])
    assert (x.mean(), x.moment(2)) == pytest.approx((1.1 ** (-germs / 2), 1.2 ** (-germs / 2)), rel=tolerance)


def test_gaussians_and_their_transforms_come_back_exactly():
    table = Transform(0, math.inf, tuple(np.sinh(KNOTS / 3)))
    latent = correlated(2, components=4)
    mean, root, transforms = coordinates(*transformed(latent, [IDENTITY, LOG, LOGISTIC, table]), pf.lognormal(1, 0.5))
    assert transforms == [IDENTITY, LOG, LOGISTIC, table, LOG]
    assert mean == pytest.approx([*latent.mean(), 1])
    np.testing.assert_allclose((root @ root.T)[:4, :4], latent.cov(), atol=1e-14)
    assert (root @ root.T)[4] == pytest.approx([0, 0, 0, 0, 0.25])


@pytest.mark.parametrize("scale", [2.5, -0.3])
@pytest.mark.parametrize("table", [None, tuple(np.exp(KNOTS / 4))])
@pytest.mark.parametrize("ends", [FREE, (1, math.inf), (-math.inf, 1), (1, 3)])
def test_affine_maps_of_a_transform_stay_exact(ends, table, scale):
    latent = pf.normal(0.2, 0.5)
    x = 4 + scale * transformed(latent, [Transform(*ends, table)])
    mean, root, transforms = coordinates(latent, x)
    u = mean[:, None] + root[:, :1] * SCORES
    np.testing.assert_allclose(transforms[1](u[1]), 4 + scale * Transform(*ends, table)(u[0]))


@pytest.mark.parametrize(
    ("prior", "bounds", "law"),
    [
        (stats.uniform(2, 1), FREE, stats.uniform(2, 1)),
        (stats.gamma(0.7), FREE, stats.gamma(0.7)),
        (stats.beta(0.5, 3), FREE, stats.beta(0.5, 3)),
        (stats.t(9), FREE, stats.t(9)),
        (stats.truncnorm(-1, np.inf), FREE, stats.truncnorm(-1, np.inf)),
        (stats.norm(1, 2), (0, math.inf), stats.truncnorm(-0.5, np.inf, 1, 2)),
        (stats.norm(1e-9, 1e-11), (0, 1), stats.truncnorm(-100, 1e11 - 100, 1e-9, 1e-11)),
        (stats.norm(), (4, 5), stats.truncnorm(4, 5)),
        (stats.uniform(0, 4), (-1, 1), stats.uniform(0, 1)),
        (stats.expon(), (-math.inf, 2), stats.truncexpon(2)),
    ],
)
def test_other_marginals_are_tabulated_within_their_support(prior, bounds, law):
    mean, root, (transform,) = gaussian_coordinates([pf.random_variable(prior)], [bounds])
    assert (transform.lower, transform.upper) == pytest.approx(law.support(), abs=1e-12)
    found = transform(mean[0] + root[0, 0] * SCORES)
    np.testing.assert_allclose(found, law.ppf(stats.norm.cdf(SCORES)), atol=1e-4 * law.std())


def test_arbitrary_expansions_use_normal_scores():
    def build():
        a, b, c = pf.normal(), pf.normal(), pf.uniform()
        product = np.abs(np.exp(0.3 * a)) * np.exp(0.4 * b)  # not seen to be a lognormal
        return coordinates(product, a, -np.sinh(0.3 * b), 10**c, c, c + pf.uniform(), pf.normal())

    _, root, transforms = build()
    assert (transforms[0].lower, transforms[0].upper) == (0, math.inf)
    assert transforms[0](SCORES[5:-5]) == pytest.approx(np.exp(0.5 * SCORES[5:-5]), rel=0.02)
    assert (transforms[3].lower, transforms[3].upper) == pytest.approx((1, 10))
    assert (transforms[5].lower, transforms[5].upper) == pytest.approx((0, 2))
    correlation = root @ root.T
    assert correlation[0] == pytest.approx([1, 0.6, -0.8, 0, 0, 0, 0], abs=5e-3)
    assert correlation[3, 4] == pytest.approx(1)
    assert np.abs(correlation[:3, 3:]).max() < 1e-15
    np.testing.assert_array_equal(root, build()[1])
    assert transforms == build()[2]


def test_products_and_quotients_of_lognormals_are_exact_priors():
    a, b = pf.lognormal(1, 0.9), pf.lognormal(-2, 1.2)
    mean, root, transforms = coordinates(3 * a * b, 1 / a, np.sqrt(b) / a**2)
    assert transforms == [LOG] * 3
    assert mean == pytest.approx([math.log(3) - 1, -1, -3])
    loadings = np.array([[0.9, 1.2], [-0.9, 0], [-1.8, 0.6]])
    assert root @ root.T == pytest.approx(loadings @ loadings.T)


def test_constants_and_priors_outside_their_bounds():
    mean, root, (transform,) = gaussian_coordinates([pf.normal(2, 0)], [(0, math.inf)])
    assert (transform(mean[0]), root[0, 0], transform.lower) == pytest.approx((2, 0, 0))
    for prior in (pf.normal(-10, 1), pf.uniform(-2, -1), pf.normal(-1, 0)):
        with pytest.raises(pf.ModelError, match="within its bounds"):
            gaussian_coordinates([prior], [(0, math.inf)])
