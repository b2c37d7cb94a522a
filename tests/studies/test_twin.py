import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.studies.metrics import scores

x, k = sp.symbols("x k")
DECAY = pf.Model({x: -k * x})
PRIOR = {x: pf.normal(), k: 0.0}


def twin(methods=None, **options):
    return pf.twin_experiment(
        **{"model": DECAY, "prior": PRIOR, "times": [0, 1, 2], "noise_std": 1.0, "methods": methods} | options
    )


def test_scores_follow_their_definitions():
    errors, stds = np.array([[[3.0, 4.0]], [[0.0, 0.0]]]), np.array([[[4.0, 0.0]], [[1.0, 2.0]]])
    assert scores(errors, stds, np.full((2, 1, 2), [6.0, 8.0]), np.array([[1.0], [3.0]])) == pytest.approx(
        {
            "rmse": 2.5,
            "rmse_over_runs": 3.5 / np.sqrt(2),
            "rmse_over_variables": np.sqrt(12.5) / 2,
            "rmse_posterior": 3.0,
            "relative_error": 0.25,
            "reliability": 0.5,
            "coverage": 0.75,
            "nees": 2.0,
        }
    )


@pytest.mark.slow
def test_an_exact_filter_is_calibrated_and_an_overconfident_one_is_not():
    result = twin({"exact": pf.KalmanFilter(), "sure": {"noise_std": 0.2}}, seeds=150, after=1)
    exact, sure = result.table.loc["exact"], result.table.loc["sure"]
    assert exact["rmse"] == pytest.approx(0.5, rel=3 / np.sqrt(300))
    assert exact["nees"] == pytest.approx(exact["rmse"] ** 2 / 0.25)
    assert exact["coverage"] == pytest.approx(0.95, abs=0.04)
    assert sure["coverage"] < 0.5
    assert exact["warned"] <= 5 < 75 < sure["warned"]
    errors = result.errors("exact")["x"]
    np.testing.assert_allclose(result.by_time("exact")["rmse"], np.sqrt((errors**2).groupby("time").mean()))
    np.testing.assert_allclose(result.by_run("exact")["rmse"], errors.xs(2.0, level="time").abs())


def test_nees_uses_correlations():
    y = sp.Symbol("y")
    model, cov = pf.Model({x: 0, y: 0}), np.array([[1, 0.9], [0.9, 1]])
    result = twin(model=model, prior={(x, y): pf.multivariate_normal([0, 0], cov)}, times=[0], seeds=1)
    error = result.errors("default").iloc[0].to_numpy()
    assert result.table["nees"].item() == pytest.approx(error @ (np.linalg.inv(cov) + np.eye(2)) @ error / 2)


def test_methods_share_data_and_a_run_depends_on_its_seed_alone():
    methods = {"default": {}, "kalman": pf.KalmanFilter(), "smoother": {"smooth": True}, "ensemble": pf.EnKF(5)}
    result = twin(methods, seeds=4)
    np.testing.assert_allclose(result.means("default"), result.means("kalman"))
    np.testing.assert_allclose(result.means("smoother").loc[3], result.means("kalman").iloc[-1].item())
    pd.testing.assert_frame_equal(twin(methods, seeds=[3]).means("ensemble"), result.means("ensemble").loc[[3]])
    assert result.stds("ensemble").xs(0.0, level="time")["x"].nunique() == 4


def test_the_truth_may_be_fixed_and_the_prior_drawn():
    result = twin(
        prior=lambda rng: {x: pf.normal(rng.uniform(1, 2), 0.3), k: pf.lognormal(-1, 0.3)},
        truth={k: 0.4},
        variables=[k],
        seeds=3,
    )
    truths = result.truths("default")
    assert (truths["k"] == 0.4).all()
    assert truths.xs(0.0, level="time")["x"].nunique() == 3
    assert result.table["rmse"].item() == pytest.approx(np.sqrt((result.errors("default")["k"] ** 2).mean()))


@pytest.mark.parametrize("t0", [None, -1.0])
def test_methods_see_inputs_that_change_between_measurements(t0):
    u = sp.Symbol("u")
    inputs = pd.DataFrame({"u": [2.0, 0.0, 30.0]}, index=[-1.0, -0.5, 0.5])
    result = twin(model=pf.Model({x: u}, inputs=[u]), prior={x: 0.0}, inputs=inputs, t0=t0, seeds=1)
    np.testing.assert_allclose(result.means("default")["x"], np.array([0, 15, 45]) + (t0 is not None), atol=1e-9)
    assert result.table["rmse"].item() < 1e-9


def test_failures_are_counted_without_losing_the_rest():
    sometimes = {"prior": lambda rng: {x: pf.normal(), k: -1e3 if rng.random() < 0.5 else 0.0}}
    result = twin(
        {"good": {}, "sometimes": sometimes, "always": {"prior": PRIOR | {k: -1e3}}}, seeds=6, integrator=pf.RK4(0.001)
    )
    failing = [seed for seed in range(6) if np.random.default_rng(seed).random() < 0.5]
    assert result.table["failed"].tolist() == [0, len(failing), 6]
    assert result.table["rmse"].isna().tolist() == [False, False, True]
    assert isinstance(result.failures["sometimes", failing[0]], pf.DivergenceError)
    assert "always failed at seed 0: Diverged" in repr(result)


def test_a_mistake_in_one_method_warns_and_in_all_raises():
    with pytest.warns(pf.AccuracyWarning, match="2 of 4 runs.*degree"):
        twin({"good": {}, "bad": {"degree": 0}}, seeds=2)
    with pytest.raises(pf.ModelError, match="degree"):
        twin(degree=0, seeds=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"methods": [pf.Filter()]}, "map names"),
        ({"methods": {"a": pf.Filter}}, "not a method"),
        ({"methods": {"a": {"degre": 2}}}, "Did you mean 'degree'"),
        ({"seeds": [1, 1]}, "none twice"),
        ({"seeds": 0}, "seeds"),
        ({"after": 2}, "before the last"),
        ({"variables": ["k"]}, "not a state, an output or an uncertain"),
        ({"truth": {"q": 1}}, "'q'"),
        ({"noise_std": None}, "Give the noise"),
        ({"executor": 4}, "executor must"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pf.PcefiltError, match=message):
        twin(**options)
