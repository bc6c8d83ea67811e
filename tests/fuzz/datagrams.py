"""Fuzz the datagram decoder and the node behind it.

    python -m tests.fuzz.datagrams -max_total_time=300 [CORPUS_FOLDER]

The flags are libFuzzer's. A failing input is saved as `crash-*`; give that file to replay it.

Each input is a story for one node. Strangers send it arbitrary bytes, which must change nothing.
Its neighbours hold the key and open real sessions, so whatever they make up gets past the MAC. The
node may then route badly, but it must not raise, spin, or send what an honest node would drop.
The node may discover, inherit routes from a last start, and restart; its neighbours are of either
release. However many names a recording introduces, it may keep only so many.
"""

import random
import sys
import types
import typing

import atheris

with atheris.instrument_imports(include=["agent"]):
    from agent.model.table import Lane, Neighbour, Settings, Table
    from agent.protocol.link import FIELDS, Statement, mask_of
    from agent.protocol.node import Node
    from agent.protocol.plc.message import Message, well_formed
    from agent.protocol.session import auth, neighbourhood, wire
    from agent.protocol.session.paths import Segment
    from agent.protocol.session.wire import MAC_BYTES, NONCE_BYTES, Hello, Intro, Kind, Packet
    from agent.protocol.succession import Past
    from agent.protocol.tuning import Tuning

KEY = bytes(range(32))
MAX_STEPS = 60
MAX_POLLS_AT_ONCE = 100
AIR = Segment("all")
neighbourhood.MAX_DISCOVERED = neighbourhood.MAX_CANDIDATES = LIMIT = 3  # within a story's reach
PARTS = typing.get_type_hints(Statement).values()
TYPES = {name: kind for part in PARTS for name, kind in typing.get_type_hints(part).items()}
TABLES = [
    Table(
        id="node",
        settings=settings,
        neighbours=(
            Neighbour(id="a", lanes=(Lane(cost=1),)),
            Neighbour(id="b", lanes=(Lane(cost=1.5, capacity=2), Lane(cost=3, capacity=4))),
            Neighbour(id="c"),
        )[:degree],
    )
    for degree in (1, 2, 3)
    for settings in (
        Settings(rate=3),
        Settings(sink=True),
        Settings(sink=True, weight=2, capacity=5),
        Settings(rate=0, slopes=(1, 2, 5), capacity=4),
        Settings(rate=10_000_000, alpha=8, w=1),
    )
]


class Peer:
    """A neighbour that has the key and follows the handshake, but nothing else."""

    def __init__(self, name):
        self.name = self.address = name
        self.hellos = 0
        self.number = auth.sender_number(name)
        self.starts = self.counter = self.ack = 0
        self.theirs = bytes(NONCE_BYTES)

    @property
    def nonces(self):
        return self.starts.to_bytes(NONCE_BYTES) + self.theirs

    def packet(self, kind, mask=0, values=()):
        self.counter += 1
        return Packet(kind, self.number, self.nonces, self.counter, self.ack, 0, mask, values)

    @property
    def boot(self):
        return self.starts.to_bytes(NONCE_BYTES)

    def sign(self, body):
        return auth.Keys([KEY]).seal(auth.direction(self.name, "node") + self.nonces, body)


class Story:
    def __init__(self, data):
        self.input = atheris.FuzzedDataProvider(data)
        self.now = 0.0
        table = self.pick(TABLES)
        tuning = Tuning(measure_etx=self.input.ConsumeBool())
        self.peers = {neighbour.id: Peer(neighbour.id) for neighbour in table.neighbours}
        if self.input.ConsumeBool():
            table = table.model_copy(update={"discover": True, "neighbours": ()})
        past = self.pick([None, Past(frozenset("ab"), 5, lambda at: 1), Past(None, 3, len)])
        rng = random.Random(0)
        self.node = Node(table, keys=[KEY], tuning=tuning, rng=rng, now=self.now, past=past)
        if table.discover:
            self.node.attach(
                [AIR], lambda address: None if address == "stranger" else AIR, self.now
            )
        self.overheard = {int: [0], bytes: [b""]}  # so that a peer can answer with the right ids
        self.recorded = [b""]

    def tell(self):
        for peer in self.peers.values():
            self.node.locate(peer.name, peer.name)
            self.restart(peer)
        assert all(map(self.node.session, self.peers)), "the fuzzer's handshake is out of date"
        steps = [self.stranger, self.garbage, self.header, self.replay, self.restart, self.wait]
        steps += [self.hello, self.crowd, self.roam, self.unplug]
        for _ in range(MAX_STEPS):
            if not self.input.remaining_bytes():
                break
            self.pick([self.state] * 8 + steps)(self.pick([*self.peers.values()]))
        if self.input.ConsumeBool():
            self.node.restart(5)
            self.poll(after_s=0.01)
            self.node.depart(self.now)
            assert self.node.past(self.now).wait_s >= 5
        self.poll(after_s=0.01)
        self.check()

    def stranger(self, peer):
        data = self.some_bytes(2 * wire.MAX_DATAGRAM)
        if self.input.ConsumeBool():
            data = self.splice(self.pick(self.recorded), data)
        if data in self.recorded:
            return
        self.poll()
        before = self.node.changes, self.node.dropped.total() + 1
        self.node.receive(data, "stranger", self.now)
        assert (self.node.changes, self.node.dropped.total()) == before

    def garbage(self, peer):
        """Any bytes where the values belong."""
        mask = self.input.ConsumeIntInRange(0, (1 << len(FIELDS)) - 1)
        body = wire.encode(peer.packet(Kind.DATA, mask, [None] * mask.bit_count()))
        mac_prefix = wire.pack(bytes(MAC_BYTES))[:-MAC_BYTES]
        header = body[: -len(mac_prefix) - mask.bit_count()]
        self.send(peer, header + self.some_bytes(wire.MAX_DATAGRAM) + mac_prefix)

    def header(self, peer):
        name = self.pick(["kind", "counter", "ack", "held", "mask"])
        packet = peer.packet(self.pick(list(Kind)))._replace(**{name: self.value(int)})
        self.send(peer, wire.encode(packet))

    def state(self, peer):
        """Values of the right types."""
        count = self.input.ConsumeIntInRange(1, 4)
        chosen = sorted({self.pick(range(len(FIELDS))) for _ in range(count)})
        values = [self.value(TYPES[FIELDS[index]]) for index in chosen]
        self.send(peer, wire.encode(peer.packet(Kind.DATA, sum(1 << i for i in chosen), values)))
        self.poll(after_s=self.pick([0.002, 0.002, 0.05, 0]))

    def replay(self, peer):
        self.node.receive(self.pick(self.recorded), peer.address, self.now)

    def restart(self, peer):
        peer.starts += 1
        peer.counter = peer.ack = 0
        self.introduce(peer.name, peer.boot, peer.address)
        self.send(peer, wire.encode(Packet(Kind.OPEN, peer.number, peer.nonces)))
        self.poll()
        greeting = (mask_of("fields", "beacon"), [len(FIELDS), (peer.boot, 0, peer.hellos)])
        self.send(peer, wire.encode(peer.packet(Kind.DATA, *self.pick([greeting, ()]))))

    def hello(self, peer):
        peer.hellos += self.pick([1, 1, 0, 1000])
        body = wire.encode(Hello(peer.number, peer.hellos, self.pick([1, 1, 0, self.integer()])))
        self.recorded.append(auth.Keys([KEY]).seal(auth.direction(peer.name, "") + peer.boot, body))
        self.node.receive(self.recorded[-1], peer.name + self.pick(["", "", "2", "3"]), self.now)

    def crowd(self, peer):
        """Recorded INTROs, and now and then a live newcomer."""
        for _ in range(self.input.ConsumeIntInRange(1, 2 * LIMIT)):
            name = self.pick(["node", *"abcdefghij"])
            self.introduce(name, self.some_bytes(NONCE_BYTES).ljust(NONCE_BYTES), name)
        if name != "node" and self.input.ConsumeBool():
            self.restart(self.peers.setdefault(name, Peer(name)))

    def roam(self, peer):
        """It takes another link, or a second host takes its id."""
        peer.address = peer.name + self.pick(["", "2", "3"])
        if self.input.ConsumeBool():
            self.restart(peer)
        self.send(peer, wire.encode(peer.packet(Kind.MOVE)))

    def unplug(self, peer):
        self.node.sever(lambda address: address == peer.address, self.now)

    def introduce(self, name, boot, source):
        body = wire.encode(Intro(name, boot, b""))
        self.recorded.append(auth.Keys([KEY]).seal(auth.direction("", ""), body))
        self.node.receive(self.recorded[-1], source, self.now)

    def wait(self, peer):
        self.poll(after_s=self.pick([0.02, 0.3, 1.3, 3, 100]))
        self.check()

    def send(self, peer, body):
        self.recorded.append(peer.sign(body))
        self.node.receive(self.recorded[-1], peer.address, self.now)

    def poll(self, after_s=0.0):
        self.now += after_s
        for _ in range(MAX_POLLS_AT_ONCE):
            for address, data in self.node.poll(self.now):
                packet, peer = wire.decode(data), self.peers.get(address.rstrip("23"))
                if peer and isinstance(packet, Packet):
                    self.overhear(peer, packet)
            if self.node.deadline > self.now:
                return
        raise AssertionError("the node spins: its deadline does not move")

    def overhear(self, peer, packet):
        wire.check_values(packet)
        peer.ack = packet.counter
        if packet.kind == Kind.ANSWER and packet.session.endswith(peer.nonces[:NONCE_BYTES]):
            peer.theirs = packet.session[:NONCE_BYTES]
        for value in packet.values:
            for part in value if isinstance(value, tuple) else [value]:
                self.overheard.get(type(part), []).append(part)

    def check(self):
        report = self.node.report()
        known = self.node._neighbourhood._by_number
        assert len(report.neighbours) <= LIMIT and len(known) <= len(report.neighbours) + LIMIT
        assert type(report).model_validate_json(report.model_dump_json()) == report
        assert all(weight > 0 and self.node.address(hop) for hop, weight in report.routes.items())

    def value(self, kind):
        if kind == Message:
            return self.message()
        if kind is bool:
            return self.input.ConsumeBool()
        if kind is int:
            return self.integer()
        if kind is bytes:
            return self.pick(self.overheard[bytes][::-1]) + self.some_bytes(8)
        if kind is types.NoneType:
            return None
        if typing.get_origin(kind) in (types.UnionType, typing.Union):
            return self.value(self.pick(typing.get_args(kind)))
        parts = typing.get_args(kind) or typing.get_type_hints(kind).values()
        return tuple(self.value(part) for part in parts)

    def integer(self):
        match self.input.ConsumeIntInRange(0, 3):
            case 0:
                return self.input.ConsumeIntInRange(-1, 6)
            case 1:
                return self.pick(self.overheard[int][::-1]) + self.pick([0, 1, -1])
            case 2:
                return (1 << self.input.ConsumeIntInRange(0, 201)) - self.pick([0, 1])
        return -(1 << self.input.ConsumeIntInRange(0, 201))

    def message(self):
        """Its length follows from its first numbers, which is too hard to guess."""
        head = (self.integer(), self.integer(), self.integer())
        for length in range(40):
            if well_formed(head + (0,) * length):
                return head + tuple(self.integer() for _ in range(length))
        return head

    def splice(self, original, data):
        at = self.input.ConsumeIntInRange(0, len(original))
        return original[:at] + data + original[at + len(data) :]

    def some_bytes(self, most):
        return self.input.ConsumeBytes(self.input.ConsumeIntInRange(0, self.pick([4, most])))

    def pick(self, choices):
        return choices[self.input.ConsumeIntInRange(0, len(choices) - 1)]


if __name__ == "__main__":
    # Later flags win. Long stories are tried from the start, and a hang is a finding.
    defaults = ["-max_total_time=60", "-timeout=20", "-len_control=0", "-max_len=2000"]
    atheris.Setup([sys.argv[0], *defaults, *sys.argv[1:]], lambda data: Story(data).tell())
    atheris.Fuzz()
