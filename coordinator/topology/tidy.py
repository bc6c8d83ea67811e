"""From a draft to a topology: the sensible reading of each oddity, and a note of it."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from agent.common.errors import InputError
from agent.common.validation import show, suggestion, validate
from coordinator.topology import costs, reach
from coordinator.topology.draft import Draft
from coordinator.topology.model import Conditions, LinkSpec, Topology, check_size
from coordinator.topology.values import loosely, node_id


class _Way(NamedTuple):
    cost: float
    capacity: int | None
    emulate: Conditions | None


def finish(draft: Draft, sinks: Iterable[str]) -> Topology:
    if not draft.links and not draft.nodes:
        raise InputError("it holds no nodes and no links")
    costs.settle(draft)
    if draft.reading.loss_from_quality and not draft.qualities:
        raise InputError(
            "--loss-from-quality needs link qualities, as Freifunk maps, OLSR dumps, k7 traces and "
            "NetJSON with ETX have them"
        )
    _declare_ends(draft)
    links = list(_merge_parallel(draft, _one_way(draft)))
    _mark_sinks(draft, sinks, links)
    for name in sorted(draft.offline):
        draft.notes.count("offline nodes dropped, with their links", show(name))
        del draft.nodes[name]
    _fill_rates(draft)
    reach.note_stranded(draft, links)
    labels = Counter(fields.get("label") for fields in draft.nodes.values())
    for label, count in labels.items():
        if label and count > 1 and not draft.strict:
            draft.notes.count("repeated labels, whose nodes stay apart by id", show(label))
    nodes = [{"id": name, **fields} for name, fields in draft.nodes.items()]
    return validate(Topology, {**draft.settings, "nodes": nodes, "links": links}, "graph")


def _declare_ends(draft: Draft) -> None:
    """Make a node of every link end that is none yet."""
    if draft.ends <= draft.nodes.keys():
        return
    declared = set(draft.nodes)
    spellings = {loosely(name): name for name in draft.nodes}
    renamed: dict[str, str] = {}
    for link in draft.links:
        for name in (link.source, link.target):
            if name in draft.nodes or name in renamed:
                continue
            if draft.strict:
                hint = suggestion(name, draft.nodes)
                raise InputError(f"{link.place}: unknown node {show(name)}{hint}")
            twin = spellings.setdefault(loosely(name), name)
            if twin in declared:
                renamed[name] = twin
                draft.notes.count("ids spelt in two ways", f"{show(name)} read as {show(twin)}")
            elif twin != name:
                raise InputError(
                    f"{link.place}: {show(name)} and {show(twin)} may be one node or two; "
                    "spell them alike, or list both in a node table (--nodes)"
                )
            else:
                draft.nodes[name] = {}
                check_size(len(draft.nodes), 0)
                if declared:
                    draft.notes.count("undeclared nodes added because links name them", show(name))
    if renamed:
        draft.links = [
            k._replace(
                source=renamed.get(k.source, k.source), target=renamed.get(k.target, k.target)
            )
            for k in draft.links
        ]


def _one_way(draft: Draft) -> dict[tuple[str, str], list[_Way]]:
    undecided = any(link.directed is None for link in draft.links)
    listed = {(link.source, link.target) for link in draft.links} if undecided else set()
    lanes = defaultdict(list)
    for link in draft.links:
        a, b, cost, capacity, directed, place, emulate, emulate_back = link
        if a in draft.offline or b in draft.offline:
            draft.drop(link, "the links of offline nodes (--ignore is_online)")
        elif a == b:
            draft.notes.count("self loops dropped", f"at {show(a)}")
        elif cost == math.inf:
            draft.notes.count("broken or zero-quality links dropped", place)
            draft.drop(link, "the links dropped as broken or of zero quality")
        else:
            lanes[a, b].append(_Way(cost, capacity, emulate))
            if directed is None and (b, a) not in listed:
                draft.notes.count("pairs listed once, read as going both ways", place)
                directed = False
            if directed is False:
                lanes[b, a].append(_Way(cost, capacity, emulate_back))
    return lanes


def _merge_parallel(draft: Draft, lanes: dict[tuple[str, str], list[_Way]]) -> Iterator[LinkSpec]:
    """Keep each cost with its capacity, up to the first link that has no limit."""
    check_size(0, len(lanes))
    for (a, b), parallel in lanes.items():
        if len(parallel) == 1 and parallel[0].capacity is None and not parallel[0].emulate:  # most
            yield LinkSpec(source=a, target=b, cost=parallel[0].cost)
            continue
        capacities: dict[float, int | None] = {}
        parallel.sort(key=lambda lane: lane.cost)
        emulate = parallel[0].emulate
        if any(lane.emulate != emulate for lane in parallel):
            draft.notes.count("parallel links, all emulated as the cheapest", show((a, b)))
        for cost, capacity, _ in parallel:
            if capacity is None:
                capacities[cost] = None
                break
            capacities[cost] = (capacities.get(cost) or 0) + capacity
        if len(parallel) > 1 and (a < b or len(lanes.get((b, a), ())) < 2):
            unlimited = list(capacities.values()) == [None]
            reading = "the cheapest is kept" if unlimited else "each keeps its cost and capacity"
            draft.notes.count(f"pairs with parallel links, where {reading}", show((a, b)))
        for cost, capacity in capacities.items():
            fields = {"source": a, "target": b, "cost": cost, "capacity": capacity}
            yield validate(LinkSpec, fields | {"emulate": emulate}, "parallel links")


def _mark_sinks(draft: Draft, names: Iterable[str], links: Sequence[LinkSpec]) -> None:
    online = {name: fields for name, fields in draft.nodes.items() if name not in draft.offline}
    own = {name for name, fields in online.items() if fields.get("sink")}
    named = {_find(draft, node_id(name, "--sink")) for name in names}
    if offline := named & draft.offline:
        raise InputError(f"--sink {show(min(offline))}: that node is offline")
    if own and named - own:
        draft.notes.say(f"--sink adds to the sinks that the file names ({len(own)})")
    for name in named:
        online[name]["sink"] = True
    if not own and not named:
        degrees = Counter(end for end, _ in dict.fromkeys((k.target, k.source) for k in links))
        best = ", ".join(_describe(draft, name) for name, _ in degrees.most_common(3))
        advice = f"; the best connected are {best}" if best else ""
        raise InputError(f"no node is a sink; name one with --sink{advice}")


def _find(draft: Draft, name: str) -> str:
    """The node that a user means: by id, or else by alias, label or a loose spelling."""
    if name in draft.nodes:
        return name
    if draft.aliases.get(name) in draft.nodes:
        return draft.aliases[name]
    labels = {node: fields.get("label", node) for node, fields in draft.nodes.items()}
    found = [node for node, label in labels.items() if label == name] or [
        node for node, label in labels.items() if loosely(name) in (loosely(node), loosely(label))
    ]
    if len(found) > 1:
        ids = ", ".join(map(repr, found[:5]))
        raise InputError(f"--sink {show(name)} fits {len(found)} nodes; give one id of {ids}")
    if not found:
        hint = suggestion(name, [*labels, *labels.values()])
        raise InputError(f"--sink names the unknown node {show(name)}{hint}")
    return found[0]


def _describe(draft: Draft, name: str) -> str:
    label = draft.nodes[name].get("label", name)
    # Whole, so that it can be given to --sink.
    return repr(name) if label == name else f"{name!r} ({show(label)})"


def _fill_rates(draft: Draft) -> None:
    chosen = draft.reading.rate_from
    if chosen and chosen not in draft.node_keys:
        raise InputError(f"no node has {show(chosen)}{suggestion(chosen, draft.node_keys)}")
    for name, fields in draft.nodes.items():
        if fields.get("sink") and fields.pop("rate", 0):
            draft.notes.count("rates of sinks ignored", show(name))
    ordinary = [fields for fields in draft.nodes.values() if not fields.get("sink")]
    if not chosen and not any("rate" in fields for fields in ordinary):
        draft.notes.say("no node has a rate, so every ordinary node gets 1")
        for fields in ordinary:
            fields["rate"] = 1
    elif not any(fields.get("rate") for fields in ordinary):
        draft.notes.say("every rate is 0, so nothing will flow")
