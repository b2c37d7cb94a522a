"""Posteriors that are far from Gaussian, against dense grids over closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid, points
from scipy import stats

import pcefilt as pf

gut, c, ka, ke, x, k = sp.symbols("gut c ka ke x k")
DOSE = pf.Model({gut: -ka * gut, c: ka * gut - ke * c}, observe={"y": c * sp.sqrt(ke / ka)})
DOSE_PRIOR = {gut: 10.0, c: 0.0, ka: pf.lognormal(0, 1), ke: pf.lognormal(-0.7, 1)}
DECAY = pf.Model({x: -k * x})
TIMES = np.array([0.5, 1, 1.5, 2, 3, 4, 6, 8])
normal = stats.norm.logpdf


def level(a, b, time):
    """Of the logarithms of the two rates."""
    return 10 * np.exp(a) * (np.exp(-np.exp(b) * time) - np.exp(-np.exp(a) * time)) / (np.exp(a) - np.exp(b))


def reading(a, b, time):
    return level(a, b, time) * np.exp((b - a) / 2)


@pytest.fixture(scope="module")
def dose():
    """The readings are the same if the rates swap, so only the prior tells the two modes apart."""
    values = reading(0.3, -1.2, TIMES) + 0.15 * np.random.default_rng(0).standard_normal(len(TIMES))
    grid = Grid(
        lambda a, b: (
            normal(a, 0, 1)
            + normal(b, -0.7, 1)
            + sum(normal(value, reading(a, b, time), 0.15) for time, value in zip(TIMES, values, strict=True))
        ),
        a=np.linspace(-2, 1.2, 500),
        b=np.linspace(-2, 1.2, 500) + 1e-3,
    )
    data = pd.DataFrame({"y": values}, TIMES)
    return pf.smooth(DOSE, DOSE_PRIOR, data, noise_std=0.15, t0=0), grid, data


def test_two_modes_are_weighed(dose):
    result, grid, _ = dose
    a, b = grid.values.values()
    assert result.check.verified and result.check.modes == 2 and result.check.effective_nodes >= 2000
    assert result.modes()["probability"][0] == pytest.approx(grid.mean(a > b), abs=0.02)
    assert result.modes()["ka"].tolist() == pytest.approx(result.modes()["ke"].tolist()[::-1], rel=0.03)
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)
    assert "Verified: a posterior with 2 modes" in str(result)


def test_every_part_of_the_result_has_the_shape(dose):
    result, grid, _ = dose
    a, b = grid.values.values()
    assert grid.distance(np.log(points(result.initial[ka])), a) < 0.05
    assert grid.distance(points(result.at(2)[c]), level(a, b, 2)) < 0.05
    assert grid.distance([result.quantile(p)["c"][4] for p in (0.025, 0.5, 0.975)], level(a, b, 4)) < 0.05
    assert grid.distance(points(result.forecast([12]).final[c]), level(a, b, 12)) < 0.05
    assert result.std["c"][1] == pytest.approx(grid.std(level(a, b, 1)), rel=0.03)
    window = np.abs(np.exp(a) - 1.35) < 0.05
    assert result.final[ka].pdf(1.35) == pytest.approx(grid.mean(window) / 0.1, rel=0.15)
    assert np.ptp((result.forecast([12]).final[ka] - result.final[ka]).sample(100, rng=0)) == 0
    ratio, draws = result.final[ka] / result.final[ke], result.final.sample(4000, rng=0)
    assert (ratio > 1).probability() == pytest.approx(grid.mean(a > b), abs=0.02)
    assert np.mean(np.abs(np.log(ratio.sample(4000, rng=0))) < np.log(2)) < 0.01
    assert np.mean(draws["ka"] > draws["ke"]) == pytest.approx(grid.mean(a > b), abs=0.03)


def test_the_bands_of_the_readings_hold_the_noise(dose):
    result, grid, _ = dose
    bands = result.predictive([0.2, 1, 2.5, 10])["y"]
    for time, band in bands.iterrows():
        exact = reading(*grid.values.values(), time)
        below = [grid.mean(stats.norm.cdf(band[name], exact, 0.15)) for name in ("2.5%", "50%", "97.5%")]
        assert below == pytest.approx([0.025, 0.5, 0.975], abs=0.012)
        assert band["std"] == pytest.approx(np.hypot(grid.std(exact), 0.15), rel=0.02)
    assert result.predictive().index.equals(result.data.index)
    np.testing.assert_allclose(result.forecast([10]).predictive()["y"].loc[10], bands.loc[10], atol=0.003)


def test_it_is_saved_whole_and_is_the_same_on_any_thread(dose, tmp_path):
    result, _, data = dose
    result.save(tmp_path / "dose")
    with ThreadPoolExecutor(2) as pool:
        again = list(pool.map(lambda _: pf.smooth(DOSE, DOSE_PRIOR, data, noise_std=0.15, t0=0), range(2)))
    for other in (pf.load(tmp_path / "dose"), pickle.loads(pickle.dumps(result)), *again):
        assert other.check == result.check and other.modes().equals(result.modes())
        assert other.quantile(0.1).equals(result.quantile(0.1))
        assert other.initial.summary().equals(result.initial.summary())
        assert other.predictive([1.0]).equals(result.predictive([1.0]))


def test_a_posterior_serves_as_the_next_prior(dose):
    _, grid, data = dose
    first = pf.smooth(DOSE, DOSE_PRIOR, data.iloc[:5], noise_std=0.15, t0=0)
    second = pf.smooth(DOSE, first.final, data.iloc[5:], noise_std=0.15, t0=3)
    assert grid.distance(np.log(points(second.final[ka])), grid.values["a"]) < 0.1
    assert first.log_likelihood + second.log_likelihood == pytest.approx(grid.log_evidence, abs=0.15)


def test_a_heavy_tail_is_kept_and_the_summary_says_so():
    data = pd.DataFrame({"x": [0.03, -0.02, 0.01]}, [1.0, 2.0, 3.0])
    result = pf.smooth(DECAY, {x: 1.0, k: stats.halfcauchy()}, data, noise_std=0.05, t0=0)

    def log_density(rate):
        misses = (normal(value, np.exp(-np.exp(rate) * time), 0.05) for time, value in data["x"].items())
        return sum(misses) + stats.halfcauchy.logpdf(np.exp(rate)) + rate

    grid = Grid(log_density, rate=np.linspace(-2, 20, 4000))
    assert grid.distance(np.log(points(result.final[k])), grid.values["rate"]) < 0.1
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)
    assert "'k' are dominated by the far tail" in repr(result.summary()) and "far tail" in str(result)


def test_a_prior_keeps_a_dependence_that_no_correlation_shows():
    root, data = pf.normal(0, 1), pd.DataFrame({"x": [0.5, 0.3]}, [0.0, 1.0])
    result = pf.smooth(DECAY, {x: root**2, k: 0.5 + 0.1 * root}, data, noise_std=0.05)
    grid = Grid(
        lambda u: normal(u) + normal(0.5, u**2, 0.05) + normal(0.3, u**2 * np.exp(-0.5 - 0.1 * u), 0.05),
        u=np.linspace(-2, 2, 4001),
    )
    assert grid.distance(points(result.final[k]), 0.5 + 0.1 * grid.values["u"]) < 0.05
    assert result.check.modes == 2


@pytest.mark.parametrize("seed", range(6))
def test_the_noise_is_inferred(seed):
    rng = np.random.default_rng(seed)
    data = DECAY.simulate({x: 1.0, k: pf.lognormal(-1, 1)}, TIMES, noise_std=pf.lognormal(-3, 1), t0=0, rng=rng)
    result = pf.smooth(DECAY, {x: 1.0, k: pf.lognormal(-1, 1)}, data, noise_std=pf.lognormal(-3, 1), t0=0)
    rate, noise = np.linspace(-6, 4, 2500), np.linspace(-7.5, 1, 200)
    grid = Grid(
        lambda rate, noise: (
            sum(normal(value, np.exp(-np.exp(rate) * time), np.exp(noise)) for time, value in data["x"].items())
            + normal(rate, -1, 1)
            + normal(noise, -3, 1)
        ),
        rate=rate,
        noise=noise,
    )
    assert grid.distance(np.log(points(result.final[k])), grid.values["rate"]) < 0.1
    assert grid.distance(np.log(points(result.final["noise_std[x]"])), grid.values["noise"]) < 0.1
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_noise_that_is_left_out_is_found_in_any_unit(unit):
    times = np.linspace(0, 8, 60)
    errors = 0.03 * np.random.default_rng(1).standard_normal(60)
    data = pd.DataFrame({"x": unit * (np.exp(-0.4 * times) + errors)}, times)
    result = pf.smooth(DECAY, {x: pf.normal(unit, unit), k: pf.lognormal(-1, 1)}, data)
    assert result.final["noise_std[x]"].quantile(0.5) == pytest.approx(unit * errors.std(), rel=0.05)
    assert result.check.verified


def test_a_noise_formula_has_parameters_of_its_own():
    share, times = sp.Symbol("share"), np.linspace(0, 4, 20)
    data = DECAY.simulate({x: 1.0, k: 0.4}, times, noise_std={"x": 0.01 + 0.1 * x}, rng=0)
    prior = {x: 1.0, k: pf.lognormal(-1, 1), share: pf.uniform(0, 0.5)}
    result = pf.smooth(DECAY, prior, data, noise_std={"x": 0.01 + share * x})

    def log_density(rate, part):
        curves = (np.exp(-np.exp(rate) * time) for time in times)
        return normal(rate, -1, 1) + sum(normal(y, m, 0.01 + part * m) for y, m in zip(data["x"], curves, strict=True))

    grid = Grid(log_density, rate=np.linspace(-1.5, -0.3, 300), part=np.linspace(0, 0.5, 300))
    assert grid.distance(points(result.final[share]), grid.values["part"]) < 0.1
    assert result.log_likelihood == pytest.approx(grid.log_evidence + np.log(2), abs=0.03)


def test_correlated_noise_with_gaps():
    model, covariance = pf.Model({x: -k * x}, observe={"x": x, "square": x**2}), [[0.01, 0.012], [0.012, 0.02]]
    data = pd.DataFrame({"x": [0.4, np.nan, 0.1], "square": [0.05, 0.1, 0.1]}, [1.0, 2.0, 3.0])
    result = pf.smooth(model, {x: 1.0, k: pf.lognormal(0, 1)}, data, noise_cov=covariance, t0=0)

    def log_density(rate):
        curves = [np.exp(-np.exp(rate) * time)[:, None] ** [1, 2] for time in data.index]
        both = [stats.multivariate_normal(data.iloc[row], covariance).logpdf(curves[row]) for row in (0, 2)]
        return normal(rate) + sum(both) + normal(0.1, curves[1][:, 1], 0.02**0.5)

    grid = Grid(log_density, rate=np.linspace(-4, 5, 2000))
    assert grid.distance(np.log(points(result.final[k])), grid.values["rate"]) < 0.1
    assert result.log_likelihood == pytest.approx(grid.log_evidence, abs=0.03)


@pytest.mark.slow
def test_the_intervals_are_calibrated():
    prior, rng, ranks = {x: pf.normal(1, 0.3), k: pf.lognormal(0, 1.5)}, np.random.default_rng(0), []
    for _ in range(40):
        data, truth = DECAY.simulate(prior, [1, 2, 4], noise_std=0.05, t0=0, rng=rng, return_truth=True)
        result = pf.smooth(DECAY, prior, data, noise_std=0.05, t0=0, method=pf.FullBayes(nodes=300))
        ranks.append(result.final[k].cdf(truth["k"].iloc[0]))
    assert stats.kstest(ranks, "uniform").pvalue > 0.01


def test_invert_finds_both_roots():
    posterior, report = pf.invert(lambda u: u**2, pf.normal(0.5, 1), 1.0, noise_std=0.1, full_output=True)
    grid = Grid(lambda u: normal(u, 0.5, 1) + normal(1, u**2, 0.1), u=np.linspace(-2, 2, 4001))
    assert report.check.verified and report.check.modes == 2
    assert grid.distance(points(posterior), grid.values["u"]) < 0.05
    assert (posterior > 0).probability() == pytest.approx(grid.mean(grid.values["u"] > 0), abs=0.02)


@pytest.fixture(scope="module")
def four_unknowns(dose):
    prior = DOSE_PRIOR | {gut: pf.normal(10, 0.5)}
    return pf.smooth(DOSE, prior, dose[2], noise_std=pf.lognormal(-2, 0.5), t0=0)


@pytest.mark.parametrize("probability", [0.005, 0.01, 0.99, 0.995])
def test_a_tail_that_the_nodes_resolve_gives_no_warning(four_unknowns, probability):
    end, rate = four_unknowns.quantile(probability)["ka"].iloc[-1], four_unknowns.final[ka]
    assert rate.cdf(end) == pytest.approx(probability, abs=0.1 * min(probability, 1 - probability))
    assert rate.quantile(probability) == pytest.approx(end, abs=0.02 * rate.std())


def test_sobol_indices_of_values_at_nodes_are_doubted(dose, four_unknowns):
    final = dose[0].final
    with pytest.warns(pf.AccuracyWarning, match="cannot be varied apart"):
        (final[ka] / final[ke]).sobol(final[ka])
    with pytest.warns(pf.AccuracyWarning, match="follow its 4 inputs coarsely"):
        four_unknowns.final[ka].sensitivity()
