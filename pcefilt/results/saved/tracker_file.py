"""A tracker's saved form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.problem import Memory, Method, Problem
from pcefilt.forecasts.estimates import Estimates, Report, Tally
from pcefilt.io.clock import Clock
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import Beginning
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.setting import Setting
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.timeline_encoding import decode_setting, encode_setting
from pcefilt.runtime.structs import to_table


@dataclass(frozen=True)
class Progress:
    """What a tracker knows besides its method's memory.

    Attributes
    ----------
    start, now : Setting or None
        The settings of the prior and of the present. They are None until something says when the prior holds.
    rejected_in_a_row : list of int
        How many of each sensor's last readings the gate has left out.
    """

    start: Setting | None
    now: Setting | None
    log_likelihood: float = 0.0
    total_nis: float = 0.0
    total_measured: int = 0
    doubts: list[str] = field(default_factory=list)
    rejected_in_a_row: list[int] = field(default_factory=list)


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
    clock: Clock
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
        "clock": asdict(parts.clock),
        "fixed_starts": list(problem.beginning.fixed),
        "doubts": list(problem.beginning.doubts),
        "progress": _with_settings(vars(parts.progress), encode_setting),
        "max_delay": parts.max_delay,
    }
    return header, arrays


def _with_settings(progress: dict[str, Any], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """Return the fields of a `Progress` with its settings converted."""
    return progress | {name: convert(progress[name]) for name in ("start", "now") if progress[name] is not None}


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
        dynamics,
        arrays["prior"],
        transforms,
        noise,
        discretisation,
        gate=header["gate"],
        gate_by=header["gate_by"],
        beginning=Beginning(fixed=tuple(header["fixed_starts"]), doubts=tuple(header["doubts"])),
    )
    parts = TrackerParts(
        problem,
        encoding.decode_option(header["method"]),
        encoding.decode_clock(header["clock"]),
        Progress(**_with_settings(header["progress"], lambda data: decode_setting(data, dynamics))),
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
