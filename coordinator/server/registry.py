"""What the coordinator knows: the topology, who has joined, and what they last reported."""

import asyncio
import time
from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

from agent.common.address import Endpoint, is_loopback, parse_destinations
from agent.common.validation import show, suggestion
from agent.model.report import Counters, Report, total
from agent.model.table import Neighbour, Table
from agent.runtime.uplink.client import MAX_RETRY_S
from agent.runtime.uplink.messages import Assign, Dismiss, Join, Message, Pulse, Status
from coordinator.convergence import Faults, Progress, assess
from coordinator.topology.model import Topology

REJOIN_S = 3 * MAX_RETRY_S  # by then every running agent has found a restarted coordinator
ANSWER_S = 5.0  # for an agent that a neighbour has lost
DEFEND_S = 2.0  # for one whose id another claims. A host that has rebooted waits so long
MISTAKE_S = 5 * MAX_RETRY_S  # an agent that is refused tries again well within this
MAX_MISTAKES = 64  # named at once; a stranger can fake another key


class Mistake(NamedTuple):
    node: str | None
    text: str


class Connection(Protocol):
    """The connection of one agent."""

    @property
    def local_host(self) -> str: ...

    def send(self, message: Message) -> None: ...

    def ask(self) -> "asyncio.Future[None]":
        """Ask for a report. The future is done when it has come, or the connection has ended."""

    def dismiss(self, message: Dismiss) -> None: ...


class Registry:
    def __init__(self, topology: Topology, *, revision: int = 0, gather_s: float = 0.0) -> None:
        self._topology = topology
        self._revision = revision
        self._tables = topology.tables(revision)
        self.reports: dict[str, Report] = {}  # of agents that are connected and answer
        self.forwarding: dict[str, dict[str, Any]] = {}
        self.mistakes: dict[Mistake, asyncio.TimerHandle] = {}
        self.joined_at = time.monotonic()
        self.version = 0
        self._sessions: dict[str, Connection] = {}
        self._joins: dict[str, Join] = {}  # kept for the dead, who often return where they were
        self._last_words: dict[str, Report] = {}
        self._retired = Counters()  # of starts that have been followed by another
        self._doubted: dict[str, asyncio.TimerHandle] = {}  # asked, and yet to answer
        self._outdated: set[str] = set()  # agents that are owed a table
        self._gather_s = gather_s
        self._gathering = gather_s > 0
        self._release: asyncio.TimerHandle | None = None
        self._rejoining: asyncio.TimerHandle | None = None
        self._given_up: set[str] = set()  # did not return to a restarted coordinator
        self._news = asyncio.Event()

    @property
    def topology(self) -> Topology:
        self._catch_up()
        return self._topology

    @property
    def revision(self) -> int:
        self._catch_up()
        return self._revision

    @property
    def tables(self) -> dict[str, Table]:
        self._catch_up()
        return self._tables

    @property
    def addresses(self) -> dict[str, str]:
        return {name: join.address for name, join in self._joins.items()}

    def is_missing(self, node: str) -> bool:
        """Whether a node is still expected, rather than running or dead."""
        if node in self._sessions:
            return node not in self.reports and node not in self._doubted
        return node not in self._joins and node not in self._given_up

    def progress(self, faults: Faults | None = None) -> Progress:
        return assess(self.tables, self.reports, faults)

    def counters(self) -> Counters:
        return total([self._retired, *(report.counters for report in self._last_words.values())])

    async def changed(self, version: int) -> None:
        while self.version == version:
            await self._news.wait()

    async def refresh(self, nodes: Iterable[str] | None = None, timeout_s: float = 30.0) -> None:
        """Fetch reports now. Counters are otherwise as old as an agent's last pulse."""
        names = self.reports if nodes is None else self.reports.keys() & nodes
        if answers := [self._sessions[name].ask() for name in names]:
            await asyncio.wait(answers, timeout=timeout_s)

    def update(self, topology: Topology) -> None:
        """Take up an edited topology. Only agents whose table differs hear of it."""
        self._topology = topology
        self._revision += 1
        tables = topology.tables(self.revision)
        for name in self.tables.keys() - tables.keys():
            self._dismiss(name, Dismiss(why="removed", detail="removed from the topology"))
            self._joins.pop(name, None)
            self._given_up.discard(name)
            self._retire(name)
        for name, new in tables.items():
            old = self.tables.get(name)
            if old and (old.settings, old.neighbours) == (new.settings, new.neighbours):
                tables[name] = old
            else:
                self._owe_table(name)
        self._tables = tables
        self._touch()

    def objection(self, join: Join) -> str | None:
        """Why an agent may not join."""
        if join.id in self.tables:
            return None
        return f"the topology has no node {show(join.id)}{suggestion(join.id, self.tables)}"

    async def holder(self, node: str) -> str | None:
        """The address of a live agent that has this id. A connection may outlast its agent."""
        session = self._sessions.get(node)
        if session is None:
            return None
        # One that waits for its first table cannot answer, and has only just joined.
        alive = self._gathering
        if not alive:
            alive = bool((await asyncio.wait([session.ask()], timeout=DEFEND_S))[0])
        if self._sessions.get(node) is not session:
            return await self.holder(node)
        return self._joins[node].address if alive else None

    def note(self, mistake: Mistake) -> None:
        """Name a mistake that shows only here, for as long as it keeps being made."""
        timer = self.mistakes.get(mistake)
        if timer:
            timer.cancel()
        elif len(self.mistakes) >= MAX_MISTAKES:
            return
        loop = asyncio.get_running_loop()
        self.mistakes[mistake] = loop.call_later(MISTAKE_S, self._forgive, mistake)
        if timer is None:
            self._touch()

    def join(self, join: Join, session: Connection) -> None:
        old = self._joins.get(join.id)
        self._admit(join, session)
        if old is None or (old.address, old.data_port) != (join.address, join.data_port):
            for neighbour in self.tables[join.id].neighbours:
                self._owe_table(neighbour.id)
        if join.running and self._rejoining is None:
            self._rejoining = asyncio.get_running_loop().call_later(REJOIN_S, self._end_rejoining)
        if self._gathering:
            self._gather(complete=join.running or len(self._sessions) == len(self.tables))

    def leave(self, node: str, session: Connection) -> None:
        if self._sessions.get(node) is session:
            self._forget(node)
            self._touch()

    def hear(self, node: str, session: Connection, message: Status | Pulse) -> None:
        if self._sessions.get(node) is not session:
            return
        if isinstance(message, Pulse):
            if node in self.reports:
                counted = self.reports[node].model_copy(update={"counters": message.counters})
                self.reports[node] = self._last_words[node] = counted
            return
        report = message.report
        self._end_doubt(node)
        if self._last_words.get(node, report).boot != report.boot:
            self._retire(node)
        self.reports[node] = self._last_words[node] = report
        if message.forwarding is not None:
            self.forwarding[node] = message.forwarding
        self._question_the_lost(report)
        self._touch()

    def close(self) -> None:
        for timer in (
            self._release,
            self._rejoining,
            *self._doubted.values(),
            *self.mistakes.values(),
        ):
            if timer:
                timer.cancel()

    def _catch_up(self) -> None:
        """Bring the topology up to date, if it follows from the reports."""

    def _admit(self, join: Join, session: Connection) -> None:
        detail = f"another agent has joined as {join.id!r}, at {join.address}"
        self._dismiss(join.id, Dismiss(why="replaced", detail=detail))
        self._joins[join.id], self._sessions[join.id] = join, session
        self.joined_at = time.monotonic()
        self._owe_table(join.id)
        self._touch()

    def _forgive(self, mistake: Mistake) -> None:
        del self.mistakes[mistake]
        self._touch()

    def _question_the_lost(self, report: Report) -> None:
        """A hung agent or a dead host keeps its connection. Asking it shows that within seconds."""
        for name, link in report.neighbours.items():
            if link.state == "down" and name in self.reports and name not in self._doubted:
                theirs = self.reports[name].neighbours.get(report.id)
                if theirs and theirs.state == "up":
                    self._sessions[name].ask()
                    loop = asyncio.get_running_loop()
                    self._doubted[name] = loop.call_later(ANSWER_S, self._disregard, name)

    def _disregard(self, node: str) -> None:
        """It stays connected: if it is merely overloaded, joining again would add to its load."""
        del self.reports[node]
        self._touch()

    def _end_doubt(self, node: str) -> None:
        if timer := self._doubted.pop(node, None):
            timer.cancel()

    def _gather(self, *, complete: bool) -> None:
        """Agents that start together negotiate once, instead of repairing after each newcomer."""
        if self._release:
            self._release.cancel()
        delay_s = 0 if complete else self._gather_s
        self._gathering = not complete
        self._release = asyncio.get_running_loop().call_later(delay_s, self._end_gathering)

    def _end_gathering(self) -> None:
        self._gathering = False
        self._send_tables()

    def _end_rejoining(self) -> None:
        self._given_up = self.tables.keys() - self._joins.keys()
        self._touch()

    def _owe_table(self, node: str) -> None:
        if node in self._sessions:
            if not self._outdated:
                asyncio.get_running_loop().call_soon(self._send_tables)
            self._outdated.add(node)

    def _send_tables(self) -> None:
        if self._gathering:
            return
        outdated, self._outdated = self._outdated, set()
        for name in outdated & self._sessions.keys():
            self._sessions[name].send(self._order(name, self._sessions[name]))

    def _order(self, node: str, session: Connection) -> Message:
        return Assign(table=self._addressed(self.tables[node], session.local_host))

    def _addressed(self, table: Table, here: str) -> Table:
        """The table for an agent that reaches this host at `here`."""

        def addressed(neighbour: Neighbour) -> Neighbour:
            join = self._joins.get(neighbour.id)
            if join is None:
                return neighbour
            where = join.address
            if join.everywhere and not is_loopback(here):
                # An agent on this very host may know itself only by loopback.
                host, port = parse_destinations(where)[0]
                where = str(Endpoint(here, port)) if is_loopback(host) else where
            return neighbour.model_copy(update={"address": where, "data_port": join.data_port})

        return table.model_copy(update={"neighbours": tuple(map(addressed, table.neighbours))})

    def _dismiss(self, node: str, message: Dismiss) -> None:
        if session := self._sessions.get(node):
            session.dismiss(message)
            self._forget(node)

    def _forget(self, node: str) -> None:
        del self._sessions[node]
        self._end_doubt(node)
        self.reports.pop(node, None)
        self.forwarding.pop(node, None)

    def _retire(self, node: str) -> None:
        if report := self._last_words.pop(node, None):
            self._retired = total([self._retired, report.counters])

    def _touch(self) -> None:
        self.version += 1
        self._news.set()
        self._news.clear()
