"""Too many fixed steps are refused at once, and Ctrl-C stops a loop that is within the limit."""

import os
import signal
import threading

import pytest
import sympy as sp

import pcefilt as pf

x = sp.Symbol("x")
PRIOR = {x: pf.normal(0.5, 0.01)}
MAP = pf.Model.discrete({x: 3.9 * x * (1 - x)})
CASES = {
    "map": (MAP, 1e12, None),
    "noisy map": (pf.Model.discrete({x: x / 2}, diffusion={x: 0.1}), 1e12, None),
    "black box": (pf.BlackBox(lambda states, p, t0, t1: states, states=["x"], discrete=True), 1e12, None),
    "RK4": (pf.Model({x: -(x**2)}), 1000, pf.RK4(1e-12)),
}


def fit(function, **options):
    def run(model, stop, integrator):
        function(model, PRIOR, ([0, stop], [[0.5], [0.5]]), noise_std=0.1, integrator=integrator, **options)

    return run


ENTRY_POINTS = {
    "simulate": lambda model, stop, integrator: model.simulate(PRIOR, [0, stop], integrator=integrator),
    "propagate": lambda model, stop, integrator: pf.propagate(model, PRIOR, [0, stop], integrator=integrator),
    "assimilate": fit(pf.assimilate),
    "one pass": fit(pf.assimilate, method=pf.Filter()),
    "ensemble": fit(pf.assimilate, method=pf.EnKF(10)),
    "smooth": fit(pf.smooth),
}


@pytest.mark.parametrize("entry_point", ENTRY_POINTS)
@pytest.mark.parametrize("case", CASES)
def test_too_many_fixed_steps_are_refused(case, entry_point):
    with pytest.raises(pf.ModelError, match=r"1e\+1[25] steps of dt=.* past the limit of 1,000,000,000"):
        ENTRY_POINTS[entry_point](*CASES[case])


@pytest.mark.skipif(os.name != "posix", reason="it sends itself a signal")
@pytest.mark.parametrize("entry_point", ["simulate", "propagate"])
def test_ctrl_c_stops_a_map(entry_point, hears_ctrl_c):
    ENTRY_POINTS[entry_point](MAP, 1, None)
    threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt):
        ENTRY_POINTS[entry_point](MAP, 1e9, None)
