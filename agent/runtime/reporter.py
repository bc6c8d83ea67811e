"""A node's status, for the coordinator, the log, the status file and `fairhop status --local`."""

import asyncio
from typing import Any

from agent.common.address import Endpoint
from agent.runtime.journal import Journal
from agent.runtime.pacer import Pacer
from agent.runtime.shell import Agent
from agent.runtime.uplink.client import Uplink
from agent.runtime.uplink.messages import PULSE_S, Pulse, Status


class Reporter:
    def __init__(self, agent: Agent, uplink: Uplink | None) -> None:
        self.pacer = Pacer(self.report)
        self._agent = agent
        self._uplink = uplink
        self._journal = Journal(agent.log, agent.config.status_file)
        self._sent: Status | None = None

    async def pulse(self) -> None:
        while True:
            await asyncio.sleep(PULSE_S)
            self.report(briefly=True)

    def report(self, *, answers: int | None = None, briefly: bool = False) -> None:
        status = self._status(answers)
        if status is None:
            return
        if self._uplink:
            if briefly and self._sent and _same_but_for_counters(status, self._sent):
                self._uplink.send(Pulse(counters=status.report.counters))
            else:
                self._uplink.send(status)
                self._sent = status
        self._journal.record(status)

    def describe(self) -> dict[str, Any]:
        """The node as the coordinator's API would show it."""
        agent, status = self._agent, self._status()
        table = agent.node.table if agent.node else agent.table
        return {
            "id": table.id,
            "address": str(Endpoint(agent.host, agent.port)),
            "settings": table.settings.model_dump(),
            "links": {other.id: other.model_dump()["lanes"] for other in table.neighbours},
            "report": status.report.model_dump() if status else None,
            "forwarding": status.forwarding if status else None,
        }

    def _status(self, answers: int | None = None) -> Status | None:
        node, forwarder = self._agent.node, self._agent.forwarder
        if node is None:
            return None
        forwarding = forwarder.status() if forwarder else None
        report = node.report()
        if self._agent.charge is not None:
            report = report.model_copy(update={"charge": self._agent.charge})
        return Status(report=report, forwarding=forwarding, answers=answers)


def _same_but_for_counters(new: Status, old: Status) -> bool:
    report = new.report.model_copy(update={"counters": old.report.counters})
    return (report, new.forwarding) == (old.report, old.forwarding)
