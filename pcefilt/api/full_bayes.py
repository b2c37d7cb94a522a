"""`FullBayes`: the default method of `smooth`, `invert` and `update`, and its options."""

from __future__ import annotations

from dataclasses import dataclass

from pcefilt.api.record_fit import RecordFit
from pcefilt.api.sum_fit import is_split_by_events, posterior_by_sum, suits_a_sum
from pcefilt.filters.gaussian_sum import GaussianSum
from pcefilt.filters.record import Record
from pcefilt.modelling.prior import Prior
from pcefilt.numerics.check import Check
from pcefilt.posteriors.inference import Demands
from pcefilt.results.from_record import result_of
from pcefilt.results.result import Result, finish
from pcefilt.runtime.errors import ModelError, check_count
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.threads import using_threads

MAX_NODES = 200_000


@plain_numbers
@dataclass(frozen=True, kw_only=True)
class FullBayes:
    """The default method of `smooth`, `invert` and `update`: the posterior itself, by adaptive importance sampling.

    It searches for the modes from fixed nodes of the prior. It then draws quasi-random nodes around them, weights them,
    and refits their proposal. The answer is verified once a second, wider set of nodes gives the same medians and 95%
    intervals, within a quarter of a std. If the `GaussNewton` smoother was needed as a first guess and one batch of
    runs confirms it, its answer is returned as it is.

    With process noise the parameters go on the nodes, and a filter integrates the states out at each, which a finer
    filter then checks. If only states are uncertain, or they have several modes, a `GaussianSum` smooths them and a
    finer sum checks that. A sum also takes over where the states lie on both sides of an event.

    There are no random numbers and no chains, and a mode that no node reaches stays unseen. Nodes cannot be used for
    more than 60 unknowns, for a sensor without noise, or for a chaotic record that no single run can follow. The answer
    is then Gaussian, and its ``check`` says why. Of several experiments, usually only the shared unknowns count towards
    the 60.

    Parameters
    ----------
    nodes : int
        The effective sample size that is wanted, from 100 to 200,000. Without `max_runs`, a quarter of it will do where
        more would take over a few seconds.
    max_runs : int, optional
        The budget, in runs of the model through the record. By default it grows with the unknowns, and is limited to
        about a minute of work for every ten of them. A `BlackBox` with known noise gets 64 to 256 runs, enough to test
        the Gaussian answer but not to correct it. With unknown noise, or over several experiments, it gets 6,000.
    threads : int, optional
        How many threads share the runs of a SymPy model in `smooth`. By default there is one for each core. The answer
        has the same bits with any number.

    Examples
    --------
    >>> x, a = sp.symbols("x a")
    >>> squared = pf.Model({x: 0}, observe={"y": a**2})
    >>> result = pf.smooth(squared, {x: 0.0, a: pf.normal(0.5, 1)}, pd.DataFrame({"y": [1.0]}), noise_std=0.05)
    >>> result.modes().round(2)
          probability    a
    mode
    0            0.73  1.0
    1            0.27 -1.0
    """

    nodes: int = 2000
    max_runs: int | None = None
    threads: int | None = None

    def __post_init__(self) -> None:
        check_count("nodes", self.nodes, 100)
        for name in ("max_runs", "threads"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        if self.nodes > MAX_NODES:
            raise ModelError(
                f"nodes={self.nodes:,} is past the limit of {MAX_NODES:,}, at which a mean is already good to 0.2% of "
                "a std. Ask for fewer."
            )

    def posterior(self, record: Record, prior: Prior, store: bool, progress: bool | None) -> Result:
        """Return the posterior of one checked `record`. This is for `smooth`, which is what users call."""
        fit = RecordFit(Demands(self.nodes, self.max_runs), record, prior, store)
        if suits_a_sum(record) and (fit.has_only_noisy_states or is_split_by_events(record)):
            return posterior_by_sum(record, GaussianSum(), store, progress)
        try:
            with progress_bar(None, progress, "run") as advance, using_threads(self.threads):
                found = fit.run(advance)
        except KeyboardInterrupt as interrupt:
            if fit.first is not None and not fit.first.is_guess:
                check = Check(form="a Gaussian approximation, as its check was interrupted")
                vars(interrupt)["result"] = fit.gaussian_result(check)
                interrupt.add_note("The Gaussian answer is this exception's `result`.")
            raise
        if found is None:
            return posterior_by_sum(record, GaussianSum(), store, progress)
        if isinstance(found, Check):
            return fit.gaussian_result(found)
        return finish(lambda: None, lambda: result_of(record, "smoothed", found))
