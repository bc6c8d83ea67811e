"""The agents' own state machines on a virtual clock."""

from coordinator.testbed.sim.testbed import SimTestbed

__all__ = ["SimTestbed"]
