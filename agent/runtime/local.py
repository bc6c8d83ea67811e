"""The socket at which `fairhop status --local` finds the agents of this host. Linux only.

It is abstract, so it needs no folder and is seen in just the network namespace that the agent
routes for. Whoever connects is sent one JSON document, and nothing is read.
"""

import asyncio
import json
import os
import socket
import struct
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

NAME = "fairhop-agent/"  # and a random word
VERSION = 1
PATIENCE_S = 5.0  # for a reader

_CREDENTIALS = struct.Struct("3i")  # process, user, group


@asynccontextmanager
async def serving(describe: Callable[[], list[dict[str, Any]]]) -> AsyncIterator[None]:
    def answer(_: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("socket")
        credentials = peer.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
        _, user, _ = _CREDENTIALS.unpack(credentials)
        if user in (0, os.geteuid()):
            writer.write(json.dumps({"version": VERSION, "nodes": describe()}).encode())
        writer.close()
        asyncio.get_running_loop().call_later(PATIENCE_S, writer.transport.abort)

    if sys.platform != "linux":
        yield
        return
    sock = socket.socket(socket.AF_UNIX)
    sock.bind(f"\0{NAME}{os.urandom(8).hex()}")
    server = await asyncio.start_unix_server(answer, sock=sock)
    try:
        yield
    finally:
        server.close()
