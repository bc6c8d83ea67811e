"""The changes that operators have made to a running network, and keeping them over restarts."""

import hashlib
from collections import defaultdict
from pathlib import Path
from typing import Literal, Self, TypeVar

from agent.common import files
from agent.common.errors import FairhopError, InputError
from agent.common.validation import show, validate
from agent.model.table import Frozen
from coordinator.topology.model import LinkSpec, Topology

VERSION = 1

Part = TypeVar("Part", bound=Frozen)


class SavedState(Frozen):
    version: Literal[1] = 1
    revision: int = 0
    file: str  # digest of what the coordinator last read from its own topology file
    base: Topology  # as last loaded, from that file or through the API
    topology: Topology  # `base` with the live changes

    @classmethod
    def of(cls, topology: Topology) -> Self:
        return cls(file=digest(topology), base=topology, topology=topology)


class Store:
    """The state file. It is replaced whole, so a kill at any moment leaves a valid one."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def resume(self, topology: Topology) -> SavedState:
        """The saved state, brought up to date if the topology file was edited meanwhile."""
        state = self.load(SavedState)
        if state is None:
            return SavedState.of(topology)
        if state.file == digest(topology):
            return state
        merged = merge(state.base, state.topology, topology)
        state = SavedState(
            revision=state.revision + 1, file=digest(topology), base=topology, topology=merged
        )
        self.save(state)  # or undoing the edit would bring back the changes that it overrode
        return state

    def save(self, state: Frozen) -> None:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            text = state.model_dump_json(exclude_none=True)
            files.replace(self.path, text + "\n")
        except OSError as error:
            raise FairhopError(
                f"cannot write {self.path}: {error.strerror}; nothing was changed"
            ) from None

    def load(self, kind: type[Part]) -> Part | None:
        if not files.exists(self.path):
            return None
        try:
            document = files.read_mapping(self.path, limit=1 << 30)
            if (version := document.get("version")) != VERSION:
                raise InputError(f"{self.path} has version {show(version)}, not {VERSION}")
            return validate(kind, document, str(self.path))
        except InputError as error:
            raise InputError(
                f"bad state file: {error}; move it away to start without the live changes"
            ) from None


def digest(topology: Topology) -> str:
    return hashlib.sha256(topology.model_dump_json(exclude_defaults=True).encode()).hexdigest()


def merge(base: Topology, live: Topology, edited: Topology) -> Topology:
    """`edited`, with each live change to a value that the edit has left alone.

    So adding a node to the file does not undo a drain, and a value changed in the file wins.
    """
    base_nodes, live_nodes = ({node.id: node for node in one.nodes} for one in (base, live))
    nodes = [
        _merged(base_nodes.get(node.id), live_nodes.get(node.id), node) for node in edited.nodes
    ]
    # A live rate cannot outlast its node becoming a sink.
    nodes = [
        node.model_copy(update={"rate": written.rate}) if node.sink else node
        for node, written in zip(nodes, edited.nodes, strict=True)
    ]
    base_links, live_links = _numbered(base), _numbered(live)
    links = [
        _merged(base_links.get(key), live_links.get(key), link)
        for key, link in _numbered(edited).items()
    ]
    return Topology(
        w=live.w if edited.w == base.w else edited.w,
        alpha=live.alpha if edited.alpha == base.alpha else edited.alpha,
        nodes=tuple(nodes),
        links=tuple(links),
    )


def _merged(base: Part | None, live: Part | None, edited: Part) -> Part:
    if base is None or live is None or base == live:
        return edited
    kept = {name: value for name, value in live if getattr(edited, name) == getattr(base, name)}
    return edited.model_copy(update=kept)


def _numbered(topology: Topology) -> dict[tuple[str, str, int], LinkSpec]:
    """The links by their ends and, among parallel ones, their order."""
    counts: dict[tuple[str, str], int] = defaultdict(int)
    numbered = {}
    for link in topology.links:
        ends = link.source, link.target
        counts[ends] += 1
        numbered[*ends, counts[ends]] = link
    return numbered
