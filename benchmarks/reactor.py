"""A cooled reactor near ignition, for `decisions.py`. Run as a program, it plans the cooling with CasADi.

    python benchmarks/reactor.py SCENARIOS

It prints that plan as JSON. It does not import pcefilt, so the peers' Python can run it.
"""

import json
import sys
import time

import numpy as np

LIMIT = 330.0  # of the temperature
LEVEL = 0.95  # the probability with which it must hold
COOLANT = (280.0, 310.0)
STEP = 0.25
INTERVALS = 10

# Of the concentration, the temperature, the rate constant and the heat transfer.
MEANS = np.array([0.9, 320.0, 1.0, 2.1])
STDS = np.array([0.0, 1.0, 0.05, 0.05])


def reactor_rates(c, T, k, transfer, coolant, exp):
    rate = k * exp(8750 * (1 / 350 - 1 / T)) * c
    return [1 - c - rate, 350 - T + 209 * rate + transfer * (coolant - T)]


def reactor_cost(c, coolant):
    return c + 1e-5 * (coolant - 300) ** 2


def draw_plants(count, seed):
    return MEANS[:, None] + STDS[:, None] * np.random.default_rng(seed).standard_normal((4, count))


def plan_by_casadi(count):
    """Solve the sample-average problem by IPOPT, with a sigmoid for the indicator, from a constant and safe plan."""
    import casadi as ca

    coolings = ca.SX.sym("coolings", INTERVALS)
    plant = ca.SX.sym("plant", 4)

    def rates(state, cooling):
        capped = ca.fmin(state[1], 345)  # This keeps a runaway finite.
        return ca.vertcat(*reactor_rates(state[0], capped, plant[2], plant[3], cooling, ca.exp))

    state = plant[:2]
    cost = 0
    excesses = []
    for cooling in ca.vertsplit(coolings):
        for _ in range(4):  # steps of the classical Runge-Kutta method
            first = rates(state, cooling)
            second = rates(state + STEP / 8 * first, cooling)
            third = rates(state + STEP / 8 * second, cooling)
            fourth = rates(state + STEP / 4 * third, cooling)
            state = state + STEP / 24 * (first + 2 * second + 2 * third + fourth)
        cost += reactor_cost(state[0], cooling) / INTERVALS
        excesses.append(state[1] - LIMIT)
    holds = (1 - ca.tanh(ca.logsumexp(20 * ca.vertcat(*excesses)) / 20 / 0.2)) / 2
    scenario = ca.Function("scenario", [coolings, plant], [cost, holds])
    unknown = ca.MX.sym("coolings", INTERVALS)
    costs, held = scenario.map(count)(unknown, draw_plants(count, 3))
    problem = {"x": unknown, "f": 100 * ca.sum2(costs) / count, "g": ca.sum2(held) / count}
    settings = {"print_level": 0, "sb": "yes", "tol": 1e-3, "max_iter": 60, "hessian_approximation": "limited-memory"}
    solver = ca.nlpsol("solver", "ipopt", problem, {"print_time": False, "ipopt": settings})
    began = time.process_time()
    found = solver(x0=300, lbx=COOLANT[0], ubx=COOLANT[1], lbg=LEVEL)
    seconds = time.process_time() - began
    return {"coolings": found["x"].elements(), "seconds": seconds, "status": solver.stats()["return_status"]}


if __name__ == "__main__":
    print(json.dumps(plan_by_casadi(int(sys.argv[1]))))
