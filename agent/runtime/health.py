"""The health command, with which a gateway gives up its share while its uplink is down."""

import asyncio
import os
import signal
from contextlib import suppress
from subprocess import DEVNULL

from agent.runtime.shell import Agent

RUNS_TO_TURN = 2  # one odd result must not move the traffic of a whole network
_SHELL_CODES = {126: " (it may not be run here)", 127: " (it was not found)"}


class Health:
    def __init__(self, agent: Agent, command: str) -> None:
        self._agent = agent
        self._command = command
        self._interval_s = agent.config.health_interval
        self._healthy = True

    async def check_first(self) -> None:
        """Run before the node starts, so that a broken gateway never attracts traffic."""
        if failure := await self._failure():
            self._turn(failure)

    async def watch(self) -> None:
        contrary = 0
        while True:
            await asyncio.sleep(self._interval_s)
            failure = await self._failure()
            contrary = contrary + 1 if self._healthy == bool(failure) else 0
            if contrary == RUNS_TO_TURN:
                contrary = 0
                self._turn(failure)
            elif not self._healthy:
                # A first pass may have gone through the mesh, so the second must do without.
                self._agent.set_offline(not contrary)

    def _turn(self, failure: str | None) -> None:
        self._healthy = not failure
        if failure:
            self._agent.log.warning("the health command %s; taking no units", failure)
        else:
            self._agent.log.info("the health command passes; taking units again")
        self._agent.withdraw(not self._healthy)
        self._agent.set_offline(not self._healthy)

    async def _failure(self) -> str | None:
        try:
            process = await asyncio.create_subprocess_shell(
                self._command,
                stdin=DEVNULL,
                stdout=DEVNULL,
                stderr=DEVNULL,
                env=os.environ | {"FAIRHOP_ID": self._agent.config.id},
                start_new_session=True,
            )
        except OSError as error:
            return f"cannot start: {error.strerror}"
        try:
            code = await asyncio.wait_for(process.wait(), self._interval_s)
        except TimeoutError:
            return f"takes more than {self._interval_s:g} s"
        finally:
            if process.returncode is None:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
        return f"exits with {code}{_SHELL_CODES.get(code, '')}" if code else None
