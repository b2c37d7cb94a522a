"""A search, a posterior and a population on one thread and on two: ``python benchmarks/threads.py [NAME ...]``.

The first two read their problems from ``../shared/data/petab/benchmarks``. Run it on an idle machine.
"""

import sys
import time

from petab_problems import COLLECTION
from timing import show, show_target

import pcefilt as pf
from pcefilt.models import oral_population
from pcefilt.runtime.threads import using_threads


def published(name):
    return pf.read_petab(COLLECTION / name / f"{name}.yaml")


def search():
    """Return a call that fits Fujita's model from 16 starts, and returns a table of the answer."""
    problem = published("Fujita_SciSignal2010")
    return lambda: problem.optimize(starts=16).starts


def posterior():
    problem = published("Boehm_JProteomeRes2014")
    return lambda: problem.smooth().summary()


def population():
    study = oral_population
    doses = pf.read_dosing(study.design(30))
    data = study.model.simulate(study.prior, study.TIMES, inputs=doses, noise_std=study.noise_std, rng=0)
    return lambda: pf.smooth(study.model, study.prior, data, noise_std=study.noise_std).summary()


WORK = {each.__name__: each for each in (search, posterior, population)}


def on_threads(call, count):
    """Return the seconds on the clock, and the answer."""
    with using_threads(count):
        started = time.perf_counter()
        answer = call()
        return time.perf_counter() - started, answer


def main(names):
    for name in names:
        call = WORK[name]()
        call()  # This compiles.
        one_seconds, one_answer = on_threads(call, 1)
        two_seconds, two_answer = on_threads(call, 2)
        show(f"A {name}", [{"threads": 1, "seconds": one_seconds}, {"threads": 2, "seconds": two_seconds}])
        show_target("times as fast on two threads", one_seconds / two_seconds, at_least=1.7)
        show_target("answers that differ in a bit", int(not two_answer.equals(one_answer)), at_most=0)


if __name__ == "__main__":
    main(sys.argv[1:] or WORK)
