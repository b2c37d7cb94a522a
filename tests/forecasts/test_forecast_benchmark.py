"""The first two problems of each kind in benchmarks/forecasts.py, held to the figures in docs/accuracy.md."""

import runpy
from pathlib import Path

import pytest
from forecast_problems import PROBLEMS

Case = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "forecasts.py"))["Case"]
KINDS = dict.fromkeys(problem.kind for problem in PROBLEMS.values())
SAMPLE = [name for kind in KINDS for name in [each for each in PROBLEMS if PROBLEMS[each].kind == kind][:2]]
TOLERANCE = 0.01  # of a std, which pf.propagate promises


@pytest.mark.parametrize("name", SAMPLE)
@pytest.mark.slow
def test_the_default_forecast_matches_scipys(name):
    case = Case(name)
    result = case.forecast()
    assert case.error(case.moments_of(result)) < TOLERANCE + 2 * case.reference_error
    assert result.check.verified
    assert not result.doubts
