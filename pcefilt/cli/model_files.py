"""Finds a built-in model or runs a user's model file, and applies the command line's changes to it."""

from __future__ import annotations

import importlib
import pkgutil
import runpy
import sys
from argparse import Namespace
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pcefilt.cli.values import Distribution
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.wording import for_command_line

if TYPE_CHECKING:
    from pcefilt.api.models import Simulator
    from pcefilt.exchange.petab_problem import PetabProblem

PACKAGE = "pcefilt.models"


def built_in_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(importlib.import_module(PACKAGE).__path__))


@dataclass(frozen=True)
class ModelFile:
    """What a model's file defines, with `--prior` and `--noise` applied. `noise_std` is None if neither states it."""

    name: str
    built_in: bool
    model: Simulator
    prior: dict[Any, Any]
    noise_std: Any
    problem: PetabProblem | None = None  # A PEtab problem brings its own data.

    @classmethod
    def read(cls, arguments: Namespace) -> ModelFile:
        from pcefilt.modelling.base_model import check_model
        from pcefilt.modelling.population import with_named_unknowns
        from pcefilt.modelling.prior import start_parameters
        from pcefilt.modelling.symbols import by_name, name_of, single_keys

        source = arguments.model
        built_in = source in built_in_names()
        problem = _petab_problem(source, arguments.command)
        if problem:
            defined = vars(problem)
        else:
            defined = vars(importlib.import_module(f"{PACKAGE}.{source}")) if built_in else _run_file(source)
        for name in ("model", "prior"):
            if name not in defined:
                raise ModelError(f"{source} does not define `{name}`. For an example, see: pcefilt models van_der_pol")
        model = defined["model"]
        prior = defined["prior"]
        check_model(model)
        if not isinstance(prior, Mapping):
            raise ModelError(f"`prior` in {source} must be a dict by state and parameter, got {prior!r:.80}.")
        prior = with_named_unknowns(prior)  # so that --prior can name them
        names = [*model.states, *model.parameters, *start_parameters(model, prior), *map(name_of, single_keys(prior))]
        changes = by_name(dict(arguments.prior), names, "--prior")
        prior = {key: value for key, value in prior.items() if key not in changes}  # so that the changes come last
        prior |= {name: _as_prior(name, value) for name, value in changes.items()}
        noise_std = _changed_noise(model, defined.get("noise_std"), dict(arguments.noise))
        return cls(Path(source).stem, built_in, model, prior, noise_std, problem)

    @property
    def lacks_noise(self) -> bool:
        """Whether some sensor needs a noise level, and none is stated."""
        return self.noise_std is None and not all(sensor.noise.is_count for sensor in self.model.sensors.values())

    @property
    def has_unknown_noise(self) -> bool:
        """Whether the noise must be inferred, because it is not stated or has unknown parameters."""
        from pcefilt.modelling.prior import Prior
        from pcefilt.modelling.sensor_noise import SensorNoise
        from pcefilt.solvers.dynamics import Dynamics

        if self.lacks_noise:
            return True
        noise = SensorNoise.read(self.model, self.noise_std, None)
        return bool(
            Dynamics.of(self.model, Prior.read(self.model, self.prior, noise), None, noise).noise_only_parameters
        )


def _petab_problem(source: str, command: str) -> PetabProblem | None:
    if Path(source).suffix.lower() not in (".yaml", ".yml"):
        return None
    if command != "run":
        raise ModelError(f"{command} takes no PEtab problem. In Python, call pf.read_petab({source!r}).simulate().")
    from pcefilt.exchange.petab_problem import read_petab

    try:
        return read_petab(source)
    except ImportError as error:
        raise ModelError(str(error)) from None


def _run_file(source: str) -> dict[str, Any]:
    path = Path(source).expanduser()
    if not path.is_file():
        hint = "Check the path." if path.suffix else suggestion(source, built_in_names())
        raise ModelError(f"{source!r} is neither a built-in model nor a file. {hint}")
    if path.suffix != ".py":
        raise ModelError(f"{source} is not a Python file. MODEL comes first and ends in .py; DATA comes second.")
    sys.path.append(str(path.resolve().parent))  # like a script, it may import the files beside it
    try:
        with for_command_line(False):  # A mistake in the file is mended in Python.
            return runpy.run_path(str(path), run_name="model_file")
    except OSError as error:
        raise ModelError(f"Cannot read {source}: {error.strerror}.") from error
    except SystemExit as error:
        raise ModelError(f"{source} exits when it is run. Put that under `if __name__ == '__main__':`.") from error


def _as_prior(name: str, value: float | Distribution) -> Any:
    from pcefilt.algebra.distributions import constructors

    if not isinstance(value, Distribution):
        return value
    try:
        return getattr(constructors, value.family)(value.first, value.second)
    except ModelError as error:
        raise ModelError(f"--prior {name}: {error}") from None


def _changed_noise(model: Simulator, stated: Any, changes: dict[str, float]) -> Any:
    """Apply the `changes` of --noise to the `stated` noise. The change for all sensors has the key ""."""
    from pcefilt.api.tuning.free_values import noise_by_sensor
    from pcefilt.modelling.symbols import by_name

    stated = changes.pop("", stated)
    if not changes:
        return stated
    return ({} if stated is None else noise_by_sensor(model, stated)) | by_name(changes, model.sensors, "--noise")
