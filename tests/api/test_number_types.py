"""An integer does what the equal float does, in every option. So does any other type of number."""

import dataclasses
import random
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp

import pcefilt as pf

x, k = sp.symbols("x k")
DECAY = pf.Model({x: -k * x})
DATA = ([1.0, 2.0, 3.0], [[6.1], [3.6], [2.3]])

REALS = [np.float32, np.float64, np.array, Fraction, Decimal, sp.Float, sp.Rational]
WHOLES = [int, float, np.int8, np.uint8, np.int64, sp.Integer]


def spellings(value):
    """Each type that holds the value exactly."""
    fits_all = value == int(value) and 0 <= value < 128
    kinds = REALS + (WHOLES if fits_all else [int, float] if value == int(value) else [])
    return [kind(value) for kind in kinds if float(kind(value)) == value]


def options_of(cls):
    """A valid value for each numeric option."""
    counts = {"nodes": 120, "runs": 100, "validation_runs": 100}
    found = {}
    for field in dataclasses.fields(cls):
        types = str(field.type).split(" | ")
        if "float" in types:
            found[field.name] = 2.0**-10 if field.name == "tolerance" else 2.0
        elif "int" in types:
            found[field.name] = counts.get(field.name, 3)
    return found


PUBLIC = [getattr(pf, name) for name in pf.__all__]
OTHERS = (pf.Check, pf.State, pf.Result, pf.JointResult, pf.Plan, pf.Sensor)  # results, and what has its own tests
SETTINGS = [each for each in PUBLIC if dataclasses.is_dataclass(each) and each not in OTHERS and options_of(each)]


@pytest.mark.parametrize("cls", SETTINGS)
def test_every_setting_stores_plain_numbers(cls):
    options = options_of(cls)
    for name, value in options.items():
        for spelling in spellings(value):
            stored = getattr(cls(**options | {name: spelling}), name)
            assert (type(stored), stored) == (type(value), value), f"{name}={spelling!r}"


@pytest.mark.parametrize("cls", SETTINGS)
def test_what_is_not_such_a_number_is_refused(cls):
    options = options_of(cls)
    for name, value in options.items():
        for bad in [
            [2, "3"],
            True,
            np.nan,
            -1,
            2j,
            x,
            np.timedelta64(2, "h"),
            *([2.5] if isinstance(value, int) else []),
        ]:
            with pytest.raises(pf.ModelError):
                cls(**options | {name: bad})


def prior(n):
    return {x: pf.normal(n(10), n(1), degree=n(1)), k: pf.uniform(n(0), n(1))}


def moments(variable):
    return np.append(variable.mean(), variable.std()).tolist()


def fitted(n, fit=pf.assimilate, model=DECAY, **options):
    return moments(fit(model, prior(n), DATA, noise_std=n(1), t0=0, **options).final[k])


def propagated(n, model=DECAY, **options):
    return moments(pf.propagate(model, prior(n), [0, 1], tolerance=n(1), **options).final[x])


def tracked(n):
    tracker = pf.Tracker(DECAY, prior(n), noise_std=n(1), t0=0, degree=n(2), gate=n(0.9921875), max_delay=n(2))
    tracker.step(2, {"x": n(4)})
    tracker.step(1, {"x": n(6)})
    return moments(tracker.forecast([3], tolerance=n(1), max_runs=n(120)).final[x])


def black_box(n):
    def step(state, parameters, start, stop):
        return state * np.exp(-parameters[0] * (stop - start))

    return pf.BlackBox(step, states=[x], parameters=[k], diffusion={x: n(1)}, bounds={k: (n(0), n(1))})


CALLS = {
    "RK4": lambda n: propagated(n, integrator=pf.RK4(n(0.125)), degree=n(3), q=n(1)),
    "Adaptive": lambda n: propagated(n, integrator=pf.Adaptive(tolerance=n(2**-20), max_step=n(1), max_steps=n(99))),
    "Quadrature": lambda n: propagated(n, propagator=pf.Quadrature(level=n(3)), degree=n(2), q=n(0.75)),
    "Regression": lambda n: propagated(n, propagator=pf.Regression(runs=n(50), seed=n(1)), max_runs=n(120)),
    "bounds": lambda n: propagated(n, pf.Model({x: -k * x}, bounds={x: (n(0), n(100))})),
    "BlackBox": lambda n: fitted(n, model=black_box(n), method=pf.Filter()),
    "GaussNewton": lambda n: fitted(n, method=pf.GaussNewton(lag=n(2), iterations=n(20), tolerance=n(1)), degree=n(2)),
    "Filter": lambda n: fitted(n, method=pf.Filter(pf.PolynomialUpdate(n(2)), inflation=n(1), rank=n(2))),
    "EnKF": lambda n: fitted(n, method=pf.EnKF(n(50), inflation=n(1), seed=n(3))),
    "FullBayes": lambda n: fitted(n, pf.smooth, method=pf.FullBayes(nodes=n(1000), threads=n(1))),
    "gate": lambda n: fitted(n, gate=n(0.9921875)),
    "Tracker": tracked,
    "invert": lambda n: moments(pf.invert(np.exp, prior(n)[k], n(2), noise_std=n(1), degree=n(2), iterations=n(9))),
    "sample": lambda n: [*prior(n)[k].sample((n(2), n(1)), rng=n(1)).ravel(), prior(n)[k].moment(n(2))],
}


@pytest.mark.parametrize("name", CALLS)
def test_any_mix_of_types_gives_the_same_bits(name):
    rng = random.Random(name)
    expected = CALLS[name](lambda value: value)
    assert CALLS[name](float) == expected
    for _ in range(6):
        assert CALLS[name](lambda value: rng.choice(spellings(value))) == expected
