import os
import pickle
import signal
import threading

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from numba.core import event
from scipy import stats

import pcefilt as pf
from pcefilt.models import lorenz63, pendulum

x, k, K = sp.symbols("x k K")
LOGISTIC = pf.Model({x: k * x * (1 - x / K)})


def logistic_case(rows=25, seed=0, scale=1.0):
    prior = {x: scale * pf.lognormal(1, 0.5), k: pf.lognormal(-0.7, 0.5), K: scale * pf.lognormal(4.5, 0.5)}
    times = np.linspace(0, 16, rows)
    values = 100 / (1 + 24 * np.exp(-0.5 * times)) + 2 * np.random.default_rng(seed).standard_normal(rows)
    return prior, pd.DataFrame({"x": scale * values}, times)


def exact_logistic_posterior(data, guess):
    """Means and stds of (k, K), and the evidence, on a grid about `guess`."""
    logs = np.log(pf.stack([guess[x], guess[k], guess[K]]).sample(4000, rng=0))
    axis = np.linspace(-6, 6, 41)
    root = np.linalg.cholesky(np.cov(logs.T))
    grid = logs.mean(axis=0)[:, None] + root @ np.reshape(np.meshgrid(axis, axis, axis), (3, -1))
    start, rate, limit = np.exp(grid)
    log_density = stats.norm([[1], [-0.7], [4.5]], 0.5).logpdf(grid).sum(axis=0)
    for time, value in data["x"].items():
        error = value - limit / (1 + (limit / start - 1) * np.exp(-rate * time))
        log_density += -(error**2) / 8 - np.log(2 * np.sqrt(2 * np.pi))
    weights = np.exp(log_density - log_density.max())
    evidence = log_density.max() + np.log(weights.sum() * np.linalg.det(root) * (axis[1] - axis[0]) ** 3)
    means = np.average([rate, limit], 1, weights)
    return means, np.sqrt(np.average(([rate, limit] - means[:, None]) ** 2, 1, weights)), evidence


@pytest.mark.parametrize("rows", [9, 33, 401])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_posterior_and_evidence_match_bayes_rule_however_dense_the_rows(rows, seed):
    prior, data = logistic_case(rows, seed)
    smoothed = pf.smooth(LOGISTIC, prior, data, noise_std=2)
    means, stds, evidence = exact_logistic_posterior(data, smoothed.initial)
    for result in (smoothed, pf.assimilate(LOGISTIC, prior, data, noise_std=2)):
        np.testing.assert_array_less(abs(result.mean[["k", "K"]].iloc[-1] - means), 0.2 * stds)
        np.testing.assert_allclose(result.std[["k", "K"]].iloc[-1], stds, rtol=0.1)
        assert result.log_likelihood == pytest.approx(evidence, abs=0.3)


@pytest.mark.parametrize("method", [pf.GaussNewton(), pf.Filter()], ids=repr)
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")  # one pass fits this poorly
@pytest.mark.slow
def test_units_and_the_origin_of_time_change_nothing(method, scale, offset):
    plain = pf.assimilate(LOGISTIC, *logistic_case(17), noise_std=2, method=method)
    prior, data = logistic_case(17, scale=scale)
    scaled = pf.assimilate(LOGISTIC, prior, data.set_axis(data.index + offset), noise_std=2 * scale, method=method)
    np.testing.assert_allclose(scaled.mean / [scale, scale, 1], plain.mean, rtol=1e-8)
    np.testing.assert_allclose(scaled.std / [scale, scale, 1], plain.std, rtol=1e-7)


def test_the_same_input_gives_the_same_bits_and_a_row_ignores_later_data():
    first, second = (pf.assimilate(LOGISTIC, *logistic_case(), noise_std=2) for _ in range(2))
    pd.testing.assert_frame_equal(first.mean, second.mean, check_exact=True)
    np.testing.assert_array_equal(first.final.coefficients, second.final.coefficients)
    prior, data = logistic_case()
    pd.testing.assert_frame_equal(
        pf.assimilate(LOGISTIC, prior, data.iloc[:10], noise_std=2).std, first.std.iloc[:10], check_exact=True
    )


def test_new_values_priors_and_data_compile_nothing():
    prior, data = logistic_case()
    pf.assimilate(LOGISTIC, prior | {K: 100}, data, noise_std=2)
    with event.install_recorder("numba:compile") as compilations:
        other = {x: 4.0, k: pf.uniform(0.1, 1), K: 101}
        pf.assimilate(pf.Model({x: k * x * (1 - x / K)}), other, data.iloc[3:], noise_std=3, t0=0)
    assert not compilations.buffer


@pytest.mark.parametrize(
    "rate", [pf.uniform(0.45, 2), pf.lognormal(0, 1), stats.gamma(2), stats.truncnorm(0, 3, 0.45)], ids=range(4)
)
def test_a_parameter_stays_in_its_support_and_the_tables_agree_with_the_variables(rate):
    prior, data = logistic_case()
    single, summed = (
        pf.assimilate(LOGISTIC, prior | {k: rate}, data, noise_std=2, method=each) for each in (pf.GaussNewton(), None)
    )
    lowest = pf.random_variable(rate).quantile(0) if hasattr(rate, "ppf") else rate.quantile(0)
    for result in (single, summed):
        assert result.at(0)[k].sample(10_000, rng=0).min() > lowest
        assert (result.quantile(1e-4)["k"] > lowest).all()
    for time in data.index[[0, 3, -1]]:
        np.testing.assert_allclose(single.at(time).vector().mean(), single.mean.loc[time], rtol=1e-4)
        np.testing.assert_allclose(single.at(time).vector().std(), single.std.loc[time], rtol=1e-3)
    # A variable of a sum has no closed form, and is integrated at nodes.
    variables = summed.at(data.index[3]).vector()
    np.testing.assert_array_less(abs(variables.mean() - summed.mean.iloc[3]), 1e-2 * summed.std.iloc[3])
    np.testing.assert_allclose(variables.std(), summed.std.iloc[3], rtol=1e-2)


def test_a_forecast_row_keeps_the_skew_of_the_flow():
    model, prior = pf.Model({x: -k * x}), {x: 1.0, k: pf.normal(1, 0.2)}
    result = pf.assimilate(model, prior, pd.DataFrame({"x": [1.0, np.nan]}, [0, 1]), noise_std=0.1, degree=4)
    assert result.final[x].skew() == pytest.approx(stats.lognorm(0.2).stats("s"), rel=0.01)
    assert result.quantile(0.975)["x"][1] == pytest.approx(np.exp(-1 + 1.96 * 0.2), rel=0.005)


def test_wrapped_angles_give_the_same_result():
    data = pendulum.model.simulate(pendulum.prior, np.arange(0, 1, 0.02), noise_std=0.005, rng=0)
    wrapped = (data + np.pi) % (2 * np.pi) - np.pi
    assert (wrapped != data).any().item()
    first, second = (
        pf.assimilate(pendulum.model, pendulum.prior, each, noise_std=0.005).mean for each in (data, wrapped)
    )
    np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("propagator", [None, pf.Quadrature()], ids=repr)
def test_a_bearing_across_the_branch_cut(propagator):
    model = pf.Model({x: 0}, observe={"bearing": pf.Sensor(sp.atan2(x, -100), period=2 * np.pi)})
    data = pd.DataFrame({"bearing": [-np.pi + 0.01]}, [0])
    final = pf.assimilate(model, {x: pf.normal(0, 1)}, data, noise_std=0.01, propagator=propagator).final[x]
    np.testing.assert_allclose([final.mean(), final.var()], [-0.5, 0.5], rtol=1e-3)


def test_log_likelihood_of_a_log_scale_sensor_is_in_the_datas_units():
    model = pf.Model({x: 0}, observe={"x": pf.Sensor(x, scale="log")}, bounds={x: (0, None)})
    result = pf.assimilate(model, {x: pf.lognormal(1, 0.3)}, pd.DataFrame({"x": [4.0]}, [0]), noise_std=0.4)
    assert result.log_likelihood == pytest.approx(stats.lognorm(0.5, scale=np.e).logpdf(4.0))
    with pytest.raises(pf.DataError, match="value -1 at time 0"):
        pf.assimilate(model, {x: 1}, pd.DataFrame({"x": [-1.0]}, [0]), noise_std=0.4)


def test_a_gated_outlier_counts_as_missing():
    prior, data = logistic_case()
    spoiled, missing = data.copy(), data.copy()
    spoiled.iloc[20], missing.iloc[20] = 500.0, np.nan
    gated = pf.assimilate(LOGISTIC, prior, spoiled, noise_std=2, gate=0.9999)
    assert np.flatnonzero(gated.diagnostics["rejected"]).tolist() == [20]
    pd.testing.assert_frame_equal(gated.mean, pf.assimilate(LOGISTIC, prior, missing, noise_std=2).mean)


@pytest.mark.parametrize(
    ("change", "noise_std", "message"),
    [
        ({}, 0.4, "noise may be set too small"),
        ({K: 80}, 2, "model may be wrong"),
        ({k: pf.normal(0.3, 0.03)}, 2, "move 'k'"),
    ],
)
def test_a_bad_fit_gives_one_warning(change, noise_std, message):
    prior, data = logistic_case()
    with pytest.warns(pf.AccuracyWarning, match=message) as caught:
        pf.assimilate(LOGISTIC, prior | change, data, noise_std=noise_std)
    assert len(caught) == 1
    assert caught[0].filename == __file__


def test_a_wrong_model_shows_even_under_generous_noise():
    times = np.arange(200.0)
    data = pd.DataFrame({"x": np.sin(times / 10)}, times)
    with pytest.warns(pf.AccuracyWarning, match="follow a pattern"):
        pf.assimilate(pf.Model({x: 0}), {x: pf.normal()}, data, noise_std=0.8)


@pytest.mark.slow
def test_dates_arrays_and_forecasts():
    prior, data = logistic_case(17)
    plain = pf.assimilate(LOGISTIC, prior, data.to_numpy(), times=data.index, noise_std=2)
    dated = pf.assimilate(
        LOGISTIC, prior, data.set_axis(pd.date_range("2024-02-20", periods=17)), noise_std=2, time_unit="day"
    )
    np.testing.assert_array_equal(dated.mean, plain.mean)
    assert dated.at("2024-02-22")[k].mean() == plain.at(2)[k].mean()
    forecast = dated.forecast(["2024-03-08", "2024-04-30"])
    assert forecast.mean.index[-1] == pd.Timestamp("2024-04-30")
    assert (forecast.final[x] - dated.final[K]).std() < 1e-3 * dated.final[K].std()
    with pytest.raises(pf.DataError, match=r"nearest is 2\.0"):
        plain.at(2.2)


def test_without_stored_expansions_the_tables_and_the_final_state_are_the_same():
    full, lean = (
        pf.assimilate(LOGISTIC, *logistic_case(), noise_std=2, store_expansions=store) for store in (True, False)
    )
    pd.testing.assert_frame_equal(lean.summary(), full.summary())
    is_gaussian = full.diagnostics["components"] == 1
    assert is_gaussian.any()
    pd.testing.assert_series_equal(lean.quantile(0.9)["k"][is_gaussian], full.quantile(0.9)["k"][is_gaussian])
    with pytest.raises(pf.ModelError, match="store_expansions=True"):
        lean.at(0)


def test_a_posterior_is_the_next_prior_and_results_pickle():
    prior, data = logistic_case(33)
    first = pickle.loads(pickle.dumps(pf.assimilate(LOGISTIC, prior, data.loc[:13], noise_std=2)))
    second = pf.assimilate(LOGISTIC, {**prior, **first.final}, data.loc[13.5:], noise_std=2, t0=13)
    whole = pf.assimilate(LOGISTIC, prior, data, noise_std=2)
    np.testing.assert_array_less(abs(second.mean - whole.mean).iloc[-1], 0.15 * whole.std.iloc[-1])


def test_divergence_keeps_the_rows_so_far():
    data = pd.DataFrame({"x": [1.0, 1.1, 1.0]}, [0, 0.05, 50])
    with pytest.raises(pf.DivergenceError, match=r"at time 50.*blows up") as caught:
        pf.assimilate(LOGISTIC, {x: pf.normal(1, 0.1), k: 1, K: -1}, data, noise_std=0.1)
    assert len(pickle.loads(pickle.dumps(caught.value)).result.mean) == 2


def test_ctrl_c_stops_inside_an_endless_interval_and_keeps_the_rows_so_far(hears_ctrl_c):
    prior = {"x": pf.normal(1, 0.1), "y": 1, "z": 25, "sigma": 10, "rho": 28, "beta": 8 / 3}
    data, options = pd.DataFrame({"x": 1.0}, [0, 1e-3, 9e3]), {"noise_std": 1, "integrator": pf.RK4(1e-5)}
    pf.assimilate(lorenz63.model, prior, data.iloc[:2], **options)
    threading.Timer(0.5, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        pf.assimilate(lorenz63.model, prior, data, **options)
    assert len(caught.value.result.mean) == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"noise_std": None}, pf.DataError, "noise is missing"),
        ({"noise_std": -1}, pf.DataError, "not negative"),
        ({"noise_std": {}}, pf.DataError, "no entry for 'x'"),
        ({"noise_std": sp.Symbol("s")}, pf.ModelError, "no entry for 's'"),
        ({"t0": 1}, pf.DataError, "not be after the first time"),
        ({"degree": 0}, pf.ModelError, "degree must be"),
        ({"degree": 500}, pf.ModelError, "past the limit"),
        ({"gate": 3.0}, pf.ModelError, "probability"),
        ({"method": pf.LinearUpdate()}, pf.ModelError, r"pf.Filter\(update="),
        ({"method": "ukf"}, pf.ModelError, "not a method"),
        ({"integrator": "rk4"}, pf.ModelError, "integrator must be"),
        ({"propagator": pf.Galerkin}, pf.ModelError, "propagator must be"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        pf.assimilate(LOGISTIC, *logistic_case(), **{"noise_std": 2, **options})


def test_progress_is_silent_off_a_terminal_unless_asked_for(capsys):
    pf.assimilate(LOGISTIC, *logistic_case(), noise_std=2)
    assert capsys.readouterr().err == ""
    pf.assimilate(LOGISTIC, *logistic_case(), noise_std=2, progress=True)
    assert "25/25" in capsys.readouterr().err
