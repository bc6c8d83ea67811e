"""`emulate` in files, and loss from the qualities that maps and traces give."""

import pytest

from agent.common.errors import InputError
from agent.common.validation import validate
from coordinator.topology import from_native, load, to_native
from coordinator.topology.change import Change
from coordinator.topology.model import Conditions

NODES = [{"id": "a", "rate": 1}, {"id": "gw", "sink": True}]


def pair(emulate, directed=True):
    edge = {"source": "a", "target": "gw", "emulate": emulate}
    return {"directed": directed, "nodes": NODES, "edges": [edge]}


def test_conditions_go_both_ways_on_an_undirected_link_and_survive_saving():
    given = {"loss": 0.4, "delay": 5, "jitter": 2, "bandwidth": 8e6}
    topology, notes = load(pair(given, directed=False))
    assert [link.emulate for link in topology.links] == [Conditions(**given)] * 2
    assert not notes
    assert from_native(to_native(topology)) == load(to_native(topology)).topology == topology
    assert topology.tables() == load(pair(None, directed=False)).topology.tables()


@pytest.mark.parametrize(
    ("emulate", "cause"),
    [
        ({"loss": 40}, "loss is 40"),
        ({"loss": True}, "loss is True"),
        ({"delay": -1}, "delay is -1"),
        ({"jitter": "nan"}, "jitter is 'nan'"),
        ({"bandwidth": 0}, "bandwidth is 0"),
        ({"bandwidth": "8mbit"}, "bandwidth is '8mbit'"),
        ({"los": 0.1}, "did you mean 'loss'"),
        (0.4, "keys and values"),
    ],
)
def test_a_bad_condition_is_refused_with_its_link(emulate, cause):
    with pytest.raises(InputError, match=r"edges\[0\] \('a' -> 'gw'\): emulate: ") as refusal:
        load(pair(emulate))
    assert cause in str(refusal.value)


def test_a_real_network_has_no_conditions_to_set():
    with pytest.raises(InputError, match="unknown key 'emulate'"):
        validate(Change, {"link": ["a", "gw"], "emulate": {"loss": 0.1}}, "the change")


@pytest.mark.parametrize(
    ("text", "there", "back"),
    [
        (
            '{"nodes": [{"node_id": "a"}, {"node_id": "gw"}], "links": ['
            '{"source": "a", "target": "gw", "source_tq": 0.2, "target_tq": 0.3},'
            '{"source": "a", "target": "gw", "source_tq": 0.75, "target_tq": 0.5}]}',
            0.25,
            0.5,
        ),
        ('{"node_count": 2}\nsrc,dst,pdr\na,gw,0.7\na,gw,0.8\ngw,a,0.5\n', 0.25, 0.5),
        (
            '{"topology": [{"lastHopIP": "a", "destinationIP": "gw", "linkQuality": 0.5,'
            '"neighborLinkQuality": 0.75}]}',
            0.25,
            0.5,
        ),
        (
            '{"type": "NetworkGraph", "metric": "etx", "nodes": [{"id": "a"}, {"id": "gw"}],'
            '"links": [{"source": "a", "target": "gw", "cost": 4}]}',
            0.5,
            0.5,
        ),
    ],
    ids=["freifunk", "k7", "olsr", "netjson"],
)
def test_loss_follows_quality_only_when_asked(tmp_path, text, there, back):
    (tmp_path / "map").write_text(text)
    plain, lossy = (
        load(tmp_path / "map", sinks=["gw"], loss_from_quality=asked).topology
        for asked in (False, True)
    )
    assert {link.source: link.emulate.loss for link in lossy.links} == {"a": there, "gw": back}
    assert not any(link.emulate for link in plain.links)
    assert plain.tables() == lossy.tables()


def test_a_file_without_qualities_says_so(diamond):
    with pytest.raises(InputError, match="--loss-from-quality needs link qualities"):
        load(diamond, loss_from_quality=True)
