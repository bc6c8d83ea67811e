"""Nodes as the terminal shows them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `status` uses this too, and should start without networkx
    from coordinator.analysis.bottleneck import Bottleneck
    from coordinator.topology import Topology

SHOWN = 5


def names(topology: "Topology") -> dict[str, str]:
    return labelled({node.id: node.label for node in topology.nodes})


def labelled(labels: Mapping[str, str | None]) -> dict[str, str]:
    """Each node's label, with its id too if the label alone could mean another node."""
    uses = Counter([*labels, *labels.values()])
    return {
        name: name
        if label in (None, name)
        else str(label)
        if uses[label] == 1
        else f"{label} ({name})"
        for name, label in labels.items()
    }


def some(items: Sequence[str]) -> str:
    more = f" and {len(items) - SHOWN:,} more" if len(items) > SHOWN else ""
    return ", ".join(items[:SHOWN]) + more


def least_load(least: "Bottleneck", shown: Mapping[str, str]) -> str:
    forced = f", forced by {some([shown[name] for name in least.nodes])}" if least.nodes else ""
    return f"The least maximum load that any routing could reach is {least.load:,}{forced}."
