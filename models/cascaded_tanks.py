"""A pump fills one tank, which drains into a second (Schoukens and others' benchmark), in volts and seconds.

The pump delivers nothing below an idle voltage. A tank overflows at about 10 V, and part of the upper tank's overflow
falls into the lower one.
"""

from math import log

import sympy as sp

import pcefilt as pf

upper, lower, u, k1, k2, k3, k4, idle, caught = sp.symbols("upper lower u k1 k2 k3 k4 idle caught")


def overflow(level: sp.Expr) -> sp.Expr:
    """Return the flow over the rim of a tank at this `level`."""
    return 0.5 * sp.Max(level - 10, 0)


model = pf.Model(
    {
        upper: k4 * sp.Max(u - idle, 0) - k1 * sp.sqrt(upper) - overflow(upper),
        lower: k2 * sp.sqrt(upper) - k3 * sp.sqrt(lower) + caught * overflow(upper) - overflow(lower),
    },
    observe={"y": lower},
    inputs=[u],
    diffusion={upper: 0.05, lower: 0.05},
    bounds={upper: (0, None), lower: (0, None)},
)

prior = {
    upper: pf.normal(5.0, 1.5),
    lower: pf.normal(5.0, 1.0),
    **{rate: pf.lognormal(log(0.05), 0.5) for rate in (k1, k2, k3, k4)},
    idle: pf.normal(0.5, 0.3),
    caught: pf.uniform(0.0, 1.0),
}

noise_std = 0.05
