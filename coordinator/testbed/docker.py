"""A container for each node, on a private bridge. Kills are real, and links are nftables and tc.

Containers come and go one at a time. Docker 20.10 can lose count of those that join or leave a
network together, and then refuses to remove the network until the engine restarts.
"""

import json
import secrets
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from ipaddress import IPv4Network

from agent.common.errors import FairhopError, InputError
from agent.common.validation import show
from coordinator.deploy import image, tools, wiring
from coordinator.deploy.compose import service_name
from coordinator.testbed import docker_links
from coordinator.testbed.base import Options
from coordinator.testbed.impairment import jack_of
from coordinator.testbed.janitor import Janitor
from coordinator.testbed.medium import conditions_of
from coordinator.testbed.netns import namespace
from coordinator.testbed.real import RealTestbed
from coordinator.testbed.traffic import relay_settings
from coordinator.topology.model import Conditions, Topology

CHECK_S = 2.0

# If this process was killed, the engine may still be making a container. Hence the second look.
_REMOVE = """
ours="--quiet --filter label=$1"
for attempt in 1 2 3 4 5; do
    docker ps --all $ours | xargs -n 1 docker rm --force
    docker network ls $ours | xargs docker network rm
    sleep 0.5
    [ -z "$(docker ps --all $ours; docker network ls $ours)" ] && exit
done 2>/dev/null
echo "fairhop: could not remove all containers and networks with the label $1" >&2
"""


class DockerTestbed(RealTestbed):
    own_hosts = True

    def __init__(self, topology: Topology, options: Options) -> None:
        wiring.check_size(topology, "the docker testbed")
        if options.processes:
            raise InputError("the docker testbed runs one node a container; leave out --processes")
        super().__init__(topology, options)
        self.name = f"fairhop-{secrets.token_hex(4)}"  # of the network, and on all that is made
        self._label = f"fairhop.testbed={self.name}"
        self._relaying = relay_settings(topology) if options.forwarding == "udp" else {}
        self._mesh = options.forwarding == "kernel"
        self._scripts: dict[str, str] = {}  # as last run, for each node that has a container
        self._pids: dict[str, str] = {}
        self._checked_at = 0.0
        self._janitor: Janitor | None = None

    def container(self, node: str) -> str:
        return f"{self.name}-{service_name(node)}"

    def inside(self, node: str) -> AbstractContextManager[None]:
        return namespace.entered(f"/proc/{self._pids[node]}/ns/net")

    def shortfalls(self, conditions: Sequence[Conditions]) -> list[str]:
        notes = super().shortfalls(conditions)
        if self.options.discover and any(given.delay or given.jitter for given in conditions):
            notes.append("containers hear a multicast hello at once, whatever their link's delay")
        return notes

    async def _prepare(self) -> socket.socket:
        say = partial(print, file=sys.stderr)
        self._image = await image.build(say, tag="fairhop:testbed")
        # For the containers' user. The folder around them keeps them private here.
        self.key_file.chmod(0o644)
        self.shared.chmod(0o755)
        for name in "spool", "switchboard":
            (self.shared / name).chmod(0o666)
        self._janitor = Janitor(_REMOVE, self._label)
        self._wiring = wiring.Wiring(self.topology, await self._make_network())
        for node, station in self._wiring.stations.items():
            self.switchboard.plug(node, jack_of((station.address, 0), own_hosts=True))
        gateway, self.service_address = self._wiring.gateway, self._wiring.service_address
        try:
            return socket.create_server((gateway, 0))
        except OSError as error:
            raise FairhopError(
                f"cannot listen on the bridge at {gateway} ({error.strerror}): the docker testbed "
                "needs an engine that runs as root on this Linux host; try `fairhop compose`"
            ) from None

    async def _make_network(self) -> IPv4Network:
        """Docker finds a free subnet, but allows fixed addresses only in one that was named."""
        create = ["docker", "network", "create", "--internal", f"--label={self._label}", self.name]
        await tools.run(*create, doing="make a network")
        inspect = ["network", "inspect", "--format={{(index .IPAM.Config 0).Subnet}}", self.name]
        subnet = IPv4Network(await tools.run("docker", *inspect, doing="inspect the network"))
        await tools.run("docker", "network", "rm", self.name, doing="make a network")
        await tools.run(*create, f"--subnet={subnet}", doing="make a network")
        return subnet

    async def _launch(self, nodes: Sequence[str]) -> None:
        for node in nodes:
            if node in self._scripts:
                await self._docker("start", node)
            else:
                arguments = self._arguments(node)
                await tools.run("docker", "run", *arguments, doing=f"start {show(node)}")
            self._scripts[node] = ""
            await self._wire([node])
            if self.options.forwarding:
                self._pids[node] = await self._docker("inspect", node, "--format={{.State.Pid}}")

    def _arguments(self, node: str) -> list[str]:
        station = self._wiring.stations[node]
        config = self._settings(node) | self._relaying | {"key_file": "/etc/fairhop/key"}
        config |= {"discover": ["eth0"]} if self.options.discover else {"bind": "0.0.0.0"}
        if self._mesh:
            config |= {"forwarding": "kernel", "prefix": [self.service_address]}
            config |= {"own_address": [station.own_address]}
        return [
            "--detach",
            f"--name={self.container(node)}",
            f"--label={self._label}",
            f"--network={self.name}",
            f"--ip={station.address}",
            f"--volume={self.key_file}:/etc/fairhop/key:ro,z",
            f"--volume={self.shared}:{self.shared}:z",
            "--init",
            "--read-only",
            "--no-healthcheck",  # the coordinator watches
            "--cap-drop=ALL",
            "--cap-add=NET_ADMIN",  # only root gets it, which the agent is only as a router
            *(self._router(station) if self._mesh else ()),
            self._image,
            *("python", "-m", "coordinator.testbed.docker_agent", docker_links.READY),
            *map(json.dumps, (config, self._impairment(), self._witnessing())),
        ]

    def _router(self, station: wiring.Station) -> list[str]:
        settings = wiring.SYSCTLS | ({wiring.SEED: station.seed} if wiring.has_seed() else {})
        return [
            "--user=0",
            "--cap-add=NET_RAW",  # for ping
            f"--add-host={wiring.SINK_NAME}:{self.service_address}",
            *(f"--sysctl={name}={value}" for name, value in settings.items()),
        ]

    async def _kill(self, node: str) -> None:
        await self._docker("kill", node)
        await self._docker("wait", node)

    async def _stop(self, node: str) -> None:
        await self._docker("stop", node)

    async def _freeze(self, node: str, frozen: bool) -> None:
        await self._docker("pause" if frozen else "unpause", node)
        if not frozen:  # nothing could be run in it meanwhile
            await self._wire([node])

    async def _filter(self, a: str, b: str) -> None:
        await self._wire([a, b])

    async def _rewire(self, old: Topology) -> None:
        if conditions_of(old) != conditions_of(self.topology):
            await self._wire(list(self._scripts))

    async def _wire(self, nodes: Sequence[str]) -> None:
        conditions = conditions_of(self.topology)
        for node in nodes:
            script = docker_links.script(self._wiring, node, conditions, self.blocked, self._mesh)
            if node not in self.faults.dead and script != self._scripts[node]:
                shell = ["exec", "--interactive", "--user=0", self.container(node), "sh"]
                doing = f"set up the links of {show(node)}"
                await tools.run("docker", *shell, stdin=script, doing=doing)
                self._scripts[node] = script

    async def _check(self) -> None:
        reports = self.coordinator.registry.reports
        silent = {node.id for node in self.topology.nodes} - self.faults.dead - reports.keys()
        if not silent or time.monotonic() < self._checked_at + CHECK_S:
            return
        running = ["ps", f"--filter=label={self._label}", "--format={{.Names}}"]
        names = (await tools.run("docker", *running, doing="list containers")).split()
        self._checked_at = time.monotonic()
        for node in sorted(silent):
            if self.container(node) not in names:
                logs = ["logs", "--tail=1", self.container(node)]
                _, last = await tools.capture(
                    "docker", *logs, doing=f"read the log of {show(node)}"
                )
                raise FairhopError(f"the container of {show(node)} has ended; it last said: {last}")

    async def _remove(self) -> None:
        if self._janitor:
            await self._janitor.close()

    async def _docker(self, verb: str, node: str, *flags: str) -> str:
        return await tools.run(
            "docker", verb, *flags, self.container(node), doing=f"{verb} {show(node)}"
        )
