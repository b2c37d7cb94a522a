"""The operators of `RandomVariable`. Each operand is an expansion or an array of numbers.

Each operator works on the series first. If an operand has formulas, or terms were dropped, it also builds formulas.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcefilt.algebra.series import products
from pcefilt.algebra.series.chains import attach_formulas
from pcefilt.algebra.series.composition import project
from pcefilt.algebra.series.domains import DOMAINS, NON_NEGATIVE, NON_ZERO, POSITIVE, Domain
from pcefilt.algebra.series.expansion import E, Expansion, broadcast_shape, joint_truncation, on_joint_basis, related
from pcefilt.algebra.series.external import ExternalFunction
from pcefilt.algebra.series.formulas import applied, for_each, linear
from pcefilt.runtime.errors import ModelError


def _numbers_if_constant(x: Any) -> Any:
    """Return a variable without germs as the numbers that it is."""
    return x.coefficients[..., 0] if isinstance(x, Expansion) and not x.germs else x


def check_shapes(x: Any, y: Any) -> tuple[int, ...]:
    """Return the shape of a componentwise operation on two operands."""
    if x.shape == y.shape or not y.shape:
        return x.shape
    terms = max(each.basis.size for each in (x, y) if isinstance(each, Expansion))
    return broadcast_shape(x.shape, y.shape, terms)


def _expansion_first(x: Any, y: Any) -> tuple[Any, Any]:
    """Order the operands of a sum or product so that the first is an expansion, and only the second may be numbers."""
    if isinstance(y, Expansion) and not (isinstance(x, Expansion) and x.germs):
        return y, _numbers_if_constant(x)
    return x, _numbers_if_constant(y)


def _shifted_and_scaled(x: E, coefficients: np.ndarray, offset: Any, scale: Any) -> E:
    """Build ``offset + scale * x``, whose `coefficients` are given."""
    series = x._with(coefficients)
    if x._formulas is None:
        return series
    formulas = for_each(lambda each, shift, factor: linear(shift, [factor], [each]), x._formulas, offset, scale)
    return attach_formulas(series, formulas, x._depth)


def add(x: Any, y: Any) -> Any:
    """Return ``x + y``. A sum of series is exact, so it has formulas only if an operand has."""
    shape = check_shapes(x, y)
    x, y = _expansion_first(x, y)
    if not isinstance(y, Expansion):
        coefficients = np.empty((*shape, x.basis.size))
        coefficients[...] = x.coefficients
        coefficients[..., 0] += y
        return _shifted_and_scaled(x, coefficients, y, 1.0)
    x, y = related(x, y)
    (first, second), basis, germs = on_joint_basis([x, y])
    series = x._new(first + second, basis, germs, joint_truncation(x, y))
    if x._formulas is None and y._formulas is None:
        return series
    formulas = for_each(lambda *pair: linear(0.0, [1.0, 1.0], pair), x._all_formulas, y._all_formulas)
    return attach_formulas(series, formulas, max(x._depth, y._depth))


def negative(x: Any) -> Any:
    return _shifted_and_scaled(x, -x.coefficients, 0.0, -1.0) if isinstance(x, Expansion) else -x


def subtract(x: Any, y: Any) -> Any:
    return add(x, negative(y))


def multiply(x: Any, y: Any) -> Any:
    """Return ``x * y``, which for two expansions is their Galerkin product."""
    check_shapes(x, y)
    x, y = _expansion_first(x, y)
    if not isinstance(y, Expansion):
        return _shifted_and_scaled(x, x.coefficients * y[..., None], 0.0, y)
    x, y = related(x, y)
    with np.errstate(over="ignore", invalid="ignore"):  # A series that overflows still has its formula.
        series, is_exact = products.multiply(x, y)
    if is_exact and x._formulas is None and y._formulas is None:
        return series
    formulas = for_each(partial(applied, np.multiply), x._all_formulas, y._all_formulas)
    return attach_formulas(series, formulas, max(x._depth, y._depth))


def divide(x: Any, y: Any) -> Any:
    """Return ``x / y``. A random divisor must keep away from zero."""
    check_shapes(x, y)
    if isinstance(x, Expansion):
        divisor = _numbers_if_constant(y)
        if not isinstance(divisor, Expansion):
            if not np.all(divisor):
                raise ModelError(f"A random variable cannot be divided by zero, but the divisor is {divisor}.")
            return _shifted_and_scaled(x, x.coefficients / divisor[..., None], 0.0, 1 / divisor)
        if not set(x.germs).isdisjoint(y.germs):
            return componentwise(np.divide, x, y, name="a quotient", domain=DOMAINS[np.divide])
        y = y._new(y.coefficients, y.basis, y.germs, joint_truncation(x, y), y._formulas)
    # For independent operands the product with the reciprocal is the same projection, at less cost.
    return multiply(x, componentwise(np.reciprocal, y, name="a reciprocal", domain=NON_ZERO))


def power(x: Any, y: Any) -> Any:
    """Return ``x ** y``, by Galerkin products for a small whole exponent, and otherwise by projection."""
    shape = check_shapes(x, y)
    if not isinstance(x, Expansion) and np.all(x > 0):
        return componentwise(np.exp, multiply(y, np.log(x)), name="exp")
    exponent = _numbers_if_constant(y) if isinstance(x, Expansion) else y
    if isinstance(exponent, Expansion):
        return componentwise(np.power, x, y, name="a power", domain=POSITIVE)
    if exponent.ndim == 0 and exponent >= 0 and exponent % 1 == 0:
        is_exact = exponent * x._used_degree <= x.degree and x._truncation.q == 1
        if is_exact or exponent <= 2:
            return _repeated_product(x.broadcast_to(shape), int(exponent))
    return componentwise(np.power, x, exponent, name="a power", domain=_domain_of_base(exponent))


def _domain_of_base(exponent: np.ndarray) -> Domain | None:
    has_pole = np.any(exponent < 0)
    if np.all(exponent % 1 == 0):
        return NON_ZERO if has_pole else None
    return POSITIVE if has_pole else NON_NEGATIVE


def _repeated_product(x: E, count: int) -> E:
    if count == 0:
        return x._constant(np.ones(x.shape))
    if count == 1:
        return x
    half = _repeated_product(x, count // 2)
    square = multiply(half, half)
    return multiply(square, x) if count % 2 else square


def componentwise(
    function: Callable[..., Any], *operands: Any, name: str, domain: Domain | None = None, is_internal: bool = False
) -> Any:
    """Apply a vectorised function to expansions and numbers.

    A function that is neither NumPy's nor pcefilt's own (`is_internal`) is wrapped in a `ExternalFunction`.
    """
    like = next(x for x in operands if isinstance(x, Expansion))
    variables = [x if isinstance(x, Expansion) else like._constant(x) for x in operands]
    shape: tuple[int, ...] = ()
    for x in variables:
        shape = broadcast_shape(shape, x.shape, like.basis.size)
    is_numpy = function is getattr(np, getattr(function, "__name__", ""), None)
    if not (is_internal or is_numpy):
        function = ExternalFunction(function)
    return project(function, variables, name, domain)


def total(x: E, axes: tuple[int, ...]) -> E:
    """Sum the components along `axes`."""
    series = x._with(x.coefficients.sum(axis=axes))
    if x._formulas is None:
        return series
    count = math.prod(x.shape[axis] for axis in axes)
    summands = np.moveaxis(x._formulas, axes, range(-len(axes), 0)).reshape(*series.shape, count)
    return _with_weighted_sums(series, np.ones(count), summands, x._depth)


def matmul(x: Any, y: Any) -> Any:
    """Return ``x @ y``, with NumPy's rules for vectors and for stacks of matrices."""
    if x.ndim == 0 or y.ndim == 0 or x.shape[-1] != y.shape[max(y.ndim - 2, 0)]:
        raise ModelError(
            f"Operands of shapes {x.shape} and {y.shape} do not fit a matrix product. The first needs as many columns "
            "as the second has rows. Use * to multiply by a scalar."
        )
    if not isinstance(x, Expansion) and y.ndim == 1:
        return _matrix_times_vector(x, y)
    if not isinstance(y, Expansion) and x.ndim == 1:
        return _matrix_times_vector(y if y.ndim == 1 else y.mT, x)
    # As in NumPy, a vector counts as one row on the left and as one column on the right.
    product = _matrix_product(x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y)
    return product[..., 0 if x.ndim == 1 else slice(None), 0 if y.ndim == 1 else slice(None)]


def _matrix_times_vector(matrix: np.ndarray, vector: E) -> E:
    series = vector._with(matrix @ vector.coefficients)
    if vector._formulas is None:
        return series
    return _with_weighted_sums(series, matrix, vector._formulas, vector._depth)


def _matrix_product(x: Any, y: Any) -> Any:
    """Multiply two matrices, or stacks of them."""
    if isinstance(x, Expansion) and isinstance(y, Expansion):
        summands = multiply(x[..., None], y[..., None, :, :])
        return total(summands, (summands.ndim - 2,))
    variable = x if isinstance(x, Expansion) else y
    broadcast_shape((*x.shape[:-1], 1), (*y.shape[:-2], 1, y.shape[-1]), variable.basis.size)
    if variable is x:
        weights = y.mT[..., None, :, :]
        series = x._with(weights @ x.coefficients)
    else:
        weights = x[..., None, :]
        series = y._with(np.einsum("...ij,...jkt->...ikt", x, y.coefficients, optimize=True))
    if variable._formulas is None:
        return series
    summands = x._all_formulas[..., None, :] if variable is x else y._all_formulas.mT[..., None, :, :]
    return _with_weighted_sums(series, weights, summands, variable._depth)


def _with_weighted_sums(series: E, weights: np.ndarray, summands: np.ndarray, depth: int) -> E:
    """Give `series` its formulas, which are the sums over the last axis of `weights` times `summands`."""
    weights, summands = np.broadcast_arrays(weights, summands)
    formulas = np.empty(series.shape, dtype=object)
    for index in np.ndindex(series.shape):
        used = weights[index] != 0
        formulas[index] = linear(0.0, weights[index][used].tolist(), summands[index][used])
    return attach_formulas(series, formulas, depth)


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
    np.deg2rad: lambda x: multiply(x, np.deg2rad(1.0)),
    np.rad2deg: lambda x: multiply(x, np.rad2deg(1.0)),
}
