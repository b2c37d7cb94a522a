"""Any number of threads gives the same bits."""

import numpy as np
import pandas as pd
import pytest

import pcefilt as pf
from pcefilt.models import lotka_volterra
from pcefilt.runtime.threads import using_threads


@pytest.mark.parametrize("threads", [2, 5])
def test_the_same_bits(threads):
    arguments = lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare")
    alone, shared = (pf.smooth(*arguments, method=pf.FullBayes(threads=count)) for count in (1, threads))
    pd.testing.assert_frame_equal(alone.summary(), shared.summary(), check_exact=True)
    assert alone.log_likelihood == shared.log_likelihood


def test_experiments_on_threads_give_the_same_bits():
    """The 60 points of a batch make two groups of one width, which must not share a workspace."""
    model = lotka_volterra.model
    data = pf.example_data("lynx_hare")
    for tables in (data, {"early": data.iloc[:15], "whole": data}):
        density = pf.log_density(model, lotka_volterra.prior, tables, noise_std=0.25)
        points = density.prior_points(60)
        with using_threads(1):
            alone = density(points)
        with using_threads(2):
            for _ in range(10):
                np.testing.assert_array_equal(density(points), alone)
