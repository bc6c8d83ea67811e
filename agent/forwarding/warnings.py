"""Logging each problem of a forwarder once, when it appears."""

from collections.abc import Iterable

from agent.common import logs
from agent.forwarding.interface import Surroundings


class Warnings:
    def __init__(self, surroundings: Surroundings) -> None:
        self._log = logs.get(surroundings.config.id)
        self._on_status = surroundings.on_status
        self._logged: set[str] = set()

    def update(self, problems: Iterable[str]) -> None:
        logged, self._logged = self._logged, set(problems)
        for problem in sorted(self._logged - logged):
            self._log.warning("%s", problem)
        if logged != self._logged:
            self._on_status()
