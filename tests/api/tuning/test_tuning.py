"""`tune` against closed forms, published fits and known truths."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.models import lotka_volterra, random_walk

NILE = pf.example_data("nile")
NILE_VARIANCES = [15099, 1469.1]  # Durbin and Koopman

x, t, a, b, switch = sp.symbols("x t a b switch")
LINE = pf.Model({x: 0}, observe={"y": x + a * t + b * t, "z": x}, time=t)
VALVE = pf.Model({x: sp.Piecewise((0, t < switch), (2, True)) - x}, time=t)


def tune_nile(noise_std, volatility, **options):
    prior = {**random_walk.prior, "volatility": volatility}
    return pf.tune(random_walk.model, prior, NILE, noise_std=noise_std, **options)


def line_data(slope, unit=1.0):
    times = np.arange(40.0)
    noise = np.random.default_rng(0).standard_normal((2, 40))
    return unit * pd.DataFrame({"y": 3 + slope * times + 0.5 * noise[0], "z": 3 + 0.5 * noise[1]}, times)


@pytest.mark.parametrize(("noise", "volatility"), [(3, 1 / 3), (1 / 3, 3), (1e-6, 1e3), (1e4, 1e-8), (None, 1)])
@pytest.mark.slow
def test_nile_from_poor_starts(noise, volatility):
    tuned = tune_nile(noise and 123 * noise, 38 * volatility)
    np.testing.assert_allclose(tuned.values**2, NILE_VARIANCES, rtol=0.01)
    again = pf.assimilate(random_walk.model, tuned.prior, NILE, noise_std=tuned.noise_std)
    assert again.log_likelihood == pytest.approx(tuned.log_likelihood, abs=1e-9)
    assert tuned.model is random_walk.model


@pytest.mark.parametrize("black_box", [False, True])
@pytest.mark.slow
def test_process_noise_written_as_a_number(black_box):
    options = {"observe": {"flow": x}, "diffusion": {x: 12.0}}
    model = pf.BlackBox(lambda x, p, t0, t1: x, states=[x], **options) if black_box else pf.Model({x: 0}, **options)
    data = NILE.iloc[:20] if black_box else NILE
    tuned = pf.tune(model, {x: pf.normal(0, 1000)}, data, noise_std=15099**0.5, fixed="noise_std")
    symbolic = pf.tune(random_walk.model, random_walk.prior, data, noise_std=15099**0.5, fixed="noise_std")
    assert tuned.values["diffusion[x]"] == pytest.approx(symbolic.values["volatility"], rel=0.01)
    assert float(tuned.model.diffusion["x"]) == tuned.values["diffusion[x]"]
    assert float(model.diffusion["x"]) == 12.0
    assert list(tuned.prior) == ["x"]


@pytest.mark.parametrize(("slope", "start", "unit"), [(0.2, 5, 1.0), (-0.2, 1e-9, 1e-9), (0.0, 0, 1e7), (0.0, 3, 1.0)])
@pytest.mark.slow
def test_a_line_equals_least_squares_in_any_unit(slope, start, unit):
    data = line_data(slope, unit)[["y"]]
    tuned = pf.tune(LINE, {x: unit, a: start, b: 0}, data, parameters=[x, a])
    design = np.column_stack([np.ones(40), data.index])
    best, (squares,), *_ = np.linalg.lstsq(design, data["y"])
    noise = np.sqrt(squares / 40)
    covariance = noise**2 * np.linalg.inv(design.T @ design)
    errors = np.append(noise / np.sqrt(80), np.sqrt(np.diag(covariance)))
    np.testing.assert_array_less(abs(tuned.values - [noise, *best]), 0.02 * errors)
    np.testing.assert_allclose(tuned.standard_errors, errors, rtol=0.01)
    np.testing.assert_allclose(tuned.covariance.loc[["x", "a"], ["x", "a"]], covariance, rtol=0.02)


def test_shared_noise_is_the_root_mean_square():
    data = line_data(0.0)
    tuned = pf.tune(LINE, {x: 3, a: 0, b: 0}, data, shared_noise=True)
    level = np.sqrt(np.mean((data - 3).to_numpy() ** 2))
    assert tuned.noise_std == pytest.approx({"y": level, "z": level}, rel=1e-3)
    assert "noise_std" in repr(tuned)


def test_a_noise_expression_is_scaled():
    data = line_data(0.0)[["z"]]
    tuned = pf.tune(LINE, {x: 3, a: 0, b: 0}, data, noise_std={"z": 2 * x})
    assert float(tuned.noise_std["z"].subs(*tuned.noise_std["z"].free_symbols, 3)) == pytest.approx(
        np.sqrt(np.mean((data["z"] - 3) ** 2)), rel=1e-3
    )


@pytest.mark.slow
def test_armadillo_from_starts_three_times_off(measured):
    Tw, Ti, T_ext, P_heat, Ro, Ri, Cw, Ci, sw = sp.symbols("Tw Ti T_ext_C P_heat Ro Ri Cw Ci sw")
    model = pf.Model(
        {Tw: (T_ext - Tw) / (Ro * Cw) + (Ti - Tw) / (Ri * Cw), Ti: (Tw - Ti) / (Ri * Ci) + P_heat / Ci},
        observe={"T_int_C": Ti},
        inputs=[T_ext, P_heat],
        interpolation="linear",
        diffusion={Tw: sw},
    )
    published = np.array([0.034325, 0.521344, 0.017593, 0.001984, 169.597112, 18.94635])  # by pySIP
    errors = np.array([0.0023, 0.047, 0.000927, 0.000075, 7.66, 0.772])
    noise, *starts = published * [3, 1 / 3, 3, 1 / 3, 1 / 3, 3]
    prior = {Tw: pf.normal(26.594539, 0.1), Ti: pf.normal(26.7, 0.1)}
    prior |= dict(zip([sw, Ro, Ri, Cw, Ci], starts, strict=True))
    data = measured("armadillo_house").iloc[:-1]
    tuned = pf.tune(model, prior, data.set_axis(data.index / 86400), noise_std=noise, parameters=[Ro, Ri, Cw, Ci])
    np.testing.assert_array_less(abs(tuned.values - published), 0.2 * errors)
    np.testing.assert_allclose(tuned.standard_errors, errors, rtol=0.1)


@pytest.mark.slow
def test_lynx_hare_noise_is_near_stans():
    tuned = pf.tune(lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare"), shared_noise=True)
    assert tuned.values["noise_std"] == pytest.approx(0.25, abs=tuned.standard_errors["noise_std"])
    # 42 values, less the 6 that the unknowns absorb
    assert tuned.standard_errors["noise_std"] == pytest.approx(0.25 / np.sqrt(2 * 36), rel=0.15)


def test_an_ensemble_gives_about_the_exact_filters_noise():
    arguments = (random_walk.model, random_walk.prior, NILE.iloc[:12])
    exact = pf.tune(*arguments, fixed="diffusion")
    rough = pf.tune(*arguments, fixed="diffusion", method=pf.EnKF(200))
    assert rough.values.item() == pytest.approx(exact.values.item(), abs=0.2 * exact.standard_errors.item())
    assert rough.standard_errors.item() == pytest.approx(exact.standard_errors.item(), rel=0.1)


def test_a_noise_that_is_not_there_sits_at_zero():
    data = pd.DataFrame({"flow": 100.0 + np.tile([1, -1], 20)}, np.arange(40.0))
    with pytest.warns(pf.AccuracyWarning, match="'volatility' sits at zero"):
        tuned = pf.tune(random_walk.model, random_walk.prior, data)
    assert tuned.values["volatility"] < 1e-4
    assert tuned.values["noise_std[flow]"] == pytest.approx(data["flow"].std(), rel=1e-3)
    assert tuned.standard_errors.isna().tolist() == [False, True]


def test_a_sum_is_not_identifiable():
    with pytest.warns(pf.AccuracyWarning, match="Not identifiable.*'a', 'b'"):
        tuned = pf.tune(LINE, {x: 3, a: 1, b: 0.5}, line_data(0.2), parameters=[a, b])
    assert tuned.values["a"] + tuned.values["b"] == pytest.approx(0.2, abs=0.01)
    assert tuned.standard_errors.isna().tolist() == [False, False, True, True]


def test_a_constant_without_effect_is_not_identifiable():
    with pytest.warns(pf.AccuracyWarning, match="Not identifiable.*: 'a'"):
        tuned = pf.tune(LINE, {x: 3, a: 1, b: 0}, line_data(0.2)[["z"]], parameters=[a])
    assert tuned.values["a"] == pytest.approx(1)


def test_trials_that_diverge_are_stepped_around():
    failures = []

    def step(x, p, t0, t1):
        if p[0] > 0.21:
            failures.append(p[0])
            return x * np.nan
        return x + p[0] * (t1 - t0)

    model = pf.BlackBox(step, states=["y"], parameters=["a"])
    data = line_data(0.2)[["y"]].iloc[:20]
    tuned = pf.tune(model, {"y": 3, "a": 0.08}, data, noise_std=0.5, fixed="noise_std", parameters="a")
    assert failures
    assert tuned.values["a"] == pytest.approx((data["y"] - 3) @ data.index / np.sum(data.index.values**2), abs=1e-3)
    with pytest.raises(pf.DivergenceError, match="starting values"):
        pf.tune(model, {"y": 3, "a": 1.0}, data, parameters="a")


def test_gated_outliers_do_not_inflate_the_noise():
    data = line_data(0.0)[["z"]]
    data.iloc[20] = 30.0
    tuned = pf.tune(LINE, {x: 3, a: 0, b: 0}, data, gate=0.999)
    assert tuned.values.item() == pytest.approx(np.sqrt(np.mean((data["z"].drop(20) - 3) ** 2)), rel=1e-3)


@pytest.mark.parametrize("hybrid", ["serial", "parallel"])
@pytest.mark.slow
def test_search_finds_a_switching_time(hybrid, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = VALVE.simulate({x: 1.0, switch: 6.3}, np.arange(0, 20, 0.5), noise_std=0.05, rng=0)
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    options = {"noise_std": 0.15, "search": {switch: (0, 100)}, "hybrid": hybrid}
    tuned = pf.tune(VALVE, {x: pf.normal(0, 2)}, data, **options)  # it starts at 50, where the data say nothing
    assert abs(tuned.values["switch"] - 6.3) < 3 * tuned.standard_errors["switch"] < 0.15
    assert tuned.values["noise_std[x]"] == pytest.approx(0.05, rel=0.3)
    assert not list(tmp_path.iterdir())
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.slow
def test_search_is_repeatable():
    first, second = (tune_nile(123, 5, search={"volatility": (1, 200)}, fixed="noise_std", seed=3) for _ in range(2))
    assert first.values.equals(second.values)
    assert first.passes == second.passes


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"parameters": ["volatilty"]}, pf.ModelError, "Did you mean 'volatility'"),
        ({"fixed": ["noise"]}, pf.ModelError, "Did you mean 'noise_std'"),
        ({"fixed": ["noise_std", "diffusion"]}, pf.ModelError, "nothing to tune"),
        ({"fixed": "noise_std", "noise_std": None}, pf.ModelError, "without a value"),
        ({"search": {"volatility": (3, 1)}}, pf.ModelError, "range of 'volatility'"),
        ({"hybrid": "both"}, pf.ModelError, "'serial', 'parallel'"),
        ({"noise_std": -1}, pf.DataError, "not negative"),
        ({"degre": 3}, TypeError, "Did you mean 'degree'"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        tune_nile(**{"noise_std": 123, "volatility": 38, **options})
