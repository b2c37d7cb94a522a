"""`pf.Autocorrelated`, against the dense multivariate normal density."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from grids import Grid, points
from scipy import stats

import pcefilt as pf
from pcefilt.filters.problem import Problem
from pcefilt.filters.record import Record, Timing
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.solvers.discretisation import Discretisation

x, k, s, tau = sp.symbols("x k s tau")
TIMES = np.cumsum(np.random.default_rng(0).exponential(0.5, 30))


def line(law, **options):
    """x = k·t, with one sensor."""
    return pf.Model({x: k}, observe={"y": pf.Sensor(x, noise=law)}, **options)


def correlations(times, tau):
    return np.exp(-np.abs(times[:, None] - times) / tau)


def record(seed=1, slope=0.5):
    errors = np.linalg.cholesky(correlations(TIMES, 2.0)) @ np.random.default_rng(seed).normal(size=len(TIMES))
    data = pd.DataFrame({"y": slope * TIMES + 0.3 * errors}, TIMES)
    data.iloc[[3, 4, 17]] = np.nan
    return data


def dense_log_likelihood(data, slopes, stds, taus):
    """Return it on the grid of three axes."""
    times = data.dropna().index.to_numpy()
    residuals = data["y"].dropna().to_numpy()[:, None] - times[:, None] * slopes
    table = np.empty((len(slopes), len(stds), len(taus)))
    for place, each in enumerate(taus):
        matrix = correlations(times, each)
        squares = np.sum(residuals * np.linalg.solve(matrix, residuals), axis=0)
        normalisation = len(times) * np.log(2 * np.pi * stds**2) + np.linalg.slogdet(matrix)[1]
        table[..., place] = -0.5 * (squares[:, None] / stds**2 + normalisation)
    return table


def test_the_likelihood_is_the_dense_one():
    sensors = {
        "y": pf.Sensor(x, noise=pf.Autocorrelated(2 * tau)),
        "plain": x,
        "robust": pf.Sensor(x, noise=pf.StudentT(4)),
        "gated": pf.Sensor(x * sp.Symbol("u"), noise=pf.Autocorrelated(0.7)),
    }
    model = pf.Model({x: k}, observe=sensors, inputs=["u"])
    rng = np.random.default_rng(2)
    is_on = ~np.isin(np.arange(len(TIMES)), [0, 1, 9])  # elsewhere "gated" has no noise, and is certain
    data = record().assign(plain=record(2)["y"].shift(1), robust=record(3)["y"], u=1.0 * is_on)
    data = data.assign(gated=0.5 * TIMES * is_on * rng.normal(1, 0.1, len(TIMES)), bar=rng.uniform(0.2, 0.4, 30))
    data.loc[0.0] = {"u": 0.0}
    noise = {"y": "bar", "plain": 0.4, "robust": 0.2, "gated": 0.1 * x * sp.Symbol("u")}
    prior = {x: 0.0, k: pf.normal(), tau: pf.lognormal(0, 1)}
    problem = Problem.read(model, prior, noise, None, Discretisation())
    rows = Record.read(problem, prior, data.sort_index(), Timing(0.0)).rows_from_start
    values = np.array([[0.0, 0.0, 0.0], [0.5, 0.45, 0.6], [1.0, 0.01, 50.0]])
    with np.errstate(all="ignore"):
        found = RunLikelihood(problem, rows, np.full(4, 0.1))(values).log_likelihood

    def dense(readings, slope, stds, tau):
        times = readings.index.to_numpy()
        root = np.asarray(stds)[:, None] * np.linalg.cholesky(correlations(times, tau))
        return stats.multivariate_normal(slope * times, root @ root.T).logpdf(readings)

    y, plain, robust = (data[name].dropna() for name in ("y", "plain", "robust"))
    gated = data["gated"][data["u"] > 0]
    for (_, slope, half), value in zip(values.T, found, strict=True):
        exact = dense(y, slope, data["bar"][y.index], 2 * half) + dense(gated, slope, 0.1 * slope * gated.index, 0.7)
        exact += stats.norm(slope * plain.index, 0.4).logpdf(plain).sum()
        exact += stats.t(4, slope * robust.index, 0.2).logpdf(robust).sum()
        assert value == pytest.approx(exact, rel=1e-9)


def least_squares(data, std=0.3, tau=2.0):
    """Return the posterior mean and std of k from N(0, 1), and the covariance of the readings under that prior."""
    times = data.dropna().index.to_numpy()
    noise = std**2 * correlations(times, tau)
    weights = np.linalg.solve(noise, times)
    precision = 1 + weights @ times
    return weights @ data["y"].dropna() / precision, precision**-0.5, noise + np.outer(times, times)


def step(state, parameters, start, stop):
    return state + parameters[0] * (stop - start)


@pytest.mark.parametrize("kind", ["number", "symbol", "black box"])
def test_a_known_tau_gives_generalised_least_squares(kind):
    data = record()
    model = line(pf.Autocorrelated(2.0 if kind == "number" else tau))
    if kind == "black box":
        model = pf.BlackBox(step, states=[x], parameters=[k], observe={"y": pf.Sensor(x, noise=pf.Autocorrelated(tau))})
    prior = {x: 0.0, k: pf.normal()} | ({} if kind == "number" else {tau: 2.0})
    method = pf.FullBayes(nodes=500)
    fit = pf.smooth(model, prior, data, noise_std=0.3, t0=0, method=method)

    mean, std, covariance = least_squares(data)
    readings = data["y"].dropna()
    assert fit.check.verified
    assert fit.final[k].mean() == pytest.approx(mean, abs=0.05 * std)
    assert fit.final[k].std() == pytest.approx(std, rel=0.05)
    assert fit.log_likelihood == pytest.approx(stats.multivariate_normal(cov=covariance).logpdf(readings), abs=0.05)
    root = np.linalg.cholesky(covariance)
    table = fit.diagnostics.dropna()
    np.testing.assert_allclose(table["innovation_std_y"], np.diag(root), rtol=1e-4)
    np.testing.assert_allclose(table["innovation_y"], np.diag(root) * np.linalg.solve(root, readings), atol=1e-4)


@pytest.fixture(scope="module")
def unknown_fit():
    model = line(pf.Autocorrelated(pf.lognormal(0, 1)))
    return pf.smooth(model, {x: 0.0, k: pf.normal()}, record(), noise_std=pf.lognormal(-1, 1), t0=0)


def assert_matches_grid(fit, tables):
    axes = {"slope": np.linspace(0.2, 0.8, 151), "log_std": np.linspace(-3, 1, 81), "log_tau": np.linspace(-3, 5, 81)}

    def log_density(slope, log_std, log_tau):
        arguments = axes["slope"], np.exp(axes["log_std"]), np.exp(axes["log_tau"])
        log_prior = stats.norm.logpdf(slope) + stats.norm.logpdf(log_std, -1) + stats.norm.logpdf(log_tau)
        return log_prior + sum(dense_log_likelihood(table, *arguments) for table in tables)

    grid = Grid(log_density, **axes)
    assert fit.check.verified
    assert fit.log_likelihood == pytest.approx(grid.log_evidence, abs=0.05)
    assert grid.distance(points(fit.final[k]), grid.values["slope"]) < 0.1
    assert grid.distance(np.log(points(fit.final["noise_std[y]"])), grid.values["log_std"]) < 0.1
    assert grid.distance(np.log(points(fit.final["tau[y]"])), grid.values["log_tau"]) < 0.1


def test_unknown_tau_and_level_match_a_grid(unknown_fit):
    assert_matches_grid(unknown_fit, [record()])


def test_each_experiment_has_errors_of_its_own(unknown_fit):
    tables = {"a": record(), "b": record(2).iloc[5:]}
    fit = pf.smooth(unknown_fit.model, {x: 0.0, k: pf.normal()}, tables, noise_std=pf.lognormal(-1, 1), t0=0)
    assert_matches_grid(fit, tables.values())


def test_laplaces_approximation_of_several_experiments_learns_tau(unknown_fit):
    tables = {"a": record(), "b": record(2)}
    fit = pf.smooth(unknown_fit.model, {x: 0.0, k: pf.normal()}, tables, noise_std=0.3, t0=0, method=pf.GaussNewton())
    slopes = np.linspace(0.2, 0.8, 151)
    log_taus = np.linspace(-2, 3, 101)
    terms = sum(dense_log_likelihood(each, slopes, np.array([0.3]), np.exp(log_taus))[:, 0] for each in tables.values())
    grid = Grid(lambda slope, log_tau: terms - (slope**2 + log_tau**2) / 2, slope=slopes, log_tau=log_taus)
    assert grid.distance(np.log(points(fit.final["tau[y]"])), grid.values["log_tau"]) < 0.5


def test_a_saved_result_keeps_the_law(unknown_fit, tmp_path):
    unknown_fit.save(tmp_path / "fit.pcefilt")
    loaded = pf.load(tmp_path / "fit.pcefilt")
    assert loaded.model.sensors["y"].noise == unknown_fit.model.sensors["y"].noise
    assert "Autocorrelated" in repr(loaded.model)
    pd.testing.assert_frame_equal(loaded.summary(), unknown_fit.summary())
    pd.testing.assert_frame_equal(loaded.predictive([20.0]), unknown_fit.predictive([20.0]))


def test_arviz_gets_no_pointwise_likelihood(unknown_fit):
    pytest.importorskip("arviz")
    assert not hasattr(unknown_fit.to_arviz(draws=64), "log_likelihood")


def test_simulated_errors_have_the_stated_covariance():
    times = np.cumsum(np.random.default_rng(0).exponential(0.5, 600))
    data = line(pf.Autocorrelated(tau)).simulate({x: 0.0, k: 0.5, tau: 2.0}, times, t0=0, noise_std=0.3, rng=0)
    shocks = np.linalg.solve(0.3 * np.linalg.cholesky(correlations(times, 2.0)), data["y"] - 0.5 * times)
    assert stats.kstest(shocks, "norm").pvalue > 0.01
    assert abs(np.corrcoef(shocks[1:], shocks[:-1])[0, 1]) < 3 / np.sqrt(len(times))


MODEL = line(pf.Autocorrelated(2.0))
PRIOR = {x: 0.0, k: pf.normal()}


@pytest.mark.parametrize(
    "call",
    [
        pf.assimilate,
        pf.tune,
        lambda *arguments, **options: pf.assimilate(*arguments, method=pf.Filter(), **options),
        lambda *arguments, **options: pf.assimilate(*arguments, method=pf.EnKF(20), **options),
        lambda *arguments, **options: pf.assimilate(*arguments, method=pf.KalmanFilter(), **options),
        lambda *arguments, **options: pf.smooth(*arguments, method=pf.GaussNewton(), **options),
        lambda model, prior, data, **options: pf.Tracker(model, prior, **options),
    ],
)
def test_filters_refuse_it(call):
    with pytest.raises(pf.ModelError, match=r"'y' are autocorrelated.*Use pf.smooth with its default method"):
        call(MODEL, PRIOR, record(), noise_std=0.3, t0=0)


def test_the_remedy_for_a_filter_gives_the_same_posterior():
    e = sp.Symbol("e")
    model = pf.Model({x: k, e: -e / 2}, observe={"y": x + e}, diffusion={e: 0.3 * np.sqrt(2 / 2)})
    fit = pf.assimilate(model, PRIOR | {e: pf.normal(0, 0.3)}, record(), noise_std=0, t0=0)
    np.testing.assert_allclose([fit.final[k].mean(), fit.final[k].std()], least_squares(record())[:2], rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": line(pf.Autocorrelated(2.0), diffusion={x: 0.1})}, "Drop diffusion="),
        ({"gate": 0.999}, "Leave out gate="),
        ({"method": pf.FullBayes(max_runs=10)}, "only a posterior at nodes.*larger max_runs"),
        ({"noise_std": 0.0}, "only a posterior at nodes"),
        ({"data": pd.DataFrame({"y": [0.4, 0.5, 0.6]}, [0.5, 1, 1])}, "several readings at time 1"),
        ({"data": pd.DataFrame({"y": ["<0.4", 0.5]}, [0.5, 1])}, "at time 0.5 is past a limit"),
        ({"model": line(pf.Autocorrelated(tau)), "prior": PRIOR | {tau: -1.0}}, "tau of pf.Autocorrelated must be"),
    ],
)
def test_smooth_refuses_what_it_cannot_honour(changes, message):
    arguments = {"model": MODEL, "prior": PRIOR, "data": record(), "noise_std": 0.3, "t0": 0}
    with pytest.raises(pf.PcefiltError, match=message):
        pf.smooth(**arguments | changes)


def test_a_fit_goes_on_only_once_the_last_error_is_forgotten():
    first = pf.smooth(MODEL, PRIOR, record().loc[:5], noise_std=0.3, t0=0)
    with pytest.raises(pf.DataError, match="Fit all the data together"):
        pf.smooth(MODEL, first.final, record().loc[5:], noise_std=0.3)
    assert pf.smooth(MODEL, first.final, record().loc[11.5:], noise_std=0.3).check.verified


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Autocorrelated(0), "positive"),
        (lambda: pf.Autocorrelated(np.timedelta64(2, "h")), "tau of pf.Autocorrelated"),
        (lambda: pf.Sensor(x, noise=pf.Autocorrelated(1), limits=(0, None)), "takes no limits"),
        (lambda: line(pf.Autocorrelated(x)), "depends on 'x'"),
        (lambda: line(pf.Autocorrelated(s), outputs={s: 2 * x}), "depends on 'x'"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(pf.PcefiltError, match=message):
        make()
