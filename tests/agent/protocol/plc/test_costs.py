import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from agent.model.table import Lane, Settings
from agent.protocol.plc.costs import SCALE, Quote, link_cost, penalty

quick = settings(max_examples=200, derandomize=True, deadline=None)

penalties = st.builds(
    lambda **values: penalty(Settings(**values)),
    w=st.sampled_from([0, 0.1, 1]),
    weight=st.sampled_from([0.001, 1, 70]),
    alpha=st.sampled_from([1, 1.01, 1.5, 2, 2.5, 3]),
    slopes=st.none() | st.lists(st.integers(0, 5), min_size=1, max_size=6).map(sorted),
)
lanes = st.builds(Lane, cost=st.integers(1, 4), capacity=st.none() | st.integers(0, 5))
costs = penalties | st.lists(lanes, max_size=4).map(lambda lanes: link_cost(lanes, 0.5))


@quick
@given(costs, st.integers(0, 12) | st.integers(0, 10**7))
def test_a_quote_is_exact_for_one_unit_and_never_too_low(cost, units):
    units = min(units, cost.capacity)
    ways = [(cost.more(units), lambda k: cost.slope(units + k))] if units < cost.capacity else []
    ways += [(cost.less(units), lambda k: -cost.slope(units - 1 - k))] if units else []
    for quote, true_slope in ways:
        assert quote.limit >= 1
        assert quote.slope == true_slope(0)
        for k in {*range(min(quote.limit, 10)), quote.limit // 2, quote.limit - 1}:
            assert true_slope(k) <= quote.slope + k * quote.bend


@quick
@given(st.integers(-50, 5), st.integers(0, 9), st.integers(0, 20))
def test_the_worthwhile_units_are_those_that_each_gain(slope, bend, limit):
    expected = sum(slope + k * bend < 0 for k in range(limit))
    assert Quote(slope, bend, limit).worthwhile() == expected


@pytest.mark.parametrize("alpha", [1, 1.5, 2, 3.3])
def test_slopes_add_up_to_the_penalty(alpha):
    cost = penalty(Settings(w=0.5, weight=3, alpha=alpha))
    assert sum(map(cost.slope, range(40))) / SCALE == pytest.approx(1.5 * 40**alpha, rel=1e-12)


def test_the_last_slope_of_a_list_goes_on():
    cost = penalty(Settings(w=1, slopes=(1, 1, 4)))
    assert [cost.slope(units) / SCALE for units in (0, 1, 2, 1000)] == [1, 1, 4, 4]


def test_decimal_costs_that_tie_still_tie():
    a, b, c = (link_cost([Lane(cost=cost)], 0.5).slope(0) for cost in (0.1, 0.2, 0.3))
    assert a + b == c


def test_no_link_is_free():
    assert link_cost([Lane(cost=5)], 0).slope(0) == 1
