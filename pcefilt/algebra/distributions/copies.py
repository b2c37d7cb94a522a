"""Independent copies of a random variable."""

from __future__ import annotations

from pcefilt.algebra.polynomials.germs import new_germs
from pcefilt.algebra.series.renaming import with_germs
from pcefilt.algebra.variable import RandomVariable


def independent_copy(variable: RandomVariable) -> RandomVariable:
    """Return the same function of new germs."""
    return with_germs(variable, {germ: new_germs([germ.family])[0] for germ in variable.germs})
