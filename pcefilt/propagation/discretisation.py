"""The choice of a basis and a propagator."""

from __future__ import annotations

from dataclasses import dataclass

from pcefilt.algebra.polynomials.basis import basis_size
from pcefilt.errors import check_count, warn_accuracy
from pcefilt.propagation.dynamics import Dynamics
from pcefilt.propagation.propagators import NonIntrusive, Propagator

DEFAULT_DEGREE = 2
_MOST_DEFAULT_TERMS = 1000
_MOST_DEFAULT_TERMS_BY_QUADRATURE = 300


@dataclass(frozen=True)
class Discretisation:
    """How uncertainty is represented and carried: the user's `degree`, `q` and `propagator`."""

    degree: int | None = None
    q: float = 1.0
    propagator: Propagator | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_count("degree", self.degree)

    def degree_for(self, dynamics: Dynamics, germs: int) -> int:
        """The degree given, or else the default, lowered with a warning if its basis would be slow."""
        if self.degree is not None:
            return self.degree
        equations, terms = dynamics.equations, basis_size(germs, DEFAULT_DEGREE, self.q)
        by_products = (
            equations is not None and equations.is_polynomial and not isinstance(self.propagator, NonIntrusive)
        )
        if terms <= (_MOST_DEFAULT_TERMS if by_products else _MOST_DEFAULT_TERMS_BY_QUADRATURE):
            return DEFAULT_DEGREE
        warn_accuracy(
            f"Degree {DEFAULT_DEGREE} in {germs} germs would need {terms:,} terms, so degree 1 is used, which sees "
            "no curvature. Pass degree= to choose for yourself. A chaotic model then needs "
            "method=pf.Filter(inflation='adaptive')."
        )
        return 1
