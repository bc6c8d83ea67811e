import errno
import socket
from contextlib import closing, suppress
from pathlib import Path

import pytest

from agent.common.errors import FairhopError, InputError
from coordinator.testbed.netns.mesh import MAX_NODES, Mesh
from coordinator.topology.generate import line
from coordinator.topology.model import LinkSpec, NodeSpec, Topology

pytestmark = pytest.mark.system

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
A, B, C = "a b$(c)", 'x"; flush ruleset', "../z"  # none may reach `ip` or `nft`
LINE = Topology(
    nodes=(NodeSpec(id=A), NodeSpec(id=B), NodeSpec(id=C, sink=True)),
    links=(LinkSpec(source=A, target=B), LinkSpec(source=B, target=C)),
)


@pytest.fixture(params=FAMILIES)
def version(request):
    return request.param


@pytest.fixture
def mesh(request):
    with closing(Mesh(**getattr(request, "param", {}))) as mesh:
        mesh.wire(LINE)
        yield mesh


def arrivals(mesh, source, target, version=4, count=1):
    """How many of so many datagrams arrive."""
    with mesh[source].entered():
        sender = socket.socket(FAMILIES[version], socket.SOCK_DGRAM)
    with mesh[target].entered():
        receiver = socket.socket(FAMILIES[version], socket.SOCK_DGRAM)
    arrived = 0
    with sender, receiver:
        receiver.bind((mesh[target].link_address[version], 0))
        for left in reversed(range(count)):
            sender.sendto(b"x", receiver.getsockname())
            receiver.settimeout(0 if left else 0.2)
            with suppress(BlockingIOError, TimeoutError):
                while receiver.recv(1):
                    arrived += 1
    return arrived


def test_only_neighbours_reach_each_other(mesh, version):
    assert arrivals(mesh, A, B, version) == arrivals(mesh, B, A, version) == 1
    with pytest.raises(OSError) as caught:
        arrivals(mesh, A, C, version)
    assert caught.value.errno == errno.ENETUNREACH


def test_a_cut_silently_drops_both_ways_on_one_link_until_healed(mesh, version):
    mesh.cut(A, B)
    assert arrivals(mesh, A, B, version) == arrivals(mesh, B, A, version) == 0
    assert arrivals(mesh, C, B, version) == 1
    mesh.heal(B, A)
    assert arrivals(mesh, A, B, version) == arrivals(mesh, B, A, version) == 1


def test_a_cut_outlasts_a_power_cycle(mesh):
    mesh.cut(A, B)
    mesh.power(B, on=False)
    assert arrivals(mesh, C, B) == 0
    mesh.power(B, on=True)
    assert (arrivals(mesh, A, B), arrivals(mesh, C, B)) == (0, 1)


@pytest.mark.parametrize(
    ("mesh", "share"),
    [({"loss": 0.3}, 0.7), ({"loss": 1}, 0), ({"duplicate": 0.4}, 1.4)],
    indirect=["mesh"],
)
def test_the_kernel_loses_and_duplicates_at_the_given_rate(mesh, version, share):
    # The margin is over six standard deviations.
    assert arrivals(mesh, A, B, version, count=4000) / 4000 == pytest.approx(share, abs=0.05)


def test_wiring_again_adds_what_is_new(mesh):
    nodes, links = (*LINE.nodes, NodeSpec(id="d")), (*LINE.links, LinkSpec(source="d", target=A))
    mesh.wire(Topology(nodes=nodes, links=links))
    assert arrivals(mesh, "d", A) == arrivals(mesh, A, B) == 1


def test_a_failure_inside_leaves_the_thread_at_home(mesh):
    home = Path("/proc/thread-self/ns/net").readlink()
    with pytest.raises(FairhopError, match="Cannot find device"), mesh[A].entered():
        assert Path("/proc/thread-self/ns/net").readlink() != home
        mesh[B].ip(["link set nothing up"])
    assert Path("/proc/thread-self/ns/net").readlink() == home


def test_too_many_nodes_are_refused_before_any_is_made():
    with closing(Mesh()) as mesh:
        with pytest.raises(InputError, match="at most 1,000 nodes"):
            mesh.wire(line(MAX_NODES))
        assert not mesh.hosts
