import pytest

CSV = "source,target,cost\na,b,1.5\nb,gw,2\n"
SAME = {
    "csv": CSV,
    "decimal comma": "source;target;cost\na;b;1,5\nb;gw;2\n",
    "quoted decimal comma": CSV.replace("1.5", '"1,5"'),
    "excel's hint": "sep=;\n" + CSV.replace(",", ";"),
    "excel's unicode text": CSV.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "title": "Links from A to B,,\n\n" + CSV + ",,\n",
    "other names and order": "ETX (mean), To, From\n1.5, b, a\n2, gw, b\n",
    "pandas index": ",source,target,cost\n0,a,b,1.5\n1,b,gw,2.0\n",
    "two files joined": "source,target,cost\na,b,1.5\nsource,target,cost\nb,gw,2\n",
    "unknown header": "u,v,cost\na,b,1.5\nb,gw,2\n",
    "no header": "a,b,1.5\nb,gw,2",
    "words": "# links from a to gw\na  b\t1.5 # good\n\nb\tgw\t2\n",
    "words with a decimal comma": "a b 1,5\nb gw 2\n",
    "words under a title": "Links from A to B\na b 1.5\nb gw 2\n",
    "header in a comment": "# cost source target\n1.5 a b\n2 b gw\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_every_way_of_saving_gives_the_same_links(read, content):
    assert read(content, sinks=["gw"]).costs == {
        ("a", "b"): 1.5,
        ("b", "a"): 1.5,
        ("b", "gw"): 2,
        ("gw", "b"): 2,
    }


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (CSV.replace("1.5", "1,5"), "line 2 has 4 values for 3 columns"),
        (CSV.replace("1.5", '"1,500"'), "thousands or a fraction"),
        ("source;target;capacity\na;gw;1.000", "thousands or a fraction"),
        ("source;target;cost\na;b;1,5\nb;gw;1.200", "thousands or a fraction"),
        (CSV.replace("1.5", "n/a"), "line 2 ('a' -> 'b'): cost is 'n/a'"),
        (CSV + "Total,,3.5", "line 4: target is missing"),
        (CSV + "B,gw,1", "'B' and 'b' may be one node or two"),
        ('source,target,remark\na,b,"open\nb,gw,x\n', "line 2: a quote opens and never closes"),
        ("source,target,cost,Cost\na,gw,1,2", "two columns"),
        ("target,cost\nb,1\ngw,2", "both source and target"),
        ("a gw {'cost': len('x')}", "plain attributes"),
        ("nothing", "no known format"),
    ],
)
def test_what_cannot_be_told_is_refused(refusal, content, cause):
    assert cause in refusal(content, sinks=["gw"])


def test_a_pair_listed_both_ways_keeps_both_costs(read):
    assert read("a gw 1\ngw a 2", sinks=["gw"]).costs == {("a", "gw"): 1, ("gw", "a"): 2}


def test_one_way_on_request(read):
    assert read("a gw", sinks=["gw"], directed=True).costs == {("a", "gw"): 1}
    assert read("Source,Target,Type\na,gw,Directed", sinks=["gw"]).costs == {("a", "gw"): 1}


def test_nodes_may_be_named_like_columns(read):
    assert set(read("src,a,1\nsrc,dst,5", sinks=["dst"]).nodes) == {"src", "a", "dst"}


def test_names_may_hold_spaces(read):
    assert set(read("New York\tSan Jose\t3", sinks=["San Jose"]).nodes) == {"New York", "San Jose"}


def test_a_node_table_gives_rates_and_sinks(read, tmp_path):
    table = tmp_path / "nodes.csv"
    table.write_text("Node list\nNode;Rate;Sink;Weight\nA;3;no;0,5\nb;0;;\ngw;;TRUE;\n")
    result = read(CSV, node_table=table)
    assert {n.id: (n.rate, n.weight) for n in result.topology.nodes} == {
        "A": (3, 0.5),
        "b": (0, None),
        "gw": (0, None),
    }
    assert result.sinks == {"gw"}
    assert "'a' read as 'A'" in result.notes


def test_a_totals_row_does_not_become_a_node(refusal, tmp_path):
    table = tmp_path / "nodes.csv"
    table.write_text("id,rate\na,1\nb,2\nTotal,3\n")
    assert "line 4: 'Total' looks like a totals row" in refusal(CSV, node_table=table)
