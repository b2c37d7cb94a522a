"""A tracker's estimate as users read it. Nothing is computed until it is asked for, since there is one at each step."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from pcefilt.algebra.representations.distribution import Distribution
from pcefilt.algebra.representations.nodes import Moments
from pcefilt.algebra.representations.series import Series
from pcefilt.algebra.variable import RandomVariable
from pcefilt.forecasts.outputs import Outputs
from pcefilt.forecasts.reported import reported_state
from pcefilt.forecasts.state import ModelState, State


class DeferredState(State):
    """A state that is built by the function `make` when it is first read, and then shown with its `outputs`."""

    def __init__(self, make: Callable[[], ModelState], outputs: Outputs) -> None:
        vars(self).update(_make=make, _outputs=outputs)  # A state is frozen, and refuses plain assignment.

    @cached_property
    def of_model(self) -> ModelState:
        """The state as the solvers take it."""
        return vars(self)["_make"]()

    @cached_property
    def _shown(self) -> State:
        return reported_state(self.of_model, vars(self)["_outputs"])

    def __getattr__(self, name: str) -> Any:
        if name not in ("time", "names", "germs"):
            raise AttributeError(f"'State' object has no attribute {name!r}")
        return getattr(self._shown, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _unchanged, (self._shown,)

    @property
    def origin(self) -> Any:
        return self._shown.origin

    @property
    def setting(self) -> Any:
        return self._shown.setting

    @property
    def series(self) -> Series:
        return self._shown.series

    @property
    def distribution(self) -> Distribution:
        return self._shown.distribution

    @property
    def moments(self) -> Moments:
        return self._shown.moments

    def variable(self, name: str) -> RandomVariable:
        return self._shown.variable(name)


def _unchanged(state: State) -> State:
    return state
