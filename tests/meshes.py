"""Simulated meshes whose nodes discover, restart and differ, and hosts on hand-made wires."""

import random
from collections import defaultdict

from agent.model.table import Settings, Table
from agent.protocol.node import Node
from agent.protocol.session.paths import Segment
from agent.protocol.succession import Past
from agent.protocol.tuning import Tuning
from coordinator.experiments.referee import Referee
from coordinator.testbed.base import Options
from coordinator.testbed.sim.mesh import MeshSimulation

KEY = bytes(range(32))


def mesh(topology, build, *, seed=0, loss=0.0, **special):
    """A referee whose network is at its verified optimum. `special`: some nodes' builds."""
    options = Options(seed=seed, loss=loss)
    simulation = MeshSimulation(topology, options, lambda name: special.get(name, build))
    referee = Referee(topology, options, simulation)
    simulation.start_all()
    referee.expect_optimum(topology)
    return referee


class Hosts:
    """Nodes that discover, each on some wires. An address is a host and a wire."""

    def __init__(self, **wires):
        self.segments = {wire: Segment(("all", wire), cost) for wire, cost in wires.items()}
        self.now, self.rng = 0.0, random.Random(0)
        self.nodes, self.wires = {}, {}
        self.loss = defaultdict(float)  # of multicast, by wire
        self.broken = set()
        self.sent = []  # source, destination, bytes

    def start(self, host, *wires, name=None, key=KEY, hello_s=1.0, **settings):
        table = Table(id=name or host, settings=Settings(**settings), discover=True)
        tuning, past = Tuning(hello_s, measure_etx=True), Past(frozenset(), 0)
        node = Node(table, keys=[key], tuning=tuning, rng=self.rng, now=self.now, past=past)
        self.nodes[host] = node
        self.plug(host, *(wires or self.segments))
        return node

    def plug(self, host, *wires):
        self.wires[host] = wires

        def segment_of(address):
            return self.segments[address[1]] if address and address[1] in wires else None

        self.nodes[host].attach([self.segments[wire] for wire in wires], segment_of, self.now)

    def run(self, seconds):
        until = self.now + seconds
        while self.now < until:
            due = min((node.deadline for node in self.nodes.values()), default=until)
            self.now = min(max(self.now + 0.001, due), until)
            for host, node in list(self.nodes.items()):
                for (target, wire), data in (
                    node.poll(self.now) if self.now >= node.deadline else ()
                ):
                    self.sent.append(((host, wire), target, data))
                    self.carry((host, wire), target, data)

    def carry(self, source, target, data):
        host, wire = source
        for other, node in self.nodes.items():
            reached = wire in self.wires[other] and wire not in self.broken and other != host
            lost = target == "all" and self.rng.random() < self.loss[wire]
            if reached and target in ("all", other) and not lost:
                node.receive(data, source, self.now)
