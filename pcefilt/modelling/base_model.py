"""What a model in SymPy and a black box have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from pcefilt.algebra.series.transforms import Transform
from pcefilt.errors import ModelError
from pcefilt.modelling.sensor import Sensor
from pcefilt.modelling.symbols import by_name, names_of

if TYPE_CHECKING:
    import pandas as pd


class BaseModel:
    """The names in a model, and their bounds.

    Attributes
    ----------
    states, parameters, inputs : tuple of str
    sensors : dict of str to Sensor
    bounds : dict of str to (float, float)
    """

    states: tuple[str, ...]
    parameters: tuple[str, ...]
    inputs: tuple[str, ...]
    sensors: dict[str, Sensor]
    bounds: dict[str, tuple[float, float]]
    diffusion: dict[str, Any]
    interpolation: str
    is_discrete: bool = False

    def _set_shared_options(self, bounds: Any, interpolation: str) -> None:
        names_of(self.states + self.parameters + self.inputs, "states, parameters and inputs")
        if shared := set(self.inputs) & set(self.sensors):
            raise ModelError(f"{shared.pop()!r} names both an input and a sensor. Each needs its own data column.")
        if interpolation not in ("hold", "linear"):
            raise ModelError(f"interpolation must be 'hold' or 'linear', got {interpolation!r}.")
        self.interpolation = interpolation
        named = by_name({} if bounds is None else bounds, self.states + self.parameters, "bounds")
        self.bounds = {name: _as_interval(name, pair) for name, pair in named.items()}

    def link(self, name: str) -> Transform:
        """The map from the whole line into the bounds of a state or parameter."""
        return Transform(*self.bounds.get(name, ()))

    def simulate(
        self,
        prior: Mapping[Any, Any],
        times: Any,
        *,
        noise_std: Any = None,
        noise_cov: Any = None,
        inputs: Any = None,
        t0: float | None = None,
        rng: Any = None,
        integrator: Any = None,
        return_truth: bool = False,
    ) -> pd.DataFrame | tuple[pd.DataFrame, pd.DataFrame]:
        """Draw one trajectory, and measure it with noise.

        Parameters
        ----------
        prior : mapping
            The initial states and the parameters. Whatever is uncertain is drawn once.
        times : array_like
            When to measure.
        noise_std, noise_cov : optional
            As in `assimilate`. Without them the measurements are exact.
        inputs : DataFrame, optional
            A column for each input, indexed by time.
        t0 : float, optional
            When the initial states hold. By default the first time.
        rng : int or numpy.random.Generator, optional
        integrator : optional
            As in `assimilate`.
        return_truth : bool
            Also return the true states and drawn parameters.

        Returns
        -------
        data : DataFrame
            A column per sensor and input, ready for `assimilate`.
        truth : DataFrame
            Only with `return_truth`.

        Examples
        --------
        >>> x, k = sp.symbols("x k")
        >>> pf.Model({x: -k * x}).simulate({x: 1.0, k: 0.5}, [0, 2])["x"].round(4).tolist()
        [1.0, 0.3679]
        """
        from pcefilt.propagation.simulation import simulate

        data, truth = simulate(self, prior, times, noise_std, noise_cov, inputs, t0, rng, integrator)
        return (data, truth) if return_truth else data


def check_model(model: Any) -> None:
    if not isinstance(model, BaseModel):
        remedy = "Pass its `model` attribute." if hasattr(model, "model") else "Wrap the equations in pf.Model."
        raise ModelError(f"The model must be a pf.Model or a pf.BlackBox, got {model!r}. {remedy}")


def _as_interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = pair
        interval = (-math.inf if lower is None else float(lower), math.inf if upper is None else float(upper))
    except (TypeError, ValueError):
        interval = (math.nan, math.nan)
    if not interval[0] < interval[1]:
        raise ModelError(
            f"The bounds of {name!r} must be two numbers (lower, upper) in increasing order, with None for no "
            f"bound, got {pair!r}."
        )
    return interval
