"""Hosts in namespaces, with agents as an operator starts them and flows that tell their gateway."""

import json
import os
import selectors
import signal
import socket
import sys
import threading
from collections import Counter
from contextlib import closing, suppress

from agent.common import keys
from coordinator.testbed.netns.mesh import SERVICE_ADDRESS, Mesh
from coordinator.testbed.netns.namespace import Namespace
from coordinator.topology.model import LinkSpec, NodeSpec, Topology
from tests.live import eventually

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
DEFAULTS = ("0.0.0.0/0", "::/0")
LAN = {4: "10.9.0.{}", 6: "fd00:9::{}"}
OWN_LAN = ("--own-address=10.9.0.1/24", "--own-address=fd00:9::1/64")
PORT = 7


class Flow:
    """A UDP connection to the address that all gateways have."""

    def __init__(self, sock):
        self.socket = sock

    def gateway(self):
        """Who answers one datagram, if anyone."""
        with suppress(OSError):
            question = os.urandom(8)
            self.socket.send(question)
            while not (answer := self.socket.recv(2000)).startswith(question):
                pass
            return answer[8:].decode()
        return None


class Site:
    """`links` reads "a-b b-g1". Names that start with g are gateways, and `s` is the source."""

    def __init__(self, links, folder, stack):
        self.folder, self.stack, self.agents, self._commands = folder, stack, {}, {}
        pairs = [link.split("-") for link in links.split()]
        names = list(dict.fromkeys(name for pair in pairs for name in pair))
        self.mesh = stack.enter_context(closing(Mesh()))
        nodes = [NodeSpec(id=name, sink=name[0] == "g") for name in names]
        self.mesh.wire(
            Topology(nodes=nodes, links=[LinkSpec(source=a, target=b) for a, b in pairs])
        )
        self.settings = {name: {"w": 0.5, "alpha": 2, "weight": 1} for name in names}
        self.neighbours = {name: {} for name in names}
        for a, b in pairs:
            self.know(a, b, self[b].link_address[4])
            self.know(b, a, self[a].link_address[4])
        for name in names:
            self.settings[name] |= {"sink": name[0] == "g", "rate": 4 * (name == "s")}
        keys.create(folder / "key")
        self._serve([name for name in names if name[0] == "g"])

    def __getitem__(self, name):
        return self.mesh[name]

    def know(self, name, other, address):
        self.neighbours[name][other] = {"id": other, "address": address, "cost": 1}

    def start(self, *names, flags=(), prefixes=DEFAULTS, env=None):
        for name in names or self.settings.keys() - self.agents.keys():
            kernel = ["--forwarding=kernel", *(f"--prefix={prefix}" for prefix in prefixes)]
            kernel += [f"--own-address={address}" for address in self[name].own_address.values()]
            self._commands[name] = [
                *(sys.executable, "-m", "agent", "--hello=0.5", f"--key-file={self.folder}/key"),
                f"--neighbours={self._write(name)}",
                f"--status-file={self.folder}/{name}.status",
                *(kernel if prefixes else ()),
                *flags,
            ]
            self.start_again(name, env)

    def start_again(self, name, env=None):
        log = self.stack.enter_context((self.folder / f"{name}.log").open("a"))
        agent = self[name].popen(*self._commands[name], stderr=log, env=os.environ | (env or {}))
        self.agents[name] = self.stack.enter_context(agent)
        self.stack.callback(agent.kill)

    def end(self, name, how):
        self.agents[name].send_signal(how)
        return self.agents[name].wait(30)

    def change(self, name, costs=None, **settings):
        self.settings[name] |= settings
        for other, cost in (costs or {}).items():
            self.neighbours[name][other]["cost"] = cost
        self._write(name)
        self.agents[name].send_signal(signal.SIGHUP)

    def status(self, name):
        path = self.folder / f"{name}.status"
        eventually(path.exists)
        return json.loads(path.read_text())

    def problems(self, name):
        return "\n".join(self.status(name)["forwarding"]["problems"])

    def log(self, name):
        return (self.folder / f"{name}.log").read_text()

    def routes(self, name, table="main", version=4):
        shown = self[name].run("ip", f"-{version}", "-j", "route", "show", "table", "all")
        return {
            route["dst"]: route
            for route in json.loads(shown)
            if route.get("protocol") == "104" and table in ("all", route.get("table", "main"))
        }

    def until_plan(self, **plans):
        """Wait until these nodes have these routes, and pin new connections by them."""

        def holds(name):
            status = self.status(name)
            return status["report"]["routes"] == plans[name] and status["forwarding"]["pinning"]

        eventually(lambda: all(map(holds, plans)))

    def until_reachable(self, gateway, name):
        for version, address in self[name].own_address.items():
            eventually(lambda v=version, a=address: a in self.routes(gateway, version=v))

    def client(self, name):
        """A host on a LAN behind this node, whose agent needs OWN_LAN."""
        client = self.stack.enter_context(closing(Namespace()))
        self[name].ip([f"link add lan type veth peer lan netns {client.path}"])
        for number, host in enumerate([self[name], client], 1):
            four, six = (address.format(number) for address in LAN.values())
            host.ip([f"address add {four}/24 dev lan", f"address add {six}/64 dev lan nodad"])
            host.ip(["link set lan up"])
        client.ip(f"route add default via {address.format(1)}" for address in LAN.values())
        return client

    def socket(self, host, version=4, kind=socket.SOCK_DGRAM):
        with host.entered():
            return self.stack.enter_context(socket.socket(FAMILIES[version], kind))

    def flows(self, host, count, version=4, patience_s=5):
        socks = [self.socket(host, version) for _ in range(count)]
        for sock in socks:
            sock.settimeout(patience_s)
            sock.connect((SERVICE_ADDRESS[version], PORT))
        return list(map(Flow, socks))

    def spread(self, host, count, version=4):
        """Which gateways so many new connections reach."""
        return Counter(flow.gateway() for flow in self.flows(host, count, version))

    def in_background(self, step):
        """Repeat `step`, which must return now and then, until the test ends."""
        over = threading.Event()

        def repeat():
            while not over.is_set():
                step()

        thread = threading.Thread(target=repeat)
        thread.start()
        self.stack.callback(thread.join)
        self.stack.callback(over.set)

    def _write(self, name):
        neighbours = list(self.neighbours[name].values())
        path = self.folder / f"{name}.json"
        table = {"id": name, "settings": self.settings[name], "neighbours": neighbours}
        path.write_text(json.dumps(table))
        return path

    def _serve(self, gateways):
        selector = self.stack.enter_context(selectors.DefaultSelector())
        for name in gateways:
            for version, address in SERVICE_ADDRESS.items():
                sock = self.socket(self[name], version)
                eventually(lambda sock=sock, address=address: _binds(sock, address))
                selector.register(sock, selectors.EVENT_READ, name.encode())

        def answer():
            for key, _ in selector.select(0.05):
                with suppress(OSError):
                    question, source = key.fileobj.recvfrom(2000)
                    key.fileobj.sendto(question + key.data, source)

        self.in_background(answer)


def _binds(sock, address):
    with suppress(OSError):  # an IPv6 address is tentative for a moment
        sock.bind((address, PORT))
        return True
    return False
