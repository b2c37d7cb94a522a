"""Every experiment in quick mode, through the command, with a check of the table that it writes."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

CHECKS = {}


def checks(name, levels=1):
    return lambda check: CHECKS.setdefault(name, (levels, check))


@pytest.fixture
def main(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    return import_module("reproductions.__main__").main


@checks("van-dijk-a1")
def parameters_move_to_the_truth(table):
    parameters = table.loc[["sigma", "rho", "beta"]]
    assert (abs(parameters["mean"] - parameters["truth"]) < abs(parameters["prior mean"] - parameters["truth"])).all()


@checks("van-dijk-a2")
def iterating_helps_and_all_beat_the_noise(table):
    assert table["rmse"].idxmin() == "GN-PCTU smoother"
    assert (table["rmse"] < 2**0.5).all()


@checks("van-dijk-b")
def all_beat_the_noise(table):
    assert len(table) == 3 and (table["rmse"] < 2**0.5).all()


@checks("van-dijk-b-precise")
def one_iteration_is_not_enough(table):
    assert table.loc["GN-PCTU smoother", "rmse"] < 0.1 < table.loc["single iteration", "rmse"]


@checks("van-dijk-c")
def the_timed_forms_agree(table):
    assert table.index.max() > 35 and (table["disagreement"] < 1e-9).all()


@checks("pajonk-bimodal", 3)
def only_a_shared_germ_keeps_the_spread(table):
    std = np.hypot(2, 0.7)
    assert table.loc[("shared", 1000, 10), "std"] == pytest.approx(std, rel=0.05)
    assert table.loc[("new", 1000, 10), "std"] == pytest.approx(std / np.sqrt(10), rel=0.05)
    assert table.loc[("shared", 1000, 10), "distance"] < table.loc[("shared", 10, 10), "distance"]


@checks("pajonk-percentiles")
def medians_beat_the_noise(table):
    assert len(table) == 3 and (table["median's error"] < 0.1).all()


@checks("pajonk-variance")
def variance_grows_with_degree_and_members(table):
    assert table.loc[["degree 1", "degree 2", "degree 3"], "variance"].is_monotonic_increasing
    assert table.loc[["EnKF 20", "EnKF 80", "EnKF 320"], "variance"].is_monotonic_increasing


@checks("pajonk-densities", 2)
def degree_one_is_gaussian_and_the_sensor_sets_the_spread(table):
    first = table.loc["day 10"]
    assert first.loc["degree 1", "forecast skew"] < 0.1 < first.loc["degree 3", "forecast skew"]
    np.testing.assert_allclose(first["std"], 0.1, rtol=0.2)


@checks("thesis-scalar")
def moments_are_those_of_closed_forms_and_quadrature(table):
    np.testing.assert_allclose(table.loc["SRPCU"], [1.026230, 0.037377, 1.515079], atol=1e-6)
    np.testing.assert_allclose(table.loc["LPCU correct"], [1.026230, 0.037377, 0.025441], atol=1e-6)
    np.testing.assert_allclose(table.loc[["EnKF", "EnSRF"], "variance"], 0.037377, rtol=0.02)
    np.testing.assert_allclose(table.loc["MCMC", ["mean", "variance"]], [0.973666, 0.036964], rtol=0.02)


@checks("thesis-random-walk", 2)
def the_square_root_is_the_kalman_filter(table):
    ratios = table["variance ratio"].unstack()
    np.testing.assert_allclose(ratios["SRPCU"], 1, rtol=1e-9)
    assert (table["shift"].unstack()["SRPCU"] < 1e-8).all()
    assert (ratios["LPCU independent"] < 1).all() and (ratios["LPCU colinear"] > 1).all()


@checks("thesis-states", 2)
def degree_one_is_not_enough(table):
    rmse = table["rmse_posterior"].unstack()
    assert (rmse["SRPCU 3"] < rmse["SRPCU 1"]).all()


PRIOR_ERROR = np.mean([1 / 10, 3 / 28, 1 / 8])


@checks("thesis-parameters", 2)
def parameters_are_learnt(table):
    assert (table.loc["inferred", "parameter error"] < PRIOR_ERROR / 2).all()


@checks("thesis-sensor", 2)
def parameters_are_learnt_from_the_norm(table):
    assert (table.loc["inferred", "parameter error"] < PRIOR_ERROR).all()


@checks("matthies-sensor")
def the_linear_update_is_furthest_from_bayes(table):
    assert table["error"].idxmax() == "linear"


@checks("matthies-lorenz84", 2)
def the_quadratic_update_matters_under_a_nonlinear_sensor(table):
    assert table.loc[("states", "quadratic"), "gap"] < min(0.1, table.loc[("cubes", "quadratic"), "gap"])


@checks("rosic-smoothing", 2)
def pseudo_time_recovers_what_direct_smoothing_cannot(table):
    assert table.loc[96, "recovered"].astype(int).to_dict() == {"direct": 0, "pseudo-time": 1}


@checks("rosic-bias", 2)
def the_corrector_removes_most_of_the_bias(table):
    assert table.loc[(6, "Gaussian, corrected"), "error"] < 0.5 < table.loc[(6, "Gaussian"), "error"]


@checks("rosic-propagation", 2)
def adaptive_bases_beat_the_fixed_one(table):
    errors = table.loc[3, "day 2"]
    assert errors[["Gram-Schmidt", "nonlinear map"]].max() < errors["fixed basis"] / 3


@checks("rosic-sparse")
def ten_terms_are_recovered(table):
    assert table.loc[100, "recovered"] == table.loc[100, "trials"]


@pytest.mark.parametrize("name", CHECKS)
@pytest.mark.slow
def test_experiment(main, name, tmp_path):
    main([name, "--quick", "--output", str(tmp_path / "new")])
    levels, check = CHECKS[name]
    check(pd.read_csv(tmp_path / "new" / f"{name}.csv", index_col=list(range(levels))))
    if name != "rosic-sparse":
        assert imread(tmp_path / "new" / f"{name}.png").std() > 0


def test_every_experiment_is_listed_checked_and_documented(main, capsys):
    main(["--list"])
    names = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    page = (Path(__file__).parents[2] / "docs" / "reproductions.md").read_text(encoding="utf-8")
    assert names == list(CHECKS)
    assert [name for name in names if f"`{name}`" not in page] == []


def test_mistakes_are_named_before_anything_runs(main, capsys, tmp_path):
    (tmp_path / "file").touch()
    for arguments, message in [
        (["rosic-sparse", "rosic-bais", "--output", str(tmp_path)], "Did you mean 'rosic-bias'?"),
        (["--output", str(tmp_path / "file")], "cannot make the folder"),
    ]:
        with pytest.raises(SystemExit, match="2"):
            main(arguments)
        assert message in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["file"]
