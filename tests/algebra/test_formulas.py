import copy
import math
import pickle
import threading

import numpy as np
import pytest
import static_problems
from scipy import integrate, stats

import pcefilt as pf
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.copies import independent_copy
from pcefilt.algebra.functions import from_function
from pcefilt.algebra.series import chains
from pcefilt.algebra.series.expansion import exact_values

LEVELS = np.array([1e-3, 0.025, 0.5, 0.975, 0.999])


@pytest.mark.parametrize(
    "name",
    [
        "Ishigami",
        "piston",
        "borehole",
        "maximum of ten",
        "switch",
        "40 yearly returns",
        "100 steps of growth",
        "reciprocal of 45 summands",
        "logistic map, 40 steps",
    ],
)
def test_static_problems(name):
    problem = static_problems.PROBLEMS[name]
    (mean, std, *_), _ = static_problems.reference(problem, exponent=14, batches=4)
    y = static_problems.solve(problem)
    assert (y.mean(), y.std()) == pytest.approx((mean, std), abs=0.01 * std)


def test_products_and_reciprocals_of_lognormals():
    assert (1 / pf.lognormal(0, 1)).quantile(LEVELS) == pytest.approx(stats.lognorm(1).ppf(LEVELS))
    product = pf.lognormal(0, 0.7) * pf.lognormal(0, 0.7)
    assert product.quantile(LEVELS) == pytest.approx(stats.lognorm(0.7 * 2**0.5).ppf(LEVELS))
    assert (pf.lognormal(0, 1) + pf.lognormal(0, 1.5)).sample(100_000, rng=0).min() > 0


@pytest.mark.parametrize(
    "operation",
    [
        lambda x: x @ x.T / x.sum(axis=1),
        lambda x: np.arange(24.0).reshape(3, 4, 2) @ x,
        lambda x: x @ np.arange(24.0).reshape(2, 3, 4),
        lambda x: np.arange(2.0) @ x - x[0] ** 3,
        lambda x: np.arange(6.0).reshape(2, 3) @ x[1],
        lambda x: x[1] @ np.arange(6.0).reshape(3, 2),
        lambda x: np.log(x + x[0, 0]) * np.sqrt(x[::-1]) - 2**-x,
        lambda x: np.arange(36.0).reshape(2, 18) @ (x.reshape(-1, 1) + np.arange(3) * x[0]).reshape(-1),
    ],
)
def test_operations_on_formulas_agree_with_numpy_at_every_point(operation):
    latent = pf.normal(np.zeros(3))
    x, points = np.exp(pf.stack([latent, latent[::-1] / 2])), np.random.default_rng(0).normal(0, 2, (3, 5))
    expected = [operation(np.exp([point, point[::-1] / 2])) for point in points.T]
    np.testing.assert_allclose(exact_values(operation(x), latent.germs, points), np.stack(expected, axis=-1))


def test_exact_series_carry_no_formula():
    x = pf.normal(np.zeros(3))
    results = [np.eye(3) @ (x - 2 * x[::-1]), x * x, np.log(pf.lognormal()), pf.stack([x[0], pf.lognormal()])[0]]
    assert all(result._formulas is None for result in results)


def test_covariances_and_higher_moments_come_from_the_function():
    covariance = np.array([[1.5, -0.9], [-0.9, 1.0]])
    latent = pf.multivariate_normal([0, 0], covariance)
    x, means = np.exp(latent), np.exp(np.diag(covariance) / 2)
    assert x.cov() == pytest.approx(np.outer(means, means) * np.expm1(covariance), rel=1e-5)
    assert pf.cov(x, latent) == pytest.approx(means[:, None] * covariance, rel=1e-5)
    assert pf.stack([x[0], 3 - 2 * x[0], pf.lognormal()]).corr()[0] == pytest.approx([1, -1, 0])
    folded = abs(pf.normal(0.3, 1))
    assert (folded.skew(), folded.kurtosis()) == pytest.approx(stats.foldnorm(0.3).stats("sk"), rel=1e-5)


def test_sums_over_a_lognormal_field():
    points = np.linspace(0, 1, 60)
    covariance = np.exp(-np.abs(points[:, None] - points) / 0.3)
    field = pf.random_field(points, covariance, kind="lognormal", variance_kept=1.0)
    expected, running = math.e * np.expm1(covariance), np.tri(60)
    assert field.cov() == pytest.approx(expected)
    assert np.cumsum(field).var() == pytest.approx(np.diag(running @ expected @ running.T))


def test_what_cancels_has_no_variance():
    x = pf.uniform(1, 2)
    assert (np.exp(np.log(x)) - x).std() < 1e-15


@pytest.mark.parametrize(
    "build",
    [
        lambda: np.tan(pf.normal(1, 0.3)),
        lambda: np.tan(pf.normal(1, 0.2) + pf.uniform() * pf.uniform()),
        lambda: np.exp(0.3 * pf.normal() ** 2),
        lambda: pf.random_variable(stats.cauchy()),
        lambda: pf.random_variable(stats.t(2)) + pf.normal(),
        lambda: pf.uniform() ** -0.6,
    ],
)
def test_a_variance_that_does_not_exist_warns(build):
    x = build()
    with pytest.warns(pf.AccuracyWarning, match="did not converge"):
        x.std()
    assert np.isfinite(x.quantile(0.5))


def test_a_mean_can_exist_without_a_variance():
    assert pf.random_variable(stats.pareto(1.9)).mean() == pytest.approx(1.9 / 0.9, rel=1e-4)


def test_a_long_loop_stays_right_and_pickles():
    k, x = pf.normal(0.9, 0.01), pf.normal(1.0, 0.1)
    for _ in range(1500):
        x = x * k + 1
    limit = 1 / (1 - stats.norm(0.9, 0.01).ppf([0.05, 0.95]))
    for each in (x, pickle.loads(pickle.dumps(x)), copy.deepcopy(x)):
        assert each.quantile([0.05, 0.95]) == pytest.approx(limit, rel=1e-4)


def test_a_smooth_loop_is_condensed():
    k, x = pf.normal(1.0, 1e-4), pf.normal(1.0, 0.1)
    for _ in range(2500):
        x = x * k + 0.0
    assert len(pickle.dumps(x)) < 30_000
    assert x.mean() == pytest.approx(stats.norm(1.0, 1e-4).expect(lambda k: k**2500, lb=0.999, ub=1.001))


def test_a_chain_past_the_memory_limit_is_cut_and_says_so(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_BYTES", 50_000)
    x = pf.uniform(0.1, 0.9)
    for _ in range(100):
        x = np.sin(np.pi * x)
    assert x._formulas[()].size <= 50_000
    with pytest.warns(pf.AccuracyWarning, match="very long chain"):
        x.std()


def test_a_long_chain_is_checked_for_its_domain_when_it_is_evaluated():
    k, x = pf.normal(1, 0.001), pf.normal(1, 1)
    for _ in range(50):
        x = x * k
    with pytest.raises(pf.ModelError, match=r"ill-defined.*0\.16"):
        np.sqrt(x).mean()


def test_a_lambda_keeps_the_loop_variable_that_it_was_made_with():
    x, floors = pf.normal(), []
    for level in (0.0, 1.0):
        floors.append(pf.apply(lambda value: max(value, level), x))  # noqa: B023
    floors = pickle.loads(pickle.dumps(floors))
    assert [each.quantile(0.01) for each in floors] == [0.0, 1.0]


def test_a_function_that_changes_or_cannot_be_pickled_falls_back_on_its_series():
    settings, lock = {"floor": 0.0}, threading.Lock()
    changed = pf.apply(lambda value: abs(value) + settings["floor"], pf.normal())
    settings["floor"] = 5.0
    locked = pickle.loads(pickle.dumps(pf.apply(lambda value: lock and abs(value), pf.normal())))
    for x in (changed, locked):
        with pytest.warns(pf.AccuracyWarning, match="has changed or could not be pickled"):
            assert x.mean() == pytest.approx(math.sqrt(2 / math.pi), rel=1e-4)
    smooth = pickle.loads(pickle.dumps(pf.apply(lambda value: lock and math.exp(value), pf.normal(0, 0.1))))
    assert smooth.std() == pytest.approx(stats.lognorm(0.1).std())


def two_modes(points):
    """With probability 0.3 the two rates swap."""
    fast, slow = np.exp(0.05 * points[1]), 0.2 * np.exp(0.05 * points[2])
    return np.where(points[0] < stats.norm.ppf(0.3), [slow, fast], [fast, slow])


def test_a_function_of_the_germs_shows_both_modes():
    rates = from_function(two_modes, pf.normal(np.zeros(3)).germs, (2,))
    ratio, modes = rates[0] / rates[1], stats.lognorm(0.05 * 2**0.5, scale=[0.2, 5.0])
    assert ratio.quantile([0.15, 0.65]) == pytest.approx([0.2, 5.0], rel=1e-3)
    assert ratio.cdf(1.0) == pytest.approx(0.3, abs=1e-4)
    assert ratio.mean() == pytest.approx(modes.mean() @ [0.3, 0.7], rel=1e-3)
    grid = np.array([0.18, 0.2, 0.22, 0.5, 2.0, 4.5, 5.0, 5.5])
    assert ratio.pdf(grid) == pytest.approx(modes.pdf(grid[:, None]) @ [0.3, 0.7], rel=0.05, abs=1e-3)
    assert np.mean(pickle.loads(pickle.dumps(ratio)).sample(4000, rng=0) < 1) == pytest.approx(0.3, abs=0.03)


def test_a_prior_with_two_modes_keeps_its_gap():
    rate = from_function(two_modes, pf.normal(np.zeros(3)).germs, (2,))[0]
    _, _, (transform,) = gaussian_coordinates([rate], [(0, 9)])
    values = transform(stats.norm.ppf((np.arange(1000) + 0.5) / 1000))
    assert (np.mean(values < 0.25), np.mean(values > 0.8)) == pytest.approx((0.3, 0.7), abs=0.03)


def test_a_function_of_the_germs_takes_a_ready_series():
    x = pf.normal()
    y = from_function(lambda points: np.sign(points[0]) + points[0], x.germs, series=x * (1 + math.sqrt(2 / math.pi)))
    assert y.basis.size == 2
    assert y.var() == pytest.approx(2 + 2 * math.sqrt(2 / math.pi), rel=1e-4)
    assert y.pdf([-1.5, 0.0, 0.9, 1.1]) == pytest.approx([stats.norm.pdf(0.5), 0, 0, stats.norm.pdf(0.1)], abs=1e-5)
    with pytest.raises(pf.ModelError, match="must return the shape"):
        from_function(lambda points: points, x.germs, (2,))


def test_the_density_of_several_germs_has_sharp_edges():
    x = np.where(pf.normal() > 0, pf.uniform(0, 1), pf.uniform(2, 4))
    assert x.pdf([0.01, 0.99, 1.02, 1.98, 2.02, 3.98]) == pytest.approx([0.5, 0.5, 0, 0, 0.25, 0.25], abs=0.02)
    assert integrate.trapezoid(x.pdf(grid := np.linspace(-1, 5, 2001)), grid) == pytest.approx(1, abs=5e-3)


def test_a_long_chain_can_be_copied():
    x = pf.normal()
    for _ in range(600):
        x = np.sin(x) * 1.01
    copy = independent_copy(x)
    assert set(copy.germs).isdisjoint(x.germs)
    assert copy.sample(5, rng=0) == pytest.approx(x.sample(5, rng=0))
