"""Follows how chaospy distributions are built from one another, so that what they share stays shared.

chaospy has no public view of this, so every use of its private attributes is here.
"""

from __future__ import annotations

import copy
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from pcefilt.algebra import arithmetic
from pcefilt.algebra.distributions.constructors import normal
from pcefilt.algebra.polynomials.quadrature import normal_cdf
from pcefilt.algebra.variable import RandomVariable, stack

REACH = 7.5
"""Beyond this normal score, 1 - Φ is lost in the rounding of Φ."""

_OPERATORS: dict[str, Callable[[Any, Any], Any]] = {
    "Add": np.add,
    "Multiply": np.multiply,
    "Power": np.power,
    "Negative": lambda value, _: -value,
    "Logn": lambda value, base: np.log(value) / np.log(base),
}
_COMPONENTWISE = {"SimpleDistribution", "ShiftScaleDistribution", "LowerUpperDistribution", "Trunc", *_OPERATORS}


def _kinds(law: Any) -> set[str]:
    """Return the names of the classes that `law` belongs to."""
    return {kind.__name__ for kind in type(law).__mro__}


def _is_law(value: Any) -> bool:
    return "Distribution" in _kinds(value)


def _parents(law: Any) -> list[Any]:
    """List the distributions whose values `law` depends on. One that it truncates, or puts in a copula, is not such."""
    kinds = _kinds(law)
    if "J" in kinds:
        return list({id(owner): owner for _, owner in law._owners.values()}.values())
    if kinds & {"ShiftScaleDistribution", "LowerUpperDistribution"}:
        return [*filter(_is_law, law._parameters.values()), law._dist]
    used = law._parameters if kinds & {"ItemDistribution", *_COMPONENTWISE} else ["mean"]
    return [law._parameters[name] for name in used if _is_law(law._parameters.get(name))]


def lineage(law: Any) -> Iterator[Any]:
    """Yield `law` and all that it is built from, each as often as it is used."""
    yield law
    for parent in _parents(law):
        yield from lineage(parent)


class Dependence:
    """The random variables of several chaospy distributions, on germs that they share as they share their parts.

    `convert` gives the variable of a scalar or a dependent vector that is built from nothing else that is random.
    """

    def __init__(self, laws: Iterable[Any], convert: Callable[[Any, int], RandomVariable], degree: int) -> None:
        self._uses = Counter(id(part) for law in laws for part in lineage(law))
        self._convert = convert
        self._degree = degree
        self._components: dict[tuple[int, int], RandomVariable] = {}

    def variable(self, law: Any) -> RandomVariable:
        """Return the random variable of one of the distributions."""
        parts = [self._component(law, index) for index in range(len(law))]
        return stack(parts) if len(law) > 1 else parts[0]

    def _component(self, law: Any, index: int) -> Any:
        """Return one component of a distribution, or of a parameter that is an array."""
        index = index if len(law) > 1 else 0
        if not _is_law(law):
            return law[index]
        if (id(law), index) not in self._components:
            self._components[id(law), index] = self._build(law, index)
        return self._components[id(law), index]

    def _build(self, law: Any, index: int) -> RandomVariable:
        """Make the variable of one component from those of the distributions that it is built from."""
        kinds = _kinds(law)
        parameters = law._parameters
        if "J" in kinds:
            place, owner = law._owners[index]
            return self._component(owner, place)
        if "ItemDistribution" in kinds:
            return self._component(parameters["parent"], int(parameters["index"]))
        if len(law) > 1 and not kinds & _COMPONENTWISE:
            return self._dependent_vector(law)[index]
        if self._is_self_contained(law, index):
            return self._convert(_scalar_copy(law, index), self._degree)
        given = {name: self._component(value, index) for name, value in parameters.items()}
        for kind, operator in _OPERATORS.items():
            if kind in kinds:
                return operator(given["left"], given["right"])
        if "ShiftScaleDistribution" in kinds:
            return given["shift"] + given["scale"] * self._component(law._dist, index)
        if "LowerUpperDistribution" in kinds and not law._dist.stochastic_dependent:
            fraction = (self._component(law._dist, 0) - law._dist.lower[0]) / (law._dist.upper - law._dist.lower)[0]
            return given["lower"] + (given["upper"] - given["lower"]) * fraction
        return self._conditional(law, index)

    def _is_self_contained(self, law: Any, index: int) -> bool:
        """Tell whether a component has one source of randomness, which nothing else uses."""
        parts = list(lineage(law))
        is_unshared = all(self._uses[id(part)] == self._uses[id(law)] for part in parts)
        is_separable = all(len(part) == 1 or _kinds(part) & _COMPONENTWISE for part in parts)
        return is_unshared and is_separable and len(law._dependencies[index]) == 1

    def _dependent_vector(self, law: Any) -> RandomVariable:
        """Convert all components of a dependent vector at once. A random mean is taken out first, and added after."""
        centred = copy.copy(law)
        shift: Any = 0.0
        for mean in _parents(law):
            centred._parameters = law._parameters | {"mean": np.zeros(len(law))}
            centred._dependencies = [sources - mean._all_dependencies for sources in law._dependencies]
            shift = self.variable(mean)
        vector = self._convert(centred, self._degree) + shift
        self._components |= {(id(law), index): part for index, part in enumerate(vector)}
        return vector

    def _conditional(self, law: Any, index: int) -> RandomVariable:
        """Return the quantile of `law` at a new germ, given the values of its random parameters."""
        inner = [law._dist] if "LowerUpperDistribution" in _kinds(law) else []
        parents = [value for each in (law, *inner) for value in each._parameters.values() if _is_law(value)]

        def quantile(*arguments: np.ndarray) -> np.ndarray:
            score, *values = np.broadcast_arrays(*arguments)
            known = {(index, parent): (value.ravel(), None) for parent, value in zip(parents, values, strict=True)}
            return law._get_inv(normal_cdf(np.clip(score, -REACH, REACH)).ravel(), index, known).reshape(score.shape)

        operands = [normal(degree=self._degree), *(self._component(parent, index) for parent in parents)]
        return arithmetic.componentwise(quantile, *operands, name=str(law))


def _scalar_copy(law: Any, index: int) -> Any:
    """Copy one component of a distribution with vectors for parameters, which chaospy's own indexing can get wrong."""
    if len(law) == 1:
        return law
    if not _is_law(law):
        return law[index : index + 1]
    part = copy.copy(law)
    part._parameters = {name: _scalar_copy(value, index) for name, value in law._parameters.items()}
    part._dependencies = [law._dependencies[index]]
    part._rotation = [0]
    part._ttr_cache = {}
    part._lower_cache = {}
    part._upper_cache = {}
    if hasattr(law, "_dist"):
        part._dist = _scalar_copy(law._dist, index)
    return part
