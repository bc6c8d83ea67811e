"""What operators' own files hold: each kind of oddity, with its right reading."""

import json

import pytest

from agent.common import files
from agent.common.errors import InputError
from coordinator.topology.formats.known import NAMES


def both(*links):
    return {ends: cost for a, b, cost in links for ends in ((a, b), (b, a))}


def meshviewer(*links, offline=""):
    names = dict.fromkeys(name for link in links for name in link[:2])
    nodes = [{"node_id": n, "is_online": n not in offline, "is_gateway": n == "g"} for n in names]
    keys = "source", "target", "source_tq", "target_tq"
    return {"nodes": nodes, "links": [dict(zip(keys, link, strict=True)) for link in links]}


def test_a_link_that_one_end_reports_stays(read):
    result = read(meshviewer(("x", "g", 1, 0), ("g", "y", 0, 0.5), ("x", "y", 0, 0)))
    assert result.costs == both(("x", "g", 1), ("y", "g", 4))
    assert "no way" not in result.notes


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (meshviewer(("x", "y", 1, 1), ("y", "g", 0, 0)), "2 would have one with the links dropped"),
        (
            meshviewer(("x", "y", 1, 1), ("y", "z", 1, 1), ("z", "g", 1, 1), offline="z"),
            "2 would have one with the links of offline nodes",
        ),
        ("digraph { g [sink=1]; g -> x -> y }", "2 would have one with the way back"),
        ("graph { g [sink=1]; x -- y }", "no one rule dropped links"),
    ],
)
def test_many_nodes_without_a_way_are_counted_with_the_rule(read, content, cause):
    assert f"2 of 2 nodes have no way to a sink, such as 'x': {cause}" in read(content).notes


def test_containerlab_labels_are_inherited_in_its_own_order(read):
    result = read("""
topology:
  defaults: {kind: frr, labels: {fairhop.rate: 7}}
  kinds: {frr: {labels: {fairhop.rate: 3, fairhop.weight: 2}}, Cell: {labels: {fairhop.weight: 9}}}
  groups: {up-links: {labels: {fairhop.sink: true}}, big: {kind: Cell, labels: {fairhop.rate: 8}}}
  nodes: {p: , q: {kind: linux}, r: {group: big}, s: {group: big, labels: {fairhop.rate: 1}},
          out: {group: up-links}}
  links: [{endpoints: ["p:e1", "out:e1"]}]
""")
    assert result.sinks == {"out"}
    found = [(result.nodes[name].rate, result.nodes[name].weight) for name in "pqrs"]
    assert found == [(3, 2), (7, None), (8, 9), (1, 9)]


RATIOS = "u v 0.5\nv g 0.25\nu g 0.04\n"


def test_values_that_may_be_ratios_are_named_as_such(read):
    assert "--ratios reads them as ratios" in read(RATIOS, sinks="g").notes
    assert "ratio" not in read(RATIOS, sinks="g", ratios=False).notes
    assert "ratio" not in read("u v 0.5\nv g 2\n", sinks="g").notes
    assert read(RATIOS, sinks="g").costs["u", "g"] == 0.04
    assert read(RATIOS, sinks="g", ratios=True).costs == both(
        ("u", "v", 2), ("v", "g", 4), ("u", "g", 25)
    )


def test_with_zeros_they_need_a_choice(read, refusal):
    matrix = "u u 0\nu v 0.5\nu g\nv u 0.4\nv g 0.25\ng v 1\ng u 0.0\n"
    assert "--ratios reads them as ratios" in refusal(matrix, sinks="g")
    costs = {("u", "v"): 2, ("v", "u"): 2.5, ("v", "g"): 4, ("g", "v"): 1}
    assert read(matrix, sinks="g", ratios=True).costs == costs
    assert "line 1 ('u' -> 'g'): cost is '3', but a ratio" in refusal(
        "u g 3", sinks="g", ratios=True
    )


def netjson(nodes, links, **keys):
    links = [{"source": a, "target": b, "cost": cost} for a, b, cost in links]
    return {"type": "NetworkGraph", "nodes": nodes, "links": links, **keys}


def test_olsrv2_prefixes_are_no_nodes_and_a_default_one_makes_a_sink(read):
    networks = {"n1": ("attached", "10.0.0.2 - ::/0"), "n2": ("lan", "10.0.0.1 - 10.7.0.0/16")}
    nodes = [
        {"id": n, "label": text, "properties": {"type": t}} for n, (t, text) in networks.items()
    ]
    links = [("r1", "r2", 900), ("r2", "n1", 2), ("r1", "n2", 2)]
    result = read(netjson([{"id": "r1"}, {"id": "r2"}, *nodes], links, metric="ff_dat_metric"))
    assert (list(result.nodes), result.sinks) == (["r1", "r2"], {"r2"})
    assert result.costs == both(("r1", "r2", 900))


def test_fixed_point_etx_in_netjson(read):
    links = [("u", "g", 1536), ("v", "u", 8192), ("v", "g", 4096 * 1024)]
    result = read(netjson([], links, metric="etx"), sinks="g")
    assert result.costs == both(("u", "g", 1.5), ("v", "u", 8))


def graphml(body, default):
    key = '<key id="k" for="edge" attr.name="weight"/>'
    return f'<graphml>{key}<graph edgedefault="{default}">{body}</graph></graphml>'


def test_a_nested_graph_has_its_own_direction(read):
    inner = (
        '<node id="u"><graph edgedefault="directed"><edge source="v" target="u"/></graph></node>'
    )
    result = read(graphml(f'{inner}<edge source="u" target="g"/>', "undirected"), sinks="g")
    assert result.costs.keys() == {("v", "u"), ("u", "g"), ("g", "u")}


def test_a_weight_of_zero_becomes_the_least_other_but_not_in_the_native_format(read, refusal):
    edge = '<edge source="{}" target="g"><data key="k">{}</data></edge>'.format
    result = read(graphml(edge("u", 0) + edge("v", 3) + edge("w", 2), "directed"), sinks="g")
    assert result.costs["u", "g"] == 2
    assert "links of cost 0" in result.notes
    native = {"nodes": [{"id": "u"}, {"id": "g", "sink": True}], "edges": [["u", "g", 0]]}
    assert "cost is 0" in refusal(native)


def test_separators_that_are_mixed_or_part_of_names(read, refusal):
    assert "line 1: 'v 4 9' seems to be a node and" in refusal("u,v 4 9\nv,g 2 9\n", sinks="g")
    result = read("Oslo,NO Bern,CH 2\nBern,CH Graz,AT 4\n", sinks=["Graz,AT"])
    assert result.costs == both(("Oslo,NO", "Bern,CH", 2), ("Bern,CH", "Graz,AT", 4))
    assert [*read("Hut 1,Hut 2\nHut 2,Hut 3\n", sinks=["Hut 3"]).nodes] == [
        "Hut 1",
        "Hut 2",
        "Hut 3",
    ]


def test_gml_on_one_line_after_other_keys(read):
    text = 'Version 2 Creator "me" graph [ node [ id 7 ] node [ id 9 ] edge [ source 7 target 9 ] ]'
    assert read(text, sinks="9").costs == both(("7", "9", 1))


def test_suggested_sinks_are_whole(refusal):
    name = "x" * 150
    assert repr(name) in refusal(f"from,to\nu,{name}\n")
    assert repr(name) in refusal(f"from,to\nu,{name}\n", sinks=[name + "y"])


VIS = [
    {
        "primary": "a:1",
        "secondary": ["a:2"],
        "neighbors": [{"router": "a:2", "neighbor": "b:2", "metric": "1.500"}],
        "clients": ["c:1", "c:2"],
    },
    {"primary": "b:1", "neighbors": [{"router": "b:2", "neighbor": "a:2", "metric": "2.000"}]},
]
VIS_LINES = """{ "primary" : "a:1" }
{ "secondary" : "a:2", "of" : "a:1" }
{ "router" : "a:1", "neighbor" : "b:2", "label" : "1.500" }
{ "router" : "a:1", "gateway" : "c:1", "label" : "TT" }
{ "primary" : "b:1" }
{ "secondary" : "b:2", "of" : "b:1" }
{ "router" : "b:1", "neighbor" : "a:2", "label" : "2.000" }
"""
VIS_DOT = """digraph {
  subgraph "cluster_a:1" { "a:1" "a:2" [peripheries=2] }
  "a:2" -> "b:2" [label="1.500"]
  "a:1" -> "c:1" [label="TT"]
  subgraph "cluster_b:1" { "b:1" "b:2" [peripheries=2] }
  "b:2" -> "a:2" [label="2.000"]
}"""


@pytest.mark.parametrize("content", [{"vis": VIS}, VIS_LINES, VIS_DOT], ids=["doc", "lines", "dot"])
def test_batadv_vis_joins_a_nodes_interfaces(read, content):
    result = read(content, sinks=["b:2"])
    assert (list(result.nodes), result.sinks) == (["a:1", "b:1"], {"b:1"})
    assert result.costs == {("a:1", "b:1"): 1.5, ("b:1", "a:1"): 2}


@pytest.mark.parametrize("by_id", [False, True], ids=["hopglass", "ffmap version 1"])
def test_graph_json_with_its_nodes_json(read, refusal, tmp_path, by_id):
    graph = {
        "nodes": [{"id": "m:1", "node_id": "m1"}, {"id": "m:2"}, {"id": "m:3", "node_id": "m3"}],
        "links": [{"source": 0, "target": 1, "tq": 1.7}, {"source": 2, "target": 1, "tq": 1}],
    }
    nodes = {
        name: {
            "nodeinfo": {"node_id": name, "hostname": f"house {name}"},
            "flags": {"online": True, "gateway": name == "m3"},
            "statistics": {"clients": 6},
        }
        for name in ("m1", "m3", "m9")
    }
    table = tmp_path / "nodes.json"
    table.write_text(json.dumps({"nodes": nodes if by_id else [*nodes.values()]}))
    result = read({"batadv": graph}, node_table=table, rate_from="clients")
    assert result.costs == both(("m1", "m:2", 1.7), ("m3", "m:2", 1))
    assert (result.sinks, result.nodes["m1"].rate, result.nodes["m1"].label) == (
        {"m3"},
        6,
        "house m1",
    )
    assert "graph.json with --nodes" in refusal(table.read_text())
    graph["links"][0]["target"] = 3
    assert "links[0]: target is 3, but it must be a position" in refusal({"batadv": graph})


def test_olsr_dotdraw(read):
    result = read("""digraph topology
{
"10.0.0.1" -> "10.0.0.2"[label="2.500", style=solid];
"10.0.0.1"[shape=box];
"10.0.0.3" -> "10.0.0.2"[label="INFINITE"];
"10.0.0.3" -> "10.0.0.1"[label="1.000"];
"10.0.0.2" -> "0.0.0.0/0.0.0.0"[label="HNA"];
"0.0.0.0/0.0.0.0"[shape=diamond];
"10.0.0.1" -> "10.5.0.0/24"[label="HNA"];
}""")
    assert (len(result.nodes), result.sinks) == (3, {"10.0.0.2"})
    assert result.costs == both(("10.0.0.1", "10.0.0.2", 2.5), ("10.0.0.3", "10.0.0.1", 1))


def test_dot_with_chains_defaults_ports_and_subgraphs(read):
    result = read("""/* a mesh */ strict digraph "the \\"net\\"" {
  graph [alpha=3]; w=0.25
  u -> v:north -> "the end" [label="a wire"]  // costs 1
  edge [cost=4]
  subgraph inner { node [rate=5]; edge [cost=6]; x -> {u v} }
  y -> x [dir=both]
  "the end" [sink=true, label="\\N"]
}""")
    ones = {("u", "v"): 1, ("v", "the end"): 1}
    assert result.costs == ones | {("x", "u"): 6, ("x", "v"): 6} | both(("x", "y", 4))
    assert {name: node.rate for name, node in result.nodes.items() if node.rate} == {"x": 5}
    assert (result.topology.w, result.topology.alpha, result.sinks) == (0.25, 3, {"the end"})
    assert read("graph { u -- v -- g }", sinks="g").costs == both(("u", "v", 1), ("v", "g", 1))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("graph {\n u -- v\n v -- [ }", "line 3, column 4: not valid DOT"),
        ("graph {\n u -- v", "not valid DOT: the file is cut short"),
        ("graph " + "{" * 40 + "}" * 40, "more than 5 levels"),
    ],
)
def test_bad_dot(refusal, content, cause):
    assert cause in refusal(content)


@pytest.mark.parametrize(
    "content",
    [
        "*Vertices 2\n1 u\n2 g\n*Arcs\n1 2\n",
        "gain 1 2 -71.5\ngain 2 1 -70.0\n",
        "nodes: [s1, s2]\nlinks: [s1-s2]\n",
        "BABEL 1.0\nhost u\nok\nadd interface wlan0 up true\nadd xroute default metric 0\n",
        '<?xml version="1.0"?><gexf/>',
        {"routers": []},
    ],
)
def test_a_format_that_is_not_read_is_named_as_such(refusal, content):
    assert refusal(content).endswith(f"; the formats read are {NAMES}")


@pytest.mark.parametrize(
    ("head", "item", "count", "tail", "cause"),
    [
        ('{"nodes":[', '{"id":%d},', 300_000, "", "50,000 nodes"),
        ("nodes:\n", "- id: %d\n", 300_000, "[", "50,000 nodes"),
        ("graph [\n", "node [ id %d ]\n", 50_001, "", "50,000 nodes"),
        ("<graphml>", '<node id="%d"/>', 50_001, "", "50,000 nodes"),
        pytest.param(
            "from,to,cost\n",
            "%d,g,bad\n",
            500_001,
            "",
            "1,000,000 one-way links",
            marks=pytest.mark.system,
        ),
        ("graph {", "u -- %d;", 120_000, "", "1 MiB of DOT"),
    ],
    ids=["json", "yaml", "gml", "graphml", "csv", "dot"],
)
def test_a_file_past_a_limit_is_refused_unread(refusal, head, item, count, tail, cause):
    """Each is broken too, which reading it would find first."""
    assert f"more than {cause}" in refusal(head + "".join(item % k for k in range(count)) + tail)


@pytest.mark.parametrize(
    ("mark", "name"), [("\xa0", "no-break space"), ("\u200b", "zero width space")]
)
def test_an_invisible_character_is_named_in_any_toml(refusal, tmp_path, mark, name):
    text = f'id = "a"\nhello ={mark}2\n'
    (tmp_path / "agent.toml").write_text(text)
    with pytest.raises(InputError, match=f"line 2 holds a {name}"):
        files.read_mapping(tmp_path / "agent.toml")
    assert f"line 2 holds a {name}" in refusal(text)
