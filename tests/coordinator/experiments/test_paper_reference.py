from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.experiments.paper.plc import Infeasible, Plc
from tests.coordinator.experiments.algorithm1 import Port, estimate, update
from tests.coordinator.experiments.test_paper_plc import from_values, values

seeded = settings(derandomize=True, deadline=None, max_examples=300)


@st.composite
def messages(draw, capacity):
    start = min(capacity, draw(st.sampled_from([0, 0, 0, 1, 2])))
    length = max(0, capacity - start - draw(st.sampled_from([0, 0, 1])))
    slopes = draw(st.lists(st.integers(-5, 5), min_size=length, max_size=length))
    return Plc(start, sorted(slopes))


@st.composite
def ports(draw):
    capacity = draw(st.integers(0, 3))
    return Port(Plc(0, [draw(st.integers(0, 3))] * capacity), draw(messages(capacity)))


def by_brute_force(rate, penalty, incoming, outgoing, index):
    """The values of one message, straight from the definition."""
    links, phi = [*incoming, *outgoing], values(penalty)
    tables = [values(port.cost if i == index else port.heard) for i, port in enumerate(links)]
    least = {}
    for flows in product(*tables):
        load = sum(flows[len(incoming) :])
        if load - sum(flows[: len(incoming)]) == rate and load in phi:
            value = phi[load] + sum(table[z] for table, z in zip(tables, flows, strict=True))
            least[flows[index]] = min(value, least.get(flows[index], value))
    return least


@seeded
@given(
    st.integers(0, 2),
    st.lists(st.integers(0, 6), min_size=2, max_size=9).map(lambda s: Plc(0, sorted(s))),
    st.lists(ports(), max_size=2),
    st.lists(ports(), min_size=1, max_size=3),
)
def test_the_update_is_the_published_minimum(rate, penalty, incoming, outgoing):
    links = range(len(incoming) + len(outgoing))
    expected = [by_brute_force(rate, penalty, incoming, outgoing, index) for index in links]
    if all(expected):
        backwards, forwards = update(rate, penalty, incoming, outgoing)
        assert backwards + forwards == [from_values(table) for table in expected]
    else:
        with pytest.raises(Infeasible):
            update(rate, penalty, incoming, outgoing)


@seeded
@given(st.integers(0, 3), messages(4), messages(4))
def test_the_estimate_minimises_the_belief(price, from_tail, from_head):
    tail, head = values(from_tail), values(from_head)
    belief = {z: tail[z] + head[z] - price * z for z in tail if z in head}
    assert estimate(Plc(0, [price] * 4), from_tail, from_head) == min(belief, key=belief.get)


def test_ends_that_allow_no_common_flow_have_no_estimate():
    with pytest.raises(Infeasible):
        estimate(Plc(0, [1, 1]), Plc(0, []), Plc(1, [1]))
