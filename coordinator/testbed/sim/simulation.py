"""The agents' own state machines and bytes on a virtual clock. One seed decides everything."""

import heapq
import math
import random
from collections.abc import Callable, Mapping

from agent.model.report import Counters, Report, total
from agent.model.table import Table
from agent.protocol.node import Node
from agent.protocol.session.local import Datagram
from agent.protocol.tuning import Tuning
from coordinator.convergence import Faults, Pair, Progress, assess, routed
from coordinator.testbed.base import Options
from coordinator.testbed.medium import QUEUE_S, Medium, conditions_of, severed
from coordinator.testbed.sim.observer import Observer
from coordinator.topology.flows import Hop
from coordinator.topology.model import Topology

# Whole ticks make simultaneous arrivals exactly so: a node then reads them all and computes once.
TICK_S = 1e-4
BASE_DELAY_S = 1e-3
_SOCKET_BUFFER = 256  # datagrams kept for a paused node


class Simulation:
    def __init__(self, topology: Topology, options: Options, tuning: Tuning | None = None) -> None:
        self.options = options
        self.tables = topology.tables()
        self.nodes: dict[str, Node] = {}  # the live ones
        self.blocked: set[tuple[str, str]] = set()  # sender, receiver
        self.paused: dict[str, list[tuple[bytes, str]]] = {}
        self.on_routes: Callable[[str], None] | None = None  # a node's routes have changed
        self.observer: Observer | None = None
        self.audit = False  # assert a node's invariants whenever it has run
        self.route_changes = 0
        self._tuning = tuning or Tuning(hello_s=options.hello_s, measure_etx=options.measure_etx)
        self._rng = random.Random(options.seed)
        self._key = self._rng.randbytes(32)
        self._revision = 0
        self._tick = 0
        self._agenda: list[int] = []
        self._arrivals: dict[int, list[tuple[str, bytes, str]]] = {}
        self._alarms: dict[int, list[str]] = {}
        self._alarm_of: dict[str, int] = {}
        self._unsettled: set[str] = set()
        self._news_tick = 0
        self._judged: bool | None = None
        self._retired: list[Counters] = []
        self._topology = topology
        self._media: dict[Hop, Medium] = {}  # of the links that have conditions
        self._longest_s = 0.0  # that a datagram can be under way
        self._emulate(topology)

    @property
    def now(self) -> float:
        return self._tick * TICK_S

    @property
    def changed_at(self) -> float:
        """When a node last learnt or decided something."""
        return self._news_tick * TICK_S

    @property
    def unsettled(self) -> int:
        return len(self._unsettled)

    def start(self, name: str) -> None:
        self.kill(name)
        self.nodes[name] = self._create(name)
        self._introduce(name)

    def start_all(self) -> None:
        for name in self.tables:
            self.start(name)

    def kill(self, name: str) -> None:
        if node := self.nodes.pop(name, None):
            self._retired.append(node.counters())
            self._unsettled.discard(name)
            self._alarm_of.pop(name, None)
            self.paused.pop(name, None)
            self._note_news()

    def stop(self, name: str) -> None:
        """Stop cleanly, as the daemon does: withdraw, let the neighbours move, say goodbye."""
        self.resume(name)
        node, give_up = self.nodes[name], self.now + 2 * self._tuning.grace_s
        self.withdraw(name, True)
        while node.relied_on and self.now < give_up:
            self.step(give_up)
        self._send(name, node.goodbye(self.now))
        self.kill(name)

    def withdraw(self, name: str, withdrawn: bool) -> None:
        self.nodes[name].withdraw(withdrawn, self.now)
        self._disturbed(name)

    def pause(self, name: str) -> None:
        self.paused.setdefault(name, [])
        self._unsettled.discard(name)
        self._note_news()

    def resume(self, name: str) -> None:
        if name in self.paused:
            for data, source in self.paused.pop(name):
                self.nodes[name].receive(data, source, self.now)
            self._note_news()
            self._run(name)

    def cut(self, a: str, b: str, *, both_ways: bool = True) -> None:
        self.blocked |= {(a, b), (b, a)} if both_ways else {(a, b)}
        self._note_news()

    def heal(self, a: str, b: str) -> None:
        self.blocked -= {(a, b), (b, a)}
        self._note_news()

    def change(self, topology: Topology) -> None:
        """Hand out new tables. Nodes that are new start, and those that are gone stop."""
        self._revision += 1
        touched = _touched(self._topology, topology)
        tables = topology.tables(self._revision, touched)
        old, self._topology = self.tables, topology
        if touched is None:
            for name in [name for name in self.nodes if name not in tables]:
                self.stop(name)
        self.tables = tables if touched is None else old | tables
        self._emulate(topology)
        self._note_news()
        for name in tables:
            if name not in old:
                self.start(name)
            elif name in self.nodes:
                self.nodes[name].configure(self._table(name), self.now)
                self._introduce(name)

    def step(self, until: float = math.inf) -> None:
        """Play the next moment at which something happens, or move to `until` if that is first."""
        if not self._agenda or self._agenda[0] * TICK_S > until:
            if until < math.inf:
                self._tick = max(self._tick, _tick_at(until))
            return
        self._tick = tick = heapq.heappop(self._agenda)
        now, nodes, paused = self.now, self.nodes, self.paused
        woken = {name: None for name in self._alarms.pop(tick) if self._alarm_of.get(name) == tick}
        for name, data, source in self._arrivals.pop(tick):
            if name in paused:
                if len(paused[name]) < _SOCKET_BUFFER:
                    paused[name].append((data, source))
            elif name in nodes and (source, name) not in self.blocked:
                nodes[name].receive(data, source, now)
                woken[name] = None
        for name in woken:
            if name not in paused:
                self._run(name)

    def advance(self, seconds: float) -> None:
        until = self.now + seconds
        while self.now < until:
            self.step(until)

    def settle(self, limit_s: float) -> bool:
        """Run until the network has settled, for at most so many virtual seconds."""
        until = self.now + limit_s
        while not self.settled():
            if self.now >= until:
                return False
            self.step(until)
        return True

    def settled(self) -> bool:
        """Whether the reports show the optimum, which then dates from `changed_at`."""
        # Reports are dear, so they are not taken while news may be under way, nor twice.
        if self._unsettled or (self.nodes and self.now <= self.changed_at + self._longest_s):
            return False
        if self._judged is None:
            self._judged = self.progress().settled
        return self._judged

    def routed(self) -> bool:
        return routed(self.tables, self._awake(), self.faults().works)

    def faults(self) -> Faults:
        cut = self._severed.union(map(Pair, self.blocked))
        return Faults(self.tables.keys() - self._awake().keys(), cut)

    def reports(self) -> dict[str, Report]:
        return {name: node.report() for name, node in self._awake().items()}

    def progress(self) -> Progress:
        return assess(self.tables, self.reports(), self.faults())

    def flows(self) -> dict[tuple[str, str], int]:
        return {
            (name, target): units
            for name, node in self.nodes.items()
            for target, units in node.flows.items()
        }

    def counters(self) -> Counters:
        return total([*self._retired, *(node.counters() for node in self.nodes.values())])

    def forwarding(self, name: str) -> Mapping[str, int]:
        """Where a node sends packets just now."""
        return self.nodes[name].routes if name in self.nodes and name not in self.paused else {}

    def _create(self, name: str) -> Node:
        table, keys = self._table(name), [self._key]
        return Node(table, keys=keys, tuning=self._tuning, rng=self._rng, now=self.now)

    def _table(self, name: str) -> Table:
        return self.tables[name]

    def _awake(self) -> dict[str, Node]:
        return {name: node for name, node in self.nodes.items() if name not in self.paused}

    def _emulate(self, topology: Topology) -> None:
        wanted = conditions_of(topology)
        self._media, self._severed = Medium.renew(self._media, wanted), severed(topology)
        options = self.options
        late_s = [
            (c.delay + c.jitter) / 1000 + QUEUE_S * bool(c.bandwidth) for c in wanted.values()
        ]
        self._longest_s = BASE_DELAY_S + (options.delay_ms + options.jitter_ms) / 1000
        self._longest_s += max(late_s, default=0)

    def _note_news(self) -> None:
        self._news_tick, self._judged = self._tick, None

    def _introduce(self, name: str) -> None:
        node = self.nodes[name]
        for neighbour in node.table.neighbours:
            node.locate(neighbour.id, neighbour.id)
        self._disturbed(name)

    def _disturbed(self, name: str) -> None:
        if name not in self.paused:
            self._unsettled.add(name)
        self._note_news()
        self._wake(name, max(self._tick, _tick_at(self.nodes[name].deadline)))

    def _run(self, name: str) -> None:
        node, now = self.nodes[name], self.now
        if now >= node.deadline:
            changes, routes = node.changes, node.routes
            self._send(name, node.poll(now))
            if self.audit:
                node.check()
            if node.changes != changes:
                self._note_news()
                if self.observer:
                    self.observer.changed(now, name, node)
            if node.routes is not routes:
                self.route_changes += 1
                if self.on_routes:
                    self.on_routes(name)
        if node.phase == "settled":
            self._unsettled.discard(name)
        else:
            self._unsettled.add(name)
        self._wake(name, max(self._tick + 1, _tick_at(node.deadline)))

    def _wake(self, name: str, tick: int) -> None:
        if self._alarm_of.get(name) != tick or tick == self._tick:
            self._alarm_of[name] = tick
            self._open(tick)
            self._alarms[tick].append(name)

    def _open(self, tick: int) -> None:
        if tick not in self._alarms:
            self._alarms[tick], self._arrivals[tick] = [], []
            heapq.heappush(self._agenda, tick)

    def _send(self, source: str, datagrams: list[Datagram]) -> None:
        if datagrams:
            if self.observer:
                self.observer.sent(self.now, source, datagrams)
            self._transmit(source, datagrams)

    def _transmit(self, source: str, datagrams: list[Datagram]) -> None:
        options, chance = self.options, self._rng.random
        earliest = self._tick + round((BASE_DELAY_S + options.delay_ms / 1000) / TICK_S)
        jitter = options.jitter_ms / 1000 / TICK_S
        media = self._media
        for address, data in datagrams:
            for _ in range(2 if options.duplicate and chance() < options.duplicate else 1):
                if not (options.loss and chance() < options.loss):
                    tick = earliest + round(jitter * chance()) if jitter else earliest
                    if media and (medium := media.get((source, str(address)))):
                        if (late_s := medium.carry(len(data), self.now, chance)) is None:
                            continue
                        tick += round(late_s / TICK_S)
                    self._open(tick)
                    self._arrivals[tick].append((str(address), data, source))


def _touched(old: Topology, new: Topology) -> set[str] | None:
    """The nodes whose tables may differ; None for all. An edit shares what it leaves alone."""
    shapes = [(t.w, t.alpha, [node.id for node in t.nodes], len(t.links)) for t in (old, new)]
    if shapes[0] != shapes[1]:
        return None
    names = {b.id for a, b in zip(old.nodes, new.nodes, strict=True) if a is not b}
    for a, b in zip(old.links, new.links, strict=True):
        if a is not b:
            names |= {a.source, a.target, b.source, b.target}
    return names


def _tick_at(seconds: float) -> int:
    """The first tick that is not before `seconds`."""
    tick = int(max(seconds, 0) / TICK_S)
    return tick if tick * TICK_S >= seconds else tick + 1
