"""`load`: opens a saved result or tracker."""

from __future__ import annotations

import os
from typing import Any

from pcefilt.api.models import BlackBox, Model
from pcefilt.api.tracker import Tracker
from pcefilt.io.archive import read_archive
from pcefilt.modelling.base_model import BaseModel, check_model
from pcefilt.results.population_result import load_study
from pcefilt.results.result import load_result
from pcefilt.results.saved.description import build_model, describe_model
from pcefilt.results.saved.encoding import Arrays
from pcefilt.results.saved.migrations import migrate, on_todays_basis
from pcefilt.results.saved.tracker_file import decode_tracker
from pcefilt.runtime.errors import DataError, ModelError, PcefiltError

Path = str | os.PathLike[str]


def load(path: Path, *, model: BaseModel | None = None) -> Any:
    """Read a `Result` or a `Tracker` that was saved. Nothing in the file is executed.

    Parameters
    ----------
    path : str or path
        The file that ``save`` wrote, with this release or an earlier one.
    model : BlackBox, optional
        A file holds a `Model` whole, but not the functions of a black box. Give it again to forecast or track on. It
        must have the same names and options as the one that was saved.
    """
    if model is not None:
        check_model(model)
    kind, header, arrays = read_archive(path)
    try:
        loader = {"result": load_result, "experiments": load_study, "tracker": _load_tracker}[kind]
        first = header["experiments"][0]["header"] if kind == "experiments" else header
        used = _model_to_use(first["model"], model)
        migrate(kind, header, arrays, used)
        return loader(header, arrays, used)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError, RecursionError) as error:
        if model is not None and isinstance(error, PcefiltError):
            raise
        raise DataError(f"{path} is a pcefilt file, but its {kind} is damaged ({error!r}). Save it again.") from error


def _model_to_use(description: dict[str, Any], given: BaseModel | None) -> BaseModel:
    saved = build_model(description, Model, BlackBox)
    if given is None:
        return saved
    if describe_model(given) != describe_model(saved):
        raise ModelError(f"The model given, {given!r}, is not the one that was saved, {saved!r}. Pass that one.")
    return given


def _load_tracker(header: dict[str, Any], arrays: Arrays, model: BaseModel) -> Tracker:
    tracker = Tracker.__new__(Tracker)
    tracker.__setstate__(on_todays_basis(decode_tracker(header, arrays, model)))
    return tracker
