"""`pf.update` without a method, against closed forms and grids."""

import pickle

import numpy as np
import pytest
from grids import Grid, points
from scipy import stats

import pcefilt as pf


def assert_matches(variable, grid, values, tolerance=0.05):
    std = grid.std(values)
    assert variable.mean() == pytest.approx(grid.mean(values), abs=tolerance * std)
    assert variable.std() == pytest.approx(std, rel=tolerance)
    assert grid.distance(points(variable), values) < tolerance


def by_update(forward, prior, z, **options):
    return pf.update(prior, forward(prior), z, **options)


def as_black_box(forward, prior, z, **options):
    return pf.invert(forward, prior, z, propagator=pf.Quadrature(), **options)


every_way = pytest.mark.parametrize("solve", [by_update, pf.invert, as_black_box])


def test_a_uniform_prior_gives_a_truncated_normal():
    x = pf.uniform(0, 1)
    posterior = pf.update(x, x, 1.2, noise_std=0.1)
    exact = stats.truncnorm(-12, -2, 1.2, 0.1)
    assert (posterior.mean(), posterior.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.01 * exact.std())
    assert posterior.quantile(1.0) <= 1
    assert pickle.loads(pickle.dumps(posterior)).mean() == posterior.mean()


@pytest.mark.parametrize(
    ("law", "sensor", "z", "noise_std", "span"),
    [
        (stats.lognorm(0.5), lambda x: x, 1.0, 0.01, (0.9, 1.1)),
        (stats.lognorm(3), lambda x: x, 50.0, 1.0, (40, 60)),
        (stats.gamma(2), np.sqrt, 0.3, 0.2, (0, 4)),
        (stats.norm(0, 1), np.abs, 0.5, 0.3, (-4, 4)),
    ],
)
def test_a_scalar_matches_a_grid(law, sensor, z, noise_std, span):
    x = pf.random_variable(law)
    grid = Grid(lambda x: law.logpdf(x) + stats.norm.logpdf(z, sensor(x), noise_std), x=np.linspace(*span, 8001))
    assert_matches(pf.update(x, sensor(x), z, noise_std=noise_std), grid, grid.values["x"])


@every_way
def test_both_roots_are_kept(solve):
    posterior = solve(lambda p: p**2, pf.normal(1, 1), 0.5, noise_std=0.02)
    grid = Grid(lambda p: stats.norm.logpdf(p, 1) + stats.norm.logpdf(0.5, p**2, 0.02), p=np.linspace(-1, 1, 8001))
    assert_matches(posterior, grid, grid.values["p"])


@every_way
@pytest.mark.parametrize(
    ("noise", "z", "span"),
    [
        (stats.uniform(-0.5, 1), [0.52, 1.45, 1.4, 1.3, 1.35, 1.2], (0.9, 1.1)),
        (stats.expon(0, 0.5), [1.3, 1.1, 2.4, 1.6], (-1, 1.2)),
        (stats.laplace(0, 0.1), [1.0, 1.1, 0.95, 2.0, 1.02], (0, 2)),
        (stats.cauchy(0, 0.1), [1.0, 1.1, 0.95, 30.0, 1.02], (-1, 3)),
    ],
    ids=["uniform", "one-sided", "laplace", "cauchy"],
)
def test_the_noise_counts_with_its_density(solve, noise, z, span):
    def log_density(c):
        return stats.norm.logpdf(c, 0, 100) + noise.logpdf(np.subtract.outer(z, c)).sum(axis=0)

    posterior = solve(lambda c: c * np.ones(len(z)), pf.normal(0, 100), z, noise=noise)
    grid = Grid(log_density, c=np.linspace(*span, 8001))
    assert_matches(posterior, grid, grid.values["c"])


def test_bounded_noise_leaves_a_polygon_for_a_line_and_an_interval_for_each_root():
    times = np.linspace(-1, 1, 12)
    z = 1 + 2 * times + np.random.default_rng(0).uniform(-0.5, 0.5, 12)
    line = pf.normal([0, 0], 10)
    posterior = pf.update(line, line[0] + line[1] * times, z, noise=pf.uniform(-0.5, 0.5))

    def log_density(a, b):
        is_possible = np.all(np.abs(z - a[..., None] - b[..., None] * times) < 0.5, axis=-1)
        return np.where(is_possible, -(a**2 + b**2) / 200, -np.inf)

    grid = Grid(log_density, a=np.linspace(0.5, 1.5, 500), b=np.linspace(1, 3, 500))
    assert_matches(posterior[0], grid, grid.values["a"])
    assert_matches(posterior[1], grid, grid.values["b"])

    x = pf.normal(0.5, 1)
    roots = pf.update(x, x**2, 1.0, noise=pf.uniform(-0.01, 0.01))
    assert (roots > 0).probability() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.01)


@pytest.mark.parametrize("solve", [by_update, pf.invert])
def test_readings_that_the_noise_rules_out_warn(solve):
    with pytest.warns(pf.AccuracyWarning, match="No value was found"):
        solve(lambda c: c * np.ones(2), pf.normal(0, 1), [0.0, 1.1], noise=pf.uniform(-0.5, 0.5))


@pytest.mark.parametrize("solve", [by_update, pf.invert])
def test_noise_without_a_density_warns(solve):
    shared = pf.uniform(-1, 1) + pf.normal([0, 0], 0.1)
    for noise in (shared, stats.poisson(2)):
        with pytest.warns(pf.AccuracyWarning, match="only its mean and covariance"):
            solve(lambda c: c * np.ones(2), pf.normal(0, 1), [0.0, 0.1], noise=noise)


def test_a_measured_value_may_have_any_distribution():
    x = pf.normal(0, 1)
    posterior = pf.update(x, x, pf.uniform(1, 3))
    exact = stats.truncnorm(1, 3)
    assert (posterior.mean(), posterior.std()) == pytest.approx((exact.mean(), exact.std()), abs=0.01)

    def log_density(x):
        return stats.norm.logpdf(x) + np.log(stats.norm.cdf(3, x, 0.5) - stats.norm.cdf(1, x, 0.5))

    grid = Grid(log_density, x=np.linspace(-2, 5, 4001))
    assert_matches(pf.update(x, x, pf.uniform(1, 3), noise_std=0.5), grid, grid.values["x"])


def test_each_sensor_may_have_its_own_noise_and_be_missing():
    x = pf.normal(0, 1)
    noise = pf.stack([pf.uniform(-1, 1), pf.uniform(-9, 9), pf.normal(0, 1)])
    posterior = pf.update(x, x * np.ones(3), [1.0, np.nan, 0.0], noise=noise)
    assert posterior.mean() == pytest.approx(stats.truncnorm(0, 2 * 2**0.5, 0, 0.5**0.5).mean(), abs=0.01)


def test_a_linear_gaussian_update_is_the_square_root_update():
    x = pf.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    posterior = pf.update(x, x[0], 2.0, noise_std=1.0)
    by_name = pf.update(x, x[0], 2.0, noise_std=1.0, method=pf.SquareRootUpdate())
    np.testing.assert_array_equal(posterior.coefficients, by_name.coefficients)


@pytest.mark.parametrize("noise_std", [0.0, 1.0])
def test_any_function_of_a_measured_gaussian_is_exact(noise_std):
    u = pf.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])
    other = pf.uniform(0, 1)
    posterior = pf.update(pf.stack([np.exp(u[1]), u[1] ** 2, other]), u[0], 2.0, noise_std=noise_std)
    gain = 0.5 / (1 + noise_std**2)
    mean = 2 * gain
    variance = 1 - 0.5 * gain
    np.testing.assert_allclose(posterior.mean(), [np.exp(mean + variance / 2), mean**2 + variance, 0.5], rtol=1e-6)
    assert posterior[0].quantile(0.9) == pytest.approx(stats.lognorm(variance**0.5, scale=np.exp(mean)).ppf(0.9))
    assert (posterior[2] - other).std() == 0


def test_what_else_the_prediction_depends_on_is_integrated_out():
    x = pf.uniform(0, 2)
    posterior = pf.update(x, x * pf.lognormal(0, 0.3), 1.5, noise_std=0.1)

    def log_density(x, u):
        return stats.norm.logpdf(u, 0, 0.3) + stats.norm.logpdf(1.5, x * np.exp(u), 0.1)

    grid = Grid(log_density, x=np.linspace(0.001, 1.999, 1000), u=np.linspace(-2, 2, 400))
    assert_matches(posterior, grid, grid.values["x"])


def test_a_field_in_many_germs_takes_curved_sensors_in_turn():
    positions = np.linspace(0, 1, 100)
    cov = np.exp(-np.abs(np.subtract.outer(positions, positions)) / 0.5)
    field = pf.multivariate_normal(np.zeros(100), cov)
    readings = {10: 2.0, 40: 0.5}
    for place, z in readings.items():
        field = pf.update(field, np.exp(field[place]), z, noise_std=0.3)

    measured = cov[np.ix_([10, 40], [10, 40])]

    def log_density(a, b):
        prior = stats.multivariate_normal([0, 0], measured).logpdf(np.stack([a, b], axis=-1))
        return prior + stats.norm.logpdf(2.0, np.exp(a), 0.3) + stats.norm.logpdf(0.5, np.exp(b), 0.3)

    grid = Grid(log_density, a=np.linspace(-2, 2, 400), b=np.linspace(-5, 2, 400))
    assert_matches(field[40], grid, grid.values["b"])
    weights = np.linalg.solve(measured, cov[[10, 40], 70])
    kriged = weights[0] * grid.values["a"] + weights[1] * grid.values["b"]
    assert field[70].mean() == pytest.approx(grid.mean(kriged), abs=0.02)
    assert field[70].var() == pytest.approx(grid.std(kriged) ** 2 + 1 - weights @ cov[[10, 40], 70], rel=0.03)


def test_a_lognormal_field_matches_a_grid_away_from_its_sensor():
    modes = 0.4 * np.cos(np.pi * np.outer(np.linspace(0, 1, 80), range(3)))
    field = np.exp(modes @ pf.normal(np.zeros(3), 1.0))
    posterior = pf.update(field, field[0], 2.0, noise_std=0.3)
    std = np.linalg.norm(modes[0])
    grid = Grid(
        lambda a, b: stats.norm.logpdf(a, 0, std) + stats.norm.logpdf(b) + stats.norm.logpdf(2, np.exp(a), 0.3),
        a=np.linspace(-2, 2, 400),
        b=np.linspace(-6, 6, 400),
    )
    slope = modes[60] @ modes[0] / std**2
    rest = np.linalg.norm(modes[60] - slope * modes[0])
    assert_matches(posterior[60], grid, np.exp(slope * grid.values["a"] + rest * grid.values["b"]))


def test_independent_parts_are_updated_one_by_one():
    shares = pf.uniform(np.zeros(3), 1)
    rate = pf.lognormal(0, 1)
    x = pf.stack([shares[0], rate, shares[1], 7.0, shares[2]])
    posterior = pf.update(x, pf.stack([shares[2], np.log(rate), 3.0, shares[0]]), [1.0, 2.0, 3.0, 0.0], noise_std=0.1)
    half_normal = 0.1 * (2 / np.pi) ** 0.5
    rate_mean = np.exp((2 + 0.01 / 2) / 1.01)
    np.testing.assert_allclose(posterior.mean(), [half_normal, rate_mean, 0.5, 7, 1 - half_normal], atol=1e-3)
    assert (posterior[2] - shares[1]).std() == 0


def test_a_loop_of_updates_gives_the_posterior_of_all_readings():
    times = np.linspace(0.2, 3, 4)
    z = np.exp(-0.7 * times) + 0.1 * np.random.default_rng(0).standard_normal(4)
    rate = pf.lognormal(0, 1)
    for time, reading in zip(times, z, strict=True):
        rate = pf.update(rate, np.exp(-rate * time), reading, noise_std=0.1)

    def log_density(k):
        return stats.lognorm(1).logpdf(k) + stats.norm.logpdf(z, np.exp(-np.outer(k, times)), 0.1).sum(axis=1)

    grid = Grid(log_density, k=np.linspace(0.01, 3, 4001))
    assert_matches(rate, grid, grid.values["k"])


def test_a_loop_with_process_noise_matches_a_filter_on_a_grid_and_gathers_no_germs():
    axis = np.linspace(-4, 6, 1001)
    density = stats.norm.pdf(axis, 1, 0.5)
    x = pf.normal(1, 0.5)
    for z in [2.5, 3.5, 2.0]:
        x = x + pf.normal(0, 0.3)
        x = pf.update(x, np.exp(x), z, noise_std=0.5)
        density = stats.norm.pdf(axis[:, None], axis, 0.3) @ density * stats.norm.pdf(z, np.exp(axis), 0.5)
    assert len(x.germs) == 2
    assert_matches(x, Grid(lambda x: np.log(density + 1e-300), x=axis), axis)


def test_a_discrete_prior_stays_discrete():
    count = pf.random_variable(stats.poisson(4))
    posterior = pf.update(count, count, 5.5, noise_std=0.15)
    assert posterior.cdf([4.5, 5.2, 5.8, 6.5]) == pytest.approx([0, 0.6, 0.6, 1], abs=0.02)


@pytest.mark.parametrize(
    ("prior", "sensor", "z", "root"),
    [(pf.uniform(0, 1), lambda x: x, 0.3, 0.3), (pf.lognormal(0, 1), np.sqrt, 2, 4), (pf.normal(1, 1), np.exp, 1, 0)],
)
def test_a_perfect_sensor_solves_the_equation(prior, sensor, z, root):
    posterior = pf.update(prior, sensor(prior), z, noise_std=0)
    assert (posterior.mean(), posterior.std()) == pytest.approx((root, 0), abs=1e-5)


def test_a_perfect_sensor_warns_where_it_leaves_a_curve_or_two_roots():
    x = pf.lognormal([0, 0], 0.5)
    with pytest.warns(pf.AccuracyWarning, match="without noise"):
        total = pf.update(x, x.sum(), 3.0, noise_std=0).sum()
    assert (total.mean(), total.std()) == pytest.approx((3, 0), abs=1e-9)
    u = pf.normal(0.5, 1)
    with pytest.warns(pf.AccuracyWarning, match="two modes"):
        assert pf.update(u, u**2, 1.0, noise_std=0).mean() == pytest.approx(1, abs=1e-4)


def test_too_many_unknowns_or_too_few_runs_warn():
    x = pf.uniform(np.zeros(80), 1)
    with pytest.warns(pf.AccuracyWarning, match="80 unknowns"):
        posterior = pf.update(x, x.sum(), 45.0, noise_std=1.0)
    assert posterior.sum().mean() == pytest.approx(40 + 5 * 80 / 92)
    with pytest.warns(pf.AccuracyWarning, match="max_runs"):
        pf.update(x[0], x[0], 1.2, noise_std=0.1, method=pf.FullBayes(max_runs=300))


def test_the_density_of_a_posterior_at_nodes_is_smooth():
    x = pf.lognormal(np.zeros(6), 1.0)
    posterior = pf.update(x, np.log(x) + 1e-9 * x[:2].sum(), np.zeros(6), noise_std=0.3)
    exact = stats.lognorm((1 + 0.3**-2) ** -0.5)
    places = exact.ppf(np.linspace(0.05, 0.95, 50))
    np.testing.assert_allclose(posterior.pdf(places), np.tile(exact.pdf(places), (6, 1)).T, rtol=0.06)


def test_that_density_keeps_a_gap_and_an_edge():
    x = pf.normal(1, 1)
    places = np.array([-0.72, -0.707, -0.69, 0.0, 0.69, 0.707, 0.72])
    axis = np.linspace(-1, 1, 8001)
    density = stats.norm.pdf(axis, 1) * stats.norm.pdf(0.5, axis**2, 0.02)
    expected = np.interp(places, axis, density / np.trapezoid(density, axis))
    np.testing.assert_allclose(pf.update(x, x**2, 0.5, noise_std=0.02).pdf(places), expected, rtol=0.1, atol=0.01)

    share = pf.uniform(0, 1)
    places = np.array([0.9, 0.95, 0.995, 1.01])
    expected = stats.truncnorm(-12, -2, 1.2, 0.1).pdf(places)
    np.testing.assert_allclose(pf.update(share, share, 1.2, noise_std=0.1).pdf(places), expected, rtol=0.05)


@pytest.mark.parametrize("forward", [lambda x: x, np.exp], ids=["exact", "at nodes"])
def test_a_posterior_is_not_mixed_with_its_prior(forward):
    a, b, untouched = pf.normal(np.zeros(3))
    prior = pf.stack([a + b, a - b, untouched])
    first = pf.update(prior, forward(prior[0]), 1.0, noise_std=0.5)
    second = pf.update(first, forward(first[1]), 1.0, noise_std=0.5)
    other = pf.update(prior, forward(prior[0]), 2.0, noise_std=0.5)
    for posterior, stranger in [
        (first, prior),
        (first, b),
        (second, a),
        (second, first),
        (first, other),
        (second, other),
    ]:
        with pytest.raises(pf.ModelError, match="rest on different data"):
            posterior - stranger
    with pytest.raises(pf.ModelError, match="from the latest posterior"):
        pf.update(first, forward(prior[1]), 1.0, noise_std=0.5)
    assert pf.cov(second, untouched) == pytest.approx([0, 0, 1], abs=1e-9)
    assert second.var()[0] == pytest.approx(second.var()[1], rel=0.02)


def test_variables_that_are_given_one_gaussian_measurement_are_jointly_right():
    a = pf.normal()
    b = pf.normal()
    first, second = (pf.update(each, a + b, 3.0, noise_std=1.0) for each in (a, b))
    assert pf.cov(first, second) == pytest.approx(-1 / 3)


def test_a_later_condition_does_not_undo_an_update():
    a = pf.normal()
    positive = a.given(a > 0)
    posterior = pf.update(positive, positive, 1.0, noise_std=0.1)
    assert posterior.given(posterior < 2).std() == pytest.approx(0.0995, rel=0.02)
    with pytest.raises(pf.ModelError, match="no joint distribution"):
        posterior.given(a < 2)


def test_an_inversion_is_not_mixed_with_its_prior_but_counts_as_independent_of_another():
    prior = pf.normal()
    first, second = (pf.invert(lambda x: x, prior, z, noise_std=1.0) for z in (1.0, 2.0))
    assert (first - second).var() == pytest.approx(1.0)
    with pytest.raises(pf.ModelError, match="rest on different data"):
        first - prior
