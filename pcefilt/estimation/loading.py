"""`load`, and a tracker's saved form."""

from __future__ import annotations

import os
from dataclasses import asdict
from typing import Any

from pcefilt.errors import DataError, PcefiltError
from pcefilt.estimation.problem import Problem
from pcefilt.estimation.tracker import Progress, Tracker
from pcefilt.io.archive import read_archive, write_archive
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.modelling.sensor_noise import SensorNoise
from pcefilt.records import to_table
from pcefilt.results import encoding
from pcefilt.results.encoding import Arrays
from pcefilt.results.result import load_result
from pcefilt.timeline.estimates import Estimates, Report, Tally
from pcefilt.updates.noise import Noise

Path = str | os.PathLike[str]


def load(path: Path, *, model: BaseModel | None = None) -> Any:
    """Read a `Result` or a `Tracker` that was saved. Nothing in the file is executed.

    Parameters
    ----------
    model : BlackBox, optional
        A file holds a `Model` whole, but not the functions of a black box. Give it again to forecast or track on.
    """
    if model is not None:
        check_model(model)
    kind, header, arrays = read_archive(path)
    try:
        return {"result": load_result, "tracker": _load_tracker}[kind](header, arrays, model)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        if model is not None and isinstance(error, PcefiltError):
            raise
        raise DataError(f"{path} is a pcefilt file, but its {kind} is damaged ({error!r}). Save it again.") from error


def save_tracker(tracker: Tracker, path: Path) -> None:
    saved = tracker.__getstate__()
    problem: Problem = saved["problem"]
    arrays = {"prior": problem.prior, "noise_cov": problem.noise.constant.cov()}
    arrays |= {f"memory_{name}": array for name, array in saved["memory"].items()}
    if saved["last"] is not None:
        arrays |= {f"last_{name}": array for name, array in saved["last"]._asdict().items()}
        arrays |= {name: to_table(arrays[name]) for name in ("last_report", "last_tally")}
    header = encoding.encode_dynamics(problem.dynamics, problem.discretisation) | {
        "transforms": encoding.encode_transforms(problem.prior_transforms),
        "unstated_noise": list(problem.noise.unstated),
        "gate": problem.gate,
        "method": encoding.encode_option(saved["method"]),
        "progress": asdict(saved["progress"]),
    }
    write_archive(path, "tracker", header, arrays)


def _load_tracker(header: dict[str, Any], arrays: Arrays, model: BaseModel | None) -> Tracker:
    dynamics, discretisation = encoding.decode_dynamics(header, model)
    noise = SensorNoise(
        Noise.from_cov(arrays["noise_cov"]), dict(dynamics.sensor_noise), tuple(header["unstated_noise"])
    )
    transforms, count = encoding.decode_transforms(header["transforms"]), len(dynamics.variables)
    if (arrays["prior"].shape, len(transforms), noise.constant.size) != (
        (count, count + 1),
        count,
        len(dynamics.model.sensors),
    ):
        raise ValueError("the arrays do not fit the model")
    memory, last = (
        {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
        for prefix in ("memory_", "last_")
    )
    if last:
        last |= {"report": Report.from_table(last["report"]), "tally": Tally.from_table(last["tally"])}
    tracker = Tracker.__new__(Tracker)
    tracker.__setstate__(
        {
            "problem": Problem(dynamics, arrays["prior"], transforms, noise, discretisation, header["gate"]),
            "method": encoding.decode_option(header["method"]),
            "progress": Progress(**header["progress"]),
            "last": Estimates._make(map(last.get, Estimates._fields)) if last else None,
            "memory": memory,
        }
    )
    return tracker
