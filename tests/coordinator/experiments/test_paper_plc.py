from itertools import accumulate, product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from coordinator.experiments.paper.plc import Infeasible, Plc, convolve
from tests.coordinator.experiments.algorithm1 import add, leave_out, mirrored, shifted

seeded = settings(derandomize=True, deadline=None, max_examples=200)
# So few different slopes that ties are the rule.
functions = st.builds(Plc, st.integers(-3, 3), st.lists(st.integers(-3, 3), max_size=4).map(sorted))


def values(function):
    return dict(enumerate(accumulate(function.slopes, initial=0), function.start))


def from_values(table):
    points = sorted(table)
    return Plc(points[0], [table[z + 1] - table[z] for z in points[:-1]])


def best_splits(parts):
    least = {}
    for choice in product(*(values(part).items() for part in parts)):
        total, value = sum(z for z, _ in choice), sum(value for _, value in choice)
        least[total] = min(value, least.get(total, value))
    return least


def assert_is(compute, table):
    if table:
        assert compute() == from_values(table)
    else:
        with pytest.raises(Infeasible):
            compute()


@seeded
@given(st.lists(functions, max_size=4))
def test_convolution_is_the_best_split(parts):
    assert convolve(parts) == from_values(best_splits(parts))


@seeded
@given(functions, st.lists(functions, max_size=3), st.integers(-6, 8), st.integers(0, 8))
def test_a_part_left_out_leaves_the_best_split_of_the_others(part, others, low, width):
    whole = convolve([part, *others])
    expected = {z: value for z, value in best_splits(others).items() if low <= z <= low + width}
    assert_is(lambda: leave_out(whole, part, low, low + width), expected)


@seeded
@given(functions, functions)
def test_a_sum_is_finite_where_both_are(f, g):
    first, second = values(f), values(g)
    assert_is(lambda: add(f, g), {z: first[z] + second[z] for z in first if z in second})


@seeded
@given(functions, st.integers(-4, 4))
def test_moving_mirroring_and_cutting(f, z0):
    table = values(f)
    assert shifted(f, z0) == from_values({z + z0: value for z, value in table.items()})
    assert mirrored(f) == from_values({-z: value for z, value in table.items()})
    assert_is(lambda: f.up_to(z0), {z: value for z, value in table.items() if z <= z0})
