"""Writes a model's expressions as a numba kernel, on coefficients or on points, and compiles it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import Any

import numpy as np
import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.codegen.galerkin_plan import Plan, Product
from pcefilt.codegen.products import tabled_product, triple_table, unrolled_product
from pcefilt.codegen.scalar_code import Unwrapped, to_code
from pcefilt.compilation import addressed, pointers
from pcefilt.compilation.cache import digest
from pcefilt.integration import nodes

_LANES = (1, 2, 4, 8)
_MOST_UNROLLED_TRIPLES = 500  # beyond this, straight-line code compiles slowly and outgrows the instruction cache
_MOST_UNROLLED_ROWS = 12
_ROWS_PER_FUNCTION = 48  # numba's compile time grows faster than the length of a function


@dataclass(frozen=True)
class Symbols:
    """The role of each symbol. Only its place here reaches the generated code, never its name."""

    states: tuple[sp.Symbol, ...]
    parameters: tuple[sp.Symbol, ...]
    known: tuple[sp.Symbol, ...]
    inputs: tuple[sp.Symbol, ...]
    time: sp.Symbol

    @property
    def unknowns(self) -> tuple[sp.Symbol, ...]:
        return self.states + self.parameters


@dataclass(frozen=True)
class Kernel:
    """A compiled function of signature `context.EXPRESSIONS`, with the scratch rows that it needs."""

    function: Any
    source: str
    term_rows: int = 0
    node_rows: int = 0


@lru_cache(maxsize=256)
def pointwise_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols) -> Kernel:
    """A kernel that evaluates `expressions` on each column by itself."""
    writers = []
    for first, part in _parts(expressions):
        writer = _Writer(part, symbols, "c.width")
        sources = {state: f"x[{row} * M + q]" for row, state in enumerate(symbols.states)}
        sources |= {parameter: f"p[{row} * M + q]" for row, parameter in enumerate(symbols.parameters)}
        writer.point_loop({f"out[{first + row} * M + {{}}]": value for row, value in enumerate(part)}, sources, "M")
        writers.append(writer)
    return _compile(writers, {})


@lru_cache(maxsize=256)
def galerkin_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols, basis: Basis | None = None) -> Kernel:
    """A kernel for the coefficients of `expressions`: on any basis, or unrolled for `basis` if that is small."""
    plans = [(first, part, Plan(part, symbols.unknowns)) for first, part in _parts(expressions)]
    if basis is not None:
        batches = sum(len(list(_batches(plan.products))) for _, _, plan in plans)
        triples = len(triple_table(basis)[1]) + basis.size
        if max(batches, 1) * triples > _MOST_UNROLLED_TRIPLES or len(expressions) > _MOST_UNROLLED_ROWS:
            return galerkin_kernel(expressions, symbols)
    writers = [_GalerkinWriter(part, symbols, basis).write(plan, first) for first, part, plan in plans]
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

    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, width: str) -> None:
        self.symbols = symbols
        self.lines = [f"M = {width}", "p = doubles(c.parameters)"]
        self.term_rows = self.node_rows = 0
        scalars = {symbols.time: "min(max(c.start + elapsed, c.earliest), c.latest)"}
        scalars |= {known: f"doubles(c.known)[{place}]" for place, known in enumerate(symbols.known)}
        for place, name in enumerate(symbols.inputs):
            scalars[name] = f"doubles(c.inputs)[{place}] + elapsed * doubles(c.input_slopes)[{place}]"
        self.names: dict[sp.Symbol, str] = {}
        for symbol in _used(scalars, expressions):
            self.names[symbol] = f"s{len(self.names)}"
            self.lines.append(f"{self.names[symbol]} = {scalars[symbol]}")

    def point_loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Assign each expression to its target, whose ``{}`` stands for the point."""
        values = [value.args[0] if isinstance(value, Unwrapped) else value for value in targets.values()]
        shared, values = sp.cse(values, sp.numbered_symbols("shared", real=True), order="none", list=True)
        names = dict(self.names)
        self.lines.append(f"for q in range({count}):")
        for symbol in _used(sources, list(targets.values())):
            names[symbol] = f"v{len(names)}"
            self.lines.append(f"    {names[symbol]} = {sources[symbol]}")
        for symbol, value in shared:
            names[symbol] = f"v{len(names)}"
            self.lines.append(f"    {names[symbol]} = {to_code(value, names)}")
        for (target, original), value in zip(targets.items(), values, strict=True):
            here = target.format("q")
            self.lines.append(f"    {here} = {to_code(value, names)}")
            if isinstance(original, Unwrapped):
                period = to_code(original.args[1], names)
                self.lines.append(f"    {here} -= {period} * np.rint(({here} - {target.format(0)}) / {period})")
        self.lines.append("    pass")


class _GalerkinWriter(_Writer):
    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, basis: Basis | None) -> None:
        super().__init__(expressions, symbols, "c.width" if basis is None else str(basis.size))
        self.basis = basis
        # The coefficient of each row at the term "{}".
        self.rows = {state: f"x[{self._times_width(row)} + {{}}]" for row, state in enumerate(symbols.states)}
        self.rows |= {name: f"p[{self._times_width(row)} + {{}}]" for row, name in enumerate(symbols.parameters)}

    def write(self, plan: Plan, first: int) -> _GalerkinWriter:
        batches = list(_batches(plan.products))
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
            self.lines.append(f"{name} = shifted(doubles(c.scratch), {self.term_rows} * M)")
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
        self.lines += [f"    {target.format('m')} = {to_code(rest, names)}" for target, (_, rest) in parts.items()]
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
        table = ", M, c.triple_count, integers(c.triples), doubles(c.triple_values)" if self.basis is None else ""
        self.lines.append(f"multiply{lanes}(left, right, {name}{table})")
        self.rows |= {product.row: f"{name}[{lanes} * {{}} + {lane}]" for lane, product in enumerate(batch)}

    def _project(self, terms: Mapping[sp.Expr, sp.Symbol]) -> None:
        self._allocate("projected", len(terms))
        self.lines += ["Q = c.node_count", f"values = shifted(doubles(c.scratch), {self.term_rows} * M)"]
        sources = {
            name: f"doubles(c.parameter_nodes)[{row} * Q + q]" for row, name in enumerate(self.symbols.parameters)
        }
        self.node_rows = len(terms)
        for state in _used(dict.fromkeys(self.symbols.states), list(terms)):
            row = self.symbols.states.index(state)
            self.lines.append(f"to_nodes(c, shifted(x, {row} * M), shifted(values, {self.node_rows} * Q))")
            sources[state] = f"values[{self.node_rows} * Q + q]"
            self.node_rows += 1
        self.point_loop({f"values[{row} * Q + {{}}]": term for row, term in enumerate(terms)}, sources, "Q")
        self.lines += [
            f"for m in range({len(terms)}):",
            "    from_nodes(c, shifted(values, m * Q), shifted(projected, m * M))",
        ]
        self.rows |= {name: f"projected[{self._times_width(row)} + {{}}]" for row, name in enumerate(terms.values())}


def _used(candidates: Mapping[sp.Symbol, Any], expressions: Sequence[sp.Expr]) -> list[sp.Symbol]:
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [symbol for symbol in candidates if symbol in present]


_RUNTIME = {
    "__name__": __name__,
    "math": math,
    "np": np,
    "doubles": pointers.doubles,
    "integers": pointers.integers,
    "shifted": pointers.shifted,
    "stack_doubles": pointers.stack_doubles,
    "to_nodes": nodes.to_nodes,
    "from_nodes": nodes.from_nodes,
    "finite_or_zero": nodes.finite_or_zero,
}


def _compile(writers: Sequence[_Writer], helpers: Mapping[str, Any], variant: object = None) -> Kernel:
    namespace: dict[str, Any] = {**_RUNTIME, **helpers}
    sources = []

    def define(lines: list[str]) -> str:
        name = f"model_{digest(lines, variant)}"
        sources.append("\n    ".join([f"def {name}(c, elapsed, x, out):", *lines]))
        exec(compile(sources[-1], f"<{name}>", "exec"), namespace)
        # A model's own sums keep their order: (x - 1e9) + y must not become x + (y - 1e9).
        namespace[name] = addressed(namespace[name], fastmath=frozenset({"contract", "nsz"}), _nrt=False)
        return name

    names = [define(writer.lines) for writer in writers]
    entry = names[0] if len(names) == 1 else define([f"{name}(c, elapsed, x, out)" for name in names])
    term_rows, node_rows = (max(getattr(writer, rows) for writer in writers) for rows in ("term_rows", "node_rows"))
    return Kernel(namespace[entry], "\n\n".join(sources), term_rows, node_rows)
