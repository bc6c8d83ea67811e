"""The network as the operator describes it."""

from coordinator.topology.loading import Loaded, load
from coordinator.topology.model import Topology
from coordinator.topology.native import from_native, to_native

__all__ = ["Loaded", "Topology", "from_native", "load", "to_native"]
