"""Keeping a daemon's heap flat.

CPython keeps up to 2,000 dead tuples of each small size, until a full collection. An agent leaves
almost no cycles, so none would ever run, and over hours those lists would take a megabyte or more.
"""

import asyncio
import gc
import sys

CHECK_S = 10.0
GROWTH = 1.002  # a share of the heap, since a collection takes longer with many nodes in a process


async def keep_flat() -> None:
    blocks = sys.getallocatedblocks()
    while True:
        await asyncio.sleep(CHECK_S)
        if sys.getallocatedblocks() > GROWTH * blocks:
            gc.collect()
            blocks = sys.getallocatedblocks()
