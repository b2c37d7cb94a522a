"""The operators of `RandomVariable`. Each operand is an expansion or an array of numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pcefilt.algebra.series.composition import project, remembering
from pcefilt.algebra.series.domains import DOMAINS, NON_NEGATIVE, NON_ZERO, POSITIVE
from pcefilt.algebra.series.expansion import E, Expansion, align, joint_cap
from pcefilt.algebra.series.foreign import Foreign
from pcefilt.algebra.series.formulas import applied, for_each, linear
from pcefilt.algebra.series.products import multiply as galerkin_product
from pcefilt.runtime.errors import ModelError


def _known(x: Any) -> Any:
    """A variable without germs as the numbers that it is."""
    return x.coefficients[..., 0] if isinstance(x, Expansion) and not x.germs else x


def check_shapes(x: Any, y: Any) -> tuple[int, ...]:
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


def _shifted_and_scaled(x: E, coefficients: np.ndarray, offset: Any, scale: Any) -> E:
    if x._formulas is None:
        return x._with(coefficients)
    formulas = for_each(lambda each, shift, factor: linear(shift, [factor], [each]), x._formulas, offset, scale)
    return remembering(x._with(coefficients), formulas, x._depth)


def add(x: Any, y: Any) -> Any:
    shape = check_shapes(x, y)
    x, y = _commuting(x, y)
    if isinstance(y, Expansion):
        a, b = align(x, y)
        series = type(x)(a.coefficients + b.coefficients, a.basis, a.germs, joint_cap(x, y))
        if x._formulas is None and y._formulas is None:
            return series
        formulas = for_each(lambda *pair: linear(0.0, [1.0, 1.0], pair), x._all_formulas, y._all_formulas)
        return remembering(series, formulas, max(x._depth, y._depth))
    coefficients = np.empty((*shape, x.basis.size))
    coefficients[...] = x.coefficients
    coefficients[..., 0] += y
    return _shifted_and_scaled(x, coefficients, y, 1.0)


def negative(x: Any) -> Any:
    return _shifted_and_scaled(x, -x.coefficients, 0.0, -1.0) if isinstance(x, Expansion) else -x


def subtract(x: Any, y: Any) -> Any:
    return add(x, negative(y))


def multiply(x: Any, y: Any) -> Any:
    check_shapes(x, y)
    x, y = _commuting(x, y)
    if isinstance(y, Expansion):
        with np.errstate(over="ignore", invalid="ignore"):  # a series that overflows still has its formula
            series, is_whole = galerkin_product(x, y)
        if is_whole and x._formulas is None and y._formulas is None:
            return series
        formulas = for_each(partial(applied, np.multiply), x._all_formulas, y._all_formulas)
        return remembering(series, formulas, max(x._depth, y._depth))
    return _shifted_and_scaled(x, x.coefficients * y[..., None], 0.0, y)


def divide(x: Any, y: Any) -> Any:
    check_shapes(x, y)
    if isinstance(x, Expansion) and not isinstance(divisor := _known(y), Expansion):
        if not np.all(divisor):
            raise ModelError("a random variable cannot be divided by zero")
        return _shifted_and_scaled(x, x.coefficients / divisor[..., None], 0.0, 1 / divisor)
    if isinstance(x, Expansion) and not set(x.germs).isdisjoint(y.germs):
        return componentwise(np.divide, x, y, name="a quotient", domain=DOMAINS[np.divide])
    # For independent operands the product with the reciprocal is the same projection, at less cost.
    if isinstance(x, Expansion):
        y = type(y)(y.coefficients, y.basis, y.germs, joint_cap(x, y), y._formulas)
    return multiply(x, componentwise(np.reciprocal, y, name="a reciprocal", domain=NON_ZERO))


def power(x: Any, y: Any) -> Any:
    shape = check_shapes(x, y)
    exponent = _known(y) if isinstance(x, Expansion) else y
    if not isinstance(x, Expansion) and np.all(x > 0):
        return componentwise(np.exp, multiply(y, np.log(x)), name="exp")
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
    square = multiply(half, half)
    return multiply(square, x) if count % 2 else square


def componentwise(
    function: Callable[..., Any], *operands: Any, name: str, domain: Any = None, ours: bool = False
) -> Any:
    """A vectorised function of expansions and numbers. Unless it is `ours` or NumPy's, it is not relied on to last."""
    like = next(x for x in operands if isinstance(x, Expansion))
    if not ours and function is not getattr(np, getattr(function, "__name__", ""), None):
        function = Foreign(function)
    return project(function, [x if isinstance(x, Expansion) else like._constant(x) for x in operands], name, domain)


def total(x: E, axes: tuple[int, ...]) -> E:
    """The sum of the components along `axes`."""
    series = x._with(x.coefficients.sum(axis=axes))
    if x._formulas is None:
        return series
    rows = np.moveaxis(x._formulas, axes, range(-len(axes), 0)).reshape(series.size, -1)
    formulas = for_each(lambda row: linear(0.0, np.ones(rows.shape[1]), rows[row]), np.arange(series.size))
    return remembering(series, formulas.reshape(series.shape), x._depth)


def matmul(x: Any, y: Any) -> Any:
    if x.ndim == 0 or y.ndim == 0 or x.shape[-1] != y.shape[max(y.ndim - 2, 0)]:
        raise ModelError(f"operands of shapes {x.shape} and {y.shape} do not fit a matrix product")
    if not isinstance(x, Expansion) and y.ndim == 1:
        return _map_vector(x, y)
    if not isinstance(y, Expansion) and x.ndim == 1:
        return _map_vector(y if y.ndim == 1 else y.mT, x)
    left, right = x[None] if x.ndim == 1 else x, y[:, None] if y.ndim == 1 else y
    if isinstance(x, Expansion) and isinstance(y, Expansion):
        summands = multiply(left[..., None], right[..., None, :, :])
        result = total(summands, (summands.ndim - 2,))
    elif isinstance(y, Expansion):
        result = y._with(np.einsum("...ij,...jkt->...ikt", left, right.coefficients, optimize=True))
        result = _weighted_sums(result, left[..., None, :], right, lambda each: each.mT[..., None, :, :])
    else:
        result = x._with(right.mT[..., None, :, :] @ left.coefficients)
        result = _weighted_sums(result, right.mT[..., None, :, :], left, lambda each: each[..., None, :])
    return result[..., 0 if x.ndim == 1 else slice(None), 0 if y.ndim == 1 else slice(None)]


def _map_vector(matrix: np.ndarray, vector: E) -> E:
    return _weighted_sums(vector._with(matrix @ vector.coefficients), matrix, vector, lambda each: each)


def _weighted_sums(series: E, weights: np.ndarray, x: E, arrange: Callable[[np.ndarray], np.ndarray]) -> E:
    """`series` as the sums over the last axis of `weights` times the arranged components of `x`."""
    if x._formulas is None:
        return series
    weights, operands = np.broadcast_arrays(weights, arrange(x._formulas))
    formulas = np.empty(series.shape, dtype=object)
    for index in np.ndindex(series.shape):
        used = weights[index] != 0
        formulas[index] = linear(0.0, weights[index][used].tolist(), operands[index][used])
    return remembering(series, formulas, x._depth)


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
