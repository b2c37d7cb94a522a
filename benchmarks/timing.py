"""Measuring and printing, for all benchmarks."""

import resource
import statistics
import sys
import time
from pathlib import Path


def best_time(function, *, repeats=5, budget=5.0):
    """Return the shortest time of some calls, in seconds. No call is begun once they have used up the `budget`."""
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def timed_calls(function, arguments):
    """The median CPU seconds of a call with each of the `arguments`, and the results of all calls."""
    times = []
    results = []
    for argument in arguments:
        start = time.process_time()
        results.append(function(argument))
        times.append(time.process_time() - start)
    return statistics.median(times), results


def peak_megabytes():
    """Return the most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage counts the parent's memory too.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def show(title, rows):
    """Print a table, whose `rows` are dictionaries."""
    import pandas as pd  # the peers' environment may lack it

    print(f"\n{title}\n{pd.DataFrame(rows).to_string(index=False, float_format='{:.4g}'.format, na_rep='')}")


def show_target(name, value, *, at_least=None, at_most=None):
    """Print a `value` beside its one bound, and whether it keeps to that."""
    if at_most is None:
        met = value >= at_least
        bound = f"at least {at_least:g}"
    else:
        met = value <= at_most
        bound = f"at most {at_most:.4g}"
    print(f"  {'met   ' if met else 'MISSED'}  {name}: {value:.4g} ({bound})")
