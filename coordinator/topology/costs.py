"""What the numbers on a file's links stand for: costs, or the shares of packets that arrive."""

import math

from agent.common.errors import InputError
from agent.common.validation import show, suggestion
from coordinator.topology.draft import Draft

_MAY_BE_RATIOS = (
    "every link's value lies in 0 to 1, so they may be delivery ratios and not costs; "
    "--ratios reads them as ratios, and --no-ratios as costs"
)


def settle(draft: Draft) -> None:
    """Leave every link with a cost above 0, which is infinite if it is broken."""
    chosen = draft.reading.cost_from
    if chosen and chosen not in draft.link_keys:
        raise InputError(f"no link has {show(chosen)}{suggestion(chosen, draft.link_keys)}")
    if draft.reading.ratios and not draft.values:
        raise InputError("--ratios finds no link attribute to read; --cost-from names one")
    if len(draft.costless) < len(draft.links):
        fate = "dropped" if draft.reading.ratios else "which cost 1"
        for place in draft.costless:
            draft.notes.count(f"links with no cost of their own, {fate}", place)
    elif draft.links and not draft.strict:
        draft.notes.say("no link has a cost, so each costs 1 (--cost-from names an attribute)")

    free = [k for k, link in enumerate(draft.links) if not link.cost and link.source != link.target]
    undecided = draft.reading.ratios is None and not draft.strict
    if undecided and draft.values and max(draft.values) <= 1 and any(v % 1 for v in draft.values):
        if free:  # the best link there is, or none at all
            raise InputError(_MAY_BE_RATIOS)
        draft.notes.say(f"{_MAY_BE_RATIOS}. They are read as costs")
    least = min((link.cost for link in draft.links if 0 < link.cost < math.inf), default=1.0)
    for k in free:
        link = draft.links[k] = draft.links[k]._replace(cost=least)
        draft.notes.count(f"links of cost 0, given the least other cost, {least:g}", link.place)
