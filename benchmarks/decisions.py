"""Measures `decide` and `information_gain` against closed forms, SciPy, CasADi and nested Monte Carlo.

    python benchmarks/decisions.py [closed-forms] [probabilities] [loop] [casadi] [gain] [--plants 500]

Times are CPU seconds of a second call, so they leave out compiling. The part `casadi` needs that package, in
this Python or in that of `--peer-python PATH`.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp
from reactor import COOLANT, INTERVALS, LEVEL, LIMIT, MEANS, STDS, STEP, draw_plants, reactor_cost, reactor_rates
from scipy import integrate, special, stats
from timing import show_target

import pcefilt as pf

c, T, k, transfer, coolant = sp.symbols("c T k transfer coolant")
STEPS = 6  # of the closed loop
HORIZON = 3
REACTOR = pf.Model(
    dict(zip((c, T), reactor_rates(c, T, k, transfer, coolant, sp.exp), strict=True)), inputs=[coolant], observe=[T]
)
PRIOR = {c: MEANS[0]} | dict(zip((T, k, transfer), map(pf.normal, MEANS[1:], STDS[1:]), strict=True))


def cooling_plan(belief, times, level=LEVEL, start=None):
    return pf.decide(
        REACTOR,
        belief,
        times,
        choose={coolant: COOLANT},
        cost=reactor_cost(c, coolant),
        require={T < LIMIT: level},
        start=start,
    )


def by_scipy(rates, states, length):
    """Move ``(states, plants)`` values on in time. A few thousand plants are one system for SciPy."""

    def flat_rates(_, flat):
        return np.ravel(rates(flat.reshape(states.shape)))

    ends = integrate.solve_ivp(flat_rates, (0, length), states.ravel(), t_eval=[length], rtol=1e-8, atol=1e-9).y
    return ends.reshape(states.shape)


def moved_plants(plants, cooling):
    states = by_scipy(lambda x: reactor_rates(*x, *plants[2:], cooling, np.exp), plants[:2], STEP)
    return np.vstack([states, plants[2:]])


def reactor_outcome(coolings, count=100_000):
    """Return the probability that the limit holds throughout, and the mean cost."""
    holds = []
    costs = []
    for plants in np.split(draw_plants(count, 1), count // 2000, axis=1):
        is_within = np.ones(plants.shape[1], bool)
        for cooling in coolings:
            plants = moved_plants(plants, cooling)
            costs.append(reactor_cost(plants[0], cooling).mean())
            is_within &= plants[1] < LIMIT
        holds.append(is_within.mean())
    return np.mean(holds), np.mean(costs)


class Timed(NamedTuple):
    result: Any
    seconds: float


def timed(call):
    """Return the result and the CPU time of a second call."""
    call()
    began = time.process_time()
    result = call()
    return Timed(result, time.process_time() - began)


def closed_forms(_):
    x, u, a, b, t = sp.symbols("x u a b t")
    model = pf.Model({x: -x / 2 + u}, inputs=[u])
    belief = {x: pf.normal(1, 0.3)}
    decay = np.exp(-STEP / 2)
    lags = np.subtract.outer(np.arange(8), np.arange(8))
    responses = np.tril(2 * (1 - decay) * decay**lags)
    free = decay ** np.arange(1, 9)
    best = -np.linalg.solve(responses.T @ responses + 0.1 * np.eye(8), responses.T @ free)
    least = (np.sum((free + responses @ best) ** 2) + 0.1 * best @ best + 0.09 * free @ free) / 8
    plan = pf.decide(model, belief, STEP * np.arange(9), choose={u: (-50, 50)}, cost=x**2 + 0.1 * u**2)
    error = np.linalg.norm(plan.values["u"] - best) / np.linalg.norm(best)
    show_target("Quadratic cost, relative error of the inputs", error, at_most=0.001)
    show_target("Quadratic cost, relative error of the cost", abs(plan.cost / least - 1), at_most=0.001)

    plan = pf.decide(model, belief, [0, STEP], choose={u: (-50, 50)}, cost=-u, require={x < 1.8: 0.95})
    highest = (1.8 - decay * stats.norm(1, 0.3).ppf(0.95)) / responses[0, 0]
    show_target("Chance constraint, relative error", abs(plan.values["u"][0] / highest - 1), at_most=0.001)

    line = pf.Model({}, time=t, observe={"y": a + b * t})
    design = pf.design(line, {a: pf.normal(0, 1), b: pf.normal(0, 1)}, count=4, between=(0, 2), noise_std=0.1)
    rows = np.array([[1, 0], [1, 0], [1, 2], [1, 2]])
    most = np.linalg.slogdet(np.eye(2) + 100 * rows.T @ rows).logabsdet / 2
    show_target(f"Linear design at {design.times}, relative error", abs(design.gain / most - 1), at_most=0.001)


def probabilities(_):
    gut, central, ka, cl, v, level, loading, upkeep = sp.symbols("gut central ka cl v level loading upkeep")
    model = pf.Model({gut: -ka * gut, central: ka * gut - cl / v * central}, outputs={"level": central / v}, doses=gut)
    means = np.array([0.0, 1.0, 3.4])
    spreads = np.array([0.2, 0.15, 0.1])
    subject = dict(zip((ka, cl, v), map(pf.lognormal, means, spreads), strict=True))
    record = pd.DataFrame({"AMT": [loading, upkeep], "II": [0, 12], "ADDL": [0, 2]}, index=[0.0, 12.0])
    window = (level > 2) & (level < 9)
    plan, seconds = timed(
        lambda: pf.decide(
            model,
            subject,
            np.arange(0, 49, 2),
            inputs=record,
            choose={loading: (0, 500), upkeep: (0, 500)},
            cost=loading + 3 * upkeep,
            require={window: 0.8},
        )
    )
    absorption, clearance, volume = np.random.default_rng(1).lognormal(means, spreads, (100_000, 3)).T
    doses = {0: plan.values["loading"]} | dict.fromkeys((12, 24, 36), plan.values["upkeep"])
    amounts = np.zeros((2, len(volume)))
    holds = np.ones(len(volume), bool)
    for hour in range(0, 48, 2):
        amounts[0] += doses.get(hour, 0.0)
        amounts = by_scipy(lambda x: [-absorption * x[0], absorption * x[0] - clearance / volume * x[1]], amounts, 2)
        holds &= (amounts[1] / volume > 2) & (amounts[1] / volume < 9)
    print(f"Dose: stated {plan.probabilities[window]:.4f}, by SciPy {holds.mean():.4f}, in {seconds:.2f} s")
    show_target("Dose, error of the probability", abs(plan.probabilities[window] - holds.mean()), at_most=0.01)

    plan, seconds = timed(lambda: cooling_plan(PRIOR, STEP * np.arange(INTERVALS + 1)))
    reached, cost = reactor_outcome(plan.values["coolant"])
    print(f"Reactor: stated {plan.probabilities[T < LIMIT]:.4f}, by SciPy {reached:.4f}, in {seconds:.2f} s")
    print(f"Reactor: stated cost {plan.cost:.5f}, by SciPy {cost:.5f}")
    show_target("Reactor, error of the probability", abs(plan.probabilities[T < LIMIT] - reached), at_most=0.01)


class ClosedLoop(NamedTuple):
    cost: float
    is_past_limit: list[bool]


def controlled(plant, rng, plan, on_the_mean):
    """Return the cost of one plant in closed loop, and at which steps it broke the limit. It starts from a `plan`."""
    tracker = pf.Tracker(REACTOR, PRIOR, noise_std=0.5, t0=0.0)
    tracker.step(0.0, {T: plant[1, 0] + rng.normal(0, 0.5), coolant: 300.0})
    costs = []
    broken = []
    for step in range(STEPS):
        belief = dict(zip(tracker.names, tracker.mean, strict=True)) if on_the_mean else tracker
        try:
            plan = cooling_plan(belief, STEP * (step + np.arange(HORIZON + 1)), start=plan)
        except pf.InfeasibleError as error:
            plan = error.plan
        cooling = plan.values["coolant"][0]
        tracker.step(STEP * step, {coolant: cooling})
        plant = moved_plants(plant, cooling)
        tracker.step(STEP * (step + 1), {T: plant[1, 0] + rng.normal(0, 0.5)})
        costs.append(reactor_cost(plant[0, 0], cooling))
        broken.append(plant[1, 0] >= LIMIT)
    return ClosedLoop(np.mean(costs), broken)


def loop(options):
    """Control the same plants, with the same noise, on the whole belief and on its mean alone."""
    plants = draw_plants(options.plants, 2)
    first_plan = cooling_plan(PRIOR, STEP * np.arange(HORIZON + 1))
    for on_the_mean in (False, True):
        began = time.process_time()
        runs = [
            controlled(plants[:, [number]], np.random.default_rng(number), first_plan, on_the_mean)
            for number in range(options.plants)
        ]
        cost = np.mean([run.cost for run in runs])
        broken = np.array([run.is_past_limit for run in runs])
        print(
            f"{'On the mean' if on_the_mean else 'On the belief'}, {options.plants} plants: cost {cost:.4f}, "
            f"limit broken at {broken.mean():.1%} of the steps and by {broken.any(axis=1).mean():.1%} of the plants, "
            f"{(time.process_time() - began) / broken.size:.3f} s a step",
            flush=True,
        )
        print("  Share past the limit at each step:", broken.mean(axis=0).round(3), flush=True)
        if not on_the_mean:
            show_target("Share of the steps past the limit", broken.mean(), at_most=1 - LEVEL)


def casadi(options):
    command = [options.peer_python, str(Path(__file__).with_name("reactor.py")), str(options.scenarios)]
    peer = json.loads(subprocess.check_output(command))
    reached, cost = reactor_outcome(peer["coolings"], 20_000)
    print(
        f"CasADi, {options.scenarios} scenarios: {peer['seconds']:.1f} s, {peer['status']}, "
        f"probability {reached:.4f}, cost {cost:.5f}"
    )
    plan, own = timed(lambda: cooling_plan(PRIOR, STEP * np.arange(INTERVALS + 1)))
    print(f"pcefilt: {own:.2f} s, cost {plan.cost:.5f}")
    show_target("One plan, times faster than CasADi", peer["seconds"] / own, at_least=10)


def gain(_):
    """The sign of w cannot be seen, so each posterior has two modes. Nested Monte Carlo gets the closed form."""
    x, v, w = sp.symbols("x v w")
    model = pf.Model({x: v, v: -(w**2) * x}, observe=[x])
    times = np.array([0.5, 1.0, 2.0])
    belief = {x: pf.normal(1, 0.3), v: 0.0, w: pf.normal(0, 1.5)}
    found, own = timed(lambda: pf.information_gain(model, belief, times, t0=0, noise_std=0.05))
    print(f"pcefilt: {found!r} in {own:.2f} s")
    rng = np.random.default_rng(0)

    def readings(count):
        return rng.normal(1, 0.3, count) * np.cos(times[:, None] * rng.normal(0, 1.5, count)) / 0.05

    for outer, inner in ((4000, 1000), (8000, 40_000)):
        began = time.process_time()
        noise = rng.standard_normal((outer, 3))
        terms = -0.5 * np.sum(noise**2, axis=1) + np.log(inner)
        for place, data in enumerate(readings(outer).T + noise):
            terms[place] -= special.logsumexp(-0.5 * np.sum((data[:, None] - readings(inner)) ** 2, axis=0))
        seconds = time.process_time() - began
        print(f"Nested, {outer} by {inner}: {terms.mean():.3f} ± {2 * stats.sem(terms):.3f} in {seconds:.1f} s")
    show_target("Gain, difference in nats", abs(found - terms.mean()), at_most=0.05)
    show_target("Gain, times sooner than nested Monte Carlo", seconds / own, at_least=100)


PARTS = {"closed-forms": closed_forms, "probabilities": probabilities, "loop": loop, "casadi": casadi, "gain": gain}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--plants", type=int, default=500)
    parser.add_argument("--scenarios", type=int, default=2000, help="2,000 give a standard error of 0.005")
    parser.add_argument("--peer-python", default=sys.executable)
    arguments = parser.parse_args()
    for part in arguments.parts:
        PARTS[part](arguments)
