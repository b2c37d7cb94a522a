"""Several experiments in one posterior, against closed forms and dense grids."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from decays import GAIN, MODEL, RATE, assert_close, exact, experiments, gain, k, x
from numpy.testing import assert_allclose
from scipy import stats

import pcefilt as pf

QUICK = pf.FullBayes(nodes=600)


def test_shared_unknowns_alone():
    data, starts = experiments(5, spread=0)
    result = pf.smooth(MODEL, {x: pf.each(starts), k: RATE, gain: 1.0}, data, noise_std=0.05)
    reference, evidence = exact(data, starts, spread=0)
    assert result.check.verified and list(result.final)[:2] == ["k", "x[e0]"]
    assert_close(result.summary(), reference, 0.02)
    assert result.log_likelihood == pytest.approx(evidence, abs=0.01)


@pytest.mark.parametrize("count", [3, 14])
@pytest.mark.slow
def test_a_gain_for_each_and_a_shared_unknown_noise(count):
    data, starts = experiments(count)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
    result = pf.smooth(MODEL, prior, data, noise_std={"y": pf.lognormal(-3, 1)}, method=pf.FullBayes(nodes=1000))
    reference, evidence = exact(data, starts, noise=None)
    assert result.check.verified
    assert_close(result.summary(), reference, 0.1)
    assert result.log_likelihood == pytest.approx(evidence, abs=0.06)


@pytest.mark.slow
def test_modes_within_many_experiments():
    """Each gain is seen squared. With eight, the joint posterior has 256 modes."""
    rng, times, gains = np.random.default_rng(0), np.arange(4.0), np.linspace(-2, 2, 2001)[:, None, None]
    data = {n: pd.DataFrame({"y": np.exp(-0.5 * times) + rng.normal(0, 0.05, 4)}, times) for n in range(8)}
    model = pf.Model({x: -k * x}, observe={"y": gain**2 * x})
    result = pf.smooth(model, {x: 1.0, k: RATE, gain: pf.each(pf.normal(0.4, 1))}, data, noise_std=0.05, method=QUICK)
    logs = np.linspace(-1.0, -0.4, 121)
    shapes = gains**2 * np.exp(-np.exp(logs)[:, None] * times)
    tables = [np.exp(-0.5 * np.square((each["y"].to_numpy() - shapes) / 0.05).sum(axis=2)) for each in data.values()]
    tables = np.array(tables) * stats.norm.pdf(gains[:, 0], 0.4, 1)
    weights = tables.sum(axis=1).prod(axis=0) * stats.norm.pdf(logs)
    weights /= weights.sum()
    positive = tables[:, 1000:].sum(axis=1) / tables.sum(axis=1) @ weights
    assert result.check.verified and "modes within 8" in result.check.form
    assert result.final["k"].mean() == pytest.approx(weights @ np.exp(logs), abs=0.002)
    assert_allclose((result.final.sample(20_000, rng=0).filter(like="gain") > 0).mean(), positive, atol=0.06)


def test_unsettled_nodes_are_not_passed_off_as_an_answer():
    data, starts = experiments(14)
    with pytest.warns(pf.AccuracyWarning, match="may be wrong.*max_runs"):
        prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
        result = pf.smooth(MODEL, prior, data, method=pf.FullBayes(max_runs=50))
    assert not result.check.verified and result.check.method == "Laplace's approximation"
    assert result.final["k"].mean() == pytest.approx(0.5, abs=0.03)


def test_experiments_that_disagree_are_doubted_though_the_noise_is_unknown():
    times, rng = np.linspace(0, 4, 20), np.random.default_rng(0)
    data = {rate: pd.DataFrame({"y": np.exp(-rate * times) + rng.normal(0, 0.01, 20)}, times) for rate in (0.3, 0.8)}
    with pytest.warns(pf.AccuracyWarning, match="pf.each"):
        pf.smooth(MODEL, {x: 1.0, k: RATE, gain: 1.0}, data, method=QUICK)


def test_gauss_newton_gives_the_gaussian_at_the_peak():
    data, starts = experiments(3)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
    result = pf.smooth(MODEL, prior, data, noise_std=0.05, method=pf.GaussNewton())
    assert not result.check.verified and "Gaussian" in result.check.form
    assert_close(result.summary(), exact(data, starts)[0], 0.08)


def test_a_black_box():
    data, starts = experiments(2, spread=0)
    box = pf.BlackBox(lambda x, p, t0, t1: x * np.exp(-p[0] * (t1 - t0)), states=["y"], parameters=["k"])
    result = pf.smooth(box, {"y": pf.each(starts), k: RATE}, data, noise_std=0.05, method=pf.FullBayes(nodes=300))
    assert result.check.verified and result.model_runs
    assert_close(result.summary().loc[["k"]], exact(data, starts, spread=0)[0], 0.05)


@pytest.mark.slow
def test_the_posterior_as_the_prior_of_more_experiments():
    data, starts = experiments(4)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
    first = pf.smooth(MODEL, prior, {name: data[name] for name in ("e0", "e1")}, noise_std=0.05)
    second = pf.smooth(MODEL, {**prior, **first.final}, {name: data[name] for name in ("e2", "e3")}, noise_std=0.05)
    assert_close(second.summary(), exact(data, starts)[0], 0.06)
    alone = pf.smooth(MODEL, {**prior, x: 3.0, **first.final}, data["e2"], noise_std=0.05)
    reference = exact({name: data[name] for name in ("e0", "e1", "e2")}, starts)[0]
    assert_close(alone.summary().loc[["k"]], reference, 0.06)


@pytest.mark.slow
def test_the_posterior_continues_the_same_experiments():
    data, starts = experiments(2)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each(GAIN)}
    first = pf.smooth(MODEL, prior, {name: table[:3] for name, table in data.items()}, noise_std=0.05)
    later, t0 = (
        {name: table[3:] for name, table in data.items()},
        {name: table.index[2] for name, table in data.items()},
    )
    second = pf.smooth(MODEL, {**prior, **first.final}, later, noise_std=0.05, t0=pf.each(t0))
    assert_close(second.summary(), exact(data, starts)[0], 0.1)
    reset = pf.propagate(MODEL, {**prior, **first.final, "x[e1]": 7.0}, [0], t0=0)
    assert reset.final["x[e1]"].mean() == 7.0


def test_one_variable_given_twice_is_one_unknown_and_a_known_value_needs_no_other_code():
    (data, starts), batch = experiments(3, spread=0), pf.normal(1, 0.3)
    prior = {x: pf.each(starts), k: RATE, gain: pf.each({"e0": batch, "e1": 1.0, "e2": batch})}
    result = pf.smooth(MODEL, prior, data, noise_std=0.05, method=QUICK)
    assert (result.final["gain[e0]"] - result.final["gain[e2]"]).std() == 0 < result.final["gain[e0]"].std()
    assert result.summary().loc["gain[e1]"].tolist() == [1, 0, 1, 1]
    assert len({id(each._dynamics.equations) for each in result.experiments.values()}) == 1


def test_starts_from_formulas_and_at_rest():
    made, dose = sp.symbols("made dose")
    model, times = pf.Model({x: made - k * x}), np.array([0.5, 1.0, 2.0])
    data = {"rest": pd.DataFrame({"x": [2.1, 1.9, 2.05]}, times), "dosed": pd.DataFrame({"x": [5.1, 4.5, 3.4]}, times)}
    prior = {made: 1.0, dose: 3.0, k: RATE, x: pf.each({"rest": pf.steady(1.0), "dosed": dose / k})}
    result = pf.smooth(model, prior, data, noise_std=0.1, t0=0, method=QUICK)
    rates = np.linspace(0.4, 0.6, 2001)[:, None]
    misses = np.hstack(
        [
            data["rest"]["x"].to_numpy() - 1 / rates,
            data["dosed"]["x"].to_numpy() - (1 + 2 * np.exp(-rates * times)) / rates,
        ]
    )
    weights = np.exp(-0.5 * np.square(misses / 0.1).sum(axis=1)) * stats.lognorm.pdf(rates[:, 0], 1)
    assert result.final["k"].mean() == pytest.approx(np.average(rates[:, 0], weights=weights), abs=2e-4)
    assert result.initial["x[dosed]"].mean() == pytest.approx(np.average(3 / rates[:, 0], weights=weights), abs=2e-3)


u = sp.Symbol("u")


@pytest.mark.parametrize(("diffusion", "shares_start"), [(0.0, False), (0.3, False), (0.3, True)])
def test_a_linear_problem_with_its_own_inputs_sensors_noise_and_times(diffusion, shares_start):
    model = pf.Model(
        {x: k * u}, inputs=[u], observe={"x": x, "y": x + gain}, diffusion={x: diffusion} if diffusion else None
    )
    data = {
        "a": pd.DataFrame({"x": [1.0, 2.2, 2.9], "y": [1.4, np.nan, 3.6], "u": 1.0}, [0.0, 1.0, 2.0]),
        "b": pd.DataFrame({"y": [np.nan, 2.8, 6.1], "u": 2.0}, [10.0, 11.0, 12.5]),
    }
    t0, noise, start = {"a": 0.0, "b": 10.0}, {"a": 0.2, "b": 0.4}, pf.normal(1, 1)
    prior = {k: pf.normal(0, 2), gain: pf.each(pf.normal(0, 0.5)), x: start if shares_start else pf.each(start)}
    result = pf.smooth(model, prior, data, t0=pf.each(t0), noise_std=pf.each(noise))

    # Everything is a linear function of independent normals: k, two gains, two starts and five increments.
    basis, rows, readings, wanted, step = np.eye(10), [], [], {}, 5
    for number, (name, table) in enumerate(data.items()):
        state, wanted["k"], wanted[f"gain[{name}]"] = (
            basis[3 + number * (not shares_start)],
            2 * basis[0],
            basis[1 + number] / 2,
        )
        measured = table.dropna(subset=table.columns.drop("u"), how="all")
        for span, (_, row) in zip(np.diff(measured.index, prepend=t0[name]), measured.iterrows(), strict=True):
            state, step = state + span * row["u"] * wanted["k"] + diffusion * span**0.5 * basis[step], step + 1
            for sensor, value in row.drop("u").dropna().items():
                rows.append(state + (sensor == "y") * wanted[f"gain[{name}]"])
                readings.append((value - 1, noise[name] ** 2))
        wanted[f"x[{name}]"] = state
    rows, (misses, variances) = np.array(rows), np.transpose(readings)
    outputs, total = np.array([wanted[name] for name in result.final]), rows @ rows.T + np.diag(variances)
    means = outputs @ rows.T @ np.linalg.solve(total, misses) + [name[0] == "x" for name in result.final]
    covariance = outputs @ (basis - rows.T @ np.linalg.solve(total, rows)) @ outputs.T

    assert result.check.verified and ("x" in list(result.initial)) == shares_start
    assert result.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(misses, cov=total), abs=1e-6)
    assert_allclose(result.summary()["mean"], means, atol=1e-6)
    assert_allclose(result.summary()["std"], np.diag(covariance) ** 0.5, atol=1e-6)
    assert_allclose(result.final.cov(), covariance, atol=3e-3 if diffusion else 1e-6)
    gap = result.experiments["a"].final["x"] - result.experiments["b"].final["x"]
    assert gap.std() == pytest.approx((covariance[-2:, -2:] * [[1, -1], [-1, 1]]).sum() ** 0.5, rel=0.03)


@pytest.mark.slow
def test_an_unknown_process_noise_is_shared():
    model, rng, times = pf.Model({x: 0}, diffusion={x: k}), np.random.default_rng(0), np.arange(1.0, 9.0)
    data = {n: pd.DataFrame({"x": rng.normal(0, 0.5, 8).cumsum() + rng.normal(0, 0.2, 8)}, times) for n in range(3)}
    prior = {x: pf.each(pf.normal(0, 1)), k: RATE}
    result = pf.smooth(model, prior, data, noise_std=0.2, t0=0, method=pf.FullBayes(nodes=300))
    levels, readings = np.linspace(0.1, 1.5, 281), np.array([table["x"] for table in data.values()])
    covariances = (1 + level**2 * np.minimum.outer(times, times) + 0.04 * np.eye(8) for level in levels)
    weights = [stats.multivariate_normal.pdf(readings, cov=each).prod() for each in covariances]
    weights *= stats.lognorm.pdf(levels, 1)
    assert result.check.verified
    assert result.final["k"].mean() == pytest.approx(np.average(levels, weights=weights), abs=0.005)
    assert result.log_likelihood == pytest.approx(np.log(weights.sum() * 0.005), abs=0.03)


def test_a_noise_level_for_each():
    data, starts = experiments(2, spread=0)
    prior, levels = {x: pf.each(starts), k: RATE, gain: 1.0}, np.exp(np.linspace(-7, 1, 201))[:, None, None]
    result = pf.smooth(MODEL, prior, data, noise_std=pf.each(pf.lognormal(-3, 1)))
    rates, tables = np.linspace(0.3, 0.9, 601), []
    for name, table in data.items():
        readings = starts[name] * np.exp(-rates[:, None] * table.index.to_numpy())
        tables.append(
            stats.norm.pdf(table["y"], readings, levels).prod(axis=2) * stats.norm.pdf(np.log(levels[:, 0]), -3)
        )
    weights = tables[0] * tables[1].sum(axis=0) * stats.lognorm.pdf(rates, 1)
    assert [name for name in result.final if "noise" in name] == ["noise_std[y][e0]", "noise_std[y][e1]"]
    expected = np.average(levels.ravel(), weights=weights.sum(axis=1))
    assert result.final["noise_std[y][e0]"].mean() == pytest.approx(expected, rel=0.02)


def test_experiments_that_share_no_unknown_are_fitted_one_by_one():
    data, starts = experiments(2)
    prior = {x: pf.each(starts), k: pf.each(RATE), gain: pf.each(GAIN)}
    for estimate in (pf.smooth, pf.assimilate):
        result = estimate(MODEL, prior, data, noise_std=0.05)
        alone = estimate(MODEL, {x: 2.0, k: RATE, gain: GAIN}, data["e1"], noise_std=0.05)
        assert_allclose(result.experiments["e1"].mean, alone.mean)
    assert abs(result.final.corr().loc["k[e0]", "k[e1]"]) < 0.01
    assert list(result.modes()) == ["probability", "gain[e0]", "gain[e1]", "k[e0]", "k[e1]", "x[e0]", "x[e1]"]


def test_all_forms_of_data_agree(tmp_path):
    data, starts = experiments(2, spread=0)
    prior, frame = {x: pf.each(starts), k: RATE, gain: 1.0}, pd.concat(data, names=["run", "time"])
    for name, table in data.items():
        table.rename_axis("time").to_csv(tmp_path / f"{name}.csv")
    paths = {name: tmp_path / f"{name}.csv" for name in data}
    forms = (
        data,
        frame,
        frame.swaplevel(),
        frame.reset_index().groupby("run"),
        paths,
        pf.read_data(list(paths.values())),
    )
    means = [pf.smooth(MODEL, prior, each, noise_std=0.05, method=pf.GaussNewton()).mean for each in forms]
    assert means[0].index.tolist() == frame.index.tolist()
    assert_allclose(means[1:], means[:1] * 5)


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        ({x: pf.each({"e0": 1.0, "e2": 2.0})}, {}, "'x' has no value for the experiment 'e1', only for 'e0', 'e2'"),
        ({"gain[e7]": 1.0}, {}, "no experiment 'e7'"),
        ({x: pf.each({"e0": 1.0, "e1": np.nan})}, {}, "In the experiment 'e1': The prior of 'x' is nan"),
        ({}, {"t0": pf.each({"e0": 0})}, "t0 has no value for the experiment 'e1'"),
        ({}, {"t0": {"e0": 0, "e1": 5}}, "In the experiment 'e1': The start 5"),
        ({}, {"noise_std": {"e0": 0.1, "e1": 0.2}}, "is an experiment. Write pf.each"),
        ({}, {"noise_std": 0}, "without noise"),
        ({}, {"gate": 0.999}, "gate cannot"),
        ({}, {"method": pf.DirectSmoother()}, "DirectSmoother takes one experiment at a time, but these share 'k'"),
    ],
)
def test_bad_input(prior, options, message):
    with pytest.raises(pf.PcefiltError, match=message):
        pf.smooth(MODEL, {x: 1.0, k: RATE, gain: 1.0} | prior, experiments(2)[0], **{"noise_std": 0.05} | options)


def test_calls_that_take_one_record_say_so():
    data, starts = experiments(2)
    prior = {x: 1.0, k: RATE, gain: 1.0}
    with pytest.raises(pf.ModelError, match=r"share 'k'. pf.smooth"):
        pf.assimilate(MODEL, prior, data, noise_std=0.05)
    with pytest.raises(pf.DataError, match=r"several experiments.*pf.smooth"):
        pf.tune(MODEL, prior, data, noise_std=0.05)
    with pytest.raises(pf.ModelError, match=r"'x'.*one record.*pf.smooth"):
        pf.Tracker(MODEL, prior | {x: pf.each(starts)}, noise_std=0.05)
    assert pf.Tracker(MODEL, prior | {x: pf.each(GAIN)}, noise_std=0.05, t0=0).state["x"].std() == pytest.approx(0.3)
