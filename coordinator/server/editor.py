"""Changes to a running network: checked, saved, and only then sent to the agents."""

import asyncio
from collections.abc import Callable

from agent.common import logs
from agent.common.errors import InputError
from agent.model.table import Frozen
from coordinator.server.registry import Registry
from coordinator.server.state import SavedState, Store, digest, merge
from coordinator.topology.change import Change, apply
from coordinator.topology.model import Topology


class Receipt(Frozen):
    revision: int
    added: list[str]
    removed: list[str]
    changed: list[str]  # nodes that stay, and get a new table
    differs_from_file: bool  # live changes are in force


class Editor:
    def __init__(
        self,
        registry: Registry,
        state: SavedState,
        store: Store | None,
        reread: Callable[[], Topology] | None,
    ) -> None:
        self._registry = registry
        self._state = state
        self._store = store
        self._reread = reread
        self._turn = asyncio.Lock()

    @property
    def differs_from_file(self) -> bool:
        return self._registry.topology != self._state.base

    async def set(self, change: Change) -> Receipt:
        async with self._turn:
            topology = apply(self._registry.topology, change)
            receipt = await self._commit(self._state.file, self._state.base, topology)
        logs.get().info("set %s", change.model_dump_json(exclude_unset=True))
        return receipt

    async def reload(self, edited: Topology | None = None, *, discard: bool = False) -> Receipt:
        """Take up a topology, by default the file's. `discard` drops the live changes."""
        async with self._turn:
            file = self._state.file
            if edited is None:
                if self._reread is None:
                    raise InputError("this coordinator has no file to read again; name one")
                edited = await asyncio.to_thread(self._reread)
                file = digest(edited)
            live = self._registry.topology
            topology = edited if discard else merge(self._state.base, live, edited)
            receipt = await self._commit(file, edited, topology)
        logs.get().info("reloaded: %d nodes, %d links", len(edited.nodes), len(edited.links))
        return receipt

    async def reload_if_edited(self) -> None:
        """A signal to read the keys again must not undo a topology that came through the API."""
        if self._reread and digest(await asyncio.to_thread(self._reread)) != self._state.file:
            await self.reload()

    async def _commit(self, file: str, base: Topology, topology: Topology) -> Receipt:
        registry = self._registry
        state = SavedState(revision=registry.revision + 1, file=file, base=base, topology=topology)
        if self._store:
            await asyncio.to_thread(self._store.save, state)
        self._state, old = state, registry.tables
        registry.update(topology)
        new = registry.tables
        return Receipt(
            revision=registry.revision,
            added=[name for name in new if name not in old],
            removed=[name for name in old if name not in new],
            changed=[name for name in new if name in old and new[name] is not old[name]],
            differs_from_file=self.differs_from_file,
        )
