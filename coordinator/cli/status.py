"""`fairhop status`: a running network, or one of its nodes."""

import argparse
import asyncio
import json
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from shutil import get_terminal_size
from typing import Any

from agent.common.errors import FairhopError, InputError
from agent.common.logs import printable
from coordinator.cli import local, remote
from coordinator.cli.columns import aligned
from coordinator.cli.naming import labelled
from coordinator.server.client import Client

Document = dict[str, Any]

WATCH_S = 1.0
_CLEAR_SCREEN = "\x1b[H\x1b[2J"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", metavar="NODE", nargs="?", help="show this node in full")
    parser.add_argument("--watch", action="store_true", help="keep showing it, until Ctrl-C")
    parser.add_argument(
        "--local", action="store_true", help="ask the agent on this host, not a coordinator"
    )
    remote.add_api_arguments(parser)


def main(args: argparse.Namespace) -> int:
    asyncio.run(_show(args))
    return 0


async def _show(args: argparse.Namespace) -> None:
    async with remote.reader(args) as api:
        lines, shown = await _lines(api, args, fresh=True), None
        screen = args.watch and sys.stdout.isatty() and not args.json
        while True:
            if lines != shown:
                shown = lines
                # The last row stays free, or the summary would scroll off the top.
                visible = lines[: get_terminal_size().lines - 1] if screen else lines
                print(_CLEAR_SCREEN * screen + "\n".join(map(printable, visible)), flush=True)
            if not args.watch:
                return
            await asyncio.sleep(WATCH_S)
            try:
                lines = await _lines(api, args, fresh=args.node is not None)
            except InputError:
                raise
            except FairhopError as error:
                lines = [json.dumps({"error": str(error)}) if args.json else str(error)]


async def _lines(api: Client, args: argparse.Namespace, *, fresh: bool) -> list[str]:
    if args.local:
        nodes = local.nodes(args.node)
        if args.json:
            return list(map(json.dumps, nodes))
        return [line for node in nodes for line in ("", *_node(node))][1:]
    if args.node is None:
        document, describe = await api.get("network", fresh=int(fresh)), _network
    else:
        document, describe = await api.get("node", id=args.node, fresh=int(fresh)), _node
    return [json.dumps(document)] if args.json else list(describe(document))


def summary(network: Document) -> Iterator[str]:
    progress, metrics, nodes = network["progress"], network["metrics"], network["nodes"]
    states = Counter(node["state"] for node in nodes.values())
    absent = [
        f", {states[state]} {state}" for state in ("dead", "missing", "cut-off") if states[state]
    ]
    verdict = "Settled" if progress["settled"] else f"Waiting ({progress['waiting_for']})"
    yield f"{verdict}: {progress['nodes']} of {len(nodes)} nodes running{''.join(absent)}."
    yield (
        f"Objective {metrics['objective']:.9g}, total cost {metrics['total_cost']:.6g}, "
        f"maximum load {metrics['max_load']}, Jain's index {metrics['jain']:.3f} "
        f"(w {network['w']:g}, alpha {network['alpha']:g})."
    )
    if unrouted := sum(node["unrouted"] for node in nodes.values()):
        yield f"{unrouted} of {unrouted + metrics['delivered']} units are not delivered."


def _network(document: Document) -> Iterator[str]:
    yield from summary(document)
    shown = labelled({name: node.get("label") for name, node in document["nodes"].items()})
    for a, b in document["down_links"]:
        yield f"The link between {shown[a]} and {shown[b]} is down."
    for mistake in document.get("mistakes", ()):
        yield f"Problem{' at ' + mistake['node'] if mistake['node'] else ''}: {mistake['text']}"
    yield ""

    def troubled_then_busiest(item: tuple[str, Document]) -> tuple[bool, int]:
        return item[1]["state"] not in ("dead", "missing", "cut-off"), -item[1]["load"]

    rows = [
        (
            shown[name],
            _state(node["state"], node),
            node["rate"],
            node["load"],
            node["unrouted"],
            _hops(node, shown),
        )
        for name, node in sorted(document["nodes"].items(), key=troubled_then_busiest)
    ]
    yield from aligned(
        ("node", "state", "rate", "load", "unrouted", "next hops"),
        rows,
        left=["state", "next hops"],
    )


def _node(document: Document) -> Iterator[str]:
    report, settings = document["report"], document["settings"]
    where = f", at {document['address']}" if document["address"] else ""
    yield f"{document['id']}: {_state(document['state'], report)}{where}"
    yield "Settings: " + ", ".join(
        name if value is True else f"{name} {value}"
        for name, value in settings.items()
        if value is not None and value is not False
    )
    # A coordinator of the first release names only those of forwarding.
    for text in document.get("mistakes", (document["forwarding"] or {}).get("problems", ())):
        yield f"Problem: {text}"
    if report is None:
        return
    price = "none" if report["price"] is None else f"{report['price']:.6g}"
    penalty = f"penalty {document['penalty']:.6g}, " if "penalty" in document else ""
    yield (
        f"Load {report['load']}, unrouted {report['unrouted']}, "
        f"{penalty}price of one more unit {price}"
    )
    yield f"Next hops: {_hops(report, {})}"
    yield ""
    rows = [
        (
            name,
            _link_state(link),
            " ".join(map(_lane, link.get("lanes") or document["links"].get(name, ()))) or "-",
            "-" if link["etx"] is None else f"{link['etx']:.2f}",
            link["flow_out"],
            link["flow_in"],
        )
        for name, link in report["neighbours"].items()
    ]
    yield from aligned(
        ("neighbour", "state", "cost", "etx", "flow out", "flow in"), rows, left=["state"]
    )
    counters = report["counters"]
    yield ""
    yield (
        f"Control: sent {counters['datagrams']:,} datagrams ({counters['bytes']:,} bytes), "
        f"accepted {counters['received']:,}, dropped {_counts(counters['dropped'])}"
    )
    if document["forwarding"]:
        yield from _forwarding(document["forwarding"])


def _forwarding(status: Document) -> Iterator[str]:
    if status["mode"] == "udp":
        yield (
            f"Relay: accepted {status['accepted']:,}, forwarded {status['forwarded']:,}, "
            f"delivered {status['delivered']:,}, dropped {_counts(status['dropped'])}"
        )
    else:
        yield f"Kernel routes: {status['route_count']}"
    for route in status["routes"]:
        via = ", ".join(f"{gateway} weight {weight}" for gateway, weight in route["via"].items())
        yield f"  {route['prefix']} " + (f"via {via}" if via else "unreachable")


def _state(state: str, node: Document | None) -> str:
    closed = node and not node["accepting"] and state not in ("dead", "missing")
    state = f"{state}, not accepting" if closed else state
    charge = node.get("charge") if node else None
    return state if charge is None else f"{state}, battery {charge:.0%}"


def _link_state(link: Document) -> str:
    state = "restarting" if link.get("restarting") else str(link["state"])
    return f"{state}, hello {link['hello_s']:g} s" if link.get("hello_s") else state


def _hops(node: Document, shown: Mapping[str, str]) -> str:
    total = sum(node["routes"].values())
    shares = ", ".join(
        f"{shown.get(hop, hop)} {weight / total:.0%}" for hop, weight in node["routes"].items()
    )
    return "(sink)" if node["sink"] else shares or "-"


def _lane(lane: Document) -> str:
    return f"{lane['cost']:g}" + ("" if lane["capacity"] is None else f" (max {lane['capacity']})")


def _counts(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {why}" for why, count in counts.items()) or "none"
