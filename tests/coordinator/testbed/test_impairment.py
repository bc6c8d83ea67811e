from coordinator.testbed.impairment import Impairment, Switchboard
from tests.live import until


def through(impairment, count=2000, node="a"):
    arrived = []
    send = impairment.wrap(lambda data, to: arrived.append(data), node, 1)
    for number in range(count):
        send(number, ("127.0.0.1", 2))
    return arrived


def test_loss_and_duplication_follow_the_seed():
    impairment = Impairment(loss=0.3, duplicate=0.1, seed=1)
    arrived = through(impairment)
    assert 1320 < len(set(arrived)) < 1480
    assert 100 < len(arrived) - len(set(arrived)) < 180
    assert arrived == through(impairment) != through(impairment, node="b")


async def test_jitter_delays_and_reorders():
    arrived = through(Impairment(delay_ms=1, jitter_ms=50), count=100)
    assert not arrived
    await until(lambda: len(arrived) == 100)
    assert arrived != sorted(arrived) == list(range(100))


def test_a_cut_is_between_two_nodes_wherever_they_listen(tmp_path):
    board, impairment = Switchboard(tmp_path / "b"), Impairment(switchboard=tmp_path / "b")
    board.cut("b", "a")
    board.cut("a", "c")
    for neighbour, passes in [("b", False), ("d", True), ("c", False)]:
        board.plug(neighbour, 2)
        assert bool(through(impairment, 1)) == passes
    board.heal("c", "a")
    assert through(impairment, 1)
    board.close()
