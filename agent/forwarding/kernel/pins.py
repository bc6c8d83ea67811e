"""Keeping each connection on its path, both ways.

A *request* is a packet in the direction that opened its connection, and a *reply* one in the other.
Connection tracking remembers two neighbours for each connection, its *pins*:

- Onward: where its requests go. The first one takes the next turn in a round robin over the plan.
  The pin holds while that neighbour is usable: up, open to others' units, and with a route.
- Back: where its last request came from. Replies go there, so they retrace the requests' path.

Each neighbour has a slot (marks.py), with a routing table that leads to it (rules.py). nftables
marks each packet with the slot of its pin (ruleset.py). Nothing here runs for a connection.

The plan has no loop, but a pin outlives the plan that made it, so a pin and a later plan can close
one. Every such loop has a pin that is not in its node's plan, and two rules remove it:

- A request that arrives from its own onward neighbour clears that pin. This ends loops of two.
- A request with at most LOW_TTL hops left clears each onward pin that is not in the plan. A reply
  with so few clears each pin back, and takes the routes to its address. So the first packet to go
  round a loop ends it, and no state is needed to notice.

Tracking must see both directions, or it disowns a TCP connection after its first packet. So a node
pins onward only while all nodes between it and the sinks send replies back the way they came.
"""

import struct
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Set
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

from agent.common.nlsocket import U32
from agent.config.forwarding import MARK_MASK, ForwardingConfig
from agent.forwarding.kernel import rules, ruleset
from agent.forwarding.kernel.firewall import Elements, Firewall
from agent.forwarding.kernel.gateways import Gateways
from agent.forwarding.kernel.marks import Marks
from agent.forwarding.kernel.rtmsg import MAIN_TABLE, Gateway, Route
from agent.forwarding.kernel.slots import Slots
from agent.forwarding.kernel.tables import PinTables
from agent.forwarding.kernel.tuning import TURNS
from agent.forwarding.split import one_round

COST = "connections can break when routes change, and replies are not balanced"

_SENDER = struct.Struct("I6s2x")  # interface and MAC address


@dataclass(frozen=True, slots=True)
class Way:
    """A neighbour, as pins see it."""

    talks_from: Gateway
    gateways: Mapping[str, Gateway]  # by the default route of each IP version
    weight: int = 0  # in the plan
    usable: bool = True
    takes_replies: bool = True


class Pins:
    """Also counts the node's own traffic, which takes the same nftables table."""

    def __init__(
        self,
        config: ForwardingConfig,
        ports: Set[int],
        tables: PinTables,
        gateways: Gateways,
        on_change: Callable[[], None],
    ) -> None:
        self._config, self._gateways = config, gateways
        self._marks = Marks(config.mark_mask or MARK_MASK)
        self._slots = Slots(self._marks.slots)
        self._ways: dict[int, Way] = {}  # by slot
        self._left_out = 0  # neighbours without a slot
        self.recognised: set[Gateway] = set()  # the neighbours whose packets can be told apart
        self._rules = rules.Rules(tables.netlink.requests, config.route_protocol)
        self._firewall: Firewall | None = None
        self._counted: int | None = None
        self._entitled = tables.has_pins
        self._obstacle = self._find_obstacle()
        self.steering = config.mark_mask != 0 and not self._obstacle  # by routing rules
        pinning = [ruleset.pinning(self._marks, config.prefix, ports)] * self.steering
        metering = []
        if config.rate_unit:
            metering.append(ruleset.metering(config.own_address, config.prefix, ports))
        choices = [pinning + metering, metering if pinning else []]
        self._scripts = [ruleset.table(*parts) for parts in choices if parts]
        if self.steering:
            self._inherit(tables.inherited.values())
        if self._entitled:
            try:
                inherited = bool(self._slots.orphans)
                self._firewall = Firewall(self._scripts, on_change, inherited=inherited)
            except OSError as error:
                self._obstacle = f"this kernel has no nftables ({error.strerror})"

    async def close(self, *, keep: bool) -> None:
        if self._firewall:
            await self._firewall.close(keep=keep)
        if self._entitled and not keep:
            self._rules.forget()
            with suppress(OSError):  # a kernel without rules
                self._rules.apply(set())

    @property
    def working(self) -> bool:
        firewall = self._firewall
        return self.steering and firewall is not None and firewall.loaded == self._scripts[0]

    def problems(self) -> list[str]:
        cause = self._obstacle or (self._firewall and self._firewall.cause)
        problems = []
        if cause and self._config.mark_mask != 0:
            problems.append(f"connections are not pinned, as {cause}: {COST}")
        if cause and self._config.rate_unit and not (self._firewall and self._firewall.loaded):
            problems.append(f"--rate-unit measures nothing, as {cause}: the rate stays as it is")
        if self._left_out:
            problems.append(
                f"--mark-mask has room for {len(self._marks.slots)} neighbours, and"
                f" {self._left_out} more are up. Through those, {COST}"
            )
        return problems

    def take_traffic(self) -> int | None:
        """The node's own, since the last call."""
        if not (traffic := self._firewall and self._firewall.traffic()):
            return None
        count: int = getattr(traffic, self._config.rate_of)
        before, self._counted = self._counted, count
        if before is None:  # the counter may be the last process's
            return None
        return count - before if count >= before else count

    def forget_rules(self) -> None:
        self._rules.forget()

    def disinherit(self) -> None:
        self._slots.orphans.clear()

    def arrange(self, ways: Mapping[str, Way]) -> list[Route]:
        """Give the neighbours their slots. Returns the routes that those need."""
        ordered = sorted(ways.items(), key=lambda item: -item[1].weight)
        slots = self._slots.assign({name: set(way.gateways.values()) for name, way in ordered})
        self._left_out = len(ways) - len(slots) if self.working else 0
        self._ways = {slot: ways[name] for name, slot in slots.items()}
        for slot, gateways in self._slots.orphans.items():
            self._ways[slot] = Way(min(gateways, key=lambda to: ":" in to.address), {})
        return [
            Route(everything, frozenset({(gateway, 1)}), table=self._config.pin_table + slot)
            for slot, way in self._ways.items()
            for everything, gateway in way.gateways.items()
            if self.steering
        ]

    def steer(self, outranked: Set[str], *, choose: bool | None, detour: bool) -> None:
        """Bring the rules and maps up to date. `choose` is whether new connections are pinned
        onward, or None to go on by the plan that is in the kernel."""
        if not self._entitled:
            return
        wanted = rules.wanted(self._config, self._marks, self._ways, outranked, detour=detour)
        try:
            self._rules.apply(set(wanted) if self.steering else set())
        except OSError as error:
            if self.steering:
                self.steering, self._obstacle = False, f"a routing rule fails ({error.strerror})"
        if not self._firewall:
            return
        ways, marks = self._ways.items(), self._marks
        plan = {slot: way.weight for slot, way in sorted(ways) if way.weight}
        sets = self._senders()
        sets["links"] = {U32.pack(way.talks_from.interface): None for _, way in ways}
        sets["usable"] = self._onward(slot for slot, way in ways if way.usable or way.weight)
        sets["back"] = {
            U32.pack(marks.back(s)): f"back_{s}" for s, way in ways if way.takes_replies
        }
        if choose is not None:
            sets["turns"] = _turns(tuple(plan.items())) if plan and choose else {}
            sets["planned"] = self._onward(plan)
        self._firewall.fill(sets)

    def _onward(self, slots: Iterable[int]) -> Elements:
        return {U32.pack(self._marks.onward(slot)): f"to_{slot}" for slot in slots}

    def _senders(self) -> dict[str, Elements]:
        """A neighbour is known by its MAC address, or by having an interface to itself."""
        by_address, by_interface = {}, {}
        crowds = Counter(way.talks_from.interface for way in self._ways.values())
        self.recognised = set()
        for slot, way in self._ways.items() if self.steering else ():
            sender = way.talks_from
            if mac := self._gateways.mac_address(sender):
                by_address[_SENDER.pack(sender.interface, mac)] = f"from_{slot}"
            elif crowds[sender.interface] == 1 and not self._gateways.is_ethernet(sender):
                by_interface[U32.pack(sender.interface)] = f"from_{slot}"
            else:
                continue
            self.recognised.add(sender)
        return {"senders": by_address, "lone_senders": by_interface}

    def _inherit(self, routes: Iterable[Route]) -> None:
        for route in routes:
            if (slot := route.table - self._config.pin_table) in self._marks.slots and route.via:
                known = self._slots.orphans.get(slot, frozenset())
                self._slots.orphans[slot] = known | {gateway for gateway, _ in route.via}

    def _find_obstacle(self) -> str | None:
        if not self._entitled:
            return "another agent on this host has the nftables table"
        if self._config.route_table != MAIN_TABLE and not self._config.rule_priority:
            # Pins would take all traffic to the prefixes, of which the host's rule may want a part.
            return f"--route-table {self._config.route_table} is given without --rule-priority"
        return None


@lru_cache(maxsize=1)
def _turns(plan: tuple[tuple[int, int], ...]) -> Elements:
    """For these slots and weights, the chain that each new connection of a round goes to."""
    turns = one_round(dict(plan), TURNS)
    return {U32.pack(turn): f"to_{slot}" for turn, slot in enumerate(turns)}
