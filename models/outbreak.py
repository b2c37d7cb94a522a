"""An outbreak in a town, in days, seen through weekly counts of the new cases that are reported.

A week's count belongs in the row of its last day. Pass t0=0, the start of the first week.
"""

from math import log

import sympy as sp

import pcefilt as pf

susceptible, infected, R0, days_ill, reported, N = sp.symbols("susceptible infected R0 days_ill reported N")

infections = R0 / days_ill * susceptible * infected / N

model = pf.Model(
    {susceptible: -infections, infected: infections - infected / days_ill},
    observe={"cases": pf.Sensor(reported * infections, total=True, noise=pf.NegativeBinomial(20))},
    bounds={susceptible: (0, None), infected: (0, None)},
)

prior = {
    susceptible: N - infected,
    infected: pf.lognormal(log(20), 0.7),
    R0: pf.lognormal(log(1.6), 0.15),
    days_ill: pf.lognormal(log(5), 0.15),
    reported: pf.uniform(0.1, 0.5),
    N: 50_000,
}

noise_std = None  # The law of a count sets its noise.
