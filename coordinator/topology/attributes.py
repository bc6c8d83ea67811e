"""What the attributes of a node or link mean, in any format."""

import math
from contextlib import suppress
from typing import Any

from agent.common.errors import InputError
from agent.common.validation import validate
from coordinator.topology.model import Conditions
from coordinator.topology.values import Record

SOURCE = ("source", "src", "from")
TARGET = ("target", "dst", "to", "dest", "destination")
COST = ("cost", "etx", "weight", "metric")
LABEL = ("label", "name", "hostname")
SINK = ("sink", "is_sink", "is_gateway")
ONLINE = ("is_online", "online")
ENERGY = ("energy", "receive_energy", "idle_energy")
_AXES = (("x", "y"), ("longitude", "latitude"), ("lon", "lat"), ("lng", "lat"), ("long", "lat"))
_PLACES = ("pos", "position", "location", "graphics")

NODE_KEYS = frozenset(
    ("id", "rate", "weight", "alpha", "slopes", "capacity", "drained", "gateway")
).union(LABEL, SINK, ONLINE, _PLACES, *_AXES)
LINK_KEYS = frozenset(("capacity", "emulate", "directed", "key", "id")).union(SOURCE, TARGET, COST)


def node_fields(record: Record, rate_from: str | None) -> dict[str, Any]:
    """The fields of a `Node` that this record gives."""
    fields: dict[str, Any] = {
        "label": record.text(*LABEL) or None,
        "sink": _is_sink(record),
        "rate": _amount(record, rate_from or "rate"),
        "capacity": capacity(record),
        "drained": record.flag("drained"),
        "slopes": _slopes(record),
    }
    fields |= {key: record.number(key) for key in ("weight", "alpha") if key in record.values}
    return {key: value for key, value in fields.items() if value is not None} | _position(record)


def capacity(record: Record) -> float | None:
    limit = _amount(record, "capacity")
    return None if limit == math.inf else limit


def conditions(record: Record) -> Conditions | None:
    if "emulate" not in record.values:
        return None
    return validate(Conditions, record.values["emulate"], f"{record.place}: emulate")


def lossy(given: Conditions | None, delivery: float) -> Conditions | None:
    loss = round(min(max(1 - delivery, 0.0), 1.0), 9)
    return (given or Conditions()).model_copy(update={"loss": loss}) if loss else given


def even_delivery(etx: float | None) -> tuple[float, float] | None:
    """An ETX does not say which direction loses, so both lose alike."""
    return (1 / math.sqrt(etx),) * 2 if etx and etx > 0 else None


def _amount(record: Record, key: str) -> float | None:
    if key not in record.values:
        return None
    amount = record.amount(key)
    return int(amount) if amount.is_integer() else amount


def _is_sink(record: Record) -> bool | None:
    if record.first(*SINK):
        return record.flag(*SINK)
    with suppress(InputError):  # in Freifunk maps it is no flag but the gateway that a node uses
        return record.flag("gateway")
    return None


def _slopes(record: Record) -> list[float] | None:
    value = record.values.get("slopes")
    if value is None:
        return None
    if isinstance(value, str):  # formats without lists: "1 2 4", or "[1, 2, 4]"
        items = value[1:-1].split(",") if value.startswith("[") else value.split()
    else:
        items = record.items("slopes")
    return [Record({"slope": item}, record.place).number("slope") for item in items]


def _position(record: Record) -> dict[str, float]:
    """Only for drawing, so a position that makes no sense is no reason to stop."""
    candidates = [record]
    for key in _PLACES:
        value = record.values.get(key)
        if isinstance(value, list | tuple):
            value = dict(zip("xy", value, strict=False))
        if isinstance(value, dict):
            candidates.append(Record(value, record.place))
    for candidate in candidates:
        for x, y in _AXES:
            if x in candidate.values:
                with suppress(InputError):
                    point = {"x": candidate.number(x), "y": candidate.number(y)}
                    if all(map(math.isfinite, point.values())):
                        return point
    return {}
