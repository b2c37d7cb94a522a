"""Writes a model's expressions as the Python source of a kernel, and compiles that with numba.

A kernel is a function ``(context, elapsed, x, out)``. It reads the states from ``x`` and writes each expression into
``out``, in rows of M numbers. These are points here, and the terms of an expansion in `galerkin_kernels`.
"""

from __future__ import annotations

import linecache
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import sympy as sp

from pcefilt.modelling.source_code import shared_source, to_code
from pcefilt.runtime.compilation import JIT_ENABLED, addressed, internal
from pcefilt.runtime.compilation.cache import digest
from pcefilt.runtime.compilation.decorators import AS_WRITTEN
from pcefilt.runtime.compilation.numba_internals import UNROLLED, WITHOUT_ARRAYS
from pcefilt.runtime.compilation.pointers import doubles, shifted, stack_doubles
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.scalar_code import Unwrapped, namespace

_ROWS_PER_FUNCTION = 48  # numba's compile time grows faster than the length of a function

# The work of a kernel, in about nanoseconds.
_ROW_WORK = 2  # for each number of the result, with the integrator's own sums
_ARITHMETIC_WORK = 0.3
_FUNCTION_WORK = 10
_TRIPLE_WORK = 1.0  # for each product
_TABLE_WORK = 0.2  # for each term and node of a row that goes to the nodes or back

INTERVAL, TOLERANCE = sp.symbols("interval tolerance", positive=True)
"""The length of the interval that is being integrated, and the relative error of a step."""


@dataclass(frozen=True)
class Symbols:
    """The role of each symbol. Only its place here reaches the generated code, never its name."""

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    known: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    time: sp.Symbol
    tables: tuple[sp.Symbol, ...]  # after the known values come where each table starts, and then the tables
    moving: frozenset[sp.Symbol]  # the time, and the inputs if they are interpolated

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return self.states + self.parameters

    def scalars(self, time: str, elapsed: str) -> dict[sp.Symbol, str]:
        """Return code for all but the unknowns, given that for the time and for the time elapsed in the interval."""
        known = "doubles(context.model.known)"
        code = {
            self.time: time,
            INTERVAL: "context.interval.stop - context.interval.start",
            TOLERANCE: "context.control.tolerance",
        }
        for place, name in enumerate(self.known):
            code[name] = f"{known}[{place}]"
        for place, table in enumerate(self.tables, len(self.known)):
            code[table] = f"shifted({known}, int({known}[{place}]))"
        for place, name in enumerate(self.inputs):
            slope = f"doubles(context.interval.input_slopes)[{place}]"
            code[name] = f"(doubles(context.interval.inputs)[{place}] + {elapsed} * {slope})"
        return code


class Kernel:
    """A compiled function for `call_expressions`, with the scratch memory and the work that it needs."""

    def __init__(self, writers: Sequence[Writer], helpers: Mapping[str, object] = {}, basis_key: object = None) -> None:
        self.bodies = [writer.lines for writer in writers]
        self.function = compile_function(self.bodies, helpers, basis_key)
        self.reads_triple_tables = any(writer.reads_triple_tables for writer in writers)
        self._writers = writers

    def scratch_size(self, width: int, nodes: int) -> int:
        return max(each.term_rows * width + each.node_rows * nodes for each in self._writers)

    def work(self, width: int, nodes: int, triples: int) -> float:
        """Estimate the work of one call, for so many columns, quadrature nodes and triple products."""
        total = 0.0
        for each in self._writers:
            total += _ROW_WORK * each.row_count * width + _TRIPLE_WORK * each.product_count * (width + triples)
            total += each.point_work * (nodes or width) + _TABLE_WORK * each.node_rows * width * nodes
        return total


@lru_cache(maxsize=256)
def pointwise_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols, *, are_rates: bool = False) -> Kernel:
    """Return a kernel that evaluates `expressions` on each column by itself. For `are_rates`, see `shared_source`."""
    sources = {state: f"x[{row} * M + q]" for row, state in enumerate(symbols.states)}
    sources |= {parameter: f"p[{row} * M + q]" for row, parameter in enumerate(symbols.parameters)}
    writers = []
    for first, part in cut_into_functions(expressions):
        writer = Writer(part, symbols, are_rates)
        writer.point_loop({f"out[{row} * M + {{}}]": value for row, value in enumerate(part, first)}, sources, "M")
        writers.append(writer)
    return Kernel(writers)


def cut_into_functions(expressions: tuple[sp.Expr, ...]) -> list[tuple[int, tuple[sp.Expr, ...]]]:
    """Cut `expressions` into those of each function, and give the first row of each."""
    starts = range(0, len(expressions), _ROWS_PER_FUNCTION)
    return [(first, expressions[first : first + _ROWS_PER_FUNCTION]) for first in starts] or [(0, ())]


class Writer:
    """Collects the `lines` of one function, whose rows have `width` numbers.

    Attributes
    ----------
    term_rows, node_rows : int
        The rows of scratch memory that it needs, with a number for each term and for each quadrature node.
    row_count, product_count, point_work
        Its outputs, its Galerkin products and its work at one point, from which `Kernel.work` follows.
    """

    def __init__(
        self, expressions: Sequence[sp.Expr], symbols: Symbols, are_rates: bool, width: str = "context.width"
    ) -> None:
        self.width = width
        self.symbols = symbols
        self.are_rates = are_rates
        self.lines = [f"M = {width}", "p = doubles(context.parameters)"]
        self.row_count = len(expressions)
        self.term_rows = 0
        self.node_rows = 0
        self.product_count = 0
        self.reads_triple_tables = False
        self.point_work = 0.0
        elapsed = "min(max(elapsed, context.interval.earliest), context.interval.latest)"
        scalars = symbols.scalars(f"context.interval.start + {elapsed}", elapsed)
        self.names: dict[sp.Symbol, str] = {}
        for symbol in used_symbols(scalars, expressions):
            self.names[symbol] = f"s{len(self.names)}"
            self.lines.append(f"{self.names[symbol]} = {scalars[symbol]}")

    def loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Assign each expression to its target for each ``q`` below `count`. ``q`` fills the ``{}`` of a target."""
        names = dict(self.names)
        body = []
        for symbol in used_symbols(sources, targets.values()):
            names[symbol] = f"v{len(names)}"
            body.append(f"{names[symbol]} = {sources[symbol].format('q')}")
        source = shared_source(map(without_unwrapping, targets.values()), names, are_rates=self.are_rates)
        body += source.statements
        for (target, expression), code in zip(targets.items(), source.values, strict=True):
            here = target.format("q")
            body.append(f"{here} = {code}")
            if isinstance(expression, Unwrapped):
                period = to_code(expression.args[1], names)
                body.append(f"{here} -= {period} * np.rint(({here} - {target.format(0)}) / {period})")
        self.lines.append(f"for q in range({count}):")
        self.lines += [f"    {line}" for line in body or ["pass"]]

    def point_loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Write a `loop` over points, and count its work. What all points share is computed only once."""
        self.loop(targets, sources, count)
        for part in {part for value in targets.values() for part in sp.preorder_traversal(value)}:
            if part.args and not sources.keys().isdisjoint(part.free_symbols):
                is_plain = not (part.is_Pow or part.is_Function) or part.is_Piecewise or part.args[-1].is_Integer
                self.point_work += _ARITHMETIC_WORK if is_plain else _FUNCTION_WORK


def without_unwrapping(value: sp.Expr) -> sp.Expr:
    return value.args[0] if isinstance(value, Unwrapped) else value


def used_symbols(candidates: Iterable[sp.Symbol], expressions: Iterable[sp.Expr]) -> list[sp.Symbol]:
    """Return the `candidates` that occur in the `expressions`, in their own order."""
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [symbol for symbol in candidates if symbol in present]


def compile_function(
    bodies: Sequence[list[str]], helpers: Mapping[str, object] = {}, basis_key: object = None
) -> Callable[..., None]:
    """Return a function for `call_expressions` that runs all `bodies`.

    `helpers` are further functions that they call. If those serve one basis, which has this `basis_key`, the compiler
    takes the time to unroll the loops.
    """
    scope: dict[str, Any] = {"__name__": __name__, **namespace(JIT_ENABLED), **helpers}
    scope.update(doubles=doubles, shifted=shifted, stack_doubles=stack_doubles)

    def define(lines: list[str], decorator: Callable[..., Any], **options: Any) -> str:
        name = f"model_{digest(lines, basis_key)}"
        source = "\n    ".join([f"def {name}(context, elapsed, x, out):", *lines])
        linecache.cache[f"pcefilt-{name}"] = (len(source), None, source.splitlines(True), name)  # for debuggers
        try:
            exec(compile(source, f"pcefilt-{name}", "exec"), scope)
        except RecursionError:
            raise ModelError(
                f"An equation of {max(map(len, lines)):,} characters of code is too long to compile: Python takes "
                "some 2,900 terms in one sum. Write the model in NumPy, as a pf.BlackBox."
            ) from None
        scope[name] = decorator(scope[name], fastmath=AS_WRITTEN, **WITHOUT_ARRAYS, **options)
        return name

    body = bodies[0]
    if len(bodies) > 1:
        body = [f"{define(lines, internal)}(context, elapsed, x, out)" for lines in bodies]
    options = {} if basis_key is None else UNROLLED
    return scope[define(body, addressed, **options)]
