"""A forecast is right, or says that it may not be."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from scipy import integrate, special, stats

import pcefilt as pf

x, y, k, u = sp.symbols("x y k u")
DECAY, BISTABLE = pf.Model({x: -k * x}), pf.Model({x: x - x**3})
TIMES = np.linspace(0, 5, 51)
SCORES = special.ndtri((np.arange(200_000) + 0.5) / 200_000)


def bistable(start, time):
    return start / np.sqrt(start**2 + (1 - start**2) * np.exp(-2 * time))


def decay_moments(times):
    """For a rate uniform on (0, 2)."""
    mean, square = special.exprel(-2 * times), special.exprel(-4 * times)
    return mean, np.sqrt(square - mean**2)


def error(result, name, means, stds):
    """Over the last rows, in standard deviations."""
    found = np.array([result.mean[name], result.std[name]])[:, -np.size(stds) :]
    return np.max(np.abs(found - np.reshape([means, stds], found.shape)) / stds)


def counted_box(step, **options):
    calls = []
    return pf.BlackBox(lambda *arguments: calls.append(1) or step(*arguments), states=["x"], **options), calls


def decay_box():
    return counted_box(lambda s, p, t0, t1: s * np.exp(-p * (t1 - t0)), parameters=["k"])


def bistable_box(**options):
    return counted_box(lambda s, p, t0, t1: bistable(s, t1 - t0), **options)


@pytest.mark.parametrize("tolerance", [0.01, 1e-5])
def test_the_degree_rises_until_every_time_holds(tolerance):
    result = pf.propagate(DECAY, {x: 1, k: pf.uniform(0, 2)}, TIMES, tolerance=tolerance)
    assert error(result, "x", *decay_moments(TIMES[1:])) < tolerance
    assert result.check.verified and result.check.error <= tolerance and result.check.exceeded_from is None
    assert str(result.check) in repr(result)


@pytest.mark.parametrize("store", [True, False])
def test_quantiles_are_the_models_and_not_the_series(store):
    result = pf.propagate(DECAY, {x: 1, k: pf.uniform(0, 2)}, TIMES, store_expansions=store)
    for level in (0.001, 0.3, 0.975):
        exact = np.exp(-2 * (1 - level) * TIMES)
        np.testing.assert_allclose(result.quantile(level)["x"], exact, rtol=0.01, atol=2e-5)
        assert result.final[x].quantile(level) == pytest.approx(exact[-1], rel=0.01)
    assert result.final.sample(2000, rng=0)["x"].min() > 0


def test_a_bistable_state_has_two_modes_wherever_one_looks():
    start = pf.normal(0, 0.1)
    result, exact = pf.propagate(BISTABLE, {x: start}, [0, 2, 5]), bistable(0.1 * SCORES, 5)
    assert error(result, "x", 0.0, exact.std()) < 0.01
    assert result.final[x].std() == pytest.approx(exact.std(), rel=0.01)
    assert result.at(2)[x].std() == pytest.approx(bistable(0.1 * SCORES, 2).std(), rel=0.01)
    assert result.quantile(0.4)["x"][5] == pytest.approx(np.quantile(exact, 0.4), abs=0.01)
    for draws in (result.final[x].sample(5000, rng=0), result.final.sample(5000, rng=0)["x"]):
        assert np.mean(np.abs(draws) < 0.5) == pytest.approx(np.mean(np.abs(exact) < 0.5), abs=0.01)
    assert pf.stack([result.final[x], start]).corr()[0, 1] == pytest.approx(np.corrcoef(exact, SCORES)[0, 1], abs=0.01)


def test_a_rare_way_out_is_found():
    result = pf.propagate(BISTABLE, {x: pf.normal(0.35, 0.1)}, 15)
    share = stats.norm.cdf(-3.5)
    assert error(result, "x", 1 - 2 * share, 2 * np.sqrt(share * (1 - share))) < 0.015


def test_a_pendulum_over_three_periods():
    result = pf.propagate(pf.Model({x: y, y: -sp.sin(x)}), {x: pf.normal(0, 0.6), y: 0}, 20)
    starts = 0.6 * SCORES[np.abs(0.6 * SCORES) < np.pi]
    modulus = np.sin(starts / 2)
    exact = 2 * np.arcsin(modulus * special.ellipj(special.ellipk(modulus**2) - 20, modulus**2)[0])
    assert error(result, "x", 0.0, exact.std()) < 0.01


def test_an_outbreak_that_galerkin_cannot_follow():
    model = pf.Model({x: -k * x * y, y: k * x * y - u * y})
    prior = {x: 0.999, y: 0.001, k: pf.uniform(0.2, 0.4), u: pf.uniform(0.07, 0.13)}
    result = pf.propagate(model, prior, [0, 40, 100])
    assert error(result, "y", [0.2252, 0.0111], [0.0898, 0.0132]) < 0.01
    assert result.quantile(0.001)["y"].min() > 0


def test_chaos_reaches_the_invariant_density():
    result = pf.propagate(pf.Model.discrete({x: 4 * x * (1 - x)}), {x: pf.uniform(0.1, 0.2)}, 30)
    assert error(result, "x", 0.5, np.sqrt(1 / 8)) < 0.01
    assert result.quantile(0.25)["x"][30] == pytest.approx(np.sin(np.pi / 8) ** 2, abs=0.01)
    assert result.check.effective_nodes > 10_000


def test_sobol_indices_where_no_series_holds():
    start, gain = pf.normal(0, 0.1), pf.uniform(0, 2)
    result = pf.propagate(pf.Model({x: x - x**3, y: k * (x - x**3)}), {x: start, y: 0, k: gain}, 8)
    np.testing.assert_allclose(result.final[y].sobol(start, gain), [0.75, 0.0], atol=0.02)  # y = k (x − x₀)


@pytest.mark.parametrize(("t0", "rows"), [(None, [0, 5]), (2, [2, 5]), (5, [5])])
def test_a_number_is_the_end(t0, rows):
    result = pf.propagate(DECAY, {x: 1, k: 0.3}, 5, t0=t0)
    np.testing.assert_allclose(result.mean["x"], np.exp(-0.3 * (np.array(rows) - rows[0])))
    assert list(result.mean.index) == rows


def test_a_linear_model_is_exact_without_a_run():
    result = pf.propagate(pf.Model({x: -x}, diffusion={x: 1.0}), {x: pf.normal(1, 2)}, 1)
    assert result.std["x"][1] == pytest.approx(np.sqrt(4 * np.exp(-2) + (1 - np.exp(-2)) / 2), rel=1e-8)
    assert (result.check.verified, result.check.model_runs, result.final.basis.degree) == (True, 0, 1)


def test_a_given_degree_is_kept_and_its_error_measured():
    with pytest.warns(pf.AccuracyWarning, match=r"From time .* Degree 2 is too low"):
        result = pf.propagate(DECAY, {x: 1, k: pf.uniform(0, 2)}, TIMES, degree=2)
    means, stds = decay_moments(TIMES[1:])
    errors = np.abs(np.array([result.mean["x"], result.std["x"]])[:, 1:] - [means, stds]).max(axis=0) / stds
    assert (result.final.basis.degree, result.check.verified, result.model_runs) == (2, False, 0)
    assert result.check.error == pytest.approx(errors.max(), rel=0.15)
    assert result.check.exceeded_from == pytest.approx(TIMES[1:][np.argmax(errors > 0.01)], abs=0.21)
    with pytest.warns(pf.AccuracyWarning):
        assert not result.forecast([5.001]).check.verified


def test_an_odd_model_does_not_fool_the_check():
    with pytest.warns(pf.AccuracyWarning, match="misses the tolerance"):
        pf.propagate(BISTABLE, {x: pf.normal(0, 0.1)}, 5, degree=2)


def test_a_spent_budget_is_reported():
    with pytest.warns(pf.AccuracyWarning, match="max_runs"):
        result = pf.propagate(BISTABLE, {x: pf.normal(0, 0.1)}, np.arange(9), max_runs=50)
    assert not result.check.verified and result.check.model_runs <= 50 and 1 < result.check.exceeded_from < 6


def test_a_variance_that_hangs_on_the_far_tail_is_doubted():
    with pytest.warns(pf.AccuracyWarning):
        result = pf.propagate(pf.Model({x: k * x}), {x: 1, k: pf.lognormal(-1, 0.5)}, 3)
    assert result.quantile(0.5)["x"][3] == pytest.approx(np.exp(3 / np.e), rel=0.01)


def test_failed_runs_are_reported_with_an_input():
    with pytest.warns(pf.AccuracyWarning, match=r"failed in .* probability of 0.002: from x = 1, k = -0\.0"):
        result = pf.propagate(pf.Model({x: -sp.sqrt(k) * x}), {x: 1, k: pf.normal(1, 0.35)}, [0, 1, 2])
    rates = 1 + 0.35 * SCORES
    exact = np.exp(-2 * np.sqrt(rates[rates > 0]))
    assert error(result, "x", exact.mean(), exact.std()) < 0.01
    assert result.check.failed_runs and not result.check.verified and result.check.exceeded_from == 1


def test_a_blow_up_is_an_error_with_the_rows_before_it():
    with pytest.raises(pf.DivergenceError) as caught:
        pf.propagate(pf.Model({x: x**2}), {x: pf.normal(1, 0.1)}, [0, 0.5, 2])
    assert list(caught.value.result.mean.index) == [0, 0.5]


def test_a_prior_is_the_function_that_it_is():
    start = 1 / pf.uniform(0.02, 1)
    result = pf.propagate(pf.Model({x: -x}), {x: start}, 1)
    mean = np.log(50) / 0.98
    assert error(result, "x", mean * np.exp([0, -1]), np.sqrt(50 - mean**2) * np.exp([0, -1])) < 0.01


def test_a_forecast_goes_on_as_if_it_had_not_stopped():
    model = pf.Model({x: u * (x - x**3)}, inputs=[u])
    first = pf.propagate(model, {x: pf.normal(0, 0.1)}, 6, inputs={"u": 1})
    back = first.forecast([9, 12], inputs={"u": -1})  # which undoes it, and would magnify any error
    assert error(back, "x", [0, 0], [bistable(0.1 * SCORES, 3).std(), 0.1]) < 0.01


@pytest.mark.slow
def test_a_loop_of_forecasts_from_each_others_states():
    state = {x: 0.0, k: pf.uniform(0, 2)}
    for _ in range(50):  # a dose, and a tenth of a unit of time
        state = pf.propagate(DECAY, {"x": state[x] + 1, "k": state[k]}, 0.1).final
    exact = np.exp(-0.1 * np.outer(np.linspace(0, 2, 20_001), np.arange(1, 51))).sum(axis=1)
    np.testing.assert_allclose(state.summary().loc["x"][:2], [exact.mean(), exact.std()], atol=0.01 * exact.std())


def test_sliding_along_a_jump_is_no_failure():
    result = pf.propagate(pf.Model({x: 2 * sp.Heaviside(1 - x) - x / 2}), {x: pf.normal(0, 0.1)}, [0, 0.3, 0.67])
    assert not result.check.failed_runs and result.mean["x"][0.67] == pytest.approx(1, abs=0.01)


def test_a_filter_and_a_tracker_forecast_beyond_their_degree():
    arguments, options = (BISTABLE, {x: pf.normal(0, 0.1 * np.sqrt(2))}), {"noise_std": 0.1 * np.sqrt(2), "degree": 2}
    result, tracker = pf.assimilate(*arguments, ([0], [0.0]), **options), pf.Tracker(*arguments, **options)
    tracker.step(0, [0.0])
    assert not result.check.verified and "not checked" in repr(result)
    for forecast in (result.forecast([5]), tracker.forecast([5])):
        assert error(forecast, "x", 0.0, bistable(0.1 * SCORES, 5).std()) < 0.01


def test_a_black_box_is_improved_within_a_small_budget():
    box, calls = decay_box()
    result = pf.propagate(box, {x: 1, k: pf.uniform(0, 2)}, [0, 1, 5])
    assert error(result, "x", *decay_moments(np.array([1, 5]))) < 0.01
    assert result.quantile(0.001)["x"].min() >= 0 and result.final[x].quantile(0.001) >= 0
    assert result.model_runs == len(calls) < 200


def test_a_black_box_warns_at_its_budget_and_holds_with_a_larger_one():
    (box, calls), prior = bistable_box(), {x: pf.normal(0, 0.1)}
    with pytest.warns(pf.AccuracyWarning, match="max_runs"):
        pf.propagate(box, prior, np.linspace(0, 4, 21))
    assert len(calls) <= 20 * (3 + 48)
    result, exact = pf.propagate(box, prior, 5, max_runs=5000), bistable(0.1 * SCORES, 5)
    assert result.final[x].std() == pytest.approx(exact.std(), rel=0.01)
    assert result.final[x].quantile(0.4) == pytest.approx(np.quantile(exact, 0.4), abs=0.01)


def test_a_black_box_that_raises_only_in_the_check_is_no_error():
    def step(s, p, t0, t1):
        if p[0] > 1.21:
            raise RuntimeError("too fast")
        return s * np.exp(-p * (t1 - t0))

    with pytest.warns(pf.AccuracyWarning, match="too fast"):
        pf.propagate(pf.BlackBox(step, states=["x"], parameters=["k"]), {x: 1, k: pf.normal(1, 0.1)}, 1)


def test_ctrl_c_keeps_the_unchecked_answer():
    def step(s, p, t0, t1):
        if len(calls) > 10:
            raise KeyboardInterrupt
        return s**2

    box, calls = counted_box(step)
    with pytest.raises(KeyboardInterrupt) as caught:
        pf.propagate(box, {x: pf.normal(1, 0.1)}, 1)
    assert caught.value.result.mean["x"][1] == pytest.approx(1.01) and not caught.value.result.check.verified


WELLS = pf.Model({x: x - x**3}, diffusion={x: 0.5})


def test_noise_splits_a_state_between_two_wells():
    grid = np.linspace(-3, 3, 6001)
    below = integrate.cumulative_trapezoid(np.exp(4 * grid**2 - 2 * grid**4), grid, initial=0)
    exact = np.interp(stats.norm.cdf(SCORES), below / below[-1], grid)
    result = pf.propagate(WELLS, {x: 0.0}, 10)
    assert error(result, "x", 0.0, exact.std()) < 0.015
    for found in (result.quantile(0.25)["x"][10], result.final[x].quantile(0.25)):
        assert found == pytest.approx(np.quantile(exact, 0.25), abs=0.02)
    with pytest.warns(pf.AccuracyWarning):
        pf.propagate(WELLS, {x: 0.0}, 10, degree=2)
    with pytest.warns(pf.AccuracyWarning):
        pf.propagate(bistable_box(diffusion={"x": 0.5})[0], {x: 0.0}, 10)


def test_multiplicative_noise_keeps_a_state_positive():
    result = pf.propagate(pf.Model({x: 1 - x}, diffusion={x: 0.6 * sp.sqrt(x)}), {x: 1.0}, 8)
    exact = stats.gamma(2 / 0.36, scale=0.18)
    assert error(result, "x", exact.mean(), exact.std()) < 0.01
    assert result.quantile(0.025)["x"][8] == pytest.approx(exact.ppf(0.025), abs=0.04)


FORMS = {
    "series": lambda: pf.propagate(DECAY, {x: pf.lognormal(0, 0.1), k: pf.uniform(0, 2)}, [0, 1, 5]),
    "nodes": lambda: pf.propagate(BISTABLE, {x: pf.normal(0, 0.1)}, [0, 1, 5]),
    "last row only": lambda: pf.propagate(BISTABLE, {x: pf.normal(0, 0.1)}, [0, 1, 5], store_expansions=False),
    "onwards": lambda: pf.propagate(BISTABLE, {x: pf.normal(0, 0.1)}, 2).forecast([2, 5]),
    "paths": lambda: pf.propagate(WELLS, {x: pf.normal(0, 0.1)}, [0, 2, 5], tolerance=0.05),
    "black box": lambda: pf.propagate(decay_box()[0], {x: 1, k: pf.uniform(0, 2)}, 5),
    "black box at nodes": lambda: pf.propagate(bistable_box()[0], {x: pf.normal(0, 0.1)}, 5, max_runs=2000),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_repeatable_and_saved_whole(form, tmp_path):
    result = FORMS[form]()
    result.save(tmp_path / "first")
    copies = [pf.load(tmp_path / "first", model=result.model), FORMS[form]()]
    copies += [] if "box" in form else [pickle.loads(pickle.dumps(result))]
    later = result.forecast([5.5], tolerance=0.1).std
    for copy in copies:
        assert (copy.check, repr(copy), repr(copy.prior)) == (result.check, repr(result), repr(result.prior))
        pd.testing.assert_frame_equal(copy.quantile(0.3), result.quantile(0.3), check_exact=True)
        pd.testing.assert_frame_equal(copy.final.sample(9, rng=0), result.final.sample(9, rng=0), check_exact=True)
        pd.testing.assert_frame_equal(copy.forecast([5.5], tolerance=0.1).std, later, check_exact=True)
    copies[0].save(tmp_path / "second")
    assert (tmp_path / "first").read_bytes() == (tmp_path / "second").read_bytes()


@pytest.mark.parametrize("options", [{"tolerance": 0}, {"tolerance": "1%"}, {"max_runs": 0}, {"max_runs": 1.5}])
def test_bad_demands_are_named(options):
    with pytest.raises(pf.ModelError, match=next(iter(options))):
        pf.propagate(DECAY, {x: 1, k: 1}, 1, **options)
