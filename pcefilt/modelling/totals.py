"""A sensor of a total, as two more states and an event. So no method needs to know of totals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import sympy as sp

from pcefilt.modelling.events import Event
from pcefilt.modelling.symbols import real_symbol


def total_names(sensor: str) -> tuple[str, str]:
    """The states that hold the total at the sensor's last reading, and what has gathered since."""
    return f"total[{sensor}]", f"running[{sensor}]"


def add_totals(model: Any) -> None:
    """Change a copy of a `SymbolicModel`. Each row where such a sensor is read has a mark, which sets off its event."""
    for name in model.totals:
        sensor, (total, running) = model.sensors[name], total_names(name)
        model.states += (total, running)
        model.equations |= {total: sp.S.Zero, running: sensor.expression}
        model.events += (Event({total: real_symbol(running), running: sp.S.Zero}, at=name),)
        model.sensors[name] = replace(sensor, expression=real_symbol(total))
