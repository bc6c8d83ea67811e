"""A container for each node, on a private bridge. Kills are real, and cuts are nftables rules.

A restarted container may get another address, so each node has ports of its own, and the filters
know it by those.

Containers come and go one at a time. Docker 20.10 can lose count of those that join or leave a
network together, and then refuses to remove the network until the engine restarts.
"""

import json
import os
import secrets
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial
from ipaddress import ip_network

from agent.common.errors import FairhopError, InputError
from agent.common.validation import show
from coordinator.deploy import image, tools
from coordinator.deploy.compose import service_name
from coordinator.testbed.base import Options
from coordinator.testbed.janitor import Janitor
from coordinator.testbed.netns import namespace
from coordinator.testbed.real import RealTestbed
from coordinator.testbed.traffic import relay_settings
from coordinator.topology.model import Topology

MAX_NODES = 1_000  # a Linux bridge has 1,023 ports
FIRST_PORT = 10_000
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

# Dropping on the way in tells the sender nothing, as a broken link would.
_RULES = """
flush ruleset
table inet fairhop {{
    chain cut {{
        type filter hook input priority filter;
        {drops}
    }}
}}
"""


class DockerTestbed(RealTestbed):
    def __init__(self, topology: Topology, options: Options) -> None:
        if len(topology.nodes) > MAX_NODES:
            raise InputError(
                f"the docker testbed holds at most {MAX_NODES:,} nodes, not {len(topology.nodes):,}"
            )
        if options.forwarding == "kernel":
            raise InputError("kernel forwarding needs --testbed netns; containers use the relay")
        if options.forwarding and os.geteuid() != 0:
            raise InputError("--traffic on the docker testbed needs root, to send from containers")
        if options.processes:
            raise InputError("the docker testbed runs one node a container; leave out --processes")
        super().__init__(topology, options)
        self.name = f"fairhop-{secrets.token_hex(4)}"  # of the network, and on all that is made
        self._label = f"fairhop.testbed={self.name}"
        self._settings = relay_settings(topology) if options.forwarding else {}
        self._ports: dict[str, int] = {}  # of the nodes that have a container
        self._pids: dict[str, str] = {}
        self._checked_at = 0.0
        self._janitor: Janitor | None = None

    def container(self, node: str) -> str:
        return f"{self.name}-{service_name(node)}"

    def inside(self, node: str) -> AbstractContextManager[None]:
        return namespace.entered(f"/proc/{self._pids[node]}/ns/net")

    async def _prepare(self) -> socket.socket:
        say = partial(print, file=sys.stderr)
        self._image = await image.build(say, tag="fairhop:testbed", with_nftables=True)
        self.key_file.chmod(0o644)  # for the containers' user; its folder keeps it private here
        self._janitor = Janitor(_REMOVE, self._label)
        create = ["network", "create", "--internal", f"--label={self._label}", self.name]
        await tools.run("docker", *create, doing="make a network")
        inspect = ["network", "inspect", "--format={{(index .IPAM.Config 0).Subnet}}", self.name]
        subnet = await tools.run("docker", *inspect, doing="inspect the network")
        gateway = str(ip_network(subnet)[1])
        try:
            return socket.create_server((gateway, 0))
        except OSError as error:
            raise FairhopError(
                f"cannot listen on the bridge at {gateway} ({error.strerror}): the docker testbed "
                "needs an engine that runs as root on this Linux host; try `fairhop compose`"
            ) from None

    async def _launch(self, nodes: Sequence[str]) -> None:
        for node in nodes:
            if node in self._ports:
                await self._docker("start", node)
            else:
                self._ports[node] = FIRST_PORT + 2 * len(self._ports)
                arguments = self._arguments(node)
                await tools.run("docker", "run", *arguments, doing=f"start {show(node)}")
            if self._cut_from(node):  # a restart has emptied its rules
                await self._write_rules(node)
            if self.options.forwarding:
                self._pids[node] = await self._docker("inspect", node, "--format={{.State.Pid}}")

    def _arguments(self, node: str) -> list[str]:
        options, port = self.options, self._ports[node]
        config = self._settings | {
            "id": node,
            "coordinator": self.coordinator.address,
            "key_file": "/etc/fairhop/key",
            "bind": f"0.0.0.0:{port}",
            "data_port": port + 1,
            "hello": options.hello_s,
            "log_level": options.log_level,
        }
        return [
            "--detach",
            f"--name={self.container(node)}",
            f"--label={self._label}",
            f"--network={self.name}",
            f"--volume={self.key_file}:/etc/fairhop/key:ro,z",
            "--init",
            "--read-only",
            "--no-healthcheck",  # the coordinator watches
            "--cap-drop=ALL",
            "--cap-add=NET_ADMIN",  # only root gets it, which nft is and the agent is not
            self._image,
            *("python", "-m", "coordinator.testbed.docker_agent"),
            *map(json.dumps, (config, self._impairment())),
        ]

    async def _kill(self, node: str) -> None:
        await self._docker("kill", node)
        await self._docker("wait", node)

    async def _stop(self, node: str) -> None:
        await self._docker("stop", node)

    async def _freeze(self, node: str, frozen: bool) -> None:
        await self._docker("pause" if frozen else "unpause", node)

    async def _filter(self, a: str, b: str) -> None:
        for node in {a, b} - self.faults.dead:
            await self._write_rules(node)

    def _cut_from(self, node: str) -> list[str]:
        return [end for pair in self.faults.cut if node in pair for end in pair - {node}]

    async def _write_rules(self, node: str) -> None:
        ports = [self._ports[other] for other in self._cut_from(node)]
        drops = "\n".join(f"udp sport {port}-{port + 1} drop" for port in ports)
        nft = ["exec", "--interactive", "--user=0", self.container(node), "nft", "--file", "-"]
        rules = _RULES.format(drops=drops)
        await tools.run("docker", *nft, stdin=rules, doing=f"filter the packets of {show(node)}")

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
