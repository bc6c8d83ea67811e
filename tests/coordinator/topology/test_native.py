import gzip
import json
import subprocess
import sys

import networkx as nx
import pytest
import yaml

from agent.common.errors import InputError
from agent.model.table import MAX_DEGREE
from coordinator.topology import from_native, text, to_native
from coordinator.topology.model import MAX_NODES
from coordinator.topology.native import to_text


def document(node=(), link=(), **top):
    return {
        "directed": True,
        "graph": {"w": 0.25, "alpha": 2},
        "nodes": [{"id": "Zürich", "rate": 2, **dict(node)}, {"id": "gw", "sink": True}],
        "edges": [{"source": "Zürich", "target": "gw", "cost": 1.5, **dict(link)}],
        **top,
    }


JSON = json.dumps(document(), indent=1, ensure_ascii=False)
TOML = """# a comment
directed = true
graph = {w = 0.25, alpha = 2}
[[nodes]]
id = "Zürich"
rate = 2
[[nodes]]
id = "gw"
sink = true
[[edges]]
source = "Zürich"
target = "gw"
cost = 1.5
"""
SHORT_YAML = """directed: yes
w: 0.25
alpha: 2
nodes:
  Zürich: {<<: &usual {rate: 2}}
  gw: {sink: true}
edges:
  - [Zürich, gw, 1.5]
"""
SAME = {
    "toml": TOML,
    "yaml": yaml.safe_dump(document()),
    "flow yaml": yaml.safe_dump(document(), default_flow_style=True),
    "short yaml": SHORT_YAML,
    "gzip": gzip.compress(JSON.encode()),
    "byte-order mark": JSON.encode("utf-8-sig"),
    "utf-16": JSON.encode("utf-16"),
    "utf-16 unmarked": JSON.encode("utf-16-be"),
    "old mac line ends": TOML.replace("\n", "\r"),
    "code fence": f"```json\n{JSON}\n```\n",
    "letter case": JSON.replace('"nodes"', '"Nodes"').replace('"cost"', '"COST"'),
    "decomposed accent": JSON.replace("ü", "u\u0308", 1),
    "values as text": document({"rate": "2", "sink": "false"}, {"cost": "1,5"}),
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_spelling_gives_the_same_topology(read, content):
    assert to_native(read(content).topology) == {
        "directed": True,
        "multigraph": False,
        "graph": {"fairhop": 1, "w": 0.25, "alpha": 2},
        "nodes": [{"id": "Zürich", "rate": 2}, {"id": "gw", "sink": True}],
        "edges": [{"source": "Zürich", "target": "gw", "cost": 1.5}],
    }
    assert read(content).notes == ""


REFUSED = [
    (document(link={"target": "gww"}), "unknown node 'gww'; did you mean 'gw'?"),
    (document(link={"cost": -1}), "edges[0] ('Zürich' -> 'gw'): cost is -1"),
    (document(link={"cost": 0}), "greater than 0"),
    (document(link={"cost": float("nan")}), "cost is nan"),
    (document(link={"cost": float("inf")}), "cost is inf"),
    (document(link={"cost": True}), "not a number"),
    (document(link={"capcity": 3}), "unknown key 'capcity'; did you mean 'capacity'?"),
    (document({"wieght": 3}), "did you mean 'weight'?"),
    (document(graph={"alfa": 2}), "did you mean 'alpha'?"),
    (document(graph={"alpha": 0.5}), "alpha is 0.5"),
    (document(graph={"w": 2}), "w is 2"),
    (document(graph={"fairhop": 2}), "version 2 is unknown"),
    (document({"rate": 1.5}), "rate is 1.5"),
    (document({"rate": 10**8}), "10000000"),
    (document({"rate": 10**400}), "too large"),
    (document({"slopes": [2, 1]}), "not convex"),
    (document({"sink": "perhaps"}), "neither true nor false"),
    (document({"id": "a\x1b[2J"}), "control character"),
    (document(links=[]), "both 'edges' and 'links'"),
    (JSON.replace('"edges"', '"egdes"'), "did you mean 'edges'?"),
    (JSON.replace('"sink": true', '"sink": false'), "no node is a sink"),
    (JSON.replace('"id": "gw"', '"id": "Zürich", "rate": 3'), "listed twice, with rate 2 and 3"),
    (JSON.replace('"rate": 2', '"rate": 2, "rate": 3'), "'rate' is given twice"),
    (JSON.replace("1.5", "1.5,"), "a comma follows the last item"),
    (JSON.replace("{", "{ // mine", 1), "no comments"),
    (JSON.replace("{", "{ # mine", 1), "no comments"),
    ("nodes:\n\t- a\nedges: []", "line 2: not valid YAML: it is indented with a tab"),
    (TOML.replace("rate = ", "rate =\xa0"), "line 6 holds a no-break space"),
    ("// mine\n" + JSON, "no comments"),
    (JSON[:-2], "cut short"),
    (JSON.encode("cp1252"), "--encoding"),
    (gzip.compress(JSON.encode())[:-20], "damaged"),
    (b"PK\x03\x04", "spreadsheet"),
    (" \n", "empty"),
    ('{"a":' * 100_000, "nested too deeply"),
    ("nodes: " + "[" * 200 + "]" * 200, "nested too deeply"),
    ("nodes:\n  a: 1\n  a: 2", "line 3: key 'a' is given twice"),
    ("nodes:\n  - !!python/object/apply:os.getcwd []", "tag"),
    ("nodes: &a [*a]", "no finished anchor"),
    (
        "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40)),
        "aliases expand",
    ),
    ({"nodes": list(range(MAX_NODES + 1))}, "more than 50,000 nodes"),
]


@pytest.mark.parametrize(("content", "cause"), REFUSED, ids=[cause for _, cause in REFUSED])
def test_bad_input_gets_one_line_with_its_cause(refusal, content, cause):
    assert cause in refusal(content)


def test_degree_is_limited(read, refusal):
    star = [f"hub n{i}\n" for i in range(MAX_DEGREE + 1)]
    assert len(read("".join(star[1:]), sinks=["hub"]).nodes) == MAX_DEGREE + 1
    assert "'hub' has 2,001 neighbours" in refusal("".join(star), sinks=["hub"])


def test_size_is_limited_after_unpacking(refusal, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 2**20)
    assert "more than 1 MiB" in refusal(gzip.compress(b" " * 2**21))


def test_a_named_encoding_is_used(read):
    assert "Zürich" in read(JSON.encode("cp1252"), encoding="cp1252").nodes


def test_yaml_ids_stay_as_written(read):
    result = read("edges:\n- [NO, 010]\n- [1.10, 010]\n- [12:30, 010]", sinks=["010"])
    assert set(result.nodes) == {"NO", "010", "1.10", "12:30"}


def test_an_unknown_key_that_resembles_none_of_ours_is_only_noted(read):
    assert "not used: 'date', 'host'" in read(document({"date": 1, "host": "h"})).notes


def test_rates_default_to_one_only_when_none_is_given(read):
    unrated = read(JSON.replace('"rate": 2', '"x": 0'))
    assert unrated.nodes["Zürich"].rate == 1
    assert "every ordinary node gets 1" in unrated.notes
    assert read(document({"rate": 0})).nodes["Zürich"].rate == 0


def test_options_override_the_file(read, refusal):
    result = read(document(), w=0, alpha=3, sinks=["Zürich"], ignore=["sink"])
    assert (result.topology.w, result.topology.alpha, result.sinks) == (0, 3, {"Zürich"})
    assert "alpha is 0.9" in refusal(document(), alpha=0.9)


def test_parallel_links_keep_capacities_and_costs(read):
    lanes = [(3, None), (1, 2), (2, 5), (1, 4), (9, 7)]
    edges = [{"source": "Zürich", "target": "gw", "cost": c, "capacity": u} for c, u in lanes]
    result = read(document(edges=edges))
    assert [(k.cost, k.capacity) for k in result.topology.links] == [(1, 6), (2, 5), (3, None)]
    assert "parallel" in result.notes
    assert nx.node_link_graph(to_native(result.topology), edges="edges").number_of_edges() == 3


def test_what_is_written_reads_back_the_same(read):
    extras = {"rate": 0, "slopes": [1, 2.5], "capacity": 0, "weight": 0, "x": 0, "y": 1}
    topology = read(document(extras | {"drained": True, "label": "Z"}, {"capacity": 0})).topology
    assert read(to_text(topology)).topology == topology
    assert from_native(json.loads(to_text(topology))) == topology
    with pytest.raises(InputError, match="needs graph, nodes and edges"):
        from_native({})


def test_convert_reads_standard_input_and_imports_no_other_parser():
    script = (
        "import sys; from coordinator.cli.main import main; main(['convert', '-']);"
        "assert not {'yaml', 'networkx', 'xml', 'tomllib'} & set(sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], input=gzip.compress(JSON.encode()), capture_output=True
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert json.loads(done.stdout)["edges"] == document()["edges"]
