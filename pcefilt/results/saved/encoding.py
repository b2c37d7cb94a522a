"""Encodes the parts that results and trackers share as JSON data with named arrays, and decodes them.

Each ``decode_`` function is the inverse of its ``encode_`` function. The layout is in docs/saved-files.md.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.algebra.polynomials.families import Family
from pcefilt.algebra.polynomials.terms import Terms
from pcefilt.algebra.series.transforms import Transform
from pcefilt.io.clock import Clock, as_time_index
from pcefilt.io.zones import name_in, zone_name
from pcefilt.modelling.base_model import BaseModel
from pcefilt.modelling.starts import Phase, Start
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.results.saved.description import build_expression, describe_expression, describe_model, public_class
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.discretisation import Discretisation
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.projection import can_project
from pcefilt.solvers.propagators import Galerkin

Arrays = dict[str, np.ndarray]


def encode_option(value: Any) -> Any:
    """Return a method, update, propagator or integrator as JSON data. Its executor is left out."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray | np.generic | list | tuple):
        return {"tuple" if isinstance(value, tuple) else "array": np.asarray(value).tolist()}
    if public_class(type(value).__name__) is not type(value):
        raise ModelError(
            f"{value!r} is not one of pcefilt's own options, so a file cannot hold it. Use pickle instead."
        )
    fields = [field.name for field in dataclasses.fields(value) if field.init and field.name != "executor"]
    return {
        "type": type(value).__name__,
        "fields": {name: encode_option(getattr(value, name)) for name in fields},
    }


def decode_option(data: Any) -> Any:
    if not isinstance(data, dict):
        return data
    if "type" not in data:
        return tuple(data["tuple"]) if "tuple" in data else np.array(data["array"])[()]
    return public_class(data["type"])(**{name: decode_option(value) for name, value in data["fields"].items()})


def encode_dynamics(dynamics: Dynamics, discretisation: Discretisation) -> dict[str, Any]:
    return {
        "model": describe_model(dynamics.model._stated),
        "error_columns": dict(dynamics.error_columns),
        "known": dict(dynamics.known),
        "sensor_noise": {name: describe_expression(level) for name, level in dynamics.sensor_noise.items()},
        "noise_parameters": list(dynamics.noise_parameters),
        "start_parameters": list(dynamics.start_parameters),
        "starts": [[name, describe_expression(formula), *rest] for name, formula, *rest in dynamics.starts],
        "integrator": encode_option(dynamics.integrator),
        "degree": encode_option(discretisation.degree),
        "q": float(discretisation.q),
        "propagator": encode_option(discretisation.propagator),
    }


def _decode_start(name: str, tree: list[Any], is_steady: bool, periods: Any = (), period: float | None = None) -> Start:
    periods = tuple(Phase(time, tuple(map(tuple, inputs))) for time, inputs in periods)
    return Start(name, build_expression(tree), is_steady, periods, period)


def decode_dynamics(header: dict[str, Any], model: BaseModel) -> tuple[Dynamics, Discretisation]:
    sensor_noise = {name: build_expression(tree) for name, tree in header["sensor_noise"].items()}
    dynamics = Dynamics(
        model,
        known=header["known"],
        integrator=decode_option(header["integrator"]),
        sensor_noise=sensor_noise,
        noise_parameters=tuple(header["noise_parameters"]),
        starts=tuple(_decode_start(*start) for start in header["starts"]),
        start_parameters=tuple(header["start_parameters"]),
        error_columns=header["error_columns"],
    )
    propagator = decode_option(header["propagator"])
    if isinstance(propagator, Galerkin) and not can_project(dynamics):
        # The release that wrote this file used quadrature in that case, as the default does.
        propagator = None
    return dynamics, Discretisation(decode_option(header["degree"]), header["q"], propagator)


def encode_transforms(transforms: tuple[Transform, ...]) -> list[list[Any]]:
    return [[each.lower, each.upper, each.table and list(each.table)] for each in transforms]


def decode_transforms(data: list[list[Any]]) -> tuple[Transform, ...]:
    return tuple(Transform(float(lower), float(upper), table and tuple(table)) for lower, upper, table in data)


def encode_sums(sums: Mapping[int, Components], name: str, arrays: Arrays) -> None:
    """Add the Gaussian sums of some rows to the `arrays`, with the components of all one after another."""
    if sums:
        arrays[f"{name}_rows"] = np.repeat(list(sums), [len(each.weights) for each in sums.values()]).astype(np.int64)
        arrays[f"{name}_weights"] = np.concatenate([each.weights for each in sums.values()])
        arrays[f"{name}_gaussians"] = np.concatenate([each.gaussians for each in sums.values()])


def decode_sums(name: str, arrays: Arrays, variables: int) -> dict[int, Components]:
    if f"{name}_rows" not in arrays:
        return {}
    rows, starts = np.unique(arrays[f"{name}_rows"], return_index=True)
    weights = arrays[f"{name}_weights"]
    gaussians = arrays[f"{name}_gaussians"]
    if gaussians.shape != (len(weights), variables, 1 + variables):
        raise ValueError("the components do not fit the model")
    sums = map(Components, np.split(weights, starts[1:]), np.split(gaussians, starts[1:]))
    return dict(zip(rows.tolist(), sums, strict=True))


def encode_families(families: tuple[Family, ...]) -> list[list[Any]]:
    return [[family.name, *family.shape] for family in families]


def decode_families(families: list[list[Any]]) -> tuple[Family, ...]:
    return tuple(Family(kind, tuple(shape)) for kind, *shape in families)


def encode_basis(basis: Basis, name: str, arrays: Arrays) -> list[list[Any]]:
    arrays[f"{name}_germs"], arrays[f"{name}_powers"] = (part.astype(np.int64) for part in basis.terms)
    return encode_families(basis.families)


def decode_basis(families: list[list[Any]], name: str, arrays: Arrays) -> Basis:
    terms = Terms(arrays[f"{name}_germs"].astype(np.intp), arrays[f"{name}_powers"].astype(np.intp))
    return Basis(decode_families(families), terms)


def encode_index(index: pd.Index, arrays: Arrays) -> dict[str, Any]:
    times = as_time_index(index)
    zone = getattr(times, "tz", None)
    values = (times if zone is None else times.tz_convert(None)).to_numpy()
    arrays["index"] = values.view(np.int64) if values.dtype.kind in "mM" else values
    return {
        "name": None if index.name is None else str(index.name),
        "dtype": values.dtype.str,
        "zone": None if zone is None else zone_name(times) or "fixed",
        "period": index.freqstr if isinstance(index, pd.PeriodIndex) else None,
    }


def decode_clock(data: dict[str, Any]) -> Clock:
    """Return a saved clock. If this machine does not know its zone, the offset of its origin is used."""
    clock = Clock(**data)
    return dataclasses.replace(clock, zone=clock.zone and name_in(clock.zone))


def decode_index(data: dict[str, Any], arrays: Arrays, clock: Clock) -> pd.Index:
    index = pd.Index(arrays["index"].view(data["dtype"]), name=data["name"])
    if data["zone"]:
        return index.tz_localize("UTC").tz_convert(clock.zone or pd.Timestamp(clock.origin).tz)
    return index.to_period(data["period"]) if data["period"] else index
