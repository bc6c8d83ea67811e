import random
from collections import Counter
from itertools import islice

import pytest

from agent.forwarding.split import kernel_weights, round_robin


def test_turns_are_interleaved():
    assert "".join(islice(round_robin({"a": 5, "b": 1, "c": 1}), 14)) == "aabacaa" * 2


@pytest.mark.parametrize("largest", [3, 100, 10**7])
def test_no_hop_is_ever_far_from_its_share(largest):
    rng = random.Random(largest)
    for _ in range(10):
        weights = {hop: rng.randint(1, largest) for hop in range(rng.randint(1, 6))}
        total, taken = sum(weights.values()), Counter()
        for turn, hop in enumerate(islice(round_robin(weights), 1000), 1):
            taken[hop] += 1
            assert all(abs(taken[h] - turn * weights[h] / total) < 2 for h in weights)


@pytest.mark.parametrize(
    ("flows", "weights"),
    [
        ({"a": 7}, {"a": 1}),
        ({"a": 3000, "b": 2000}, {"a": 3, "b": 2}),
        ({"a": 256, "b": 1}, {"a": 256, "b": 1}),
        ({"a": 10**7, "b": 1}, {"a": 1}),
    ],
)
def test_kernel_weights_are_the_smallest_that_do(flows, weights):
    assert kernel_weights(flows) == weights


def test_kernel_weights_keep_the_shares():
    rng = random.Random(0)
    for _ in range(200):
        flows = {hop: rng.randint(1, 10 ** rng.randint(1, 7)) for hop in range(4)}
        weights = kernel_weights(flows)
        assert all(1 <= weight <= 256 for weight in weights.values())
        for hop, flow in flows.items():
            share = weights.get(hop, 0) / sum(weights.values())
            assert share == pytest.approx(flow / sum(flows.values()), abs=0.006)
