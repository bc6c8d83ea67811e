import multiprocessing
import os
import signal
import time

import pytest

from agent.common.errors import FairhopError
from coordinator.experiments.parallel import running


def test_results_come_in_the_order_of_their_seeds():
    with running(abs, range(-300, 0), 2) as results:
        assert list(results) == list(range(300, 0, -1))


@pytest.mark.timeout(60)
@pytest.mark.parametrize("handler", [signal.SIG_IGN, lambda *_: None], ids=["ignored", "handled"])
def test_busy_workers_end_whatever_the_parent_does_with_sigterm(handler):
    before = signal.signal(signal.SIGTERM, handler)
    try:
        with running(time.sleep, [0, 600, 600, 600], 2) as results:
            next(results)
            workers = multiprocessing.active_children()
    finally:
        signal.signal(signal.SIGTERM, before)
    assert workers
    assert not any(worker.is_alive() for worker in workers)


def test_a_worker_that_dies_is_an_error_and_not_a_hang():
    with pytest.raises(FairhopError, match="was killed"), running(os._exit, [1, 1], 2) as results:
        list(results)
