"""The choice of a basis and a propagator."""

from __future__ import annotations

from dataclasses import dataclass

from pcefilt.algebra.polynomials.basis import basis_size
from pcefilt.runtime.errors import check_count, warn_accuracy
from pcefilt.runtime.options import plain_numbers
from pcefilt.runtime.wording import option
from pcefilt.solvers.dynamics import Dynamics
from pcefilt.solvers.propagators import Galerkin, NonIntrusive, Propagator, Quadrature

DEFAULT_DEGREE = 2
_MOST_DEFAULT_TERMS = 1000
_MOST_DEFAULT_TERMS_BY_QUADRATURE = 300


@plain_numbers
@dataclass(frozen=True)
class Discretisation:
    """How uncertainty is represented and carried: the user's `degree`, `q` and `propagator`."""

    degree: int | None = None
    q: float = 1.0
    propagator: Propagator | None = None

    def __post_init__(self) -> None:
        if self.degree is not None:
            check_count("degree", self.degree)

    @property
    def is_stated(self) -> bool:
        """Whether the user has fixed the basis or the runs."""
        free = self.propagator in (None, Galerkin(), Quadrature())
        return self.degree is not None or self.q != 1 or not free

    def default_degree(self, dynamics: Dynamics, germs: int) -> int:
        """Return `DEFAULT_DEGREE`, or 1 if its basis would be slow."""
        is_polynomial = dynamics.equations is not None and dynamics.equations.is_polynomial
        by_products = is_polynomial and not isinstance(self.propagator, NonIntrusive)
        most_terms = _MOST_DEFAULT_TERMS if by_products else _MOST_DEFAULT_TERMS_BY_QUADRATURE
        return DEFAULT_DEGREE if basis_size(germs, DEFAULT_DEGREE, self.q) <= most_terms else 1

    def degree_for(self, dynamics: Dynamics, germs: int) -> int:
        """Return the degree that was given, or else the default, with a warning if that had to be lowered."""
        if self.degree is not None or self.default_degree(dynamics, germs) == DEFAULT_DEGREE:
            return self.degree or DEFAULT_DEGREE
        terms = basis_size(germs, DEFAULT_DEGREE, self.q)
        warn_accuracy(
            f"Degree {DEFAULT_DEGREE} in {germs} germs would need {terms:,} terms, so degree 1 is used, which sees no "
            f"curvature. Pass {option('degree')} to choose for yourself. A chaotic model then needs "
            "method=pf.Filter(inflation='adaptive')."
        )
        return 1
