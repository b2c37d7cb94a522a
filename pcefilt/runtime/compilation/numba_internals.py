"""What pcefilt uses of numba's private API, besides `pipeline`. Any release of numba may change it.

The disk cache and `pipeline` only save time, so without them the work goes on. For the rest there is no substitute,
and the error says which numba to install.
"""

from __future__ import annotations

import contextlib
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numba
from llvmlite import ir
from numba.extending import infer_getattr, lower_getattr_generic

from pcefilt.runtime.compilation.cache import Entries
from pcefilt.runtime.errors import PcefiltError
from pcefilt.runtime.garbage import without_collection
from pcefilt.runtime.interrupts import aside

_REMEDY = "Upgrade pcefilt, or install a numba that it was tested with: pip install 'numba>=0.61,<0.69'."


@contextlib.contextmanager
def _needed_for(purpose: str, *, optional: bool = False) -> Iterator[None]:
    """Turn a missing part of numba into an error that names the `purpose`, or a warning if that is `optional`."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        lack = f"numba {numba.__version__} lacks what pcefilt needs for {purpose} ({error})."
        if not optional:
            raise PcefiltError(f"{lack} {_REMEDY}") from error
        warnings.warn(f"{lack} Answers are the same, but come later. {_REMEDY}", RuntimeWarning, stacklevel=1)


def jit(function: Callable[..., Any], python_form: Callable[..., Any] | None, **options: Any) -> Any:
    """Call `numba.njit`. Python calls the `python_form`, if there is one, so that no entry for it need be compiled."""
    with _needed_for("compiling"):
        dispatcher = numba.njit(no_cfunc_wrapper=True, no_cpython_wrapper=bool(python_form), **options)(function)
        if python_form:  # the dispatcher's own call would jump to the missing entry, and crash
            kind: Any = type(dispatcher)
            dispatcher.__class__ = type(kind)(kind.__name__, (kind,), {"__call__": staticmethod(python_form)})
    _compile_aside(dispatcher)
    return dispatcher


def _compile_aside(dispatcher: Any) -> None:
    """Make `dispatcher` compile on a helper thread, as a Ctrl-C that lands in one of LLVM's callbacks is lost."""
    with contextlib.suppress(ImportError, AttributeError):
        from numba.core.compiler_lock import global_compiler_lock

        compile_here = dispatcher.compile
        holds_lock = global_compiler_lock.is_locked

        def compile_anywhere(signature: Any) -> Any:
            if holds_lock() and threading.current_thread() is threading.main_thread():  # a helper would wait for ever
                return compile_here(signature)
            with without_collection():
                return aside(compile_here, signature)

        dispatcher.compile = compile_anywhere


def cache_on_disk(dispatcher: Any) -> None:
    """Make `dispatcher` keep its machine code in `Entries`. An entry that cannot be read or written is a miss."""
    with _needed_for("its disk cache", optional=True):
        from numba.core.caching import NullCache
        from numba.core.compiler import CompileResult
        from numba.core.serialize import dumps

        entries = Entries(dispatcher.py_func)
        rebuild = CompileResult._rebuild
        flatten = CompileResult._reduce

        class DiskCache(NullCache):
            def load_overload(self, signature: Any, target: Any) -> Any:
                with contextlib.suppress(Exception):  # unpickling can raise anything
                    target.refresh()
                    return rebuild(target, *pickle.loads(entries.read(signature, target.codegen().magic_tuple())))

            def save_overload(self, signature: Any, result: Any) -> None:
                with _needed_for("its disk cache", optional=True), contextlib.suppress(OSError):
                    if not result.library.has_dynamic_globals:
                        entries.write(signature, result.codegen.magic_tuple(), dumps(flatten(result)))

        dispatcher._cache = DiskCache()


def _compilers() -> list[dict[str, Any]]:
    with _needed_for("its quick compiler", optional=True):
        from pcefilt.runtime.compilation.pipeline.passes import DraftCompiler, KernelCompiler, UnrollingCompiler

        return [{"pipeline_class": compiler} for compiler in (KernelCompiler, UnrollingCompiler, DraftCompiler)]
    return [{}, {}, {}]


AS_KERNEL, UNROLLED, AS_DRAFT = _compilers()
"""The options that choose each of the compilers in `pipeline.passes`."""

WITHOUT_ARRAYS = {"_nrt": False}
"""Options for a function that allocates nothing, and so needs no reference counting."""


@lru_cache(maxsize=1024)
def machine_address(dispatcher: Any, signature: Any) -> int:
    """Compile `dispatcher` for `signature`, and return the address of its machine code."""
    if signature.args not in dispatcher.overloads:
        dispatcher.compile(signature)
    with _needed_for("calls by address"):
        result = dispatcher.overloads[signature.args]
        return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


def emit_call(target: Any, builder: ir.IRBuilder, signature: Any, address: ir.Value, values: Sequence[ir.Value]) -> Any:
    """Call the function at a `machine_address`, and pass on its exception."""
    with _needed_for("calls by address"):
        convention = target.call_conv
        returned = signature.return_type
        function = builder.inttoptr(address, convention.get_function_type(returned, signature.args).as_pointer())
        status, result = convention.call_function(builder, function, returned, signature.args, values)
        with builder.if_then(status.is_error, likely=False):
            convention.return_status_propagate(builder, status)
        return result


def emit_python_call(target: Any, builder: ir.IRBuilder, address: ir.Value) -> None:
    """Call the Python object at `address` without arguments, with or without the GIL, and pass on its exception."""
    with _needed_for("calls into Python"):
        python = target.get_python_api(builder)
        lock = python.gil_ensure()
        result = python.call_function_objargs(builder.inttoptr(address, python.pyobj), [])
        python.decref(result)  # which passes over a null
        python.gil_release(lock)
        with builder.if_then(builder.icmp_unsigned("==", result, result.type(None)), likely=False):
            target.call_conv.return_exc(builder)


def emit_signal_check(target: Any, builder: ir.IRBuilder) -> None:
    """Run the handlers of pending signals, with or without the GIL at hand, and pass on their exception."""
    with _needed_for("calls into Python"):
        from numba.core.cgutils import get_or_insert_function

        python = target.get_python_api(builder)
        kind = ir.FunctionType(ir.IntType(32), [])
        state = python.gil_ensure()
        status = builder.call(get_or_insert_function(builder.module, kind, "PyErr_CheckSignals"), [])
        python.gil_release(state)
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            target.call_conv.return_exc(builder)


def forward_members(kind: type) -> None:
    """Let a value of the numba type `kind`, which points to a named tuple of type ``target``, read its members."""
    with _needed_for("passing tuples by reference"):
        from numba.core.imputils import impl_ret_borrowed
        from numba.core.typing.templates import AttributeTemplate

    @infer_getattr
    class MemberTypes(AttributeTemplate):
        key = kind

        def generic_resolve(self, reference: Any, name: str) -> Any:
            return reference.target[reference.target.fields.index(name)]

    @lower_getattr_generic(kind)
    def load_member(target: Any, builder: ir.IRBuilder, reference: Any, address: ir.Value, name: str) -> Any:
        place = reference.target.fields.index(name)
        index = ir.IntType(32)
        members = builder.bitcast(address, target.get_value_type(reference.target).as_pointer())
        member = builder.load(builder.gep(members, [index(0), index(place)], inbounds=True))
        return impl_ret_borrowed(target, builder, reference.target[place], member)


@contextlib.contextmanager
def on_compilation(notify: Callable[[], None]) -> Iterator[None]:
    """Call `notify` whenever numba starts to compile a function."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, AttributeError):  # a notice is not worth a failure
            from numba.core import event

            class Listener(event.Listener):
                def on_start(self, _: object) -> None:
                    notify()

                def on_end(self, _: object) -> None:
                    """The end is of no interest."""

            stack.enter_context(event.install_listener("numba:compile", Listener()))
        yield
