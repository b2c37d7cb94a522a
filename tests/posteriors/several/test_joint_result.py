"""The result of several experiments, and the calls without data that take `each`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from decays import GAIN, MODEL, RATE, experiments, gain, k, x
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pcefilt as pf

DATA, STARTS = experiments(3)
PRIOR = {x: pf.each(STARTS), k: RATE, gain: pf.each(GAIN)}


@pytest.fixture(scope="module")
def result():
    return pf.smooth(MODEL, PRIOR, DATA, noise_std=0.05, method=pf.FullBayes(nodes=300))


def assert_tied(result):
    """The same rate in all, so a start three times as large stays three times as large."""
    first, last = result.experiments["e0"], result.experiments["e2"]
    assert (first.final["k"] - last.final["k"]).std() == 0
    assert (last.at(0)["gain"] - result.final["gain[e2]"]).std() == 0
    later = result.forecast([5.0]).final
    assert later.corr().loc["x[e0]", "x[e2]"] > 0.999


def test_tables_and_states(result):
    assert isinstance(result, pf.Result) and list(result.experiments) == list(DATA)
    for table in ("mean", "std", "diagnostics", "data"):
        assert_allclose(
            getattr(result, table).loc["e1"].astype(float), getattr(result.experiments["e1"], table).astype(float)
        )
    assert result.quantile(0.975).loc["e1", "x"].iloc[-1] == result.summary().loc["x[e1]", "97.5%"]
    assert result.diagnostics["log_likelihood"].sum() == pytest.approx(result.log_likelihood)
    assert list(result.modes()) == ["probability", "k", "gain[e0]", "gain[e1]", "gain[e2]"]
    assert result.at(0)["x[e1]"].mean() == pytest.approx(2) and result.prior["gain[e1]"].std() == pytest.approx(0.3)
    assert "3 experiments" in repr(result) and "gain[e2]" in repr(result) and "Verified" in repr(result)
    assert_tied(result)
    with pytest.raises(KeyError, match=r"its own, such as 'gain\[e0\]'"):
        result.final[gain]
    with pytest.raises(KeyError, match="no experiment 'e9'"):
        result.experiments["e9"]


def test_the_bands_of_the_readings(result):
    bands, final = result.predictive(pf.each({"e0": [0.0], "e1": [0.0], "e2": [0.0, 6.0]}))["y"], result.final
    assert bands.loc[("e1", 0), "std"] == pytest.approx(np.hypot(2 * final["gain[e1]"].std(), 0.05), rel=0.02)
    assert bands.loc[("e2", 6), "mean"] == pytest.approx(
        (3 * final["gain[e2]"] * np.exp(-6 * final[k])).mean(), rel=0.01
    )


def test_saving(result, tmp_path):
    result.save(tmp_path / "fit.pcefilt")
    for loaded in (pf.load(tmp_path / "fit.pcefilt"), pickle.loads(pickle.dumps(result))):
        assert repr(loaded) == repr(result) and loaded.check == result.check
        assert_frame_equal(loaded.quantile(0.1), result.quantile(0.1))
        assert_frame_equal(loaded.final.cov(), result.final.cov())
        assert_tied(loaded)
    result.forecast([5.0]).save(tmp_path / "forecast.pcefilt")
    later = pf.load(tmp_path / "forecast.pcefilt").final
    assert later.corr().loc["x[e0]", "x[e2]"] > 0.999


def test_each_experiment_has_its_panels(result):
    axes = result.plot()
    assert [ax.get_title() for ax in axes] == list(DATA)
    (points,) = (each for each in axes[1].lines if each.get_label() == "data")
    assert_allclose(points.get_xydata(), DATA["e1"].reset_index())
    assert result.forecast([5.0]).plot("y", axes=axes)[2] is axes[2]
    assert [ax.get_ylabel() for ax in result.plot(["x", "y"])] == ["x", "y"] * 3
    assert len(pf.plotting.innovations(result)) == 6
    assert [ax.get_xlabel() for ax in pf.plotting.densities(result)] == ["k", "gain[e0]", "gain[e1]", "gain[e2]"]
    assert pf.plotting.pairs(result, ["k", "x[e0]"]).shape == (2, 2)
    pyplot.close("all")


def test_propagate_keeps_what_is_shared():
    prior = {x: pf.each({1: 1.0, 2: 2.0}), k: pf.uniform(0, 2), gain: 1.0}
    forecast = pf.propagate(MODEL, prior, pf.each({1: 1.0, 2: 2.0}))
    assert forecast.check.verified
    assert forecast.final["x[2]"].mean() == pytest.approx((1 - np.exp(-4)) / 2, rel=1e-3)
    assert (forecast.final["x[2]"] - 2 * forecast.experiments["1"].final["x"] ** 2).std() < 0.01


def test_simulate_draws_what_is_shared_once():
    noise = pf.each({"e0": 0.0, "e1": 0.0, "e2": 1.0})
    data, truth = MODEL.simulate(PRIOR, [0, 1], noise_std=noise, rng=0, return_truth=True)
    assert truth["k"].nunique() == 1 and truth["gain"].nunique() == 3
    assert_allclose(truth["x"].xs(1, level="time"), np.exp(-truth["k"].iloc[0]) * np.array([1, 2, 3]))
    assert (abs(data["x"] - truth["x"]) > 1e-9).tolist() == [False] * 4 + [True] * 2


def test_records_that_are_fitted_apart_take_their_own_values():
    results = pf.assimilate_many(MODEL, PRIOR, pd.concat(DATA), noise_std=pf.each(dict.fromkeys(DATA, 0.05)))
    alone = pf.assimilate(MODEL, PRIOR | {x: 3.0}, DATA["e2"], noise_std=0.05)
    assert_frame_equal(results["e2"].summary(), alone.summary())


@pytest.mark.parametrize("variable", [pf.uniform(1, 2), np.sin(GAIN * pf.uniform(1, 2)), stats.gamma(3)])
def test_each_gets_an_independent_copy_of_any_distribution(variable):
    prior = pf.propagate(MODEL, {x: pf.each(STARTS), k: 0.5, gain: pf.each(variable)}, [0]).final
    assert prior["gain[e1]"].std() == pytest.approx(variable.std(), rel=0.01)
    assert (prior["gain[e0]"] - prior["gain[e1]"]).std() == pytest.approx(2**0.5 * variable.std(), rel=0.02)


def test_predictive_takes_a_noise_for_each_experiment(result):
    levels = {"e0": 0.1, "e1": 0.2, "e2": 0.3}
    joint = result.predictive(noise_std=pf.each(levels))
    assert_allclose(joint.loc["e2"], result.experiments["e2"].predictive(noise_std=0.3))
