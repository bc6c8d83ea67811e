"""Reading a battery: a file that holds a percentage, or a Linux power_supply."""

import asyncio
import math
from pathlib import Path

from agent.common import files
from agent.common.errors import InputError
from agent.common.validation import show
from agent.runtime.shell import Agent

_OVERFULL = 1.2  # a new cell can hold more than its gauge expects


class Battery:
    def __init__(self, agent: Agent, path: Path) -> None:
        self._agent = agent
        self._path = path
        self._failing = False

    async def read(self) -> None:
        try:
            # In a thread, since a gauge on a slow bus can take a second to answer.
            charge = await asyncio.to_thread(charge_in, self._path)
        except InputError as error:
            if not self._failing:
                self._agent.log.warning("%s; keeping the present weight", error)
            self._failing = True
        else:
            self._failing = False
            self._agent.set_charge(charge)

    async def watch(self) -> None:
        while True:
            await asyncio.sleep(self._agent.config.battery_interval)
            await self.read()


def charge_in(path: Path) -> float:
    """From 0 to 1. A battery that mains power holds at its level counts as full."""
    if files.exists(path / "type"):
        status = path / "status"
        if files.exists(status) and files.read_text(status).strip() in ("Full", "Not charging"):
            return 1.0
        names = "energy_now", "charge_now", "capacity"
        path = next((path / name for name in names if files.exists(path / name)), path / "capacity")
    full = 100.0
    if path.name.endswith("_now"):
        full = _number(path.with_name(path.name.removesuffix("now") + "full"))
    now = _number(path)
    if not (full and now <= _OVERFULL * full):
        raise InputError(f"{path} holds {now:g}, which is no charge from 0 to {full:g}")
    return min(now / full, 1.0)


def _number(path: Path) -> float:
    text = files.read_text(path, 1 << 20).strip()
    try:
        if 0 <= (number := float(text.removesuffix("%"))) < math.inf:
            return number
    except ValueError:
        pass
    raise InputError(f"{path} holds {show(text)}, which is no charge")
