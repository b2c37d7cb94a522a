"""Encodes a `Tracker` as the header and the arrays of its file, and decodes it. See docs/saved-files.md."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from pcefilt.filters import method
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.estimates import Estimates, Report, Tally
from pcefilt.io.clock import Clock
from pcefilt.modelling.additive_noise import Noise
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.beginning import Beginning
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.modelling.setting import Setting
from pcefilt.results.recent_doubts import Watch
from pcefilt.results.saved import encoding
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.timeline_encoding import decode_setting, encode_setting
from pcefilt.runtime.structs import to_table
from pcefilt.solvers.dynamics import Dynamics


class Progress(NamedTuple):
    """What a tracker knows besides its filter's state.

    Attributes
    ----------
    start, now : Setting or None
        The settings of the prior and of the present. They are None until something says when the prior holds.
    """

    start: Setting | None
    now: Setting | None
    log_likelihood: float = 0.0
    watch: Watch = Watch()


class Step(NamedTuple):
    """What a step was given, as the arrays of one row."""

    time: float
    values: np.ndarray
    inputs: np.ndarray
    details: np.ndarray


class TrackerParts(NamedTuple):
    """The whole state of a tracker. Before its first step it has no `last` estimate and no `memory`.

    The `open_steps` are those within `max_delay`, before which a late reading may still come. All other fields are
    from before them.
    """

    problem: Problem
    method: method.Method
    clock: Clock
    progress: Progress
    last: Estimates | None = None
    memory: Arrays | None = None
    max_delay: float = 0.0
    open_steps: tuple[Step, ...] = ()


def encode_tracker(parts: TrackerParts) -> tuple[dict[str, Any], Arrays]:
    problem = parts.problem
    arrays = {"prior": problem.prior, "noise_cov": problem.noise.constant.cov()}
    arrays |= {f"memory_{name}": array for name, array in (parts.memory or {}).items()}
    if parts.last is not None:
        last = parts.last._asdict() | {"report": to_table(parts.last.report), "tally": to_table(parts.last.tally)}
        del last["mixtures"]
        encoding.encode_sums(parts.last.mixtures, "last", arrays)
        arrays |= {f"last_{name}": array for name, array in last.items()}
    if problem.prior_components is not None:
        encoding.encode_sums({0: problem.prior_components}, "prior", arrays)
    for name, *column in zip(Step._fields, *parts.open_steps, strict=True):
        if column:
            arrays[f"open_{name}"] = np.array(column)
    header = encoding.encode_dynamics(problem.dynamics, problem.discretisation) | {
        "transforms": encoding.encode_transforms(problem.prior_transforms),
        "unstated_noise": list(problem.noise.unstated),
        "gate": problem.gate,
        "gate_by": problem.gate_by,
        "method": encoding.encode_option(parts.method),
        "clock": asdict(parts.clock),
        "fixed_starts": list(problem.beginning.fixed),
        "doubts": list(problem.beginning.doubts),
        "progress": _encode_progress(parts.progress),
        "max_delay": parts.max_delay,
    }
    return header, arrays


def _encode_progress(progress: Progress) -> dict[str, Any]:
    start, now = (None if each is None else encode_setting(each) for each in (progress.start, progress.now))
    return {"start": start, "now": now, "log_likelihood": progress.log_likelihood, "watch": progress.watch._asdict()}


def _decode_progress(data: dict[str, Any], dynamics: Dynamics) -> Progress:
    start, now = (None if data[name] is None else decode_setting(data[name], dynamics) for name in ("start", "now"))
    return Progress(start, now, data["log_likelihood"], Watch(**data["watch"]))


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
        prior_components=encoding.decode_sums("prior", arrays, n).get(0),
    )
    parts = TrackerParts(
        problem,
        encoding.decode_option(header["method"]),
        encoding.decode_clock(header["clock"]),
        _decode_progress(header["progress"], dynamics),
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
        encoding.decode_sums("last", arrays, n),
    )
    memory = {name.removeprefix("memory_"): array for name, array in arrays.items() if name.startswith("memory_")}
    return parts._replace(last=last, memory=memory)
