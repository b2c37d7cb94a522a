"""Noise laws, limits, error bars and totals, against SciPy's distributions on dense grids."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from scipy.integrate import solve_ivp

import pcefilt as pf
from pcefilt.filters.matching import match
from pcefilt.modelling.noise_laws import NORMAL, Symmetric

x, k, a, phi = sp.symbols("x k a phi")
TIMES = np.arange(1.0, 21.0) / 2
PRIOR, RATES = {x: 40.0, k: pf.normal(0.35, 0.08)}, np.linspace(0.05, 0.9, 8501)
SCALE = 1.5
LAWS = {
    NORMAL: lambda mean, scale=SCALE: stats.norm(mean, scale),
    pf.StudentT(3): lambda mean, scale=SCALE: stats.t(3, mean, scale),
    pf.Laplace(): lambda mean, scale=SCALE: stats.laplace(mean, scale),
    pf.Poisson(): lambda mean, scale=None: stats.poisson(mean),
    pf.NegativeBinomial(6): lambda mean, scale=None: stats.nbinom(6, 6 / (6 + mean)),
}
EACH_LAW = pytest.mark.parametrize("law", LAWS, ids=repr)
FILTERS = [pf.GaussNewton(), pf.GaussNewton(compiled=False), pf.Filter(), pf.EnSRF(400), pf.EnKF(2000)]


def decay(**options):
    return pf.Model({x: -k * x}, observe={"y": pf.Sensor(x, **options)})


def noise_of(law):
    return {} if law.is_count else {"noise_std": SCALE}


def level_of(law):
    return law.level if law.is_count else SCALE


def log_terms(law, z, distribution, limits=(-np.inf, np.inf)):
    density = distribution.logpmf(z) if law.is_count else distribution.logpdf(z)
    above = distribution.logsf(limits[1] - law.is_count)
    return np.where(z <= limits[0], distribution.logcdf(limits[0]), np.where(z >= limits[1], above, density))


def on_grid(grid, log_density):
    """The mean, the std and the log of the integral."""
    weights = np.exp(log_density - log_density.max())
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return mean, std, log_density.max() + np.log(weights.sum() * (grid[1] - grid[0]))


def rate_given(terms):
    return on_grid(RATES, terms.sum(axis=1) + stats.norm(0.35, 0.08).logpdf(RATES))


def assert_matches(result, expected, tolerance, name="k"):
    mean, std, evidence = expected
    assert result.final[name].mean() == pytest.approx(mean, abs=tolerance * std)
    assert result.final[name].std() == pytest.approx(std, rel=tolerance)
    assert result.log_likelihood == pytest.approx(evidence, abs=2 * tolerance)


def decay_data(law, limits):
    z = LAWS[law](40 * np.exp(-0.3 * TIMES)).rvs(random_state=1).astype(float)
    terms = log_terms(law, z, LAWS[law](40 * np.exp(-np.outer(RATES, TIMES))), limits)
    return pd.DataFrame({"y": z}, TIMES), rate_given(terms)


@EACH_LAW
def test_a_law_is_scipys(law):
    z, means, level = np.array([[0.0], [1], [4], [30]]), np.array([0.3, 5.0, 22.0]), level_of(law)
    known = LAWS[law](means)
    np.testing.assert_allclose(law.log_density(z, means, level), log_terms(law, z, known), rtol=1e-10)
    np.testing.assert_allclose(np.exp(law.log_tail(z, means, level, -1)), known.cdf(z), rtol=1e-9)
    np.testing.assert_allclose(np.exp(law.log_tail(z, means, level, 1)), known.sf(z - law.is_count), rtol=1e-9)
    np.testing.assert_allclose(law.variance(means, level), known.var())
    shares = np.array([1e-4, 0.6, 0.999])
    found = law.quantiles(shares, means[:, None], np.full((3, 1), level))
    np.testing.assert_allclose(found, known.ppf(shares), atol=1e-6)


@EACH_LAW
def test_the_matched_gaussian_gives_the_moments_and_the_evidence_of_the_exact_update(law):
    rng = np.random.default_rng(0)
    for side in (0, 0, 0, -1, -1, 1, 1):
        mean, std = 10 ** rng.uniform(0.5, 2), 10 ** rng.uniform(-1, 1.3)
        z = max(round(mean + 2 * np.hypot(std, SCALE) * rng.normal()), 1)
        grid, limits = mean + std * np.linspace(-12, 12, 20001), {0: (-1, np.inf), -1: (z, np.inf), 1: (-1, z)}[side]
        terms = log_terms(law, z, LAWS[law](np.maximum(grid, 1e-12) if law.is_count else grid), limits)
        expected = on_grid(grid, terms + stats.norm(mean, std).logpdf(grid))
        found = match(law, z, side, level_of(law), mean, std**2)
        gain = std**2 / (std**2 + found.variance)
        assert mean + gain * found.difference == pytest.approx(expected[0], abs=1e-3 * expected[1])
        assert std * np.sqrt(1 - gain) == pytest.approx(min(expected[1], std), rel=0.011)
        gaussian = stats.norm(0, np.sqrt(std**2 + found.variance)).logpdf(found.difference)
        assert gaussian + found.log_excess == pytest.approx(expected[2], abs=1e-3)


@EACH_LAW
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (6, 25)])
def test_the_posterior_is_that_of_the_exact_likelihood(law, limits):
    (data, expected), model = decay_data(law, limits), decay(noise=law, limits=limits)
    result = pf.smooth(model, PRIOR, data, t0=0, **noise_of(law))
    assert result.check.verified
    assert_matches(result, expected, 0.03 if result.check.effective_nodes else 0.1)
    assert_matches(pf.assimilate(model, PRIOR, data, t0=0, **noise_of(law)), expected, 0.5)  # as docs/sensors.md


@pytest.mark.parametrize("method", [*FILTERS, pf.KalmanFilter(), pf.Filter(pf.PolynomialUpdate())], ids=repr)
def test_no_filter_takes_a_censored_reading_as_exact(method):
    model, grid = pf.Model({x: 0}, observe={"y": x}), np.linspace(-8, 8, 16001)
    expected = on_grid(grid, stats.norm.logpdf(grid) + stats.norm(grid, 0.2).logcdf(0.5))
    result = pf.assimilate(model, {x: pf.normal()}, pd.DataFrame({"y": ["<0.5"]}), noise_std=0.2, method=method)
    assert_matches(result, expected, 0.05, "x")


@pytest.mark.parametrize("diffusion", [{}, {x: 0.5}])
def test_the_twins_agree(diffusion):
    sensors = {
        "count": pf.Sensor(x + 3, noise=pf.NegativeBinomial(6)),
        "robust": pf.Sensor(x**2 / 40, noise=pf.StudentT(3), limits=(2, None)),
        "plain": x,
    }
    model, noise = pf.Model({x: -k * x}, observe=sensors, diffusion=diffusion), {"robust": 1.0, "plain": "bar"}
    data = model.simulate(PRIOR, TIMES[:12:2], t0=0, noise_std=noise, inputs={"bar": 4.0}, rng=0)
    data.iloc[2, 0] = data.iloc[3, 2] = np.nan
    compiled, readable = (pf.smooth(model, PRIOR, data, t0=0, noise_std=noise, method=each) for each in FILTERS[:2])
    assert ((compiled.mean - readable.mean).abs() < 1e-6 * compiled.std).all(axis=None)
    pd.testing.assert_frame_equal(compiled.diagnostics, readable.diagnostics, rtol=1e-5)


def test_a_linear_model_with_another_law_is_not_called_exact():
    model, data = pf.Model({x: 0}, observe={"y": pf.Sensor(x, noise=pf.StudentT(3))}), pd.DataFrame({"y": [-6.0, 6.0]})
    result, grid = pf.smooth(model, {x: pf.normal(1, 10)}, data, noise_std=SCALE), np.linspace(-60, 60, 24001)
    terms = stats.t(3, grid, SCALE).logpdf([[-6.0], [6.0]]).sum(axis=0) + stats.norm(1, 10).logpdf(grid)
    assert_matches(result, on_grid(grid, terms), 0.03, "x")
    assert result.check.modes == 2


def test_with_process_noise_the_filter_is_checked_by_a_finer_one():
    model = pf.Model({x: a}, observe={"y": x}, diffusion={x: 0.3})
    data, prior = pd.DataFrame({"y": ["<0.5", "1.2", "1.9"]}), {x: pf.normal(), a: pf.lognormal(0, 0.3)}
    result = pf.smooth(model, prior, data, noise_std=0.3, method=pf.FullBayes(nodes=100))
    assert "compared with a finer one" in result.check.form
    rng = np.random.default_rng(0)
    slopes = rng.lognormal(0, 0.3, 400_000)
    steps = np.vstack([rng.normal(size=len(slopes)), slopes + 0.3 * rng.normal(size=(2, len(slopes)))])
    paths = stats.norm(np.cumsum(steps, axis=0), 0.3)
    weights = paths.cdf(0.5)[0] * paths.pdf([[0], [1.2], [1.9]])[1:].prod(axis=0)
    assert result.final["a"].mean() == pytest.approx(np.average(slopes, weights=weights), abs=0.02)


def test_the_boarding_school_flu_matches_its_stan_run():
    """Grinsztajn et al. (2021) report β 1.74 (0.05), γ 0.54 (0.05) and 1/φ 0.14."""
    s, i, beta, gamma = sp.symbols("s i beta gamma")
    sensor = pf.Sensor(i, noise=pf.NegativeBinomial(1 / a))
    model = pf.Model({s: -beta * s * i / 763, i: beta * s * i / 763 - gamma * i}, observe={"in_bed": sensor})
    prior = {s: 762, i: 1, beta: stats.truncnorm(-2, np.inf, 2, 1), gamma: stats.truncnorm(-0.8, np.inf, 0.4, 0.5)}
    data = pd.DataFrame({"in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}, range(1, 15))
    result = pf.smooth(model, prior | {a: stats.expon(scale=0.2)}, data, t0=0)
    found = result.summary().loc[["beta", "gamma"], ["mean", "std"]]
    np.testing.assert_allclose(found, [[1.74, 0.05], [0.54, 0.05]], atol=0.007)
    assert result.check.verified


def test_an_unknown_phi_or_scale_is_inferred():
    z = LAWS[pf.NegativeBinomial(6)](40 * np.exp(-0.3 * TIMES)).rvs(random_state=2)[:, None]
    data, known, means = pd.DataFrame({"y": z[:, 0]}, TIMES), {x: 40.0, k: 0.3}, 40 * np.exp(-0.3 * TIMES)[:, None]
    grid, level = np.linspace(0.02, 200, 10001), pf.lognormal(1.5, 0.7)
    prior = stats.lognorm(0.7, scale=np.exp(1.5)).logpdf(grid)
    result = pf.smooth(decay(noise=pf.NegativeBinomial(level)), known, data, t0=0)
    terms = stats.nbinom(grid, grid / (grid + means)).logpmf(z)
    assert_matches(result, on_grid(grid, terms.sum(axis=0) + prior), 0.04, "phi[y]")
    result = pf.smooth(decay(noise=pf.Laplace(), limits=(4, None)), known, data, t0=0, noise_std=level)
    terms = log_terms(pf.Laplace(), z, stats.laplace(means, grid), (4, np.inf))
    assert_matches(result, on_grid(grid, terms.sum(axis=0) + prior), 0.04, "noise_std[y]")
    with pytest.warns(pf.AccuracyWarning, match="phi.y.' only sets a noise level"):
        pf.assimilate(decay(noise=pf.NegativeBinomial(level)), known, data, t0=0)


def test_a_limit_on_a_log_scale_is_a_chance_and_has_no_jacobian():
    z = 40 * np.exp(-0.3 * TIMES + 0.3 * np.random.default_rng(0).normal(size=len(TIMES)))
    known = stats.lognorm(0.3, scale=40 * np.exp(-np.outer(RATES, TIMES)))
    data = pd.DataFrame({"y": np.where(z < 6, 0.0, z)}, TIMES)
    result = pf.smooth(decay(scale="log", limits=(6, None)), PRIOR, data, t0=0, noise_std=0.3)
    assert_matches(result, rate_given(log_terms(NORMAL, z, known, (6, np.inf))), 0.1)


def test_signs_in_a_file_in_a_table_and_in_a_step_are_limits(tmp_path):
    path = tmp_path / "lab.csv"
    path.write_text("time;y\n0,5;>30\n2;21,5\n6;< 8,5\n7;5,5\n9;≤4\n", encoding="utf-8")
    data, known = pf.read_data(path), stats.norm(40 * np.exp(-np.outer(RATES, [0.5, 2, 6, 7, 9])), SCALE)
    assert data.to_dict("list") == {"y": [30, 21.5, 8.5, 5.5, 4], "censored_y": [1, 0, -1, 0, -2]}
    z = data["y"].to_numpy()
    terms = np.choose([2, 0, 1, 0, 1], [known.logpdf(z), known.logcdf(z), known.logsf(z)])
    options = {"t0": 0, "noise_std": SCALE}
    assert_matches(pf.smooth(decay(), PRIOR, path, **options), rate_given(terms), 0.1)
    text = pd.DataFrame({"y": [">30", 21.5, "<8.5", "5.5", "<=4"]}, data.index)
    for method in (None, pf.Filter()):
        whole = pf.assimilate(decay(), PRIOR, data, method=method, **options)
        for table in (data, text, whole.data):
            tracker = pf.Tracker(decay(), PRIOR, method=method, **options)
            for time, row in table.iterrows():
                tracker.step(time, row)
            assert tracker.log_likelihood == pytest.approx(whole.log_likelihood)
    for changed in (data[["y"]], data.rename(columns={"y": "Y"})):
        with pytest.raises(pf.DataError, match="Keep, rename or drop the two together"):
            pf.assimilate(decay(), PRIOR, changed, **options)


def test_fewer_than_five_is_at_most_four():
    data = pd.DataFrame({"y": [">30", "<5", "<=5"]}, [0.5, 6, 7])
    result = pf.assimilate(decay(noise=pf.Poisson()), {x: 40.0, k: 0.3}, data, t0=0)
    known = stats.poisson(40 * np.exp(-0.3 * data.index.to_numpy()))
    assert result.log_likelihood == pytest.approx(known.logsf(30)[0] + known.logcdf(4)[1] + known.logcdf(5)[2])


@pytest.mark.parametrize("method", [*FILTERS[:4], pf.KalmanFilter(), pf.VanDijk(smoother=False)], ids=repr)
def test_error_bars_give_the_weighted_mean(method):
    data = pd.DataFrame(
        {"x": [1.0, 2.0, np.nan, 1.5], "error": [0.5, 1.0, np.nan, 0.2]}, pd.Index([3, 1, 2, 0], name="t")
    )
    arguments, precision = (pf.Model({x: 0}), {x: pf.normal(0, 10)}, data), 0.01 + 4 + 1 + 25
    evidence = stats.multivariate_normal(cov=100 + np.diag([0.25, 1, 0.04])).logpdf([1.0, 2.0, 1.5])
    expected = (4 + 2 + 37.5) / precision, precision**-0.5, evidence
    assert_matches(pf.assimilate(*arguments, noise_std={"x": "error"}, method=method), expected, 1e-6, "x")


def test_error_bars_in_the_posterior_and_its_bands(tmp_path):
    bars, options = pd.DataFrame({"bar": np.linspace(3, 0.5, len(TIMES))}, TIMES), {"t0": 0, "noise_std": {"y": "bar"}}
    model = decay(noise=pf.StudentT(3))
    data = model.simulate({x: 40.0, k: 0.3}, TIMES, inputs=bars, rng=0, **options)
    terms = stats.t(3, 40 * np.exp(-np.outer(RATES, TIMES)), bars["bar"]).logpdf(data["y"])
    pf.smooth(model, PRIOR, data, **options).save(tmp_path / "saved")
    result = pf.load(tmp_path / "saved")
    assert_matches(result, rate_given(terms), 0.1)
    spreads = np.sqrt(result.std["x"] ** 2 + 3 * bars["bar"] ** 2)
    np.testing.assert_allclose(result.predictive()["y"]["std"], spreads, rtol=0.01)
    assert result.forecast([50]).predictive()["y"]["std"].iloc[0] == pytest.approx(np.sqrt(3) * 1.75, rel=0.01)


@EACH_LAW
def test_simulations_bands_and_diagnostics_follow_the_law(law):
    known, still, times = LAWS[law](8.0), {x: 8.0, k: 0.0}, np.arange(600.0)
    data = decay(noise=law).simulate(still, times, rng=0, **noise_of(law))
    grid = np.arange(20)
    assert np.abs((data.to_numpy() <= grid).mean(axis=0) - known.cdf(grid)).max() < 1.63 / np.sqrt(len(times))
    model = decay(noise=law, limits=(7, None))
    assert model.simulate(still, times, rng=0, **noise_of(law)).equals(data.clip(lower=7))
    result = pf.assimilate(model, still, data.iloc[:50], **noise_of(law))
    z, draws = data["y"].iloc[:50].to_numpy(), np.maximum(known.ppf((np.arange(10**4) + 0.5) / 10**4), 7)
    chances = np.where(z <= 7, known.cdf(7) / 2, (known.cdf(z) + known.cdf(z - law.is_count)) / 2)
    scores = result.diagnostics["innovation_y"] / result.diagnostics["innovation_std_y"]
    np.testing.assert_allclose(scores, stats.norm.ppf(chances), atol=1e-6)
    bands = result.predictive([60], probabilities=[0.05, 0.6, 0.95])["y"].iloc[0]
    np.testing.assert_allclose(bands.iloc[2:], np.maximum(known.ppf([0.05, 0.6, 0.95]), 7), atol=1e-5)
    np.testing.assert_allclose(bands.iloc[:2], [draws.mean(), draws.std()], rtol=0.03)


def test_an_outlier_moves_neither_the_filter_nor_the_posterior():
    data, _ = decay_data(NORMAL, (-np.inf, np.inf))
    spoiled = data.copy()
    spoiled.iloc[8] += 400
    for fit in (pf.assimilate, pf.smooth):
        clean, found = (
            fit(decay(noise=pf.StudentT(3)), PRIOR, each, t0=0, noise_std=SCALE).final["k"]
            for each in (data.drop(TIMES[8]), spoiled)
        )
        assert found.mean() == pytest.approx(clean.mean(), abs=0.2 * clean.std())


def test_a_filter_that_an_early_outlier_misleads_says_so():
    data, prior = decay_data(NORMAL, (-np.inf, np.inf))[0], {x: pf.normal(40, 100), k: 0.3}
    data.iloc[0] += 60
    arguments = decay(noise=pf.StudentT(3)), prior, data
    with pytest.warns(pf.AccuracyWarning, match="early outlier"):
        pf.assimilate(*arguments, t0=0, noise_std=SCALE)
    assert pf.smooth(*arguments, t0=0, noise_std=SCALE).initial[x].mean() == pytest.approx(40, abs=2)


def test_the_sampler_uses_the_same_law():
    law, limits = pf.Poisson(), (6, np.inf)
    data, (mean, std, _) = decay_data(law, limits)
    found = pf.metropolis_hastings(
        decay(noise=law, limits=limits), PRIOR, data, t0=0, chains=50, steps=200, warmup=200
    ).summary()
    assert found.loc["k", "mean"] == pytest.approx(mean, abs=0.2 * std)


def test_a_new_law_is_one_small_class(tmp_path):
    @dataclass(frozen=True)
    class Logistic(Symmetric):
        unit_variance = np.pi**2 / 3
        unit_log_density, unit_log_cdf = stats.logistic.logpdf, stats.logistic.logcdf

        def unit_width(self, miss):
            return (9 + miss**2) ** 0.25

    data, _ = decay_data(NORMAL, (-np.inf, np.inf))
    terms = stats.logistic(40 * np.exp(-np.outer(RATES, TIMES)), SCALE).logpdf(data["y"])
    result = pf.smooth(decay(noise=Logistic()), PRIOR, data, t0=0, noise_std=SCALE)
    assert_matches(result, rate_given(terms), 0.1)
    with pytest.raises(pf.ModelError, match="not one of pcefilt's own noise laws"):
        result.save(tmp_path / "saved")


LOSSES = pf.Model({x: -k * x}, observe={"lost": pf.Sensor(k * x, total="since_last", noise=pf.Poisson()), "left": x})


def losses(rates, times):
    return -np.diff(400 * np.exp(-np.multiply.outer(rates, np.append(0, times))))


def test_each_total_runs_from_its_own_last_reading():
    t = sp.Symbol("t")
    sensors = {"a": pf.Sensor(x * sp.cos(t), total="since_last"), "b": pf.Sensor(x**2, total="since_last")}
    model = pf.Model({x: -x + sp.sin(t)}, time=t, observe=sensors, events=[pf.Event({x: x + 1}, at=0)])
    assert (model.states, model.inputs, len(model.events)) == (("x",), (), 1)

    def rates(time, state):
        return [np.sin(time) - state[0], state[0] * np.cos(time), state[0] ** 2]

    sums = solve_ivp(rates, (0, 4), [2, 0, 0], t_eval=[0, 1, 2.5, 4], rtol=1e-11, atol=1e-12).y[1:]
    data = model.simulate({x: 1.0}, [1, 2.5, 4], t0=0)
    np.testing.assert_allclose(data.T, np.diff(sums), rtol=1e-7)
    data.iloc[2, 0], data.iloc[1, 0] = data.iloc[1:, 0].sum(), np.nan
    result = pf.assimilate(model, {x: 1.0}, data, t0=0, noise_std=0.01)
    assert np.nanmax(result.diagnostics[["innovation_a", "innovation_b"]].abs()) < 1e-4


@pytest.mark.parametrize("method", [None, *FILTERS[::2]], ids=repr)
def test_totals_match_a_grid(method):
    times, prior = np.array([1.0, 2, 4, 5, 8]), PRIOR | {x: 400.0}
    z = stats.poisson(losses(0.3, times)).rvs(random_state=0)
    data = pd.DataFrame({"lost": z}, times).reindex([1.0, 2, 3, 4, 5, 8])
    expected = rate_given(stats.poisson(losses(RATES, times)).logpmf(z))
    result = (pf.assimilate if method else pf.smooth)(LOSSES, prior, data, t0=0, method=method)
    assert_matches(result, expected, 0.25 if method else 0.1)
    assert result.model is LOSSES


def test_forecasts_and_bands_of_totals():
    rates, prior = stats.norm(0.35, 0.08).ppf((np.arange(4000) + 0.5) / 4000), PRIOR | {x: 400.0}
    expected, forecast = losses(rates, [1, 3, 4]), pf.propagate(LOSSES, prior, [1, 3, 4], t0=0)
    np.testing.assert_allclose(forecast.mean["total[lost]"], expected.mean(axis=0), rtol=2e-3)
    spreads = np.sqrt(expected.var(axis=0) + expected.mean(axis=0))
    np.testing.assert_allclose(forecast.predictive()["lost"]["std"], spreads, rtol=0.02)
    data = pd.DataFrame({"lost": [100, np.nan, 135, np.nan]}, [1.0, 2, 3, 4])
    result = pf.smooth(LOSSES, {x: 400.0, k: 0.3}, data, t0=0)
    left = 400 * np.exp(-0.3 * np.array([[0, 0, 1, 1, 1, 1, 3, 5], [0.5, 1, 1.5, 2, 2.5, 3, 5, 7]]))
    found = result.predictive([0.5, 1, 1.5, 2, 2.5, 3, 5, 7])["lost"]["mean"]
    np.testing.assert_allclose(found, left[0] - left[1], rtol=1e-5)


def test_a_total_of_a_random_walk_has_the_variance_of_its_integral():
    model = pf.Model({x: 0}, diffusion={x: 1}, observe={"y": pf.Sensor(x, total=True)})
    result = pf.smooth(model, {x: 0.0}, pd.DataFrame({"y": [0.4, 1.5]}, [1, 2]), t0=0, noise_std=0.1)
    covariance = np.array([[1 / 3, 1 / 2], [1 / 2, 4 / 3]]) + 0.01 * np.eye(2)
    assert result.log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf([0.4, 1.5]))
    assert result.check.verified


@pytest.mark.parametrize("method", FILTERS[::2], ids=repr)
def test_a_saved_tracker_goes_on_as_assimilate_does(method, tmp_path):
    sensors = {
        "lost": pf.Sensor(k * x, total="since_last", noise=pf.NegativeBinomial(2 * phi)),
        "left": pf.Sensor(x, noise=pf.Laplace(), limits=(None, 300)),
    }
    model, prior = pf.Model({x: -k * x}, observe=sensors), PRIOR | {x: 400.0, phi: 10.0}
    options = {"t0": 0, "noise_std": {"left": "bar"}}
    data = model.simulate(prior, TIMES[:6], inputs={"bar": 9.0}, rng=0, **options)
    data.iloc[2, 0] = np.nan
    tracker = pf.Tracker(model, prior, method=method, **options)
    for time, row in data.iterrows():
        tracker.step(time, row)
        tracker.save(tmp_path / "saved")
        tracker = pickle.loads(pickle.dumps(pf.load(tmp_path / "saved")))
    whole = pf.assimilate(model, prior, data, method=method, **options)
    pd.testing.assert_frame_equal(tracker.state.summary(), whole.summary(), rtol=1e-12)
    whole.save(tmp_path / "saved")
    assert pf.load(tmp_path / "saved").model.sensors == model.sensors
    pd.testing.assert_frame_equal(pf.load(tmp_path / "saved", model=model).predictive([4]), whole.predictive([4]))


def test_a_black_box_takes_a_law():
    law, limits = pf.NegativeBinomial(6), (6, 25)
    data, expected = decay_data(law, limits)
    sensors = {"y": pf.Sensor("x", noise=law, limits=limits)}
    box = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p * (t1 - t0)), states=["x"], parameters=["k"], observe=sensors)
    assert_matches(pf.smooth(box, PRIOR, data, t0=0, method=pf.FullBayes(nodes=200, max_runs=2000)), expected, 0.1)


def fit(model, columns, **options):
    return lambda: pf.assimilate(model, PRIOR, pd.DataFrame(columns, [1.0, 2.0]), **{"t0": 1.0} | options)


COUNTS, PAIR = decay(noise=pf.Poisson()), pf.Model({x: -k * x}, observe={"y": x, "z": x})
MISTAKES = {
    "count 'y' has the value -1 at time 2": fit(COUNTS, {"y": [3, -1]}),
    "count 'y' has the value 2.5 at time 1": fit(COUNTS, {"y": [2.5, 1]}),
    "count 'y' has the value 0 at time 2": fit(COUNTS, {"y": [2, "<0"]}),
    "noise_std gives 0.1 to 'y'": fit(COUNTS, {"y": [3, 1]}, noise_std=0.1),
    "noise_std gives 'e' to 'y'": fit(COUNTS, {"y": [3, 1], "e": 1}, noise_std={"y": "e"}),
    "has a noise of its own": fit(COUNTS, {"y": [3, 1]}, noise_cov=1.0),
    "no entry for 'left'": fit(LOSSES, {"lost": [3, 1], "left": 30}, t0=0),
    "'e' is 0 at time 2": fit(decay(), {"y": [3, 1], "e": [1, 0]}, noise_std={"y": "e"}),
    "'e' is missing at time 1": fit(decay(), {"y": [3, 1], "e": [np.nan, 1]}, noise_std={"y": "e"}),
    "error bar 'e' has no column": fit(decay(), {"y": [3, 1]}, noise_std={"y": "e"}),
    "which is a sensor's column": fit(PAIR, {"y": [3, 1], "z": 1}, noise_std={"y": "z"}),
    "'z' has limits": fit(PAIR, {"y": [3, 1], "z": ["<1", 2]}, noise_cov=[[2, 1], [1, 2]]),
    "'censored_y' holds True": fit(decay(), {"y": [3, 1], "censored_y": [True, False]}, noise_std=1),
    "column 'y': '<a'": fit(decay(), {"y": [3, "<a"]}, noise_std=1),
    "first period began as t0": fit(LOSSES, {"lost": [3, 1]}, t0=None),
    "published methods take Gaussian readings": fit(COUNTS, {"y": [3, 1]}, method=pf.VanDijk()),
    "pass it in inputs=": lambda: decay().simulate(PRIOR, [0, 1], noise_std="e"),
    "has the mean -1 at time 0": lambda: COUNTS.simulate({x: -1.0, k: 0.0}, [0]),
    "degrees of freedom": lambda: pf.StudentT(0),
    "phi of pf.NegativeBinomial": lambda: pf.NegativeBinomial(-1),
    "finite number, got -2": lambda: decay(noise=pf.NegativeBinomial(phi)).simulate(PRIOR | {phi: -2}, [0]),
    "must be a law": lambda: pf.Sensor(x, noise=pf.Poisson),
    "in increasing order": lambda: pf.Sensor(x, limits=(2, 1)),
    "got 0.1": lambda: pf.Sensor(x, limits=0.1),
    "must be positive": lambda: pf.Sensor(x, scale="log", limits=(0, None)),
    "whole numbers from 0": lambda: pf.Sensor(x, noise=pf.Poisson(), limits=(0.5, None)),
    "no log scale": lambda: pf.Sensor(x, noise=pf.Poisson(), scale="log"),
    "a period and limits": lambda: pf.Sensor(x, period=1, limits=(0, 1)),
    "In a map": lambda: pf.Model.discrete({x: x}, observe={"y": pf.Sensor(x, total=True)}),
    "In a black box": lambda: pf.BlackBox(max, states=["x"], observe={"y": pf.Sensor("x", total=True)}),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(pf.PcefiltError, match=message):
        MISTAKES[message]()
