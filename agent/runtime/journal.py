"""What a node tells its operator directly: lines in the log, and the status file."""

import json
import time
from pathlib import Path

from agent.common import files, logs
from agent.model.report import NeighbourReport, Report
from agent.runtime.uplink.messages import PULSE_S, Status

STATUS_VERSION = 1


class Journal:
    def __init__(self, log: logs.Log, status_file: Path | None) -> None:
        self._log = log
        self._status_file = status_file
        self._writable = True
        self._states: dict[str, str] = {}
        self._mistakes: tuple[str, ...] = ()
        self._outcome = ""
        self._dropped: dict[str, int] = {}
        self._dropped_at = -PULSE_S

    def record(self, status: Status) -> None:
        self._note_neighbours(status.report)
        self._note_mistakes(status.report.mistakes)
        self._note_outcome(status.report)
        self._note_drops(status.report.counters.dropped)
        if self._status_file:
            self._write(self._status_file, status)

    def _note_neighbours(self, report: Report) -> None:
        states = {name: _state(link) for name, link in report.neighbours.items()}
        for name in self._states.keys() - states.keys():
            self._log.info("%s is no longer a neighbour", name)
        for name, state in states.items():
            if state != self._states.get(name, "starting"):
                self._log.info("neighbour %s is %s", name, state)
        self._states = states

    def _note_mistakes(self, mistakes: tuple[str, ...]) -> None:
        for mistake in mistakes:
            if mistake not in self._mistakes:
                self._log.warning("%s", mistake)
        self._mistakes = mistakes

    def _note_outcome(self, report: Report) -> None:
        if report.phase != "settled":
            return
        hops = ", ".join(f"{hop} ({weight})" for hop, weight in report.routes.items())
        outcome = f"settled with load {report.load}"
        if not report.sink:
            outcome += f", via {hops}" if hops else ", cut off from every sink"
        if report.unrouted:
            outcome += f"; {report.unrouted} of its {report.rate} units cannot be delivered"
        if outcome != self._outcome:
            self._outcome = outcome
            self._log.info("%s", outcome)

    def _note_drops(self, dropped: dict[str, int]) -> None:
        if dropped != self._dropped and time.monotonic() - self._dropped_at >= PULSE_S:
            news = {why: count - self._dropped.get(why, 0) for why, count in dropped.items()}
            self._dropped, self._dropped_at = dropped, time.monotonic()
            summary = ", ".join(f"{count} {why}" for why, count in news.items() if count)
            self._log.info("dropped datagrams: %s", summary)

    def _write(self, path: Path, status: Status) -> None:
        fields = status.model_dump(include={"report", "forwarding"})
        try:
            files.replace(path, json.dumps({"version": STATUS_VERSION} | fields), durable=False)
            self._writable = True
        except OSError as error:
            if self._writable:
                self._log.warning("cannot write %s: %s", path, error.strerror)
            self._writable = False


def _state(link: NeighbourReport) -> str:
    if link.restarting:
        return "restarting"
    return f"{link.state}, with a hello every {link.hello_s:g} s" if link.hello_s else link.state
