"""Writes a model's expressions as a numba kernel, on coefficients or on points, and compiles it."""

from __future__ import annotations

import linecache
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import Any

import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.modelling.source_code import shared_source, to_code
from pcefilt.runtime.compilation import JIT_ENABLED, addressed, internal
from pcefilt.runtime.compilation.cache import digest
from pcefilt.runtime.compilation.decorators import AS_WRITTEN
from pcefilt.runtime.compilation.numba_internals import UNROLLED, WITHOUT_ARRAYS
from pcefilt.runtime.compilation.pointers import doubles, integers, shifted, stack_doubles
from pcefilt.runtime.errors import ModelError
from pcefilt.solvers.codegen.galerkin_plan import Plan, Product
from pcefilt.solvers.codegen.products import tabled_product, unrolled_product
from pcefilt.solvers.codegen.scalar_code import Unwrapped, namespace
from pcefilt.solvers.codegen.triple_tables import triple_table
from pcefilt.solvers.stepping.nodes import from_nodes, to_nodes

_LANES = (1, 2, 4, 8)
_MOST_UNROLLED_TRIPLES = 500  # beyond this, straight-line code compiles slowly and outgrows the instruction cache
_MOST_UNROLLED_ROWS = 12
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

    def __init__(self, writers: Sequence[_Writer], helpers: Mapping[str, object] = {}, variant: object = None) -> None:
        self.bodies = [writer.lines for writer in writers]
        self.function = compile_function(self.bodies, helpers, variant)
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
    for first, part in _parts(expressions):
        writer = _Writer(part, symbols, "context.width", are_rates)
        writer.point_loop({f"out[{row} * M + {{}}]": value for row, value in enumerate(part, first)}, sources, "M")
        writers.append(writer)
    return Kernel(writers)


@lru_cache(maxsize=256)
def node_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols) -> Kernel:
    """Return a kernel that evaluates `expressions` of an expansion at its quadrature nodes, or once if it has none."""
    writers = []
    for first, part in _parts(expressions):
        writer = _GalerkinWriter(part, symbols, None, are_rates=True)
        writer.node_loop({f"out[{row} * Q + {{}}]": value for row, value in enumerate(part, first)})
        writers.append(writer)
    return Kernel(writers)


@lru_cache(maxsize=256)
def galerkin_kernel(
    expressions: tuple[sp.Expr, ...], symbols: Symbols, basis: Basis | None = None, *, are_rates: bool = False
) -> Kernel:
    """Return a kernel for the coefficients of `expressions`. It serves any basis, or is unrolled for a small one."""
    plans = [(first, part, Plan(part, symbols.unknowns)) for first, part in _parts(expressions)]
    if basis is not None:
        batches = sum(len(list(_batches(plan.products))) for _, _, plan in plans)
        triples = len(triple_table(basis)[1]) + basis.size
        if max(batches, 1) * triples > _MOST_UNROLLED_TRIPLES or len(expressions) > _MOST_UNROLLED_ROWS:
            return galerkin_kernel(expressions, symbols, are_rates=are_rates)
    writers = [_GalerkinWriter(part, symbols, basis, are_rates).write(plan, first) for first, part, plan in plans]
    if basis is None:
        is_worth_unrolling = len(expressions) <= _MOST_UNROLLED_ROWS and any(plan.products for _, _, plan in plans)
        products = {f"multiply{lanes}": tabled_product(lanes) for lanes in _LANES}
        return Kernel(writers, products, "any basis" if is_worth_unrolling else None)
    products = {f"multiply{lanes}": unrolled_product(lanes, basis) for lanes in _LANES}
    return Kernel(writers, products, (basis.families, basis.indices.tolist()))


def _parts(expressions: tuple[sp.Expr, ...]) -> list[tuple[int, tuple[sp.Expr, ...]]]:
    """Cut `expressions` into those of each function, and give the first row of each."""
    starts = range(0, len(expressions), _ROWS_PER_FUNCTION)
    return [(first, expressions[first : first + _ROWS_PER_FUNCTION]) for first in starts] or [(0, ())]


def _batches(products: list[Product]) -> Iterator[list[Product]]:
    """Yield groups of products that do not depend on each other and fit the widest vector."""
    for _, level in groupby(sorted(products, key=lambda product: product.depth), lambda product: product.depth):
        ready = list(level)
        yield from (ready[start : start + _LANES[-1]] for start in range(0, len(ready), _LANES[-1]))


def _lanes_for(products: int) -> int:
    return next(lanes for lanes in _LANES if lanes >= products)


def _split_by_cost(batch: list[Product], dense_rows: set[sp.Symbol]) -> list[list[Product]]:
    """Set apart the products with a parameter, unless lanes are free. Its few terms make it a cheap left factor."""
    cheap = []
    costly = []
    for product in batch:
        if product.left.free_symbols.isdisjoint(dense_rows):
            cheap.append(product)
        elif product.right.free_symbols.isdisjoint(dense_rows):
            cheap.append(replace(product, left=product.right, right=product.left))
        else:
            costly.append(product)
    ordered = costly + cheap
    lanes = max(2, _lanes_for(len(costly or cheap)))
    return [part for part in (ordered[:lanes], ordered[lanes:]) if part]


def _operands(batch: list[Product], lanes: int, place: str) -> dict[str, sp.Expr]:
    """Return what goes into so many `lanes` of both operands. `place` is code for the first lane of the term ``{}``."""
    lefts = {}
    rights = {}
    for lane in range(lanes):
        product = batch[lane % len(batch)]  # A spare lane repeats a product, as stale numbers could be slow.
        lefts[f"left[{place} + {lane}]"] = product.left
        rights[f"right[{place} + {lane}]"] = product.right
    return lefts | rights  # Neighbours in memory are written in turn, so that one instruction can do it.


def _rows_of(array: str, first: int, expressions: Sequence[sp.Expr]) -> dict[str, sp.Expr]:
    """Return the `expressions` by the code for their rows of an `array`, from the `first` on, at the term ``{}``."""
    return {f"{array}[{row} * M + {{}}]": expression for row, expression in enumerate(expressions, first)}


def _table_arguments(name: str) -> str:
    """Return code for the last arguments of `tabled_product`, from this field of ``context.tables``."""
    table = f"context.tables.{name}"
    return (
        f"M, integers({table}.term_bounds), doubles({table}.weights), "
        f"integers({table}.group_bounds), integers({table}.pairs)"
    )


class _Writer:
    """Collects the body of one function."""

    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, width: str, are_rates: bool) -> None:
        self.symbols = symbols
        self.are_rates = are_rates
        self.lines = [f"M = {width}", "p = doubles(context.parameters)"]
        self.row_count = len(expressions)
        self.term_rows = self.node_rows = self.product_count = 0
        self.point_work = 0.0
        elapsed = "min(max(elapsed, context.interval.earliest), context.interval.latest)"
        scalars = symbols.scalars(f"context.interval.start + {elapsed}", elapsed)
        self.names: dict[sp.Symbol, str] = {}
        for symbol in _used(scalars, expressions):
            self.names[symbol] = f"s{len(self.names)}"
            self.lines.append(f"{self.names[symbol]} = {scalars[symbol]}")

    def loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Assign each expression to its target for each ``q`` below `count`. ``q`` fills the ``{}`` of a target."""
        names = dict(self.names)
        body = []
        for symbol in _used(sources, targets.values()):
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
        if any("mirror[q]" in line for line in body):  # The compiler would read it again after each assignment.
            body = ["image = mirror[q]", *(line.replace("mirror[q]", "image") for line in body)]
        self.lines.append(f"for q in range({count}):")
        self.lines += [f"    {line}" for line in body or ["pass"]]

    def point_loop(self, targets: Mapping[str, sp.Expr], sources: Mapping[sp.Symbol, str], count: str) -> None:
        """Write a `loop` over points, and count its work. What all points share is computed only once."""
        self.loop(targets, sources, count)
        for part in {part for value in targets.values() for part in sp.preorder_traversal(value)}:
            if part.args and not sources.keys().isdisjoint(part.free_symbols):
                is_plain = not (part.is_Pow or part.is_Function) or part.is_Piecewise or part.args[-1].is_Integer
                self.point_work += _ARITHMETIC_WORK if is_plain else _FUNCTION_WORK


class _GalerkinWriter(_Writer):
    def __init__(self, expressions: Sequence[sp.Expr], symbols: Symbols, basis: Basis | None, are_rates: bool) -> None:
        super().__init__(expressions, symbols, "context.width" if basis is None else str(basis.size), are_rates)
        self.basis = basis
        # The coefficient of each row at the term "{}".
        self.rows = {state: f"x[{row} * M + {{}}]" for row, state in enumerate(symbols.states)}
        self.rows |= {name: f"p[{row} * M + {{}}]" for row, name in enumerate(symbols.parameters)}

    def write(self, plan: Plan, first: int) -> _GalerkinWriter:
        batches = list(_batches(plan.products))
        if self.basis is None:
            dense_rows = {*self.symbols.states, *(product.row for product in plan.products)}
            batches = [part for batch in batches for part in _split_by_cost(batch, dense_rows)]
        self.product_count = len(plan.products)
        if batches:
            self._allocate("left", _LANES[-1])
            self._allocate("right", _LANES[-1])
        for number, batch in enumerate(batches):
            self._multiply(plan, batch, f"products{number}")
        if plan.quadratures:
            self._project(plan.quadratures)
        if self.basis is None:
            self._combine(plan, _rows_of("out", first, plan.outputs))
            return self
        # As `out` might overlap `x`, its numbers would be stored singly, which stalls the integrator's vector loads.
        self._allocate("results", len(plan.outputs))
        self._combine(plan, _rows_of("results", 0, plan.outputs))
        self.lines += [f"for q in range({len(plan.outputs)} * M):", f"    out[{first} * M + q] = results[q]"]
        return self

    def _allocate(self, name: str, rows: int) -> None:
        if self.basis is None:
            self.lines.append(f"{name} = shifted(doubles(context.model.scratch), {self.term_rows} * M)")
            self.term_rows += -(-rows // _LANES[-1]) * _LANES[-1]  # keeps every block aligned
        else:
            self.lines.append(f"{name} = stack_doubles({rows * self.basis.size})")

    def _combine(self, plan: Plan, targets: Mapping[str, sp.Expr]) -> None:
        """Assign linear combinations of rows, term by term."""
        parts = {target: plan.split_constant(combination) for target, combination in targets.items()}
        self.loop({target: rest for target, (_, rest) in parts.items()}, self.rows, "M")
        for target, (constant, _) in parts.items():
            if constant != 0:
                self.lines.append(f"{target.format(0)} += {to_code(constant, self.names)}")

    def _multiply(self, plan: Plan, batch: list[Product], name: str) -> None:
        lanes = _lanes_for(len(batch))
        if self.basis is None and lanes <= 2:
            self._multiply_mirrored(plan, batch, name)
            return
        self._combine(plan, _operands(batch, lanes, f"{lanes} * {{}}"))
        self._allocate(name, lanes)
        table = _table_arguments("all_groups") if self.basis is None else ""
        self.lines.append(f"multiply{lanes}(left, right, {name}, {table})")
        for lane, product in enumerate(batch):
            self.rows[product.row] = f"{name}[{lanes} * {{}} + {lane}]"

    def _multiply_mirrored(self, plan: Plan, batch: list[Product], name: str) -> None:
        """Put the mirror images of two products into the other two of four lanes. Then half the triples suffice."""
        self.lines.append("mirror = integers(context.tables.mirror)")
        self._combine(plan, _operands(batch, 2, "4 * {}") | _operands(batch, 2, "4 * mirror[{}] + 2"))
        self._allocate(name, 4)
        self.lines.append(f"multiply4(left, right, {name}, {_table_arguments('half_groups')})")
        for lane, product in enumerate(batch):
            self.rows[product.row] = f"0.5 * ({name}[4 * {{0}} + {lane}] + {name}[4 * mirror[{{0}}] + {2 + lane}])"

    def node_loop(self, targets: Mapping[str, sp.Expr]) -> None:
        """Assign each expression to its target at each quadrature node. The states there go into `values`."""
        self.lines += [
            "Q = max(context.tables.node_count, 1)",
            f"values = shifted(doubles(context.model.scratch), {self.term_rows} * M)",
            "p_nodes = doubles(context.tables.parameter_nodes)",
        ]
        sources = {name: f"p_nodes[{row} * Q + q]" for row, name in enumerate(self.symbols.parameters)}
        for state in _used(self.symbols.states, targets.values()):
            row = self.symbols.states.index(state)
            self.lines.append(f"to_nodes(context, shifted(x, {row} * M), shifted(values, {self.node_rows} * Q))")
            sources[state] = f"values[{self.node_rows} * Q + q]"
            self.node_rows += 1
        self.point_loop(targets, sources, "Q")

    def _project(self, terms: Mapping[sp.Expr, sp.Symbol]) -> None:
        self._allocate("projected", len(terms))
        self.node_rows = len(terms)
        self.node_loop({f"values[{row} * Q + {{}}]": term for row, term in enumerate(terms)})
        self.lines += [
            f"for m in range({len(terms)}):",
            "    from_nodes(context, shifted(values, m * Q), shifted(projected, m * M))",
        ]
        self.rows |= {name: f"projected[{row} * M + {{}}]" for row, name in enumerate(terms.values())}


def without_unwrapping(value: sp.Expr) -> sp.Expr:
    return value.args[0] if isinstance(value, Unwrapped) else value


def _used(candidates: Iterable[sp.Symbol], expressions: Iterable[sp.Expr]) -> list[sp.Symbol]:
    present = set().union(*(expression.free_symbols for expression in expressions))
    return [symbol for symbol in candidates if symbol in present]


def compile_function(
    bodies: Sequence[list[str]], helpers: Mapping[str, object] = {}, variant: object = None
) -> Callable[..., None]:
    """Return a function for `call_expressions` that runs all `bodies`.

    A `variant` names the basis that the `helpers` serve. With one, the compiler takes the time to unroll the loops.
    """
    scope: dict[str, Any] = {"__name__": __name__, **namespace(JIT_ENABLED), **helpers}
    scope.update(doubles=doubles, integers=integers, shifted=shifted, stack_doubles=stack_doubles)
    scope.update(to_nodes=to_nodes, from_nodes=from_nodes)

    def define(lines: list[str], decorator: Callable[..., Any], **options: Any) -> str:
        name = f"model_{digest(lines, variant)}"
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
    options = {} if variant is None else UNROLLED
    return scope[define(body, addressed, **options)]
