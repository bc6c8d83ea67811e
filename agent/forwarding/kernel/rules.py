"""The routing rules that send a marked packet to its neighbour's table, after <linux/fib_rules.h>.

In order of priority:

1. An unmarked packet skips them all.
2. A reply skips to 4: its pin beats any route to its address, ours or another daemon's.
3. A request takes any route that is more specific than the sinks' prefix that it matches. It skips
   the rest if another's route to that very prefix outranks ours.
4. Each slot's mark leads to its table. A table without a route lets the packet pass.
5. A stranded gateway sends all the rest by its detour. Rule 1 is then left out.
6. After all of the host's tables, its own packets try the last resorts (way_back.py).
"""

import errno
import struct
from collections.abc import Collection, Iterator, Set
from typing import NamedTuple

from agent.common.nlsocket import (
    ACK,
    CREATE,
    EXCLUSIVE,
    U32,
    Requests,
    attribute,
    attributes,
    number,
)
from agent.config.forwarding import RULE_PRIORITIES, RULE_PRIORITY, ForwardingConfig
from agent.forwarding.kernel.marks import Marks
from agent.forwarding.kernel.rtmsg import FAMILIES, MAIN_TABLE, family_of, packed, text

_NEW, _DELETE, _GET = 32, 33, 34
_HEADER = struct.Struct("BB5xB4x")  # family, prefix length and action
_LOOKUP, _SKIP, _NOTHING = 1, 2, 3  # actions
_DST, _GOTO, _PRIORITY, _MARK, _SUPPRESS, _TABLE, _MASK, _PROTOCOL = 1, 4, 6, 10, 14, 15, 16, 21
_UNSET = 2**32 - 1
_LOCAL = attribute(3, b"lo\0")  # as the interface that a packet came from
_AFTER_ALL = 32_768  # the priority


class Rule(NamedTuple):
    family: int
    priority: int
    table: int = 0  # to look in
    skip_to: int = 0  # a priority
    mark: int = 0
    mask: int = 0
    to: str | None = None
    longer_than: int = _UNSET  # only a route to a longer prefix counts
    local: bool = False  # only for packets that start here


def wanted(
    config: ForwardingConfig,
    marks: Marks,
    slots: Collection[int],
    outranked: Set[str],
    *,
    detour: bool,
) -> Iterator[Rule]:
    first = config.rule_priority or RULE_PRIORITY
    pins, by_detour, end = range(first + RULE_PRIORITIES)[-3:]
    for family in {family_of(prefix) for prefix in config.prefix}:
        yield Rule(family, end)
        yield Rule(family, _AFTER_ALL, table=config.pin_table, local=True)
        if detour:
            yield Rule(family, by_detour, table=config.pin_table)
        else:
            yield Rule(family, first, skip_to=end, mask=marks.onward_mask)
        yield Rule(family, first + 1, skip_to=pins, mark=marks.reply, mask=marks.reply)
        lengths = {p: int(p.partition("/")[2]) for p in config.prefix if family_of(p) == family}
        for prefix, length in lengths.items():
            priority, to = pins - 2 - 2 * length, prefix if length else None
            for table in {config.route_table, MAIN_TABLE}:
                yield Rule(family, priority, table=table, to=to, longer_than=length)
            if prefix in outranked:
                yield Rule(family, priority + 1, skip_to=end, to=to)
            elif length > min(lengths.values()):  # or our own route would count as more specific
                yield Rule(family, priority + 1, skip_to=pins, to=to)
        yield Rule(family, pins)
        for slot in slots:
            table, mark = config.pin_table + slot, marks.onward(slot)
            yield Rule(family, pins, table=table, mark=mark, mask=marks.onward_mask)


class Rules:
    """The rules with our protocol number. Its methods raise OSError on a kernel without rules."""

    def __init__(self, requests: Requests, protocol: int) -> None:
        self._requests = requests
        self._protocol = attribute(_PROTOCOL, bytes([protocol]))
        self._held: set[Rule] | None = None

    def forget(self) -> None:
        """Someone else has changed the rules."""
        self._held = None

    def apply(self, rules: Set[Rule]) -> None:
        held, self._held = self._held, None
        if held is None:
            dump = self._requests.dump(_GET, bytes(_HEADER.size))
            ours = [m for messages in dump for m in messages if self._protocol in m]
            held = {_decode(message) for message in ours if message[0] in FAMILIES}
        # Deleting comes first, as the kernel takes two rules that skip for equal, wherever to.
        for rule in sorted(held - rules, key=lambda rule: rule.priority):
            self._change(_DELETE, 0, rule, harmless=errno.ENOENT)
        # From the last on, so that no rule skips to one that is not there yet.
        for rule in sorted(rules - held, key=lambda rule: -rule.priority):
            self._change(_NEW, CREATE | EXCLUSIVE, rule, harmless=errno.EEXIST)
        self._held = set(rules)

    def _change(self, kind: int, flags: int, rule: Rule, harmless: int) -> None:
        try:
            self._requests.ask(kind, ACK | flags, _encode(rule) + self._protocol)
        except OSError as error:
            if error.errno != harmless:
                raise


def _encode(rule: Rule) -> bytes:
    address, _, length = (rule.to or "/0").partition("/")
    action = _LOOKUP if rule.table else _SKIP if rule.skip_to else _NOTHING
    numbers = {_PRIORITY: rule.priority, _TABLE: rule.table, _GOTO: rule.skip_to}
    numbers |= {_MARK: rule.mark, _MASK: rule.mask}
    parts = [attribute(kind, U32.pack(value)) for kind, value in numbers.items() if value]
    if rule.longer_than != _UNSET:
        parts.append(attribute(_SUPPRESS, U32.pack(rule.longer_than)))
    if address:
        parts.append(attribute(_DST, packed(address)))
    return _HEADER.pack(rule.family, int(length), action) + b"".join(parts) + _LOCAL * rule.local


def _decode(message: bytes) -> Rule:
    family, length, _ = _HEADER.unpack_from(message)
    found = attributes(message[_HEADER.size :])
    return Rule(
        family,
        priority=number(found, _PRIORITY),
        table=number(found, _TABLE),
        skip_to=number(found, _GOTO),
        mark=number(found, _MARK),
        mask=number(found, _MASK),
        to=f"{text(found[_DST])}/{length}" if length else None,
        longer_than=number(found, _SUPPRESS, _UNSET),
        local=_LOCAL in message,
    )
