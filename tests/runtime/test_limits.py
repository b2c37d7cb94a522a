"""What is too large is refused at once, and Ctrl-C ends what is long."""

import os
import signal
import threading

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import pcefilt as pf
from pcefilt.models import lorenz63
from pcefilt.runtime import interrupts, memory

x = sp.Symbol("x")
ROWS = pd.DataFrame({"x": [1.0, 0.5]})
HIGH_DEGREE = {
    "a forecast": lambda: pf.propagate(lorenz63.model, lorenz63.prior, [0, 1], degree=50),
    "a filter": lambda: pf.assimilate(lorenz63.model, lorenz63.prior, ROWS, noise_std=1.0, degree=50),
    "few germs": lambda: pf.propagate(
        lorenz63.model, lorenz63.prior | {"sigma": 10, "rho": 28, "beta": 2}, [0, 1], degree=50
    ),
    "a projection": lambda: pf.Quadrature().project(np.sum, pf.normal(np.zeros(6), 1), degree=50),
}


@pytest.mark.parametrize("case", HIGH_DEGREE)
def test_degree_50_is_refused_with_a_remedy(case):
    with pytest.raises(pf.ModelError, match="degree"):
        HIGH_DEGREE[case]()


def test_two_thousand_parameters_are_refused():
    rates = sp.symbols("k:2000")
    prior = {x: 1.0, rates: pf.normal(np.zeros(2000), 0.01)}
    with pytest.raises(pf.ModelError, match=r"2,000 uncertain .* past the limit.*rank="):
        pf.assimilate(pf.Model({x: -x * sp.Add(*rates)}), prior, ROWS, noise_std=0.1)


def test_too_many_nodes_are_refused():
    with pytest.raises(pf.ModelError, match="nodes=10,000,000 is past the limit"):
        pf.FullBayes(nodes=10**7)


def test_memory_that_runs_out_is_explained():
    with pytest.raises(pf.ModelError, match=r"ran out of memory.*Lower the degree") as caught:
        memory.explains_memory(lambda: np.empty(2**55))()
    assert isinstance(caught.value, MemoryError)


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
def test_ctrl_c_does_not_wait_for_a_library(hears_ctrl_c):
    released, finished = threading.Event(), []

    def busy():
        os.kill(os.getpid(), signal.SIGINT)
        finished.append(released.wait(60))

    with pytest.raises(KeyboardInterrupt):
        interrupts.aside(busy)
    assert not finished
    released.set()
