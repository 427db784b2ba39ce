"""Run independent jobs on every core, or on the user's executor."""

from __future__ import annotations

import multiprocessing
import queue
import sys
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import partial
from typing import Any, TypeAlias

from longcov._errors import ModelError
from longcov._options import thread_count
from longcov._process import progress

#: Takes no arguments, pickles, and returns a list of results.
Job: TypeAlias = Callable[[], list[Any]]

# A process takes about this long to start, so less work than this stays in the caller's.
_WORTH_A_PROCESS = 1.5
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def run_batches(
    job: Callable[[Any], list[Any]],
    items: Any,
    batches: Iterable[range],
    executor: Executor | None,
    threads: int | None,
    label: str,
) -> list[Any]:
    """Call `job` on each batch of `items`, and return a result for each item."""
    jobs = [partial(job, items[at.start : at.stop]) for at in batches]
    return run_jobs(jobs, len(items), executor, threads, label)


def run_jobs(
    jobs: Sequence[Job], count: int, executor: Executor | None, threads: int | None, label: str
) -> list[Any]:
    """Return the `count` results of all the jobs, in order."""
    if executor is not None and not hasattr(executor, "submit"):
        raise ModelError(f"executor must be a concurrent.futures executor, not {executor!r}.")
    done: dict[int, list[Any]] = {}
    finished = _on_cores(jobs, thread_count(threads)) if executor is None else _on(executor, jobs)

    def results() -> Iterator[Any]:
        for number, own in finished:
            done[number] = own
            yield from own

    deque(progress(results(), count, label), maxlen=0)
    return [each for number in range(len(jobs)) for each in done[number]]


def pieces(count: int, most: int) -> Iterator[range]:
    """Cut `count` items into jobs. The cuts depend on nothing else, so results do not either."""
    return cut(count, min(most, 1 + count // 24))


def cut(count: int, size: int) -> Iterator[range]:
    """Cut `count` items into batches of one size, and what is left."""
    return (range(first, min(first + size, count)) for first in range(0, count, size))


class _Submitted:
    """Jobs that an executor has. Callbacks suit every kind of future, which waiting does not."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self.futures: dict[int, Future[Any]] = {}
        self.ready: queue.SimpleQueue[int] = queue.SimpleQueue()

    def add(self, number: int, job: Job) -> None:
        self.futures[number] = self._executor.submit(job)
        self.futures[number].add_done_callback(lambda _: self.ready.put(number))


def _on(executor: Executor, jobs: Sequence[Job]) -> Iterator[tuple[int, list[Any]]]:
    submitted = _Submitted(executor)
    try:
        for number, job in enumerate(jobs):
            submitted.add(number, job)
        while submitted.futures:
            number = submitted.ready.get()
            yield number, submitted.futures.pop(number).result()
    finally:
        for future in submitted.futures.values():
            future.cancel()


def _on_cores(jobs: Sequence[Job], cores: int) -> Iterator[tuple[int, list[Any]]]:
    """Work in this process, and call in others once it is clear that they will pay."""
    waiting, start = deque(enumerate(jobs)), time.perf_counter()
    alone = cores == 1 or multiprocessing.current_process().daemon
    while waiting:
        number, job = waiting.popleft()
        yield number, job()
        left = (time.perf_counter() - start) / (number + 1) * len(waiting)
        if not alone and left > _WORTH_A_PROCESS and len(waiting) > 1:
            yield from _with_helpers(waiting, min(cores, len(waiting)) - 1)


def _with_helpers(waiting: deque[tuple[int, Job]], helpers: int) -> Iterator[tuple[int, list[Any]]]:
    # Python holds one lock for most of a small fit, so threads would take turns. Unlike the
    # standard pool, loky's neither forks nor runs the user's script again, and it pickles lambdas.
    from loky import ProcessPoolExecutor

    if sys.platform == "win32":
        helpers = min(helpers, 60)  # It can wait on hardly more handles at once.
    pool = ProcessPoolExecutor(helpers, env=_ONE_THREAD)
    submitted, lent = _Submitted(pool), dict[int, Job]()
    try:
        while waiting or lent:
            while len(waiting) > 1 and len(lent) < 2 * helpers:
                number, job = waiting.popleft()
                try:
                    submitted.add(number, job)
                except (OSError, RuntimeError):  # No process could start, or one has died.
                    waiting.appendleft((number, job))
                    helpers = 0
                else:
                    lent[number] = job
            if submitted.ready.empty():
                # With nothing left waiting, it is quicker to race a helper than to wait for it.
                number, job = waiting.popleft() if waiting else lent.popitem()
                yield number, job()
            elif (number := submitted.ready.get()) in lent:
                future, job = submitted.futures.pop(number), lent.pop(number)
                yield number, job() if future.exception() else future.result()
    finally:
        # Killing the helpers would need psutil or pgrep, and would hang without both.
        for future in submitted.futures.values():
            future.cancel()
        pool.shutdown(wait=True)
