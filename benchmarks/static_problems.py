"""Formulas of uncertain inputs, against closed forms or converged quasi-Monte Carlo.

Run ``python benchmarks/static_problems.py [accuracy | tails | speed]``. Each formula is written once in NumPy, and gets
random variables or plain arrays of draws.
"""

import math
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats
from scipy.stats import qmc

import pcefilt as pf

LEVELS = np.array([0.025, 0.5, 0.975])


class Problem(NamedTuple):
    """`moments` are the mean and standard deviation, where they have a closed form."""

    formula: Callable
    laws: list
    moments: tuple[float, float] | None = None


def uniform(*ends):
    return [stats.uniform(lower, upper - lower) for lower, upper in zip(ends[::2], ends[1::2], strict=True)]


def lognormal(sigma, median=1.0):
    return stats.lognorm(sigma, scale=median)


def ishigami(x, y, z):
    return np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x)


def borehole(rw, r, tu, hu, tl, hl, length, kw):
    ratio = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (ratio * (1 + 2 * length * tu / (ratio * rw**2 * kw) + tu / tl))


def piston(mass, area, v0, k, p0, ta, t0):
    force = p0 * area + 19.62 * mass - k * v0 / area
    volume = area / (2 * k) * (np.sqrt(force**2 + 4 * k * p0 * v0 * ta / t0) - force)
    return 2 * np.pi * np.sqrt(mass / (k + area**2 * p0 * v0 * ta / (t0 * volume**2)))


def wing_weight(sw, wfw, aspect, sweep, q, taper, tc, nz, wdg, wp):
    cosine = np.cos(np.deg2rad(sweep))
    shape = (aspect / cosine**2) ** 0.6 * q**0.006 * taper**0.04 * (100 * tc / cosine) ** -0.3
    return 0.036 * sw**0.758 * wfw**0.0035 * shape * (nz * wdg) ** 0.49 + sw * wp


def otl_circuit(rb1, rb2, rf, rc1, rc2, beta):
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def cantilever(e, x, y):
    return 4e6 / (8 * e) * np.sqrt((y / 4) ** 2 + (x / 16) ** 2)


def oscillator(m, c1, c2, r, force, duration):
    return 3 * r - abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / m) * duration / 2))


def g_function(*x):
    return math.prod((abs(4 * each - 2) + a) / (1 + a) for a, each in enumerate(x))


def largest(*x):
    for each in x[1:]:
        x = (np.maximum(x[0], each),)
    return x[0]


def logistic_map(x, rate):
    for _ in range(40):
        x = rate * x * (1 - x)
    return x


def product(*factors):
    return math.prod(factors)


def product_moments(laws):
    mean = math.prod(law.mean() for law in laws)
    return mean, math.sqrt(math.prod(law.moment(2) for law in laws) - mean**2)


def power_moments(mean, std, power):
    nodes, weights = np.polynomial.hermite_e.hermegauss(power + 1)  # exact for these polynomials
    first, second = ((mean + std * nodes) ** n @ weights / weights.sum() for n in (power, 2 * power))
    return first, math.sqrt(second - first**2)


N = stats.norm
ISHIGAMI_STD = math.sqrt(49 / 8 + math.pi**4 / 50 + math.pi**8 / 1800 + 0.5)
G_STD = math.sqrt(math.prod(1 + 1 / (3 * (1 + a) ** 2) for a in range(8)) - 1)
RETURNS, FACTORS = [N(1.05, 0.15)] * 40, [lognormal(0.25)] * 30

PROBLEMS = {
    "Ishigami": Problem(ishigami, uniform(*[-math.pi, math.pi] * 3), (3.5, ISHIGAMI_STD)),
    "borehole": Problem(
        borehole, uniform(0.05, 0.15, 100, 5e4, 63070, 115600, 990, 1110, 63.1, 116, 700, 820, 1120, 1680, 9855, 12045)
    ),
    "piston": Problem(piston, uniform(30, 60, 0.005, 0.02, 0.002, 0.01, 1e3, 5e3, 9e4, 11e4, 290, 296, 340, 360)),
    "wing weight": Problem(
        wing_weight,
        uniform(150, 200, 220, 300, 6, 10, -10, 10, 16, 45, 0.5, 1, 0.08, 0.18, 2.5, 6, 1700, 2500, 0.025, 0.08),
    ),
    "OTL circuit": Problem(otl_circuit, uniform(50, 150, 25, 70, 0.5, 3, 1.2, 2.5, 0.25, 1.2, 50, 300)),
    "cantilever": Problem(cantilever, [N(2.9e7, 1.45e6), N(500, 100), N(1000, 100)]),
    "margin of a bar": Problem(
        lambda strength, area, load: strength * area - load,
        [lognormal(0.1, 300), N(10, 0.5), stats.gumbel_r(1500, 200)],
    ),
    "margin of an oscillator": Problem(
        oscillator, [N(1, 0.05), N(1, 0.1), N(0.1, 0.01), N(0.5, 0.05), N(1, 0.2), N(1, 0.2)]
    ),
    "Arrhenius rate": Problem(
        lambda a, e, t: a * np.exp(-e / (8.314 * t)), [lognormal(0.3, 1e9), N(6e4, 2e3), N(320, 5)]
    ),
    "Michaelis-Menten": Problem(lambda v, k, s: v * s / (k + s), [lognormal(0.5), lognormal(1.0), stats.gamma(2)]),
    "projectile": Problem(lambda v, angle: v**2 * np.sin(2 * angle) / 9.81, [N(30, 2), *uniform(0.3, 1.2)]),
    "resonance": Problem(
        lambda ratio, damping: 1 / np.sqrt((1 - ratio**2) ** 2 + (2 * damping * ratio) ** 2),
        [N(0.9, 0.1), *uniform(0.02, 0.05)],
    ),
    "fast wave": Problem(lambda x, y: np.cos(8 * x + 3 * y), [N()] * 2, (0.0, math.sqrt(0.5))),
    "g-function, 8 kinks": Problem(g_function, uniform(*[0, 1] * 8), (1.0, G_STD)),
    "maximum of ten": Problem(largest, [N(10, 1)] * 10),
    "option payoff": Problem(lambda a, b: np.maximum((a + b) / 2 - 1.5, 0), [lognormal(0.3), lognormal(0.4)]),
    "saturating sensor": Problem(lambda gain, x: np.clip(gain * x, -1, 1), [N(1, 0.2), N(0.5, 0.8)]),
    "switch": Problem(lambda x, y, z: np.where(x * y > 0.5, 5 + z, np.sin(z)), [N()] * 3),
    "table": Problem(lambda x, y: y * np.interp(x, [0, 1, 2, 4], [0, 3, 1, 2]), [stats.gamma(2), stats.beta(2, 5)]),
    "40 yearly returns": Problem(product, RETURNS, product_moments(RETURNS)),
    "30 lognormal factors": Problem(product, FACTORS, product_moments(FACTORS)),
    "100 steps of growth": Problem(lambda k: product(*[k] * 100), [N(1.03, 0.02)], power_moments(1.03, 0.02, 100)),
    "reciprocal of 45 summands": Problem(lambda *x: 1 / sum(x), [N(1, 0.1)] * 45),
    "reciprocal of a lognormal": Problem(
        lambda x: 1 / x, [lognormal(1.0)], (lognormal(1.0).mean(), lognormal(1.0).std())
    ),
    "logistic map, 40 steps": Problem(logistic_map, uniform(0.1, 0.9, 2.8, 3.5)),
    "length in 25 dimensions": Problem(
        lambda *x: np.sqrt(sum(each**2 for each in x)), [N()] * 25, (stats.chi(25).mean(), stats.chi(25).std())
    ),
}
SMOOTH = ["Ishigami", "cantilever", "margin of a bar", "Arrhenius rate", "Michaelis-Menten", "projectile"]


def draws(problem, exponent=18, seed=1):
    cube = qmc.Sobol(len(problem.laws), seed=100 + seed).random_base2(exponent) + 2.0**-31
    return problem.formula(*(law.ppf(column) for law, column in zip(problem.laws, cube.T, strict=True)))


def reference(problem, exponent=18, batches=8):
    """The mean, the std and the quantiles at `LEVELS`, and their largest standard error in stds."""
    samples = [draws(problem, exponent, seed) for seed in range(batches)]
    figures = np.array([[each.mean(), each.std(), *np.quantile(each, LEVELS)] for each in samples])
    if problem.moments:
        figures[:, :2] = problem.moments
    return figures.mean(axis=0), figures.std(axis=0, ddof=1).max() / math.sqrt(batches) / figures[0, 1]


def solve(problem):
    return problem.formula(*map(pf.random_variable, problem.laws))


def timed(compute):
    """The result, the CPU seconds, and whether anything warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pf.AccuracyWarning)
        start = time.process_time()
        return compute(), time.process_time() - start, bool(caught)


def accuracy():
    print("| Problem | Inputs | Mean | Std | Error of these | Of the quantiles | Of the reference | Seconds | Warned |")
    for name, problem in PROBLEMS.items():
        expected, doubt = reference(problem)
        found, seconds, warned = timed(lambda: [(y := solve(problem)).mean(), y.std(), *y.quantile(LEVELS)])  # noqa: B023
        errors = np.abs(found - expected) / expected[1]
        figures = f"{found[0]:.4g} | {found[1]:.4g} | {errors[:2].max():.2%} | {errors[2:].max():.2%} | {doubt:.2%}"
        print(f"| {name} | {len(problem.laws)} | {figures} | {seconds:.2f} | {'yes' if warned else 'no'} |", flush=True)


def mixed(conditional, law):
    """A probability from its value given one variable, by adaptive quadrature."""
    return integrate.quad(lambda v: conditional(v) * law.pdf(v), *law.ppf([1e-15, 1 - 1e-15]), epsabs=0, limit=500)[0]


def standard(count):
    return pf.normal(np.zeros(count))


def parabola(count, distance, curvature):
    x = standard(count)
    exact = mixed(lambda square: N.sf(distance + curvature * square), stats.chi2(count - 1))
    return x[0] > distance + curvature * (x[1:] @ x[1:]), exact


def unlike_branches():
    x = standard(10)
    return (x[0] > 5.6) | (1e3 * np.tanh(x[1] ** 9 / 5.5**9) > 1e3 * np.tanh(1)), N.sf(5.6) + N.sf(5.5)


TAILS = {
    "product of two normals": lambda: (
        pf.normal(10, 1) * pf.normal(1, 0.1) < 3.561,
        mixed(lambda a: N.cdf(3.561 / a, 1, 0.1), N(10, 1)),
    ),
    "saddle, two design points": lambda: (
        pf.normal() * pf.normal() > 16,
        mixed(lambda a: N.sf(16 / a), stats.halfnorm()),
    ),
    "convex parabola, 10 inputs": lambda: parabola(10, 3.0, 0.5),
    "concave parabola, 10 inputs": lambda: parabola(10, 9.0, -0.15),
    "outside a sphere, 10 inputs": lambda: ((x := standard(10)) @ x > 57, stats.chi2(10).sf(57)),
    "inside a sphere, 10 inputs": lambda: ((x := standard(10)) @ x < 0.13, stats.chi2(10).cdf(0.13)),
    "inside a distant ball, 4 inputs": lambda: ((x := standard(4) - 3) @ x < 1, stats.ncx2(4, 36).cdf(1)),
    "union of 20 half-spaces": lambda: ((abs(standard(10)) > 6.2).any(), 20 * N.sf(6.2)),
    "union of unlike branches": unlike_branches,
    "intersection of 6": lambda: ((standard(6) > 1.7).all(), N.sf(1.7) ** 6),
    "corner of 10 uniforms": lambda: (pf.uniform(np.zeros(10), 1).sum() < 0.72, 0.72**10 / math.factorial(10)),
    "sum of 10 exponentials": lambda: (
        pf.random_variable(stats.expon(np.zeros(10))).sum() > 39,
        stats.gamma(10).sf(39),
    ),
    "Student's ratio, 7 inputs": lambda: ((x := standard(7))[0] > 30 * np.sqrt(x[1:] @ x[1:] / 6), stats.t(6).sf(30)),
    "sum of 50 exponentials": lambda: (
        pf.random_variable(stats.expon(np.zeros(50))).sum() > 95,
        stats.gamma(50).sf(95),
    ),
}


def tails():
    print("| Event | Probability | Error | Seconds | Warned |")
    for name, build in TAILS.items():
        condition, exact = build()
        found, seconds, warned = timed(condition.probability)
        print(
            f"| {name} | {exact:.2g} | {found / exact - 1:+.1%} | {seconds:.2f} | {'yes' if warned else 'no'} |",
            flush=True,
        )


def error(mean, std, expected):
    return max(abs(mean - expected[0]), abs(std - expected[1])) / expected[1]


def own_inputs(laws, normal, uniform, lognormal, other):
    """`laws` through the constructors of some library."""
    makers = {
        "norm": lambda law: normal(*law.args),
        "uniform": lambda law: uniform(law.args[0], sum(law.args)),
        "lognorm": lambda law: lognormal(math.log(law.kwds["scale"]), *law.args),
    }
    return [makers.get(law.dist.name, other)(law) for law in laws]


def compiled_monte_carlo(problem):
    """A numba loop that draws and evaluates, and gives the mean and the standard deviation."""
    import numba

    def other(law):
        if law.dist.name == "gamma":
            return f"rng.gamma{law.args}"
        return "{} - {} * np.log(rng.standard_exponential())".format(*law.args)  # Gumbel

    makers = (lambda *args, name=name: f"rng.{name}{args}" for name in ("normal", "uniform", "lognormal"))
    calls = ", ".join(own_inputs(problem.laws, *makers, other))
    source = f"def run(rng, n):\n y = np.empty(n)\n for i in range(n):\n  y[i] = f({calls})\n return y.mean(), y.std()"
    scope = {"np": np, "f": numba.njit(problem.formula)}
    exec(source, scope)
    return numba.njit(scope["run"])


def chaospy_quadrature(problem, order, *, expansion):
    import chaospy

    def other(law):
        return chaospy.Gamma(*law.args) if law.dist.name == "gamma" else chaospy.LogWeibull(*law.args[::-1])

    joint = chaospy.J(*own_inputs(problem.laws, chaospy.Normal, chaospy.Uniform, chaospy.LogNormal, other))
    nodes, weights = chaospy.generate_quadrature(order, joint, rule="gaussian")
    values = problem.formula(*nodes)
    if not expansion:
        return values @ weights, math.sqrt((values - values @ weights) ** 2 @ weights)
    fitted = chaospy.fit_quadrature(chaospy.generate_expansion(order, joint), nodes, weights, values)
    return chaospy.E(fitted, joint), chaospy.Std(fitted, joint)


def best_of(compute, repeats=3):
    return 1e3 * min(timed(compute)[1] for _ in range(repeats))


def chaospy_time(problem, expected, expansion):
    for order in range(1, 9):
        run = partial(chaospy_quadrature, problem, order, expansion=expansion)
        if error(*run(), expected) < 0.01:
            return f"{best_of(run, 2):.0f}"
    return "not by order 8"


def times(problem):
    expected, rng = reference(problem, 16)[0], np.random.default_rng(0)

    def ours():
        y = problem.formula(*own_inputs(problem.laws, pf.normal, pf.uniform, pf.lognormal, pf.random_variable))
        return y.mean(), y.std()

    assert error(*ours(), expected) < 0.01
    run = compiled_monte_carlo(problem)
    compiling = best_of(lambda: run(rng, 2), 1)
    counts = (round(10_000 * 1.5**step) for step in range(30))
    count = next(n for n in counts if np.mean([error(*run(rng, n), expected) < 0.01 for _ in range(40)]) >= 0.95)
    sampling = best_of(lambda: run(rng, count))
    rivals = [chaospy_time(problem, expected, expansion) for expansion in (False, True)]
    return [f"{best_of(ours):.1f}", f"{count:,}", f"{sampling:.1f}", f"{sampling + compiling:.0f}", *rivals]


def speed():
    """Milliseconds to 1% of the std. The rivals get the least effort that reaches it, found beforehand for free."""
    print("| Problem | pcefilt | Monte Carlo: draws | run | with compiling | chaospy: nodes alone | expansion |")
    for name in SMOOTH:
        print(f"| {name} | {' | '.join(times(PROBLEMS[name]))} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "tails", "speed"]:
        {"accuracy": accuracy, "tails": tails, "speed": speed}[part]()
