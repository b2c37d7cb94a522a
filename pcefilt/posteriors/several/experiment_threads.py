"""Shares the experiments of a study among threads. The Python of one then overlaps the compiled runs of another."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from pcefilt.posteriors.density import Likelihood
from pcefilt.posteriors.runs import RunLikelihood
from pcefilt.runtime.parallel import current_executor
from pcefilt.runtime.threads import map_on_threads

Output = TypeVar("Output")

_LEAST_WORK = 2e5  # With less work for each experiment, the threads would mostly wait for each other's Python.


def is_independent(likelihood: Likelihood) -> bool:
    """Return whether its runs can go on beside those of others. Any other likelihood shares out its runs itself."""
    return isinstance(likelihood, RunLikelihood) and likelihood.lanes > 1 and likelihood.settling is None


class ExperimentThreads:
    """Repeats one kind of task for the experiments with these `likelihoods`.

    It uses threads if the task took enough work the last time. So the first time, which may compile, it uses none.
    """

    def __init__(self, likelihoods: Sequence[Likelihood]) -> None:
        self._likelihoods = likelihoods
        self._can_share = len(likelihoods) > 1 and all(map(is_independent, likelihoods))
        self._last_work = 0.0

    def map(self, function: Callable[..., Output], *arguments: Sequence[Any]) -> list[Output]:
        """Call the `function` for each experiment, with that experiment's item of each of the `arguments`."""
        calls = list(zip(*arguments, strict=True))
        work_before = self._work
        if self._can_share and self._last_work >= _LEAST_WORK * len(calls) and current_executor() is None:
            outputs = map_on_threads(function, calls)
        else:
            outputs = [function(*call) for call in calls]
        self._last_work = self._work - work_before
        return outputs

    @property
    def _work(self) -> float:
        return sum(likelihood.work for likelihood in self._likelihoods)
