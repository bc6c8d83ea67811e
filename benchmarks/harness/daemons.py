"""A routing daemon on every node of a mesh, started as an operator would: one command a node."""

import subprocess
import tempfile
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path

from agent.common.errors import FairhopError
from coordinator.testbed.netns.mesh import Mesh
from coordinator.topology.model import Topology


class Daemons(ABC):
    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.mesh = Mesh()
        self.processes: dict[str, subprocess.Popen[str]] = {}
        self._temporary = tempfile.TemporaryDirectory(prefix="fairhop-")
        self.folder = Path(self._temporary.name)
        try:
            self.mesh.wire(topology)
        except BaseException:
            self.close()
            raise

    def start(self) -> float:
        """Returns the time at which the first command was given."""
        linked = [node for node, host in self.mesh.hosts.items() if host.neighbours]
        commands = {node: self._prepare(node) for node in linked}
        began = time.monotonic()
        for node, command in commands.items():
            with self.file(node, "log").open("w") as log:
                self.processes[node] = self.mesh[node].popen(
                    "setpriv", "--pdeathsig", "KILL", *command, stderr=log
                )
        return began

    def check(self) -> None:
        for node, process in self.processes.items():
            if process.poll() is not None:
                last = self.file(node, "log").read_text().strip().rpartition("\n")[2]
                raise FairhopError(f"the daemon of {node} has ended: {last}")

    def kill(self, node: str) -> None:
        self.mesh.power(node, on=False)
        self.processes[node].kill()

    def close(self) -> None:
        for process in self.processes.values():
            process.kill()
            process.wait()
        self.mesh.close()
        self._temporary.cleanup()

    def file(self, node: str, kind: str) -> Path:
        return self.folder / f"{self.mesh[node].interface}.{kind}"

    @abstractmethod
    def _prepare(self, node: str) -> Sequence[str]:
        """Write the node's files, and return its command."""
