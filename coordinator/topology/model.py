"""A validated topology, and the neighbour tables that follow from it."""

import re
from collections import Counter, defaultdict
from collections.abc import Container
from typing import Annotated, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from agent.common.errors import InputError
from agent.common.validation import show, suggestion
from agent.model.table import (
    MAX_DEGREE,
    MAX_ID_LENGTH,
    MAX_LANES,
    Alpha,
    Capacity,
    Cost,
    Frozen,
    Lane,
    Neighbour,
    NodeId,
    Rate,
    Settings,
    Share,
    Slopes,
    Table,
    Weight,
)

MAX_NODES = 50_000
MAX_LINKS = 1_000_000

# What a terminal would obey, or XML and UTF-8 cannot hold.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def _printable(text: str) -> str:
    if UNPRINTABLE.search(text):
        raise ValueError("should hold no control characters")
    return text


Coordinate = Annotated[float, Field(allow_inf_nan=False)]
Milliseconds = Annotated[float, Field(ge=0, le=60_000, allow_inf_nan=False)]
Energy = Annotated[float, Field(gt=0, le=1e18)]
Name = Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH), AfterValidator(_printable)]


class NodeSpec(Frozen):
    id: Name
    label: Name | None = None  # for people; need not be unique
    sink: bool = False
    rate: Rate = 0
    weight: Weight | None = None
    alpha: Alpha | None = None
    slopes: Slopes | None = None
    capacity: Capacity | None = None
    drained: bool = False
    energy: Energy | None = None  # sending a unit for a second uses 1; None is mains power
    receive_energy: Weight = 0.0  # for a unit a second
    idle_energy: Weight = 0.0  # a second
    x: Coordinate | None = None
    y: Coordinate | None = None


class Conditions(Frozen):
    """How a testbed spoils one direction of a link. No agent is ever told."""

    loss: Share = 0.0
    delay: Milliseconds = 0.0
    jitter: Milliseconds = 0.0  # each datagram is late by up to this much more, uniformly
    bandwidth: Annotated[float, Field(ge=1_000, le=1e11)] | None = None  # bits a second

    @field_validator("*", mode="before")
    @classmethod
    def _is_no_flag(cls, value: object) -> object:
        if isinstance(value, bool):
            raise ValueError("should be a number")
        return value


class LinkSpec(Frozen):
    """One direction. Several links may join the same pair."""

    source: NodeId
    target: NodeId
    cost: Cost = 1.0
    capacity: Capacity | None = None
    emulate: Conditions | None = None


def check_size(nodes: int, links: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"more than {MAX_NODES:,} nodes, which is the limit")
    if links > MAX_LINKS:
        raise InputError(f"more than {MAX_LINKS:,} one-way links, which is the limit")


class Topology(Frozen):
    """It may have no sink, as a network does when its last one has died."""

    w: Share = 0.5
    alpha: Alpha = 1.5
    nodes: tuple[NodeSpec, ...]
    links: tuple[LinkSpec, ...]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_size(len(self.nodes), len(self.links))
        neighbours: dict[str, set[str]] = {}
        for node in self.nodes:
            if node.id in neighbours:
                raise InputError(f"node {show(node.id)} is listed twice")
            neighbours[node.id] = set()
        for (a, b), lanes in Counter((link.source, link.target) for link in self.links).items():
            if a not in neighbours or b not in neighbours:
                unknown = b if a in neighbours else a
                raise InputError(f"link {show(a)} -> {show(b)}: unknown node {show(unknown)}")
            if a == b:
                raise InputError(f"node {show(a)} has a link to itself")
            if lanes > MAX_LANES:
                raise InputError(
                    f"{lanes:,} parallel links {show(a)} -> {show(b)}; the limit is {MAX_LANES}"
                )
            neighbours[a].add(b)
            neighbours[b].add(a)
        for name, others in neighbours.items():
            if len(others) > MAX_DEGREE:
                raise InputError(
                    f"node {show(name)} has {len(others):,} neighbours; the limit is {MAX_DEGREE:,}"
                )
        return self

    def node(self, name: str) -> NodeSpec:
        """Look up a name that a user gave. This scans, so it is not for loops."""
        for node in self.nodes:
            if node.id == name:
                return node
        hint = suggestion(name, (node.id for node in self.nodes))
        raise InputError(f"unknown node {show(name)}{hint}")

    def settings(self, node: NodeSpec) -> Settings:
        return Settings(
            w=self.w,
            sink=node.sink,
            rate=0 if node.sink else node.rate,
            weight=node.weight,
            alpha=node.alpha or self.alpha,
            slopes=node.slopes,
            capacity=node.capacity,
            drained=node.drained,
        )

    def tables(self, revision: int = 0, only: Container[str] | None = None) -> dict[str, Table]:
        """Every node's table, or `only` some, without addresses."""
        lanes: dict[str, dict[str, list[Lane]]] = {n.id: defaultdict(list) for n in self.nodes}
        for link in self.links:
            if only is None or link.source in only:
                lanes[link.source][link.target].append(Lane(cost=link.cost, capacity=link.capacity))
            lanes[link.target].setdefault(link.source, [])
        return {
            node.id: Table(
                id=node.id,
                revision=revision,
                settings=self.settings(node),
                neighbours=tuple(
                    Neighbour(id=name, lanes=tuple(out)) for name, out in lanes[node.id].items()
                ),
            )
            for node in self.nodes
            if only is None or node.id in only
        }
