import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pcefilt as pf
from pcefilt.runtime import parallel
from pcefilt.runtime.errors import warn_accuracy
from pcefilt.runtime.parallel import run_each
from pcefilt.runtime.warning_capture import recorded_warnings


class Scripted(Executor):
    """Runs `working` calls at once; then leaves the others pending, or raises `refusal`."""

    def __init__(self, working, refusal=None):
        self.working, self.refusal, self.futures = working, refusal, []

    def submit(self, task):
        future = Future()
        if len(self.futures) < self.working:
            future.set_result(task())
        elif self.refusal:
            raise self.refusal
        self.futures.append(future)
        return future


@pytest.mark.parametrize("executor", [None, Scripted(3)])
def test_a_failure_keeps_its_place(executor, capsys):
    first, failed, last = run_each(lambda value: 1 / value, [(1,), (0,), (2,)], executor, progress=True)
    assert (first, type(failed), last) == (1, ZeroDivisionError, 0.5)
    assert "3/3" in capsys.readouterr().err


def test_many_calls_go_in_batches_and_keep_their_order():
    executor = Scripted(1001)
    outcomes = run_each(lambda value: 1 / value, [(value,) for value in range(1001)], executor)
    assert isinstance(outcomes[0], ZeroDivisionError)
    assert outcomes[1:] == [1 / value for value in range(1, 1001)]
    assert len(executor.futures) <= 500


def test_a_broken_pool_keeps_what_it_finished():
    done, lost = run_each(abs, [(-1,), (-2,)], Scripted(1, BrokenProcessPool()))
    assert (done, type(lost)) == (1, BrokenProcessPool)


def test_an_interrupt_cancels_what_is_pending(monkeypatch):
    class Interrupted(parallel.SimpleQueue):
        def get(self):
            raise KeyboardInterrupt

    monkeypatch.setattr(parallel, "SimpleQueue", Interrupted)
    executor = Scripted(1)
    with pytest.raises(KeyboardInterrupt):
        run_each(abs, [(1,)] * 3, executor)
    assert [future.cancelled() for future in executor.futures] == [False, True, True]


def test_work_that_cannot_travel_is_refused():
    with pytest.raises(pf.ModelError, match="cannot be sent"):
        run_each(id, [(threading.Lock(),)], Scripted(1))


def test_workers_use_one_thread_and_restore_the_limit():
    import scipy.linalg  # noqa: F401

    def counts():
        return {pool["num_threads"] for pool in threadpool_info()}

    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        assert run_each(counts, [()] * 6, pool) == [{1}] * 6
        assert counts() == {2}


def test_each_thread_records_its_own_warnings():
    together = threading.Barrier(3, timeout=30)

    def warn(text):
        with recorded_warnings() as messages:
            together.wait()
            warn_accuracy(text)
            together.wait()
        return messages

    with ThreadPoolExecutor(3) as pool:
        assert run_each(warn, [("a",), ("b",), ("a",)], pool) == [["a"], ["b"], ["a"]]
    with pytest.raises(pf.AccuracyWarning):  # the suite's own filter is back
        warn_accuracy("outside")
