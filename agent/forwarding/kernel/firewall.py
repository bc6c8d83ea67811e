"""Keeping the agent's nftables table in the kernel, after <linux/netfilter/nf_tables.h>.

`nft` loads the rules, at the start and after anyone else has touched the table. The maps change
with every route, so they are written over netlink: that takes no process, and libnftables would
read the host's whole firewall on the event loop.
"""

import asyncio
import os
import shutil
import struct
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import lru_cache
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

from agent.common.nlsocket import (
    CREATE,
    LOST,
    Events,
    Request,
    Requests,
    attribute,
    attributes,
    nested,
)
from agent.forwarding.kernel.ruleset import COUNTER, TABLE
from agent.forwarding.kernel.tuning import NFT_S, PACE_S, RELOAD_RETRY_S

Elements = Mapping[bytes, str | None]  # key: the chain to go to, or None in a plain set

_NETFILTER, _GROUP = 12, 0x40
_DELETE_TABLE, _NEW_ELEMENTS, _DELETE_ELEMENTS, _GET_OBJECT = 0xA02, 0xA0C, 0xA0E, 0xA13
_BEGIN, _END = (Request(kind, 0, bytes([0, 0, 0, 10])) for kind in (16, 17))  # of a transaction
_OUR_TABLE = attribute(1, f"{TABLE}\0".encode())
_INET = bytes([1, 0, 0, 0])
_GOTO = struct.pack("!i", -4)


class Counted(NamedTuple):
    packets: int
    bytes: int


class Firewall:
    """Loads the first of `scripts` that the kernel takes. Raises OSError without netfilter."""

    def __init__(
        self, scripts: Sequence[str], on_change: Callable[[], None], *, inherited: bool
    ) -> None:
        self.loaded = scripts[0] if inherited else None
        self.cause: str | None = None  # why that is not the first script
        self._scripts = scripts
        self._on_change = on_change
        self._wanted: dict[str, Elements] = {}
        self._written: dict[str, Elements] | None = None  # None while the table is in doubt
        self._requests = Requests(_NETFILTER)
        self._events = Events(_NETFILTER, _GROUP, self._requests.port)
        self._events.watch(self._watch)
        self._damaged = asyncio.Event()
        self._keeper = asyncio.create_task(self._keep())

    async def close(self, *, keep: bool) -> None:
        with closing(self._requests), closing(self._events):
            self._keeper.cancel()
            await asyncio.wait([self._keeper])
            if not keep:
                self._delete()

    def fill(self, sets: Mapping[str, Elements]) -> None:
        """Replace the contents of these maps and sets, all in one step, if the rules use them."""
        self._wanted.update(sets)
        if self._written is None or self.loaded is None:
            return
        requests = []
        for name, elements in self._wanted.items():
            if self._written.get(name) != elements and f"@{name}" in self.loaded:
                where = _INET + _OUR_TABLE + attribute(2, f"{name}\0".encode())
                requests.append(Request(_DELETE_ELEMENTS, 0, where))
                if elements:
                    listed = nested(3, *map(_element, elements, elements.values()))
                    requests.append(Request(_NEW_ELEMENTS, CREATE, where + listed))
        try:
            if requests:
                self._requests.tell([_BEGIN, *requests, _END])
            self._written = dict(self._wanted)
        except OSError as error:
            self._written, self.cause = None, f"its maps cannot be written: {error.strerror}"
            self._damaged.set()

    def traffic(self) -> Counted | None:
        """What the counter has seen since the table was made."""
        question = _INET + _OUR_TABLE + attribute(2, f"{COUNTER}\0".encode())
        try:
            answer = self._requests.ask(_GET_OBJECT, 0, question + attribute(3, (1).to_bytes(4)))
        except OSError:
            return None
        counts = attributes(attributes(answer[len(_INET) :])[4])
        return Counted(packets=int.from_bytes(counts[2]), bytes=int.from_bytes(counts[1]))

    def _watch(self) -> None:
        for event in self._events.read():
            if event is LOST or (event.body[0] == _INET[0] and _OUR_TABLE in event.body):
                self._damaged.set()

    async def _keep(self) -> None:
        if not self._scripts:
            self._delete()  # an earlier process may have had one
            return
        failures = 0
        while True:
            await self._load()
            self._on_change()
            failures = failures + 1 if self._written is None or self.loaded is None else 0
            # One failure may be a race with a reload of the firewall.
            await asyncio.sleep(RELOAD_RETRY_S if failures > 1 else PACE_S)
            if not failures:
                await self._damaged.wait()

    async def _load(self) -> None:
        self._written = loaded = cause = None
        for script in self._scripts:
            # The second attempt is for a table of that name whose parts do not fit ours.
            afresh = f"add table inet {TABLE}\ndelete table inet {TABLE}\n{script}"
            if not (failure := await _nft(script) and await _nft(afresh)):
                loaded = script
                break
            cause = cause or failure
        else:
            self._delete()  # its maps would follow no plan
        self._events.discard()  # our own. If the table has gone again, filling it will tell
        self._damaged.clear()
        self.loaded, self.cause, self._written = loaded, cause, {}
        self.fill({})

    def _delete(self) -> None:
        with suppress(OSError):  # there is none
            self._requests.tell([_BEGIN, Request(_DELETE_TABLE, 0, _INET + _OUR_TABLE), _END])


@lru_cache(maxsize=2048)
def _element(key: bytes, chain: str | None) -> bytes:
    parts = [nested(1, attribute(1, key))]
    if chain:
        verdict = nested(2, attribute(1, _GOTO), attribute(2, f"{chain}\0".encode()))
        parts.append(nested(2, verdict))
    return nested(1, *parts)


async def _nft(script: str) -> str | None:
    """Why it failed, if it did."""
    if not (command := shutil.which("nft") or shutil.which("nft", path="/usr/sbin:/sbin")):
        return "the `nft` command is missing"
    try:
        # A file, since writing to a pipe fails in many ways if `nft` ends before it reads.
        with os.fdopen(os.memfd_create("ruleset"), "w+") as file:
            file.write(script)
            file.seek(0)
            process = await asyncio.create_subprocess_exec(
                command, "-f", "-", stdin=file, stdout=DEVNULL, stderr=PIPE
            )
    except OSError as error:
        return f"`nft` cannot start: {error.strerror}"
    try:
        _, errors = await asyncio.wait_for(process.communicate(), NFT_S)
    except TimeoutError:
        return f"`nft` takes more than {NFT_S:g} s"
    finally:
        if process.returncode is None:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
    said = errors.decode(errors="replace").strip().partition("\n")[0].rpartition("Error: ")[2]
    return f"`nft` fails: {said[:120] or process.returncode}" if process.returncode else None
