"""NumPy's functions of arrays, on random variables. They run over components, never over chance."""

from __future__ import annotations

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from pcefilt.algebra import arithmetic
from pcefilt.algebra.series.composition import of_arrays
from pcefilt.algebra.series.expansion import Expansion, combine
from pcefilt.runtime.errors import ModelError, PcefiltError

Function = Callable[..., Any]
Convert = Callable[[Any], Any]


def unsupported(function: Function) -> TypeError:
    return TypeError(
        f"NumPy's {function.__name__} does not take random variables in this way. For a function of "
        "numbers use pf.apply(function, x, ...), and for one of arrays pf.Quadrature().project(function, x). For a "
        "statistic over chance use a method such as x.quantile, or x.sample"
    )


def dispatch(function: Function, args: tuple[Any, ...], options: dict[str, Any], convert: Convert) -> Any:
    """Call `function`. `convert` makes a random variable of anything that can be one."""
    refuse_masked(f"An argument of {function.__name__}", [args, list(options.values())])
    if function in _HANDLERS and options.get("out") is None:
        handler = _HANDLERS[function]
        options = {name: value for name, value in options.items() if name != "out"}
        try:
            inspect.signature(handler).bind(function, convert, *args, **options)
        except TypeError:
            pass
        else:
            return handler(function, convert, *args, **options)
    try:  # NumPy's own code gets far with indexing and arithmetic alone
        return function._implementation(*args, **options)  # type: ignore[attr-defined]
    except PcefiltError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        raise unsupported(function) from error


def refuse_masked(name: str, value: Any) -> None:
    """Refuse masked cells, for which NumPy would use the numbers that they hide."""
    if isinstance(value, list | tuple):
        for item in value:
            refuse_masked(name, item)
    elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ModelError(
            f"{name} has masked cells, which hold no number. Leave them out, as with array.compressed() or "
            "np.ma.compress_rows(array), or give them a value with array.filled(value)."
        )


def _holds_variable(value: Any) -> bool:
    return isinstance(value, Expansion) or (isinstance(value, list | tuple) and any(map(_holds_variable, value)))


def _moved(function: Function, convert: Convert, x: Any, *args: Any, **options: Any) -> Any:
    """A function that only moves components about, followed on their positions. Position 0 stands for a zero."""
    if _holds_variable([args, list(options.values())]):
        raise unsupported(function)
    parts = [convert(each) for each in (x if function in _JOINS else [x])]
    ends = np.cumsum([1, *(part.size for part in parts)])
    numbers = [start + np.arange(part.size).reshape(part.shape) for start, part in zip(ends, parts, strict=False)]
    places = function(numbers if function in _JOINS else numbers[0], *args, **options)
    return combine([each.reshape(-1) for each in [convert(0.0), *parts]], np.concatenate)[places]


def _linear(function: Function, convert: Convert, x: Any, *args: Any, **options: Any) -> Any:
    """A function that is affine in its first argument, as the matrix that it amounts to."""
    if _holds_variable([args, list(options.values())]) or options.get("returned"):
        return _pointwise(function, convert, x, *args, **options)
    x = convert(x)
    offset = np.asarray(function(np.zeros(x.shape), *args, **options))
    units = (np.eye(1, x.size, row).reshape(x.shape) for row in range(x.size))
    return np.stack([function(unit, *args, **options) - offset for unit in units], axis=-1) @ x.reshape(-1) + offset


def _reduction(over_last_axis: Function) -> Function:
    def handler(
        _: Function, convert: Convert, a: Any, axis: Any = None, *, keepdims: bool = False, **options: Any
    ) -> Any:
        x = convert(a)
        axes = normalize_axis_tuple(range(x.ndim) if axis is None else axis, x.ndim)
        kept = [1 if number in axes else length for number, length in enumerate(x.shape)]
        rows = x._rearranged(lambda array: np.moveaxis(array, axes, range(x.ndim - len(axes), x.ndim)))
        shape = rows.shape[: x.ndim - len(axes)]
        options.pop("dtype", None)
        result = over_last_axis(rows.reshape(*shape, math.prod(rows.shape[len(shape) :])), **options)
        return result.reshape(kept) if keepdims else result

    return handler


def _columns(x: Any) -> Iterator[Any]:
    return (x[..., column] for column in range(x.shape[-1]))


def _mean(x: Any) -> Any:
    return x.sum(-1) / x.shape[-1]


def _variance(x: Any, ddof: float = 0) -> Any:
    deviations = x - _mean(x)[..., None]
    return (deviations * deviations).sum(-1) / (x.shape[-1] - ddof)


def _prod(x: Any) -> Any:
    return functools.reduce(arithmetic.multiply, _columns(x), x._constant(np.ones(x.shape[:-1])))


def _order_statistic(function: Function) -> Function:
    def over_last_axis(x: Any) -> Any:
        return arithmetic.componentwise(_OfColumns(function), *_columns(x), name=function.__name__, ours=True)

    return _reduction(over_last_axis)


@dataclass(frozen=True)
class _OfColumns:
    function: Function

    def __call__(self, *columns: np.ndarray) -> np.ndarray:
        return self.function(np.array(columns), axis=0)


def _norm(
    function: Function, convert: Convert, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    if ord is None or (ord == 2 and (x.ndim == 1 or isinstance(axis, int))):
        return _reduction(lambda rows: np.sqrt((rows * rows).sum(-1)))(function, convert, x, axis, keepdims=keepdims)
    return _pointwise(function, convert, x, ord, axis, keepdims)


def _dot(function: Function, convert: Convert, a: Any, b: Any) -> Any:
    a, b = (convert(each) if _holds_variable(each) else np.asarray(each) for each in (a, b))
    if function is np.outer:
        return a.reshape(-1, 1) * b.reshape(1, -1)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    if function is np.vdot:
        return a.reshape(-1) @ b.reshape(-1)
    b = b if b.ndim == 1 else np.moveaxis(b, -1 if function is np.inner else -2, 0)
    return (a @ b.reshape(len(b), -1)).reshape(a.shape[:-1] + b.shape[1:])


def _where(function: Function, convert: Convert, condition: Any, x: Any, y: Any) -> Any:
    if _holds_variable(condition):
        raise ModelError("np.where needs a condition first, such as x > 0, and not a random variable")
    if np.asarray(condition).dtype == object:
        return NotImplemented
    chosen = np.asarray(condition, dtype=bool)
    return chosen * convert(x) + ~chosen * convert(y)


def _clip(
    _: Function, convert: Convert, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    result = convert(a)
    for limits, bound in (((a_min, min), np.maximum), ((a_max, max), np.minimum)):
        for limit in limits:
            result = result if limit is None else bound(result, limit)
    return result


def _round(_: Function, convert: Convert, a: Any, decimals: int = 0) -> Any:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _interp(function: Function, convert: Convert, x: Any, xp: Any, fp: Any, *args: Any, **options: Any) -> Any:
    if _holds_variable([xp, args, list(options.values())]) or (_holds_variable(x) and _holds_variable(fp)):
        return _pointwise(function, convert, x, xp, fp, *args, **options)
    if _holds_variable(fp):
        return _linear(lambda values: np.interp(x, xp, values, *args, **options), convert, fp)
    table = _Call(np.interp, (_Slot(0), np.array(xp, dtype=float), np.array(fp, dtype=float), *args), options)
    return arithmetic.componentwise(table, convert(x), name="interp", ours=True)


def _solve(function: Function, convert: Convert, a: Any, b: Any) -> Any:
    if not _holds_variable(a):
        return np.linalg.inv(a) @ convert(b)
    a, b = convert(a), convert(b)
    if b.ndim == 1:
        return _solve(function, convert, a, b[:, None])[..., 0]
    return _stacked(function, convert, a, b) if a.ndim == b.ndim else np.linalg.inv(a) @ b


@dataclass(frozen=True)
class _Slot:
    number: int


@dataclass(frozen=True, eq=False)
class _Call:
    """`function` with values in place of the slots among its arguments."""

    function: Function
    args: tuple[Any, ...]
    options: dict[str, Any]

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        def filled(each: Any) -> Any:
            return values[each.number] if isinstance(each, _Slot) else each

        return self.function(*map(filled, self.args), **{name: filled(each) for name, each in self.options.items()})


@dataclass(frozen=True, eq=False)
class _AtPoints:
    """A call on arrays whose last axis runs over points: all at once if it takes stacks of arrays, or one by one."""

    call: _Call
    takes_stacks: bool

    def __call__(self, *values: np.ndarray) -> np.ndarray:
        stacks = [np.moveaxis(each, -1, 0) for each in values]
        if self.takes_stacks:
            try:
                return np.moveaxis(self.call(*stacks), 0, -1)
            except np.linalg.LinAlgError:  # singular at some point, which is then judged by how likely it is
                pass
        results = [self._or_nan(point) for point in zip(*stacks, strict=True)]
        return np.stack(np.broadcast_arrays(*results), axis=-1)

    def _or_nan(self, point: tuple[np.ndarray, ...]) -> Any:
        try:
            return self.call(*point)
        except np.linalg.LinAlgError:
            return np.nan


def _pointwise(function: Function, convert: Convert, *args: Any, takes_stacks: bool = False, **options: Any) -> Any:
    variables: list[Any] = []

    def slot(value: Any) -> Any:
        if not _holds_variable(value):
            return value.copy() if isinstance(value, list | np.ndarray) else value
        variables.append(convert(value))
        return _Slot(len(variables) - 1)

    call = _Call(function, tuple(map(slot, args)), {name: slot(value) for name, value in options.items()})
    example = call(*(x.coefficients[..., 0] for x in variables))
    if isinstance(example, tuple) or np.iscomplexobj(example):
        raise unsupported(function)
    return of_arrays(_AtPoints(call, takes_stacks), variables, np.shape(example), function.__name__)


def _stacked(function: Function, convert: Convert, *args: Any, **options: Any) -> Any:
    return _pointwise(function, convert, *args, takes_stacks=True, **options)


def _sort(function: Function, convert: Convert, a: Any, axis: int = -1) -> Any:
    return _stacked(function, convert, a, axis=normalize_axis_tuple(axis, a.ndim)[0] - a.ndim)


def _running(function: Function, convert: Convert, a: Any, axis: int | None = None) -> Any:
    rows = np.moveaxis(a.reshape(-1) if axis is None else a, axis or 0, 0)
    step = arithmetic.add if function is np.cumsum else arithmetic.multiply
    return np.stack(list(itertools.accumulate(rows, step)), axis or 0)


_JOINS = (np.stack, np.concatenate, np.hstack, np.vstack, np.column_stack)
_MOVES = (np.reshape, np.ravel, np.transpose, np.squeeze, np.expand_dims, np.moveaxis, np.swapaxes, np.broadcast_to)
_PICKS = (np.flip, np.roll, np.take, np.tile, np.repeat, np.diag, np.diagonal, np.tril, np.triu)

_HANDLERS: dict[Function, Function] = {
    **dict.fromkeys(_JOINS + _MOVES + _PICKS, _moved),
    **dict.fromkeys((np.diff, np.trace, np.average, np.trapezoid), _linear),
    **dict.fromkeys((np.dot, np.inner, np.outer, np.vdot), _dot),
    **dict.fromkeys((np.linalg.inv, np.linalg.det, np.linalg.eigvalsh, np.linalg.cholesky), _stacked),
    **{function: _order_statistic(function) for function in (np.max, np.amax, np.min, np.amin, np.median, np.ptp)},
    np.sum: _reduction(lambda x, initial=0: x.sum(-1) + initial),
    np.mean: _reduction(_mean),
    np.var: _reduction(_variance),
    np.std: _reduction(lambda x, ddof=0: np.sqrt(_variance(x, ddof))),
    np.prod: _reduction(_prod),
    np.cumsum: _running,
    np.cumprod: _running,
    np.sort: _sort,
    np.where: _where,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.interp: _interp,
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
}
