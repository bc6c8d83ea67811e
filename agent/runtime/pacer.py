"""When a node reports.

Reporting every change would cost as much as the negotiation does. So there are three speeds:

- A sink's start, a first route, or the loss of a next hop, is reported at once.
- Having settled, or having other next hops, is reported once the node has been quiet for a tenth of
  the time it was busy. News of the optimum is late by about that share.
- Anything else only shows progress, and is reported less and less often.
"""

import math
import time
from collections.abc import Callable, Mapping

from agent.common.loop import Timer
from agent.protocol.node import Node

QUIET_SHARE = 0.1
MIN_QUIET_S = 0.02
MAX_QUIET_S = 1.0
MIN_PROGRESS_S = 1.0
REST_S = 2.0  # a settled node that is quiet for this long is no longer busy


class Pacer:
    def __init__(self, report: Callable[[], None]) -> None:
        self._report = report
        self._timer = Timer(self._ring)
        self._routes: Mapping[str, int] = {}  # as of the last change
        self._reported: Mapping[str, int] = {}
        self._settled = True
        self._busy_since = self._changed_at = self._urgent_at = -math.inf
        self._news_due = self._progress_due = math.inf

    def changed(self, node: Node) -> None:
        now = time.monotonic()
        if self._settled and now - self._changed_at > REST_S:
            self._busy_since = now
        self._changed_at, self._routes, self._settled = now, node.routes, node.phase == "settled"
        busy_s = now - self._busy_since
        rerouted = self._routes.keys() != self._reported.keys()
        # A sink has no route to report, yet until it is heard of nobody's route leads anywhere.
        new_sink = self._urgent_at == -math.inf and node.table.settings.sink
        urgent = rerouted and now - self._urgent_at > MIN_QUIET_S and self._is_urgent(node)
        if new_sink or urgent:
            self._urgent_at = now
            self._flush()
            return
        quiet_s = min(max(MIN_QUIET_S, QUIET_SHARE * busy_s), MAX_QUIET_S)
        self._news_due = now + quiet_s if self._settled or rerouted else math.inf
        self._progress_due = min(self._progress_due, now + max(MIN_PROGRESS_S, busy_s))
        self._timer.ring_by(min(self._news_due, self._progress_due))

    def start_afresh(self) -> None:
        """Forget how long the node has been busy: what follows is a new matter."""
        self._busy_since = time.monotonic()

    def cancel(self) -> None:
        self._timer.cancel()

    def _is_urgent(self, node: Node) -> bool:
        lost_hop = any(node.address(hop) is None for hop in self._reported)
        return lost_hop or not (self._routes and self._reported)

    def _ring(self) -> None:
        due = min(self._news_due, self._progress_due)
        if time.monotonic() >= due:
            self._flush()
        else:
            self._timer.ring_by(due)

    def _flush(self) -> None:
        self._timer.cancel()
        self._news_due = self._progress_due = math.inf
        self._reported = self._routes
        self._report()
