"""Binomial counts, against SciPy's distribution on dense grids."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import special, stats

import pcefilt as pf
from pcefilt.filters.matching import match

x, k = sp.symbols("x k")
PRIOR = {x: 0.0, k: pf.lognormal(np.log(0.3), 1)}
RATES = np.linspace(0.01, 2, 8000)
DATA = pd.DataFrame(
    {"positive": [7, 14, 29, 37, 53, 73], "tested": [24, 29, 41, 43, 55, 74]}, pd.Index([1.0, 2, 4, 6, 9, 12], name="t")
)
LAW = pf.Binomial("tested")


def survey(trials="tested", expression=x, **options):
    sensor = pf.Sensor(expression, noise=pf.Binomial(trials), **options)
    return pf.Model({x: k * (1 - x)}, observe={"positive": sensor})


def prevalence(times):
    return 1 - np.exp(-np.outer(RATES, times))


def log_terms(data):
    return stats.binom(data["tested"], prevalence(data.index)).logpmf(data["positive"])


def exact(terms):
    """The mean and the std of k, and the log-evidence."""
    weights = np.exp(terms.sum(axis=1)) * stats.lognorm(1, scale=0.3).pdf(RATES)
    mean = np.average(RATES, weights=weights)
    std = np.sqrt(np.average((RATES - mean) ** 2, weights=weights))
    return mean, std, np.log(weights.sum() * (RATES[1] - RATES[0]))


def assert_matches(result, expected, tolerance):
    mean, std, evidence = expected
    assert result.final["k"].mean() == pytest.approx(mean, abs=tolerance * std)
    assert result.final["k"].std() == pytest.approx(std, rel=tolerance)
    assert result.log_likelihood == pytest.approx(evidence, abs=2 * tolerance)


@pytest.fixture(scope="module")
def fit():
    return pf.smooth(survey(), PRIOR, DATA, t0=0)


@pytest.mark.parametrize("trials", [1, 7, 1000, 10**7])
def test_the_law_is_scipys(trials):
    counts = np.array([[0], [1], [trials // 2], [trials]])
    chances = np.array([1e-7, 0.3, 0.5, 0.999])
    known = stats.binom(trials, chances)
    level = LAW.level_of(trials)
    np.testing.assert_allclose(LAW.log_density(counts / trials, chances, level), known.logpmf(counts), atol=1e-6)
    with np.errstate(divide="ignore"):
        for side, tail in ((-1, known.cdf(counts)), (1, known.sf(counts - 1))):
            np.testing.assert_allclose(np.exp(LAW.log_tail(counts / trials, chances, level, side)), tail, 1e-6, 1e-250)
    np.testing.assert_allclose(LAW.variance(chances, level), known.var())
    shares = np.array([0.9999, 1e-4, 0.6, 0.2])
    np.testing.assert_array_equal(LAW.quantiles(shares, chances[:, None], np.full((4, 1), level)), known.ppf(shares))


def test_the_matched_gaussian_has_the_moments_of_the_exact_update():
    rng = np.random.default_rng(0)
    for _ in range(30):
        trials = int(10 ** rng.uniform(0, 4))
        mean = rng.uniform(0.01, 0.99)
        std = 10 ** rng.uniform(-2.5, -0.5)
        count = rng.binomial(trials, np.clip(rng.normal(mean, std), 0, 1))
        grid = mean + std * np.linspace(-9, 9, 40001)
        weights = stats.binom(trials, grid.clip(0, 1)).pmf(count) * stats.norm(mean, std).pdf(grid)
        expected = np.average(grid, weights=weights)
        spread = np.sqrt(np.average((grid - expected) ** 2, weights=weights))
        found = match(LAW, count / trials, 0, LAW.level_of(trials), mean, std**2)
        gain = std**2 / (std**2 + found.variance)
        assert mean + gain * found.difference == pytest.approx(expected, abs=1e-3 * spread)
        assert std * np.sqrt(1 - gain) == pytest.approx(min(spread, std), rel=0.011)


def test_the_posterior_of_a_survey(fit):
    assert fit.check.verified
    assert fit.final[k].mean() == pytest.approx(0.3379, abs=0.001)
    assert fit.final[k].std() == pytest.approx(0.0308, abs=0.001)
    assert_matches(fit, exact(log_terms(DATA)), 0.05)
    pd.testing.assert_frame_equal(fit.data, DATA.astype(float))


def test_fixed_trials_are_a_column_of_equal_ones():
    data = DATA.assign(positive=[3, 5, 8, 9, 10, 10], tested=10)
    assert_matches(pf.smooth(survey(10), PRIOR, data[["positive"]], t0=0), exact(log_terms(data)), 0.05)


@pytest.mark.parametrize("estimate", [pf.smooth, pf.assimilate])
def test_certain_readings_and_zero_trials_carry_no_information(estimate):
    idle = pd.DataFrame({"positive": [0, 0, np.nan], "tested": [50, 0, np.nan]}, [0.0, 3.0, 5.0])
    plain = estimate(survey(), PRIOR, DATA, t0=0)
    result = estimate(survey(), PRIOR, pd.concat([DATA, idle]).sort_index())
    assert_matches(result, (plain.final[k].mean(), plain.final[k].std(), plain.log_likelihood), 0.05)
    assert result.diagnostics["measured"].tolist() == [1, 1, 1, 0, 1, 0, 1, 1, 1]


def test_a_probability_of_exactly_one():
    data = pd.concat([pd.DataFrame({"positive": [0], "tested": [50]}, [0.0]), DATA])
    data["positive"] = data["tested"] - data["positive"]
    assert_matches(pf.smooth(survey(expression=1 - x), PRIOR, data), exact(log_terms(DATA)), 0.05)


@pytest.mark.parametrize("method", [None, pf.GaussNewton(compiled=False)], ids=repr)
def test_the_iterated_filter_is_near_the_posterior(method):
    assert_matches(pf.assimilate(survey(), PRIOR, DATA, t0=0, method=method), exact(log_terms(DATA)), 0.5)


@pytest.mark.parametrize("method", [None, pf.Filter(), pf.KalmanFilter(), pf.EnSRF(1000), pf.EnKF(4000)], ids=repr)
def test_every_filter_makes_the_exact_update_of_a_gaussian_forecast(method):
    model = pf.Model({x: 0}, observe={"positive": pf.Sensor(x, noise=LAW)})
    result = pf.assimilate(model, {x: pf.normal(0.5, 0.1)}, DATA.iloc[:1], method=method)
    grid = np.linspace(0, 1, 2001)
    weights = stats.norm(0.5, 0.1).pdf(grid) * stats.binom(24, grid).pmf(7)
    mean = np.average(grid, weights=weights)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert result.final[x].mean() == pytest.approx(mean, abs=0.05 * std)
    assert result.final[x].std() == pytest.approx(std, rel=0.05)


def test_a_saved_tracker_goes_on_as_assimilate_does(tmp_path):
    tracker = pf.Tracker(survey(), PRIOR, t0=0)
    for time, row in DATA.iterrows():
        tracker.step(time, row)
        tracker.save(tmp_path / "saved")
        tracker = pf.load(tmp_path / "saved")
    pd.testing.assert_frame_equal(tracker.state.summary(), pf.assimilate(survey(), PRIOR, DATA, t0=0).summary())


@pytest.mark.slow
def test_the_sampler_uses_the_same_law():
    mean, std, _ = exact(log_terms(DATA))
    found = pf.metropolis_hastings(survey(), PRIOR, DATA, t0=0, chains=50, steps=200, warmup=200).summary()
    assert found.loc["k", "mean"] == pytest.approx(mean, abs=0.2 * std)
    assert found.loc["k", "std"] == pytest.approx(std, rel=0.15)


def test_tune_finds_the_maximum_likelihood():
    tuned = pf.tune(survey(), {x: 0.0, k: 0.2}, DATA, t0=0, parameters=[k])
    assert float(tuned.prior["k"]) == pytest.approx(RATES[log_terms(DATA).sum(axis=1).argmax()], abs=1e-3)


def test_experiments_share_the_rate():
    result = pf.smooth(survey(), PRIOR, {"a": DATA.iloc[::2], "b": DATA.iloc[1::2]}, t0=0)
    assert_matches(result, exact(log_terms(DATA)), 0.05)


def test_limits_and_signs_are_in_counts():
    data = DATA.assign(positive=[7, "<15", 29, ">36", "<60", 73])
    known = stats.binom(DATA["tested"], prevalence(DATA.index))
    columns = [known.logcdf(10), known.logcdf(14), known.logpmf(29), known.logsf(36), known.logcdf(59), known.logsf(69)]
    terms = np.column_stack([column[:, row] for row, column in enumerate(columns)])
    assert_matches(pf.smooth(survey(limits=(10, 70)), PRIOR, data, t0=0), exact(terms), 0.05)


def test_a_random_walk_of_the_log_odds():
    model = pf.Model({x: 0}, diffusion={x: 0.5}, observe={"positive": pf.Sensor(1 / (1 + sp.exp(-x)), noise=LAW)})
    result = pf.smooth(model, {x: pf.normal(0, 1)}, DATA, t0=0)
    grid = np.linspace(-10, 14, 1201)
    density = stats.norm.pdf(grid)
    for gap, (_, row) in zip(np.diff(DATA.index, prepend=0), DATA.iterrows(), strict=True):
        density = stats.norm(grid, 0.5 * np.sqrt(gap)).pdf(grid[:, None]) @ density
        density *= stats.binom(row["tested"], special.expit(grid)).pmf(row["positive"])
    mean = np.average(grid, weights=density)
    std = np.sqrt(np.average((grid - mean) ** 2, weights=density))
    assert result.final[x].mean() == pytest.approx(mean, abs=0.5 * std)
    assert result.final[x].std() == pytest.approx(std, rel=0.25)


def test_simulated_counts_follow_the_law():
    times = np.arange(900.0)
    trials = pd.DataFrame({"tested": np.tile([0, 5, 200], 300)}, times)
    data = survey().simulate({x: 0.3, k: 0.0}, times, inputs=trials, rng=0)
    assert data["tested"].tolist() == trials["tested"].tolist()
    for tested, counts in data.groupby("tested")["positive"]:
        grid = np.arange(tested + 1)
        distance = np.abs((counts.to_numpy()[:, None] <= grid).mean(axis=0) - stats.binom(tested, 0.3).cdf(grid))
        assert distance.max() < 1.63 / np.sqrt(len(counts))
    fixed = survey(5).simulate({x: 0.3, k: 0.0}, times, rng=0)
    assert fixed["positive"].mean() == pytest.approx(1.5, abs=3 * np.sqrt(1.05 / len(times)))


def test_innovations_are_normal_scores():
    result = pf.assimilate(survey(), {x: 0.0, k: 0.3}, DATA, t0=0)
    known = stats.binom(DATA["tested"], 1 - np.exp(-0.3 * DATA.index))
    expected = stats.norm.ppf(known.cdf(DATA["positive"]) - known.pmf(DATA["positive"]) / 2)
    scores = result.diagnostics["innovation_positive"] / result.diagnostics["innovation_std_positive"]
    np.testing.assert_allclose(scores, expected, atol=1e-3)


def test_predictive_counts_have_the_trials_that_are_known(fit, tmp_path):
    fit.save(tmp_path / "saved")
    result = pf.load(tmp_path / "saved")
    assert result.model.sensors == fit.model.sensors
    weights = np.exp(log_terms(DATA).sum(axis=1)) * stats.lognorm(1, scale=0.3).pdf(RATES)
    tables = [result.predictive([1, 2, 3]), result.predictive([14], inputs={"tested": 500})]
    table = pd.concat(tables)["positive"]
    assert table["trials"].tolist() == [24, 29, 42, 500]
    for time, row in table.iterrows():
        counts = np.arange(row["trials"] + 1)
        mass = np.average(stats.binom(row["trials"], prevalence([time])).pmf(counts), axis=0, weights=weights)
        known = stats.rv_discrete(values=(counts, mass / mass.sum()))
        assert row["mean"] == pytest.approx(known.mean(), abs=0.02 * known.std())
        assert row["std"] == pytest.approx(known.std(), rel=0.02)
        np.testing.assert_allclose(row[["2.5%", "50%", "97.5%"]], known.ppf([0.025, 0.5, 0.975]), atol=1)
    assert not result.predictive([14], inputs={"tested": 0})["positive"].to_numpy().any()


@pytest.mark.parametrize(("trials", "inputs"), [(50, None), ("tested", {"tested": 50})])
def test_a_forecast_from_a_prior_predicts_counts(trials, inputs):
    row = pf.propagate(survey(trials), {x: 0.3, k: 0.0}, [0, 1]).predictive(inputs=inputs)["positive"].iloc[-1]
    known = stats.binom(50, 0.3)
    np.testing.assert_allclose(row, [known.mean(), known.std(), *known.ppf([0.025, 0.5, 0.975]), 50])


def test_to_arviz_has_counts(fit):
    pytest.importorskip("arviz")
    found = fit.to_arviz(draws=256)
    np.testing.assert_array_equal(found.observed_data["readings"], DATA["positive"])
    chances = 1 - np.exp(-np.outer(found.posterior["k"], DATA.index))
    expected = stats.binom(DATA["tested"], chances).logpmf(DATA["positive"])
    np.testing.assert_allclose(found.log_likelihood["readings"][0], expected, atol=0.01)
    replicas = found.posterior_predictive["readings"][0]
    np.testing.assert_allclose(replicas.mean("draw"), DATA["tested"] * chances.mean(axis=0), rtol=0.02)


def test_a_plot_shows_proportions(fit):
    axes = fit.plot(residuals=True)
    points = [next(line for line in ax.lines if line.get_label() == "data").get_ydata() for ax in axes]
    proportions = DATA["positive"] / DATA["tested"]
    np.testing.assert_allclose(points[0], proportions)
    mean = fit.mean["x"]
    np.testing.assert_allclose(points[1], (proportions - mean) / np.sqrt(mean * (1 - mean) / DATA["tested"]), atol=0.02)
    assert axes[0].get_ylim()[1] < 1.1


def test_a_probability_may_leave_its_range_under_part_of_the_prior():
    result = pf.smooth(survey(expression=2 * x), PRIOR, DATA.iloc[:3], t0=0)
    first = DATA.iloc[:3]
    terms = stats.binom(first["tested"], np.minimum(2 * prevalence([1, 2, 4]), 1)).logpmf(first["positive"])
    assert_matches(result, exact(terms), 0.05)


def fit_of(positive, tested, model=None, **options):
    data = pd.DataFrame({"positive": positive, "tested": tested}, [1.0, 2.0])
    return lambda: pf.assimilate(model or survey(), PRIOR, data, **{"t0": 0} | options)


MISTAKES = {
    "12 successes in 10 trials at time 2": fit_of([1, 12], [10, 10]),
    "11 successes in 10 trials at time 1": fit_of([11, 1], 20, survey(10)),
    "1 successes in 0 trials": fit_of([1, 1], [10, 0]),
    "at least 11 successes in 10": fit_of([1, ">10"], 10),
    "'tested' is missing at time 2": fit_of([1, 2], [10, np.nan]),
    "'tested' is -3 at time 1": fit_of([1, 2], [-3, 10]),
    "'tested' is 10.5 at time 2": fit_of([1, 2], [10, 10.5]),
    "value 0.3 at time 1. It must be the number of successes": fit_of([0.3, 0.5], 10),
    "'n' has no column": fit_of([1, 2], 10, survey("n")),
    "trials of 'positive' come from 'positive'": fit_of([1, 2], 10, survey("positive")),
    "noise_std gives 0.1 to 'positive'": fit_of([1, 2], 10, noise_std=0.1),
    "pass it in inputs=": lambda: survey().simulate(PRIOR, [0, 1]),
    "'tested' is 2.5 at time 0": lambda: survey().simulate(PRIOR, [0, 1], inputs={"tested": 2.5}),
    "probability 1.5 at time 0": lambda: survey(10).simulate({x: 1.5, k: 0.0}, [0]),
    "every reading has zero trials": fit_of([0, 0], 0),
    "successes at time 1, where its probability is 0. .* pass that time as t0": fit_of([1, 2], 10, t0=1),
    "failures at time 1, where its probability is 1.259.* between 0 and 1": fit_of(
        [1, 2], 10, survey(expression=1 + x)
    ),
    "successes at time 1, where its probability is -0.259": fit_of([1, 2], 10, survey(expression=-x)),
    "successes at time 0": lambda: pf.Tracker(survey(), PRIOR, t0=0).step(0, [1, 10]),
    "no log scale": lambda: survey(scale="log"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(pf.PcefiltError, match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("trials", [0, -1, 2.5, np.inf, np.nan, True, None, "", k, [3, 4]], ids=repr)
def test_bad_trials_are_refused(trials):
    with pytest.raises(pf.ModelError, match="whole number from 1, or the name of a data column"):
        pf.Binomial(trials)
