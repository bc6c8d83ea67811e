"""Reading a topology from whatever file people have."""

import gc
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

from agent.common.validation import validate
from coordinator.topology import formats, tidy
from coordinator.topology.draft import Draft, Reading
from coordinator.topology.model import Topology
from coordinator.topology.text import Source, naming, read_text
from coordinator.topology.values import plain_key


class Loaded(NamedTuple):
    topology: Topology
    notes: tuple[str, ...]  # what was assumed, one line for each kind of thing


@contextmanager
def without_collection() -> Iterator[None]:
    """Reading makes millions of objects and no cycles, and the collector would visit them all."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@without_collection()
def load(
    source: Source | Mapping[str, Any],
    *,
    sinks: Iterable[str] = (),
    w: float | None = None,
    alpha: float | None = None,
    rate_from: str | None = None,
    cost_from: str | None = None,
    ignore: Iterable[str] = (),
    directed: bool | None = None,
    ratios: bool | None = None,
    node_table: Source | None = None,
    encoding: str | None = None,
    loss_from_quality: bool = False,
) -> Loaded:
    """Read a file, "-" for standard input, or a parsed document. See docs/formats.md."""
    overrides = {key: value for key, value in (("w", w), ("alpha", alpha)) if value is not None}
    validate(Topology, {"nodes": (), "links": (), **overrides}, "options")
    reading = Reading(
        rate_from=plain_key(rate_from) if rate_from else None,
        cost_from=plain_key(cost_from) if cost_from else None,
        ignore=set(map(plain_key, ignore)),
        directed=directed,
        ratios=ratios,
        loss_from_quality=loss_from_quality,
    )
    draft = Draft(reading)
    if isinstance(source, Mapping):
        formats.read_parsed(source, draft)
    else:
        with naming(source):
            formats.read(read_text(source, encoding), draft)
    if node_table is not None:
        with naming(node_table):
            formats.read_node_table(read_text(node_table, encoding), draft)
    draft.settings |= overrides
    with nullcontext() if isinstance(source, Mapping) else naming(source):
        return Loaded(tidy.finish(draft, sinks), draft.notes.lines())
