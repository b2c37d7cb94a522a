"""The Galerkin equations of Lorenz-63 with 6 germs, beside plainer forms, quadrature and the last release."""

import tempfile
from functools import partial
from itertools import permutations

import numba
import numpy as np
from release import run_program, unpack_release
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.filters.problem import Problem
from pcefilt.models import lorenz63
from pcefilt.runtime.compilation.pointers import doubles
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.context import call_expressions

CALLS = 2000  # of a compiled right-hand side, for each one from Python
STEPS = 10_000  # of RK4, in one forecast
END = 0.1
LOOSE_TOLERANCE = 0.5  # With it, the forecast's check takes the fewest runs.
TURNS = 3  # of this checkout and the release, so that a busy moment spoils neither

STEP_PROGRAM = f"""
import time
import pcefilt as pf
from pcefilt.models import lorenz63

options = dict(propagator=pf.Galerkin(), integrator=pf.RK4({END / STEPS}), tolerance={LOOSE_TOLERANCE})
for degree in (4, 5):
    seconds = []
    for _ in range(2):
        start = time.process_time()
        pf.propagate(lorenz63.model, lorenz63.prior, [0.0, {END}], degree=degree, **options)
        seconds.append(time.process_time() - start)
    print(min(seconds))
"""


def dense_numpy(tensor, states, parameters):
    x, y, z = states
    beta, rho, sigma = parameters

    def times(a, b):
        return (tensor @ a).reshape(len(a), -1) @ b

    return np.array([times(sigma, y - x), times(x, rho - z) - y, times(x, y) - times(beta, z)])


@numba.njit
def plain_sparse_loop(triples, values, states, parameters, out):
    x, y, z = states
    beta, rho, sigma = parameters
    out[:] = 0.0
    for entry in range(len(values)):
        i, j, k = triples[entry]
        out[0, k] += values[entry] * sigma[i] * (y[j] - x[j])
        out[1, k] += values[entry] * x[i] * (rho[j] - z[j])
        out[2, k] += values[entry] * (x[i] * y[j] - beta[i] * z[j])
    for k in range(len(y)):
        out[1, k] -= y[k]


@numba.njit
def repeat_plain(triples, values, states, parameters, out):
    for _ in range(CALLS):
        plain_sparse_loop(triples, values, states, parameters, out)


@numba.njit
def repeat_tuned(context, out):
    rates = doubles(np.int64(out.ctypes.data))
    for _ in range(CALLS):
        call_expressions(context.model.drift, (context, 0.0, doubles(context.vector), rates))


def dense_tensor(basis):
    indices, values = symmetric_triples(basis)
    tensor = np.zeros((basis.size,) * 3)
    for order in permutations(range(3)):
        tensor[tuple(indices[:, order].T)] = values
    return tensor


def right_hand_sides():
    """Time the kernel that `pf.assimilate` uses at degree 3, with all coefficients of the parameters filled."""
    problem = Problem.read(lorenz63.model, lorenz63.prior, 1.0, None, Discretisation(degree=3))
    basis = problem.hermite_basis()
    workspace = problem.system(basis).workspace
    states, parameters = np.random.default_rng(0).standard_normal((2, 3, basis.size))
    workspace.states[:] = states
    workspace.parameters[:] = parameters

    tensor = dense_tensor(basis)
    triples = np.argwhere(tensor).astype(np.uint32)
    plain_rates = np.empty_like(states)
    tuned_rates = np.empty_like(states)
    dense = partial(dense_numpy, tensor.reshape(-1, basis.size), states, parameters)
    plain = partial(repeat_plain, triples, tensor[tensor != 0], states, parameters, plain_rates)
    tuned = partial(repeat_tuned, workspace.record, tuned_rates)
    seconds = {
        "dense NumPy": best_time(dense, repeats=200),
        "plain sparse numba loop": best_time(plain, repeats=20) / CALLS,
        "pcefilt": best_time(tuned, repeats=20) / CALLS,
    }
    np.testing.assert_allclose(plain_rates, dense(), atol=1e-11)
    np.testing.assert_allclose(tuned_rates, dense(), atol=1e-11)

    rows = [{"form": form, "microseconds": 1e6 * each} for form, each in seconds.items()]
    show(f"One right-hand side, {basis.size} terms", rows)
    show_target("times as fast as dense NumPy", seconds["dense NumPy"] / seconds["pcefilt"], at_least=100)
    show_target("times as fast as the plain loop", seconds["plain sparse numba loop"] / seconds["pcefilt"], at_least=3)


def propagators():
    forecast = partial(pf.propagate, lorenz63.model, lorenz63.prior, [0.0, END])
    exact = forecast(degree=7, propagator=pf.Quadrature(), integrator=pf.RK4(1e-3)).std.iloc[-1]
    options = {"integrator": pf.RK4(END / STEPS), "tolerance": LOOSE_TOLERANCE}
    rows = []
    for degree in (2, 3, 4, 5):
        for propagator in (pf.Galerkin(), pf.Quadrature()):
            run = partial(forecast, degree=degree, propagator=propagator, **options)
            row = {"degree": degree, "propagator": type(propagator).__name__}
            row["error of std"] = (run().std.iloc[-1] / exact - 1).abs().max()
            row["µs per step"] = 1e6 * best_time(run) / STEPS
            rows.append(row)
    show(f"Propagating the same model over {END} time units with RK4", rows)


def beside_the_release():
    ours = []
    theirs = []
    with tempfile.TemporaryDirectory() as folder:
        release = unpack_release(folder)
        for _ in range(TURNS):
            ours.append(run_program(STEP_PROGRAM, cache=folder).split())
            theirs.append(run_program(STEP_PROGRAM, cache=folder, release=release).split())
    microseconds = 1e6 / STEPS * np.array([ours, theirs], dtype=float).min(axis=1)
    rows = [
        {"degree": degree, "pcefilt": now, "release": then}
        for degree, now, then in zip((4, 5), *microseconds, strict=True)
    ]
    show("One Galerkin step, in microseconds", rows)
    for row in rows:
        show_target(f"degree {row['degree']}, times as fast", row["release"] / row["pcefilt"], at_least=2)


def main():
    right_hand_sides()
    propagators()
    beside_the_release()


if __name__ == "__main__":
    main()
