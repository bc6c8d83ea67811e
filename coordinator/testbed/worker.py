"""The far side of a nursery: a process that imports the agent once and forks on request.

Each fork is a worker with a socket of its own to the testbed. On it the testbed sends lines of
JSON, first the nodes to run and then any to end, and the worker answers each line with one.
Whichever process finds its socket closed ends, so none outlives the testbed.
"""

import asyncio
import gc
import json
import os
import signal
import socket
import sys
import traceback
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

from agent.common import heap, logs, loop
from agent.common.errors import FairhopError
from agent.common.keys import Keyring
from agent.config.schema import Config
from agent.model.table import Frozen
from agent.runtime.daemon import Daemon
from agent.runtime.uplink.stream import MESSAGE
from coordinator.testbed.impairment import Impairment
from coordinator.testbed.witness import Witness, Witnessing


def main() -> NoReturn:
    # Blocked and ignored signals survive exec, as under nohup, yet these must end a worker.
    signal.pthread_sigmask(signal.SIG_SETMASK, ())
    for number in signal.SIGHUP, signal.SIGTERM:
        signal.signal(number, signal.SIG_DFL)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps them
    for module in sys.argv[1:]:
        import_module(module)
    _build_validators()
    gc.freeze()  # or the first collection in each worker would copy every page
    requests = socket.socket(fileno=sys.stdin.fileno())
    try:
        while descriptors := socket.recv_fds(requests, 1, 1)[1]:
            with socket.socket(fileno=descriptors[0]) as channel:
                if os.fork() == 0:
                    requests.close()
                    _work(channel)
    except OSError as error:
        print(f"fairhop: cannot start a process: {error.strerror}", file=sys.stderr)
    _end_workers()


def _build_validators() -> None:
    """Pydantic would do so on first use, and thus once in each worker."""
    for model in Frozen.__subclasses__():
        model.model_rebuild()
    Config.model_rebuild()
    MESSAGE.validate_python({"type": "ask", "number": 0})


def _end_workers() -> NoReturn:
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    os.killpg(os.getpid(), signal.SIGHUP)
    os.killpg(os.getpid(), signal.SIGCONT)  # a paused worker dies only once it runs
    with suppress(ChildProcessError):
        os.wait()  # while SIGCHLD is ignored, this waits for all of them
    os._exit(0)


def _work(channel: socket.socket) -> NoReturn:
    try:
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        loop.run(_Worker().serve(channel))
    except ConnectionError:
        pass
    except BaseException:
        traceback.print_exc()
    os._exit(0)


class _Worker:
    def __init__(self) -> None:
        self._daemons: dict[str, Daemon] = {}

    async def serve(self, channel: socket.socket) -> None:
        reader, writer = await asyncio.open_connection(sock=channel, limit=1 << 30)
        async with asyncio.TaskGroup() as self._tasks:
            self._tasks.create_task(heap.keep_flat())
            async for line in reader:
                order = json.loads(line)
                try:
                    await (self._end(**order) if "node" in order else self._begin(**order))
                    answer: dict[str, object] = {"pid": os.getpid()}
                except (FairhopError, OSError) as error:
                    answer = {"error": str(error)}
                writer.write(json.dumps(answer).encode() + b"\n")
            os._exit(0)

    async def _begin(
        self,
        nodes: list[dict[str, Any]],
        impairment: dict[str, Any],
        witnessing: dict[str, Any] | None,
        netns: str | None,
    ) -> None:
        if netns:
            import_module("coordinator.testbed.netns.namespace").join(netns)
        configs = [Config(**node) for node in nodes]
        logs.setup(configs[0].log_format, configs[0].log_level)
        with suppress(OSError):  # so that ps and top show which node this is
            Path("/proc/self/comm").write_text(f"fairhop {configs[0].id}", encoding="utf-8")
        keyring = Keyring(configs[0].key_file)
        for config in configs:
            self._daemons[config.id] = Daemon(config, keyring, Impairment(**impairment).wrap)
            if witnessing:
                Witness(self._daemons[config.id].agent, Witnessing(**witnessing))
        for node, daemon in self._daemons.items():
            await daemon.open()
            self._tasks.create_task(self._watch(node, daemon))
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, self._terminate)

    async def _watch(self, node: str, daemon: Daemon) -> None:
        failure = await daemon.ended
        trace = None if isinstance(failure, FairhopError) else failure
        logs.get(node).error("%s", failure, exc_info=trace)
        os._exit(1)

    def _terminate(self) -> None:
        for node in self._daemons:
            self._tasks.create_task(self._end(node, clean=True))

    async def _end(self, node: str, clean: bool) -> None:
        if daemon := self._daemons.get(node):
            await daemon.close(clean=clean)
            self._daemons.pop(node, None)
        if not self._daemons:
            os._exit(0)


if __name__ == "__main__":
    main()
