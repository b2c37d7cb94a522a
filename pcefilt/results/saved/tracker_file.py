"""A tracker's saved form."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.problem import Memory, Method, Problem
from pcefilt.forecasts.estimates import Estimates, Report, Tally
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.runtime.structs import to_table


@dataclass(frozen=True)
class Progress:
    """What a tracker knows besides its method's memory."""

    t0: float | None
    time: float | None = None
    inputs: list[float] = field(default_factory=list)
    log_likelihood: float = 0.0
    total_nis: float = 0.0
    total_measured: int = 0
    warned: bool = False
    past: list[float] = field(default_factory=list)
    rejected_in_a_row: list[int] = field(default_factory=list)  # by sensor


class Step(NamedTuple):
    """What a step was given, as the arrays of one row."""

    time: float
    values: np.ndarray
    inputs: np.ndarray
    details: np.ndarray


class TrackerParts(NamedTuple):
    """All that a tracker is. Before its first step it has no `last` estimate and no `memory`.

    It has yet to take the `open_steps`, before which a late reading may still come.
    """

    problem: Problem
    method: Method
    progress: Progress
    last: Estimates | None = None
    memory: Memory | None = None
    max_delay: float = 0.0
    open_steps: tuple[Step, ...] = ()


def encode_tracker(parts: TrackerParts) -> tuple[dict[str, Any], Arrays]:
    problem = parts.problem
    arrays = {"prior": problem.prior, "noise_cov": problem.noise.constant.cov()}
    arrays |= {f"memory_{name}": array for name, array in (parts.memory or {}).items()}
    if parts.last is not None:
        last = parts.last._asdict() | {"report": to_table(parts.last.report), "tally": to_table(parts.last.tally)}
        arrays |= {f"last_{name}": array for name, array in last.items()}
    arrays |= {
        f"open_{name}": np.array(each) for name, *each in zip(Step._fields, *parts.open_steps, strict=True) if each
    }
    header = encoding.encode_dynamics(problem.dynamics, problem.discretisation) | {
        "transforms": encoding.encode_transforms(problem.prior_transforms),
        "unstated_noise": list(problem.noise.unstated),
        "gate": problem.gate,
        "gate_by": problem.gate_by,
        "method": encoding.encode_option(parts.method),
        "progress": asdict(parts.progress),
        "max_delay": parts.max_delay,
    }
    return header, arrays


def decode_tracker(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> TrackerParts:
    dynamics, discretisation = encoding.decode_dynamics(header, model)
    noise = SensorNoise(
        Noise.from_cov(arrays["noise_cov"]),
        dict(dynamics.sensor_noise),
        tuple(header["unstated_noise"]),
        columns=dict(dynamics.error_columns),
    )
    transforms = encoding.decode_transforms(header["transforms"])
    n = len(dynamics.variables)
    if (arrays["prior"].shape, len(transforms), noise.constant.size) != ((n, n + 1), n, len(dynamics.model.sensors)):
        raise ValueError("the arrays do not fit the model")
    problem = Problem(
        dynamics, arrays["prior"], transforms, noise, discretisation, gate=header["gate"], gate_by=header["gate_by"]
    )
    parts = TrackerParts(
        problem,
        encoding.decode_option(header["method"]),
        Progress(**header["progress"]),
        max_delay=header["max_delay"],
        open_steps=tuple(map(Step, *(arrays.get(f"open_{name}", ()) for name in Step._fields))),
    )
    if "last_report" not in arrays:
        return parts
    last = Estimates(
        arrays["last_coefficients"],
        arrays["last_innovations"],
        arrays["last_innovation_stds"],
        Report.from_table(arrays["last_report"]),
        Tally.from_table(arrays["last_tally"]),
    )
    memory = {name.removeprefix("memory_"): array for name, array in arrays.items() if name.startswith("memory_")}
    return parts._replace(last=last, memory=memory)
