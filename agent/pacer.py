"""When a node reports.

Reporting every change would cost more than the negotiation does. So a node reports once it has
been quiet for a tenth of the time it has been busy, which makes the news of the optimum late by
about that share. Gaining or losing a route is reported at once.
"""

import asyncio
import math
import time
from collections.abc import Callable, Mapping

from agent.protocol.node import Node

QUIET_SHARE = 0.1
MIN_QUIET_S = 0.02
MAX_DELAY_S = 1.0  # so that progress shows while the node is never quiet


class Pacer:
    def __init__(self, report: Callable[[], None]) -> None:
        self._report = report
        self._timer: asyncio.TimerHandle | None = None
        self._routes: Mapping[str, int] = {}  # as last reported
        self._busy_since = self._changed_at = self._unreported_since = -math.inf
        self._urgent_at = -math.inf

    def changed(self, node: Node) -> None:
        now = time.monotonic()
        if now - self._changed_at > MAX_DELAY_S:
            self._busy_since = now
        self._changed_at = now
        if now - self._urgent_at > MIN_QUIET_S and self._route_came_or_went(node):
            self._urgent_at = now
            self.flush(node)
        elif self._timer is None:
            self._unreported_since = now
            self._wait(node)

    def flush(self, node: Node) -> None:
        self.cancel()
        self._routes = node.routes
        self._report()

    def cancel(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = None

    def _route_came_or_went(self, node: Node) -> bool:
        if node.routes is self._routes:
            return False
        lost_hop = any(node.address(hop) is None for hop in self._routes)
        return lost_hop or bool(node.routes) != bool(self._routes)

    def _wait(self, node: Node) -> None:
        quiet_s = max(MIN_QUIET_S, QUIET_SHARE * (self._changed_at - self._busy_since))
        due = min(self._changed_at + quiet_s, self._unreported_since + MAX_DELAY_S)
        if (left_s := due - time.monotonic()) > 0.001:
            self._timer = asyncio.get_running_loop().call_later(left_s, self._wait, node)
        else:
            self.flush(node)
