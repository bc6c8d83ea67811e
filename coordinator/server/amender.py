"""`set` and `drain` on a map that was learnt: changes are laid over what each node says itself."""

import asyncio
from typing import Any, Literal

from pydantic import Field

from agent.common import logs
from agent.common.errors import InputError
from agent.common.validation import validate
from agent.model.table import Amendment, Frozen, Lane, NodeId
from coordinator.server.atlas import Atlas
from coordinator.server.editor import Receipt
from coordinator.server.state import Store
from coordinator.topology.change import Change, apply
from coordinator.topology.model import Topology


class Amendments(Frozen):
    """The state file of a coordinator without a topology file."""

    version: Literal[1] = 1
    revision: int = 0
    network: Amendment = Amendment()
    nodes: dict[NodeId, Amendment] = Field(default_factory=dict)

    def of(self, node: str) -> Amendment:
        """All that applies to one node. It is as new as the newer of its two parts."""
        own = self.nodes.get(node, Amendment())
        return Amendment(
            revision=max(self.network.revision, own.revision),
            settings=self.network.settings | own.settings,
            links=own.links,
        )


class Amender:
    def __init__(self, atlas: Atlas, store: Store | None) -> None:
        self._atlas = atlas
        self._store = store
        self._turn = asyncio.Lock()
        self._state = (store.load(Amendments) if store else None) or Amendments()
        self._publish()

    @property
    def differs_from_file(self) -> bool:
        return any(
            one.settings or one.links for one in (self._state.network, *self._state.nodes.values())
        )

    async def set(self, change: Change) -> Receipt:
        async with self._turn:
            apply(self._atlas.topology, change)  # for its checks
            state, revision = self._state, self._state.revision + 1
            name = change.link[0] if change.link else change.node
            old = state.nodes.get(name, Amendment()) if name else state.network
            settings, links = old.settings, old.links
            if change.link:
                links = _set(links, {change.link[1]: self._lanes(change.link, change.values)})
            else:
                settings = _set(settings, change.values)
            new = Amendment(revision=revision, settings=settings, links=links)
            update = {"nodes": state.nodes | {name: new}} if name else {"network": new}
            receipt = await self._commit(state.model_copy(update={"revision": revision, **update}))
        logs.get().info("set %s", change.model_dump_json(exclude_unset=True))
        return receipt

    async def reload(self, edited: Topology | None = None, *, discard: bool = False) -> Receipt:
        if edited or not discard:
            raise InputError(
                "this coordinator learns its map from the agents, and takes no topology; "
                "--discard alone drops what `set` and `drain` have changed"
            )
        async with self._turn:
            revision = self._state.revision + 1
            empty = Amendments(revision=revision, network=Amendment(revision=revision))
            return await self._commit(empty)

    async def reload_if_edited(self) -> None:
        """There is no file."""

    def _lanes(self, ends: tuple[str, str], values: dict[str, Any]) -> tuple[Lane, ...] | None:
        """None gives the link back to the cost of its interface."""
        source, target = ends
        report = self._atlas.reports.get(source)
        link = report.neighbours.get(target) if report else None
        present = self._state.of(source).links.get(target) or (link and link.lanes) or (Lane(),)
        lanes = [_set(lane.model_dump(exclude_none=True), values) for lane in present]
        return tuple(validate(Lane, lane, "the link") for lane in lanes) if any(lanes) else None

    async def _commit(self, state: Amendments) -> Receipt:
        if self._store:
            await asyncio.to_thread(self._store.save, state)
        self._state = state
        changed = self._publish()
        return Receipt(
            revision=self._atlas.revision,
            added=[],
            removed=[],
            changed=changed,
            differs_from_file=self.differs_from_file,
        )

    def _publish(self) -> list[str]:
        state = self._state
        return self._atlas.amend(state.network, {name: state.of(name) for name in state.nodes})


def _set(old: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """None takes a change back."""
    return {key: value for key, value in (old | values).items() if value is not None}
