"""One edit to a topology, as a scenario's `set` step and `fairhop set` make it."""

from typing import Any, Self

from pydantic import ConfigDict, model_validator

from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.model.table import Alpha, Capacity, Cost, Frozen, NodeId, Rate, Share, Slopes, Weight
from coordinator.topology.model import Conditions, LinkSpec, NodeSpec, Topology

_SETTABLE = {
    "a node": ("rate", "weight", "alpha", "slopes", "capacity", "drained"),
    "a link": ("cost", "capacity", "emulate"),
    "the network": ("w", "alpha"),
}


class Change(Frozen):
    """New values for a node, for one direction of a link or, with neither, for the network.

    Only the fields that were given apply. None restores a default, such as no capacity limit.
    """

    model_config = ConfigDict(coerce_numbers_to_str=True)

    node: NodeId | None = None
    link: tuple[NodeId, NodeId] | None = None
    rate: Rate | None = None
    weight: Weight | None = None
    alpha: Alpha | None = None
    slopes: Slopes | None = None
    capacity: Capacity | None = None
    drained: bool | None = None
    cost: Cost | None = None
    w: Share | None = None

    @property
    def values(self) -> dict[str, Any]:
        return self.model_dump(exclude_unset=True, exclude={"node", "link"})

    @model_validator(mode="after")
    def _fits_its_subject(self) -> Self:
        if self.node and self.link:
            raise ValueError("a change is to a node or to a link, not to both")
        subject = "a node" if self.node else "a link" if self.link else "the network"
        settable = ", ".join(key for key in _SETTABLE[subject] if key in type(self).model_fields)
        if not self.values:
            raise ValueError(f"nothing to change; {subject} has {settable}")
        for key in self.values:
            if key not in _SETTABLE[subject]:
                raise ValueError(f"{subject} has no {key}, only {settable}")
        return self


class StepChange(Change):
    """A testbed can also replace the conditions of a link."""

    emulate: Conditions | None = None


def apply(topology: Topology, change: Change) -> Topology:
    """The edited topology, or an InputError."""
    values = change.values
    if change.node:
        return topology.model_copy(update={"nodes": _edit_node(topology, change.node, values)})
    if change.link:
        return topology.model_copy(update={"links": _edit_link(topology, change.link, values)})
    return validate(Topology, _merged(topology, values), "the network")


def _edit_node(topology: Topology, name: str, values: dict[str, Any]) -> tuple[NodeSpec, ...]:
    old = topology.node(name)
    if old.sink and values.get("rate"):
        raise InputError(f"node {show(name)} is a sink, and a sink has no rate")
    if old.slopes and values.get("alpha") and "slopes" not in values:
        raise InputError(f"node {show(name)} has a list of slopes, so alpha would have no effect")
    new = validate(NodeSpec, _merged(old, values), f"node {show(name)}")
    return tuple(new if node is old else node for node in topology.nodes)


def _edit_link(
    topology: Topology, ends: tuple[str, str], values: dict[str, Any]
) -> tuple[LinkSpec, ...]:
    place = "link " + " -> ".join(show(topology.node(end).id) for end in ends)
    links = list(topology.links)
    found = [i for i, link in enumerate(links) if (link.source, link.target) == ends]
    if not found:
        raise InputError(f"there is no {place}")
    if len(found) > 1 and values.get("capacity"):
        raise InputError(f"{place} is {len(found)} parallel links; set each capacity in the file")
    for i in found:
        links[i] = validate(LinkSpec, _merged(links[i], values), place)
    return tuple(links)


def _merged(old: Frozen, values: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in (dict(old) | values).items() if value is not None}
