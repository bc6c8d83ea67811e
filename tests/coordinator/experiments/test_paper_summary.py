import pytest

from coordinator.analysis.metrics import Metrics
from coordinator.experiments.paper.rounds import draw
from coordinator.experiments.paper.summary import summarise
from coordinator.experiments.paper.trial import (
    ALGORITHM_1,
    NODE_SPLITTING,
    Setting,
    Solved,
    source_sets,
)

CHEAPEST, BALANCED = Setting(ALGORITHM_1, 0.3, None), Setting(ALGORITHM_1, 0.3, 2)
SPLIT = Setting(NODE_SPLITTING, 0.3, 2)


def outcome(rounds, *figures):
    return Solved(rounds, [Metrics({}, {}, 0, 0, cost, load, 1 / load) for load, cost in figures])


def test_means_are_over_the_trials_that_settled_and_the_rest_are_counted():
    baseline = outcome(5, (10, 100), (4, 50))
    summary = summarise(
        [
            {CHEAPEST: baseline, BALANCED: outcome(20, (5, 110), (4, 50)), SPLIT: outcome(30)},
            {CHEAPEST: baseline, BALANCED: outcome(40, (10, 100), (4, 50)), SPLIT: outcome(40)},
            {CHEAPEST: baseline},
        ]
    )
    (row,) = summary.rows
    assert (row.share, row.alpha, row.trials) == (0.3, 2, 2)
    assert (row.max_load_reduction, row.max_load_reduction_error) == pytest.approx((0.125, 0.125))
    assert (row.cost_increase, row.jain, row.jain_minimum_cost) == pytest.approx(
        (0.025, 0.2, 0.175)
    )
    spreads = [(spread.median, spread.worst, spread.unsettled) for spread in summary.rounds]
    assert spreads == [(5, 5, 0), (30, 40, 1), (35, 40, 1)]
    (split,) = summary.node_splitting
    assert (split.more_rounds, split.same_rounds, split.fewer_rounds) == (1, 1, 0)


@pytest.mark.parametrize(("share", "count"), [(0.1, 5), (0.3, 2), (0.5, 1), (1, 1)])
def test_source_sets_start_with_the_draw_and_share_no_node(share, count):
    topology = draw(0, share=share)
    variants = list(source_sets(topology))
    sets = [{node.id for node in variant.nodes if node.rate} for variant in variants]
    assert variants[0] == topology
    assert [len(sources) for sources in sets] == [50 * share] * count
    assert len(set().union(*sets)) == 50 * share * count
