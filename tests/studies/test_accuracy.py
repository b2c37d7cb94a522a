"""A few seeds of each benchmark. The bounds allow for their scatter; benchmarks/accuracy.py holds the targets."""

import runpy
from pathlib import Path

import pytest

import pcefilt as pf

CASES = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "cases.py"))


def table(case, seeds, methods=None):
    return pf.twin_experiment(**CASES[case] | {"seeds": seeds}, methods=methods).table


@pytest.mark.slow
def test_lorenz63_with_unknown_parameters():
    scores = table("A", 12, {"default": {}, "one pass": pf.Filter(), "sure": {"noise_std": 2**0.5 / 5}})
    default = scores.loc["default"]
    assert default["rmse"] < min(0.6, scores.loc["one pass", "rmse"])
    assert 0.9 < default["coverage"] < 0.99
    assert default["failed"] == 0
    assert default["warned"] <= 1
    assert scores.loc["sure", "warned"] + scores.loc["sure", "failed"] == 12


@pytest.mark.slow
def test_lorenz84_with_precise_and_with_noisy_sensors():
    for case, seeds, bound in (("B_PRECISE", 8, 0.065), ("B", 4, 1.0)):
        default = table(case, seeds).loc["default"]
        assert default["rmse"] < bound
        assert default["failed"] == 0


@pytest.mark.parametrize(("case", "score", "documented"), [("A", "rmse", 0.497), ("L63", "rmse_over_variables", 0.274)])
@pytest.mark.slow
def test_lorenz63_keeps_its_documented_score(case, score, documented):
    """All the runs behind docs/accuracy.md. Under chaos, rounding changes the records, and so the score a little."""
    default = pf.twin_experiment(**CASES[case]).table.loc["default"]
    assert default[score] < 1.05 * documented
    assert 0.93 < default["coverage"] < 0.98
    assert default["failed"] == 0
