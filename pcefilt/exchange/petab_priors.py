"""The prior that a row of PEtab's parameter table states."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.distributions.coordinates import gaussian_coordinates
from pcefilt.algebra.distributions.libraries import random_variable
from pcefilt.algebra.distributions.pushforward import transformed
from pcefilt.algebra.series.transforms import Transform
from pcefilt.algebra.variable import RandomVariable
from pcefilt.runtime.errors import ModelError, suggestion
from pcefilt.runtime.warning_capture import recorded_warnings

_LOG_BASES = {"lin": None, "log": 1.0, "log10": math.log(10)}


def _laws() -> dict[str, Callable[..., object]]:
    """Return SciPy's form of each of PEtab's distributions, as a function of its settings."""
    from scipy import stats

    return {
        "uniform": lambda low, high: stats.uniform(low, high - low),
        "loguniform": lambda low, high: stats.loguniform(low, high),
        "normal": lambda mean, std: stats.norm(mean, std),
        "lognormal": lambda mean, std: stats.lognorm(std, scale=math.exp(mean)),
        "laplace": lambda centre, width: stats.laplace(centre, width),
        "loglaplace": lambda centre, width: stats.loglaplace(1 / width, scale=math.exp(centre)),
        "cauchy": lambda centre, width: stats.cauchy(centre, width),
        "chisquare": lambda freedom: stats.chi2(freedom),
        "exponential": lambda width: stats.expon(scale=width),
        "gamma": lambda shape, width: stats.gamma(shape, scale=width),
        "rayleigh": lambda width: stats.rayleigh(scale=width),
    }


@lru_cache(maxsize=256)
def _coordinates(
    law: str, settings: tuple[float, ...], bounds: tuple[float, float]
) -> tuple[np.ndarray, np.ndarray, list[Transform]]:
    """Return the Gaussian coordinates of a distribution. Most parameters of a large table have the same few."""
    return gaussian_coordinates([random_variable(_laws()[law](*settings))], [bounds])


def prior_of(name: str, kind: str, settings: list[float], scale: str, bounds: tuple[float, float]) -> RandomVariable:
    """Return a prior on the linear scale, cut off at the `bounds`. Without a `kind`, it is uniform on its `scale`."""
    if scale not in _LOG_BASES:
        raise ModelError(f"The parameterScale of {name!r} is {scale!r}. {suggestion(scale, _LOG_BASES)}")
    law = kind.lower().replace("-", "") or "parameterscaleuniform"
    given = f"The prior of {name!r}, {kind or f'uniform on the {scale} scale'} with {settings or list(bounds)},"
    try:
        if law.startswith("parameterscale"):
            law = law.removeprefix("parameterscale")
            log_base = _LOG_BASES[scale]
            if log_base is not None:
                law = f"log{law}"
                settings = [log_base * each for each in settings]
            if law == "loguniform":
                settings = list(map(math.exp, settings))
        if law not in _laws():
            raise ValueError(suggestion(law, _laws()))
        if law.endswith("uniform"):
            settings = [max([*settings[:1], bounds[0]]), min([*settings[1:], bounds[1]])]
            if not (math.isfinite(settings[1] - settings[0]) and settings[1] > settings[0]):
                raise ValueError("It needs finite bounds in increasing order, or another prior.")
        with recorded_warnings():  # they concern the series, which the coordinates do not use
            mean, root, transforms = _coordinates(law, tuple(settings), bounds)
            return transformed(normal(mean[0], root[0][0]), transforms)
    except (TypeError, ValueError, ArithmeticError) as error:
        reason = "It has the wrong number of parameters." if isinstance(error, TypeError) else error
        raise ModelError(f"{given} cannot be used. {reason}") from None
