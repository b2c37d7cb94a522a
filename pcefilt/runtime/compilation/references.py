"""Named tuples passed by reference.

Numba passes a tuple as all the fields of all its members. For a tuple of many arrays, that code takes longer to compile
than the arithmetic.
"""

from __future__ import annotations

from typing import Any, TypeVar

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from pcefilt.runtime.compilation.cache import digest
from pcefilt.runtime.compilation.decorators import compiled_as
from pcefilt.runtime.compilation.numba_internals import forward_members
from pcefilt.runtime.compilation.pointers import stack_slot

Members = TypeVar("Members")


class Reference(types.Type):
    def __init__(self, target: types.BaseNamedTuple) -> None:
        self.target = target
        super().__init__(f"Reference({target}, {target.fields})")

    @property
    def mangling_args(self) -> tuple[str, tuple[()]]:
        """A short name for the symbols of machine code. The full one runs to thousands of characters."""
        return f"Reference{digest(self.name)}", ()


register_model(Reference)(models.OpaqueModel)
forward_members(Reference)


def _emit_reference(target: Any, builder: ir.IRBuilder, signature: Any, values: list[ir.Value]) -> ir.Value:
    slot = stack_slot(builder, values[0].type)
    builder.store(values[0], slot)
    return builder.bitcast(slot, target.get_value_type(signature.return_type))


@compiled_as(lambda members: Reference(members)(members), _emit_reference)
def by_reference(members: Members) -> Members:
    """Return a stand-in for a named tuple that is an argument of the calling kernel. It must not outlive that call."""
    return members
