import pytest

from coordinator.testbed.choice import default_hello_s
from coordinator.topology.generate import line


@pytest.mark.parametrize(
    ("testbed", "nodes", "hello_s"),
    [("processes", 50, 1), ("processes", 4000, 4), ("sim", 4000, 1)],
)
def test_hellos_slow_down_only_where_real_agents_crowd_the_cores(
    testbed, nodes, hello_s, monkeypatch
):
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    assert default_hello_s(testbed, line(nodes)) == hello_s
