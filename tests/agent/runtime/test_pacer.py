import asyncio
from types import SimpleNamespace

from agent.model.table import Settings, Table
from agent.runtime.pacer import Pacer
from tests.live import until


def paced(routes, sink=False):
    node = SimpleNamespace(routes=routes, address=lambda hop: hop, phase="settled", value=0)
    node.table = Table(id="a", settings=Settings(sink=sink))
    reports = []
    return node, reports, Pacer(lambda: reports.append(node.value))


async def test_a_burst_of_changes_is_one_report_of_the_last():
    node, reports, pacer = paced({})
    for node.value in range(100):
        pacer.changed(node)
    await until(lambda: reports)
    assert reports == [99]


async def test_a_first_route_is_reported_at_once_but_a_new_split_is_not():
    node, reports, pacer = paced({"b": 1})
    pacer.changed(node)
    assert len(reports) == 1
    node.routes = {"b": 1, "c": 1}
    pacer.changed(node)
    assert len(reports) == 1
    await until(lambda: len(reports) == 2)


async def test_a_sink_reports_at_once_so_that_routes_to_it_count():
    node, reports, pacer = paced({}, sink=True)
    node.phase = "negotiating"
    pacer.changed(node)
    pacer.changed(node)
    assert len(reports) == 1


async def test_mere_progress_waits_but_does_not_hold_up_the_news_of_settling(monkeypatch):
    monkeypatch.setattr("agent.runtime.pacer.MIN_PROGRESS_S", 1000)
    node, reports, pacer = paced({})
    node.phase = "improving"
    pacer.changed(node)
    await asyncio.sleep(0.1)
    assert not reports
    node.phase = "settled"
    pacer.changed(node)
    await until(lambda: reports)
