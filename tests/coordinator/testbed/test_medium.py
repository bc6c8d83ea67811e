import random
import socket
from contextlib import closing, suppress

import pytest

from coordinator.testbed.medium import HEADER_BYTES, QUEUE_S, Medium
from coordinator.testbed.netns import namespace
from coordinator.testbed.netns.mesh import Mesh
from coordinator.topology.generate import line
from coordinator.topology.model import Conditions
from tests import needs


def test_loss_delay_and_jitter_are_as_asked():
    medium, chance = Medium(Conditions(loss=0.4, delay=5, jitter=2)), random.Random(1).random
    arrived = [late for _ in range(2000) if (late := medium.carry(100, 0, chance))]
    assert 1130 < len(arrived) < 1270
    assert 0.005 <= min(arrived) < 0.0051 and 0.0069 < max(arrived) <= 0.007


def test_bandwidth_queues_a_burst_and_drops_its_tail():
    medium = Medium(Conditions(bandwidth=100_000))
    burst = [medium.carry(200 - HEADER_BYTES, 0, random.random) for _ in range(20)]
    assert burst[:13] == pytest.approx([0.016 * n for n in range(1, 14)])
    assert burst[12] > QUEUE_S and burst[13:] == [None] * 7
    assert medium.carry(200 - HEADER_BYTES, 1, random.random) == pytest.approx(0.016)


def arrivals(inside, sender, receiver, address, count=200):
    """How many of a burst of 1,000-byte datagrams cross a link."""
    with inside(sender):
        out = socket.socket(type=socket.SOCK_DGRAM)
    with inside(receiver):
        into = socket.socket(type=socket.SOCK_DGRAM)
    arrived = 0
    with out, into, suppress(TimeoutError):
        into.setsockopt(socket.SOL_SOCKET, 33, 1 << 22)  # SO_RCVBUFFORCE
        into.bind((address, 0))
        into.settimeout(0.5)
        for _ in range(count):
            out.sendto(bytes(1000), into.getsockname())
        while into.recv(2000):
            arrived += 1
    return arrived


@pytest.mark.system
def test_namespaces_spoil_data_in_one_direction_until_told_otherwise():
    needs.that(not namespace.missing(), f"needs {namespace.missing()}")
    with closing(Mesh()) as mesh:
        mesh.wire(line(1))

        def cross(a, b):
            return arrivals(lambda node: mesh[node].entered(), a, b, mesh[b].link_address[4])

        mesh.emulate({("n0", "gw0"): Conditions(loss=0.5)})
        assert 55 < cross("n0", "gw0") < 145 and cross("gw0", "n0") == 200
        mesh.emulate({("n0", "gw0"): Conditions(bandwidth=100_000)})
        assert "tbf" in mesh["n0"].run("tc", "qdisc")
        assert 0 < cross("n0", "gw0") < 50 and cross("gw0", "n0") == 200
        mesh.emulate({})
        assert cross("n0", "gw0") == 200
