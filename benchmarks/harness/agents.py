"""fairhop on every node of a mesh, with neighbour files and no coordinator."""

import asyncio
import compileall
import json
import signal
import sys
import time
from collections.abc import Sequence
from pathlib import Path

import agent
from agent.common import files, keys
from agent.common.errors import FairhopError
from agent.model.report import Report
from benchmarks.harness.daemons import Daemons
from coordinator.analysis import central
from coordinator.convergence import Faults, assess, flows_of
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS
from coordinator.topology.model import Topology

_POLL_S = 0.25


class Agents(Daemons):
    def __init__(self, topology: Topology, hello_s: float, flags: Sequence[str] = ()) -> None:
        super().__init__(topology)
        self._tables = topology.tables()
        self._revision = 0
        self._flags = [f"--hello={hello_s}", f"--key-file={self.folder / 'key'}", *flags]
        keys.create(self.folder / "key")
        compileall.compile_dir(Path(agent.__file__).parent, quiet=2)  # as installing it does

    def change(self, topology: Topology) -> None:
        self._revision += 1
        self.topology, self._tables = topology, topology.tables(self._revision)
        for node, process in self.processes.items():
            self._write_table(node)
            process.send_signal(signal.SIGHUP)

    async def optimum(self, timeout_s: float) -> float:
        """Wait for it and verify it. Returns when the last status file of its proof was written."""
        deadline, waiting_for = time.monotonic() + timeout_s, None
        paths = {node: self.file(node, "status") for node in self.processes}
        tables = {node: self._tables[node] for node in paths}
        while time.monotonic() < deadline:
            await asyncio.sleep(_POLL_S)
            self.check()
            reports = {
                node: Report.model_validate(json.loads(path.read_text())["report"])
                for node, path in paths.items()
                if path.exists()
            }
            if not (waiting_for := assess(tables, reports, Faults()).waiting_for):
                written = max(path.stat().st_mtime for path in paths.values())
                written_at = time.monotonic() - (time.time() - written)
                central.verify(self.topology, flows_of(reports))
                return written_at
        raise FairhopError(f"not settled in {timeout_s:g} s: {waiting_for}")

    def _prepare(self, node: str) -> Sequence[str]:
        self._write_table(node)
        return [
            *(sys.executable, "-m", "agent", "--forwarding=kernel", *self._flags),
            f"--neighbours={self.file(node, 'json')}",
            f"--status-file={self.file(node, 'status')}",
            f"--prefix={SERVICE_ADDRESS[4]}",
            f"--own-address={self.mesh[node].own_address[4]}",
        ]

    def _write_table(self, node: str) -> None:
        table = self._tables[node].model_dump()
        for neighbour in table["neighbours"]:
            # Link-local, as Babel's are, so that both have the same headers.
            there = self.mesh[neighbour["id"]]
            neighbour["address"] = f"[{there.link_local}%{there.interface}]"
        files.replace(self.file(node, "json"), json.dumps(table), durable=False)
