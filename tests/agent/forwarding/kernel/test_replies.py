import random
from math import inf

import pytest

from agent.forwarding.kernel.replies import HOLD_S, LINGER_S, Replies, acceptable


class Network:
    """Nodes whose one address is their name. News crosses links one message at a time."""

    def __init__(self, next_hops):
        self.next_hops = next_hops
        self.nodes = {name: Replies({name}) for name in next_hops}
        self.heard = {name: {other: {} for other in next_hops} for name in next_hops}
        self.now = 0
        self.run(random.Random(0))

    def step(self, rng):
        for name, replies in self.nodes.items():
            replies.update(self.heard[name], self.next_hops[name], self.now)
        news = [
            (name, other, told)
            for name, replies in self.nodes.items()
            for other in self.nodes
            if (told := replies.behind if other in self.next_hops[name] else {})
            != self.heard[other][name]
        ]
        if news:
            name, other, told = rng.choice(news)
            self.heard[other][name] = told
        return bool(news)

    def run(self, rng):
        while self.step(rng):
            pass

    def reaches(self, start, address):
        for _ in self.nodes:
            if start == address:
                return True
            start = start and self.nodes[start].routes.get(address)
        return False


def random_hops(rng, name, order):
    nearer = order[: order.index(name)]
    return set(rng.sample(nearer, min(len(nearer), rng.randint(1, 2))))


@pytest.mark.parametrize("seed", range(20))
def test_replies_reach_every_node_at_every_moment_while_routes_move(seed):
    rng = random.Random(seed)
    order = ["sink", *"abcdefg"]
    network = Network({name: random_hops(rng, name, order) for name in order})
    for _ in range(10):
        # A new order that the present routes obey too, so that links also turn round.
        placed = ["sink"]
        while left := [name for name in order if name not in placed]:
            placed.append(rng.choice([n for n in left if network.next_hops[n] <= set(placed)]))
        mover = rng.choice(order[1:])
        network.next_hops[mover] = random_hops(rng, mover, placed)
        while network.step(rng):
            assert all(network.reaches("sink", name) for name in order)
        network.now += LINGER_S + HOLD_S
    network.run(rng)
    assert all(replies.deadline == inf for replies in network.nodes.values())


@pytest.mark.parametrize("seed", range(20))
def test_nothing_stale_outlives_a_burst_of_changes(seed):
    rng = random.Random(seed)
    names = list("abcdefg")
    network = Network({name: set() for name in ["sink", *names]})
    for _ in range(10):
        order = ["sink", *rng.sample(names, len(names))]
        network.next_hops = {name: random_hops(rng, name, order) for name in order}
        for _ in range(10):
            network.step(rng)
    network.run(rng)
    network.now += LINGER_S + HOLD_S
    network.run(rng)
    fresh = Network(network.next_hops)
    for name, replies in network.nodes.items():
        assert replies.behind == fresh.nodes[name].behind
        assert replies.routes.keys() == replies.behind.keys() - {name}
        assert all(network.reaches(name, address) for address in replies.routes)


def test_a_withdrawn_address_lingers_then_is_discarded_then_forgotten():
    replies = Replies(set())
    replies.update({"b": {"x": 0}}, set(), 0)
    seen, now = [], 10
    while now < inf:
        replies.update({"b": {}}, set(), now)
        seen.append((now, replies.routes, replies.behind))
        now = replies.deadline
    assert seen == [
        (10, {"x": "b"}, {}),
        (10 + LINGER_S, {"x": None}, {}),
        (10 + LINGER_S + HOLD_S, {}, {}),
    ]


def test_replies_for_a_dead_neighbour_are_discarded_at_once():
    replies = Replies(set())
    replies.update({"b": {"x": 0}}, set(), 0)
    replies.update({}, set(), 0)
    assert replies.routes == {"x": None}


def test_the_nearer_neighbour_wins_and_a_tie_changes_nothing():
    replies = Replies(set())
    for b, c, winner in (2, 1, "c"), (1, 1, "c"), (0, 1, "b"), (1, 1, "b"):
        replies.update({"b": {"x": b}, "c": {"x": c}}, set(), 0)
        assert replies.routes == {"x": winner}


@pytest.mark.parametrize(
    ("prefix", "served", "allowed", "verdict"),
    [
        ("10.2.0.1/32", ("0.0.0.0/0",), (), True),
        ("10.2.0.0/24", ("10.3.0.1/32",), ("10.2.0.0/16", "fd00::/8"), True),
        ("fd00:2::1/128", ("0.0.0.0/0", "::/0"), (), True),
        ("0.0.0.0/0", ("0.0.0.0/0",), (), False),
        ("10.0.0.0/8", ("10.3.0.1/32",), (), False),
        ("10.2.0.0/15", ("0.0.0.0/0",), ("10.2.0.0/16",), False),
        ("fd00:2::1/128", ("0.0.0.0/0",), (), False),
        ("fd00:2:0::1/128", ("::/0",), (), False),
        ("127.0.0.1/32", ("0.0.0.0/0",), (), False),
        ("no/address", ("0.0.0.0/0",), (), False),
    ],
)
def test_which_addresses_a_neighbour_may_name(prefix, served, allowed, verdict):
    assert acceptable(prefix, served, allowed) is verdict
