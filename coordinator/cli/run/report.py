"""The result of a run, for a person to read."""

from collections.abc import Iterator, Mapping, Sequence

from agent.common.validation import show
from agent.model.table import MAX_ALPHA
from coordinator.analysis.central import minimum_cost, solve
from coordinator.analysis.metrics import Metrics, measure
from coordinator.cli.columns import aligned
from coordinator.cli.naming import least_load, names, some
from coordinator.cli.run.result import Result
from coordinator.experiments.sweep import ALPHAS, WS
from coordinator.testbed.player import Stage
from coordinator.topology import Topology

BUSIEST = 10
STEPS_SHOWN = 40
TRIED_LINKS = 2_000  # on more, solving the network again would hold the report up
SMALL = 20  # a network of up to so many nodes is listed whole


def text(result: Result, *, every_node: bool) -> str:
    topology = result.last.topology
    baseline = measure(topology, minimum_cost(topology))
    sections = [
        _summary(result),
        _steps(result.steps or []),
        _comparison(result.last.metrics, baseline),
        _limit(result),
        _nodes(result, baseline, every_node),
    ]
    return "\n\n".join(filter(None, map("\n".join, sections)))


def undelivered(topology: Topology, unrouted: Mapping[str, int]) -> str:
    shown, worst = names(topology), sorted(unrouted, key=lambda name: -unrouted[name])
    sources = some([f"{show(shown[name])} ({unrouted[name]:,})" for name in worst])
    return f"{_count(sum(unrouted.values()), 'unit')} cannot be delivered, from {sources}"


def _summary(result: Result) -> Iterator[str]:
    topology, metrics = result.last.topology, result.last.metrics
    start, counters = result.first, result.counters
    units = metrics.delivered + sum(metrics.unrouted.values())
    yield (
        f"{'Optimal' if result.last.settled else 'Not settled'}: "
        f"objective {metrics.objective:.9g} at w {topology.w:g} and alpha {topology.alpha:g}"
        f"{', as the central solver confirms' if result.verified else ''}"
    )
    yield (
        f"{_count(len(topology.nodes), 'node')} and {_count(len(topology.links), 'link')} "
        f"deliver {metrics.delivered:,} of {_count(units, 'unit')}"
    )
    routed = "Not routed" if start.routed_s is None else f"Routed in {_time(start.routed_s)}"
    optimal = "" if start.optimal_s is None else f", optimal in {_time(start.optimal_s)}"
    yield (
        f"{routed}{optimal}{' (simulated)' if result.testbed == 'sim' else ''}; "
        f"{_count(counters.datagrams, 'datagram')}, {_count(counters.bytes, 'byte')}"
    )
    if traffic := result.traffic:
        share = f" ({traffic.delivered / traffic.sent:.2%})" if traffic.sent else ""
        yield f"{traffic.delivered:,} of {_count(traffic.sent, 'packet')} arrived{share}"


def _steps(stages: Sequence[Stage]) -> list[str]:
    head = ["Step", "routed", "optimal", "maximum load", "unrouted", "objective"]
    lines = aligned(head, list(map(_step, stages[-STEPS_SHOWN:]))) if stages else []
    if len(stages) > STEPS_SHOWN:
        lines.append(f"These are the last of {len(stages):,} steps; --json lists all")
    return lines


def _step(stage: Stage) -> list[str]:
    step = stage.step
    title = f"{step} (at {step.at:g} s)" if step and step.at is not None else str(step)
    if stage.unrouted is None:
        routed = "" if stage.routed_s is None else _time(stage.routed_s)
        return [title, routed, "overtaken" if stage.status == "overtaken" else "", "", "", ""]
    return [
        title,
        _time(stage.routed_s),
        _time(stage.optimal_s),
        f"{stage.max_load:,}",
        f"{sum(stage.unrouted.values()):,}",
        f"{stage.objective:.9g}",
    ]


def _comparison(balanced: Metrics, baseline: Metrics) -> list[str]:
    figures = [
        ("Maximum load", balanced.max_load, baseline.max_load, ","),
        ("Total cost", balanced.total_cost, baseline.total_cost, ",.7g"),
        ("Jain's index", balanced.jain, baseline.jain, ".3f"),
    ]
    rows = [
        [name, f"{ours:{form}}", f"{theirs:{form}}", f"{ours / theirs - 1:+.1%}" if theirs else ""]
        for name, ours, theirs, form in figures
    ]
    return aligned(["", "balanced", "minimum cost", "change"], rows)


def _limit(result: Result) -> Iterator[str]:
    if not (least := result.bottleneck):
        return
    topology, metrics = result.last.topology, result.last.metrics
    yield least_load(least, names(topology))
    if metrics.max_load <= least.load:
        return
    if len(topology.links) > TRIED_LINKS:
        yield "`fairhop sweep` shows whether another w or alpha comes closer."
        return
    for w, alpha in (max(WS), max(ALPHAS)), (1, MAX_ALPHA):
        keener = topology.model_copy(update={"w": w, "alpha": alpha})
        if (load := measure(keener, solve(keener)).max_load) < metrics.max_load:
            setting = f"w {w:g} and alpha {alpha:g}"
            yield f"At {setting} it would be {load:,}; `fairhop sweep` shows the cost."
            return


def _nodes(result: Result, baseline: Metrics, every_node: bool) -> list[str]:
    topology, loads, routes = result.last.topology, result.last.metrics.loads, result.last.routes
    nodes = sorted(topology.nodes, key=lambda node: (node.sink, -loads[node.id]))
    shown = names(topology)
    whole = every_node or len(nodes) <= SMALL
    if not whole:
        nodes = [node for node in nodes if not node.sink][:BUSIEST]
    columns = {"load": {name: f"{load:,}" for name, load in loads.items()}}
    if result.traffic:
        columns["measured"] = _measured(result)
    columns["at minimum cost"] = {name: f"{load:,}" for name, load in baseline.loads.items()}
    rows = [
        [
            shown[node.id],
            *(column.get(node.id, "") for column in columns.values()),
            "(sink)" if node.sink else _shares(routes.get(node.id, {}), shown),
        ]
        for node in nodes
    ]
    head = ["Node" if whole else "Busiest", *columns, "next hops"]
    lines = aligned(head, rows, left=["next hops"])
    return lines if whole else [*lines, f"--all lists all {len(topology.nodes):,} nodes"]


def _measured(result: Result) -> dict[str, str]:
    """The packets that each node forwarded, as units of load."""
    assert result.traffic
    ordinary = [node for node in result.last.topology.nodes if not node.sink]
    per_packet = sum(node.rate for node in ordinary) / max(1, result.traffic.sent)
    forwarded = result.traffic.forwarded
    return {node.id: f"{forwarded.get(node.id, 0) * per_packet:,.2f}" for node in ordinary}


def _shares(routes: Mapping[str, int], shown: Mapping[str, str]) -> str:
    total = sum(routes.values())
    hops = sorted(routes, key=lambda hop: (-routes[hop], hop))
    return ", ".join(f"{shown.get(hop, hop)} {routes[hop] / total:.0%}" for hop in hops) or "(none)"


def _time(seconds: float | None) -> str:
    return "never" if seconds is None else f"{seconds:.{3 if seconds < 0.1 else 2}f} s"


def _count(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'' if number == 1 else 's'}"
