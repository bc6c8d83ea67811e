"""containerlab's topology files. Only names and wiring are read."""

from agent.common.errors import InputError
from agent.common.validation import show
from coordinator.topology.draft import Draft
from coordinator.topology.values import Record, node_id, plain_key

_OUTSIDE = ("host", "mgmt-net", "macvlan")


def read(document: Record, draft: Draft) -> None:
    topology = Record(document.values["topology"], "topology")
    nodes = topology.values.get("nodes", {})
    if not isinstance(nodes, dict):
        raise topology.error("nodes", "but it must map names to nodes")
    for name, body in nodes.items():
        place = f"node {show(name)}"
        # Labels are where a lab can keep settings of ours, such as `fairhop.sink: true`.
        ours = {
            key.removeprefix("fairhop."): value
            for key, value in _labels(Record(body or {}, place), topology).items()
            if key.startswith("fairhop.")
        }
        draft.add_node(node_id(name, place), Record(ours, place))
    for link in topology.records("links"):
        ends = [_node_of(endpoint, link.place) for endpoint in link.items("endpoints")]
        if "endpoint" in link.values or any(e in _OUTSIDE and e not in draft.nodes for e in ends):
            draft.notes.count("links that leave the lab, dropped", link.place)
        elif len(ends) != 2:
            raise InputError(f"{link.place}: a link needs two endpoints, not {len(ends)}")
        else:
            values = link.child("vars").values
            wire = Record(values | {"source": ends[0], "target": ends[1]}, link.place)
            draft.add_link(wire, directed=False)


def _labels(node: Record, topology: Record) -> dict[str, object]:
    """A node's own labels override its group's, those its kind's, and those the defaults."""
    defaults = topology.child("defaults")
    group = topology.child("groups").child(plain_key(node.text("group") or defaults.text("group")))
    kind = node.text("kind") or group.text("kind") or defaults.text("kind")
    layers = defaults, topology.child("kinds").child(plain_key(kind)), group, node
    return {key: value for layer in layers for key, value in layer.child("labels").values.items()}


def _node_of(endpoint: object, place: str) -> str:
    if isinstance(endpoint, str):
        return node_id(endpoint.partition(":")[0], place)
    return Record(endpoint, place).name("node")
