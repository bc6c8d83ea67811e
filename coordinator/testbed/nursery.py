"""Starting agent processes fast. `worker.py` is the other side.

Workers are forked from a fresh interpreter rather than from this one, whose threads, sockets and
libraries they would inherit.
"""

import asyncio
import json
import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from agent.common.errors import FairhopError


class Worker:
    """A process that runs one node or several."""

    pid: int

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @property
    def ended(self) -> bool:
        return self._reader.at_eof() or self._reader.exception() is not None

    async def order(self, **order: object) -> None:
        """Send an order, and wait until it is carried out or the process has ended."""
        if self.ended:
            return
        self._writer.write(json.dumps(order, default=str).encode() + b"\n")
        with suppress(ConnectionError):
            if line := await self._reader.readline():
                answer = json.loads(line)
                if "error" in answer:
                    raise FairhopError(f"an agent cannot start: {answer['error']}")
                self.pid = answer["pid"]

    def signal(self, number: signal.Signals) -> None:
        if not self.ended:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    async def kill(self) -> None:
        self.signal(signal.SIGKILL)
        with suppress(ConnectionError):
            await self._reader.read()

    def close(self) -> None:
        self._writer.close()


class Nursery:
    def __init__(self, preload: Sequence[str] = ()) -> None:
        self._workers: set[Worker] = set()
        self._requests, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                # -P: a file in the user's folder must not stand in for one of our modules.
                [sys.executable, "-P", "-m", "coordinator.testbed.worker", *preload],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                start_new_session=True,  # Ctrl-C is for us; the workers' group is signalled as one
            )

    async def fork(self) -> Worker:
        try:
            ours, theirs = socket.socketpair()
            with theirs:
                worker = Worker(*await asyncio.open_connection(sock=ours))
                self._workers.add(worker)
                socket.send_fds(self._requests, [b"."], [theirs.fileno()])
        except OSError as error:
            raise FairhopError(f"cannot start a process: {error.strerror}") from None
        return worker

    def release(self, worker: Worker) -> None:
        worker.close()
        self._workers.discard(worker)

    async def close(self) -> None:
        """Returns once every worker is gone."""
        self._requests.close()
        for worker in self._workers:
            worker.close()
        await asyncio.to_thread(self._process.wait)
