"""NumPy's functions of arrays, on random variables. They run over components, never over chance.

A handler takes the NumPy function, a `Convert`, and then the arguments of the call.
"""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index, normalize_axis_tuple

from pcefilt.algebra import arithmetic
from pcefilt.algebra.array_calls import Call, Convert, Function, Slot, holds_variable, pointwise, unsupported
from pcefilt.algebra.operands import refuse_masked
from pcefilt.algebra.series.composition import order_statistic
from pcefilt.algebra.series.expansion import broadcast_shape, combine
from pcefilt.runtime.errors import ModelError, PcefiltError


def dispatch(function: Function, args: tuple[Any, ...], options: dict[str, Any], convert: Convert) -> Any:
    """Call a NumPy function on arguments among which there are random variables."""
    refuse_masked(f"An argument of {function.__name__}", [args, list(options.values())])
    if function in _HANDLERS and options.get("out") is None:
        options = {name: value for name, value in options.items() if name != "out"}
        if _accepts(_HANDLERS[function], function, convert, *args, **options):
            return _HANDLERS[function](function, convert, *args, **options)
    try:  # NumPy's own code works if it needs only indexing and arithmetic.
        return function._implementation(*args, **options)  # type: ignore[attr-defined]
    except PcefiltError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise unsupported(function) from error


def _accepts(handler: Function, /, *args: Any, **options: Any) -> bool:
    try:
        inspect.signature(handler).bind(*args, **options)
    except TypeError:
        return False
    return True


def _moved(function: Function, convert: Convert, x: Any, *args: Any, **options: Any) -> Any:
    """Handle a function that only moves components about, by calling it on their positions."""
    if holds_variable([args, options]):
        raise unsupported(function)
    if function in _JOINS:
        return _picked(lambda *positions: function(positions, *args, **options), convert, *x)
    return _picked(lambda positions: function(positions, *args, **options), convert, x)


def _picked(choose: Function, convert: Convert, *operands: Any) -> Any:
    """Pick components by a function of arrays that hold their positions. Position 0 is a zero, as `np.diag` needs."""
    parts = [convert(each) for each in (0.0, *operands)]
    starts = np.cumsum([0, *(part.size for part in parts[:-1])])
    positions = [start + np.arange(part.size).reshape(part.shape) for start, part in zip(starts, parts, strict=True)]
    components = combine([part.reshape(-1) for part in parts], np.concatenate)
    return components[choose(*positions[1:])]


def _where(_: Function, convert: Convert, condition: Any, x: Any, y: Any) -> Any:
    """Pick components, so that a NaN or an infinity in the other branch does no harm."""
    if holds_variable(condition):
        raise ModelError("np.where needs a condition first, such as x > 0, but it got a random variable.")
    mask = np.asarray(condition)
    if mask.dtype == object:  # It is a `Condition`, which handles the call itself.
        return NotImplemented

    def choose(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        broadcast_shape(mask.shape, broadcast_shape(first.shape, second.shape, 1), 1)
        return np.where(mask, first, second)

    return _picked(choose, convert, x, y)


def _linear(function: Function, convert: Convert, x: Any, *args: Any, **options: Any) -> Any:
    """Handle a function that is affine in its first argument, by the matrix that it amounts to."""
    if holds_variable([args, options]) or options.get("returned"):
        return pointwise(function, convert, x, *args, **options)
    x = convert(x)
    offset = np.asarray(function(np.zeros(x.shape), *args, **options))
    units = (np.eye(1, x.size, row).reshape(x.shape) for row in range(x.size))
    matrix = np.stack([function(unit, *args, **options) - offset for unit in units], axis=-1)
    return matrix @ x.reshape(-1) + offset


def _diff(function: Function, convert: Convert, a: Any, n: int = 1, axis: int = -1, **ends: Any) -> Any:
    """Subtract neighbours directly, since the matrix of `_linear` would grow with the square of a path's length."""
    if ends or n < 0:
        return _linear(function, convert, a, n, axis, **ends)
    x = np.moveaxis(a, axis, 0)
    for _ in range(n):
        x = x[1:] - x[:-1]
    return np.moveaxis(x, 0, axis)


def _reduction(reduce: Function) -> Function:
    """Make a handler from ``reduce(x, mask, **options)``, which reduces the last axis where a mask of it is true."""

    def handler(
        _: Function,
        convert: Convert,
        a: Any,
        axis: Any = None,
        *,
        keepdims: bool = False,
        where: Any = True,
        dtype: Any = None,
        **options: Any,
    ) -> Any:
        x = convert(a)
        mask = np.asarray(where)
        if mask.dtype == object or broadcast_shape(x.shape, mask.shape, 1) != x.shape:
            raise ModelError(
                f"where= must be an array of True and False that broadcasts to the shape {x.shape}, got {where!r}. "
                "For a condition on random variables, write np.sum(np.where(condition, x, 0)) or the like."
            )
        axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
        remaining = [length for number, length in enumerate(x.shape) if number not in axes]
        count = math.prod(x.shape[number] for number in axes)

        def to_last_axis(array: np.ndarray) -> np.ndarray:
            moved = np.moveaxis(array, axes, range(len(remaining), x.ndim))
            return moved.reshape(*remaining, count, *array.shape[x.ndim :])

        result = reduce(x._rearranged(to_last_axis), to_last_axis(np.broadcast_to(mask, x.shape)), **options)
        if keepdims:
            return result.reshape([1 if number in axes else length for number, length in enumerate(x.shape)])
        return result

    return handler


def _filled(x: Any, mask: np.ndarray, value: Any) -> Any:
    return x if mask.all() else np.where(mask, x, value)


def _sum(x: Any, mask: np.ndarray, initial: Any = 0) -> Any:
    return _filled(x, mask, 0.0).sum(-1) + initial


def _prod(x: Any, mask: np.ndarray, initial: Any = 1) -> Any:
    x = _filled(x, mask, 1.0)
    columns = (x[..., column] for column in range(x.shape[-1]))
    return functools.reduce(arithmetic.multiply, columns, x._constant(np.full(x.shape[:-1], initial)))


def _mean(x: Any, mask: np.ndarray) -> Any:
    return _sum(x, mask) / np.count_nonzero(mask, axis=-1)


def _variance(x: Any, mask: np.ndarray, ddof: float = 0) -> Any:
    deviations = _filled(x - _mean(x, mask)[..., None], mask, 0.0)
    return (deviations * deviations).sum(-1) / (np.count_nonzero(mask, axis=-1) - ddof)


def _std(x: Any, mask: np.ndarray, ddof: float = 0) -> Any:
    return np.sqrt(_variance(x, mask, ddof))


def _order_statistic(function: Function, x: Any, mask: np.ndarray, initial: Any = None) -> Any:
    if initial is not None:
        x = np.concatenate([_filled(x, mask, initial), np.full((*x.shape[:-1], 1), initial)], axis=-1)
    elif not mask.all():
        raise ModelError(f"np.{function.__name__} with where= also needs initial=, the value of an empty selection.")
    return order_statistic(function, x)


def _norm(
    function: Function, convert: Convert, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    is_euclidean = ord is None or (ord == 2 and (x.ndim == 1 or isinstance(axis, int)))
    if is_euclidean:
        return np.sqrt(np.sum(x * x, axis=axis, keepdims=keepdims))
    return pointwise(function, convert, x, ord, axis, keepdims)


def _dot(function: Function, convert: Convert, a: Any, b: Any) -> Any:
    a, b = (convert(each) if holds_variable(each) else np.asarray(each) for each in (a, b))
    if function is np.outer:
        return a.reshape(-1, 1) * b.reshape(1, -1)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    if function is np.vdot:
        return a.reshape(-1) @ b.reshape(-1)
    if b.ndim > 1:
        b = np.moveaxis(b, -1 if function is np.inner else -2, 0)
    return (a @ b.reshape(len(b), -1)).reshape(a.shape[:-1] + b.shape[1:])


def _clip(
    _: Function, convert: Convert, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    result = convert(a)
    for bound, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        if limit is not None:
            result = bound(result, limit)
    return result


def _round(_: Function, convert: Convert, a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _interp(function: Function, convert: Convert, x: Any, xp: Any, fp: Any, *args: Any, **options: Any) -> Any:
    if holds_variable([xp, args, options]) or (holds_variable(x) and holds_variable(fp)):
        return pointwise(function, convert, x, xp, fp, *args, **options)
    if holds_variable(fp):
        return _linear(lambda values: np.interp(x, xp, values, *args, **options), convert, fp)
    table = Call(np.interp, (Slot(0), np.array(xp, dtype=float), np.array(fp, dtype=float), *args), options)
    return arithmetic.componentwise(table, convert(x), name="interp", is_internal=True)


def _solve(function: Function, convert: Convert, a: Any, b: Any) -> Any:
    b = convert(b)
    if not holds_variable(a):
        return np.linalg.inv(a) @ b
    a = convert(a)
    if b.ndim == 1:
        return _solve(function, convert, a, b[:, None])[..., 0]
    return _stacked(function, convert, a, b) if a.ndim == b.ndim else np.linalg.inv(a) @ b


def _stacked(function: Function, convert: Convert, *args: Any, **options: Any) -> Any:
    """Handle a function that takes stacks of arrays, and so all points at once."""
    return pointwise(function, convert, *args, takes_stacks=True, **options)


def _sort(function: Function, convert: Convert, a: Any, axis: int = -1) -> Any:
    return _stacked(function, convert, a, axis=normalize_axis_index(axis, a.ndim) - a.ndim)


def _cumulative(function: Function, convert: Convert, a: Any, axis: int | None = None) -> Any:
    if axis is None:
        return _cumulative(function, convert, a.reshape(-1), 0)
    step = arithmetic.add if function is np.cumsum else arithmetic.multiply
    return np.stack(list(itertools.accumulate(np.moveaxis(a, axis, 0), step)), axis)


def _skipping_nan(function: Function, convert: Convert, a: Any, *args: Any, **options: Any) -> Any:
    """Handle `np.nansum` and its kin, which leave out the components that are NaN."""
    x = convert(a)
    is_number = ~np.isnan(x.coefficients[..., 0])
    plain = getattr(np, function.__name__.removeprefix("nan"))
    if plain in _NEUTRAL_VALUES:
        return plain(_filled(x, is_number, _NEUTRAL_VALUES[plain]), *args, **options)
    where = is_number & options.pop("where", True)
    return plain(x, *args, where=where, **options)


def _refused(function: Function, *args: Any, **options: Any) -> Any:
    """Handle a function whose own code would run on random variables, and give a wrong answer."""
    raise unsupported(function)


_NEUTRAL_VALUES = {np.sum: 0.0, np.cumsum: 0.0, np.prod: 1.0, np.cumprod: 1.0}
_NAN_SKIPPING = (np.nansum, np.nancumsum, np.nanprod, np.nancumprod, np.nanmean, np.nanvar, np.nanstd)
_JOINS = (np.stack, np.concatenate, np.hstack, np.vstack, np.column_stack)
_MOVES = (np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.moveaxis, np.swapaxes, np.broadcast_to)
_PICKS = (np.flip, np.roll, np.take, np.tile, np.repeat, np.diag, np.diagonal, np.tril, np.triu)

_HANDLERS: dict[Function, Function] = {
    **dict.fromkeys(_JOINS + _MOVES + _PICKS, _moved),
    **dict.fromkeys(_NAN_SKIPPING, _skipping_nan),
    **dict.fromkeys((np.trace, np.average, np.trapezoid), _linear),
    **dict.fromkeys((np.dot, np.inner, np.outer, np.vdot), _dot),
    **dict.fromkeys((np.linalg.inv, np.linalg.det, np.linalg.eigvalsh, np.linalg.cholesky), _stacked),
    **dict.fromkeys((np.max, np.amax), _reduction(functools.partial(_order_statistic, np.max))),
    **dict.fromkeys((np.min, np.amin), _reduction(functools.partial(_order_statistic, np.min))),
    np.median: _reduction(functools.partial(_order_statistic, np.median)),
    np.ptp: _reduction(functools.partial(_order_statistic, np.ptp)),
    np.sum: _reduction(_sum),
    np.prod: _reduction(_prod),
    np.mean: _reduction(_mean),
    np.var: _reduction(_variance),
    np.std: _reduction(_std),
    np.cumsum: _cumulative,
    np.cumprod: _cumulative,
    np.nan_to_num: _refused,
    np.diff: _diff,
    np.sort: _sort,
    np.where: _where,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
}
