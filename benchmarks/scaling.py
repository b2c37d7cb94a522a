"""How time and memory grow at ten times the size, and how soon Ctrl-C is heard: ``python scaling.py [NAME ...]``.

Each kind of work is a function that takes a size, and returns the call to measure. The memory is what that call
allocates at its peak. Only the first call may compile.
"""

import signal
import sys
import time
import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from cases import L63
from published_posteriors import lynx_hare_problem
from timing import show, show_target

import pcefilt as pf
from pcefilt.models import arrhenius, oral_population

SIGNAL_PERIOD = 0.02  # seconds
MOST_GROWTH = 12  # Ten times the size should take ten times as much, within the scatter of a timing.
LONGEST_CHAIN = 20  # A longer one is also more nonlinear in its rate, and so needs a higher degree.


def lorenz_record(estimator, rows):
    options = {name: L63[name] for name in ("noise_std", "t0", "integrator")}
    data = L63["model"].simulate(L63["prior"], 0.25 * np.arange(1, rows + 1), rng=0, **options)
    return partial(estimator, L63["model"], L63["prior"], data, **options)


def posterior_nodes(nodes):
    *problem, noise = lynx_hare_problem()
    return partial(pf.smooth, *problem, noise_std=noise, method=pf.FullBayes(nodes=nodes))


def search_starts(starts):
    *problem, noise = lynx_hare_problem()
    return partial(pf.optimize, *problem, noise_std=noise, starts=starts)


def chains_of_tanks(count):
    """Return a model of `count` tanks in chains, where each drains into the next, and its prior."""
    rate, inflow = sp.symbols("rate inflow")
    levels = sp.symbols(f"level:{count}")
    sources = [rate * levels[place - 1] if place % LONGEST_CHAIN else inflow for place in range(count)]
    equations = {level: source - rate * level for level, source in zip(levels, sources, strict=True)}
    prior = dict.fromkeys(levels, 1.0) | {rate: pf.lognormal(0, 0.1), inflow: pf.normal(2, 0.2)}
    return pf.Model(equations), prior


def forecast_states(states):
    return partial(pf.propagate, *chains_of_tanks(states), np.linspace(0, 5, 21))


def forecast_times(times):
    return partial(pf.propagate, *chains_of_tanks(3), np.linspace(0, 5, times))


def shared_experiments(count):
    temperatures = pf.each(dict(enumerate(np.linspace(300, 340, count))))
    prior = arrhenius.prior | {arrhenius.temperature: temperatures, arrhenius.concentration: 1.0}
    data = arrhenius.model.simulate(prior, np.arange(0, 60, 5), noise_std=arrhenius.noise_std, rng=0)
    return partial(pf.smooth, arrhenius.model, prior, data)


def population_subjects(subjects):
    study = oral_population
    doses = pf.read_dosing(study.design(subjects))
    data = study.model.simulate(study.prior, study.TIMES, inputs=doses, noise_std=study.noise_std, rng=0)
    return partial(pf.smooth, study.model, study.prior, data, noise_std=study.noise_std)


WORK = {
    "filtered-rows": (partial(lorenz_record, pf.assimilate), 5000),
    "smoothed-rows": (partial(lorenz_record, pf.smooth), 5000),
    "nodes": (posterior_nodes, 2000),
    "starts": (search_starts, 100),
    "states": (forecast_states, 20),
    "forecast-times": (forecast_times, 1000),
    "experiments": (shared_experiments, 10),
    "subjects": (population_subjects, 10),
}


class Timing(NamedTuple):
    """The CPU seconds of a call, and the longest stretch of them in which Python could not have heard Ctrl-C."""

    seconds: float
    longest_without_signal: float


def timed_with_signals(call):
    moments = [time.process_time()]
    signal.signal(signal.SIGALRM, lambda *_: moments.append(time.process_time()))
    signal.setitimer(signal.ITIMER_REAL, SIGNAL_PERIOD, SIGNAL_PERIOD)
    try:
        call()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
    moments.append(time.process_time())
    return Timing(moments[-1] - moments[0], np.diff(moments).max())


def allocated_megabytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def measure(call):
    first = timed_with_signals(call)
    later = timed_with_signals(call)
    return {
        "first call, s": first.seconds,
        "seconds": later.seconds,
        "MB": allocated_megabytes(call),
        "seconds until Ctrl-C": max(first.longest_without_signal, later.longest_without_signal),
    }


def main(names):
    for name in names:
        make_call, size = WORK[name]
        small = measure(make_call(size))
        large = measure(make_call(10 * size))
        show(name, [{"size": size, **small}, {"size": 10 * size, **large}])
        show_target("growth of the time", large["seconds"] / small["seconds"], at_most=MOST_GROWTH)
        show_target("growth of the memory", large["MB"] / small["MB"], at_most=MOST_GROWTH)
        show_target("seconds until Ctrl-C is heard", large["seconds until Ctrl-C"], at_most=2)


if __name__ == "__main__":
    main(sys.argv[1:] or WORK)
