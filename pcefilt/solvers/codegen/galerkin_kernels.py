"""Writes the kernels that take expansions, from the `Plan` of their expressions.

In the source, ``x`` has the coefficients of the states and ``p`` those of the parameters, in rows of M terms.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache

import sympy as sp

from pcefilt.algebra.polynomials.basis import Basis
from pcefilt.modelling.source_code import to_code
from pcefilt.solvers.codegen.galerkin_plan import Plan, Product
from pcefilt.solvers.codegen.kernels import Kernel, Symbols, Writer, cut_into_functions, used_symbols
from pcefilt.solvers.codegen.triple_tables import triple_table
from pcefilt.solvers.codegen.unrolled_product import unrolled_product
from pcefilt.solvers.stepping.context import call_action, call_product
from pcefilt.solvers.stepping.nodes import from_nodes, to_nodes

_UNROLLED_LANES = (1, 2, 4, 8)
_MOST_UNROLLED_TRIPLES = 500  # beyond this, straight-line code compiles slowly and outgrows the instruction cache
_MOST_UNROLLED_ROWS = 12

_HELPERS = {"to_nodes": to_nodes, "from_nodes": from_nodes, "call_product": call_product, "call_action": call_action}


@lru_cache(maxsize=256)
def galerkin_kernel(
    expressions: tuple[sp.Expr, ...], symbols: Symbols, basis: Basis | None = None, *, are_rates: bool = False
) -> Kernel:
    """Return a kernel for the coefficients of `expressions`. It serves any basis, or is unrolled for a small one."""
    if basis is not None and len(expressions) <= _MOST_UNROLLED_ROWS:
        plan = Plan(expressions, symbols.unknowns)
        batch_count = sum(len(_batches(level)) for level in plan.levels)
        if max(batch_count, 1) * (len(triple_table(basis)[1]) + basis.size) <= _MOST_UNROLLED_TRIPLES:
            unrolled = _UnrolledWriter(expressions, symbols, are_rates, str(basis.size))
            unrolled.write(plan, 0)
            products = {f"multiply{lanes}": unrolled_product(lanes, basis) for lanes in _UNROLLED_LANES}
            return Kernel([unrolled], _HELPERS | products, (basis.families, basis.indices.tolist()))
    writers = []
    for first, part in cut_into_functions(expressions):
        writer = _GalerkinWriter(part, symbols, are_rates)
        writer.write(Plan(part, symbols.unknowns), first)
        writers.append(writer)
    return Kernel(writers, _HELPERS)


@lru_cache(maxsize=256)
def node_kernel(expressions: tuple[sp.Expr, ...], symbols: Symbols) -> Kernel:
    """Return a kernel that evaluates `expressions` of an expansion at its quadrature nodes, or once if it has none."""
    writers = []
    for first, part in cut_into_functions(expressions):
        writer = _GalerkinWriter(part, symbols, are_rates=True)
        writer.node_loop({f"out[{row} * Q + {{}}]": value for row, value in enumerate(part, first)})
        writers.append(writer)
    return Kernel(writers, _HELPERS)


def _rows_of(array: str, first: int, expressions: Iterable[sp.Expr]) -> dict[str, sp.Expr]:
    """Return the `expressions` by the code for their rows of an `array`, from the `first` on, at the term ``{}``."""
    return {f"{array}[{row} * M + {{}}]": expression for row, expression in enumerate(expressions, first)}


class _GalerkinWriter(Writer):
    """Writes a function for any basis. Its rows are in the scratch memory, and `stepping.products` multiplies them."""

    def __init__(
        self, expressions: Sequence[sp.Expr], symbols: Symbols, are_rates: bool, width: str = "context.width"
    ) -> None:
        super().__init__(expressions, symbols, are_rates, width)
        self.lines.append("scratch = doubles(context.model.scratch)")
        self.coefficients: dict[sp.Expr, str] = {}  # the code for each row at the term "{}"
        self._pointers: dict[sp.Expr, str] = {}  # the code for the start of each row
        self._locate(symbols.states, "x", 0)
        self._locate(symbols.parameters, "p", 0)

    def write(self, plan: Plan, first: int) -> None:
        """Write the outputs of a `plan` into the rows of ``out``, from the `first` on."""
        for level in plan.levels:
            self._multiply(plan, level)
            self.product_count += len(level)
        if plan.quadratures:
            self._project(plan.quadratures)
        self._write_outputs(plan, first)

    def _write_outputs(self, plan: Plan, first: int) -> None:
        self._combine(plan, _rows_of("out", first, plan.outputs))

    def _locate(self, rows: Iterable[sp.Expr], array: str, first: int) -> None:
        """Note that these `rows` are in an `array`, from its row `first` on."""
        for number, row in enumerate(rows, first):
            self._pointers[row] = f"shifted({array}, {number} * M)"
            if row.is_Symbol:
                self.coefficients[row] = f"{array}[{number} * M + {{}}]"

    def _allocate(self, rows: Sequence[sp.Expr]) -> int:
        """Give these `rows` a place in the scratch memory, and return the number of the first."""
        first = self.term_rows
        self.term_rows += len(rows)
        self._locate(rows, "scratch", first)
        return first

    def _combine(self, plan: Plan, targets: Mapping[str, sp.Expr]) -> None:
        """Assign linear combinations of rows, term by term."""
        parts = {target: plan.split_constant(combination) for target, combination in targets.items()}
        self.loop({target: rest for target, (_, rest) in parts.items()}, self.coefficients, "M")
        for target, (constant, _) in parts.items():
            if constant != 0:
                self.lines.append(f"{target.format(0)} += {to_code(constant, self.names)}")

    def _multiply(self, plan: Plan, level: list[Product]) -> None:
        """Write some products that do not depend on each other."""
        factors = dict.fromkeys(factor for product in level for factor in (product.left, product.right))
        combinations = [factor for factor in factors if factor not in self._pointers]
        if combinations:
            self._combine(plan, _rows_of("scratch", self._allocate(combinations), combinations))
        for product in level:
            row = self._allocate([product.row])
            # A factor made of parameters goes on the left, where it is looked at for terms that are zero.
            left, right = sorted([product.left, product.right], key=self._has_states_or_products)
            arguments = f"context, {self._pointers[left]}, {self._pointers[right]}, {row}"
            self.lines.append(f"call_product(context.products.multiply, ({arguments}))")
        self.lines.append("call_action(context.products.finish, (context,))")
        self.reads_triple_tables = True

    def _has_states_or_products(self, factor: sp.Expr) -> bool:
        return any(symbol in self.coefficients for symbol in factor.free_symbols - set(self.symbols.parameters))

    def node_loop(self, targets: Mapping[str, sp.Expr]) -> None:
        """Assign each expression to its target at each of the Q quadrature nodes. The states go into ``values``."""
        self.lines += [
            "Q = max(context.tables.node_count, 1)",
            f"values = shifted(scratch, {self.term_rows} * M)",
            "p_nodes = doubles(context.tables.parameter_nodes)",
        ]
        sources = {name: f"p_nodes[{row} * Q + q]" for row, name in enumerate(self.symbols.parameters)}
        for state in used_symbols(self.symbols.states, targets.values()):
            self.lines.append(f"to_nodes(context, {self._pointers[state]}, shifted(values, {self.node_rows} * Q))")
            sources[state] = f"values[{self.node_rows} * Q + q]"
            self.node_rows += 1
        self.point_loop(targets, sources, "Q")

    def _project(self, terms: Mapping[sp.Expr, sp.Symbol]) -> None:
        """Write the quadrature of the `terms` that are no polynomials, each into its row."""
        first = self._allocate(list(terms.values()))
        self.node_rows = len(terms)
        self.node_loop({f"values[{row} * Q + {{}}]": term for row, term in enumerate(terms)})
        self.lines += [
            f"for m in range({len(terms)}):",
            f"    from_nodes(context, shifted(values, m * Q), shifted(scratch, ({first} + m) * M))",
        ]


def _batches(level: list[Product]) -> list[list[Product]]:
    """Cut some products into groups that fit the widest vector."""
    size = _UNROLLED_LANES[-1]
    return [level[first : first + size] for first in range(0, len(level), size)]


class _UnrolledWriter(_GalerkinWriter):
    """Writes a function for one small basis. Its rows are on the stack, so the compiler can keep them in registers."""

    def _on_stack(self, rows: int) -> str:
        name = f"rows{len(self.lines)}"
        self.lines.append(f"{name} = stack_doubles({rows * int(self.width)})")
        return name

    def _multiply(self, plan: Plan, level: list[Product]) -> None:
        for batch in _batches(level):
            lanes = next(count for count in _UNROLLED_LANES if count >= len(batch))
            left, right, results = (self._on_stack(lanes) for _ in range(3))
            in_lanes = [batch[lane % len(batch)] for lane in range(lanes)]  # A spare lane repeats a product.
            places = [f"[{lanes} * {{}} + {lane}]" for lane in range(lanes)]
            lefts = {left + place: product.left for place, product in zip(places, in_lanes, strict=True)}
            rights = {right + place: product.right for place, product in zip(places, in_lanes, strict=True)}
            self._combine(plan, lefts | rights)
            self.lines.append(f"multiply{lanes}({left}, {right}, {results})")
            self.coefficients |= {product.row: results + place for place, product in zip(places, batch, strict=False)}

    def _write_outputs(self, plan: Plan, first: int) -> None:
        # As `out` might overlap `x`, its numbers would be stored singly, which stalls the integrator's vector loads.
        results = self._on_stack(len(plan.outputs))
        self._combine(plan, _rows_of(results, 0, plan.outputs))
        self.lines += [f"for q in range({len(plan.outputs)} * M):", f"    out[{first} * M + q] = {results}[q]"]
