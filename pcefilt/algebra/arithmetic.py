"""The operators of `RandomVariable`. Each operand is an expansion or an array of numbers."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from pcefilt.algebra.series.domains import DOMAINS, NON_NEGATIVE, NON_ZERO, POSITIVE
from pcefilt.algebra.series.expansion import E, Exact, Expansion, align, check_series, joint_cap
from pcefilt.algebra.series.products import multiply as galerkin_product
from pcefilt.algebra.series.projection import project
from pcefilt.algebra.series.transforms import Transform
from pcefilt.errors import ModelError

EXPONENTIAL = Transform(lower=0.0)


def _known(x: Any) -> Any:
    """A variable without germs as the numbers that it is."""
    return x.coefficients[..., 0] if isinstance(x, Expansion) and not x.germs else x


def _check_shapes(x: Any, y: Any) -> tuple[int, ...]:
    if x.shape == y.shape:
        return x.shape
    try:
        return np.broadcast_shapes(x.shape, y.shape)
    except ValueError:
        raise ModelError(f"operands of shapes {x.shape} and {y.shape} cannot be broadcast together") from None


def _commuting(x: Any, y: Any) -> tuple[Any, Any]:
    """The operands of a sum or product, so that the first is an expansion and the second may be numbers."""
    if isinstance(y, Expansion) and not (isinstance(x, Expansion) and x.germs):
        x, y = y, x
    return x, _known(y)


def add(x: Any, y: Any) -> Any:
    shape = _check_shapes(x, y)
    x, y = _commuting(x, y)
    if isinstance(y, Expansion):
        check_series(x, y)
        x, y = align(x, y)
        return type(x)(x.coefficients + y.coefficients, x.basis, x.germs, joint_cap(x, y))
    coefficients = np.empty((*shape, x.basis.size))
    coefficients[...] = x.coefficients
    coefficients[..., 0] += y
    return x._with(coefficients, x._exact and x._exact.affine(y, 1.0))


def negative(x: Any) -> Any:
    return x._with(-x.coefficients, x._exact and x._exact.affine(0.0, -1.0)) if isinstance(x, Expansion) else -x


def subtract(x: Any, y: Any) -> Any:
    return add(x, negative(y))


def multiply(x: Any, y: Any) -> Any:
    _check_shapes(x, y)
    x, y = _commuting(x, y)
    if isinstance(y, Expansion):
        return galerkin_product(x, y)
    return x._with(x.coefficients * y[..., None], x._exact and x._exact.affine(0.0, y))


def divide(x: Any, y: Any) -> Any:
    _check_shapes(x, y)
    if isinstance(x, Expansion) and not isinstance(divisor := _known(y), Expansion):
        if not np.all(divisor):
            raise ModelError("a random variable cannot be divided by zero")
        return x._with(x.coefficients / divisor[..., None], x._exact and x._exact.affine(0.0, 1 / divisor))
    if isinstance(x, Expansion) and not set(x.germs).isdisjoint(y.germs):
        return componentwise(np.divide, x, y, name="a quotient", domain=DOMAINS[np.divide])
    # For independent operands the product with the reciprocal is the same projection, at less cost.
    if isinstance(x, Expansion):
        y = type(y)(y.coefficients, y.basis, y.germs, joint_cap(x, y), y._exact)
    return multiply(x, componentwise(np.reciprocal, y, name="a reciprocal", domain=NON_ZERO))


def power(x: Any, y: Any) -> Any:
    shape = _check_shapes(x, y)
    exponent = _known(y) if isinstance(x, Expansion) else y
    if not isinstance(x, Expansion) and np.all(x > 0):
        return exp(multiply(y, np.log(x)))
    if isinstance(exponent, Expansion):
        return componentwise(np.power, x, y, name="a power", domain=POSITIVE)
    whole, negative_power = np.all(exponent % 1 == 0), np.any(exponent < 0)
    if whole and not negative_power and exponent.ndim == 0:
        used_degree = x.basis.degrees[x._rows.any(axis=0)].max(initial=0)
        if exponent <= 2 or (exponent * used_degree <= x.degree and x._cap.q == 1):
            return _repeated_product(x.broadcast_to(shape), int(exponent))
    domain = (NON_ZERO if negative_power else None) if whole else (POSITIVE if negative_power else NON_NEGATIVE)
    return componentwise(np.power, x, exponent, name="a power", domain=domain)


def _repeated_product(x: E, count: int) -> E:
    if count <= 1:
        return x if count else x._constant(np.ones(x.shape))
    half = _repeated_product(x, count // 2)
    square = galerkin_product(half, half)
    return galerkin_product(square, x) if count % 2 else square


def exp(x: E) -> E:
    """The exponential, which remembers its exact map and so has positive samples and quantiles."""
    result = componentwise(np.exp, x, name="exp")
    return result if x._exact else result._with(result.coefficients, Exact.of(x, EXPONENTIAL))


def componentwise(function: Callable[..., Any], *operands: Any, name: str, domain: Any = None) -> Any:
    like = next(x for x in operands if isinstance(x, Expansion))
    return project(function, [x if isinstance(x, Expansion) else like._constant(x) for x in operands], name, domain)


def matmul(x: Any, y: Any) -> Any:
    if x.ndim == 0 or y.ndim == 0 or x.shape[-1] != y.shape[max(y.ndim - 2, 0)]:
        raise ModelError(f"operands of shapes {x.shape} and {y.shape} do not fit a matrix product")
    if not isinstance(x, Expansion) and y.ndim == 1:
        return _map_vector(x, y)
    if not isinstance(y, Expansion) and x.ndim == 1:
        return _map_vector(y if y.ndim == 1 else y.mT, x)
    check_series(*(each for each in (x, y) if isinstance(each, Expansion)))
    left, right = x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y
    if not isinstance(x, Expansion):
        result = y._with(np.einsum("...ij,...jkt->...ikt", left, right.coefficients, optimize=True))
    elif not isinstance(y, Expansion):
        result = x._with(right.mT[..., None, :, :] @ left.coefficients)
    else:
        summands = multiply(left[..., None], right[..., None, :, :])
        result = summands._with(summands.coefficients.sum(axis=-3))
    return result[..., 0 if x.ndim == 1 else slice(None), 0 if y.ndim == 1 else slice(None)]


def _map_vector(matrix: np.ndarray, vector: E) -> E:
    if vector._exact is not None and np.all(np.count_nonzero(matrix, axis=-1) <= 1):
        # Picking and scaling components keeps their exact maps.
        return multiply(vector[np.argmax(matrix != 0, axis=-1)], np.asarray(matrix.sum(axis=-1)))
    check_series(vector)
    return vector._with(matrix @ vector.coefficients)


OPERATORS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: add,
    np.subtract: subtract,
    np.negative: negative,
    np.positive: lambda x: x,
    np.conjugate: lambda x: x,
    np.multiply: multiply,
    np.square: lambda x: multiply(x, x),
    np.divide: divide,
    np.power: power,
    np.float_power: power,
    np.matmul: matmul,
    np.exp: exp,
    np.deg2rad: lambda x: multiply(x, np.deg2rad(1.0)),
    np.rad2deg: lambda x: multiply(x, np.rad2deg(1.0)),
}
