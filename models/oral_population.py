"""Subjects who each absorb and clear a tablet at their own rates, in mg, litres, hours and kg.

The data are a dosing record with the column WT. Clearance and volume grow with that weight, and the assay reports
nothing below 0.2 mg/l. `design` gives a record without readings to simulate from.
"""

from math import log

import numpy as np
import pandas as pd
import sympy as sp

import pcefilt as pf

gut, blood, ka, cl, v, CL, V, WT, share = sp.symbols("gut blood ka cl v CL V WT share")

model = pf.Model(
    {gut: -ka * gut, blood: ka * gut - cl / v * blood},
    observe={"DV": pf.Sensor(blood / v, limits=(0.2, None))},
    doses=gut,
)

spread = pf.lognormal(log(0.25), 0.5)  # Each parameter gets an unknown spread of its own, with this prior.
prior = {
    ka: pf.population(pf.lognormal(log(1.2), 0.5), spread=spread),
    cl: pf.population(CL * (WT / 70) ** 0.75, spread=spread),
    v: pf.population(V * WT / 70, spread=spread),
    CL: pf.lognormal(log(3.0), 0.5),
    V: pf.lognormal(log(35.0), 0.5),
    share: pf.lognormal(log(0.1), 0.5),
}

noise_std = 0.05 + share * blood / v

TIMES = [0.5, 1.0, 2.0, 4.0, 8.0, 12.0, 24.0]


def design(subjects: int) -> pd.DataFrame:
    """Return a dosing record in which subjects of 45 to 100 kg take 300 mg, and are to be read at the `TIMES`."""
    rows = []
    for subject, weight in enumerate(np.linspace(45, 100, subjects).round(), 1):
        rows.append({"ID": subject, "TIME": 0.0, "AMT": 300.0, "WT": weight})
        rows += [{"ID": subject, "TIME": time, "AMT": 0.0, "WT": weight} for time in TIMES]
    return pd.DataFrame(rows)
