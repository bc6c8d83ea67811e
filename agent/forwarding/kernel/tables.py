"""The agent's routing tables over time: taking them over, watching them and repairing them."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack

from agent.common.loop import Timer
from agent.common.nlsocket import claim
from agent.config.forwarding import PIN_TABLES, ForwardingConfig
from agent.forwarding.kernel.fib import Fib
from agent.forwarding.kernel.netlink import Disturbance, RouteSocket
from agent.forwarding.kernel.rtmsg import Route
from agent.forwarding.kernel.tuning import PACE_S, REST


class PinTables:
    def __init__(
        self,
        config: ForwardingConfig,
        on_disturbance: Callable[[Disturbance], None],
        on_survey: Callable[[], None],
    ) -> None:
        self._on_disturbance, self._on_survey = on_disturbance, on_survey
        with ExitStack() as opened:
            # One agent on a host has the tables for pins, the rules and the nftables table.
            if lock := claim("pins"):
                opened.enter_context(lock)
            self.has_pins = lock is not None
            self.netlink = RouteSocket(
                config.route_table,
                config.route_protocol,
                config.route_metric,
                config.prefix,
                range(config.pin_table, config.pin_table + PIN_TABLES) if lock else (),
            )
            opened.callback(self.netlink.close)
            self.fib = Fib(self.netlink)
            opened.callback(self.fib.close)
            self._opened = opened.pop_all()
        self.inherited = dict(self.fib.held)  # each stays until it is rewritten or taken out here
        self._survey: Iterator[None] | None = None
        self._doubt = self._whole = False  # whether a survey is due, and of others' routes too
        self._spent_s = self._rest_until = 0.0
        self._timer = Timer(self._step)
        self.netlink.events.watch(self._watch)

    def close(self) -> None:
        self._timer.cancel()
        self._opened.close()

    def write(self, routes: Iterable[Route]) -> None:
        wanted = {route.key: route for route in routes}
        if self.inherited:
            self.inherited = {k: route for k, route in self.inherited.items() if k not in wanted}
            wanted |= self.inherited
        self.fib.apply(wanted)

    def catch_up(self) -> Disturbance:
        """Call this before writing, so that no route is replaced that has just become another's."""
        found = self.netlink.disturbed()
        self.fib.distrust(found.routes)
        if found.links or found.others:
            self._doubt = True
            self._whole |= found.others
            if not self._survey:
                self._timer.ring_by(self._rest_until)
        return found

    def _watch(self) -> None:
        if found := self.catch_up():
            self._on_disturbance(found)

    def _step(self) -> None:
        if not self._survey:
            self._survey = self.fib.survey(whole=self._whole)
            self._doubt = self._whole = False
            self._spent_s = 0.0
        began = time.thread_time()
        try:
            while time.thread_time() < began + PACE_S / 4:
                next(self._survey)
        except StopIteration:
            self._survey = None
        now = time.monotonic()
        self._spent_s += time.thread_time() - began
        if self._survey:
            self._timer.ring_by(now)
            return
        self._rest_until = now + max(PACE_S, REST * self._spent_s)
        if self._doubt:
            self._timer.ring_by(self._rest_until)
        self._on_survey()
