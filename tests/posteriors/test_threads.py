"""Any number of threads gives the same bits."""

import pandas as pd
import pytest

import pcefilt as pf
from pcefilt.models import lotka_volterra


@pytest.mark.parametrize("threads", [2, 5])
def test_the_same_bits(threads):
    arguments = lotka_volterra.model, lotka_volterra.prior, pf.example_data("lynx_hare")
    alone, shared = (pf.smooth(*arguments, method=pf.FullBayes(threads=count)) for count in (1, threads))
    pd.testing.assert_frame_equal(alone.summary(), shared.summary(), check_exact=True)
    assert alone.log_likelihood == shared.log_likelihood
