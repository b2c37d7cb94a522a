"""A tablet every twelve hours for three days, absorbed from the gut into the blood, in mg, litres and hours.

The assay reports nothing below 2 mg/l: write such a reading as <2, or as any number up to 2.
For doses that differ from record to record, give them a column: inputs=[dose], and at=dose in the event.
"""

from math import log

import sympy as sp

import pcefilt as pf

gut, blood, dose, absorption, clearance, volume = sp.symbols("gut blood dose absorption clearance volume")

model = pf.Model(
    {gut: -absorption * gut, blood: absorption * gut - clearance / volume * blood},
    observe={"concentration": pf.Sensor(blood / volume, limits=(2.0, None))},
    events=[pf.Event({gut: gut + dose}, at=range(0, 72, 12))],
)

prior = {
    gut: 0.0,
    blood: 0.0,
    dose: 300.0,
    absorption: pf.lognormal(log(1.2), 0.5),
    clearance: pf.lognormal(log(3.0), 0.5),
    volume: pf.lognormal(log(35.0), 0.3),
}

noise_std = 0.5
