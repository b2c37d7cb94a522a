"""An output is reported like a state by every entry point, with the distribution that its formula gives it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import stats

import pcefilt as pf

x, k, v, u, t, level = sp.symbols("x k v u t level")
OUTPUTS = {"level": x / v, "twice": 2 * x, "half_life": sp.log(2) / k, "log_level": sp.log(level)}
DECAY = pf.Model({x: -k * x}, outputs=OUTPUTS, observe={"y": pf.Sensor(level, scale="log")}, bounds={x: (0, None)})
NAMES = ["x", "v", *OUTPUTS]
DATA = pd.DataFrame({"y": [5.2, 3.1, 1.7, 1.2]}, index=[0.0, 1.0, 2.0, 3.0])
NOISE = 0.2


def prior():
    return {x: pf.lognormal(2.3, 0.3), v: pf.lognormal(0.7, 0.4), k: 0.5}


def exact_level(time, rows):
    """log(level) + k·t is a Gaussian constant, which each reading measures."""
    readings = (np.log(DATA["y"]) + 0.5 * DATA.index)[:rows]
    precision = 1 / 0.5**2 + rows / NOISE**2
    mean = (1.6 / 0.5**2 + readings.sum() / NOISE**2) / precision
    return stats.lognorm(precision**-0.5, scale=np.exp(mean - 0.5 * time))


def check_tables(result, rows_seen, tolerance=2e-3):
    assert list(result.mean) == list(result.std) == list(result.summary().index) == NAMES
    laws = [exact_level(time, rows) for time, rows in zip(result.mean.index, rows_seen, strict=True)]
    np.testing.assert_allclose(result.mean["level"], [law.mean() for law in laws], rtol=tolerance)
    np.testing.assert_allclose(result.std["level"], [law.std() for law in laws], rtol=5 * tolerance)
    np.testing.assert_allclose(result.quantile(0.9)["level"], [law.ppf(0.9) for law in laws], rtol=5 * tolerance)
    np.testing.assert_allclose(result.mean["twice"], 2 * result.mean["x"], rtol=1e-12)
    np.testing.assert_allclose(result.std["twice"], 2 * result.std["x"], rtol=1e-12)
    np.testing.assert_allclose(result.mean["half_life"], np.log(4))
    assert not result.std["half_life"].any()
    np.testing.assert_allclose(result.summary()["mean"], result.mean.iloc[-1], rtol=1e-12)


@pytest.fixture(scope="module")
def fit():
    return pf.smooth(DECAY, prior(), DATA, noise_std=NOISE)


def test_a_forecast():
    check_tables(pf.propagate(DECAY, prior(), [0, 1, 3]), [0, 0, 0])


@pytest.mark.parametrize("method", [None, pf.Filter()], ids=repr)
def test_a_filter(method):
    check_tables(pf.assimilate(DECAY, prior(), DATA, noise_std=NOISE, method=method), [1, 2, 3, 4])


def test_a_posterior_and_its_forecast(fit):
    check_tables(fit, [4, 4, 4, 4])
    check_tables(fit.forecast([4, 6]), [4, 4])
    assert fit.initial["level"].mean() == pytest.approx(exact_level(0, 4).mean(), rel=2e-3)
    assert fit.at(1)[level].std() == pytest.approx(exact_level(1, 4).std(), rel=5e-3)
    assert fit.prior["level"].mean() == pytest.approx(exact_level(0, 0).mean(), rel=2e-3)
    assert list(fit.modes()) == ["probability", "v", "x"]


def test_an_output_is_correlated_with_the_rest():
    # The correlation is weak, so 1% of the covariance takes more nodes than the default has.
    state = pf.smooth(DECAY, prior(), DATA, noise_std=NOISE, method=pf.FullBayes(nodes=30_000)).final
    assert (state["level"] - state["x"] / state["v"]).std() < 1e-6
    draws = state.sample(50, rng=0)
    np.testing.assert_allclose(draws["level"], draws["x"] / draws["v"])
    # The regression of log(v) on log(level) has the prior's slope, whatever the data say of the level.
    slope = -(0.4**2) / 0.5**2
    law = exact_level(3, 4)
    expected = law.mean() * state["v"].mean() * np.expm1(slope * law.args[0] ** 2)
    assert state.cov().loc["level", "v"] == pytest.approx(expected, rel=1e-2)
    assert pf.cov(state["level"], state["v"]) == pytest.approx(expected, rel=1e-2)
    assert state.corr().loc["twice", "x"] == pytest.approx(1)


def test_a_fit_goes_on_from_a_state_that_has_outputs():
    given = prior()
    first = pf.assimilate(DECAY, given, DATA[:2], noise_std=NOISE)
    check_tables(pf.assimilate(DECAY, {**given, **first.final}, DATA[2:], noise_std=NOISE), [3, 4])
    with pytest.raises(pf.ModelError, match="'level', but that is an output"):
        pf.propagate(DECAY, {**given, level: 5.0}, [0, 1])


def test_a_tracker(tmp_path):
    tracker = pf.Tracker(DECAY, prior(), noise_std=NOISE)
    assert tracker.state["level"].mean() == pytest.approx(exact_level(0, 0).mean(), rel=2e-3)
    for time, row in DATA.iterrows():
        state = tracker.step(time, row)
    assert state["level"].std() == pytest.approx(exact_level(3, 4).std(), rel=5e-3)
    check_tables(tracker.forecast([4, 6]), [4, 4])
    tracker.save(tmp_path / "tracker")
    pd.testing.assert_frame_equal(pf.load(tmp_path / "tracker").state.summary(), state.summary())


def test_a_saved_or_pickled_result_has_its_outputs(fit, tmp_path):
    fit.save(tmp_path / "fit")
    for copy in (pf.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.mean, fit.mean)
        pd.testing.assert_frame_equal(copy.summary(), fit.summary())


def test_without_expansions_only_what_is_exact_is_reported():
    result = pf.assimilate(DECAY, prior(), DATA, noise_std=NOISE, store_expansions=False)
    np.testing.assert_allclose(result.mean["twice"], 2 * result.mean["x"])
    np.testing.assert_allclose(result.mean["level"], [np.nan] * 3 + [exact_level(3, 4).mean()], rtol=2e-3)


def test_several_experiments():
    given = {**prior(), x: pf.each(pf.lognormal(2.3, 0.3)), v: pf.each(pf.lognormal(0.7, 0.4))}
    data = {"all": DATA, "half": DATA[:2]}
    result = pf.smooth(DECAY, given, data, noise_std=NOISE)
    assert result.mean.loc[("half", 1.0), "level"] == pytest.approx(exact_level(1, 2).mean(), rel=5e-3)
    assert result.summary().loc["level[all]", "std"] == pytest.approx(exact_level(3, 4).std(), rel=2e-2)
    assert "level[half]" in repr(result)
    later = pf.propagate(DECAY, {**given, **result.final}, pf.each({"all": [4], "half": [4]}))
    assert later.mean.loc[("all", 4.0), "level"] == pytest.approx(exact_level(4, 4).mean(), rel=5e-3)


def test_a_twin_experiment_scores_an_output():
    twin = pf.twin_experiment(DECAY, prior(), DATA.index, noise_std=NOISE, variables=["level"], seeds=2)
    assert twin.variables == ["level"]
    assert list(twin.by_run(twin.table.index[0])["rmse"] < 1) == [True, True]


def test_an_output_that_jumps_or_is_undefined():
    model = pf.Model({x: 1}, outputs={"is_over": sp.Heaviside(x - 1), "root": sp.sqrt(x), "square": x**2})
    result = pf.propagate(model, {x: pf.normal(0, 1)}, [0, 2, 8])
    np.testing.assert_allclose(result.mean["is_over"], stats.norm.cdf([-1, 1, 7]), atol=1e-3)
    np.testing.assert_allclose(result.std["square"], np.sqrt(2 + 4 * np.array([0, 2, 8]) ** 2), rtol=1e-3)
    np.testing.assert_allclose(result.quantile(0.5)["root"], [np.nan, np.nan, np.sqrt(8)], rtol=1e-3)
    assert np.isnan(result.at(2)["root"].mean())
    assert pf.propagate(model, result.at(2), [8]).mean.loc[8, "root"] == pytest.approx(result.mean.loc[8, "root"])


def test_by_default_the_states_and_the_outputs_are_measured():
    model = pf.Model({x: 1}, outputs={"twice": 2 * x})
    assert list(model.simulate({x: 1.0}, [0, 1])) == ["x", "twice"]
    for data, precision in (({"twice": [0.0, 2.0]}, 3), ({"x": [0.0, 1.0]}, 1.5)):
        result = pf.assimilate(model, {x: pf.normal(0, 1)}, pd.DataFrame(data), noise_std=2.0)
        assert result.final[x].var() == pytest.approx(1 / precision)


def test_a_black_box(tmp_path):
    box = pf.BlackBox(
        lambda x, p, t0, t1: x * np.exp(-p[0] * (t1 - t0)),
        states=["x"],
        parameters=["k", "v"],
        outputs={"level": lambda x, p: x[0] / p[1]},
        observe={"y": pf.Sensor("level", scale="log")},
        bounds={"x": (0, None)},
    )
    result = pf.assimilate(box, prior(), DATA, noise_std=NOISE)
    laws = [exact_level(time, time + 1) for time in range(4)]
    np.testing.assert_allclose(result.mean["level"], [law.mean() for law in laws], rtol=2e-3)
    np.testing.assert_allclose(result.std["level"], [law.std() for law in laws], rtol=1e-2)
    assert box.simulate({"x": 4, "k": 0, "v": 2}, [0], return_truth=True)[1].loc[0, "level"] == 2
    result.save(tmp_path / "box")
    pd.testing.assert_frame_equal(pf.load(tmp_path / "box", model=box).mean, result.mean)
    assert list(pf.load(tmp_path / "box").mean) == ["x", "v"]


def test_a_plot_draws_the_data_on_the_output_that_they_measure(fit):
    axes = fit.plot()
    assert [ax.get_ylabel() for ax in axes] == ["x", *OUTPUTS]
    (points,) = [line for line in axes[1].lines if line.get_label() == "data"]
    np.testing.assert_allclose(points.get_ydata(), DATA["y"])
    (curve,) = [line for line in axes[1].lines if line.get_label() == "smoothed"]
    np.testing.assert_allclose(
        curve.get_ydata(), [exact_level(time, 4).mean() for time in curve.get_xdata()], rtol=0.01
    )
    assert [ax.get_xlabel() for ax in pf.plotting.densities(fit)] == ["v"]
    assert pf.plotting.pairs(fit, ["level", "v"]).shape == (2, 2)


def test_an_initial_value_may_use_an_output():
    model = pf.Model({x: -k * x}, outputs={level: 2 * k})
    assert model.simulate({x: level, k: 0.5}, [0, 2])["x"].tolist() == pytest.approx([1.0, np.exp(-1)], rel=1e-5)


def test_a_noise_level_may_use_an_output():
    known = {x: 10.0, v: 2.0, k: 0.5}
    by_name, written_out = (DECAY.simulate(known, [0, 1], noise_std=0.01 * each, rng=0) for each in (level, x / v))
    pd.testing.assert_frame_equal(by_name, written_out)


def test_a_noise_level_may_use_a_state_as_a_function_of_the_models_own_time():
    s = sp.Symbol("s")
    state = sp.Function("x")(s)
    model = pf.Model([sp.Eq(state.diff(s), -k * state)])
    as_function, as_symbol = (
        model.simulate({x: 1.0, k: 0.5}, [0, 1], noise_std=0.1 * each, rng=0) for each in (state, x)
    )
    pd.testing.assert_frame_equal(as_function, as_symbol)
