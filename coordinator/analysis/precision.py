"""Where the agents' whole-number costs no longer stand for the problem that was stated."""

import math

from agent.common.validation import show
from agent.protocol.plc import costs
from coordinator.analysis.metrics import Metrics
from coordinator.topology.model import Topology

TOLERANCE = 1e-6  # of the objective


def caveats(topology: Topology, metrics: Metrics) -> list[str]:
    """Why flows that the agents have proved optimal may not be. Almost always there is nothing."""
    capped, errors = [], []
    for node in topology.nodes:
        if not (load := metrics.loads[node.id]):
            continue
        settings = topology.settings(node)
        penalty = costs.penalty(settings)
        if penalty.slope(load - 1) >= costs.MAX_SLOPE:
            capped.append(node.id)
        errors.append(load / costs.SCALE)  # each unit's link and slope are rounded
        if isinstance(penalty, costs.Power):
            factor = settings.w * settings.effective_weight
            errors.append(abs(factor - penalty.factor / costs.SCALE) * load**settings.alpha)
    found = []
    if capped:
        others = f" and {len(capped) - 1:,} more" if len(capped) > 1 else ""
        found.append(
            f"the penalty of {show(capped[0])}{others} has reached the steepest slope that agents "
            f"count, {costs.MAX_SLOPE / costs.SCALE:.1e} a unit, so better flows may exist; "
            "lower alpha, the weights or the rates"
        )
    if 0 < TOLERANCE * metrics.objective < math.fsum(errors):
        found.append(
            f"agents round costs and weights to {1 / costs.SCALE:g}, which is too coarse for "
            "these, so better flows may exist; multiply all costs and weights by one large number"
        )
    return found
