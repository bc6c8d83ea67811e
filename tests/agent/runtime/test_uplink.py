"""The channel between an agent and the coordinator. `test_bootstrap.py` has what they say on it."""

import asyncio
import gc
import socket
import tracemalloc

from agent.common.keys import Keyring
from agent.runtime.uplink.messages import Join
from agent.runtime.uplink.stream import Stream


async def test_messages_that_have_been_read_leave_nothing_in_memory():
    with socket.create_server(("127.0.0.1", 0)) as server:
        ends = socket.create_connection(server.getsockname()), server.accept()[0]
    up, down = [Stream(*await asyncio.open_connection(sock=end), Keyring(None)) for end in ends]
    await asyncio.gather(up.greet(as_agent=True), down.greet(as_agent=False))
    tracemalloc.start()
    try:
        for port in range(1, 2001):
            up.send(Join(id="a", address=f"192.0.2.1:{port}"))
            await down.receive()
        gc.collect()
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        up.close()
        down.close()
    assert kept < 50_000  # the addresses alone would be 120 kB
