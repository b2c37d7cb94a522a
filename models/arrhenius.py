"""One first-order reaction, run at three temperatures and tied by an Arrhenius law, in mol/L, kelvin and minutes.

The rate constant is given at 320 K, which keeps it nearly uncorrelated with the activation energy, in kJ/mol.
"""

from math import log

import sympy as sp

import pcefilt as pf

concentration, k320, energy, temperature = sp.symbols("concentration k320 energy temperature")

rate = k320 * sp.exp(energy / 8.314e-3 * (1 / 320 - 1 / temperature))

model = pf.Model({concentration: -rate * concentration})

prior = {
    k320: pf.lognormal(log(0.03), 0.7),
    energy: pf.normal(50.0, 15.0),
    temperature: pf.each({"cold": 300.0, "warm": 320.0, "hot": 340.0}),
    concentration: pf.each(pf.normal(1.0, 0.1)),
}

noise_std = 0.02
