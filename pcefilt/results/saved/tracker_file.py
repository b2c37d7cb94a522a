"""A tracker's saved form, and the migration from format 1."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters.default import GaussNewton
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
    transforms, n = encoding.decode_transforms(header["transforms"]), len(dynamics.variables)
    if (arrays["prior"].shape, len(transforms), noise.constant.size) != ((n, n + 1), n, len(dynamics.model.sensors)):
        raise ValueError("the arrays do not fit the model")
    gate = {"gate": header["gate"], "gate_by": header.get("gate_by", "row")}
    problem = Problem(dynamics, arrays["prior"], transforms, noise, discretisation, **gate)
    method = encoding.decode_option(header["method"])
    if isinstance(method, GaussNewton) and "edition" not in header["method"]["fields"]:
        method = replace(method, edition=1)
    steps = tuple(map(Step, *(arrays.get(f"open_{name}", ()) for name in Step._fields)))
    parts = TrackerParts(
        problem, method, Progress(**header["progress"]), None, None, header.get("max_delay", 0.0), steps
    )
    if "last_report" not in arrays:
        return parts
    *tables, report, tally = (arrays[f"last_{name}"] for name in Estimates._fields)
    memory = {name.removeprefix("memory_"): array for name, array in arrays.items() if name.startswith("memory_")}
    last = Estimates._make([*tables, Report.from_table(report), Tally.from_table(tally)])
    memory = _from_ring(memory) if "cursor" in memory else memory
    if "point" in memory:  # a Gauss-Newton window, whose points were all at full spread in older files
        memory.setdefault(
            "between_rows", np.isnan(memory["values"]).all(axis=1) & (memory["time"] < memory["time"][-1])
        )
        memory.setdefault("spread", np.ones(len(memory["point"])))
        memory.setdefault("nonlinear_share", np.zeros(len(memory["point"])))
        memory.setdefault("details", np.zeros((len(memory["point"]), 2, noise.constant.size)))
        memory.setdefault("latest", np.full((len(memory["point"]), noise.constant.size), np.nan))
        memory.setdefault("levels", np.zeros((len(memory["point"]), noise.constant.size)))
    return parts._replace(last=last, memory=memory)


def _from_ring(old: Memory) -> Memory:
    """Format 1 held the Gauss-Newton window as the rings that compiled code worked in, with numbered columns."""
    anchor, newest, last_at_prior, last_full_pass, _ = old["cursor"]
    if not 0 <= newest - anchor < len(old["times"]):
        raise ValueError("the window is longer than its ring")
    numbers = np.arange(anchor, newest + 1)
    live = {name: array[numbers % len(array)] for name, array in old.items() if name != "cursor"}
    renamed = {"time": "times", "point": "points", "expansion": "shapes", "transition": "transitions"}
    memory = {name: live[renamed.get(name, name)] for name in (*renamed, "inputs", "values", "sensors")}
    for side, name in enumerate(("transition", "sensors")):
        memory |= {f"{name}_centre": live["centres"][:, side], f"{name}_correction": live["tilts"][:, side]}
    _, _, _, memory["sensor_error"], memory["transition_error"], _, pieces, _ = live["scores"].T
    flags = {"at_prior": numbers <= last_at_prior, "revisited": numbers <= last_full_pass}
    return memory | flags | {"pieces": pieces.astype(int), "belief": live["filtered"][0]}
