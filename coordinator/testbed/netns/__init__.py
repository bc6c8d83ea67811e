"""A network namespace for each node and a veth pair for each link."""

from coordinator.testbed.netns.testbed import NetnsTestbed

__all__ = ["NetnsTestbed"]
