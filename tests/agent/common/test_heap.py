import asyncio
import gc
import sys

from agent.common import heap


async def test_dead_tuples_are_given_back(monkeypatch):
    monkeypatch.setattr(heap, "CHECK_S", 0.01)
    gc.collect()
    gc.disable()  # as good as in an agent, whose objects die without cycles
    tidying = asyncio.create_task(heap.keep_flat())
    try:
        await asyncio.sleep(0)
        before = sys.getallocatedblocks()
        for size in [*range(1, 20)] * 2000:
            tuple(k for k in range(size))
        assert sys.getallocatedblocks() > before + 20_000
        await asyncio.sleep(10 * heap.CHECK_S)  # timers ring in order, however slow the host
        assert sys.getallocatedblocks() < before + 2_000
    finally:
        tidying.cancel()
        gc.enable()
