"""Agents and coordinators on loopback: in this event loop, or as the commands that users run."""

import asyncio
import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import suppress

from agent.common import keys
from agent.config.schema import Config
from agent.runtime.daemon import Daemon
from coordinator.convergence import flows_of
from coordinator.server.service import Coordinator
from coordinator.topology import load

PATIENCE_S = 60

# With hellos this rare, nothing that happens within a test can be the work of a timeout.
NO_TIMEOUTS = 30.0
QUICK = 0.2

BOTH_RELAYS = {("a", "b"): 2, ("a", "c"): 2, ("b", "gw"): 2, ("c", "gw"): 2}
ONLY_C = {("a", "c"): 4, ("c", "gw"): 4}


def diamond(a="a"):
    """Four units from `a` to `gw`, through `b` or `c`."""
    pairs = [(a, "b"), (a, "c"), ("b", "gw"), ("c", "gw")]
    return {
        "directed": False,
        "graph": {"alpha": 2},
        "nodes": [{"id": a, "rate": 4}, {"id": "b"}, {"id": "c"}, {"id": "gw", "sink": True}],
        "edges": [{"source": source, "target": target} for source, target in pairs],
    }


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not (result := condition()):
            await asyncio.sleep(0.01)
    return result


def eventually(condition, seconds=PATIENCE_S):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {seconds} s"
        time.sleep(0.02)
    return result


def free_port(kind=socket.SOCK_DGRAM):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Network:
    """A coordinator and its agents in the running loop."""

    def __init__(self, document=None, hello=NO_TIMEOUTS):
        self.topology = load(document or diamond()).topology
        self.hello = hello
        self.keyring = keys.Keyring(keys=[keys.generate()])
        self.daemons = {}
        self.coordinator = None

    async def __aenter__(self):
        return self

    async def __aexit__(self, *exception):
        for daemon in self.daemons.values():
            await daemon.close(clean=False)
        if self.coordinator:
            await self.coordinator.close()

    @property
    def registry(self):
        return self.coordinator.registry

    async def coordinate(self, **options):
        """Start the coordinator, or restart it at the same address."""
        if self.coordinator:
            await self.coordinator.close()
            options["listen"] = self.coordinator.address
        self.coordinator = Coordinator(self.topology, self.keyring, **options)
        await self.coordinator.open()

    async def start(self, name, keyring=None, tap=None, **settings):
        joining = {"coordinator": self.coordinator.address} if self.coordinator else {}
        defaults = {"id": name, "bind": "127.0.0.1:0", "hello": self.hello} | joining
        daemon = Daemon(Config(**defaults | settings), keyring or self.keyring, tap)
        self.daemons[name] = daemon
        await daemon.open()
        return daemon

    async def start_all(self, **settings):
        if not self.coordinator:
            await self.coordinate(gather_s=PATIENCE_S)
        for node in self.topology.nodes:
            if node.id not in self.daemons:
                await self.start(node.id, **settings)

    async def kill(self, name):
        await self.daemons.pop(name).close(clean=False)

    def node(self, name):
        return self.daemons[name].agent.node

    def flows(self):
        """As the agents hold them, whatever the coordinator knows."""
        nodes = {name: self.node(name) for name in self.daemons}
        return flows_of({name: node.report() for name, node in nodes.items() if node})

    async def settles_on(self, flows):
        def there():
            reports = self.registry.reports
            everyone = reports.keys() == self.daemons.keys()
            return everyone and self.registry.progress().settled and flows_of(reports) == flows

        await until(there)


class Site:
    """The real commands, in a folder with a key and a topology."""

    def __init__(self, folder, document=None):
        self.folder = folder
        self.processes = []
        self.logs = {}
        self.listen = self.http = "127.0.0.1:0"
        self.write(document or diamond())
        keys.create(folder / "network.key")
        inherited = {name: text for name, text in os.environ.items() if "FAIRHOP" not in name}
        self.env = inherited | {"FAIRHOP_KEY_FILE": "network.key", "XDG_STATE_HOME": str(folder)}

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for process in self.processes:
            process.kill()
            process.wait()

    def write(self, document):
        (self.folder / "net.json").write_text(json.dumps(document))

    def spawn(self, module, *words):
        log = self.folder / f"{len(self.processes)}.log"
        with log.open("w") as output:
            process = subprocess.Popen(
                [sys.executable, "-m", module, *words],
                cwd=self.folder,
                env=self.env,
                stdout=output,
                stderr=output,
            )
        self.processes.append(process)
        self.logs[process] = log
        return process

    def log(self, process):
        return self.logs[process].read_text()

    def coordinator(self):
        """Start it, on the ports that it had before."""
        places = ("--listen", self.listen, "--http", self.http)
        process = self.spawn("coordinator", "coordinator", "net.json", *places)
        found = eventually(lambda: re.search(r"at (\S+); see http://(\S+)\n", self.log(process)))
        self.listen, self.http = found.groups()
        self.env |= {"FAIRHOP_COORDINATOR": self.listen, "FAIRHOP_API": self.http}
        return process

    def agent(self, *names, hello=NO_TIMEOUTS, flags=()):
        ids = [f"--id={name}" for name in names]
        return self.spawn("agent", *ids, "--bind=127.0.0.1:0", f"--hello={hello}", *flags)

    def status_file(self, name):
        with suppress(FileNotFoundError):
            return json.loads((self.folder / name).read_text())["report"]
        return {}
