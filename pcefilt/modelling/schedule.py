"""The times of the events that are scheduled in a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import sympy as sp

from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.symbols import real_symbol
from pcefilt.runtime.errors import ModelError


def known_times(times: Iterable[sp.Expr], known: Mapping[str, float]) -> list[float]:
    """Return the values of those `times` of an event that the `known` parameters fix."""
    values = {real_symbol(name): sp.Float(value) for name, value in known.items()}
    found = []
    for time in times:
        value = time.xreplace(values)
        if not value.is_number:
            continue
        if not value.is_real:
            raise ModelError(f"The time {time} of an event comes to {value}. Correct its parameters.")
        found.append(float(value))
    return found


def scheduled_times(model: BaseModel, known: Mapping[str, float]) -> np.ndarray:
    """Return the known times of all the model's events, in order."""
    times = [time for event in model.events for time in event.times]
    return np.sort(known_times(times, known)) if times else np.zeros(0)
