"""The doubts of a tracker. They describe the present: each warns once when it arises, and ends with its cause."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pcefilt.filters.method import Filtered
from pcefilt.filters.problem import Problem
from pcefilt.filters.sum_row import UNRESOLVED
from pcefilt.results.diagnostics import excess_innovation, locked_out, ran_out, rejections, tempered_nis

_FALSE_ALARM = 1e-7  # It is small, as the test is repeated at every step.
_WRONG_VARIANCE = 3.0  # The alternative that the CUSUM is tuned to. It finds any factor over 1.65 in the end.
_SUSPICIOUS = 5.0  # Above this evidence, the rows since the misfit began get a chi-square test.
MOST_EVIDENCE = 20.0
"""The evidence of a misfit stops here, so that about a hundred good readings end the doubt, however bad it was."""
_LOCKED_OUT = 6  # So many rejections in a row are about that rare, even if a tenth of the readings are outliers.


class Watch(NamedTuple):
    """The running tests of a tracker's recent rows, and the doubts that they now raise.

    Attributes
    ----------
    evidence : float
        Page's (1954) CUSUM statistic: the log-likelihood ratio in favour of a misfit, from its likeliest first row.
    total_nis, total_measured
        The sum of the NIS and the number of readings since that row.
    rejected_in_a_row : tuple of int
        How many of each sensor's last readings the gate has left out.
    doubts : mapping
        The text of each kind of doubt that holds.
    """

    evidence: float = 0.0
    total_nis: float = 0.0
    total_measured: int = 0
    rejected_in_a_row: tuple[int, ...] = ()
    doubts: Mapping[str, str] = {}

    def after(self, problem: Problem, row: Filtered, time: float) -> Watch:
        """Return the watch after one more `row`."""
        report = row.report
        is_rejected = report["rejected"].item()  # Python's own numbers are several times as quick as NumPy's.
        innovations = row.innovations[0].tolist()
        measured = 0 if is_rejected else len(innovations) - sum(map(math.isnan, innovations))
        nis = tempered_nis(row, problem.model).item() if measured else 0.0
        gain = (nis * (1 - 1 / _WRONG_VARIANCE) - measured * math.log(_WRONG_VARIANCE)) / 2
        evidence = min(max(self.evidence + gain, 0.0), MOST_EVIDENCE)
        total_nis = self.total_nis + nis if evidence else 0.0
        total_measured = self.total_measured + measured if evidence else 0

        doubts = {}
        if evidence and "misfit" in self.doubts:
            doubts["misfit"] = self.doubts["misfit"]
        elif evidence > _SUSPICIOUS:
            misfit = excess_innovation(total_nis, total_measured, _FALSE_ALARM)
            if misfit is not None:
                doubts["misfit"] = f"{misfit} This showed at time {time:g}."

        runs = self.rejected_in_a_row
        if is_rejected or any(runs):
            earlier = np.array(runs or 0)
            is_left_out = rejections(row, problem.sensor_limit)[0]
            runs = tuple(np.where(np.isnan(row.innovations[0]), earlier, (earlier + 1) * is_left_out).tolist())
            for name, run in zip(problem.model.sensors, runs, strict=True):
                if run >= _LOCKED_OUT:
                    doubts[f"gate of {name}"] = locked_out(name, _LOCKED_OUT, _LOCKED_OUT)

        if row.mixtures:
            limit = UNRESOLVED / 2 if "components" in self.doubts else UNRESOLVED
            if report["unresolved"][0] > limit:
                doubts["components"] = self.doubts.get("components") or ran_out(time, report["components"][0])
        return Watch(evidence, total_nis, total_measured, runs, doubts)
