"""Runs one job for each seed, on every core."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

Result = TypeVar("Result")


@contextmanager
def running(
    job: Callable[[int], Result], seeds: Sequence[int], jobs: int | None = None
) -> Iterator[Iterator[Result]]:
    """The results in order, worked out on `jobs` processes or else on one for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # Ctrl-C reaches the workers too, and is for the parent to act on.
    with multiprocessing.Pool(
        min(jobs or cores or 1, len(seeds)), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    ) as pool:
        yield pool.imap(job, seeds)
