"""One filter on some Lorenz records, in a process of its own: ``python contenders.py NAME RECORD.npz ...``.

Each contender takes a record and returns a function that filters it and gives the means. The results are printed as
JSON. Only the contender's own library is imported, so the peers may live in another environment.
"""

import contextlib
import json
import sys
from functools import partial

import numpy as np
from timing import best_time, peak_megabytes

LORENZ63_PARAMETERS = {"sigma": 10, "rho": 28, "beta": 8 / 3}


def lorenz63_interval(x, stack, repeat):
    """Take 25 steps of RK4 with dt = 0.01, in any array library. ``repeat(step, count, x)`` is its loop."""

    def slope(x):
        return stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    def step(x):
        k1 = slope(x)
        k2 = slope(x + 0.005 * k1)
        k3 = slope(x + 0.005 * k2)
        k4 = slope(x + 0.01 * k3)
        return x + 0.01 / 6 * (k1 + 2 * (k2 + k3) + k4)

    return repeat(step, 25, x)


def is_lorenz63(record):
    return len(record["mean"]) == 3


def pcefilt(make_options, record):
    import pandas as pd

    import pcefilt as pf
    from pcefilt.models import lorenz63, lorenz96

    model = lorenz63.model if is_lorenz63(record) else lorenz96.model
    known = LORENZ63_PARAMETERS if is_lorenz63(record) else {"F": 8}
    prior = {model.states: pf.normal(record["mean"], record["std"]), **known}
    data = pd.DataFrame(record["data"], record["times"], model.states)
    options = {"noise_std": float(record["noise_std"]), "t0": 0, "integrator": pf.RK4(float(record["dt"]))}
    return lambda: pf.assimilate(model, prior, data, **options, **make_options(pf)).mean.to_numpy()


def by_hand(record):
    import pcefilt as pf
    from pcefilt.models import lorenz63

    options = {"known": LORENZ63_PARAMETERS, "integrator": pf.RK4(float(record["dt"]))}

    def run():
        x = pf.normal(record["mean"], record["std"])
        means = []
        for start, stop, z in zip([0, *record["times"]], record["times"], record["data"], strict=False):
            x = lorenz63.model.advance(x, start, stop, **options)
            y = x + pf.normal(np.zeros(3), record["noise_std"])
            x = x + pf.solve_gain(pf.cov(x, y), y.cov()) @ (z - y)
            x = x.rebase()
            means.append(x.mean())
        return np.array(means)

    return run


def dapper(make_method, record):
    import dapper
    import dapper.da_methods
    from dapper.mods.Lorenz63 import sakov2012
    from dapper.mods.Lorenz96 import sakov2008

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(1)
    setup = (sakov2012 if is_lorenz63(record) else sakov2008).HMM
    # DAPPER wants a truth at every step for its own statistics, which are not used here.
    truth = np.repeat(record["truth"], setup.tseq.dko, axis=0)

    def run():
        method = make_method(dapper.da_methods)
        method.assimilate(setup, np.vstack([truth[:1], truth]), record["data"], liveplots=False)
        return method.stats.mu.a

    return run


def filterpy(record):
    from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter

    def repeat(step, count, x):
        for _ in range(count):
            x = step(x)
        return x

    def transition(x, dt):
        return lorenz63_interval(x, np.array, repeat)

    def run():
        points = MerweScaledSigmaPoints(3, alpha=1.0, beta=2.0, kappa=0.0)
        ukf = UnscentedKalmanFilter(dim_x=3, dim_z=3, dt=0.25, hx=lambda x: x, fx=transition, points=points)
        ukf.x = record["mean"].copy()
        ukf.P = np.eye(3) * record["std"] ** 2
        ukf.Q = np.zeros((3, 3))
        ukf.R = np.eye(3) * record["noise_std"] ** 2
        return ukf.batch_filter(list(record["data"]))[0]

    return run


def dynamax(record):
    import jax
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams, unscented_kalman_filter

    jax.config.update("jax_enable_x64", True)

    def repeat(step, count, x):
        return jax.lax.fori_loop(0, count, lambda _, x: step(x), x)

    interval = partial(lorenz63_interval, stack=jnp.stack, repeat=repeat)
    # Its prior holds at the first row, so carry ours there by sampling.
    draws = np.random.default_rng(0).normal(record["mean"], record["std"], (10_000, 3))
    initial = np.array(interval(jnp.array(draws.T)))
    noise = jnp.eye(3) * record["noise_std"] ** 2
    parameters = ParamsNLGSSM(initial.mean(axis=1), np.cov(initial), interval, jnp.zeros((3, 3)), lambda x: x, noise)
    sigma_points = UKFHyperParams(alpha=1.0, beta=2, kappa=0)
    compiled = jax.jit(lambda data: unscented_kalman_filter(parameters, data, sigma_points).filtered_means)
    return lambda: np.asarray(compiled(record["data"]))


CONTENDERS = {
    "pcefilt default": partial(pcefilt, lambda pf: {}),
    "pcefilt Filter": partial(pcefilt, lambda pf: {"method": pf.Filter()}),
    "pcefilt Filter, adaptive inflation": partial(
        pcefilt, lambda pf: {"method": pf.Filter(inflation="adaptive"), "degree": 1}
    ),
    "pcefilt by hand": by_hand,
    "DAPPER iEnKS": partial(dapper, lambda methods: methods.iEnKS("Sqrt", N=10, infl=1.02, rot=True)),
    "DAPPER EnKF": partial(dapper, lambda methods: methods.EnKF("Sqrt", N=24, infl=1.013, rot=True)),
    "DAPPER ExtKF": partial(dapper, lambda methods: methods.ExtKF(infl=10)),
    "filterpy UKF": filterpy,
    "dynamax UKF": dynamax,
}


def score(means, record):
    """Return the RMS error over the states, averaged over the rows after the filter's transient."""
    errors = (means - record["truth"])[record["times"] > record["after"]]
    return np.sqrt(np.mean(errors**2, axis=1)).mean()


def main(name, *paths):
    """Time the filter on the first record, and score it on all."""
    records = [dict(np.load(path)) for path in paths]
    with contextlib.redirect_stdout(sys.stderr):
        runs = [CONTENDERS[name](record) for record in records]
        first_call = best_time(runs[0], repeats=1)
        seconds = best_time(runs[0], repeats=20, budget=3.0)
        scores = [score(run(), record) for run, record in zip(runs, records, strict=True)]
    results = {"seconds": seconds, "first call": first_call, "score": np.mean(scores), "peak MB": peak_megabytes()}
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
