"""Small models with honest, wide priors, and their exact posteriors by a sampler that shares no code with pcefilt.

    python benchmarks/everyday_problems.py    # remakes everyday_references.json, in a few minutes

A prior is a number, or a family with the mean and std of the variable or of its logarithm. So is a noise.
"""

import json
from pathlib import Path

import numba
import numpy as np
import sympy as sp
from numba.np.unsafe.ndarray import to_fixed_tuple
from scipy.optimize import brentq

REFERENCES = Path(__file__).with_name("everyday_references.json")
RECORDS, PARTICLES, MOVES = 10, 12_000, 8
BRACKETS = {"2.5%": (0.02, 0.03), "50%": (0.47, 0.53), "97.5%": (0.97, 0.98)}


def around(median, spread):
    return ["lognormal", float(np.log(median)), spread]


def problem(rates, sensor, noise_std, times, scale="linear", **prior):
    return {"rates": rates, "sensor": sensor, "scale": scale, "noise_std": noise_std, "prior": prior, "times": times}


PROBLEMS = {
    "intermediate": problem(
        {"A": "-k1*A", "B": "k1*A - k2*B"}, "B", around(0.02, 0.7), [0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 14],
        A=around(1, 0.5), B=0.0, k1=around(0.6, 0.8), k2=around(0.3, 0.8),
    ),
    "two compartments": problem(
        {"c": "-(k + a)*c + b*p", "p": "a*c - b*p"}, "c", 0.1, [0.25, 0.5, 1, 2, 3, 4, 6, 8, 12], "log",
        c=around(10, 0.4), p=0.0, k=around(0.25, 0.6), a=around(0.5, 0.8), b=around(0.3, 0.8),
    ),
    "tumour": problem(
        {"v": "r*v*log(K/v)"}, "v", around(0.12, 0.5), [2, 4, 6, 8, 10, 12, 14, 16], "log",
        v=around(1, 0.5), r=around(0.08, 0.8), K=around(100, 1.2),
    ),
    "charging": problem(
        {"q": "k*(1 - q)"}, "g*q", 0.1, list(range(1, 13)),
        q=0.0, k=around(0.04, 1.2), g=around(30, 1),
    ),
    "prey": problem(
        {"x": "(a - y)*x", "y": "(x - c)*y"}, "x", 0.15, list(range(1, 13)), "log",
        x=around(1, 0.3), y=around(0.5, 0.5), a=around(0.8, 0.4), c=around(0.6, 0.5),
    ),
    "pendulum": problem(
        {"x": "v", "v": "-w**2*sin(x) - d*v"}, "x", around(0.08, 0.5), list(range(1, 13)),
        x=["normal", 1.0, 0.3], v=0.0, w=around(1.8, 0.45), d=around(0.15, 0.8),
    ),
}  # fmt: skip


def unknowns(stated):
    """By name, with an unknown noise last."""
    return {
        name: law
        for name, law in {**stated["prior"], "noise_std[y]": stated["noise_std"]}.items()
        if isinstance(law, list)
    }


def simulator(stated):
    """From ``(Q, unknowns)`` standard normals to the readings on their scale, and the noise. It is plain RK4."""
    laws, states = {**stated["prior"], "noise_std[y]": stated["noise_std"]}, list(stated["rates"])
    names = states + [name for name in stated["prior"] if name not in states]
    symbols = {name: sp.Symbol(name) for name in names}

    def step(y, h=0.05):
        def rate(y):
            return [
                sp.sympify(stated["rates"].get(name, 0), symbols).xreplace(dict(zip(symbols.values(), y, strict=True)))
                for name in names
            ]

        stages = [rate(y)]
        for share in (0.5, 0.5, 1.0):
            stages.append(rate([value + share * h * slope for value, slope in zip(y, stages[-1], strict=True)]))
        return tuple(value + h / 6 * (a + 2 * b + 2 * c + d) for value, a, b, c, d in zip(y, *stages, strict=True))

    variables = tuple(symbols.values())
    advance, sense = (
        numba.njit(error_model="numpy")(sp.lambdify([variables], each, "math", cse=True))
        for each in (step(variables), sp.sympify(stated["sensor"], symbols))
    )
    counts, size = np.rint(np.diff([0, *stated["times"]]) / 0.05).astype(int), len(names)

    @numba.njit
    def run(starts):
        out = np.empty((len(starts), len(counts)))
        for i in range(len(starts)):
            y = to_fixed_tuple(starts[i], size)
            for row in range(len(counts)):
                for _ in range(counts[row]):
                    y = advance(y)
                out[i, row] = sense(y)
        return out

    def simulate(normals):
        values, columns = {}, iter(normals.T)
        for name, law in laws.items():
            values[name] = law[1] + law[2] * next(columns) if isinstance(law, list) else np.full(len(normals), law)
            values[name] = np.exp(values[name]) if isinstance(law, list) and law[0] == "lognormal" else values[name]
        readings = run(np.column_stack([values[name] for name in names]))
        return np.log(readings) if stated["scale"] == "log" else readings, values["noise_std[y]"]

    return simulate


def draw_record(stated, simulate, rng):
    """The standard normals of a truth from the prior, and its readings."""
    truth = rng.standard_normal(len(unknowns(stated)))
    (readings,), (noise,) = simulate(truth[None])
    readings = readings + noise * rng.standard_normal(len(readings))
    return truth, np.exp(readings) if stated["scale"] == "log" else readings


def tempered_sampler(log_likelihood, size, rng):
    """Sequential Monte Carlo from the standard normal prior, with differential-evolution moves. Also the evidence."""
    points, power, evidence = rng.standard_normal((PARTICLES, size)), 0.0, 0.0
    logs = log_likelihood(points)

    def surplus(rise):
        weights = np.exp(rise * (logs - logs.max()))
        return weights.sum() ** 2 / (weights @ weights) - 0.6 * PARTICLES

    while power < 1:
        rise = 1 - power if surplus(1 - power) > 0 else brentq(surplus, 1e-14, 1 - power, xtol=1e-16)
        weights, power = np.exp(rise * (logs - logs.max())), power + rise
        evidence += rise * logs.max() + np.log(weights.mean())
        kept = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(PARTICLES) + rng.random()) / PARTICLES)
        points, logs = points[kept], logs[kept]
        for _ in range(MOVES * (1 if power < 1 else 5)):
            lengths = rng.choice([1.0, 0.6, 0.2, 0.05], (PARTICLES, 1))
            trial = points + lengths * (rng.permutation(points) - rng.permutation(points))
            new = log_likelihood(trial)
            taken = -rng.exponential(size=PARTICLES) < power * (new - logs) - np.sum(trial**2 - points**2, axis=1) / 2
            points[taken], logs[taken] = trial[taken], new[taken]
    return points, evidence


@np.errstate(all="ignore")
def exact_posterior(stated, simulate, readings, rng):
    values = np.log(readings) if stated["scale"] == "log" else readings

    def log_likelihood(normals):
        predicted, noise = simulate(normals)
        logs = -np.sum((predicted - values) ** 2, axis=1) / (2 * noise**2) - len(values) * np.log(noise)
        return np.where(np.isfinite(logs), logs - len(values) * np.log(2 * np.pi) / 2, -1e300)

    points, evidence = tempered_sampler(log_likelihood, len(unknowns(stated)), rng)
    exact = {}
    for (name, (_, mean, std)), column in zip(unknowns(stated).items(), points.T, strict=True):
        exact[name] = {key: np.quantile(mean + std * column, ends).round(5).tolist() for key, ends in BRACKETS.items()}
        exact[name]["std"] = round(std * column.std(), 6)
    evidence -= values.sum() if stated["scale"] == "log" else 0.0
    return {"readings": readings.tolist(), "exact": exact, "log_evidence": round(evidence, 3)}


if __name__ == "__main__":
    rng, references = np.random.default_rng(0), {}
    for title, stated in PROBLEMS.items():
        simulate = simulator(stated)
        readings = [draw_record(stated, simulate, rng)[1].round(6) for _ in range(RECORDS)]
        references[title] = stated | {"records": [exact_posterior(stated, simulate, each, rng) for each in readings]}
        print(title, flush=True)
    REFERENCES.write_text(json.dumps(references, separators=(",", ":")) + "\n")
