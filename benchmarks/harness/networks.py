"""Waiting for a network that must settle."""

from agent.common.errors import FairhopError
from coordinator.testbed.base import Testbed
from coordinator.testbed.choice import default_timeout_s
from coordinator.testbed.snapshot import Standing, settled


async def optimum(testbed: Testbed) -> Standing:
    timeout_s = default_timeout_s(testbed.topology, testbed.options)
    snapshot = await settled(testbed, timeout_s)
    if not snapshot.settled:
        reason = snapshot.outcome.progress.waiting_for
        raise FairhopError(f"not settled in {timeout_s:g} s: {reason}")
    return snapshot
