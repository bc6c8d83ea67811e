import json
import random

import networkx as nx
import pytest


def both_ways(*links):
    return {pair: cost for a, b, cost in links for pair in ((a, b), (b, a))}


MESHVIEWER = {
    "nodes": [
        {"node_id": "a", "is_online": True, "is_gateway": "false", "clients": 3, "gateway": "g"},
        {"node_id": "b", "is_online": False},
        {"node_id": "b", "is_online": True, "location": {"longitude": 12, "latitude": 51}},
        {"node_id": "off", "is_online": "false", "is_gateway": True},
        {"node_id": "g", "hostname": "exit", "is_online": True, "is_gateway": True, "clients": 1},
    ],
    "links": [
        {"source": "a", "target": "g", "source_tq": 0.5, "target_tq": 0.5},
        {"source": "g", "target": "a", "source_tq": 0.5, "target_tq": 0.8},
        {"source": "a", "target": "b", "source_tq": 0, "target_tq": 0},
        {"source": "a", "target": "a", "source_tq": 1, "target_tq": 1},
        {"source": "a", "target": "off", "source_tq": 1, "target_tq": 1},
        {"source": "b", "target": 8, "type": "vpn"},
        {"source": "8", "target": "g", "source_tq": 1, "target_tq": 1},
    ],
}


def test_meshviewer(read):
    result = read(MESHVIEWER, rate_from="clients")
    assert result.costs == both_ways(("a", "g", 2.5), ("b", "8", 1), ("8", "g", 1))
    assert result.sinks == {"g"}
    assert {name: n.rate for name, n in result.nodes.items()} == {"a": 3, "b": 0, "g": 0, "8": 0}
    assert (result.nodes["b"].x, result.nodes["b"].y) == (12, 51)
    for oddity in ("repeated nodes", "undeclared", "zero-quality", "self", "parallel", "offline"):
        assert result.notes.count(oddity) == 1


def test_names_that_the_user_gives_are_checked(refusal):
    assert "did you mean 'clients'?" in refusal(MESHVIEWER, rate_from="client")
    assert "no link has 'km'" in refusal(MESHVIEWER, cost_from="km")
    assert "offline" in refusal(MESHVIEWER, sinks=["off"])
    assert "did you mean 'exit'?" in refusal(MESHVIEWER, sinks=["exot"])


def test_without_a_sink_the_best_connected_nodes_are_suggested(refusal):
    assert "best connected are 'hub', " in refusal("a hub\nb hub\nc hub\nc d\n")


def test_meshnet_lab_needs_no_list_of_nodes(read):
    assert read({"links": [{"source": 0, "target": 1}]}, sinks=["1"]).costs == both_ways(
        ("0", "1", 1)
    )


NETJSON = {
    "type": "NetworkGraph",
    "protocol": "OLSR",
    "metric": "ETX",
    "nodes": [{"id": "a", "local_addresses": ["a2"]}, {"id": "b"}, {"id": "c"}, {"id": "d"}],
    "links": [
        {"source": "a2", "target": "b", "cost": 1.5},
        {"source": "b", "target": "c", "cost": 2},
        {"source": "c", "target": "b", "cost": 3},
        {"source": "c", "target": "d", "cost": 4096},
        {"source": "a", "target": "d", "cost": 1, "properties": {"status": "down"}},
    ],
}


@pytest.mark.parametrize(
    "content", [NETJSON, {"type": "NetworkCollection", "collection": [NETJSON]}]
)
def test_netjson(read, content):
    result = read(content, sinks=["a2"])
    assert result.costs == both_ways(("a", "b", 1.5)) | {("b", "c"): 2, ("c", "b"): 3}
    assert result.sinks == {"a"}


def test_4096_is_an_ordinary_cost_in_another_metric(read):
    assert read(NETJSON | {"metric": "ff_dat_metric"}, sinks=["a"]).costs["c", "d"] == 4096


def jsoninfo(costs, mid):
    ends = [("a", "b"), ("b", "c2"), ("a", "c")]
    return {
        "topology": [
            {"lastHopIP": a, "destinationIP": b, "tcEdgeCost": cost}
            for (a, b), cost in zip(ends, costs, strict=True)
        ],
        "hna": [
            {"destination": "0.0.0.0", "genmask": 0, "gateway": "c2"},
            {"destination": "192.0.2.0", "genmask": 24, "gateway": "a"},
        ],
        "mid": [mid | {"aliases": [{"ipAddress": "c2"}]}],
    }


TXTINFO = """HTTP/1.0 200 OK
Content-type: text/plain

Table: Topology
Dest. IP\tLast hop IP\tLQ\tNLQ\tCost
b\ta\t1.000\t0.800\t1.250
c2\tb\t0.500\t0.500\t4.000
c\ta\t0.000\t1.000\tINFINITE

Table: HNA
Destination\tGateway
0.0.0.0/0\tc
192.0.2.0/24\ta

Table: MID
IP address\tAliases
c\tc2;c3
"""
FIXED_POINT = jsoninfo([1280, 4096, 4194304], {"ipAddress": "c"})
OLSR = {
    "fixed point": FIXED_POINT,
    "plain etx": jsoninfo([1.25, 4.0, 4194304.0], {"main": {"ipAddress": "c"}}),
    "wrapped": {"data": [{key: value} for key, value in FIXED_POINT.items()]},
    "txtinfo": TXTINFO,
    "txtinfo with spaces": TXTINFO.expandtabs().replace("\n", "\r\n"),
}


@pytest.mark.parametrize("content", OLSR.values(), ids=OLSR)
def test_olsr(read, content):
    result = read(content)
    assert result.costs == both_ways(("a", "b", 1.25), ("b", "c", 4))
    assert result.sinks == {"c"}


K7 = """{"location": "lab", "channels": [11, 12]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-01-01 00:00:00,1,0,11,-70,0.25,100
2020-01-01 00:00:00,1,0,12,-70,0.75,100
2020-01-01 00:00:00,0,1,11,-60,1.0,100
2020-01-01 00:00:00,2,1,11,-80,0.2,100
2020-01-01 00:00:00,2,0,11,,0,100
2020-01-01 00:00:00,2,,11,,0,100
"""


def test_k7_averages_each_direction_by_itself(read):
    assert read(K7, sinks=["0"]).costs == {("1", "0"): 2, ("0", "1"): 1, ("2", "1"): 5}


CONTAINERLAB = """name: lab
topology:
  nodes:
    r1:
    r2: {kind: linux, exec: ["echo never"]}
    r3: {labels: {fairhop.sink: true}}
  links:
    - endpoints: ["r1:e1", "r2:e1"]
    - endpoints: ["r1:e2", "host:r1"]
    - {type: dummy, endpoint: {node: r1, interface: d0}}
    - type: veth
      endpoints: [{node: r2, interface: e2}, {node: r3, interface: e1}]
      vars: {cost: 3}
"""


def test_containerlab(read):
    result = read(CONTAINERLAB)
    assert result.costs == both_ways(("r1", "r2", 1), ("r2", "r3", 3))
    assert result.sinks == {"r3"}
    assert "leave the lab, dropped: 2" in result.notes


GRAPHML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="http://www.yworks.com/xml/graphml">
<key id="c" for="edge" attr.name="Cost" attr.type="int"><default>7</default></key>
<key id="u" for="edge" attr.name="capacity" attr.type="double"/>
<graph edgedefault="undirected">
<node id="0"><data key="g"><y:ShapeNode><y:NodeLabel>Köln</y:NodeLabel></y:ShapeNode></data></node>
<node id="1"/><node id="2"/>
<edge source="0" target="1"><data key="u">155.52</data></edge>
<edge source="2" target="1" directed="true"><data key="c">1.5</data></edge>
</graph></graphml>"""


def test_graphml_with_defaults_mixed_directions_and_yed_labels(read):
    result = read(GRAPHML.encode("latin-1"), sinks=["Köln"])
    assert result.costs == both_ways(("0", "1", 7)) | {("2", "1"): 1.5}
    assert result.sinks == {"0"}
    assert result.topology.links[0].capacity == 155


def test_xml_entities_are_refused(refusal):
    assert "entities" in refusal('<!DOCTYPE graphml [<!ENTITY a "b">]><graphml>&a;</graphml>')


GML = """Creator "a tool"
graph [
  node [ id 0 label "None" ] # two nodes, one label
  node [ id 1 label "None" ]
  node [ id 2 label "A &amp; B [x]" Longitude 8.5 Latitude 53 ]
  edge [ source 0 target 2 ]
  edge [ source 0 target 2 ]
  edge [ source 1 target 2 ]
]"""


def test_gml_with_repeated_labels(read, refusal):
    result = read(GML, sinks=["A & B [x]"])
    assert result.costs == both_ways(("0", "2", 1), ("1", "2", 1))
    assert result.sinks == {"2"}
    assert "fits 2 nodes" in refusal(GML, sinks=["None"])
    assert "ends before" in refusal(GML[:-1])


WRITERS = {
    "graphml": lambda graph: "\n".join(nx.generate_graphml(graph)),
    "gml": lambda graph: "\n".join(nx.generate_gml(graph)),
    "edges": lambda graph: nx.node_link_data(graph, edges="edges"),
    "links": lambda graph: nx.node_link_data(graph, edges="links"),
    "edgelist": lambda graph: "\n".join(nx.generate_edgelist(graph)),
    "weighted edgelist": lambda graph: "\n".join(nx.generate_edgelist(graph, data=["weight"])),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
@pytest.mark.parametrize("seed", range(3))
def test_what_networkx_writes(read, write, seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.connected_watts_strogatz_graph(9, 4, 0.5, seed=seed), "é{}".format)
    nx.set_edge_attributes(graph, {edge: rng.uniform(1, 3) for edge in graph.edges}, "weight")
    assert read(write(graph), sinks=["é3"]).costs == both_ways(*graph.edges(data="weight"))


def test_d3_gives_ends_as_positions(read):
    content = {"nodes": [{"name": "a"}, {"name": "b"}], "links": [{"source": 1, "target": 0}]}
    assert read(content, sinks=["a"]).costs == both_ways(("a", "b", 1))


def test_another_tools_node_link_file_is_read_leniently(read):
    content = {
        "directed": False,
        "nodes": [{"id": 0, "name": "Ulm", "pos": [10, 48]}],
        "edges": [{"source": "0", "target": 1, "dist": 70, "costs": [1, 2]}],
    }
    assert read(content, sinks=["ulm"], cost_from="dist").costs == both_ways(("0", "1", 70))


@pytest.mark.parametrize(
    "sample",
    [MESHVIEWER, NETJSON, FIXED_POINT, TXTINFO, K7, CONTAINERLAB, GRAPHML, GML, "to,from\na,b"],
    ids=range(9),
)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(refusal, sample):
    rng = random.Random(0)
    clean = sample if isinstance(sample, str) else json.dumps(sample)
    junk = ["", "null", "[]", "{}", "-1", "1e999", '"', "\n", ",", "[[1]]", '"\\ud800"', "true"]
    for _ in range(150):
        words = clean.split(" ") if " " in clean else list(clean)
        i = rng.randrange(len(words))
        words[i] = rng.choice(junk) + words[i][len(words[i].rstrip(",]}")) :]
        # No sample has this node, so a file that reads well is refused at the very end.
        assert refusal(" ".join(words), sinks=["absent"])
