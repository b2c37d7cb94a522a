"""Runs independent calls, in turn or on any `concurrent.futures` executor."""

from __future__ import annotations

import math
import pickle
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache, partial
from queue import SimpleQueue
from typing import Any, TypeVar

from pcefilt.runtime.errors import ModelError
from pcefilt.runtime.progress import progress_bar
from pcefilt.runtime.threads import using_threads

Output = TypeVar("Output")

_MOST_TASKS = 500  # More calls go in batches, as a scheduler spends milliseconds on each task.
_TASK_WORK = 2e7  # A task should take at least this work, about 20 ms, for the same reason.
_EXECUTOR: ContextVar[Executor | None] = ContextVar("executor", default=None)


@contextmanager
def using_executor(executor: Any) -> Iterator[None]:
    """Within this, runs of a model go to `executor`. Nothing that outlives the context holds on to it."""
    token = _EXECUTOR.set(None if executor is None else _as_executor(executor))
    try:
        yield
    finally:
        _EXECUTOR.reset(token)


def current_executor() -> Executor | None:
    """Return the executor that `using_executor` has set, if any."""
    return _EXECUTOR.get()


def task_size(work_each: float) -> int:
    """Return how many items make a task that repays the cost of sending it."""
    return math.ceil(_TASK_WORK / max(work_each, 1.0))


def run_all(function: Callable[..., Output], calls: Iterable[tuple[Any, ...]], executor: Any) -> list[Output]:
    """Return the value of each call as `run_each` does, but raise the first error, such as that of a lost worker."""
    values = []
    for outcome in run_each(function, calls, executor):
        if isinstance(outcome, Exception):
            raise outcome
        values.append(outcome)
    return values


def run_each(
    function: Callable[..., Output],
    calls: Iterable[tuple[Any, ...]],
    executor: Any = None,
    *,
    progress: bool | None = False,
) -> list[Output | Exception]:
    """Return the value of each call, in order. A call that fails leaves its exception in its place.

    `executor` is None, a `concurrent.futures.Executor` or a Dask client. Ctrl-C cancels the calls that have not begun.
    """
    calls = list(calls)
    outcomes = []
    with progress_bar(len(calls), progress, "run") as advance:
        if executor is not None:
            with one_thread():  # some libraries have one limit for all threads, so workers cannot keep it alone
                return _run_on(_as_executor(executor), function, calls, advance)
        for arguments in calls:
            outcomes.append(_outcome(function, *arguments))
            advance(1)
    return outcomes


def _as_executor(executor: Any) -> Executor:
    if not isinstance(executor, type):
        if hasattr(executor, "get_executor"):  # Dask's Client has futures of its own kind
            return executor.get_executor(pure=False)
        if hasattr(executor, "submit"):
            return executor
    raise ModelError(
        f"executor must be one such as concurrent.futures.ProcessPoolExecutor(), or a Dask Client, got {executor!r}."
    )


def _run_on(
    executor: Executor, function: Callable[..., Any], calls: list[tuple[Any, ...]], advance: Callable[[int], object]
) -> list[Any]:
    """Submit the calls in batches, wait for all, and return the value or the exception of each."""
    packed = None if isinstance(executor, ThreadPoolExecutor) else _pack(function)
    size = max(1, math.ceil(len(calls) / _MOST_TASKS))
    batches: dict[Future[Any], int] = {}
    finished: SimpleQueue[Future[Any]] = SimpleQueue()  # as_completed would wait for ever on a cancelled future
    try:
        for first in range(0, len(calls), size):
            batch = calls[first : first + size]
            task = _Parcel(packed, _pack(batch)) if packed else partial(_run_batch, function, batch)
            future = _submit(executor, task)
            batches[future] = len(batch)
            future.add_done_callback(finished.put)
        for _ in batches:
            advance(batches[finished.get()])
    except BaseException:
        for future in batches:
            future.cancel()
        raise
    outcomes: list[Any] = []
    for future, count in batches.items():
        returned = _outcome(future.result)
        if isinstance(returned, Exception):  # The whole batch was lost.
            outcomes += [returned] * count
        elif packed:
            outcomes += [_outcome(pickle.loads, each) for each in returned]
        else:
            outcomes += returned
    return outcomes


def _submit(executor: Executor, task: Callable[[], Any]) -> Future[Any]:
    """Submit a task. A pool that has lost a process refuses it, but the tasks that it finished still count."""
    try:
        return executor.submit(task)
    except BrokenExecutor as error:
        refused: Future[Any] = Future()
        refused.set_exception(error)
        return refused


def _outcome(function: Callable[..., Output], *arguments: Any) -> Output | Exception:
    """Return the value of a call, or the exception that it raises."""
    try:
        return function(*arguments)
    except Exception as error:
        return error


def _run_batch(function: Callable[..., Output], batch: list[tuple[Any, ...]]) -> list[Output | Exception]:
    with one_thread(), using_threads(1), using_executor(None):
        return [_outcome(function, *arguments) for arguments in batch]


def _pack(value: Any) -> bytes:
    """Pickle a value with cloudpickle, which also carries lambdas and what a notebook defines."""
    import cloudpickle

    try:
        return cloudpickle.dumps(value)
    except (pickle.PicklingError, TypeError) as error:
        raise ModelError(
            f"This work cannot be sent between processes: {error}. Open files, locks and executors must stay behind; "
            "or use a ThreadPoolExecutor."
        ) from error


@lru_cache(maxsize=16)
def _unpack_function(packed: bytes) -> Callable[..., Any]:
    """Unpickle a function once in each worker, so that a model is prepared and its kernels are loaded once."""
    return pickle.loads(packed)


@dataclass(frozen=True, repr=False)
class _Parcel:
    """A batch of calls on its way to another process."""

    function: bytes
    batch: bytes

    def __call__(self) -> list[bytes]:
        return list(map(_pack_outcome, _run_batch(_unpack_function(self.function), pickle.loads(self.batch))))


def _pack_outcome(outcome: Any) -> bytes:
    """Pickle each outcome alone, so that one which cannot travel does not spoil its batch."""
    if isinstance(outcome, Exception):
        outcome.add_note("On the worker:\n" + "".join(traceback.format_tb(outcome.__traceback__)))
    try:
        return _pack(outcome)
    except ModelError as error:
        return _pack(error)


@lru_cache(maxsize=1)
def _thread_pools(imported_modules: int) -> Any:
    """Find the libraries that have threads. That takes milliseconds, so it is cached by the number of modules."""
    import scipy.linalg  # noqa: F401  (it has a BLAS of its own, which must be loaded to be limited)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[Any]:
    """Return a context in which BLAS and OpenMP use one thread, so that workers do not compete for cores."""
    return _thread_pools(len(sys.modules)).limit(limits=1)
