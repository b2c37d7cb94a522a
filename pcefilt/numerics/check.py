"""`Check`: the record of how far an answer was checked against runs of the model."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Check:
    """What a comparison with runs of the model found. ``print`` says it in one line.

    Attributes
    ----------
    verified : bool
        True only if a check was run, and passed.
    error : float or None
        The largest error of a mean or a std, in standard deviations, as far as the runs could tell. For a posterior
        at nodes, it is that of the medians and of the ends of the 95% intervals. It is 0 if the equations show the
        answer to be exact, and None if no check was run.
    tolerance : float or None
        The error that was allowed.
    exceeded_from : float or None
        The first time at which the error exceeds the tolerance, as a number on the model's time axis.
    model_runs : int
        The runs through all the times that went into checking and improving the answer.
    failed_runs : int
        How many of them did not reach the end.
    effective_nodes : float or None
        Where weighted nodes hold the answer, their effective sample size.
    modes : int or None
        How many modes of the posterior were found, if they were looked for.
    method : str
        What gave the answer, such as "Galerkin projection", "quadrature" or "adaptive importance sampling".
    form : str
        What holds the answer, such as "a series of degree 6", and why it is not verified if there is no `doubt`.
    doubt : str or None
        Why the check failed, with the remedy. It was issued as a warning.
    """

    verified: bool = False
    error: float | None = None
    tolerance: float | None = None
    exceeded_from: float | None = None
    model_runs: int = 0
    failed_runs: int = 0
    effective_nodes: float | None = None
    modes: int | None = None
    method: str = ""
    form: str = ""
    doubt: str | None = None

    def __str__(self) -> str:
        if self.error is None:
            return f"Not verified: {self.form}." if self.form else "Not checked against runs of the model."
        verdict = "Verified" if self.verified else "Not verified"
        if not self.model_runs:
            return f"{verdict}: {self.form}."
        failed = f", of which {self.failed_runs:,} failed" if self.failed_runs else ""
        return (
            f"{verdict}: {self.form}, with errors up to "
            f"{percent(self.error)} of a std, from {self.model_runs:,} runs{failed}."
        )


def percent(fraction: float) -> str:
    """Format a fraction as a percentage, with two significant digits if it is small."""
    if fraction >= 10:
        return "over 1000%"
    if fraction >= 0.095:
        return f"{fraction:.0%}"
    return f"{100 * max(fraction, 1e-5):.2g}%"
