"""Feeds a record to a filter, and collects what it finds."""

from __future__ import annotations

from typing import Any

from pcefilt.filters.method import Method
from pcefilt.filters.problem import Problem
from pcefilt.forecasts.history import History
from pcefilt.modelling.rows import Rows


class Feed:
    """Takes one block of rows after another into a `history`. It has those that were complete if a step is stopped."""

    def __init__(self, method: Method, problem: Problem, state: Any, history: History) -> None:
        self._method = method
        self._problem = problem
        self._state = state
        self._history = history

    def __call__(self, rows: Rows) -> None:
        filtered = None
        try:
            self._state, filtered = self._method.step(self._state, rows)
        except BaseException as error:
            filtered = vars(error).pop("filtered", None)
            raise
        finally:
            if filtered is not None:
                self._history.add(filtered.estimates(self._history.basis, self._problem))
