"""Short runs of the Lorenz-96 benchmark."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import pcefilt as pf
from pcefilt.models import lorenz96


@pytest.fixture(scope="module")
def benchmark_script():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "lorenz96.py")))


def test_adaptive_inflation_meets_the_target(benchmark_script):
    case = benchmark_script.case(0)
    result = case.assimilate()
    assert case.score(result.mean) <= 0.21
    assert case.coverage(result) > 0.9


def test_eight_germs_track_with_localisation_and_not_without(benchmark_script):
    case = benchmark_script.case(0, rows=300)
    case.data.iloc[::7, ::3] = np.nan
    update = pf.SquareRootUpdate(localisation=pf.GaspariCohn(12, period=40))
    result = case.assimilate(pf.Filter(update, inflation="adaptive", rank=8))
    assert result.final.basis.size == 9
    assert case.score(result.mean) < 0.3
    assert case.coverage(result) > 0.9
    with pytest.warns(pf.AccuracyWarning, match="miss their forecasts"):
        assert case.score(case.assimilate(pf.Filter(inflation="adaptive", rank=8)).mean) > 1


@pytest.mark.filterwarnings("ignore::pcefilt.AccuracyWarning")
def test_a_taper_wider_than_the_ring_still_gives_a_likelihood(benchmark_script):
    model, prior = benchmark_script.build(40)
    method = pf.Filter(pf.SquareRootUpdate(localisation=pf.GaspariCohn(60, period=40)), rank=1)
    data = benchmark_script.case(0, rows=1).data * 0
    assert np.isfinite(pf.assimilate(model, prior, data, noise_std=1e-4, degree=1, method=method).log_likelihood)


@pytest.mark.parametrize("rank", [None, 12])
def test_an_unknown_forcing_is_learnt_with_an_honest_spread(benchmark_script, rank):
    model, prior = benchmark_script.build(40)
    data, prior = benchmark_script.case(0, rows=300).data, prior | {lorenz96.F: pf.normal(7.0, 1.0)}
    taper = pf.GaspariCohn(16, states=[*range(40), np.nan], period=40) if rank else None
    method = pf.Filter(pf.SquareRootUpdate(localisation=taper), inflation="adaptive", rank=rank)
    forcing = pf.assimilate(model, prior, data, noise_std=1.0, t0=0.0, degree=1, method=method).final["F"]
    assert abs(forcing.mean() - 8) < 3 * forcing.std() < 0.1
