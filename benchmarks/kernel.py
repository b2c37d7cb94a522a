"""One Galerkin right-hand side of Lorenz-63 with 6 germs at degree 3, beside plainer forms and other propagators."""

from functools import partial
from itertools import permutations

import numba
import numpy as np
from timing import best_time, show, show_target

import pcefilt as pf
from pcefilt.algebra.polynomials.triples import symmetric_triples
from pcefilt.filters.problem import Problem
from pcefilt.models import lorenz63
from pcefilt.runtime.compilation.pointers import doubles
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.stepping.context import call_expressions

CALLS = 2000


def dense_numpy(tensor, states, parameters):
    (x, y, z), (beta, rho, sigma) = states, parameters

    def times(a, b):
        return (tensor @ a).reshape(len(a), -1) @ b

    return np.array([times(sigma, y - x), times(x, rho - z) - y, times(x, y) - times(beta, z)])


@numba.njit
def plain_sparse_loop(triples, values, states, parameters, out):
    (x, y, z), (beta, rho, sigma) = states, parameters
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
    for _ in range(CALLS):
        call_expressions(
            context.model.drift, (context, 0.0, doubles(context.vector), doubles(np.int64(out.ctypes.data)))
        )


def right_hand_sides():
    problem = Problem.read(lorenz63.model, lorenz63.prior, 1.0, None, Discretisation(degree=3))
    basis = problem.hermite_basis()
    workspace = problem.system(basis).workspace  # the kernel that pf.assimilate uses
    states, parameters = np.random.default_rng(0).standard_normal((2, 3, basis.size))
    workspace.states[:], workspace.parameters[:] = states, parameters
    tensor = np.zeros((basis.size,) * 3)
    for order in permutations(range(3)):
        indices, values = symmetric_triples(basis)
        tensor[tuple(indices[:, order].T)] = values
    triples, plain, tuned = np.argwhere(tensor).astype(np.uint32), np.empty_like(states), np.empty_like(states)
    dense = partial(dense_numpy, tensor.reshape(-1, basis.size), states, parameters)
    seconds = {
        "dense NumPy": best_time(dense, repeats=200),
        "plain sparse numba loop": best_time(
            partial(repeat_plain, triples, tensor[tensor != 0], states, parameters, plain), repeats=20
        )
        / CALLS,
        "pcefilt": best_time(partial(repeat_tuned, workspace.record, tuned), repeats=20) / CALLS,
    }
    np.testing.assert_allclose([plain, tuned], [dense()] * 2, atol=1e-11)
    show(
        "One right-hand side, 84 terms", [{"form": form, "microseconds": 1e6 * each} for form, each in seconds.items()]
    )
    show_target("times as fast as dense NumPy", seconds["dense NumPy"] / seconds["pcefilt"], at_least=100)
    show_target("times as fast as the plain loop", seconds["plain sparse numba loop"] / seconds["pcefilt"], at_least=3)


def propagators():
    arguments = (lorenz63.model, lorenz63.prior, [0.0, 0.1])
    exact = pf.propagate(*arguments, degree=7, propagator=pf.Quadrature(), integrator=pf.RK4(1e-3)).std.iloc[-1]
    rows = []
    for degree in (2, 3, 4, 5):
        for propagator in (pf.Galerkin(), pf.Quadrature()):
            options = {"integrator": pf.RK4(1e-5), "tolerance": 0.5}  # at which the check takes the fewest runs
            run = partial(pf.propagate, *arguments, degree=degree, propagator=propagator, **options)
            error = (run().std.iloc[-1] / exact - 1).abs().max()
            name = type(propagator).__name__
            rows.append(
                {"degree": degree, "propagator": name, "µs per step": 100 * best_time(run), "error of std": error}
            )
    show("Propagating the same model over 0.1 time units with RK4", rows)


def main():
    right_hand_sides()
    propagators()


if __name__ == "__main__":
    main()
