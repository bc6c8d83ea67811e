"""Saying so when reading a file has left many nodes without a way to a sink, and why."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

from agent.common.validation import show
from coordinator.topology.draft import Draft
from coordinator.topology.flows import upstream
from coordinator.topology.model import LinkSpec

MANY = 0.1  # of the ordinary nodes; every real map has a few on their own


def note_stranded(draft: Draft, links: Sequence[LinkSpec]) -> None:
    ordinary = [name for name, fields in draft.nodes.items() if not fields.get("sink")]
    sinks = draft.nodes.keys() - set(ordinary)
    kept = [(link.source, link.target) for link in links]
    served = _reaching(sinks, kept)
    stranded = [name for name in ordinary if name not in served]
    if len(stranded) <= MANY * len(ordinary) or (draft.strict and not draft.dropped):
        return
    rules = {**draft.dropped, "the way back of one-way links (--no-directed)": kept}
    causes = []
    for rule, pairs in rules.items():
        restored = _reaching(sinks, [*kept, *pairs, *((b, a) for a, b in pairs)])
        if helped := len(restored.intersection(stranded)):
            causes.append(f"{helped:,} would have one with {rule}")
    draft.notes.say(
        f"{len(stranded):,} of {len(ordinary):,} nodes have no way to a sink, such as "
        f"{show(stranded[0])}: {'; '.join(causes) or 'no one rule dropped links that lead to one'}"
    )


def _reaching(sinks: Iterable[str], pairs: Iterable[tuple[str, str]]) -> set[str]:
    senders = defaultdict(list)
    for source, target in pairs:
        senders[target].append(source)
    return upstream(sinks, senders)
