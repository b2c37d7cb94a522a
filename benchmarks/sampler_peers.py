"""The peers' side of `samplers.py`, in a process of its own: ``python sampler_peers.py NAME GIVEN.npz``.

It prints one line of JSON, with a row for each set-up that was tried. pcefilt is not imported.
"""

import contextlib
import json
import os
import sys

import numpy as np
from timing import best_time


def jax_in_doubles():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def nuts(given):
    """Stan's priors, from a start near the peak. Fixed RK4 steps are the quickest solver that is accurate enough."""
    jax, jnp = jax_in_doubles()
    import numpyro
    from numpyro import distributions
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import init_to_value
    from numpyro.infer.hmc import hmc
    from numpyro.infer.util import initialize_model

    def model():
        centres, widths = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
        a, b, c, d = numpyro.sample("rates", distributions.TruncatedNormal(centres, widths, low=0))
        start = jnp.log(numpyro.sample("start", distributions.LogNormal(np.log(10), 1).expand([2])))
        noise = numpyro.sample("noise", distributions.LogNormal(-1, 1).expand([2]))

        def slope(logs):
            return jnp.stack([a - b * jnp.exp(logs[1]), d * jnp.exp(logs[0]) - c])

        def step(x, _):
            k1 = slope(x)
            k2 = slope(x + k1 / 8)
            k3 = slope(x + k2 / 8)
            return (x + (k1 + 2 * (k2 + k3) + slope(x + k3 / 4)) / 24,) * 2

        path = jnp.vstack([start, jax.lax.scan(step, start, length=80)[1][3::4]])
        numpyro.sample("counts", distributions.Normal(path, noise), obs=np.log(given["data"]))

    near = {"rates": jnp.array([0.6, 0.03, 0.8, 0.03]), "start": jnp.array([30.0, 5.0]), "noise": jnp.full(2, 0.3)}
    first, potential, *_ = initialize_model(jax.random.key(0), model, init_strategy=init_to_value(values=near))
    rows = []
    for dense in (False, True):
        begin, advance = hmc(potential)
        state = begin(first, 500, dense_mass=dense, rng_key=jax.random.PRNGKey(1))
        chain = jax.jit(lambda state, f=advance: jax.lax.scan(lambda s, _: (f(s), s.z), state, length=2500)[1])
        draws = np.hstack([each[500:] for each in chain(state).values()])
        seconds = best_time(lambda chain=chain, state=state: jax.block_until_ready(chain(state)), repeats=2)
        effective = float(effective_sample_size(draws[None]).min())
        rows.append({"method": f"NUTS, {'dense' if dense else 'diagonal'}", "seconds": seconds, "effective": effective})
    return rows


def at_equal_accuracy(name, run, given):
    """`run` takes a tolerance, and gives ``(states, times, nodes)``."""
    exact = given["exact"]
    for tolerance in 10.0 ** -np.arange(1, 10, 0.25):
        found = run(tolerance)
        error = np.median((abs(found - exact) / abs(exact).max(axis=1, keepdims=True)).max(axis=(0, 1)))
        if error <= given["accuracy"]:
            return {"method": name, "µs": 1e6 * best_time(lambda: run(tolerance)) / exact.shape[2], "error": error}  # noqa: B023
    raise ValueError(f"{name} does not agree with pcefilt at any tolerance")


def diffrax(given):
    jax, jnp = jax_in_doubles()
    import diffrax

    times, values = given["times"] - given["times"][0], dict(zip(given["names"], given["values"], strict=True))
    term = diffrax.ODETerm(
        lambda t, x, p: jnp.stack([(p["a"] - p["b"] * x[1]) * x[0], (p["d"] * x[0] - p["c"]) * x[1]])
    )

    def batch(solver):
        def solve(p, tolerance):
            options = {
                "saveat": diffrax.SaveAt(ts=times),
                "stepsize_controller": diffrax.PIDController(tolerance, 1e-12),
            }
            start = jnp.stack([p["hare"], p["lynx"]])
            return diffrax.diffeqsolve(term, solver, 0, times[-1], 0.1, start, p, throw=False, **options).ys.T

        compiled = jax.jit(jax.vmap(solve, (0, None), 2))
        return lambda tolerance: np.asarray(compiled(values, tolerance))

    solvers = diffrax.Tsit5(), diffrax.Dopri8()
    return [at_equal_accuracy(f"diffrax, {type(each).__name__}", batch(each), given) for each in solvers]


if __name__ == "__main__":
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with contextlib.redirect_stdout(sys.stderr):
        rows = {each.__name__: each for each in (nuts, diffrax)}[sys.argv[1]](dict(np.load(sys.argv[2])))
    print(json.dumps(rows))
