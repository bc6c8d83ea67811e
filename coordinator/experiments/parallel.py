"""Runs one job for each seed, on every core.

Workers are new interpreters, and are ended by SIGKILL. So nothing that the caller has installed,
such as a signal handler or a thread that holds a lock, can keep one alive.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from agent.common.errors import FairhopError

Result = TypeVar("Result")

_AHEAD = 64  # jobs queued for each worker, so that one slow seed does not idle the others


@contextmanager
def running(
    job: Callable[[int], Result], seeds: Sequence[int], jobs: int | None = None
) -> Iterator[Iterator[Result]]:
    """The results in order, worked out on `jobs` processes or else on one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(jobs or cores or 1, len(seeds))
    if workers <= 1:
        yield map(job, seeds)
        return
    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _watch_parent) as pool:
        try:
            yield _in_order(pool, job, seeds, workers * _AHEAD)
        except BrokenExecutor:
            raise FairhopError("a worker process was killed, perhaps for want of memory") from None
        finally:
            for worker in set(multiprocessing.active_children()) - others:
                worker.kill()


def _in_order(
    pool: Executor, job: Callable[[int], Result], seeds: Sequence[int], ahead: int
) -> Iterator[Result]:
    queued: deque[Future[Result]] = deque()
    for seed in seeds:
        # A new worker inherits this mask: Ctrl-C reaches it too, and is for the parent to act on.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        try:
            queued.append(pool.submit(job, seed))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        if len(queued) > ahead:
            yield queued.popleft().result()
    while queued:
        yield queued.popleft().result()


def _watch_parent() -> None:
    def end_with_it() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=end_with_it, daemon=True).start()
