"""Nodes and links as a reader finds them, with the repeats and gaps that real files have."""

import math
from collections.abc import Set
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from agent.common.errors import InputError
from agent.common.validation import show, validate
from agent.model.table import MAX_COST
from coordinator.topology import attributes
from coordinator.topology.model import Conditions, LinkSpec, NodeSpec, check_size
from coordinator.topology.notes import Notes
from coordinator.topology.values import Record


@dataclass(frozen=True, slots=True)
class Reading:
    """The user's say in how attributes are read. Keys are in the form of `plain_key`."""

    rate_from: str | None = None
    cost_from: str | None = None
    ignore: Set[str] = frozenset()
    directed: bool | None = None
    ratios: bool | None = None  # whether the numbers on links are the shares that arrive
    loss_from_quality: bool = False


class Listed(NamedTuple):
    """A link as the file lists it."""

    source: str
    target: str
    cost: float  # infinite when the link is broken
    capacity: int | None
    directed: bool | None  # None: both ways, unless the way back is listed too
    place: str
    emulate: Conditions | None = None
    emulate_back: Conditions | None = None


class Draft:
    def __init__(self, reading: Reading) -> None:
        self.reading = reading
        self._as_written = replace(reading, rate_from=None) == Reading()
        self.notes = Notes()
        self.strict = False  # the native format, where an oddity is a mistake
        self.settings: dict[str, float] = {}
        self.nodes: dict[str, dict[str, Any]] = {}
        self.offline: set[str] = set()
        self.aliases: dict[str, str] = {}  # other names that --sink accepts
        self.links: list[Listed] = []
        self.ends: set[str] = set()  # every id that a link names
        self.node_keys: dict[str, None] = {}  # every attribute seen, in order
        self.link_keys: dict[str, None] = {}
        self.qualities = 0  # links whose loss was taken from their quality
        self.costless: list[str] = []  # the places of links that give no cost
        self.values: set[float] = set()  # taken for costs from attributes, not by a format's rule
        self.dropped: dict[str, list[tuple[str, str]]] = {}  # the ends of links, by the rule

    def add_settings(self, record: Record) -> None:
        self._sift(record, {})
        self.settings |= {key: record.number(key) for key in ("w", "alpha") if key in record.values}

    def add_node(self, name: str, record: Record, *, amend: bool = False) -> None:
        """With `amend`, the record's values replace those that the node has."""
        record.place = f"node {show(name)}"
        self._sift(record, self.node_keys)
        fields = attributes.node_fields(record, self.reading.rate_from)
        self._make_whole(fields, record.place)
        validate(NodeSpec, {"id": name, **fields}, record.place)
        fields |= self._energies(record)
        online = record.flag(*attributes.ONLINE) is not False
        if name not in self.nodes or amend:
            self.nodes.setdefault(name, {}).update(fields)
            if not online:
                self.offline.add(name)
        else:
            self._repeat_node(name, fields, online)
        check_size(len(self.nodes), 0)

    def add_link(
        self,
        record: Record,
        directed: bool | None = None,
        cost: float | None = None,
        delivery: tuple[float, float] | None = None,
    ) -> None:
        """`cost` is the format's own measure, and `delivery` the shares that arrive each way."""
        source, target = record.name(*attributes.SOURCE), record.name(*attributes.TARGET)
        self._sift(record, self.link_keys)
        record.place += f" ({show(source)} -> {show(target)})"
        if cost is None or (self.reading.cost_from and cost < math.inf):
            cost = self._cost(record)
            if self.reading.ratios:
                delivery, cost = (cost, cost), 1 / cost if cost else math.inf
        capacity = None
        if "capacity" in record.values or not 0 < cost <= MAX_COST:
            capacity = self._check_link(record, cost)
        for choice in (record.flag("directed"), self.reading.directed):
            directed = directed if choice is None else choice
        emulate = [attributes.conditions(record)] * 2
        if delivery and self.reading.loss_from_quality:
            self.qualities += 1
            emulate = [attributes.lossy(emulate[0], share) for share in delivery]
        self.links.append(Listed(source, target, cost, capacity, directed, record.place, *emulate))
        self.ends.update((source, target))
        check_size(len(self.ends), len(self.links))

    def add_bare_link(self, fields: dict[str, Any], place: str, directed: bool | None) -> None:
        """The same, but quicker, for what fills large files: a source, a target and a cost."""
        source, target, cost = fields["source"], fields["target"], fields["cost"]
        declared = (
            type(source) is type(target) is str and source in self.nodes and target in self.nodes
        )
        if not (self._as_written and declared and type(cost) is float and 0 < cost <= MAX_COST):
            self.add_link(Record(fields, place), directed)
            return
        place = f"{place} ({show(source)} -> {show(target)})"
        self.links.append(Listed(source, target, cost, None, directed, place))
        self.ends.update((source, target))
        self.values.add(cost)

    def drop(self, link: Listed, rule: str) -> None:
        self.dropped.setdefault(rule, []).append((link.source, link.target))

    def note_unused(self) -> None:
        """For formats whose attributes are the author's own, and may have been meant for us."""
        for kind, seen, known, chosen in (
            (
                "node",
                self.node_keys,
                {*attributes.NODE_KEYS, *attributes.ENERGY},
                self.reading.rate_from,
            ),
            ("link", self.link_keys, attributes.LINK_KEYS, self.reading.cost_from),
        ):
            if unused := [show(key) for key in seen if key not in known and key != chosen]:
                more = ", ..." if len(unused) > 12 else ""
                self.notes.say(f"{kind} attributes not used: {', '.join(unused[:12])}{more}")

    def _sift(self, record: Record, seen: dict[str, None]) -> None:
        for key in self.reading.ignore:
            record.values.pop(key, None)
        seen.update(dict.fromkeys(record.values))
        for key in record.blank:
            if key in ("w", "alpha", "rate"):
                self.notes.count("empty values read as the default", f"{key} of {record.place}")

    def _make_whole(self, fields: dict[str, Any], place: str) -> None:
        """Other tools' amounts, such as 155.52 Mbit/s, need not be whole. Ours must be."""
        rate, capacity = fields.get("rate"), fields.get("capacity")
        lenient = self.reading.rate_from or not self.strict
        if isinstance(rate, float) and 0 < rate < math.inf and lenient:
            fields["rate"] = math.ceil(rate)
            self.notes.count("rates rounded up to whole units", place)
        if isinstance(capacity, float) and capacity > 1 and not self.strict:
            fields["capacity"] = math.floor(capacity)
            self.notes.count("capacities rounded down to whole units", place)

    def _energies(self, record: Record) -> dict[str, float]:
        """Files from before these keys were read may use them for other things, and still open."""
        found = {}
        for key in filter(record.values.__contains__, attributes.ENERGY):
            try:
                validate(NodeSpec, {"id": "a", key: record.number(key)}, record.place)
                found[key] = record.number(key)
            except InputError as error:
                self.notes.count("energies that cannot be read, and are not used", str(error))
        return found

    def _check_link(self, record: Record, cost: float) -> int | None:
        """Returns the capacity."""
        fields: dict[str, Any] = {
            "source": "a",
            "target": "b",
            "capacity": attributes.capacity(record),
        }
        self._make_whole(fields, record.place)
        # Other formats have links that are broken or free, and the native one has neither.
        if cost not in (0, math.inf) or (self.strict and not self.reading.ratios):
            fields["cost"] = cost
        return validate(LinkSpec, fields, record.place).capacity

    def _cost(self, record: Record) -> float:
        chosen = self.reading.cost_from
        key = record.first(chosen) if chosen else record.first(*attributes.COST)
        if key is None:
            self.costless.append(record.place)
            return 0.0 if self.reading.ratios else 1.0
        if key not in ("cost", chosen):
            self.notes.say(f"link costs are taken from {show(key)}")
        value = record.number(key)
        if self.reading.ratios and not 0 <= value <= 1:
            raise record.error(key, "but a ratio must be from 0 to 1")
        self.values.add(value)
        return value

    def _repeat_node(self, name: str, fields: dict[str, Any], online: bool) -> None:
        known = self.nodes[name]
        if online and name in self.offline:
            self.offline.remove(name)
            known.update(fields)
        for key, value in fields.items():
            if known.setdefault(key, value) != value and self.strict:
                raise InputError(
                    f"node {show(name)} is listed twice, with {key} "
                    f"{show(known[key])} and {show(value)}"
                )
        if fields.get("sink"):
            known["sink"] = True
        self.notes.count("repeated nodes merged, keeping the first values", show(name))
