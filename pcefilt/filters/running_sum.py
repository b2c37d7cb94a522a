"""A Gaussian sum from the row at which one Gaussian was not enough, up to the row at which one is enough again."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pcefilt.filters.handover import Contest, Outcome, decide
from pcefilt.filters.method import Arrays, Filtered, with_prefix, without_prefix
from pcefilt.filters.rivals import Past, Rival, as_components, distinct, total_lead
from pcefilt.filters.splitting import Resolution
from pcefilt.filters.sum_row import SumRow, take_row
from pcefilt.filters.window import Window
from pcefilt.filters.window_filter import Origin, WindowFilter
from pcefilt.modelling.rows import Rows
from pcefilt.numerics.gaussian_sums import Components
from pcefilt.runtime.errors import DivergenceError

_LONGEST_PAST = 100  # rows, which bounds the memory and the work of starting a rival


class RunningSum(NamedTuple):
    """The `components` at some `origin`, and the `rivals` that run beside them.

    Attributes
    ----------
    past : Past or None
        The recent rows, through which a rival can be started on a new mode. It is kept only while there are rivals.
    has_lasting_error : bool
        Whether a reading was far more precise than the pieces were straight, with no process noise to forget that.
    """

    components: Components
    origin: Origin
    rivals: tuple[Rival, ...]
    past: Past | None = None
    has_lasting_error: bool = False

    @classmethod
    def start(cls, filter: WindowFilter, components: Components, origin: Origin) -> RunningSum:
        """Return a sum with a rival on each mode. If a mode is not Gaussian, a rival would lose its shape."""
        if not all(mode.is_nearly_gaussian for mode in components.each_mode()):
            return cls(components, origin, ())
        modes = components.by_mode()
        windows = [filter.start(gaussian, origin) for gaussian in modes.gaussians]
        return cls(components, origin, tuple(map(Rival, windows, np.log(modes.weights))))

    def arrays(self) -> Arrays:
        arrays = self.components._asdict() | {
            "leads": np.array([rival.lead for rival in self.rivals]),
            "is_too_coarse": np.array(self.has_lasting_error),
        }
        for number, rival in enumerate(self.rivals):
            arrays |= with_prefix(f"rival_{number}_", rival.window.saved())
        if self.past is not None:
            for name, record in self.past._asdict().items():
                arrays |= with_prefix(f"past_{name}_", record._asdict())
        return arrays

    @classmethod
    def restored(cls, filter: WindowFilter, origin: Origin, arrays: Arrays) -> RunningSum:
        rivals = []
        for number, lead in enumerate(arrays.get("leads", ())):
            rivals.append(Rival(filter.restored(without_prefix(f"rival_{number}_", arrays)), lead))
        past = None
        if "past_rows_times" in arrays:
            then = without_prefix("past_origin_", arrays)
            past = Past(
                Components(**without_prefix("past_start_", arrays)),
                Origin(then["time"].item(), then["inputs"], then["at_prior"].item()),
                Rows(**without_prefix("past_rows_", arrays)),
            )
        components = Components(arrays["weights"], arrays["gaussians"])
        return cls(components, origin, tuple(rivals), past, bool(arrays.get("is_too_coarse", False)))

    def after(
        self, filter: WindowFilter, rivals: list[Rival], rows: Rows, out: Filtered, resolution: Resolution
    ) -> RunningSum | Window:
        """Take the next of the `rows`, as the `rivals` have done. Return the window that goes on, if the sum ends."""
        place = int(out.tally.rows)
        row = _without_repeats(rows.part(place, place + 1), rivals)
        try:
            found = take_row(filter, self.components, self.origin, row, resolution)
        except DivergenceError:
            if not rivals or len(self.components.weights) > 1:
                raise
            # The window has managed the row from the same Gaussian, so it goes on.
            assert rivals[0].last_row is not None
            out.put(place, rivals[0].last_row)
            return rivals[0].window
        finally:
            out.note_effort(filter.system)

        # Evidence can be compared only on the same readings, so a rival whose gate has decided otherwise drops out.
        agreeing = [rival for rival in rivals if _is_rejected(rival) == found.is_rejected]
        rivals = distinct([rival._replace(lead=rival.lead - found.log_likelihood) for rival in agreeing])
        past = self._past_with(row) if rivals else None
        adds_lasting_error = found.error > filter.limits.thresholds.coarse_error and not filter.problem.model.diffusion
        has_lasting_error = self.has_lasting_error or adds_lasting_error
        decision = decide(Contest(filter, resolution, found, tuple(rivals), past, has_lasting_error))

        origin = self.origin.after(row, 0)
        if decision.outcome is Outcome.RIVALS_TAKE_OVER:
            _report_rivals(decision.rivals, found, out, place)
            return _belief_of(decision.rivals, origin)
        found.write(out, place, found.components)
        if decision.outcome is Outcome.MERGED_SUM:
            return filter.start(found.components.merged(), origin)
        if decision.outcome is Outcome.SUM_ALONE:
            return RunningSum(found.components, origin, ())
        if decision.outcome is Outcome.SUM_WITH_FRESH_RIVALS:
            return RunningSum.start(filter, found.components, origin)
        return RunningSum(found.components, origin, decision.rivals, past, has_lasting_error)

    def _past_with(self, row: Rows) -> Past:
        if self.past is None or len(self.past.rows.times) >= _LONGEST_PAST:
            return Past(self.components, self.origin, row)
        joined = [np.concatenate(pair) for pair in zip(self.past.rows, row, strict=True)]
        return self.past._replace(rows=Rows(*joined))


def _report_rivals(rivals: tuple[Rival, ...], found: SumRow, out: Filtered, place: int) -> None:
    """Report the `rivals` as the estimate of a row, and correct the log-likelihood so far to theirs."""
    if len(rivals) == 1 and rivals[0].last_row is not None:
        out.put(place, rivals[0].last_row)
        found.write_fit(out, place)
    else:
        found.write(out, place, as_components(rivals))
    out.report[place].log_likelihood += total_lead(rivals)
    out.report[place].unresolved = 0.0


def _belief_of(rivals: tuple[Rival, ...], origin: Origin) -> RunningSum | Window:
    """Return the window of a single rival, or else a new sum with a component for each."""
    if len(rivals) == 1:
        return rivals[0].window
    lead = total_lead(rivals)
    level_with_sum = tuple(rival._replace(lead=rival.lead - lead) for rival in rivals)
    return RunningSum(as_components(rivals), origin, level_with_sum)


def _without_repeats(row: Rows, rivals: list[Rival]) -> Rows:
    """Return the `row` without the repeats of a constraint, which the best rival has left out."""
    if not rivals or _is_rejected(rivals[0]):
        return row
    window = rivals[0].window
    return row._replace(values=window.values[window.cursor.newest, None])


def _is_rejected(rival: Rival) -> bool:
    return rival.last_row is not None and bool(rival.last_row.report["rejected"][0])
