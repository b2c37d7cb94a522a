import math

import chaospy
import numpy as np
import pytest
from scipy import stats

import pcefilt as pf

LEVELS = np.array([1e-4, 0.05, 0.5, 0.95, 1 - 1e-4])

SCIPY = [
    stats.norm(1, 2),
    stats.uniform(2, 3),
    stats.gamma(2, 1, 3),
    stats.expon(),
    stats.chi2(3),
    stats.beta(2, 5, -1, 2),
    stats.lognorm(0.3, 1, 2),
    stats.weibull_min(2),
    stats.truncnorm(0, np.inf),
    stats.t(12),
]
CHAOSPY = [
    (chaospy.Normal(1, 2), stats.norm(1, 2)),
    (chaospy.Uniform(2, 5), stats.uniform(2, 3)),
    (chaospy.Gamma(2, 3, 1), stats.gamma(2, 1, 3)),
    (chaospy.Beta(2, 5, -1, 1), stats.beta(2, 5, -1, 2)),
    (chaospy.LogNormal(0, 0.3), stats.lognorm(0.3)),
    (chaospy.Weibull(2), stats.weibull_min(2)),
    (chaospy.Logistic(), stats.logistic()),
]


@pytest.mark.parametrize(("given", "law"), [(law, law) for law in SCIPY] + CHAOSPY)
def test_distributions_keep_their_moments_quantiles_and_density(given, law):
    x = pf.random_variable(given, degree=12)
    assert (x.mean(), x.var(), x.skew(), x.kurtosis()) == pytest.approx(law.stats("mvsk"), rel=1e-3, abs=1e-6)
    assert x.quantile(LEVELS) == pytest.approx(law.ppf(LEVELS), rel=1e-8, abs=1e-12)
    assert x.quantile([0, 1]) == pytest.approx(law.support())
    assert x.pdf(law.ppf(LEVELS)) == pytest.approx(law.pdf(law.ppf(LEVELS)), rel=1e-4)
    assert stats.kstest(x.sample(4000, rng=0), law.cdf).pvalue > 1e-3


def test_classical_distributions_get_their_own_family():
    joint = pf.random_variable(chaospy.J(*(given for given, _ in CHAOSPY[:4])))
    assert [family.name for family in joint.basis.families] == ["hermite", "legendre", "laguerre", "jacobi"]
    assert joint.basis.size == 5


def test_chaospy_supports_are_the_true_ones():
    assert list(pf.random_variable(chaospy.Laplace()).quantile([0, 1])) == [-math.inf, math.inf]
    assert list(pf.random_variable(chaospy.PERT(1, 2, 5)).quantile([0, 1])) == [1, 5]
    assert set(pf.random_variable(chaospy.DiscreteUniform(0, 20)).sample(500, rng=0)) == set(range(21))


def test_joint_distributions():
    covariance = np.array([[0.04, 0.01], [0.01, 0.02]])
    for law in (chaospy.MvNormal([1, 2], covariance), stats.multivariate_normal([1, 2], covariance)):
        assert pf.random_variable(law).cov() == pytest.approx(covariance)
    means = np.exp(np.diag(covariance) / 2)
    lognormal = pf.random_variable(chaospy.MvLogNormal([0, 0], covariance))
    assert lognormal.cov() == pytest.approx(np.outer(means, means) * np.expm1(covariance), rel=1e-5)
    assert pf.random_variable(stats.gamma([1, 4], scale=2)).cov() == pytest.approx(np.diag([4, 16]))


def test_singular_covariance_in_mixed_units():
    root = np.array([[1e-9, 0], [1e9, 2e9], [3e-9, 0], [0, 0]])
    np.testing.assert_allclose(pf.multivariate_normal(np.zeros(4), root @ root.T).cov(), root @ root.T, rtol=1e-12)


def test_the_exact_map_survives_indexing_stacking_and_affine_maps():
    wide = pf.lognormal([0.0, 1.0], 1.0, degree=5)
    assert wide.evaluate(np.full((2, 1), -4.0)).min() < 0
    moved = np.diag([1.0, 2.0]) @ pf.stack([pf.normal(), 3 - wide[::-1][0] / 2])
    law = stats.lognorm(1.0, scale=math.e)
    assert moved[1].quantile(LEVELS) == pytest.approx(6 - law.isf(LEVELS))
    assert moved.sample(200_000, rng=0)[:, 1].max() < 6
    assert moved[1].pdf([5.0, 6.5]) == pytest.approx([law.pdf(1.0), 0], rel=1e-5)
    assert pf.random_variable(stats.gamma(0.05, scale=0.3)).sample(1000, rng=0).min() >= 0


def test_moments_of_the_thesis_example():
    x = pf.RandomVariable.from_hermite([1.4, 0.7, 0.2])
    assert (x.mean(), x.var(), x.skew()) == pytest.approx((1.4, 0.57, 1.515079), abs=1e-6)


@pytest.mark.parametrize("germs", [1, 3, 9])
def test_moments_are_not_truncated(germs):
    square = pf.normal(np.zeros(germs), germs**-0.5, degree=2).sum() ** 2
    assert [square.moment(n) for n in range(6)] == pytest.approx([1, 1, 3, 15, 105, 945])
    assert (square.skew(), square.kurtosis()) == pytest.approx((math.sqrt(8), 12))


def test_moments_of_many_independent_summands():
    v = pf.normal(np.zeros(100))
    assert ((v @ v).skew(), (v @ v).kurtosis()) == pytest.approx(stats.chi2(100).stats("sk"))


def test_quantiles_and_density_of_general_expansions():
    square = pf.normal() ** 2
    assert square.quantile(LEVELS[1:]) == pytest.approx(stats.chi2(1).ppf(LEVELS[1:]), rel=1e-3)
    assert square.pdf([-1, 0.1, 1, 5]) == pytest.approx(stats.chi2(1).pdf([-1, 0.1, 1, 5]), rel=1e-5)
    v = pf.normal(np.zeros(4))
    assert (v @ v).quantile(LEVELS[1:-1]) == pytest.approx(stats.chi2(4).ppf(LEVELS[1:-1]), rel=1e-2)
    assert (v @ v).pdf([-1, 1, 3, 8]) == pytest.approx(stats.chi2(4).pdf([-1, 1, 3, 8]), rel=0.05)


def test_density_far_from_the_origin_and_of_a_discrete_distribution():
    assert (1e9 + pf.uniform()).pdf(1e9 + 0.5) == pytest.approx(1)
    assert (1e9 + pf.lognormal(0, 0.3)).pdf(1e9 + 1) == pytest.approx(stats.lognorm(0.3).pdf(1), rel=1e-5)
    with pytest.warns(pf.AccuracyWarning, match="discrete"):
        pf.random_variable(stats.poisson(30)).pdf(30)


def test_samples_are_joint_and_repeatable():
    def build():
        a, b = pf.normal(1, 0.1), pf.uniform()
        return pf.stack([b, a, a * b])

    draws = build().sample(50, rng=0)
    np.testing.assert_array_equal(draws, build().sample(50, rng=0))
    np.testing.assert_allclose(draws[:, 0] * draws[:, 1], draws[:, 2], atol=1e-14)
    assert build().sample((2, 4)).shape == (2, 4, 3)


def test_sobol_indices_of_the_ishigami_function():
    x, y, z = (pf.uniform(-math.pi, math.pi, degree=14) for _ in range(3))
    r = 0.1 * z**4 * np.sin(x) + 7 * np.sin(y) ** 2 + np.sin(x)
    first, second, joint = (1 + math.pi**4 / 50) ** 2 / 2, 49 / 8, 8 * math.pi**8 / 22500
    variance = first + second + joint
    assert r.sobol() == pytest.approx(np.array([first, second, 0]) / variance, abs=1e-6)
    assert r.sobol(z, x, total=True) == pytest.approx(np.array([joint, first + joint]) / variance, abs=1e-6)
    assert r.sobol(pf.stack([x, z]), pf.normal()) == pytest.approx([1 - second / variance, 0], abs=1e-6)


def test_round_trip_through_chaospy():
    parts = pf.random_variable(chaospy.J(*(given for given, _ in CHAOSPY[:4])))
    x = pf.stack([parts[0] * parts[2] ** 2, parts[1] ** 3 + parts[3] ** 2])
    polynomial, distribution = pf.to_chaospy(x)
    points = distribution.sample(5, seed=0)
    np.testing.assert_allclose(polynomial(*points), x.evaluate(points))
    back = pf.from_chaospy(polynomial, distribution)
    np.testing.assert_allclose(back.evaluate(points), x.evaluate(points))
    assert back.basis.families == x.basis.families


def test_expansion_fitted_to_samples():
    draws = np.exp(np.random.default_rng(0).multivariate_normal([0, 1], [[0.09, 0.04], [0.04, 0.04]], 20_000))
    fitted = pf.from_samples(draws)
    assert fitted.mean() == pytest.approx(draws.mean(axis=0))
    assert fitted.cov() == pytest.approx(np.cov(draws.T), rel=0.01)
    assert fitted.skew() == pytest.approx(stats.skew(draws), rel=0.03)


def test_text_and_latex():
    assert repr(pf.normal(1e9 + 0.5, 0.25)) == "RandomVariable(1000000000.5 ± 0.25, germs=1, terms=2)"
    assert pf.normal(1, 2e-7)._repr_latex_() == r"$1 + 2 \cdot 10^{-7}\,H_{1}(\xi_{1})$"
    assert len(repr(pf.normal(np.zeros(500)))) < 200


def test_a_wide_distribution_warns_only_where_its_series_is_used():
    wide, law = pf.lognormal(0, [0.1, 2.0]), stats.lognorm([0.1, 2.0])
    np.testing.assert_allclose(wide.quantile(stats.norm.cdf(1)), np.exp([0.1, 2.0]))
    assert wide.std() == pytest.approx(law.std())
    assert wide.skew() == pytest.approx(law.stats("s"))
    assert (2 * wide + 1).cov() == pytest.approx(4 * np.diag(law.var()))
    assert (wide + pf.normal()).var() == pytest.approx(law.var() + 1)
    assert (wide * pf.normal()).var() == pytest.approx(law.moment(2))
    assert (np.ones((2, 2)) @ wide).cov() == pytest.approx(np.full((2, 2), law.var().sum()))
    lost = 1 - sum(4**n / math.factorial(n) for n in range(1, 5)) / np.expm1(4)
    with pytest.warns(pf.AccuracyWarning, match=f"loses {lost:.1%}"):
        pf.update(wide, wide[0], 1.0, noise_std=1.0, method=pf.SquareRootUpdate())


def test_format_strings():
    assert f"{pf.normal(10, 1):.3f}" == "10.000 ± 1.000"
    assert f"{pf.normal([1, -2], 0.5):+.1e}" == "[+1.0e+00 ± 5.0e-01, -2.0e+00 ± 5.0e-01]"
    assert f"{pf.normal()}" == repr(pf.normal())


def test_a_plot_shows_the_density_and_single_values():
    from matplotlib.figure import Figure

    axes = np.maximum(pf.normal(), -1).plot(axes=Figure().add_subplot())
    (x, density), atom = axes.lines[0].get_data(), axes.lines[1].get_xydata()
    assert density[x > -0.99] == pytest.approx(stats.norm.pdf(x[x > -0.99]), rel=1e-4)
    assert atom[0] == pytest.approx([-1, stats.norm.sf(1)], abs=1e-3)
