"""Writes a model's expressions as a numba kernel, on coefficients or on points, and compiles it."""

from __future__ import annotations

import linecache
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby

import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.modelling.source_code import shared_source, to_code
from pcefilt.runtime.compilation import JIT_ENABLED, addressed, pointers
from pcefilt.runtime.compilation.cache import digest
from pcefilt.runtime.compilation.decorators import AS_WRITTEN
from pcefilt.runtime.compilation.numba_internals import WITHOUT_ARRAYS
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.galerkin_plan import Plan, Product
from pcefilt.solvers.codegen.products import tabled_product, triple_table, unrolled_product
from pcefilt.solvers.codegen.scalar_code import Unwrapped, namespace
from pcefilt.solvers.stepping import nodes

_LANES = (1, 2, 4, 8)
_MOST_UNROLLED_TRIPLES = 500  # beyond this, straight-line code compiles slowly and outgrows the instruction cache
_MOST_UNROLLED_ROWS = 12
_ROWS_PER_FUNCTION = 48  # numba's compile time grows faster than the length of a function
_BREATHE = [  # an integrator polls only every so many steps, which on a large system are far apart
    "if M * (context.variables + context.node_count) + context.triple_count > 20_000:",
    "    check_signals()",
]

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
    tables: tuple[sp.Symbol, ...] = ()  # after the known values come where each table starts, and then the tables

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return self.states + self.parameters

    def scalars(self, time: str, elapsed: str) -> dict[sp.Symbol, str]:
        """Code for all other symbols, from that for the time and for the time elapsed in the interval."""
        scalars = {self.time: time} | {
            known: f"doubles(context.known)[{place}]" for place, known in enumerate(self.known)
        }
        for place, table in enumerate(self.tables, len(self.known)):
            scalars[table] = f"shifted(doubles(context.known), int(doubles(context.known)[{place}]))"
        for place, name in enumerate(self.inputs):
            scalars[name] = f"(doubles(context.inputs)[{place}] + {elapsed} * doubles(context.input_slopes)[{place}])"
        return scalars | {INTERVAL: "context.stop - context.start", TOLERANCE: "context.tolerance"}


@dataclass(frozen=True)
class Kernel:
    """A compiled function of signature `context.EXPRESSIONS`, with the scratch rows that it needs."""

    function: Callable[..., None]
    term_rows: int
    node_rows: int


@lru_cache(maxsize=256)
def pointwise_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols, *, are_rates: bool = False) -> Kernel:
    """A kernel that evaluates `expressions` on each column by itself. For `are_rates`, see `shared_source`."""
    writers = []
    for first, part in _parts(expressions):
        writer = _Writer(part, symbols, "context.width", are_rates)
        sources = {state: f"x[{row} * M + q]" for row, state in enumerate(symbols.states)}
        sources |= {parameter: f"p[{row} * M + q]" for row, parameter in enumerate(symbols.parameters)}
        writer.lines += [] if first else _BREATHE
        writer.point_loop({f"out[{first + row} * M + {{}}]": value for row, value in enumerate(part)}, sources, "M")
        writers.append(writer)
    return _compile(writers, {})


@lru_cache(maxsize=256)
def galerkin_kernel(
    expressions: tuple[sp.Expr, ...], symbols: Symbols, basis: Basis | None = None, *, are_rates: bool = False
) -> Kernel:
    """A kernel for the coefficients of `expressions`: on any basis, or unrolled for `basis` if that is small."""
    plans = [(first, part, Plan(part, symbols.unknowns)) for first, part in _parts(expressions)]
    if basis is not None:
        batches = sum(len(list(_batches(plan.products))) for _, _, plan in plans)
        triples = len(triple_table(basis)[1]) + basis.size
        if max(batches, 1) * triples > _MOST_UNROLLED_TRIPLES or len(expressions) > _MOST_UNROLLED_ROWS:
            return galerkin_kernel(expressions, symbols, are_rates=are_rates)
    writers = [_GalerkinWriter(part, symbols, basis, are_rates).write(plan, first) for first, part, plan in plans]
    products = {
        f"multiply{lanes}": tabled_product(lanes) if basis is None else unrolled_product(lanes, basis)
        for lanes in _LANES
    }
    return _compile(writers, products, None if basis is None else (basis.families, basis.indices.tolist()))


def _parts(expressions: tuple[sp.Expr, ...]) -> list[tuple[int, tuple[sp.Expr, ...]]]:
    starts = range(0, len(expressions), _ROWS_PER_FUNCTION)
    return [(first, expressions[first : first + _ROWS_PER_FUNCTION]) for first in starts] or [(0, ())]


def _batches(products: list[Product]) -> Iterator[list[Product]]:
    """Groups of products that do not depend on each other and fit the widest vector."""
    for _, level in groupby(sorted(products, key=lambda product: product.depth), lambda product: product.depth):
        ready = list(level)
        yield from (ready[start : start + _LANES[-1]] for start in range(0, len(ready), _LANES[-1]))


class _Writer:
    """Collects the body of one function."""

    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, width: str, are_rates: bool) -> None:
        self.symbols = symbols
        self.are_rates = are_rates
        self.lines = [f"M = {width}", "p = doubles(context.parameters)"]
        self.term_rows = self.node_rows = 0
        elapsed = "min(max(elapsed, context.earliest), context.latest)"
        scalars = symbols.scalars(f"context.start + {elapsed}", elapsed)
        self.names: dict[sp.Symbol, str] = {}
        for symbol in _used(scalars, expressions):
            self.names[symbol] = f"s{len(self.names)}"
            self.lines.append(f"{self.names[symbol]} = {scalars[symbol]}")

    def point_loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Assign each expression to its target, whose ``{}`` stands for the point."""
        values = [value.args[0] if isinstance(value, Unwrapped) else value for value in targets.values()]
        names = dict(self.names)
        self.lines.append(f"for q in range({count}):")
        for symbol in _used(sources, list(targets.values())):
            names[symbol] = f"v{len(names)}"
            self.lines.append(f"    {names[symbol]} = {sources[symbol]}")
        source = shared_source(values, names, are_rates=self.are_rates)
        self.lines += [f"    {statement}" for statement in source.statements]
        for (target, original), value in zip(targets.items(), source.values, strict=True):
            here = target.format("q")
            self.lines.append(f"    {here} = {value}")
            if isinstance(original, Unwrapped):
                period = to_code(original.args[1], names)
                self.lines.append(f"    {here} -= {period} * np.rint(({here} - {target.format(0)}) / {period})")
        self.lines.append("    pass")


class _GalerkinWriter(_Writer):
    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, basis: Basis | None, are_rates: bool) -> None:
        super().__init__(expressions, symbols, "context.width" if basis is None else str(basis.size), are_rates)
        self.basis = basis
        # The coefficient of each row at the term "{}".
        self.rows = {state: f"x[{self._times_width(row)} + {{}}]" for row, state in enumerate(symbols.states)}
        self.rows |= {name: f"p[{self._times_width(row)} + {{}}]" for row, name in enumerate(symbols.parameters)}

    def write(self, plan: Plan, first: int) -> _GalerkinWriter:
        batches = list(_batches(plan.products))
        self.lines += _BREATHE if self.basis is None else []
        if batches:
            self._allocate("left", _LANES[-1])
            self._allocate("right", _LANES[-1])
        for number, batch in enumerate(batches):
            self._multiply(plan, batch, f"products{number}")
        if plan.quadratures:
            self._project(plan.quadratures)
        targets = (f"out[{self._times_width(first + row)} + {{}}]" for row in range(len(plan.outputs)))
        self._combine(plan, dict(zip(targets, plan.outputs, strict=True)))
        return self

    def _times_width(self, rows: int) -> str:
        return f"{rows} * M" if self.basis is None else str(rows * self.basis.size)

    def _allocate(self, name: str, rows: int) -> None:
        if self.basis is None:
            self.lines.append(f"{name} = shifted(doubles(context.scratch), {self.term_rows} * M)")
            self.term_rows += -(-rows // _LANES[-1]) * _LANES[-1]  # keeps every block aligned
        else:
            self.lines.append(f"{name} = stack_doubles({self._times_width(rows)})")

    def _combine(self, plan: Plan, targets: Mapping[str, sp.Expr]) -> None:
        """Assign linear combinations of rows, term by term."""
        parts = {target: plan.split_constant(combination) for target, combination in targets.items()}
        names = dict(self.names)
        self.lines.append("for m in range(M):")
        for row in _used(self.rows, list(targets.values())):
            names[row] = f"v{len(names)}"
            self.lines.append(f"    {names[row]} = {self.rows[row].format('m')}")
        source = shared_source([rest for _, rest in parts.values()], names, are_rates=self.are_rates)
        self.lines += [f"    {statement}" for statement in source.statements]
        self.lines += [
            f"    {target.format('m')} = {value}" for target, value in zip(parts, source.values, strict=True)
        ]
        self.lines.append("    pass")
        for target, (constant, _) in parts.items():
            if constant != 0:
                self.lines.append(f"{target.format(0)} += {to_code(constant, names)}")

    def _multiply(self, plan: Plan, batch: list[Product], name: str) -> None:
        lanes = next(lanes for lanes in _LANES if lanes >= len(batch))
        operands = {}
        for lane in range(lanes):
            product = batch[lane % len(batch)]  # a spare lane repeats a product, as stale numbers could be slow
            operands[f"left[{lanes} * {{}} + {lane}]"] = product.left
            operands[f"right[{lanes} * {{}} + {lane}]"] = product.right
        self._combine(plan, operands)
        self._allocate(name, lanes)
        table = (
            ", M, context.triple_count, integers(context.triples), doubles(context.triple_values)"
            if self.basis is None
            else ""
        )
        self.lines.append(f"multiply{lanes}(left, right, {name}{table})")
        self.rows |= {product.row: f"{name}[{lanes} * {{}} + {lane}]" for lane, product in enumerate(batch)}

    def _project(self, terms: Mapping[sp.Expr, sp.Symbol]) -> None:
        self._allocate("projected", len(terms))
        self.lines += ["Q = context.node_count", f"values = shifted(doubles(context.scratch), {self.term_rows} * M)"]
        self.lines.append("p_nodes = doubles(context.parameter_nodes)")
        sources = {name: f"p_nodes[{row} * Q + q]" for row, name in enumerate(self.symbols.parameters)}
        self.node_rows = len(terms)
        for state in _used(dict.fromkeys(self.symbols.states), list(terms)):
            row = self.symbols.states.index(state)
            self.lines.append(f"to_nodes(context, shifted(x, {row} * M), shifted(values, {self.node_rows} * Q))")
            sources[state] = f"values[{self.node_rows} * Q + q]"
            self.node_rows += 1
        self.point_loop({f"values[{row} * Q + {{}}]": term for row, term in enumerate(terms)}, sources, "Q")
        self.lines += [
            f"for m in range({len(terms)}):",
            "    from_nodes(context, shifted(values, m * Q), shifted(projected, m * M))",
        ]
        self.rows |= {name: f"projected[{self._times_width(row)} + {{}}]" for row, name in enumerate(terms.values())}


def _used(candidates: Mapping[sp.Symbol, object], expressions: Sequence[sp.Expr]) -> list[sp.Symbol]:
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [symbol for symbol in candidates if symbol in present]


def _runtime() -> dict[str, object]:
    """What a kernel calls besides the functions in its expressions."""
    return {
        "__name__": __name__,
        "check_signals": pointers.check_signals,
        "doubles": pointers.doubles,
        "integers": pointers.integers,
        "shifted": pointers.shifted,
        "stack_doubles": pointers.stack_doubles,
        "to_nodes": nodes.to_nodes,
        "from_nodes": nodes.from_nodes,
    }


def _compile(writers: Sequence[_Writer], helpers: Mapping[str, object], variant: object = None) -> Kernel:
    kernel = compile_function([writer.lines for writer in writers], helpers, variant)
    return Kernel(kernel, max(each.term_rows for each in writers), max(each.node_rows for each in writers))


def compile_function(
    bodies: Sequence[list[str]], helpers: Mapping[str, object] | None = None, variant: object = None
) -> Callable[..., None]:
    """A function of signature `context.EXPRESSIONS` that runs all `bodies`. `variant` tells what `helpers` do."""
    scope = namespace(JIT_ENABLED) | _runtime() | dict(helpers or {})

    def define(lines: list[str]) -> tuple[str, Callable[..., None]]:
        name, made = f"model_{digest(lines, variant)}", dict[str, Callable[..., None]]()
        source = "\n    ".join([f"def {name}(context, elapsed, x, out):", *lines])
        linecache.cache[f"pcefilt-{name}"] = (len(source), None, source.splitlines(True), name)  # for debuggers
        try:
            exec(compile(source, f"pcefilt-{name}", "exec"), scope, made)
        except RecursionError:
            raise ModelError(
                f"An equation of {max(map(len, lines)):,} characters of code is too long to compile: Python takes "
                "some 2,900 terms in one sum. Write the model in NumPy, as a pf.BlackBox."
            ) from None
        scope[name] = function = addressed(made[name], fastmath=AS_WRITTEN, **WITHOUT_ARRAYS)
        return name, function

    parts = [define(lines) for lines in bodies]
    return (parts[0] if len(parts) == 1 else define([f"{name}(context, elapsed, x, out)" for name, _ in parts]))[1]
