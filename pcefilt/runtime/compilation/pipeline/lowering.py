"""Writes loops, indexing, arithmetic and calls in a few instructions each, and leaves all else to numba.

Numba's general forms take dozens of instructions for one ``a[i, j]``, which Python must write and LLVM remove again.
"""

from __future__ import annotations

import operator
from collections import defaultdict
from collections.abc import Sequence
from functools import cache, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core import ir as numba_ir
from numba.core.datamodel import default_manager
from numba.core.lowering import Lower
from numba.core.postproc import PostProcessor

_INDEX = ir.IntType(64)
_COMPARISONS = {operator.lt: "<", operator.le: "<=", operator.gt: ">", operator.ge: ">=", operator.eq: "=="}
_OPERATORS = {operator.add, operator.sub, operator.mul, operator.truediv, operator.ne, *_COMPARISONS}
_NUMBERS = (types.int64, types.float64)
_MOST_INLINED_STATEMENTS = 40  # That is about four lines. Inlining longer functions doubles the time of LLVM.


def is_extreme_of_numbers(function: Any, arguments: Sequence[Any]) -> bool:
    """Return whether a call is ``min`` or ``max`` of several plain numbers. Both arguments are numba's types."""
    is_extreme = isinstance(function, types.Function) and function.typing_key in (min, max)
    return is_extreme and len(arguments) > 1 and all(types.unliteral(each) in _NUMBERS for each in arguments)


@cache
def _holds_arrays(kind: Any) -> bool:
    return bool(default_manager[kind].contains_nrt_meminfo())


def _members(kind: Any) -> Sequence[Any]:
    return kind.types if isinstance(kind, types.BaseTuple) else (kind,)


def is_plain_index(container: Any, index: Any) -> bool:
    """Return whether `index` is all integers, and `container` a pointer or a C-ordered array."""
    if config.BOUNDSCHECK or not all(isinstance(member, types.Integer) for member in _members(index)):
        return False
    if type(container) is types.Array:
        return container.layout == "C" and container.aligned and container.ndim > 0
    return isinstance(container, types.CPointer)


def _lenders(value: Any, typemap: Any) -> list[Any] | None:
    """Return the variables whose arrays `value` only refers to, or None if it may make an array or hand one on."""
    if isinstance(value, numba_ir.Arg | numba_ir.Global):
        return []
    if isinstance(value, numba_ir.Var):
        return [value]
    if not isinstance(value, numba_ir.Expr):
        return None
    if value.op == "build_tuple":
        return value.items
    if value.op not in ("getattr", "getitem", "static_getitem"):
        return None
    whole = typemap[value.value.name]
    if isinstance(whole, types.BaseTuple) or not _holds_arrays(whole):
        return [value.value]
    is_indexed_by_array = value.op == "getitem" and _holds_arrays(typemap[value.index.name])
    if isinstance(whole, types.Array) and value.op != "getattr" and not is_indexed_by_array:
        return [value.value]
    return None


def _owners(function: Any, typemap: Any) -> set[str]:
    """Return the variables whose references must be counted. The others view arguments, which the caller keeps."""
    owners = []
    borrowers = defaultdict(list)
    for block in function.blocks.values():
        for assignment in block.find_insts(numba_ir.Assign):
            name = assignment.target.name
            if not _holds_arrays(typemap[name]):
                continue
            lenders = _lenders(assignment.value, typemap)
            if lenders is None:
                owners.append(name)
            for lender in lenders or ():
                borrowers[lender.name].append(name)
    for name in owners:  # The list grows as the loop goes.
        owners += borrowers.pop(name, [])
    return set(owners)


class ShortLowering(Lower):
    """Lowers a function that has no ``try``.

    A `kind` is a type of numba's, and a `variable` a name in its own code. None means that there is no short form.
    """

    context: Any

    def init(self) -> None:
        self._owners = _owners(self.func_ir, self.fndesc.typemap)
        self._uncounted_context = self.context.subtarget(enable_nrt=False)
        if self._owners:
            PostProcessor(self.func_ir).run(emit_dels=True)
            for block in self.blocks.values():
                block.body = [each for each in block.body if not self._is_needless(each)]
        super().init()

    def pre_lower(self) -> None:
        super().pre_lower()
        if not self._is_worth_inlining():
            self.function.attributes.add("noinline")

    def _is_worth_inlining(self) -> bool:
        """Return whether the function is short, and so simple or so often called that its copies repay LLVM's time.

        LLVM vectorises each copy of a loop anew. That pays only for the integrators' loops, which work on pointers.
        """
        blocks = self.blocks.values()
        if sum(len(block.body) for block in blocks) > _MOST_INLINED_STATEMENTS:
            return False
        has_loop = any(list(block.find_exprs("getiter")) for block in blocks)
        has_pointers = any(isinstance(kind, types.CPointer) for kind in self.fndesc.typemap.values())
        return has_pointers or not has_loop

    def _is_needless(self, statement: Any) -> bool:
        return isinstance(statement, numba_ir.Del) and statement.value not in self._owners

    def lower_inst(self, statement: Any) -> None:
        if isinstance(statement, numba_ir.Assign):
            self._assign(statement)
        else:
            super().lower_inst(statement)

    def _assign(self, assignment: Any) -> None:
        """Write an assignment. A variable that only views an argument needs no count of its references."""
        name = assignment.target.name
        kind = self.typeof(name)
        context = self.context
        if name not in self._owners and _holds_arrays(kind):
            self.context = self._uncounted_context
        self.storevar(self.lower_assign(kind, assignment), name)
        self.context = context

    def incref(self, kind: Any, value: ir.Value) -> None:
        if _holds_arrays(kind):
            super().incref(kind, value)

    def decref(self, kind: Any, value: ir.Value) -> None:
        if _holds_arrays(kind):
            super().decref(kind, value)

    def alloca_lltype(self, name: str, kind: ir.Type, datamodel: Any = None) -> ir.Value:
        """Allocate a variable, without the description that a debugger of machine code would want."""
        return cgutils.alloca_once(self.builder, kind, name=name)

    def _value(self, variable: Any, kind: Any) -> ir.Value:
        """Load a variable, and convert it to this `kind`."""
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _field(self, variable: Any, name: str) -> ir.Value:
        """Load one field of the struct in which numba keeps an array or a range."""
        return default_manager[self.typeof(variable.name)].get(self.builder, self.loadvar(variable.name), name)

    def _struct(self, kind: Any, **fields: ir.Value) -> ir.Value:
        model = default_manager[kind]
        struct = model.get_value_type()(None)
        for name, value in fields.items():
            struct = model.set(self.builder, struct, value, name)
        return struct

    def lower_expr(self, kind: Any, expression: Any) -> ir.Value:
        if expression.op in ("getitem", "static_getitem"):
            value = self._item(kind, expression)
        elif expression.op == "getattr":
            value = self._attribute(kind, expression)
        elif expression.op == "getiter" and self.typeof(expression.value.name) == types.range_state64_type:
            value = self._range_iterator(kind, expression.value)
        elif expression.op == "iternext" and self.typeof(expression.value.name) == types.range_iter64_type:
            value = self._next_in_range(kind, expression.value)
        else:
            value = None
        return super().lower_expr(kind, expression) if value is None else value

    def _range_iterator(self, kind: Any, numbers: Any) -> ir.Value:
        counter = cgutils.alloca_once_value(self.builder, self._field(numbers, "start"))
        return self._struct(kind, iter=counter, stop=self._field(numbers, "stop"), step=self._field(numbers, "step"))

    def _next_in_range(self, kind: Any, iterator: Any) -> ir.Value:
        builder = self.builder
        counter = self._field(iterator, "iter")
        stop = self._field(iterator, "stop")
        step = self._field(iterator, "step")
        number = builder.load(counter)
        builder.store(builder.add(number, step, flags=["nsw"]), counter)
        is_rising = builder.icmp_signed(">", step, _INDEX(0))
        is_below = builder.icmp_signed("<", number, stop)
        is_above = builder.icmp_signed(">", number, stop)
        return self._struct(kind, first=number, second=builder.select(is_rising, is_below, is_above))

    def _attribute(self, kind: Any, expression: Any) -> ir.Value | None:
        owner = self.typeof(expression.value.name)
        if type(owner) is types.Array and expression.attr == "shape":
            return self._field(expression.value, "shape")
        is_member = isinstance(owner, types.Record) and owner.aligned and kind == owner.typeof(expression.attr)
        if is_member and not isinstance(kind, types.Array):
            return self._member(kind, expression.value, owner.offset(expression.attr))
        return None

    def _member(self, kind: Any, record: Any, offset: int) -> ir.Value:
        data_type = self.context.get_data_type(kind)
        address = cgutils.get_record_member(self.builder, self.loadvar(record.name), offset, data_type)
        return self.context.unpack_value(self.builder, kind, address)

    def _address(self, container: Any, index: Any) -> ir.Value:
        """Return where ``container[index]`` starts. Indices that are left out count as zero."""
        builder = self.builder
        kind = self.typeof(container.name)
        index_kind = self.typeof(index.name)
        if isinstance(kind, types.CPointer):
            return builder.gep(self.loadvar(container.name), [self._value(index, types.intp)], inbounds=True)
        given = self.loadvar(index.name)
        places = cgutils.unpack_tuple(builder, given) if isinstance(index_kind, types.BaseTuple) else [given]
        lengths = cgutils.unpack_tuple(builder, self._field(container, "shape"))
        offset = None
        for place, place_kind, length in zip(places, _members(index_kind), lengths, strict=False):
            place = self.context.cast(builder, place, place_kind, types.intp)
            if place_kind.signed:
                is_negative = builder.icmp_signed("<", place, _INDEX(0))
                place = builder.select(is_negative, builder.add(place, length), place)
            if offset is not None:
                place = builder.add(builder.mul(offset, length, flags=["nsw"]), place, flags=["nsw"])
            offset = place
        for length in lengths[len(places) :]:
            offset = builder.mul(offset, length, flags=["nsw"])
        return builder.gep(self._field(container, "data"), [offset], inbounds=True)

    def _item(self, kind: Any, expression: Any) -> ir.Value | None:
        container = expression.value
        container_kind = self.typeof(container.name)
        index = expression.index if expression.op == "getitem" else expression.index_var
        if index is None or not is_plain_index(container_kind, self.typeof(index.name)):
            return None
        if kind == container_kind.dtype:
            return self.context.unpack_value(self.builder, kind, self._address(container, index))
        if type(kind) is types.Array and kind.layout == "C":
            return self._view(kind, container, self._address(container, index))
        return None

    def _view(self, kind: Any, array: Any, data: ir.Value) -> ir.Value:
        """Return the part of `array` that starts at `data` and has its last ``kind.ndim`` axes."""
        builder = self.builder
        shape = cgutils.unpack_tuple(builder, self._field(array, "shape"))[-kind.ndim :]
        strides = cgutils.unpack_tuple(builder, self._field(array, "strides"))[-kind.ndim :]
        view = self._struct(
            kind,
            meminfo=self._field(array, "meminfo"),
            nitems=reduce(builder.mul, shape),
            itemsize=self._field(array, "itemsize"),
            data=data,
            shape=cgutils.pack_array(builder, shape),
            strides=cgutils.pack_array(builder, strides),
        )
        self.incref(kind, view)
        return view

    def lower_setitem(self, container: Any, index: Any, value: Any, signature: Any) -> None:
        kind = self.typeof(container.name)
        index_kind = self.typeof(index.name)
        is_number = is_plain_index(kind, index_kind) and kind.dtype in _NUMBERS
        if is_number and len(_members(index_kind)) == getattr(kind, "ndim", 1):
            self.builder.store(self._value(value, kind.dtype), self._address(container, index))
        else:
            super().lower_setitem(container, index, value, signature)

    def lower_binop(self, kind: Any, expression: Any, operation: Any) -> ir.Value:
        signature = self.fndesc.calltypes[expression]
        if not all(types.unliteral(each) in _NUMBERS for each in signature.args):
            return super().lower_binop(kind, expression, operation)
        exponent = getattr(self.typeof(expression.rhs.name), "literal_value", None)
        if operation is operator.pow and isinstance(exponent, int) and exponent > 0:
            value = self._power(self._value(expression.lhs, signature.return_type), exponent)
        elif operation in _OPERATORS:
            operands = list(map(self._value, (expression.lhs, expression.rhs), signature.args))
            value = self.context.get_function(operation, signature)(self.builder, operands)
        else:
            return super().lower_binop(kind, expression, operation)
        return self.context.cast(self.builder, value, signature.return_type, kind)

    def _power(self, base: ir.Value, exponent: int) -> ir.Value:
        """Square and multiply, in the order that numba does."""
        multiply = self.builder.mul if base.type == _INDEX else self.builder.fmul
        factors = []
        while exponent:
            if exponent % 2:
                factors.append(base)
            exponent //= 2
            base = multiply(base, base)
        return reduce(multiply, factors)

    def _lower_call_normal(self, function: Any, call: Any, signature: Any) -> ir.Value:
        if call.kws or call.vararg:
            return super()._lower_call_normal(function, call, signature)
        name = getattr(function, "typing_key", None)
        if is_extreme_of_numbers(function, [self.typeof(each.name) for each in call.args]):
            return self._extreme("<" if name is min else ">", call.args, signature.return_type)
        if name is len and type(signature.args[0]) is types.Array:
            return self.builder.extract_value(self._field(call.args[0], "shape"), 0)
        if name is range and signature.return_type == types.range_state64_type and len(call.args) < 3:
            bounds = [_INDEX(0), *(self._value(each, types.int64) for each in call.args)]
            return self._struct(signature.return_type, start=bounds[-2], stop=bounds[-1], step=_INDEX(1))
        if name is bool and signature.args == (types.boolean,):
            return self._value(call.args[0], types.boolean)
        is_compiled = isinstance(function, types.Dispatcher) and len(call.args) == len(signature.args)
        if is_compiled and not isinstance(signature.return_type, types.Optional):
            return self._call(function.dispatcher.overloads[signature.args], call.args)
        return super()._lower_call_normal(function, call, signature)

    def _extreme(self, order: str, variables: Sequence[Any], kind: Any) -> ir.Value:
        """Return the first value that no later one beats in this `order`. That treats NaN as Python does."""
        compare = self.builder.fcmp_ordered if kind == types.float64 else self.builder.icmp_signed
        best = self._value(variables[0], kind)
        for variable in variables[1:]:
            value = self._value(variable, kind)
            best = self.builder.select(compare(order, value, best), value, best)
        return best

    def _call(self, callee: Any, variables: Sequence[Any]) -> ir.Value:
        """Call a compiled function. It writes any exception where this function's own would go."""
        builder = self.builder
        signature = callee.signature
        function = self.context.declare_function(self.module, callee.fndesc)
        self.library.add_linking_library(callee.library)
        values = list(map(self._value, variables, signature.args))
        arguments = self.context.get_arg_packer(signature.args).as_arguments(builder, values)
        result = cgutils.alloca_once(builder, function.args[0].type.pointee)
        status = builder.call(function, [result, self.function.args[1], *arguments])
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            builder.ret(status)
        return self.context.get_returned_value(builder, signature.return_type, builder.load(result))
