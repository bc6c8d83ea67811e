"""Nodes as the terminal shows them."""

from collections import Counter
from collections.abc import Mapping, Sequence

from coordinator.analysis.bottleneck import Bottleneck
from coordinator.topology import Topology

SHOWN = 5


def names(topology: Topology) -> dict[str, str]:
    """Each node's label, with its id too if the label alone could mean another node."""
    labels = {node.id: node.label or node.id for node in topology.nodes}
    uses = Counter(labels.values())
    return {
        name: label
        if label == name or (uses[label] == 1 and label not in labels)
        else f"{label} ({name})"
        for name, label in labels.items()
    }


def some(items: Sequence[str]) -> str:
    more = f" and {len(items) - SHOWN:,} more" if len(items) > SHOWN else ""
    return ", ".join(items[:SHOWN]) + more


def least_load(least: Bottleneck, shown: Mapping[str, str]) -> str:
    forced = f", forced by {some([shown[name] for name in least.nodes])}" if least.nodes else ""
    return f"The least maximum load that any routing could reach is {least.load:,}{forced}."
